"""Projections that need no factorisation."""

from functools import cached_property

import numpy as np

from ..linear.arrays import Array
from ..linear.maps import Gather
from .base import AffineSet, Mapping


class Identity(Mapping):
    name = "identity"
    exact = True

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        return f"the affine set has {affine_set.height} rows" if affine_set.height else None

    def solve(self, residual: Array) -> Array:
        return residual

    def describe(self) -> str:
        return "no coupling is left"


class Hyperplane(Mapping):
    name = "hyperplane"
    exact = True

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        return None if affine_set.height == 1 else f"the affine set has {affine_set.height} rows, not one"

    @cached_property
    def _squared_norm(self) -> float:
        return float(self.set.gram(np.ones(1))[0]) or 1.0

    def solve(self, residual: Array) -> Array:
        return residual / self._squared_norm

    def describe(self) -> str:
        return "the projection onto one hyperplane"


class Consensus(Mapping):
    name = "consensus"
    exact = True

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        plain = affine_set.copies == affine_set.height and all(
            isinstance(t.map, Gather) for t in affine_set.terms
        )
        return super().objection(affine_set) if plain else "the affine set does more than copy variables"

    @property
    def cost(self) -> float:
        return 2 * self.set.map.cost + 3 * super().cost

    @cached_property
    def _total_weights(self) -> Array:
        return 1 / self.set.x_steps + self.set.map.column_squares(1 / self.set.row_steps)

    def solve(self, residual: Array) -> Array:
        average = self.set.map.adjoint(residual / self.set.row_steps) / self._total_weights
        return (residual - self.set.map.apply(average)) / self.set.row_steps

    def describe(self) -> str:
        return "each variable and its copies move to their weighted average"
