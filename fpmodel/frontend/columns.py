"""Hands out columns to variables, operators' outputs and atoms, and multiplies expressions by matrices."""

import math
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linear.arrays import Array
from ..linear.base import LinearMap
from ..linear.maps import Dense, Kronecker, Sparse, repeated
from ..linear.retyped import is_mostly_zero
from ..program.holders import invoked
from ..program.language import is_symbolic
from .affine import ATOM_COLUMNS, OPERATOR_COLUMNS, Affine, Piece, clean_product, identity, piece_of
from .open_sparse import triplets_of

# Products with fewer entries than this are written out; larger dense ones keep their type.
WRITTEN_OUT = 20_000


class Slot(NamedTuple):
    """Where a variable lives in x: entry i, in C order, is x[index[i]], or zero where that is −1."""

    name: str
    shape: tuple[int, ...]
    index: Array  # type: ignore[assignment]

    def read(self, x: Array) -> Array:
        return np.where(self.index >= 0, x[self.index], 0.0).reshape(self.shape)

    def write(self, x: Array, value: Array) -> None:
        stored = self.index >= 0
        x[self.index[stored]] = np.ravel(value)[stored]


class Application(NamedTuple):
    """A typed operator applied to the linear part of an expression."""

    start: int
    operator: LinearMap
    argument: Affine


class Columns:
    def __init__(self, cache: dict[Any, Any]) -> None:
        self.size = 0
        self._sizes: list[int] = []
        self.slots: dict[int, Slot] = {}
        self.applications: list[Application] = []
        self.atoms: list[Any] = []
        self.atom_starts: list[int] = [ATOM_COLUMNS]
        self._operator_end = OPERATOR_COLUMNS
        self._cache = cache
        self.takes_any_bounds = bool(
            cache.get("any bounds")
        )  # even such as parameters move to the other side
        self.keeps_types = not cache.get("written out")  # scalar loops take all maps entry by entry

    def fresh(self, size: int) -> Affine:
        self.size += size
        self._sizes.append(size)
        return identity(self.size - size, size)

    def owners(self) -> Array:
        """For each column, the number of the variable that it was given to."""
        return np.repeat(np.arange(len(self._sizes)), self._sizes)

    def variable(self, variable: Any) -> Affine:
        """Columns for the free entries alone: a symmetric matrix stores one triangle."""
        shape, attributes = variable.shape, variable.attributes
        if attributes["diag"] or variable.sparse_idx is not None:
            stored = np.diag_indices(shape[0]) if attributes["diag"] else variable.sparse_idx
            rows = np.ravel_multi_index(tuple(stored), shape)
            affine = self.fresh(rows.size).sent(rows, variable.size)
            index = np.full(variable.size, -1)
            index[rows] = affine.pieces[0].columns
        else:
            if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
                places = _triangle_places(shape)
                affine = self.fresh(int(places.max()) + 1).taken(places)
            else:
                affine = self.fresh(variable.size)
            index = affine.pieces[0].columns
        self.slots[variable.id] = Slot(variable.name(), shape, index)
        return affine

    def atom(self, atom: Any) -> Affine:
        """Columns that stand for an atom's value until its weight in the objective is known."""
        self.atoms.append(atom)
        self.atom_starts.append(self.atom_starts[-1] + atom.size)
        return identity(self.atom_starts[-2], atom.size)

    def applied(self, operator: LinearMap, argument: Affine) -> Affine:
        self.applications.append(Application(self._operator_end, operator, argument))
        result = identity(self._operator_end, operator.shape[0])
        self._operator_end += operator.shape[0]
        result.reach = max(result.reach, argument.reach)
        if argument.offset is None:
            return result
        return result.shifted(self.product(operator, "apply", argument.offset))

    def product(self, operator: LinearMap, direction: str, vector: Array) -> Array:
        """By "apply" or "adjoint". Either side may hold symbols."""
        if isinstance(operator, Dense):
            return getattr(operator, direction)(vector)
        if not self.keeps_types and is_symbolic(vector) and operator.entries < math.inf:
            return getattr(Sparse(operator.sparse()), direction)(vector)
        return invoked(operator, direction, vector, shape=(operator.shape[direction == "adjoint"],))

    def application_at(self, column: int) -> Application:
        return self.applications[bisect_right(self.applications, column, key=lambda a: a.start) - 1]

    def multiplied(self, matrix: Any, argument: Affine, before: int = 1, after: int = 1) -> Affine:
        """(I ⊗ matrix ⊗ I) · argument, for a dense or sparse matrix."""
        is_open = is_symbolic(matrix) or argument.is_open
        if isinstance(matrix, np.ndarray) and (self.keeps_types or not is_open):
            small = matrix.size * before * after <= WRITTEN_OUT or min(matrix.shape) == 1
            if not small and len(matrix) * argument.entries <= before * matrix.shape[1] * after:
                return _written_out(
                    matrix, argument, before, after
                )  # most of the argument is empty, as in diag(w)
            if not small and (is_symbolic(matrix) or not is_mostly_zero(matrix)):
                typed = self._dense(matrix) if before == after == 1 else Kronecker(matrix, before, after)
                return self.applied(typed, argument)
            written = len(matrix) * argument.entries
            if small and not is_open and (written <= 4000 or all(p.rows is None for p in argument.pieces)):
                return _written_out(matrix, argument, before, after)
        if is_open:
            return _open_product(matrix, argument, before, after)
        whole = repeated(sp.csr_array(matrix), before, after)
        if argument.selection:
            piece = piece_of(whole, argument.selection.columns)
            scale = argument.selection.values
            scale = scale[whole.indices] if isinstance(scale, np.ndarray) else scale
            piece = piece._replace(values=piece.values * scale)
        else:
            inner, used = argument.compressed()
            piece = piece_of(clean_product(whole, inner), used)
        offset = None if argument.offset is None else Sparse(whole).apply(argument.offset)
        return Affine(whole.shape[0], [piece], offset, argument.reach)

    def _dense(self, matrix: Array) -> Dense:
        """One Dense for each array, so that its norms are computed once for all uses and solves."""
        if is_symbolic(matrix):
            return Dense(matrix)
        key = (matrix.__array_interface__["data"][0], matrix.shape, matrix.strides)
        if key not in self._cache or matrix.flags.writeable:
            contiguous = matrix.flags.c_contiguous or matrix.flags.f_contiguous
            dense = Dense(matrix if contiguous else np.ascontiguousarray(matrix))
            if matrix.flags.writeable:
                return dense
            self._cache[key] = dense
        return self._cache[key]


