"""Eliminates the rows and columns with at most one entry from a quasi-definite system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Index, as_slice
from .matrix import Matrix

# A round that removes a smaller share of what is left costs more than it saves.
_LEAF_SHARE = 0.03


class LeafRound(NamedTuple):
    """Unknowns, numbered through x and then y, that each hang on one parent by one entry."""

    leaves: Index
    parents: Index
    values: Array


class Leaves:
    """`core` and `coupling` are what remains of A and P. The dense block stays whole, and is not copied."""

    def __init__(self, A: Matrix, P: Any) -> None:
        m, n = A.shape
        self.columns = n
        self.rounds: list[LeafRound] = []
        alive = self._peel(A, P)
        rows, columns = np.flatnonzero(alive[n:]), np.flatnonzero(alive[:n])
        self.count = m + n - rows.size - columns.size
        self.kept_x, self.kept_y = as_slice(columns), as_slice(rows + n)
        self.core, self.coupling = A, P
        if self.count:
            sparse = A.sparse if rows.size == m else A.sparse[as_slice(rows)]
            sparse = sparse if columns.size == n else sparse[:, self.kept_x]
            self.core = Matrix(sparse, A.block, rows.searchsorted(A.rows), columns.searchsorted(A.columns))
            if P is not None and columns.size < n:
                self.own_diagonal = np.where(alive[:n], 0.0, P.diagonal())
                self.coupling = P[self.kept_x][:, self.kept_x]

    own_diagonal: Array | float = 0.0  # of P, on the eliminated columns

    def _peel(self, A: Matrix, P: Any) -> Array:
        (m, n), sparse = A.shape, A.sparse
        lengths = np.diff(sparse.indptr)
        degree = np.concatenate([np.bincount(sparse.indices, minlength=n), lengths])
        if A.block.size:
            degree[A.columns] += 2
            degree[A.rows + n] += 2
        if P is not None:
            stored = np.diff(P.indptr) if sp.issparse(P) else np.count_nonzero(P, axis=1)
            degree[:n] += 2 * (stored > (P.diagonal() != 0))
        alive = np.ones(m + n, dtype=bool)
        if not (degree <= 1).any():
            return alive
        row, column = np.repeat(np.arange(n, n + m), lengths), sparse.indices
        while True:
            single = alive & (degree == 1)
            if np.count_nonzero(single) <= _LEAF_SHARE * np.count_nonzero(alive):
                return alive & (degree > 0)
            for leaf, parent in ((row, column), (column, row)):
                entries = np.flatnonzero(single[leaf])
                entries = entries[alive[parent[entries]]]
                if entries.size:
                    leaves, parents = leaf[entries].astype(np.intp), parent[entries].astype(np.intp)
                    alive[leaves] = False
                    degree -= np.bincount(parents, minlength=m + n)
                    self._record(leaves, parents, sparse.data[entries])

    def _record(self, leaves: Array, parents: Array, values: Array) -> None:
        order = np.argsort(leaves, kind="stable")
        leaves, parents, values = leaves[order], parents[order], values[order]
        # Long runs of consecutive leaves and parents become slices, which need no gathering.
        breaks = np.flatnonzero((np.diff(leaves) != 1) | (np.diff(parents) != 1)) + 1
        cuts = [0, *breaks.tolist(), leaves.size] if 1000 * breaks.size < leaves.size else [0, leaves.size]
        for part in map(slice, cuts, cuts[1:]):
            self.rounds.append(LeafRound(as_slice(leaves[part]), as_slice(parents[part]), values[part]))

    def fold(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The core's diagonals."""
        self.pivots = pivots = np.concatenate([a + self.own_diagonal, -b])
        self.ratios = []
        for leaves, parents, values in self.rounds:
            self.ratios.append(values / pivots[leaves])
            _subtract_at(pivots, parents, values * self.ratios[-1])
        return pivots[self.kept_x], -pivots[self.kept_y]

    def solve(
        self, r: Array, s: Array, solve_core: Callable[[Array, Array], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        right = np.concatenate([r, s])
        for (leaves, parents, _), ratios in zip(self.rounds, self.ratios, strict=True):
            _subtract_at(right, parents, ratios * right[leaves])
        x, y = solve_core(right[self.kept_x], right[self.kept_y])
        right /= self.pivots
        right[self.kept_x], right[self.kept_y] = x, y
        for (leaves, parents, _), ratios in zip(self.rounds[::-1], self.ratios[::-1], strict=True):
            right[leaves] -= ratios * right[parents]
        return right[: self.columns], right[self.columns :]


def _subtract_at(target: Array, places: Index, values: Array) -> None:
    if isinstance(places, slice):
        target[places] -= values
    else:
        np.subtract.at(target, places, values)
