"""Piecewise linear and quadratic functions of single entries."""

from dataclasses import dataclass

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import BRANCHES
from ..program.language import number
from .base import Function, if_within
from .jacobians import Jacobian, LowRankJacobian


def _square_conjugate(y: Array, weight: Array) -> float:
    flat = weight == 0.0
    return if_within(number(y @ (y / np.where(flat, np.inf, weight))) / 4, np.abs(y) * flat, y)


@dataclass(eq=False, repr=False)
class Square(Function):
    """Σ w u²."""

    weight: Array

    name = "squares"
    differentiable = True

    @property
    def smoothness(self) -> Array:
        return 2.0 * self.weight

    def value(self, u: Array) -> float:
        return number((self.weight * u) @ u)

    def gradient(self, u: Array) -> Array:
        return 2.0 * self.weight * u

    def prox(self, v: Array, step: Steps) -> Array:
        return v / (1.0 + 2.0 * step * self.weight)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(1.0 / (1.0 + 2.0 * step * self.weight))

    def conjugate(self, y: Array) -> float:
        return _square_conjugate(y, self.weight)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction * (self.weight == 0.0), 0.0


@dataclass(eq=False, repr=False)
class TwoSlope(Function):
    """Σ max(lower·u, upper·u), with lower ≤ upper: the ℓ1 norm, the hinge and the pinball loss."""

    lower: Array
    upper: Array

    name = "piecewise linear"

    def value(self, u: Array) -> float:
        return number(np.maximum(self.lower * u, self.upper * u).sum())

    def prox(self, v: Array, step: Steps) -> Array:
        return v - np.minimum(np.maximum(v, step * self.lower), step * self.upper)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(((v <= step * self.lower) | (v >= step * self.upper)).astype(float))

    def conjugate(self, y: Array) -> float:
        sizes = np.maximum(self.upper, -self.lower)
        return if_within(0.0, np.maximum(y - self.upper, self.lower - y), sizes)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction, self.value(direction)


@dataclass(eq=False, repr=False)
class SquaredHinge(Function):
    """Σ w max(u, 0)²."""

    weight: Array

    name = "squared hinge"
    differentiable = True

    @property
    def smoothness(self) -> Array:
        return 2.0 * self.weight

    def value(self, u: Array) -> float:
        return number(self.weight @ np.maximum(u, 0.0) ** 2)

    def gradient(self, u: Array) -> Array:
        return 2.0 * self.weight * np.maximum(u, 0.0)

    def prox(self, v: Array, step: Steps) -> Array:
        return np.minimum(v, v / (1.0 + 2.0 * step * self.weight))

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(1.0 / (1.0 + 2.0 * step * self.weight * (v > 0.0)))

    def conjugate(self, y: Array) -> float:
        return if_within(_square_conjugate(y, self.weight), -y, y)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return np.where(self.weight == 0.0, direction, np.minimum(direction, 0.0)), 0.0


@dataclass(eq=False, repr=False)
class Huber(Function):
    """Σ w·(u² where |u| ≤ M, and 2M|u| − M² beyond), M being the threshold."""

    weight: Array
    threshold: Array

    name = "Huber"
    differentiable = True

    @property
    def cost(self) -> float:
        return BRANCHES.of(self.size)

    @property
    def smoothness(self) -> Array:
        return 2.0 * self.weight

    def value(self, u: Array) -> float:
        inner = self._clipped(u)
        return number(self.weight @ (inner * (2.0 * u - inner)))

    def gradient(self, u: Array) -> Array:
        return 2.0 * self.weight * self._clipped(u)

    def prox(self, v: Array, step: Steps) -> Array:
        pull = 2.0 * step * self.weight
        inner = v / (1.0 + pull)
        clipped = self._clipped(inner)
        return np.where(inner == clipped, inner, v - pull * clipped)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        slope = 1.0 / (1.0 + 2.0 * step * self.weight)
        return LowRankJacobian(np.where(np.abs(v) * slope < self.threshold, slope, 1.0))

    def conjugate(self, y: Array) -> float:
        limit = 2.0 * self.weight * self.threshold
        return if_within(_square_conjugate(y, self.weight), np.abs(y) - limit, limit)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction, number(2.0 * (self.weight * self.threshold) @ np.abs(direction))

    def _clipped(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, -self.threshold), self.threshold)
