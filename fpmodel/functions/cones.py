"""Indicators of the second-order, exponential and power cones."""

from dataclasses import dataclass

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import CONE_SEARCH, GROUP, NORMS
from .jacobians import Jacobian, LowRankJacobian, group_outer
from .norms import column_norms
from .roots import TINY, bracketed_root
from .sets import Indicator

# Beyond this ratio x/y, the exponential cone's surface is flat to rounding.
_FLAT_RATIO = 50.0


@dataclass(eq=False, repr=False)
class Cone(Indicator):
    def support(self, y: Array) -> tuple[Array, float]:
        return y - self.prox(y, 1.0), 0.0

    def recession(self, direction: Array) -> tuple[Array, float]:
        return self.prox(direction, 1.0), 0.0


@dataclass(eq=False, repr=False)
class SecondOrderCone(Cone):
    """‖u[1:]‖₂ ≤ u[0] for each group."""

    name = "second-order cone"

    @property
    def cost(self) -> float:
        return NORMS.of(self.size) + 2 * GROUP * self.count

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        lengths = column_norms(groups[1:])
        height = np.maximum(0.5 * (groups[0] + lengths), 0.0)
        out = groups * (np.minimum(height, lengths) / (lengths + TINY))
        out[0] = np.maximum(height, groups[0])
        return out.ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        lengths = column_norms(groups[1:]) + TINY
        ratio = np.minimum(np.maximum(groups[0], -lengths), lengths) / lengths
        shrink, half = 0.5 * (1.0 + ratio), 0.5 * (np.abs(ratio) < 1.0)
        along = np.ones(groups.shape)
        along[1:] = groups[1:] / lengths
        normal = along.copy()
        normal[0] = -1.0
        outers = group_outer(along, half * (1.0 - shrink)), group_outer(normal, -half * shrink)
        return LowRankJacobian(np.tile(shrink, self.width), outers)


@dataclass(eq=False, repr=False)
class RotatedCone(Cone):
    """‖u[2:]‖₂² ≤ 2·u[0]·u[1] with u[0], u[1] ≥ 0, for each group."""

    name = "rotated second-order cone"

    @property
    def upright(self) -> SecondOrderCone:
        return SecondOrderCone(self.count, self.width)

    @property
    def cost(self) -> float:
        return 1.5 * self.upright.cost

    def turned(self, v: Array) -> Array:
        """Takes either cone to the other."""
        first, second, rest = v[: self.count], v[self.count : 2 * self.count], v[2 * self.count :]
        return np.concatenate([(first + second) * 0.5**0.5, (first - second) * 0.5**0.5, rest])

    def prox(self, v: Array, step: Steps) -> Array:
        return self.turned(self.upright.prox(self.turned(v), step))

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        upright = self.upright.jacobian(self.turned(v), step)
        assert isinstance(upright, LowRankJacobian)
        outers = tuple(outer._replace(vector=self.turned(outer.vector)) for outer in upright.outers)
        return LowRankJacobian(upright.diagonal, outers)


