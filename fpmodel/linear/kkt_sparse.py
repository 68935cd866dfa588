"""A whole quasi-definite system as one symmetric matrix, with its unknowns numbered through x and then y."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .bordered import symmetric_factors
from .layout import Layout, Pattern
from .matrix import Matrix


def system_entries(A: Matrix, P: Any) -> tuple[Pattern, Array, Array]:
    """The pattern, which ends with the diagonal; the values before that; and the dense block."""
    (m, n), entries = A.shape, A.sparse.tocoo(copy=False)
    near, far, values = [entries.col], [entries.row + n], [entries.data]
    if P is not None:
        upper = sp.triu(P, format="coo")
        near, far, values = [*near, upper.row], [*far, upper.col], [*values, upper.data]
    diagonal = np.arange(n + m, dtype=np.int32)
    sides, block = (A.rows + n, A.columns), A.block
    if A.rows.size < A.columns.size:
        sides, block = sides[::-1], block.T
    pattern = Pattern(n + m, np.concatenate([*near, diagonal]), np.concatenate([*far, diagonal]))
    if not block.size:
        return pattern, np.concatenate(values), np.zeros((0, 0))
    return pattern._replace(many=sides[0], few=sides[1]), np.concatenate(values), block


class SparseSystem:
    def __init__(self, A: Matrix, P: Any, layout: Layout) -> None:
        self.columns = A.shape[1]
        self.factors = symmetric_factors(layout, *system_entries(A, P)[1:])
        self.gram = self.factors.gram

    def factor(self, a: Array, b: Array) -> None:
        self.factors.factor(np.concatenate([a, -b]))

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        both = self.factors.solve(np.concatenate((r, s)))
        return both[: self.columns], both[self.columns :]
