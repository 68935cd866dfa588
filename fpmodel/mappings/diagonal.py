"""Mappings with a diagonal M, which need only products with A."""

from functools import cached_property

import numpy as np

from ..linear.arrays import Array, joined, uniform
from ..linear.spectrum import largest_eigenvalue
from .base import Mapping


class AveragedProjections(Mapping):
    """A weighted mean of the projections onto the rows' hyperplanes, stretched as far as M ⪰ A Aᵀ allows."""

    name = "averaged-projections"

    @cached_property
    def weights(self) -> Array:
        """M, up to a factor."""
        return self.set.row_steps

    @property
    def setup_cost(self) -> float:
        return 30 * self.set.map.cost

    @cached_property
    def coupling(self) -> float:
        """‖L‖², between the metrics of the variables and of `weights`."""
        roots, steps = uniform(self.weights**-0.5), uniform(self.set.x_steps)
        linear_map = self.set.map

        def gram(y: Array) -> Array:
            return roots * linear_map.apply(steps * linear_map.adjoint(roots * y))

        return largest_eigenvalue(gram, self.set.height) or 1.0

    @cached_property
    def _inverse(self) -> Array:
        return 1 / (self.weights * (self.coupling + (self.set.copy_steps / self.weights).max()))

    def solve(self, residual: Array) -> Array:
        return self._inverse * residual

    def describe(self) -> str:
        return "a diagonal M, so two products a step and no factorisation"


class Landweber(AveragedProjections):
    """M = ϱI on each term's rows."""

    name = "landweber"

    @cached_property
    def weights(self) -> Array:
        ends = np.cumsum([term.function.size for term in self.set.terms])[:-1]
        parts = np.split(self.set.row_steps, ends)
        if all(part.min() == part.max() for part in parts):
            return self.set.row_steps
        return joined([np.full(part.size, part.mean()) for part in parts])

    def describe(self) -> str:
        return "M = ϱI, so two products a step and no factorisation"
