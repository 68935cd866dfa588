"""Linear equations that may be dependent or ill-conditioned: their rank, and better ones for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp

from ..frontend.trees import dense
from ..linear.arrays import Array, norm

# Among rows of length 1, a direction that is spanned less than this is not; under `_ROUNDING`, surely not.
RANK_TOLERANCE, _ROUNDING = 1e-11, 1e-12
UNSURE_RANK = "Some equations are so nearly dependent that rounding cannot tell whether they are."


class RowSpace(NamedTuple):
    """rows ≈ coefficients · basis, and the basis has orthonormal rows."""

    basis: Array
    coefficients: Array
    doubt: str


def lengths(matrix: Any, axis: int) -> Array:
    """Of the rows (axis 1) or the columns (axis 0), with 1 in place of 0."""
    found = np.sqrt(np.asarray((matrix * matrix).sum(axis=axis)).ravel())
    return np.where(found > 0, found, 1.0)


def scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    if sp.issparse(matrix):
        return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    return rows[:, None] * matrix * columns


def equilibrated(matrix: Any) -> tuple[Array, Array]:
    """Scales for the rows and the columns. The scaled matrix hardly depends on the units of either."""
    whole = sp.csr_array(abs(matrix))
    whole.eliminate_zeros()
    logs = whole[np.flatnonzero(np.diff(whole.indptr) > 1)]  # a lone entry suits any scale of its column
    pattern = sp.csr_array((np.ones(logs.nnz), logs.indices, logs.indptr), logs.shape)
    logs.data = np.log(logs.data)
    sums = logs.sum(axis=1), logs.sum(axis=0)
    counts = np.maximum(pattern.sum(axis=1), 1), np.maximum(pattern.sum(axis=0), 1)
    across, column_logs = sp.csr_array(pattern.T), np.zeros(logs.shape[1])
    # Geometric means undo units exactly, but tiny entries sway them; lengths then even that out.
    for _ in range(20):
        row_logs = -(sums[0] + pattern @ column_logs) / counts[0]
        column_logs = -(sums[1] + across @ row_logs) / counts[1]
    columns = np.exp(np.clip(column_logs - np.median(column_logs), -60, 60))
    squares = sp.csr_array((np.exp(2 * logs.data), logs.indices, logs.indptr), logs.shape)
    for _ in range(8):
        rows = _inverse_root(squares @ columns**2)
        columns = _inverse_root(squares.T @ rows**2)
    return _inverse_root(whole.power(2) @ columns**2), columns


def _inverse_root(squares: Array) -> Array:
    return np.where(squares > 0, squares, 1.0) ** -0.5


def suits_decomposition(height: int, width: int, entries: float) -> bool:
    """Whether a dense decomposition is quick, or at least likely to beat a sparse one."""
    work = float(height) * width * min(height, width)
    return (
        entries < np.inf
        and height * width <= 6e7
        and work <= (2e11 if entries > 8 * max(height, width) else 1e8)
    )


def row_space(rows: Array) -> RowSpace:
    """Of rows no longer than 1, by a QR decomposition with pivoting."""
    if not rows.size:
        return RowSpace(np.zeros((0, rows.shape[1])), np.zeros((len(rows), 0)), "")
    basis, triangle, order = scipy.linalg.qr(rows.T, mode="economic", pivoting=True, check_finite=False)
    gains = np.abs(np.diagonal(triangle))
    rank = int(np.sum(gains > RANK_TOLERANCE))
    doubt = UNSURE_RANK if (gains[rank:] > _ROUNDING).any() else ""
    return RowSpace(basis[:, :rank].T, triangle[:rank, np.argsort(order)].T, doubt)


def through(basis: Array, columns: Array, x: cp.Expression, point: Array) -> list[cp.Constraint]:
    """Equations that the point meets, from a basis of their rows in the variables x / columns."""
    if len(basis) == point.size:
        return [x == point]
    rows = np.where(np.abs(basis) > 1e-15, basis, 0.0) / columns
    return [rows @ x == rows @ point] if len(basis) else []


def independent_equations(rows: Any, x: cp.Expression, point: Array) -> list[cp.Constraint]:
    """rows · x = rows · point, restated where the rows are dependent or ill-conditioned."""
    if suits_decomposition(rows.shape[0], point.size, rows.nnz if sp.issparse(rows) else rows.size):
        used = np.flatnonzero(abs(rows).sum(axis=0))
        row_scales, columns = equilibrated(rows[:, used]) if used.size else (np.ones(rows.shape[0]), used)
        basis, coefficients, _ = row_space(dense(scaled(rows[:, used], row_scales, columns)))
        if (
            len(basis) in (0, used.size)
            or len(basis) < rows.shape[0]
            or abs(coefficients).max(0).min() < 1e-3
        ):
            return (
                through(basis, columns, x if used.size == x.size else x[used], point[used])
                if used.size
                else []
            )
    return [rows @ x == rows @ point]


class LeastNorm:
    """Short least-squares solutions of K x = b and of Kᵀz = c. K's rows have length 1."""

    def __init__(self, matrix: sp.csr_array):
        # A row with one entry settles its variable, and most rows are such bounds. The last one counts.
        self.matrix, single = matrix, np.flatnonzero(np.diff(matrix.indptr) == 1)[::-1]
        self._settled, first = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
        self._single, self._others = single[first], np.flatnonzero(np.diff(matrix.indptr) > 1)
        self._signs, self._rows = matrix.data[matrix.indptr[self._single]], matrix[self._others]
        self._free = np.setdiff1d(self._rows.indices, self._settled)
        self._inverse, self._inverse_transposed = _inverses(self._rows[:, self._free])

    def solve(self, b: Array) -> Array:
        return _refined(self.matrix, self._forward, b)

    def solve_transposed(self, c: Array) -> Array:
        return _refined(self.matrix.T, self._backward, c)

    def _forward(self, b: Array) -> Array:
        x = np.zeros(self.matrix.shape[1])
        x[self._settled] = b[self._single] / self._signs
        x[self._free] = self._inverse(b[self._others] - self._rows @ x)
        return x

    def _backward(self, c: Array) -> Array:
        z = np.zeros(self.matrix.shape[0])
        z[self._others] = self._inverse_transposed(c[self._free])
        z[self._single] = (c - z[self._others] @ self._rows)[self._settled] / self._signs
        return z


def _inverses(matrix: sp.csr_array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Nearly the pseudoinverse, and its transpose."""
    height, width = matrix.shape
    if not matrix.nnz:
        return lambda _: np.zeros(width), lambda _: np.zeros(height)
    if suits_decomposition(height, width, matrix.nnz) and height * width <= 4e6:
        left, gains, right = np.linalg.svd(matrix.toarray(), full_matrices=False)
        factors = np.divide(1, gains, out=np.zeros(gains.size), where=gains > 1e-10)
        return lambda b: (b @ left * factors) @ right, lambda c: left @ (right @ c * factors)
    system = sp.block_array([[sp.eye_array(width), matrix.T], [None, -1e-8 * sp.eye_array(height)]])
    solve = qdldl.Solver(sp.csc_matrix(system), upper=True).solve
    return lambda b: solve(np.pad(b, (width, 0)))[:width], lambda c: solve(np.pad(c, (0, height)))[width:]


def _refined(matrix: Any, inverse: Callable[[Array], Array], right: Array) -> Array:
    solution = inverse(right)
    residual = right - matrix @ solution
    for _ in range(50):
        trial = solution + inverse(residual)
        left = right - matrix @ trial
        if not norm(left) < 0.9 * norm(residual):
            break
        solution, residual = trial, left
    return solution
