"""Affine expressions as light triplet lists, cheap enough to build one for every node of a tree.

An expression is flat, in C order. Its columns lie in three ranges: the problem's variables, the
outputs of large operators that keep their type, and the values of atoms that are not affine.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linear.arrays import EPSILON, Array, Steps, joined, largest, sparse_of
from ..program.language import is_symbolic
from ..program.patterns import Pattern

OPERATOR_COLUMNS = 1 << 40
ATOM_COLUMNS = 1 << 50
MOST_PIECES = 12
# A sum that is this share of its terms is only their rounding.
CANCELLED = 1e-14


class Piece(NamedTuple):
    """Entries of a matrix. Without `rows`, there is one entry for each row, in order."""

    rows: Array | None
    columns: Array
    values: Steps

    def row_indices(self) -> Array:
        return np.arange(self.columns.size) if self.rows is None else self.rows

    def value_array(self) -> Array:
        return (
            self.values if isinstance(self.values, np.ndarray) else self.values * np.ones(self.columns.size)
        )


class Affine:
    """The sum of the pieces, plus an offset (None for zero). Never changed once built.

    `reach` is the start of the highest range of columns that it may use.
    """

    def __init__(self, size: int, pieces: list[Piece], offset: Array | None = None, reach: int = 0) -> None:
        self.size, self.pieces, self.offset, self.reach = size, pieces, offset, reach

    @property
    def selection(self) -> Piece | None:
        """The only piece, if every row has one entry."""
        return self.pieces[0] if len(self.pieces) == 1 and self.pieces[0].rows is None else None

    @property
    def entries(self) -> int:
        return sum(piece.columns.size for piece in self.pieces)

    @property
    def is_open(self) -> bool:
        """Whether its coefficients are symbols."""
        return is_symbolic(*[piece.values for piece in self.pieces])

    def known_and_open(self) -> list["Affine"]:
        """Two parts that add up to its linear part, so that what has no parameter stays a constant."""
        if not self.is_open:
            return [self]
        sides = ([p for p in self.pieces if is_symbolic(p.values) == side] for side in (False, True))
        return [Affine(self.size, pieces, None, self.reach) for pieces in sides]

    def offsets(self) -> Array:
        return np.zeros(self.size) if self.offset is None else self.offset

    def triplets(self) -> tuple[Array, Array, Array]:
        if not self.pieces:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)
        return (
            joined([piece.row_indices() for piece in self.pieces]),
            joined([piece.columns for piece in self.pieces]),
            joined([piece.value_array() for piece in self.pieces]),
        )

    def with_offset(self, offset: Array | None) -> "Affine":
        return Affine(self.size, self.pieces, offset, self.reach)

    def shifted(self, offset: Array) -> "Affine":
        if not offset.any():
            return self
        return self.with_offset(offset if self.offset is None else self.offset + offset)

    def scaled(self, factor: Steps) -> "Affine":
        if isinstance(factor, np.ndarray):
            pieces = [Piece(r, c, v * (factor if r is None else factor[r])) for r, c, v in self.pieces]
        else:
            pieces = [Piece(r, c, v * factor) for r, c, v in self.pieces]
        return Affine(self.size, pieces, None if self.offset is None else self.offset * factor, self.reach)

    def taken(self, positions: Array) -> "Affine":
        """Row i of the result is row positions[i]."""
        pieces = [
            Piece(None, columns[positions], values[positions] if isinstance(values, np.ndarray) else values)
            for rows, columns, values in self.pieces
            if rows is None
        ]
        if len(pieces) < len(self.pieces):
            starts, counts, columns, values = self._by_row
            lengths = counts[positions]
            rows = np.repeat(np.arange(positions.size), lengths)
            picks = np.arange(rows.size) + (starts[positions] - lengths.cumsum() + lengths)[rows]
            pieces.append(Piece(rows, columns[picks], values[picks]))
        return Affine(
            positions.size, pieces, None if self.offset is None else self.offset[positions], self.reach
        )

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array, Array]:
        irregular = Affine(self.size, [piece for piece in self.pieces if piece.rows is not None])
        rows, columns, values = irregular.triplets()
        order = np.argsort(rows, kind="stable")
        counts = np.bincount(rows, minlength=self.size)
        return counts.cumsum() - counts, counts, columns[order], values[order]

    def sent(self, targets: Array, size: int) -> "Affine":
        """Row i is added to row targets[i] of the result."""
        offset = None if self.offset is None else np.bincount(targets, self.offset, size)
        return Affine(size, self.moved_pieces(targets), offset, self.reach)

    def moved_pieces(self, targets: Array) -> list[Piece]:
        return [Piece(targets if r is None else targets[r], c, v) for r, c, v in self.pieces]

    def compacted(self) -> "Affine":
        """In one piece with no repeated entry, so that long recurrences do not pile pieces up."""
        if self.is_open:
            rows, columns, values = self.triplets()
            used, places = np.unique(columns, return_inverse=True)
            pattern, values = summed_symbols(rows, places, values, (self.size, used.size))
            return Affine(
                self.size, [Piece(pattern.rows, used[pattern.columns], values)], self.offset, self.reach
            )
        matrix, used = self.compressed()
        return Affine(self.size, [piece_of(matrix, used)], self.offset, self.reach)

    def compressed(self) -> tuple[sp.csr_array, Array]:
        """The matrix on the columns in use, and those columns."""
        rows, columns, values = self.triplets()
        used, places = np.unique(columns, return_inverse=True)
        return summed_entries(rows, places, values, (self.size, used.size)), used


def unless_cancelled(sums: Array, magnitudes: Array, share: float = CANCELLED) -> Array:
    """Zero where a sum is only the rounding of terms whose sizes add up to these magnitudes."""
    return np.where(np.abs(sums) < share * np.minimum(magnitudes, 1e300), 0.0, sums)


def summed_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> sp.csr_array:
    """Entries at one place add up. Left as rounding, their sum would be scaled up and enforced."""
    matrix = sparse_of(rows, columns, values, shape)
    if matrix.nnz < values.size:
        matrix.data = unless_cancelled(
            matrix.data, sp.csr_array((np.abs(values), (rows, columns)), shape).data
        )
    return matrix


def summed_symbols(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int]
) -> tuple[Pattern, Array]:
    """The same for values that depend on parameters."""
    pattern, sums = Pattern.collected(rows, columns, values, shape)
    if pattern.rows.size < rows.size:
        sums = unless_cancelled(sums, Pattern.collected(rows, columns, np.abs(values), shape)[1])
    return pattern, sums


def clean_product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    product = left @ right
    if product.nnz and (np.abs(product.data) < 1e-9 * largest(left.data) * largest(right.data)).any():
        rows = np.repeat(np.arange(product.shape[0]), np.diff(product.indptr))
        product.data = unless_cancelled(product.data, (abs(left) @ abs(right))[rows, product.indices])
    return product


def all_finite(values: Steps) -> bool:
    """A sum is the quickest test, but finite numbers can overflow it."""
    if is_symbolic(values):
        return True  # a program tests the finished Form
    if not isinstance(values, np.ndarray):
        return math.isfinite(values)
    return math.isfinite(values.sum()) or bool(np.isfinite(values).all())


def piece_of(matrix: sp.csr_array, columns: Array) -> Piece:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Piece(rows, columns[matrix.indices], matrix.data)


def identity(start: int, size: int) -> Affine:
    reach = next(first for first in (ATOM_COLUMNS, OPERATOR_COLUMNS, 0) if start >= first)
    return Affine(size, [Piece(None, np.arange(start, start + size), 1.0)], None, reach)


def constant(values: Array) -> Affine:
    return Affine(values.size, [], values.ravel())


def total(parts: list[Affine]) -> Affine:
    offsets = [part.offset for part in parts if part.offset is not None]
    offset = sum(offsets[1:], offsets[0]) if offsets else None
    if offset is not None and len(offsets) > 1:
        sizes: Any = sum(map(np.abs, offsets)) if is_symbolic(offset) else np.abs(offsets).sum(axis=0)
        offset = unless_cancelled(offset, sizes, EPSILON)
    pieces = [piece for part in parts for piece in part.pieces]
    result = Affine(parts[0].size, pieces, offset, max(part.reach for part in parts))
    if len(pieces) <= MOST_PIECES:
        return result
    return result.compacted() if result.entries > 200 else _one_piece(result)


def _one_piece(affine: Affine) -> Affine:
    return Affine(affine.size, [Piece(*affine.triplets())], affine.offset, affine.reach)


def piled(parts: list[Affine]) -> Affine:
    """The parts end to end."""
    if len(parts) == 1:
        return parts[0]
    has_offset = any(part.offset is not None for part in parts)
    offset = np.concatenate([part.offsets() for part in parts]) if has_offset else None
    size, reach = sum(part.size for part in parts), max(part.reach for part in parts)
    depth = len(parts[0].pieces)
    if all(len(part.pieces) == depth and all(p.rows is None for p in part.pieces) for part in parts):
        layers = [[part.pieces[k] for part in parts] for k in range(depth)]
        pieces = [Piece(None, np.concatenate([p.columns for p in layer]), _values(layer)) for layer in layers]
        return Affine(size, pieces, offset, reach)
    pieces, top = [], 0
    for part in parts:
        pieces += [Piece(piece.row_indices() + top, piece.columns, piece.values) for piece in part.pieces]
        top += part.size
    return _one_piece(Affine(size, pieces, offset, reach))


def _values(pieces: list[Piece]) -> Steps:
    first = pieces[0].values
    if all(isinstance(piece.values, float | int) and piece.values == first for piece in pieces):
        return first
    return np.concatenate([piece.value_array() for piece in pieces])
