"""Mappings that factorise A Aᵀ."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..linear.arrays import Array
from ..linear.kkt import KKT, Estimate, estimate
from .base import AffineSet, Mapping

FACTORISATIONS = {
    "dense": "dense Cholesky on the smaller side",
    "banded": "banded Cholesky",
    "sparse": "sparse LDLᵀ",
    "bordered": "sparse LDLᵀ with a dense border",
}


class Projection(Mapping):
    name = "projection"
    exact = True
    method: ClassVar[str | None] = None
    # Added to the equalities' part of M, so that dependent rows do no harm. Fix T stays the same.
    softness: ClassVar[float] = 1e-8

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        if math.isinf(affine_set.map.entries):
            return "a matrix-free operator cannot be factorised"
        return super().objection(affine_set)

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate(self.set.matrix)

    @property
    def cost(self) -> float:
        return self._estimate.solve_seconds

    @property
    def setup_cost(self) -> float:
        return self._estimate.factor_seconds

    @cached_property
    def _system(self) -> KKT:
        return self.factor(KKT(self.set.matrix, method=self.method))

    def factor(self, system: Any) -> Any:
        """Solve by this system from now on."""
        copies, self._system = self.set.copy_steps, system
        system.factor(1 / self.set.x_steps, np.where(copies > 0, copies, self.softness * self.set.row_steps))
        return system

    def solve(self, residual: Array) -> Array:
        return self._system.solve(np.zeros(self.set.width), -residual)[1]

    def describe(self) -> str:
        return f"M = A Aᵀ, by {FACTORISATIONS[self.method or self._estimate.method]}"


class DenseProjection(Projection):
    name = "dense-projection"
    method = "dense"

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        side = min(affine_set.width, affine_set.height)
        return (
            f"a dense matrix of order {side} is too large" if side > 20_000 else super().objection(affine_set)
        )


class BandedProjection(Projection):
    name = "banded-projection"
    method = "banded"


class SparseProjection(Projection):
    name = "sparse-projection"
    method = "sparse"


class Resolvent(Projection):
    name = "resolvent"
    softness = 1e-3

    def describe(self) -> str:
        how = FACTORISATIONS[self._estimate.method]
        return f"M = A Aᵀ + I/γ on the equalities, γ = {1 / self.softness:g}, by {how}"
