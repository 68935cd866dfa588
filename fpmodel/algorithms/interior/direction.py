"""Solves a step's linear system to the accuracy that the step needs."""

from typing import Any

import numpy as np

from ...arrays import Array, norm
from ...linear.maps import TINY_MATRIX, Dense
from .conic import Conic
from .system import BlockSystem, DiagonalSystem, is_polyhedral
from .tune import T


class StepEquations:
    """P e + Gᵀ dz = r and G e − (H + softness) dz = s, where e = −dx."""

    def __init__(self, conic: Conic, method: str | None = None) -> None:
        self.conic = conic
        self.system = DiagonalSystem(conic, method) if is_polyhedral(conic) else BlockSystem(conic)
        m, n = conic.G.shape
        self.G: Any = Dense(conic.G.dense()) if m * n <= 5 * TINY_MATRIX else conic.G
        self.curved, self.soft = bool(conic.curvature.any()), bool(conic.softness.any())
        self.quadratic = self.curved or conic.P is not None

    def bend(self, x: Array) -> Array:
        """The quadratic part's gradient."""
        conic = self.conic
        product = conic.curvature * x
        if conic.P is not None:
            product[: conic.P.shape[0]] += conic.P @ x[: conic.P.shape[0]]
        return product

    def scaled(self, dz: Array) -> Array:
        """H dz."""
        product = np.zeros(dz.size)
        for cone in self.conic.cones:
            product[cone.rows] = cone.times(dz[cone.rows])
        return product

    def factor(self, primal_shift: float, dual_shift: float) -> None:
        self.system.factor(self.conic.curvature + primal_shift, self.conic.softness + dual_shift)

    def product(self, e: Array, dz: Array) -> tuple[Array, Array]:
        top, bottom = self.G.adjoint(dz), self.G.apply(e)
        if self.quadratic:
            top += self.bend(e)
        if self.soft:
            bottom -= self.conic.softness * dz
        for cone in self.conic.cones:
            bottom[cone.rows] -= cone.times(dz[cone.rows])
        return top, bottom

    def refined(
        self, r: Array, s: Array, e: Array, dz: Array, weights: tuple[float, float]
    ) -> tuple[Array, Array, float, int]:
        """Improves (e, dz) by conjugate residuals, until the weighted residual is under 1.

        Returns that residual too, and the number of extra solves.
        """
        n, exact = r.size, self.system.exact

        def weighted(top: Array, bottom: Array) -> Array:
            for cone in exact:
                bottom[cone.rows] = 0.0
            return np.concatenate([top * weights[0], bottom * weights[1]])

        top, bottom = self.product(e, dz)
        miss = weighted(r - top, s - bottom)
        size, earlier = norm(miss), []
        while size > 1 and len(earlier) < T.rounds:
            change = self.system.solve(miss[:n] / weights[0], miss[n:] / weights[1])
            step, image = np.concatenate(change), weighted(*self.product(*change))
            for old_step, old_image in earlier:
                overlap = image @ old_image
                step -= overlap * old_step
                image -= overlap * old_image
            length = norm(image)
            if not length > 1e-9 * size:
                break
            step /= length
            image /= length
            earlier.append((step, image))
            gain = image @ miss
            if abs(gain) < T.prox * size:
                break
            e, dz, miss = e + gain * step[:n], dz + gain * step[n:], miss - gain * image
            size = norm(miss)
        return e, dz, size, len(earlier)
