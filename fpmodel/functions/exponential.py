"""Functions made of exponentials and logarithms."""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr, xlogy

from ..linear.arrays import Array, Steps
from ..linear.timings import LONG_SEARCH, ROOTS, SEARCH, SHORT_SEARCH
from ..program.language import number, select, surely
from .base import Function, if_within
from .jacobians import Jacobian, LowRankJacobian, group_outer
from .norms import simplex_excess
from .roots import TINY, rough_omega, wright_omega


def _quiet_log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _sigmoid(u: Array) -> Array:
    return 1.0 / (1.0 + np.exp(np.minimum(-u, 700.0)))


def log_barrier_prox(v: Array, pull: Array) -> Array:
    """The root u ≥ 0 of u² − v u = pull, free of cancellation."""
    larger = 0.5 * (np.abs(v) + np.sqrt(v * v + 4.0 * pull))
    return np.where(v >= 0.0, larger, pull / (larger + TINY))


def log_barrier_slope(u: Array, pull: Array) -> Array:
    """The derivative of `log_barrier_prox`, from its result."""
    return u * u / (u * u + pull + TINY)


@dataclass(eq=False, repr=False)
class Logistic(Function):
    """Σ w log(1 + eᵘ)."""

    weight: Array

    name = "logistic"
    differentiable = True

    @property
    def cost(self) -> float:
        return SEARCH.of(self.size)

    @property
    def smoothness(self) -> Array:
        return 0.25 * self.weight

    def value(self, u: Array) -> float:
        return number(self.weight @ (np.maximum(u, 0.0) + np.log1p(np.exp(-np.abs(u)))))

    def gradient(self, u: Array) -> Array:
        return self.weight * _sigmoid(u)

    def prox(self, v: Array, step: Steps) -> Array:
        pull = step * self.weight
        # Symmetry leaves u + pull·σ(u) = target with u ≤ 0, where σ(u) is within a factor 2 of eᵘ.
        mirror = pull - v
        target = np.minimum(v, mirror)
        shift = _quiet_log(pull)
        u = np.minimum(target, np.log(rough_omega(np.maximum(target + shift, -700.0))) - shift)
        for _ in range(3):  # Halley's method
            rest = 1.0 / (1.0 + np.exp(u))
            force = pull * np.exp(u) * rest
            error = u + force - target
            force *= rest
            slope = 1.0 + force
            u -= error / (slope - error * force * (rest - 0.5) / slope)
        return np.where(v <= mirror, u, -u)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        tail = np.exp(-np.abs(self.prox(v, step)))
        return LowRankJacobian(1.0 / (1.0 + step * self.weight * tail / (1.0 + tail) ** 2))

    def conjugate(self, y: Array) -> float:
        inside = np.minimum(np.maximum(y, 0.0), self.weight)
        total = rel_entr(inside, self.weight).sum() + rel_entr(self.weight - inside, self.weight).sum()
        return if_within(total, np.abs(y - inside), self.weight)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction, number(self.weight @ np.maximum(direction, 0.0))


