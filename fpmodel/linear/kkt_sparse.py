"""Sparse LDLᵀ factorisation of a whole quasi-definite system, by qdldl."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .matrix import Matrix


class SparseSystem:
    def __init__(self, A: Matrix, P: Any) -> None:
        m, n = A.shape
        self.columns = n
        corner = sp.eye_array(n, format="csr")
        self.own = np.zeros(n)
        if P is not None:
            self.own = P.diagonal()
            corner = corner + sp.tril(P, -1, format="csr")
        rows = A.all_sparse()
        # Rows of the lower triangle are columns of the upper one; each ends on the diagonal.
        below = sp.hstack([rows, sp.eye_array(m, format="csr")], format="csr")
        corner.resize((n, n + m))
        self.upper = sp.csc_array(sp.vstack([corner, below], format="csr").T)
        self.upper.sort_indices()
        self.diagonal = self.upper.indptr[1:] - 1
        self.solver: Any = None

    def factor(self, a: Array, b: Array) -> None:
        import qdldl

        pivots = np.concatenate([a + self.own, -b])
        for shift in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):
            self.upper.data[self.diagonal] = pivots + shift * np.sign(pivots) * (1 + np.abs(pivots))
            try:
                if self.solver is None:
                    self.solver = qdldl.Solver(self.upper, upper=True)
                else:
                    self.solver.update(self.upper, upper=True)
            except RuntimeError:  # a pivot that cancelled to zero
                continue
            return

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        both = np.concatenate((r, s))
        both = np.full_like(both, np.nan) if self.solver is None else self.solver.solve(both)
        return both[: self.columns], both[self.columns :]
