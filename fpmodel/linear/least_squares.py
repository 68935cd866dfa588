"""Least squares with a map that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr

from .arrays import Array
from .base import LinearMap

# Up to this many operations, a dense factorisation is quicker and surer than iterating.
_DENSE_WORK = 3e8
# Estimated seconds that an iterative solve may take.
_LONGEST = 0.1
_MOST_ENTRIES = 200_000

Product = Callable[[Array], Array]


class LeastSquares(NamedTuple):
    """Solves systems in a map's scaled rows and columns. A scale of zero leaves its line out."""

    apply: Product
    adjoint: Product
    dense: Array | None
    most_steps: int
    sparse: sp.sparray | None  # from which the lines that count can be picked

    @staticmethod
    def of(linear_map: LinearMap) -> "LeastSquares":
        height, width = linear_map.shape
        small = height * width * min(height, width) <= _DENSE_WORK and height * width <= 4e6
        steps = int(min(max(_LONGEST / (2 * linear_map.cost + 5e-5), 30), 1000))
        dense = linear_map.dense() if small and linear_map.entries < np.inf else None
        sparse = linear_map.sparse() if dense is None and linear_map.entries <= _MOST_ENTRIES else None
        return LeastSquares(linear_map.apply, linear_map.adjoint, dense, steps, sparse)

    @property
    def transposed(self) -> "LeastSquares":
        dense, sparse = (None if part is None else part.T for part in (self.dense, self.sparse))
        return LeastSquares(self.adjoint, self.apply, dense, self.most_steps, sparse)

    def solve(self, right: Array, rows: Array, columns: Array) -> Array:
        """The x of least ‖x / columns‖ among those of least ‖rows · (map x − right)‖."""
        if self.sparse is not None:
            down = np.flatnonzero(rows)
            matrix = sp.diags_array(rows[down]) @ self.sparse.tocsr()[down] @ sp.diags_array(columns)
            return columns * self._iterated(matrix.dot, matrix.T.dot, (rows * right)[down], columns.size)
        if self.dense is None:
            products = lambda v: rows * self.apply(columns * v), lambda v: columns * self.adjoint(rows * v)
            return columns * self._iterated(*products, rows * right, columns.size)
        down, along, x = np.flatnonzero(rows), np.flatnonzero(columns), np.zeros(columns.size)
        matrix, side = self.dense[down][:, along] * rows[down, None] * columns[along], (rows * right)[down]
        if matrix.size and np.isfinite(matrix).all() and np.isfinite(side).all():
            x[along] = scipy.linalg.lstsq(matrix, side, 1e-11, lapack_driver="gelsy", check_finite=False)[0]
        return columns * x

    def _iterated(self, apply: Product, adjoint: Product, right: Array, size: int) -> Array:
        operator = LinearOperator((right.size, size), apply, adjoint, dtype=float)
        return lsqr(operator, right, atol=1e-14, btol=1e-14, iter_lim=self.most_steps)[0]
