"""The mean of many projections onto half-spaces or balls, as one operator on arrays."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..frontend.simple_sets import Ball, Slab
from ..frontend.trees import flat
from ..linear.arrays import Array
from .base import Operator


class Family(Operator):
    """x ↦ x − Σ weight · gap · direction, over sets whose weights sum to 1. Methods take flat arrays."""

    weights: Array
    noun: str

    def __str__(self) -> str:
        return f"the mean of the projections onto {self.weights.size:,} {self.noun}"

    @property
    def alpha(self) -> float:
        return 0.5

    @property
    def effort(self) -> float:
        return 1 + self.weights.size / 100

    def apply(self, point: Array) -> Array:
        return point - self.pull(point.ravel(), self.weights).reshape(point.shape)

    def gaps(self, x: Array) -> Array:
        """The distance to each set."""
        raise NotImplementedError

    def pull(self, x: Array, weights: Array) -> Array:
        """Σ weight · (x − its projection)."""
        raise NotImplementedError

    def errors(self, x: Array, noise: Array) -> Array:
        """How far each gap may be off, if each entry of x is off by its noise."""
        raise NotImplementedError

    def potential(self, x: cp.Expression) -> cp.Expression:
        """Half the mean squared distance, whose gradient is `pull`."""
        raise NotImplementedError

    def within(self, x: cp.Expression, point: Array | None = None) -> list[cp.Constraint]:
        """x lies in every set; or, with a point, no further from each than the point does."""
        raise NotImplementedError


class Slabs(Family):
    noun = "half-spaces"

    def __init__(self, sets: list[Slab], weights: Array):
        normals, self.lower, self.upper = (np.array(column) for column in zip(*sets, strict=True))
        self.normals: Any = sp.csr_array(normals) if 3 * np.count_nonzero(normals) < normals.size else normals
        self.weights = weights

    def excess(self, x: Array) -> Array:
        levels = self.normals @ x
        return levels - np.minimum(np.maximum(levels, self.lower), self.upper)

    def gaps(self, x: Array) -> Array:
        return np.abs(self.excess(x))

    @cached_property
    def _transposed(self) -> Any:
        return self.normals.T

    def pull(self, x: Array, weights: Array) -> Array:
        return self._transposed @ (weights * self.excess(x))

    def errors(self, x: Array, noise: Array) -> Array:
        return abs(self.normals) @ noise

    def _sides(self, x: cp.Expression, lower: Array, upper: Array) -> list[tuple[Array, cp.Expression, bool]]:
        """The sets that have each kind of side, the excess over it, and whether it is an equality."""
        flat_sides = lower == upper
        kinds = [(flat_sides, upper, 1.0), (~flat_sides, upper, 1.0), (~flat_sides, lower, -1.0)]
        sides = []
        for number, (chosen, level, sign) in enumerate(kinds):
            if (rows := np.flatnonzero(chosen & np.isfinite(level))).size:
                sides.append((rows, (sign * self.normals[rows]) @ flat(x) - sign * level[rows], number == 0))
        return sides

    def potential(self, x: cp.Expression) -> cp.Expression:
        return sum(
            self.weights[rows] / 2 @ cp.square(excess if is_flat else cp.pos(excess))
            for rows, excess, is_flat in self._sides(x, self.lower, self.upper)
        )

    def within(self, x: cp.Expression, point: Array | None = None) -> list[cp.Constraint]:
        move = 0.0 if point is None else self.excess(point)
        return self.between(x, self.lower + move, self.upper + move)

    def between(self, x: cp.Expression, lower: Array, upper: Array) -> list[cp.Constraint]:
        return [
            excess == 0 if is_flat else excess <= 0 for _, excess, is_flat in self._sides(x, lower, upper)
        ]


class Balls(Family):
    """Each on the same number of entries."""

    noun = "balls"

    def __init__(self, sets: list[Ball], weights: Array):
        self.entries, self.centres, self.radii = (np.array(column) for column in zip(*sets, strict=True))
        self.weights = weights

    def _distances(self, x: Array) -> tuple[Array, Array]:
        rays = x[self.entries] - self.centres
        return rays, np.sqrt(np.einsum("ij,ij->i", rays, rays))

    def gaps(self, x: Array) -> Array:
        return np.maximum(self._distances(x)[1] - self.radii, 0)

    def pull(self, x: Array, weights: Array) -> Array:
        rays, lengths = self._distances(x)
        rays *= (weights * (1 - self.radii / np.maximum(lengths, self.radii)))[:, None]
        return np.bincount(self.entries.ravel(), rays.ravel(), x.size)

    def errors(self, x: Array, noise: Array) -> Array:
        return np.linalg.norm(noise[self.entries], axis=1) + 1e-15 * self._distances(x)[1]

    def _lengths(self, x: cp.Expression, chosen: Any = slice(None)) -> cp.Expression:
        entries = self.entries[chosen]
        rays = cp.reshape(flat(x)[entries.ravel()], entries.shape, order="C") - self.centres[chosen]
        return cp.norm(rays, axis=1)

    def potential(self, x: cp.Expression) -> cp.Expression:
        return self.weights / 2 @ cp.square(cp.pos(self._lengths(x) - self.radii))

    def within(self, x: cp.Expression, point: Array | None = None) -> list[cp.Constraint]:
        return self.some_within(x, np.arange(self.radii.size), point)

    def some_within(self, x: cp.Expression, chosen: Array, point: Array | None) -> list[cp.Constraint]:
        radii = self.radii if point is None else self.radii + self.gaps(point)
        return [self._lengths(x, chosen) <= radii[chosen]] if chosen.size else []


def grouped(
    parts: tuple[Operator, ...], weights: list[float], sets: list[Slab | Ball | None]
) -> list[tuple[float, Operator]]:
    """The same weighted sum, with one operator for all the parts whose sets are of a kind."""
    kinds: dict[int, list[int]] = {}
    for place, found in enumerate(sets):
        if found is not None:
            kinds.setdefault(found.entries.size if isinstance(found, Ball) else 0, []).append(place)
    pieces = [(weight, part) for weight, part, found in zip(weights, parts, sets, strict=True) if not found]
    for width, places in kinds.items():
        shares, members = np.take(weights, places), [sets[place] for place in places]
        kind: Any = Balls if width else Slabs
        pieces.append((float(shares.sum()), kind(members, shares / shares.sum())))
    return pieces
