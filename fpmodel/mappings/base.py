"""The affine set of a split, and the form that every T shares."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..form.form import Term
from ..functions.sets import Zero
from ..linear.arrays import Array, joined, uniform
from ..linear.base import LinearMap
from ..linear.composite import stacked
from ..linear.explicit import explicit
from ..linear.matrix import Matrix
from ..linear.timings import COPY


class AffineSet:
    """{z = (x, u): A z = b}, which says L x + c = u on the first rows and L x + c = 0 on the others.

    Distances are measured in the metric of `steps`, the squares of the variables' scales.
    """

    def __init__(self, terms: list[Term], column_scales: Array, row_scales: Array) -> None:
        self.terms, self.width, self.height = terms, column_scales.size, row_scales.size
        self.copies = sum(term.function.size for term in terms if not isinstance(term.function, Zero))
        self.size = self.width + self.copies
        self.x_steps, self.row_steps = column_scales**2, row_scales**-2.0

    @cached_property
    def map(self) -> LinearMap:
        return stacked([term.map for term in self.terms], self.width)

    @cached_property
    def matrix(self) -> Matrix:
        return explicit([term.map for term in self.terms], self.width)

    @cached_property
    def offset(self) -> Array:
        return joined([term.offset for term in self.terms])

    @cached_property
    def steps(self) -> Array:
        return np.concatenate([self.x_steps, self.row_steps[: self.copies]])

    @cached_property
    def copy_steps(self) -> Array:
        """For every row, the step of its copy; zero where it has none."""
        return np.where(np.arange(self.height) < self.copies, self.row_steps, 0.0)

    def residual(self, z: Array) -> Array:
        """A z − b."""
        residual = self.map.apply(z[: self.width]) + self.offset
        residual[: self.copies] -= z[self.width :]
        return residual

    def product(self, z: Array) -> Array:
        """A z."""
        return self.map.apply(z[: self.width]) - np.pad(z[self.width :], (0, self.height - self.copies))

    def adjoint(self, y: Array) -> Array:
        return np.concatenate([self.map.adjoint(y), -y[: self.copies]])

    def gram(self, y: Array) -> Array:
        """A Aᵀ y, in the metric."""
        return self.map.apply(uniform(self.x_steps) * self.map.adjoint(y)) + self.copy_steps * y


class Mapping:
    """T z = z − Aᵀ M⁻¹ (A z − b) with M ⪰ A Aᵀ, whose fixed points are the affine set.

    It acts on the scaled variables followed by the scaled copies. A subclass is a choice of M.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False  # M = A Aᵀ, so T is the projection

    def __init__(self, affine_set: AffineSet) -> None:
        self.set = affine_set

    @property
    def size(self) -> int:
        return self.set.size

    @property
    def cost(self) -> float:
        """Estimated seconds for one `solve`."""
        return COPY.of(self.set.height)

    @property
    def setup_cost(self) -> float:
        return 0.0

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        """Why this T does not fit the set, if it does not."""
        return None if affine_set.height else "the model has no affine set left"

    def inherit(self, earlier: Any) -> None:
        """Take over the set-up of a mapping whose set differs only in its offset."""
        vars(self).update({name: value for name, value in vars(earlier).items() if name != "set"})
        vars(self.set).update(
            {name: value for name, value in vars(earlier.set).items() if name in ("map", "matrix")}
        )

    def solve(self, residual: Array) -> Array:
        """M⁻¹ residual."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    def __call__(self, z: Array) -> Array:
        z, scales = np.asarray(z, dtype=float), np.sqrt(self.set.steps)
        if z.shape != (self.size,):
            raise ValueError(f"T acts on vectors of {self.size} entries, not on shape {z.shape}.")
        return z - scales * self.set.adjoint(self.solve(self.set.residual(scales * z)))

    def __repr__(self) -> str:
        return f"<T: {self.name} on {self.size} entries>"
