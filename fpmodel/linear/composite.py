"""Linear maps made of other maps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..program.language import settled, zeros
from .arrays import Array, Index, Steps, as_indices, as_slice, places_of
from .base import LinearMap
from .maps import Dense, Gather, Kronecker, Sparse
from .timings import CALL


@dataclass(eq=False, repr=False)
class Product(LinearMap):
    outer: LinearMap
    inner: LinearMap

    name = "product"

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def entries(self) -> float:
        paths = self.outer.entries * self.inner.entries / max(self.inner.shape[0], 1)
        return paths if paths == np.inf else min(paths, self.shape[0] * self.shape[1])

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def sparse(self) -> sp.csr_array:
        return sp.csr_array(self._multiplied())

    def dense(self) -> Array:
        product = self._multiplied()
        return product if isinstance(product, np.ndarray) else product.toarray()

    def _multiplied(self) -> Array | sp.csr_array:
        if isinstance(self.outer, Product) and isinstance(self.outer.inner, Kronecker):
            return Product(self.outer.outer, Product(self.outer.inner, self.inner))._multiplied()
        inner = self.inner.dense() if is_dense(self.inner) else self.inner.sparse()
        if isinstance(self.outer, Kronecker) and is_dense(self):
            return self.outer.times(inner)
        return (self.outer.dense() if is_dense(self.outer) else self.outer.sparse()) @ inner

    def restricted(self, columns: Array) -> LinearMap | None:
        if isinstance(self.inner, Gather) and self.inner.distinct:
            kept = self.inner.restricted(columns)
            assert isinstance(kept, Gather)
            used = np.flatnonzero(kept.scales)
            outer = self.outer.restricted(used)
            return outer and Product(outer, Gather(kept.indices[used], kept.scales[used], columns.size))
        inner = self.inner.restricted(columns)
        return inner and Product(self.outer, inner)

    def row_squares(self, weights: Array) -> Array:
        return self.outer.row_squares(self.inner.row_squares(weights))

    def column_squares(self, weights: Array) -> Array:
        return self.inner.column_squares(self.outer.column_squares(weights))

    def describe(self) -> str:
        return f"{self.outer.describe()} × {self.inner.describe()}"


def is_dense(linear_map: LinearMap) -> bool:
    rows, columns = linear_map.shape
    return not isinstance(linear_map, Sparse | Gather) and linear_map.entries >= 0.5 * rows * columns


class Block(NamedTuple):
    """scale · map, placed at some rows and columns. Neither index has repeats."""

    rows: Index
    scale: Steps
    map: LinearMap
    columns: Index


@dataclass(eq=False, repr=False)
class Blocks(LinearMap):
    """A sum of placed maps."""

    blocks: list[Block]
    height: int
    width: int

    name = "blocks"

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def entries(self) -> float:
        return sum(block.map.entries for block in self.blocks)

    @property
    def cost(self) -> float:
        return sum(block.map.cost + 3 * CALL + 5e-10 * sum(block.map.shape) for block in self.blocks)

    def apply(self, x: Array) -> Array:
        y = zeros(self.height)
        for rows, scale, part, columns in self.blocks:
            y[rows] += scale * part.apply(x[columns])
        return settled(y)

    def adjoint(self, y: Array) -> Array:
        x = zeros(self.width)
        for rows, scale, part, columns in self.blocks:
            x[columns] += part.adjoint(scale * y[rows])
        return settled(x)

    def row_squares(self, weights: Array) -> Array:
        y = zeros(self.height)
        for rows, scale, part, columns in self.blocks:
            y[rows] += scale**2 * part.row_squares(weights[columns])
        return settled(y)

    def column_squares(self, weights: Array) -> Array:
        x = np.zeros(self.width)
        for rows, scale, part, columns in self.blocks:
            x[columns] += part.column_squares(scale**2 * weights[rows])
        return x

    def sparse(self) -> sp.csr_array:
        if not self.blocks:
            return sp.csr_array(self.shape)
        values, rows, columns = [], [], []
        for block in self.blocks:
            part = block.map.sparse()
            row = np.repeat(np.arange(part.shape[0]), np.diff(part.indptr))
            values.append(
                part.data * (block.scale[row] if isinstance(block.scale, np.ndarray) else block.scale)
            )
            rows.append(as_indices(block.rows)[row])
            columns.append(as_indices(block.columns)[part.indices])
        return sp.csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), self.shape
        )

    def dense(self) -> Array:
        array = np.zeros(self.shape)
        for rows, scale, part, columns in self.blocks:
            scattered = isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray)
            place = np.ix_(as_indices(rows), as_indices(columns)) if scattered else (rows, columns)
            array[place] += np.reshape(scale, (-1, 1)) * part.dense()
        return array

    def diagonal(self) -> Array:
        """Of a map whose blocks all sit on the diagonal, as a quadratic's do."""
        total = zeros(self.height)
        for rows, scale, part, _ in self.blocks:
            total[rows] += scale * part.diagonal()
        return settled(total)

    def restricted(self, columns: Array) -> LinearMap | None:
        place = places_of(columns, self.width)
        blocks = []
        for block in self.blocks:
            places = place[block.columns]
            kept = np.flatnonzero(places >= 0)
            part = block.map if kept.size == places.size else block.map.restricted(kept)
            if part is None:
                return None
            if kept.size:
                blocks.append(Block(block.rows, block.scale, part, as_slice(places[kept])))
        return placed(blocks, self.height, columns.size)

    def describe(self) -> str:
        return " + ".join(dict.fromkeys(block.map.describe() for block in self.blocks)) or "zero"


