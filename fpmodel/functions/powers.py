"""Powers, roots and reciprocals of single entries."""

from dataclasses import dataclass

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import LONG_SEARCH
from ..program.language import number, select
from .base import Function, if_within
from .jacobians import Jacobian, LowRankJacobian
from .roots import TINY

# Newton's method on the logarithm starts within log 2 of the root, on the side from which it is monotone.
_NEWTON_STEPS = 8


def _below(v: Array, pull: Array, rise: float) -> Array:
    """The u > 0 with u + pull·u^rise = v, for v, pull and rise above zero."""
    log_v, log_pull = np.log(v), np.log(pull)
    t = np.minimum(log_v, (log_v - log_pull) / rise)
    for _ in range(_NEWTON_STEPS):
        own, pushed = np.exp(t - log_v), np.exp(log_pull + rise * t - log_v)
        t = t - np.log(own + pushed) * (own + pushed) / (own + rise * pushed)
    u = np.exp(t)
    # The logarithm has cost some digits, which v − u needs where the pull is slight.
    return np.where(u > 0.5 * v, v - pull * u**rise, u) if rise < 2 else u


def _above(v: Array, pull: Array, fall: float) -> Array:
    """The u > 0 with u − pull·u^−fall = v, for pull and fall above zero."""
    log_pull, ahead, behind = np.log(pull), np.maximum(v, 0.0), np.maximum(-v, 0.0)
    level, log_v = log_pull / (1 + fall), np.log(np.abs(v) + TINY)
    t = np.where(v >= 0.0, np.maximum(level, log_v), np.minimum(level, (log_pull - log_v) / fall))
    for _ in range(_NEWTON_STEPS):
        u, push = np.exp(t), np.exp(log_pull - fall * t)
        left, right = u + behind, push + ahead
        t = t - np.log(left / right) / (u / left + fall * push / right)
    return np.where(fall * push < v, v + np.exp(log_pull - fall * t), np.exp(t))


@dataclass(eq=False, repr=False)
class Power(Function):
    """Σ w u^p over u ≥ 0, negated for 0 < p < 1. A zero weight leaves the constraint u ≥ 0."""

    weight: Array
    exponent: float

    name = "power"
    finite = False

    @property
    def cost(self) -> float:
        return LONG_SEARCH.of(self.size)

    @property
    def _slope(self) -> Array:
        """At u = 1."""
        return self.weight * (self.exponent if self.exponent > 1 else -abs(self.exponent))

    def value(self, u: Array) -> float:
        with np.errstate(divide="ignore", over="ignore"):
            powers = np.where(self.weight > 0.0, np.abs(u), 1.0) ** self.exponent
            return select((u < 0.0).any(), np.inf, number(self._slope @ powers) / self.exponent)

    def gradient(self, u: Array) -> Array:
        """Inside the domain."""
        return self._slope * np.maximum(u, 1e-300 ** (1 / max(1 - self.exponent, 1))) ** (self.exponent - 1)

    def prox(self, v: Array, step: Steps) -> Array:
        pull, rise = np.abs(step * self._slope), self.exponent - 1
        flat = (pull == 0.0) | ((v <= 0.0) & (rise > 0))
        pull, point = np.where(flat, 1.0, pull), np.where(flat, 1.0, v)
        moved = _below(point, pull, rise) if rise > 0 else _above(point, pull, -rise)
        return np.where(flat, np.maximum(v, 0.0), moved)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        u = Power.prox(self, v, step)
        return LowRankJacobian(u / (u + np.abs((self.exponent - 1) * (v - u)) + TINY))

    def conjugate(self, y: Array) -> float:
        p, flat = self.exponent, self.weight == 0.0
        with np.errstate(divide="ignore", over="ignore"):
            ratios = np.where(flat, 1.0, np.abs(np.maximum(y / (self._slope + flat), 0.0)))
            total = number(self._slope @ ratios ** (p / (p - 1))) * (p - 1) / p
        return if_within(total, y * flat if p > 1 else y, y)

    def support(self, y: Array) -> tuple[Array, float]:
        return np.minimum(y, 0.0), 0.0

    def recession(self, direction: Array) -> tuple[Array, float]:
        return np.maximum(direction, 0.0) * ((self.weight == 0.0) | (self.exponent < 1)), 0.0


@dataclass(eq=False, repr=False)
class AbsPower(Function):
    """Σ w |u|^p, for p > 1."""

    weight: Array
    exponent: float

    name = "power of magnitudes"
    differentiable = True

    @property
    def _half(self) -> Power:
        return Power(self.count, 1, self.weight, self.exponent)

    @property
    def cost(self) -> float:
        return self._half.cost

    def value(self, u: Array) -> float:
        return self._half.value(np.abs(u))

    def gradient(self, u: Array) -> Array:
        return np.sign(u) * self._half.gradient(np.abs(u))

    def prox(self, v: Array, step: Steps) -> Array:
        return np.sign(v) * self._half.prox(np.abs(v), step)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return self._half.jacobian(np.abs(v) + 1e-150, step)

    def conjugate(self, y: Array) -> float:
        return self._half.conjugate(np.abs(y))

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction * (self.weight == 0.0), 0.0
