"""Least squares with a map that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from .arrays import Array
from .base import LinearMap

# Up to this many operations, a dense factorisation is quicker and surer than iterating.
_DENSE_WORK = 3e8
# Estimated seconds that an iterative solve may take.
_LONGEST = 0.1


class LeastSquares(NamedTuple):
    """Solves systems in a map's scaled rows and columns. A scale of zero leaves its line out."""

    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    dense: Array | None
    most_steps: int

    @staticmethod
    def of(linear_map: LinearMap) -> "LeastSquares":
        height, width = linear_map.shape
        small = height * width * min(height, width) <= _DENSE_WORK and height * width <= 4e6
        steps = int(min(max(_LONGEST / (2 * linear_map.cost + 5e-5), 30), 1000))
        dense = linear_map.dense() if small and linear_map.entries < np.inf else None
        return LeastSquares(linear_map.apply, linear_map.adjoint, dense, steps)

    @property
    def transposed(self) -> "LeastSquares":
        dense = None if self.dense is None else self.dense.T
        return LeastSquares(self.adjoint, self.apply, dense, self.most_steps)

    def solve(self, right: Array, rows: Array, columns: Array) -> Array:
        """The x of least ‖x / columns‖ among those of least ‖rows · (map x − right)‖."""
        if self.dense is None:
            operator = LinearOperator(
                (rows.size, columns.size),
                lambda v: rows * self.apply(columns * v),
                lambda v: columns * self.adjoint(rows * v),
                dtype=float,
            )
            return columns * lsqr(operator, rows * right, atol=1e-14, btol=1e-14, iter_lim=self.most_steps)[0]
        down, along, x = np.flatnonzero(rows), np.flatnonzero(columns), np.zeros(columns.size)
        matrix, side = self.dense[down][:, along] * rows[down, None] * columns[along], (rows * right)[down]
        if matrix.size and np.isfinite(matrix).all() and np.isfinite(side).all():
            x[along] = scipy.linalg.lstsq(matrix, side, 1e-11, lapack_driver="gelsy", check_finite=False)[0]
        return columns * x
