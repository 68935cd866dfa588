"""Where sparse matrices and their factors have entries. That is fixed; the values may be symbols."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .language import Symbolic, variable
from .ldl_loops import PADDING

_LONG_LINE, _LONG_COLUMN = 6, 9


class Pattern:
    """Distinct entries, in order of rows and then of columns."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.name = ""  # in a listing
        self.starts = np.searchsorted(rows, np.arange(shape[0] + 1))

    @classmethod
    def of(cls, matrix: Any) -> tuple["Pattern", Any]:
        entries = sp.coo_array(matrix)
        return cls.collected(entries.row, entries.col, entries.data, matrix.shape)

    @classmethod
    def collected(cls, rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> tuple["Pattern", Any]:
        """From entries in any order. Those in the same place add up."""
        keys, slots = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        if keys.size == slots.size:
            order = np.argsort(slots)
            values = values if np.array_equal(order, np.arange(order.size)) else values[order]
        else:
            values = np.bincount(slots, values, keys.size)
        return cls(keys // max(shape[1], 1), keys % max(shape[1], 1), shape), values

    def matrix(self, values: Any) -> sp.csr_array:
        # A copy, since dropping its zeros would otherwise move the pattern's own entries.
        return sp.csr_array((values, self.columns, self.starts), self.shape, copy=True)

    def product(self, values: Any, x: Any) -> Any:
        if not self.rows.size:
            return np.zeros(self.shape[0])
        if isinstance(values, Symbolic) or isinstance(x, Symbolic):
            return variable(x).made("product", (values, x), self.shape[:1], self)
        return np.bincount(self.rows, values * x[self.columns], self.shape[0])

    def adjoint_product(self, values: Any, y: Any) -> Any:
        if not self.rows.size:
            return np.zeros(self.shape[1])
        if isinstance(values, Symbolic) or isinstance(y, Symbolic):
            return variable(y).made("adjoint_product", (values, y), self.shape[1:], self)
        return np.bincount(self.columns, values * y[self.rows], self.shape[1])

    @cached_property
    def stretches(self) -> Any:
        return _stretches(self.starts)


def _stretches(starts: Any) -> Any:
    """Where runs of short lines and of long ones begin in turn, and where the last ends."""
    changes = np.flatnonzero(np.diff(np.diff(starts) >= _LONG_LINE, prepend=False))
    return np.concatenate([[0], changes, [starts.size - 1] * (2 - changes.size % 2)]).astype(np.int64)


class Elimination:
    """The LDLᵀ factorisation of a quasi-definite matrix, which needs no pivoting, in a fill-reducing order.

    `near` and `far` list one triangle's entries, the whole diagonal among them; repeats add up.
    The factors are stored as L's columns below the diagonal, and then D.
    """

    def __init__(self, size: int, near: Any, far: Any) -> None:
        import qdldl

        self.size, self.near, self.far = size, near, far
        # Any dominant diagonal will do, since only the order and the fill are wanted.
        trial = np.where(near == far, float(near.size), 1.0)
        upper = sp.csc_matrix((trial, (np.minimum(near, far), np.maximum(near, far))), (size, size))
        lower, _, order = qdldl.Solver(upper, upper=True).factors()
        self._order, self._lower = np.asarray(order), sp.csc_matrix(lower)
        self._lower.sort_indices()
        self.entries = self._lower.nnz + size + PADDING
        self.work = float(np.sum(np.diff(self._lower.indptr).astype(float) ** 2)) / 2  # multiplications

    @cached_property
    def tables(self) -> dict[str, Any]:
        """What the scalar loops need to know."""
        size, lengths = self.size, np.diff(self._lower.indptr)
        turns, short = _short_first(self._lower.indptr, self._lower.indices)
        order, moved = self._order[turns], np.argsort(turns)
        keys = np.sort(moved.repeat(lengths) * size + moved[self._lower.indices])
        (columns, rows), starts = np.divmod(keys, size), np.concatenate([[0], lengths[turns].cumsum()])
        place = np.argsort(order)

        def slots(near: Any, far: Any) -> Any:
            first, second = np.minimum(near, far), np.maximum(near, far)
            return np.where(first == second, rows.size + first, np.searchsorted(keys, first * size + second))

        # Each entry of a short column meets itself and those below it.
        own = np.arange(starts[short])
        counts = starts[columns[own] + 1] - own
        upper = own.repeat(counts)
        lower = np.arange(upper.size) + (own - counts.cumsum() + counts).repeat(counts)
        # Sums of scrambled row numbers tell the columns' remainders apart.
        scrambled = np.random.default_rng(0).integers(2**63, size=size, dtype=np.uint64)
        sums = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(scrambled[rows])])
        remainders = sums[starts[columns + 1]] - sums[:-1]
        return {
            "order": order,
            "slots": slots(place[self.near], place[self.far]),
            "targets": slots(rows[upper], rows[lower]),
            "starts": starts,
            "rows": rows,
            "columns": columns,
            "singles": short,
            "tails": _shared_tails(starts, remainders, short),
            **_by_rows(rows, remainders, own.size, size),
        }

    def factor(self, values: Any) -> Any:
        return variable(values).made("factor", (values,), (self.entries,), self)

    def solve(self, factors: Any, right: Any) -> Any:
        return factors.made("solve", (factors, right), (self.size,), self)


def _short_first(starts: Any, rows: Any) -> tuple[Any, int]:
    """An order with the same fill, and how many short columns it begins with.

    Those go by their height in the elimination tree, so that neighbours seldom wait for each other.
    """
    lengths, size = np.diff(starts), starts.size - 1
    heights = [*np.where(lengths < _LONG_COLUMN, 0, size).tolist(), 0]
    for column, parent in enumerate(np.where(lengths, np.append(rows, 0)[starts[:-1]], size).tolist()):
        heights[parent] = max(heights[parent], heights[column] + 1)
    levels = np.minimum(heights[:-1], size)
    return np.lexsort((lengths * (levels < size), levels)), int(np.count_nonzero(levels < size))


def _shared_tails(starts: Any, remainders: Any, first: int) -> Any:
    """For columns that go in fours, how many last rows they have in common; zero for the others."""
    lengths, tails = np.diff(starts), np.zeros(starts.size - 1, dtype=np.int64)
    heads = first + np.flatnonzero(lengths[first + 3 :] >= 3)
    shared = lengths[heads + 3]
    fits = starts[heads + 4] - starts[heads] <= 5 * shared + 6
    for k in range(3):
        fits &= lengths[heads + k] >= shared
        fits &= remainders[np.maximum(starts[heads + k + 1] - shared, 0)] == remainders[starts[heads + 3]]
    for head, length in zip(heads[fits].tolist(), shared[fits].tolist(), strict=True):
        if not tails[head]:
            tails[head : head + 4] = length
    return tails


def _by_rows(rows: Any, remainders: Any, first: int, size: int) -> dict[str, Any]:
    """The entries from `first` on, by rows, and within each in groups whose columns go on alike below it."""
    entries = first + np.lexsort((remainders[first:], rows[first:]))
    groups = np.append(np.flatnonzero(np.diff(remainders[entries], prepend=np.uint64(0))), entries.size)
    row_groups = np.searchsorted(rows[entries[groups[:-1]]], np.arange(size + 1))
    return {"row_entries": entries, "groups": groups, "row_groups": row_groups}
