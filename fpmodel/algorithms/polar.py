"""The polar envelope and the polar prox of Friedlander, Macêdo and Pong.

For a gauge κ they are the value and the minimiser of  min_u max(κ(u), ‖z − u‖ / α).  That minimiser is
prox_tκ(z) at the t where the two sides are equal, or the projection onto the domain if there is no such t.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, norm
from .base import Candidate
from .form_prox import FormProx


class RootSearch:
    """Finds where an increasing function of t > 0 turns positive, from the last root and the slope there."""

    def __init__(self, guess: float, floor: float, precision: float) -> None:
        self.root, self.floor, self.precision, self.slope = guess, floor, precision, 0.0

    def __call__(self, function: Callable[[float], float]) -> float:
        """By secant steps within a bracket. The function's last call is at the root, or at the floor."""
        t, low, high, moves = self.root, 0.0, math.inf, [math.inf] * 3
        value = function(t)
        for _ in range(200):
            if not abs(value) > 0:
                break
            low, high = (t, high) if value < 0 else (low, t)
            target = t - value / self.slope if self.slope > 0 else math.nan
            if abs(target - t) <= self.precision * t or high - low <= self.precision * t:
                break
            if not max(low, t / 30) < target < min(high, 30 * t) or abs(target - t) > moves[-3] / 2:
                target = 4 * t if high == math.inf else math.sqrt(low * high) or t / 4
            if (target := max(target, self.floor)) == t:
                break
            moves.append(abs(target - t))
            following = function(target)
            t, value, self.slope = target, following, (following - value) / (target - t)
        self.root = t
        return t


class PolarPoint(NamedTuple):
    point: Array  # the polar prox
    envelope: float


class PolarProx:
    """Of the gauge that a homogeneous, nonnegative Form states."""

    def __init__(self, prox: FormProx, alpha: float) -> None:
        self.prox, self.alpha = prox, alpha
        self.steps = RootSearch(alpha, 10 * prox.precision * alpha, prox.precision)

    def gauge_prox(self, z: Array, step: float) -> tuple[Array, float]:
        """prox_tκ(z), and κ there."""
        self.found: Candidate = self.prox(z, step)
        return self.found.x, self.prox.value(self.found)

    def __call__(self, z: Array) -> PolarPoint:
        point, envelope = z, 0.0

        def imbalance(step: float) -> float:
            nonlocal point, envelope
            point, height = self.gauge_prox(z, step)
            distance = norm(z - point) / self.alpha
            envelope = max(height, distance)
            return distance - max(height, 0.0)

        self.steps(imbalance)
        return PolarPoint(point, envelope)


class PerspectivePolarProx(PolarProx):
    """Of the gauge κ(λx, λ) = λ f(x), the perspective of the nonnegative function that a Form states."""

    def __init__(self, prox: FormProx, alpha: float) -> None:
        super().__init__(prox, alpha)
        self.heights = RootSearch(0.5, 1e-14, prox.precision)

    def gauge_prox(self, z: Array, step: float) -> tuple[Array, float]:
        """It is (λx, λ) with x = prox_(t/λ)f(v/λ), at the λ for which λ = μ + t f*(slope of f at x)."""
        v, level, value = z[:-1], z[-1], 0.0

        def excess(height: float) -> float:
            nonlocal value
            self.found = self.prox(v / height, step / height)
            x, value = self.found.x, self.prox.value(self.found)
            return height - level + step * value - float((v - height * x) @ x)

        height = self.heights(excess)
        return height * np.append(self.found.x, 1.0), height * value
