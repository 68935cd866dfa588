"""A bound on the norm of a positive semidefinite operator."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, norm


def largest_eigenvalue(operator: Callable[[Array], Array], size: int, slack: float = 0.03) -> float:
    """A Lanczos estimate plus its residual, which errs on the high side by about `slack` at most."""
    if not size:
        return 0.0
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= norm(vector)
    previous, coupling = np.zeros(size), 0.0
    most = min(size, 60)
    tridiagonal = np.zeros((most + 1, most + 1))
    for step in range(most):
        image = operator(vector) - coupling * previous
        tridiagonal[step, step] = vector @ image
        image -= tridiagonal[step, step] * vector
        coupling = tridiagonal[step + 1, step] = norm(image)
        exhausted = coupling <= 1e-12 * tridiagonal[0, 0] or step == most - 1
        if exhausted or step >= 9:
            values, vectors = np.linalg.eigh(tridiagonal[: step + 1, : step + 1])
            residual = coupling * abs(vectors[-1, -1])
            if exhausted or (residual <= slack * values[-1] and size > 60):
                break
        previous, vector = vector, image / coupling
    return float(values[-1] + residual) * (1 + 1e-9)
