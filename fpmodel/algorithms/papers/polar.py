"""The polar envelope and the polar prox of Friedlander, Macêdo and Pong.

For a gauge κ they are the value and the minimiser of  min_u max(κ(u), ‖z − u‖ / α).  That minimiser is
prox_tκ(z) at the t where the two sides are equal, or the projection onto the domain if there is no such t.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...driver.candidate import Candidate
from ...linear.arrays import Array, norm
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

    def _excess(self, z: Array, height: float, step: float) -> float:
        """prox_tκ(v, μ) is (λx, λ) with x = prox_(t/λ)f(v/λ), at the λ that makes this zero."""
        self.found = self.prox(z[:-1] / height, step / height)
        x, value = self.found.x, self.prox.value(self.found)
        self.image = height * np.append(x, 1.0), height * value
        return height - z[-1] + step * value - float((z[:-1] - height * x) @ x)

    def gauge_prox(self, z: Array, step: float) -> tuple[Array, float]:
        self.heights(lambda height: self._excess(z, height, step))
        return self.image

    def __call__(self, z: Array) -> PolarPoint:
        return self._by_broyden(z) or super().__call__(z)

    def _by_broyden(self, z: Array) -> PolarPoint | None:
        """Both equations at once, in log λ and log t. Far quicker than nested searches, but it may fail."""

        def misses(logs: Array) -> Array:
            excess = self._excess(z, *np.exp(logs))
            return np.array([excess, norm(z - self.image[0]) / self.alpha - self.image[1]])

        if self.heights.root <= self.heights.floor or self.steps.root <= self.steps.floor:
            return None
        logs = np.log([self.heights.root, self.steps.root])
        miss = misses(logs)
        slopes = np.array([(misses(logs + 1e-4 * unit) - miss) / 1e-4 for unit in np.eye(2)]).T
        for _ in range(20):
            if not math.isfinite(slopes.sum() + miss.sum()):
                break
            move = -np.linalg.lstsq(slopes, miss, rcond=1e-15)[0]
            move /= max(1.0, norm(move))
            earlier, logs = miss, logs + move
            miss = misses(logs)
            point, height = self.image
            sizes = np.array([1 + norm(z) * norm(self.found.x), height + norm(z) / self.alpha])
            if (
                norm(move) <= 1e3 * self.prox.precision
                and (np.abs(miss) <= 10 * self.prox.precision * sizes).all()
            ):
                self.heights.root, self.steps.root = np.exp(logs).tolist()
                return PolarPoint(point, max(height, height + miss[1]))
            slopes += np.outer(miss - earlier - slopes @ move, move) / (move @ move or 1.0)
        return None
