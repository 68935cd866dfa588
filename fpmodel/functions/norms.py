"""Norms and other positively homogeneous functions of groups."""

from dataclasses import dataclass

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import GROUP, NORMS, SORT, SORTED_SEARCH
from ..program.language import number
from .base import Function, if_within
from .jacobians import Jacobian, LowRankJacobian, group_outer
from .roots import TINY, water_level


def column_norms(groups: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", groups, groups))


def simplex_excess(groups: Array, total: Array) -> Array:
    """How far each column is from being nonnegative with the given sum."""
    return np.maximum(-groups.min(axis=0), np.abs(groups.sum(axis=0) - total))


def magnitude_cap(magnitudes: Array, total: Steps) -> Array:
    """For each column, the level above which magnitudes add up to `total`; zero if they all fall short."""
    return np.maximum(water_level(magnitudes, total), 0.0)


def tied_jacobian(signs: Array, moving: Array) -> LowRankJacobian:
    """Entries with a nonzero sign share one magnitude, which follows their mean in the `moving` groups."""
    tied = np.abs(signs)
    return LowRankJacobian(
        1.0 - tied.ravel(), (group_outer(signs, moving / np.maximum(tied.sum(axis=0), 1)),)
    )


@dataclass(eq=False, repr=False)
class Homogeneous(Function):
    """A weighted function with h(a·u) = a·h(u) for a ≥ 0, so that it is its own slope at infinity."""

    weight: Array

    def recession(self, direction: Array) -> tuple[Array, float]:
        return direction, self.value(direction)


@dataclass(eq=False, repr=False)
class Norm2(Homogeneous):
    """Σ w ‖u‖₂, over groups."""

    name = "ℓ2 norm"

    @property
    def cost(self) -> float:
        return NORMS.of(self.size) + GROUP * self.count

    def value(self, u: Array) -> float:
        return number(self.weight @ column_norms(self.groups(u)))

    def prox(self, v: Array, step: Steps) -> Array:
        groups, pull = self.groups(v), step * self.weight
        return (groups * (1.0 - pull / np.maximum(column_norms(groups), pull + TINY))).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups, pull = self.groups(v), step * self.weight
        lengths = column_norms(groups) + TINY
        shrink = pull / np.maximum(lengths, pull)
        radial = group_outer(groups / lengths, shrink * (lengths > pull))
        return LowRankJacobian(np.tile(1.0 - shrink, self.width), (radial,))

    def conjugate(self, y: Array) -> float:
        return if_within(0.0, column_norms(self.groups(y)) - self.weight, self.weight)


@dataclass(eq=False, repr=False)
class NormInf(Homogeneous):
    """Σ w ‖u‖∞, over groups."""

    name = "ℓ∞ norm"

    @property
    def cost(self) -> float:
        return SORT.of(self.size)

    def value(self, u: Array) -> float:
        return number(self.weight @ np.abs(self.groups(u)).max(axis=0))

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        cap = magnitude_cap(np.abs(groups), step * self.weight)
        return np.minimum(np.maximum(groups, -cap), cap).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        cap = magnitude_cap(np.abs(groups), step * self.weight)
        tied = (np.abs(groups) >= cap) & (self.weight > 0.0)
        return tied_jacobian(np.copysign(tied, groups, dtype=float), cap > 0.0)

    def conjugate(self, y: Array) -> float:
        return if_within(0.0, np.abs(self.groups(y)).sum(axis=0) - self.weight, self.weight)


@dataclass(eq=False, repr=False)
class Max(Homogeneous):
    """Σ w maxᵢ uᵢ, over groups."""

    name = "max"

    @property
    def cost(self) -> float:
        return SORT.of(self.size)

    def value(self, u: Array) -> float:
        return number(self.weight @ self.groups(u).max(axis=0))

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        return np.minimum(groups, water_level(groups, step * self.weight)).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        tied = groups > water_level(groups, step * self.weight)
        return tied_jacobian(tied.astype(float), np.ones(self.count))

    def conjugate(self, y: Array) -> float:
        return if_within(0.0, simplex_excess(self.groups(y), self.weight), self.weight)


@dataclass(eq=False, repr=False)
class SumLargest(Homogeneous):
    """Σ w·(the sum of the k largest entries), over groups. A fraction of k takes that much of the next."""

    k: float

    name = "sum of largest"
    recordable = False

    @property
    def cost(self) -> float:
        return SORTED_SEARCH.of(self.size)

    def value(self, u: Array) -> float:
        shares = np.minimum(np.maximum(self.k - np.arange(self.width), 0.0), 1.0)
        return number(shares[::-1] @ np.sort(self.groups(u), axis=0) @ self.weight)

    def prox(self, v: Array, step: Steps) -> Array:
        groups, pull = self.groups(v), step * self.weight
        return np.minimum(groups, np.maximum(groups - pull, self._level(groups, pull))).ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups, pull = self.groups(v), step * self.weight
        level = self._level(groups, pull)
        return tied_jacobian(((groups > level) & (groups - pull < level)).astype(float), np.ones(self.count))

    def conjugate(self, y: Array) -> float:
        groups, total = self.groups(y), min(self.k, self.width) * self.weight
        excess = np.maximum(simplex_excess(groups, total), groups.max(axis=0) - self.weight)
        return if_within(0.0, excess, total)

    def _level(self, groups: Array, pull: Array) -> Array:
        """The θ at which the entries' heights above θ, each capped at `pull`, add up to k·pull."""
        knots = np.concatenate([groups, groups - pull])
        order, each = np.argsort(-knots, axis=0), np.arange(self.count)
        knots = knots[order, each]
        slopes = np.where(order[:-1] < self.width, 1.0, -1.0).cumsum(axis=0)
        surplus = (slopes * (knots[:-1] - knots[1:])).cumsum(axis=0) - min(self.k, self.width) * pull
        piece = (surplus[:-1] < 0.0).sum(axis=0)
        return knots[piece + 1, each] + surplus[piece, each] / np.maximum(slopes[piece, each], 1.0)
