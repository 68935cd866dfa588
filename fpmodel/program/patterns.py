"""Where sparse matrices and their factors have entries. That is fixed; the values may be symbols."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .language import Symbolic, variable

_LONG_LINE = 6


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
        self.order, self._lower = np.asarray(order), sp.csc_matrix(lower)
        self._lower.sort_indices()
        self.entries = self._lower.nnz + size
        self.work = float(np.sum(np.diff(self._lower.indptr).astype(float) ** 2)) / 2  # multiplications

    @cached_property
    def tables(self) -> dict[str, Any]:
        """What the scalar loops need to know."""
        size, starts, rows = self.size, self._lower.indptr, self._lower.indices.astype(np.int64)
        columns, place = np.repeat(np.arange(size), np.diff(starts)), np.argsort(self.order)
        first, second = np.sort([place[self.near], place[self.far]], axis=0)
        below = np.searchsorted(columns * size + rows, first * size + second)
        row_entries, row_starts = _by_rows(starts, rows, columns)
        return {
            "order": self.order,
            "slots": np.where(first == second, rows.size + first, below),
            "starts": starts,
            "rows": rows,
            "columns": columns,
            "row_starts": row_starts,
            "row_entries": row_entries,
            "stretches": _stretches(starts),
        }

    def factor(self, values: Any) -> Any:
        return variable(values).made("factor", (values,), (self.entries,), self)

    def solve(self, factors: Any, right: Any) -> Any:
        return factors.made("solve", (factors, right), (self.size,), self)


def _by_rows(starts: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
    """Each row's entries: first in fours whose columns go on alike below it, and then the others."""
    # Sums of scrambled row numbers tell the columns' remainders apart.
    scrambled = np.random.default_rng(0).integers(2**63, size=starts.size, dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(scrambled[rows])])
    remainders = sums[starts[columns + 1]] - sums[:-1]
    order = np.argsort(remainders, kind="stable")
    _, firsts, kinds, counts = np.unique(remainders[order], True, True, True)
    part = 2 * rows[order] + (np.arange(rows.size) - firsts[kinds] >= counts[kinds] // 4 * 4)
    by_part = np.argsort(part, kind="stable")
    return order[by_part], np.searchsorted(part[by_part], np.arange(2 * starts.size - 1))
