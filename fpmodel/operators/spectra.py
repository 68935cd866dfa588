"""The eigenvalues that bound step sizes."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..linear.arrays import Array, norm
from ..linear.base import LinearMap

DENSE_SIZE = 400  # up to here, eigenvalues come from the explicit matrix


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


def map_norm(linear_map: LinearMap, shift: float = 0.0) -> float:
    """‖L‖, or for a square map ‖L − shift · I‖."""

    def gram(v: Array) -> Array:
        image = linear_map.apply(v) - shift * v if shift else linear_map.apply(v)
        return linear_map.adjoint(image) - shift * image if shift else linear_map.adjoint(image)

    return float(np.sqrt(largest_eigenvalue(gram, linear_map.shape[1])))


def averagedness(linear_map: LinearMap, declared: float) -> float:
    """An α for which Q is α-averaged: the least one, unless Q is large. Infinite where ‖Q‖ > 1."""
    size, gain = linear_map.shape[0], map_norm(linear_map)
    if gain > 1 + 1e-9:
        return np.inf
    if size > DENSE_SIZE:
        fits = (a for a in sorted({0.5, declared} - {1.0}) if map_norm(linear_map, 1 - a) <= a * (1 + 1e-9))
        return next(fits, min((1 + gain) / 2, 1.0))
    # With A = I − Q, the condition is AᵀA ⪯ α (A + Aᵀ).
    displacement = np.eye(size) - linear_map.dense()
    values, vectors = np.linalg.eigh(displacement + displacement.T)
    moved = values > 1e-9
    if not moved.any():
        return min(declared, 0.5)
    whitened = displacement @ (vectors[:, moved] / np.sqrt(values[moved]))
    return min(round(float(np.linalg.norm(whitened, 2)) ** 2, 9), 1.0)