@dataclass(eq=False, repr=False)
class Exp(Function):
    """Σ w eᵘ."""

    weight: Array

    name = "exp"
    differentiable = True

    @property
    def cost(self) -> float:
        return SHORT_SEARCH.of(self.size)

    def value(self, u: Array) -> float:
        with np.errstate(over="ignore"):
            return number(self.gradient(u).sum())

    def gradient(self, u: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(u + np.log(self.weight))

    def prox(self, v: Array, step: Steps) -> Array:
        shift = _quiet_log(step * self.weight)
        drop = wright_omega(v + shift)
        return np.where(drop < 1.0, v - drop, np.log(drop) - shift)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(1.0 / (1.0 + wright_omega(v + _quiet_log(step * self.weight))))

    def conjugate(self, y: Array) -> float:
        inside = np.maximum(y, 0.0) * (self.weight > 0.0)
        return if_within((rel_entr(inside, self.weight) - inside).sum(), np.abs(y - inside), y)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return np.where(self.weight == 0.0, direction, np.minimum(direction, 0.0)), 0.0


@dataclass(eq=False, repr=False)
class NegLog(Function):
    """−Σ w log u. A zero weight leaves the constraint u ≥ 0."""

    weight: Array

    name = "−log"
    finite = False

    @property
    def cost(self) -> float:
        return ROOTS.of(self.size)

    def value(self, u: Array) -> float:
        return select((u < 0.0).any(), np.inf, -number(xlogy(self.weight, u).sum()))

    def gradient(self, u: Array) -> Array:
        """Inside the domain."""
        return -self.weight / np.maximum(u, 1e-300)

    def prox(self, v: Array, step: Steps) -> Array:
        return log_barrier_prox(v, step * self.weight)

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        return LowRankJacobian(log_barrier_slope(self.prox(v, step), step * self.weight))

    def conjugate(self, y: Array) -> float:
        return if_within((rel_entr(self.weight, np.maximum(-y, 0.0)) - self.weight).sum(), y, y)

    def support(self, y: Array) -> tuple[Array, float]:
        return np.minimum(y, 0.0), 0.0

    def recession(self, direction: Array) -> tuple[Array, float]:
        return np.maximum(direction, 0.0), 0.0


@dataclass(eq=False, repr=False)
class Entropy(Function):
    """Σ w u log u. A zero weight leaves the constraint u ≥ 0."""

    weight: Array

    name = "entropy"
    finite = False

    @property
    def cost(self) -> float:
        return SHORT_SEARCH.of(self.size)

    def value(self, u: Array) -> float:
        return select((u < 0.0).any(), np.inf, number((self.weight * u) @ np.log(np.abs(u) + TINY)))

    def gradient(self, u: Array) -> Array:
        """Inside the domain."""
        return self.weight * (1 + np.log(np.maximum(u, 1e-300)))

    def prox(self, v: Array, step: Steps) -> Array:
        pull = step * self.weight
        if surely(pull.all()):
            return pull * wright_omega(v / pull - 1.0 - np.log(pull))
        flat = pull == 0.0
        pull = pull + flat
        return np.where(flat, np.maximum(v, 0.0), pull * wright_omega(v / pull - 1.0 - np.log(pull)))

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        u = self.prox(v, step)
        return LowRankJacobian(u / (u + step * self.weight + TINY))

    def conjugate(self, y: Array) -> float:
        flat = self.weight == 0.0
        with np.errstate(over="ignore"):
            total = self.weight @ np.exp(y / np.where(flat, np.inf, self.weight) - 1.0)
        return if_within(number(total), y * flat, y)

    def support(self, y: Array) -> tuple[Array, float]:
        return np.minimum(y, 0.0), 0.0

    def recession(self, direction: Array) -> tuple[Array, float]:
        return np.maximum(direction, 0.0) * (self.weight == 0.0), 0.0


@dataclass(eq=False, repr=False)
class LogSumExp(Function):
    """Σ w log Σᵢ exp(uᵢ), over groups."""

    weight: Array

    name = "log-sum-exp"
    recordable = False
    differentiable = True

    @property
    def cost(self) -> float:
        return LONG_SEARCH.of(self.size)

    @property
    def smoothness(self) -> Array:
        return 0.5 * self.weight

    def value(self, u: Array) -> float:
        groups = self.groups(u)
        top = groups.max(axis=0)
        return number(self.weight @ (top + np.log(np.exp(groups - top).sum(axis=0))))

    def gradient(self, u: Array) -> Array:
        groups = self.groups(u)
        powers = np.exp(groups - groups.max(axis=0))
        powers *= self.weight / powers.sum(axis=0)
        return powers.ravel()

    def prox(self, v: Array, step: Steps) -> Array:
        return v - self._drops(v, step).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        drops = self._drops(v, step)
        shares = drops / (1.0 + drops)
        total = shares.sum(axis=0)
        return LowRankJacobian(1.0 / (1.0 + drops.ravel()), (group_outer(shares / (total + TINY), total),))

    def conjugate(self, y: Array) -> float:
        groups = self.groups(y)
        total = rel_entr(np.maximum(groups, 0.0) * (self.weight > 0.0), self.weight).sum()
        return if_within(total, simplex_excess(groups, self.weight), self.weight)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction, number(self.weight @ self.groups(direction).max(axis=0))

    def _drops(self, v: Array, step: Steps) -> Array:
        """v − prox, which is ω(v + shift) for the shift that makes each group sum to step·weight."""
        pull = step * self.weight
        total = pull + (pull == 0.0)
        groups = self.groups(v)
        groups = groups - groups.max(axis=0)
        # Two upper bounds on the shift. The sum is convex in it, so Newton's method descends from there.
        even = total / self.width
        shift = np.minimum(
            total + np.log(total / np.exp(groups).sum(axis=0)), even + np.log(even) - groups.mean(axis=0)
        )
        for _ in range(100):
            drops = wright_omega(groups + shift)
            slopes = drops / (1.0 + drops)
            move = (drops.sum(axis=0) - total) / slopes.sum(axis=0)
            if not (move > 1e-8 + 1e-14 * np.abs(shift)).any():
                break
            shift -= move
        return (drops - slopes * move) * (pull > 0.0)
