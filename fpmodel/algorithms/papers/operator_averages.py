"""The operators Λ in z⁺ = z + Λ(R z − z), after Simões, "Algorithms based on operator-averaged operators"."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from ...linear.arrays import Array, joined, norm
from ...linear.explicit import explicit, explicit_square
from ...linear.kkt import KKT
from ..splitting.parts import Smooth
from .derivatives import Derivative

KRYLOV_STEPS, LONGEST_PAUSE = 100, 200


def _krylov_solution(operator: Derivative, right: Array, scales: Array) -> Array:
    """By GMRES, which measures in units of `scales`. A sparse solution keeps the Krylov space small."""
    size = right.size
    scaled = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda v: operator(scales * v) / scales, dtype=float
    )
    return (
        scales
        * scipy.sparse.linalg.gmres(scaled, right / scales, rtol=1e-9, restart=KRYLOV_STEPS, maxiter=1)[0]
    )


class HessianAverage:
    """Λ = ε (H + ε I)⁻¹ in the variables scaled by the metric, where H bounds the Hessian of f.

    So 0 ≺ Λ ⪯ I, and the metric, which is the identity in those variables, commutes with it.
    """

    def __init__(self, f: Smooth, metric: Array, epsilon: float) -> None:
        self.f, self.metric, self.weights = f, metric, epsilon / metric
        self.bends = f._bends()
        self.system: KKT | None = None
        if all(math.isfinite(term.map.entries) for term in f.terms):
            self.system = KKT(explicit([term.map for term in f.terms], f.size), explicit_square(f.quadratic))
            self.system.factor(self.weights, 1 / np.maximum(joined(self.bends), 1e-100))

    def _shifted_hessian(self, x: Array) -> Array:
        slopes = [bend * term.map.apply(x) for term, bend in zip(self.f.terms, self.bends, strict=True)]
        images = [*slopes, self.f.quadratic.apply(x)] if self.f.quadratic else slopes
        return x + self.f.pulled(images, slopes) / self.weights

    def __call__(self, move: Array) -> Array:
        if self.system is None:
            return _krylov_solution(self._shifted_hessian, move, np.sqrt(self.metric))
        return self.system.solve(self.weights * move, np.zeros(sum(bend.size for bend in self.bends)))[0]


class NewtonAverage:
    """Λ = (I − (1 − δ) R′)⁻¹, with R′ a generalised derivative of R: the semismooth Newton step, for δ ≈ 0.

    It is not below I, so no theorem covers it. Its step is shortened towards the plain one until the caller's
    test passes. The damping δ follows how far that went, and failures earn ever longer pauses.
    """

    def __init__(self) -> None:
        self.damping, self.pause, self.waiting = 1e-10, 0, 0

    def step(
        self,
        point: Array,
        image: Array,
        derivative: Callable[[], Derivative],
        scales: Array,
        passes: Callable[[Array], bool],
    ) -> Array | None:
        """The next point, where R takes `point` to `image`; None where the plain step must do."""
        if self.waiting:
            self.waiting -= 1
            return None
        along, kept = derivative(), 1 - self.damping
        beyond = point + _krylov_solution(lambda v: v - kept * along(v), image - point, scales) - image
        # Where R is flat the Newton step has no bound, and a far point may pass a test on the residual.
        reach = norm(image / scales) + norm(point / scales)
        beyond *= min(1.0, reach / (norm(beyond / scales) or 1.0))
        for length in (0.5**halvings for halvings in range(12)):
            if passes(trial := image + length * beyond):
                factor = 0.1 if length == 1 else 1.0 if length >= 0.25 else 0.5 / length
                self.damping, self.pause = min(max(self.damping * factor, 1e-10), 0.1), 0
                return trial
        self.damping = min(max(self.damping * 30, 1e-6), 0.1)
        self.waiting, self.pause = self.pause, min(2 * self.pause + 1, LONGEST_PAUSE)
        return None
