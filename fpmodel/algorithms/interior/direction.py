"""Solves a step's linear system to the accuracy that the step needs."""

from typing import Any, NamedTuple

import numpy as np

from ...linear.arrays import Array, norm
from ...linear.maps import TINY_MATRIX, Dense
from ...program.language import variable
from .conic import Conic
from .system import BlockSystem, step_system

_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-8, 1e-15, 1e-5
_REFINEMENTS = 4
_MOST_ROOTED_SECONDS = 0.5


class Refined(NamedTuple):
    e: Array
    dz: Array
    miss: float  # the weighted residual
    solves: int


class StepEquations:
    """P e + Gᵀ dz = r and G e − (H + softness) dz = s, where e = −dx.

    What is factorised has its diagonal shifted away from zero. The shifts follow the errors that are met.
    """

    def __init__(self, conic: Conic, system: Any = None) -> None:
        self.conic = conic
        self.system: Any = system or step_system(conic)
        m, n = conic.G.shape
        self.G: Any = Dense(conic.G.dense()) if system is None and m * n <= 5 * TINY_MATRIX else conic.G
        self.soft = bool(conic.softness.any())
        self.quadratic = conic.P is not None or bool(conic.curvature.any())
        self.shifts = [_FIRST_SHIFT, _FIRST_SHIFT]
        # Set when errors have led to a change that makes it worth factorising again.
        self.changed = False
        self._may_root, self._wants_root, self._retuned = bool(self.system.exact), False, False

    def bend(self, x: Array) -> Array:
        """The quadratic part's gradient."""
        conic = self.conic
        product = variable(conic.curvature * x)
        if conic.P is not None:
            product[: conic.P.shape[0]] += conic.P @ x[: conic.P.shape[0]]
        return product

    def factor(self, balance: float, rough: bool) -> None:
        """`balance` is the size of z over that of x. A rough factorisation may use single precision."""
        if self._wants_root:
            self.system, self._wants_root = BlockSystem(self.conic, rooted=True), False
        # Entries that need no shift keep their values, so that their part of the work is reused.
        self._diagonals = (
            np.maximum(self.conic.curvature, self.shifts[0] * balance),
            np.maximum(self.conic.softness, self.shifts[1] / balance),
        )
        self.system.factor(*self._diagonals, rough)
        self.changed = self._retuned = False

    def product(self, e: Array, dz: Array) -> tuple[Array, Array]:
        top, bottom = variable(self.G.adjoint(dz)), variable(self.G.apply(e))
        if self.quadratic:
            top += self.bend(e)
        if self.soft:
            bottom -= self.conic.softness * dz
        for cone in self.conic.cones:
            if cone not in self.system.exact:
                bottom[cone.rows] -= cone.times(dz[cone.rows])
        return top, bottom

    def _weighted(self, top: Array, bottom: Array, weights: tuple[float, float]) -> Array:
        for cone in self.system.exact:
            bottom[cone.rows] = 0.0
        return np.concatenate([top * weights[0], bottom * weights[1]])

    def refined(self, r: Array, s: Array, e: Array, dz: Array, weights: tuple[float, float]) -> Refined:
        """Improves (e, dz) by conjugate residuals, until the weighted residual is under 1."""
        n, (top, bottom) = r.size, self.product(e, dz)
        miss = self._weighted(r - top, s - bottom, weights)
        size, first = norm(miss), (miss, e, dz)
        if size <= 1:
            return Refined(e, dz, size, 0)
        earlier: list[tuple[Array, Array]] = []
        while size > 1 and len(earlier) < _REFINEMENTS:
            change = self.system.solve(miss[:n] / weights[0], miss[n:] / weights[1])
            step, image = np.concatenate(change), self._weighted(*self.product(*change), weights)
            for old_step, old_image in earlier:
                overlap = image @ old_image
                step -= overlap * old_step
                image -= overlap * old_image
            length = norm(image)
            # A step that explains little of the residual mostly runs along a null direction.
            if not abs(image @ miss) > 0.1 * size * length > 1e-10 * size * size:
                break
            earlier.append((step / length, image / length))
            gain = (image @ miss) / length**2
            e, dz, miss = e + gain * step[:n], dz + gain * step[n:], miss - gain * image
            size = norm(miss)
        if not self._retuned:
            self._retune(*first, weights, converged=size <= 1)
        return Refined(e, dz, size, len(earlier))

    def _retune(
        self, miss: Array, e: Array, dz: Array, weights: tuple[float, float], converged: bool
    ) -> None:
        """Moves the shifts towards where their own error balances the rounding that they hold in check."""
        self._retuned, system = True, self.system
        a, b = self._diagonals
        own = self._weighted((a - self.conic.curvature) * e, (self.conic.softness - b) * dz, weights)
        biases, rounding = (norm(own[: e.size]), norm(own[e.size :])), norm(miss - own)
        failed = not (converged or rounding < 3 * max(biases))
        if failed and self._may_root and isinstance(system, BlockSystem):
            self._may_root = False
            self._wants_root = self.changed = system.rooted_seconds() < _MOST_ROOTED_SECONDS
            if self.changed:
                return
        before = list(self.shifts)
        for side, bias in enumerate(biases):
            # No shift helps against the rounding in a Schur complement.
            if failed or not (system.exact or rounding < 3 * max(bias, 1.0)):
                self.shifts[side] = min(10 * before[side], _FIRST_SHIFT if system.exact else _MOST_SHIFT)
            elif bias > max(0.0 if system.exact else 10 * rounding, 1.0):
                self.shifts[side] = max(before[side] / 10, _LEAST_SHIFT)
        self.changed = failed and before != self.shifts
