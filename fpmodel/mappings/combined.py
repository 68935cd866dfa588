"""Mappings made of others, by Slavakis and Yamada's Proposition 2.10.

A part is a mapping of the whole affine set, or of a larger set: that of some of the rows.
"""

from functools import cached_property

import numpy as np

from ..linear.arrays import Array
from ..linear.kkt import KKT
from ..linear.matrix import Matrix
from ..linear.timings import CALL
from .base import AffineSet, Mapping
from .factorised import Projection
from .least_squares import RowProjections, squared_row_norms


class BlockProjection(Mapping):
    """The projection onto the set of some of the rows."""

    name = "block"

    def __init__(self, affine_set: AffineSet, rows: Array) -> None:
        super().__init__(affine_set)
        self.rows = rows

    @property
    def cost(self) -> float:
        return 20 * CALL + 3 * self.set.map.cost * self.rows.size / self.set.height

    @cached_property
    def _system(self) -> KKT:
        system = KKT(Matrix(self.set.matrix.all_sparse()[self.rows]))
        copies, soft = self.set.copy_steps[self.rows], Projection.softness * self.set.row_steps[self.rows]
        system.factor(1 / self.set.x_steps, np.where(copies > 0, copies, soft))
        return system

    def solve(self, residual: Array) -> Array:
        solution = np.zeros(self.set.height)
        solution[self.rows] = self._system.solve(np.zeros(self.set.width), -residual[self.rows])[1]
        return solution


class BlockRowProjections(RowProjections):
    """(A4e) for the set of some of the rows."""

    def __init__(self, affine_set: AffineSet, chosen: Array, beta: float) -> None:
        super().__init__(affine_set, beta)
        self.chosen = chosen

    @cached_property
    def _gains(self) -> Array:
        return self.chosen * self.beta / (squared_row_norms(self.set)[self.chosen].sum() or 1.0)


class Combination(Mapping):
    def __init__(self, affine_set: AffineSet, parts: list[Mapping]) -> None:
        super().__init__(affine_set)
        self.parts = parts

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    @property
    def setup_cost(self) -> float:
        return sum(part.setup_cost for part in self.parts)

    def _named_parts(self) -> str:
        if not isinstance(self.parts[0], BlockProjection):
            return ", ".join(part.name for part in self.parts)
        return f"the projections onto {len(self.parts)} block{'s' * (len(self.parts) > 1)} of rows"


class WeightedMean(Combination):
    """Σ ω_j T_j."""

    name = "average"

    def __init__(self, affine_set: AffineSet, parts: list[Mapping], weights: Array | None = None) -> None:
        super().__init__(affine_set, parts)
        self.shares = np.full(len(parts), 1 / len(parts)) if weights is None else weights

    def solve(self, residual: Array) -> Array:
        return self.shares @ np.array([part.solve(residual) for part in self.parts])

    def describe(self) -> str:
        return f"the weighted mean of {self._named_parts()}"


class Sandwich(Combination):
    """T_J ⋯ T_1 T_0 T_1 ⋯ T_J. Going there and back keeps the linear part symmetric."""

    name = "sandwich"

    @property
    def cost(self) -> float:
        return 2 * super().cost + 4 * (len(self.parts) - 1) * self.set.map.cost

    def solve(self, residual: Array) -> Array:
        first, *others = self.parts[:0:-1] + self.parts
        total = first.solve(residual)
        for part in others:
            total = total + part.solve(residual - self.set.gram(total))
        return total

    def describe(self) -> str:
        return f"T_J ⋯ T_1 T_0 T_1 ⋯ T_J, of {self._named_parts()}"


class ConstrainedProjections(Sandwich):
    """(A6e): the projection onto the rows marked `hard`, before and after (A4e) for the other rows."""

    name = "constrained-projections"

    def __init__(self, affine_set: AffineSet, hard: Array, beta: float = 1.0) -> None:
        outer: list[Mapping] = [BlockProjection(affine_set, np.flatnonzero(hard))] if hard.any() else []
        super().__init__(affine_set, [BlockRowProjections(affine_set, ~hard, beta), *outer])
        self.hard, self.beta = hard, beta

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        return RowProjections.objection(affine_set)

    def describe(self) -> str:
        kept, others = np.count_nonzero(self.hard), np.count_nonzero(~self.hard)
        return (
            f"the projection onto {kept:,} rows, before and after the mean of the projections onto "
            f"the other {others:,}, relaxed by β = {self.beta:g}"
        )
