"""Matrices of affine expressions, and the eigenvalues that bound step sizes."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..errors import ModelError
from ..frontend.trees import dense, flat, substitute
from ..linear.arrays import Array, norm
from .vetting import brief

DENSE_SIZE = 400  # up to here, eigenvalues come from the explicit matrix


def affine_parts(expression: cp.Expression, variable: cp.Variable) -> tuple[Any, Array]:
    """M and c with expression.ravel() = M · variable.ravel() + c."""
    entries = cp.Variable(variable.size)
    entries.value = np.zeros(variable.size)
    copy = flat(substitute(expression, {variable.id: cp.reshape(entries, variable.shape, order="C")}))
    slopes = copy.grad[entries]
    matrix = sp.csr_array(slopes.T if sp.issparse(slopes) else np.reshape(slopes, (variable.size, -1)).T)
    offset = dense(copy.value)
    if not (np.isfinite(matrix.data).all() and np.isfinite(offset).all()):
        raise ModelError(f"{brief(expression)} holds NaN or infinity.")
    return (matrix.toarray() if 4 * matrix.nnz > np.prod(matrix.shape) else matrix), offset


def explicit_matrix(product: Callable[[Array], Array], size: int) -> Array:
    return np.column_stack([product(unit) for unit in np.eye(size)])


def largest_eigenvalue(product: Callable[[Array], Array], size: int, dense_size: int = DENSE_SIZE) -> float:
    """Of a positive semidefinite matrix known by its products."""
    if size <= dense_size:
        return max(float(np.linalg.eigvalsh(explicit_matrix(product, size))[-1]), 0.0)
    vector = np.random.default_rng(0).standard_normal(size)
    if not product(vector).any():
        return 0.0
    operator = LinearOperator((size, size), matvec=lambda v: product(v.ravel()), dtype=float)
    for tolerance in (1e-10, 1e-4):  # the looser one serves a cluster at the top, as of differences
        try:
            return float(eigsh(operator, 1, which="LA", v0=vector, ncv=40, maxiter=30, tol=tolerance)[0][0])
        except ArpackNoConvergence:
            continue
    for _ in range(2000):
        vector = product(vector / norm(vector))
    return norm(vector)


def matrix_norm(matrix: Any) -> float:
    return float(np.sqrt(largest_eigenvalue(lambda v: matrix.T @ (matrix @ v), matrix.shape[1])))


def averagedness(matrix: Any, declared: float) -> tuple[float, float]:
    """The norm of Q, and an α for which it is α-averaged: the least one, unless Q is large."""
    size = matrix.shape[0]
    gain = matrix_norm(matrix)
    if size > DENSE_SIZE:
        identity = sp.eye_array(size) if sp.issparse(matrix) else np.eye(size)
        for alpha in sorted({0.5, declared} - {1.0}):
            if matrix_norm(matrix - (1 - alpha) * identity) <= alpha * (1 + 1e-9):
                return gain, alpha
        return gain, min((1 + gain) / 2, 1.0)
    # With A = I − Q, the condition is AᵀA ⪯ α (A + Aᵀ).
    displacement = np.eye(size) - dense(matrix)
    values, vectors = np.linalg.eigh(displacement + displacement.T)
    moved = values > 1e-9
    if not moved.any():
        return gain, min(declared, 0.5)
    whitened = displacement @ (vectors[:, moved] / np.sqrt(values[moved]))
    return gain, min(round(float(np.linalg.norm(whitened, 2)) ** 2, 9), 1.0)
