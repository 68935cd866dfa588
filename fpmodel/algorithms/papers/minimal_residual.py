"""Krylov steps for a quadratic over the fixed points of an affine T, at one application of T each.

With D x = x − T(x) on differences of points, the optimality conditions are H x + D w = g and D (x − x°) = 0.
The map (x, w) ↦ (H x + D w, x) is symmetric in the seminorm ‖x‖² + ⟨w, D w⟩, so the method of minimal
residuals (Paige and Saunders) applies there. It meets the square root of D's condition number, as FM-HSDM
does; in the plain norm it would meet the whole.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...linear.arrays import Array

Product = Callable[[Array], Array]


def minimal_residuals(
    hessian: Product, move: Product, gradient: Array, excess: Array
) -> Iterator[tuple[Array, float]]:
    """Corrections to x, w and D w, as rows, each with its residual's length. H should be about as large as D.

    At the start, `gradient` is H x + D w − g and `excess` is x − x°. The same array is yielded each time.
    """

    def inner(first: Array, second: Array) -> float:
        return float(first[0] @ second[0] + first[1] @ second[2])

    vector = -np.array([gradient, excess, move(excess)])
    residual = coupling = math.sqrt(max(inner(vector, vector), 0.0))
    earlier, direction, older, correction = np.zeros((4, *vector.shape))
    cosine, sine, upper, middle = -1.0, 0.0, 0.0, 0.0
    while coupling > 1e-14 * abs(residual) and coupling > 0:
        # One step of Lanczos.
        vector /= coupling
        earlier *= -coupling
        earlier[0] += hessian(vector[0]) + vector[2]
        earlier[1] += vector[0]
        earlier[2] += move(vector[0])
        diagonal = inner(vector, earlier)
        earlier -= diagonal * vector
        coupling = math.sqrt(max(inner(earlier, earlier), 0.0))
        # One rotation of the tridiagonal matrix's QR decomposition.
        beside, pivot = cosine * middle + sine * diagonal, sine * middle - cosine * diagonal
        above, upper, middle = upper, sine * coupling, -cosine * coupling
        if not (length := math.hypot(pivot, coupling)) > 1e-13:
            return
        cosine, sine = pivot / length, coupling / length
        older *= -above
        older += vector - beside * direction
        older /= length
        correction += cosine * residual * older
        residual *= sine
        vector, earlier, direction, older = earlier, vector, older, direction
        yield correction, residual
        if coupling < 1e-13:
            return


def projected_gradients(
    hessian: Product, move: Product, gradient: Array, excess: Array
) -> Iterator[tuple[Array, float]]:
    """The same, where T is a projection: conjugate gradients among its fixed points, in fewer steps."""
    correction = np.zeros((3, gradient.size))
    correction[0] = -move(excess)
    residual = -gradient - hessian(correction[0])
    direction, previous = np.zeros(gradient.size), 1.0
    while True:
        force = move(residual)
        residual -= force
        correction[1:] += force
        squares = float(residual @ residual)
        yield correction, math.sqrt(squares)
        direction = residual + squares / previous * direction
        bent = hessian(direction)
        if not (curvature := float(direction @ bent)) > 1e-14 * float(direction @ direction):
            return
        correction[0] += squares / curvature * direction
        residual -= squares / curvature * bent
        previous = squares
