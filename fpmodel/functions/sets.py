"""Indicators of a point, boxes and balls."""

from dataclasses import dataclass

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import CLIP, COPY, GROUP, NORMS, SORT
from ..program.language import number
from .base import Function
from .jacobians import Jacobian, LowRankJacobian, group_outer
from .norms import column_norms, magnitude_cap
from .roots import TINY


@dataclass(eq=False, repr=False)
class Indicator(Function):
    """Zero on a closed convex set. Its prox is the projection, whatever the step."""

    finite = False
    indicator = True

    def value(self, u: Array) -> float:
        return 0.0


@dataclass(eq=False, repr=False)
class Zero(Indicator):
    """u = 0."""

    name = "equality"

    @property
    def cost(self) -> float:
        return COPY.of(self.size)

    def prox(self, v: Array, step: Steps) -> Array:
        return np.zeros(v.size)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(np.zeros(v.size))

    def support(self, y: Array) -> tuple[Array, float]:
        return y, 0.0


@dataclass(eq=False, repr=False)
class Box(Indicator):
    """lower ≤ u ≤ upper; bounds may be infinite."""

    lower: Array
    upper: Array

    name = "box"

    @property
    def cost(self) -> float:
        return CLIP.of(self.size)

    def prox(self, v: Array, step: Steps) -> Array:
        return np.minimum(np.maximum(v, self.lower), self.upper)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(((v > self.lower) & (v < self.upper)).astype(float))

    def support(self, y: Array) -> tuple[Array, float]:
        corner = np.where(y > 0.0, self.upper, self.lower)
        bounded = np.isfinite(corner)
        return np.where(bounded, y, 0.0), number(y[bounded] @ corner[bounded])

    def recession(self, direction: Array) -> tuple[Array, float]:
        return np.where(np.isinf(np.where(direction > 0.0, self.upper, self.lower)), direction, 0.0), 0.0


@dataclass(eq=False, repr=False)
class Ball2(Indicator):
    """‖u‖₂ ≤ radius for each group; radii are finite and not negative."""

    radius: Array

    name = "ℓ2 ball"

    @property
    def cost(self) -> float:
        return NORMS.of(self.size) + GROUP * self.count

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        return (groups * (self.radius / np.maximum(column_norms(groups), self.radius + TINY))).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        lengths = column_norms(groups) + TINY
        shrink = self.radius / np.maximum(lengths, self.radius)
        radial = group_outer(groups / lengths, -shrink * (lengths > self.radius))
        return LowRankJacobian(np.tile(shrink, self.width), (radial,))

    def support(self, y: Array) -> tuple[Array, float]:
        return y, number(self.radius @ column_norms(self.groups(y)))


@dataclass(eq=False, repr=False)
class Ball1(Indicator):
    """‖u‖₁ ≤ radius for each group; radii are finite and not negative."""

    radius: Array

    name = "ℓ1 ball"

    @property
    def cost(self) -> float:
        return SORT.of(self.size)

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        cap = magnitude_cap(np.abs(groups), self.radius)
        return (groups - np.minimum(np.maximum(groups, -cap), cap)).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        cap = magnitude_cap(np.abs(groups), self.radius)
        kept = ((np.abs(groups) >= cap) & (self.radius > 0.0)).astype(float)
        face = group_outer(np.copysign(kept, groups), (cap > 0.0) / -np.maximum(kept.sum(axis=0), 1.0))
        return LowRankJacobian(kept.ravel(), (face,))

    def support(self, y: Array) -> tuple[Array, float]:
        return y, number(self.radius @ np.abs(self.groups(y)).max(axis=0))
