"""Linear maps that store their entries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..program.language import is_symbolic, settled, surely, zeros
from .arrays import Array, Index, Steps, as_indices, as_slice, places_of
from .base import LinearMap
from .timings import CALL, DENSE_ENTRY

# Up to this many entries, a dense product beats the overhead of a sparse one.
TINY_MATRIX = 4000
# Beyond this many entries, a squared copy costs more than its exactness is worth.
LARGE_MATRIX = 100_000


@dataclass(eq=False, repr=False)
class Gather(LinearMap):
    """scale · x[index]: identities, scalars, diagonals, slices and selections."""

    index: Index
    scale: Steps
    width: int

    name = "selection"

    @cached_property
    def indices(self) -> Array:
        return as_indices(self.index)

    @cached_property
    def scales(self) -> Array:
        return np.broadcast_to(self.scale, self.indices.shape)

    @cached_property
    def distinct(self) -> bool:
        return isinstance(self.index, slice) or np.bincount(self.index, minlength=1).max() <= 1

    @cached_property
    def unscaled(self) -> bool:
        return not isinstance(self.scale, np.ndarray) and self.scale == 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.size, self.width

    @property
    def entries(self) -> float:
        return self.indices.size

    def apply(self, x: Array) -> Array:
        return x[self.index] if self.unscaled else self.scale * x[self.index]

    def adjoint(self, y: Array) -> Array:
        return self._scatter(y if self.unscaled else self.scale * y)

    def _scatter(self, y: Array) -> Array:
        if not isinstance(self.index, slice):
            return np.bincount(self.index, y, self.width)
        if y.size == self.width:
            return y
        x = zeros(self.width)
        x[self.index] = y
        return settled(x)

    def sparse(self) -> sp.csr_array:
        return sp.csr_array((self.scales.copy(), self.indices, np.arange(self.shape[0] + 1)), self.shape)

    def restricted(self, columns: Array) -> LinearMap:
        kept = places_of(columns, self.width)[self.index]
        return gather(np.maximum(kept, 0), self.scales * (kept >= 0), columns.size)

    def row_squares(self, weights: Array) -> Array:
        return self.scales**2 * weights[self.index]

    def column_squares(self, weights: Array) -> Array:
        return self._scatter(self.scales**2 * weights)

    def describe(self) -> str:
        if self.indices.size < self.width or not isinstance(self.index, slice):
            return self.name
        return "identity" if self.unscaled else "diagonal"


def gather(index: Array, scale: Steps, width: int) -> Gather:
    """A Gather in its cheapest spelling."""
    if isinstance(scale, np.ndarray) and scale.size and surely((scale == scale[0]).all()):
        scale = float(scale[0])
    return Gather(as_slice(index), scale, width)


@dataclass(eq=False, repr=False)
class Sparse(LinearMap):
    matrix: sp.csr_array

    name = "sparse"

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def entries(self) -> float:
        return self.matrix.nnz

    @cached_property
    def _forward(self) -> Array | sp.csr_array:
        return self.matrix.toarray() if self.shape[0] * self.shape[1] <= TINY_MATRIX else self.matrix

    @cached_property
    def _backward(self) -> Array | sp.csc_array:
        return self._forward.T

    @cached_property
    def _squared(self) -> Array | sp.csr_array:
        if isinstance(self._forward, np.ndarray):
            return self._forward**2
        return sp.csr_array((self.matrix.data**2, self.matrix.indices, self.matrix.indptr), self.shape)

    @cached_property
    def _squared_back(self) -> Array | sp.csc_array:
        return self._squared.T

    @cached_property
    def _by_column(self) -> sp.csc_array:
        return self.matrix.tocsc()

    def apply(self, x: Array) -> Array:
        return x @ self.matrix.T if is_symbolic(x) else self._forward @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.matrix if is_symbolic(y) else self._backward @ y

    def sparse(self) -> sp.csr_array:
        return self.matrix

    def restricted(self, columns: Array) -> LinearMap:
        return Sparse(self._by_column[:, columns].tocsr())

    def row_squares(self, weights: Array) -> Array:
        return self._squared @ weights

    def column_squares(self, weights: Array) -> Array:
        return self._squared_back @ weights


def typed(matrix: sp.csr_array) -> LinearMap:
    """A Gather where no row has two entries."""
    counts = np.diff(matrix.indptr)
    if counts.max(initial=0) > 1:
        return Sparse(matrix)
    index, scale = np.zeros(counts.size, dtype=np.int64), np.zeros(counts.size)
    index[counts > 0], scale[counts > 0] = matrix.indices, matrix.data
    return gather(index, scale, matrix.shape[1])


@dataclass(eq=False, repr=False)
class Dense(LinearMap):
    """A dense array in either memory order, never copied."""

    array: Array

    name = "dense"

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def entries(self) -> float:
        return self.array.size

    @property
    def cost(self) -> float:
        return 2 * CALL + DENSE_ENTRY * self.entries

    def apply(self, x: Array) -> Array:
        return self.array @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.array

    def sparse(self) -> sp.csr_array:
        return sp.csr_array(self.array)

    def dense(self) -> Array:
        return self.array

    def diagonal(self) -> Array:
        return self.array.diagonal()

    def restricted(self, columns: Array) -> LinearMap:
        by_rows = self.array.flags.c_contiguous
        return Dense(self.array.take(columns, axis=1) if by_rows else self.array.T[columns].T)

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        return np.einsum("ij,ij->i", self.array, self.array), np.einsum("ij,ij->j", self.array, self.array)

    @cached_property
    def _squared(self) -> Array:
        return self.array**2

    def row_squares(self, weights: Array) -> Array:
        return super().row_squares(weights) if self.entries > LARGE_MATRIX else self._squared @ weights

    def column_squares(self, weights: Array) -> Array:
        return super().column_squares(weights) if self.entries > LARGE_MATRIX else weights @ self._squared


@dataclass(eq=False, repr=False)
class Kronecker(LinearMap):
    """I ⊗ array ⊗ I: a dense array along the middle axis of a (before, ·, after) argument."""

    array: Array
    before: int
    after: int

    name = "Kronecker"

    @property
    def shape(self) -> tuple[int, int]:
        copies = self.before * self.after
        return copies * self.array.shape[0], copies * self.array.shape[1]

    @property
    def entries(self) -> float:
        return self.array.size * self.before * self.after

    @property
    def cost(self) -> float:
        return 3 * CALL + DENSE_ENTRY * (self.array.size + self.entries / 4 + 4 * sum(self.shape))

    def _times(self, array: Array, x: Array) -> Array:
        if self.after == 1:
            return (x.reshape(self.before, -1) @ array.T).ravel()
        return (array @ x.reshape(self.before, -1, self.after)).ravel()

    def apply(self, x: Array) -> Array:
        return self._times(self.array, x)

    def adjoint(self, y: Array) -> Array:
        return self._times(self.array.T, y)

    def times(self, matrix: Array | sp.csr_array) -> Array:
        """The product with a matrix, as an array, without writing this map out."""
        columns = matrix.shape[1]
        if isinstance(matrix, np.ndarray):
            return (self.array @ matrix.reshape(self.before, self.array.shape[1], -1)).reshape(-1, columns)
        entries = matrix.tocoo()
        outer, middle, inner = np.unravel_index(entries.row, (self.before, self.array.shape[1], self.after))
        shape = self.before * self.after * columns, self.array.shape[1]
        lines = sp.csr_array(
            (entries.data, ((outer * self.after + inner) * columns + entries.col, middle)), shape
        )
        return (lines @ self.array.T).reshape(self.before, self.after * columns, -1).mT.reshape(-1, columns)

    def sparse(self) -> sp.csr_array:
        return repeated(sp.csr_array(self.array), self.before, self.after)

    def row_squares(self, weights: Array) -> Array:
        return self._times(self.array**2, weights)

    def column_squares(self, weights: Array) -> Array:
        return self._times(self.array.T**2, weights)


def repeated(matrix: sp.csr_array, before: int, after: int) -> sp.csr_array:
    """I ⊗ matrix ⊗ I."""
    if after > 1:
        matrix = sp.kron(matrix, sp.eye_array(after), format="csr")
    return sp.kron(sp.eye_array(before), matrix, format="csr") if before > 1 else matrix