def _exp_cone_equation(ratio: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """Friberg's h(ρ) over 2 cosh ρ, which is nearly linear far from zero, and its slope."""
    up = np.exp(ratio)
    down = 1.0 / up
    primal, polar = (ratio - 1.0) * x + y, x - ratio * y
    total = up + down
    value = (primal * up - polar * down - (ratio * (ratio - 1.0) + 1.0) * z) / total
    slope = (primal + x) * up + (polar + y) * down - (2.0 * ratio - 1.0) * z - value * (up - down)
    return value, slope / total


@dataclass(eq=False, repr=False)
class ExpCone(Cone):
    """The closure of y·exp(x/y) ≤ z with y > 0, for each group (x, y, z).

    Friberg, "Projection onto the exponential cone: a univariate root-finding problem".
    """

    name = "exponential cone"
    recordable = False

    @property
    def cost(self) -> float:
        return CONE_SEARCH.of(self.count)

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        inside, curved, ratio = self._locate(groups)
        x, y, z = groups
        # What is neither inside nor over the curved part lands on a flat part, where x/y is ±∞.
        left = x <= 0.0
        out = np.array([np.minimum(x, 0.0), np.maximum(y, 0.0) * left, np.maximum(z, 0.0)])
        out = np.where(inside, groups, out)
        ray = self._ray(ratio)
        out[:, curved] = ray * np.maximum((ray * groups[:, curved]).sum(axis=0), 0.0)
        return out.ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        inside, curved, ratio = self._locate(groups)
        x, y, z = groups
        diagonal = np.array([x < 0.0, (y > 0.0) & (x <= 0.0), (z > 0.0) & (y <= 0.0)]) | inside
        diagonal[:, curved] = False
        ray, points = self._ray(ratio), groups[:, curved]
        normal = np.array([np.ones(ratio.size), 1.0 - ratio, -np.exp(-ratio)])
        lengths = column_norms(normal)
        normal /= lengths
        across = ray[[1, 2, 0]] * normal[[2, 0, 1]] - ray[[2, 0, 1]] * normal[[1, 2, 0]]
        reach = np.maximum((ray * points).sum(axis=0), 0.0) * ray[1]
        depth = np.maximum((normal * points).sum(axis=0), 0.0) / lengths
        vectors, weights = np.zeros((2, 3, self.count)), np.zeros((2, self.count))
        vectors[:, :, curved] = ray, across
        weights[0, curved] = reach > 0.0
        weights[1, curved] = reach / (reach + depth * (across[0] - ratio * across[1]) ** 2 + TINY)
        return LowRankJacobian(diagonal.ravel().astype(float), tuple(map(group_outer, vectors, weights)))

    @staticmethod
    def _ray(ratio: Array) -> Array:
        ray = np.array([ratio, np.ones(ratio.size), np.exp(ratio)])
        return ray / column_norms(ray)

    @staticmethod
    def _locate(groups: Array) -> tuple[Array, Array, Array]:
        """Which points are inside, which project onto the curved surface, and x/y where those land."""
        x, y, z = groups / (np.abs(groups).max(axis=0) + TINY)
        with np.errstate(all="ignore"):
            high, low = np.where(y > 0.0, x / y, np.inf), np.where(x > 0.0, 1.0 - y / x, -np.inf)
            inside = (y > 0.0) & (y * np.exp(high) <= z)
            polar = (x > 0.0) & (x * np.exp(-low) <= -z)
        flat = ((x <= 0.0) & (y <= 0.0)) | (low >= _FLAT_RATIO) | (high <= -_FLAT_RATIO)
        curved = np.flatnonzero(~(inside | polar | flat))
        low, high = np.maximum(low[curved], -_FLAT_RATIO), np.minimum(high[curved], _FLAT_RATIO)
        return (
            inside,
            curved,
            bracketed_root(_exp_cone_equation, 0.0, low, high, (x[curved], y[curved], z[curved])),
        )


def _power_cone_point(odds: Array, bases: Array, last: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """Hien's candidate when it keeps the share σ(odds) of the last entry: bases, that share, and push."""
    growth = np.exp(odds)
    share = growth / (1.0 + growth)
    push = alpha * (last * last * share / (1.0 + growth)) + TINY
    larger = 0.5 * (np.abs(bases) + np.sqrt(bases * bases + 4.0 * push))
    return np.where(bases >= 0.0, larger, push / larger), share, push


def _power_cone_equation(odds: Array, bases: Array, last: Array, alpha: Array) -> tuple[Array, Array]:
    point, share, push = _power_cone_point(odds, bases, last, alpha)
    value = np.log(last * share) - (alpha * np.log(point)).sum(axis=0)
    value[np.abs(value) < 1e-15] = 0.0  # rounding, which a small slope would magnify
    return value, 1.0 - share - (1.0 - 2.0 * share) * (alpha * push / (point * point + push)).sum(axis=0)


@dataclass(eq=False, repr=False)
class PowerCone(Cone):
    """Π uᵢ^αᵢ ≥ |u[-1]| with uᵢ ≥ 0; `alpha` has shape (width − 1, count), and its columns sum to 1.

    Hien, "Differential properties of Euclidean projection onto power cone".
    """

    alpha: Array

    name = "power cone"
    recordable = False

    @property
    def cost(self) -> float:
        return CONE_SEARCH.of(self.size)

    def prox(self, v: Array, step: Steps) -> Array:
        groups = self.groups(v)
        inside, curved, scale, point, kept, _ = self._locate(groups)
        out = np.maximum(groups, 0.0)
        out[-1] = groups[-1] * inside
        out[:-1, curved] = point * scale
        out[-1, curved] = np.copysign(kept * scale, groups[-1, curved])
        return out.ravel()

    def clipped(self, v: Array) -> Array:
        """A point of the cone, near v if that is nearly in it. Unlike the projection it needs no search."""
        bases, last = np.maximum(self.groups(v)[:-1], 0.0), self.groups(v)[-1]
        logs = np.log(bases + TINY)
        level = (self.alpha * logs).sum(axis=0)
        # Near an edge the mean is steep, and raising one base is a far shorter move than lowering the last.
        short = np.maximum(np.log(abs(last) + TINY) - level, 0.0)
        rises = np.exp(np.minimum(logs + short / self.alpha, 700.0)) - np.exp(logs)
        least, mean = rises.min(axis=0), np.exp(level)
        raised = least < abs(last) - mean
        bases = bases + np.where(raised & (rises == least), rises, 0.0)
        lowered = np.minimum(np.maximum(last, -mean), mean)
        return np.concatenate([bases.ravel(), np.where(raised, last, lowered)])

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        groups = self.groups(v)
        inside, curved, _, point, kept, push = self._locate(groups)
        diagonal = (groups > 0.0).astype(float)
        diagonal[-1] = inside
        diagonal[-1, curved] = 1.0
        alpha, spread = self.alpha[:, curved], point * point + push
        diagonal[:-1, curved] = point * point / spread
        # M = (I + multiplier·Hessian)⁻¹ is the diagonal and one outer product; the other removes M·normal.
        tilt = alpha * point / spread
        total = (alpha * diagonal[:-1, curved]).sum(axis=0) + 1e-150
        bend = kept * kept * (alpha * alpha / spread).sum(axis=0)
        vectors, weights = np.zeros((2, self.width, self.count)), np.zeros((2, self.count))
        vectors[0, :-1][:, curved] = tilt * np.sqrt(push.sum(axis=0) / total)
        vectors[1, :-1][:, curved] = tilt * kept / np.sqrt(total * (total + bend))
        vectors[1, -1, curved] = -np.copysign(np.sqrt(total / (total + bend)), groups[-1, curved])
        weights[:, curved] = [[1.0], [-1.0]]
        return LowRankJacobian(diagonal.ravel(), tuple(map(group_outer, vectors, weights)))

    def _locate(self, groups: Array) -> tuple[Array, ...]:
        """Which points are inside, and which project onto the curved surface.

        For those, also their scale and, in units of it, the projection's bases, |last entry| and push.
        """
        scale = np.abs(groups).max(axis=0) + TINY
        bases, last, alpha = groups[:-1] / scale, np.abs(groups[-1]) / scale, self.alpha
        positive, negative, sizes = bases.min(axis=0) >= 0.0, bases.max(axis=0) <= 0.0, np.abs(bases)
        mean = (np.where(negative, sizes / alpha, sizes) ** alpha).prod(axis=0)
        inside, polar = positive & (mean >= last), negative & (mean >= last)
        curved = np.flatnonzero(~(inside | polar) & (last > 1e-30))
        # Near the cone or its polar the root is far out, where the equation has a simple asymptote.
        with np.errstate(all="ignore"):
            far = np.log1p((1.0 + ((alpha * last / sizes) ** 2).sum(axis=0)) / np.log(last / mean))
        start = np.where((positive | negative) & (far < 36.0), np.where(negative, -far, far), 0.0)[curved]
        data = bases.take(curved, axis=1), last[curved], alpha.take(curved, axis=1)
        limit = np.full(curved.size, 80.0)
        odds = bracketed_root(_power_cone_equation, start, -limit, limit, data)
        point, share, push = _power_cone_point(odds, *data)
        kept = np.minimum(share * data[1], (point ** data[2]).prod(axis=0))
        return inside, curved, scale[curved], point, kept, push