def _written_out(matrix: Array, argument: Affine, before: int, after: int) -> Affine:
    height, width = matrix.shape
    outputs, pieces = np.arange(height)[:, None], []
    for piece in argument.pieces:
        if before == after == 1:
            rows = outputs.repeat(piece.columns.size)
            values = (matrix if piece.rows is None else matrix[:, piece.rows]) * piece.values
        else:
            outer, middle, inner = np.unravel_index(piece.row_indices(), (before, width, after))
            rows = (outer * height + outputs) * after + inner
            values = matrix[:, middle] * piece.values
        pieces.append(Piece(rows.ravel(), piece.columns[None].repeat(height, axis=0).ravel(), values.ravel()))
    offset = (
        None if argument.offset is None else (matrix @ argument.offset.reshape(before, width, after)).ravel()
    )
    return Affine(before * height * after, pieces, offset, argument.reach)


def _open_product(matrix: Any, argument: Affine, before: int, after: int) -> Affine:
    """Entry by entry, since the values are not known yet."""
    rows, columns, values = triplets_of(matrix)
    outer, entry, inner = np.indices((before, rows.size, after)).reshape(3, -1)
    height, width = matrix.shape
    parts = argument.taken((outer * width + columns[entry]) * after + inner).scaled(values[entry])
    product = parts.sent((outer * height + rows[entry]) * after + inner, before * height * after)
    return product if argument.selection or not product.pieces else product.compacted()


def _triangle_places(shape: tuple[int, ...]) -> Array:
    order = shape[-1]
    upper = np.triu_indices(order)
    places = np.empty((order, order), dtype=np.int64)
    places[upper] = places.T[upper] = np.arange(upper[0].size)
    return (upper[0].size * np.arange(math.prod(shape[:-2]))[:, None] + places.ravel()).ravel()