def placed(blocks: list[Block], height: int, width: int) -> LinearMap:
    """The sum of the blocks, unwrapped where one of them is the whole."""
    if len(blocks) == 1:
        rows, scale, part, columns = blocks[0]
        whole = isinstance(rows, slice) and isinstance(columns, slice) and part.shape == (height, width)
        if whole and not isinstance(scale, np.ndarray) and scale == 1:
            return part
    return Blocks(blocks, height, width)


def blocks_of(linear_map: LinearMap) -> list[Block]:
    if isinstance(linear_map, Blocks):
        return linear_map.blocks
    rows, columns = linear_map.shape
    return [Block(slice(0, rows), 1.0, linear_map, slice(0, columns))]


def stacked(maps: list[LinearMap], width: int) -> LinearMap:
    """The maps one above another."""
    blocks, top = [], 0
    for linear_map in maps:
        for rows, scale, part, columns in blocks_of(linear_map):
            lowered = slice(rows.start + top, rows.stop + top) if isinstance(rows, slice) else rows + top
            blocks.append(Block(lowered, scale, part, columns))
        top += linear_map.shape[0]
    return placed(blocks, top, width)


def densified(linear_map: LinearMap) -> LinearMap:
    """A Sparse whose entries mostly fill some rows and columns, with those as a placed Dense."""
    if not isinstance(linear_map, Sparse) or linear_map.entries < 10_000:
        return linear_map
    matrix, (height, width) = linear_map.matrix, linear_map.shape
    counts, lengths = np.bincount(matrix.indices, minlength=width), np.diff(matrix.indptr)
    used = np.flatnonzero(counts)
    if matrix.nnz >= 0.4 * height * used.size:
        array = (matrix if used.size == width else matrix[:, used]).toarray()
        return placed([Block(slice(0, height), 1.0, Dense(array), as_slice(used))], height, width)
    rows, columns = lengths >= 0.3 * lengths.max(), counts >= 0.3 * counts.max()
    area = np.count_nonzero(rows) * np.count_nonzero(columns)
    if not 0.8 * matrix.nnz <= area <= 1.5 * matrix.nnz:
        return linear_map
    inside = rows.repeat(lengths) & columns[matrix.indices]
    if (
        np.count_nonzero(inside) < 0.8 * matrix.nnz
        or min(np.count_nonzero(rows), np.count_nonzero(columns)) < 16
    ):
        return linear_map
    rest = sp.csr_array((matrix.data * ~inside, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    rest.eliminate_zeros()
    rows, columns = as_slice(np.flatnonzero(rows)), as_slice(np.flatnonzero(columns))
    blocks = [Block(rows, 1.0, Dense(matrix[rows][:, columns].toarray()), columns)]
    return Blocks([*blocks, Block(slice(0, height), 1.0, Sparse(rest), slice(0, width))], height, width)
