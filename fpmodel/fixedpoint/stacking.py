"""A model as the papers state it: one vector, an objective in summands, and a list of operators."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.coordinates import affine_parts
from ..frontend.trees import declared, dense, substitute
from ..linear.arrays import Array, consecutive, joined
from ..operators.base import Operator
from ..operators.constraints import Argmin, FixedPoint, ImplicitConstraint
from ..operators.oracles import Cost
from ..operators.proximal import GradientStep, Projection, Prox
from ..operators.spectra import map_norm
from ..operators.vetting import brief, continuous, require_convex


class _OnEntries(Operator):
    """An operator applied to one variable's entries, leaving the rest."""

    def __init__(self, inner: Operator, place: slice, shape: tuple[int, ...]):
        self.parts, self._place, self._inner_shape = (inner,), place, shape

    def __str__(self) -> str:
        return str(self.parts[0])

    @property
    def alpha(self) -> float:
        return self.parts[0].alpha

    def apply(self, point: Array) -> Array:
        if self._place.stop - self._place.start == point.size:
            return self.parts[0].apply(point.reshape(self._inner_shape)).ravel()
        image = point.copy()
        image[self._place] = self.parts[0].apply(point[self._place].reshape(self._inner_shape)).ravel()
        return image


class _Through(Operator):
    """z ↦ z − Lᵀ(u − T u)/‖L‖² with u = L z + c. It fixes the z for which T fixes u, if there are any."""

    def __init__(self, inner: Operator, expression: cp.Expression, z: cp.Variable):
        self.parts, self._inner_shape = (inner,), expression.shape
        self._map, self._offset = affine_parts(expression, z)
        self._gain = map_norm(self._map) ** 2 or 1.0

    def __str__(self) -> str:
        return f"{self.parts[0]}, through its affine argument"

    @property
    def alpha(self) -> float:
        return self.parts[0].alpha

    def apply(self, point: Array) -> Array:
        u = self._map.apply(point) + self._offset
        move = u - self.parts[0].apply(u.reshape(self._inner_shape)).ravel()
        return point - self._map.adjoint(move) / self._gain


class Stacked:
    """At the parameters' present values. Ordinary constraints and attributes become projections."""

    def __init__(self, problem: cp.Problem):
        self.problem, self.variables = problem, problem.variables()
        continuous(self.variables, "A fixed-point method")
        sizes = [x.size for x in self.variables]
        self._places = {x.id: place for x, place in zip(self.variables, consecutive(sizes), strict=True)}
        self.z = cp.Variable(sum(sizes), name=self.variables[0].name() if len(self.variables) == 1 else "z")
        self._views = {
            x.id: self.z if x.shape == self.z.shape else cp.reshape(self.z[self._places[x.id]], x.shape, "C")
            for x in self.variables
        }
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        goal = substitute(problem.objective.expr, self._views)
        self.cost = goal if self.sense > 0 else -goal
        require_convex(cp.Minimize(self.cost), "a method that may step outside the variables' signs")
        self.operators = [self._operator(constraint) for constraint in problem.constraints]
        for x in self.variables:
            for demand in declared(x, self._views[x.id]):
                self.operators.append(Projection([demand.set_label(f"{x.name()}'s attribute")], self.z))

    @cached_property
    def whole_cost(self) -> Cost:
        return Cost(self.cost, self.z)

    def _operator(self, constraint: cp.Constraint) -> Operator:
        if isinstance(constraint, FixedPoint):
            x = constraint.expression
            if constraint.operator.is_affine and constraint.operator.alpha > 1:
                equations = substitute(constraint.operator.image(x) == x, self._views)
                return Projection([equations.set_label(brief(constraint))], self.z)
            if isinstance(x, cp.Variable):
                return _OnEntries(constraint.operator, self._places[x.id], x.shape)
            return _Through(constraint.operator, substitute(x, self._views), self.z)
        if not isinstance(constraint, Argmin):
            return Projection([substitute(constraint, self._views).set_label(brief(constraint))], self.z)
        if any(isinstance(inner, ImplicitConstraint) for inner in constraint.constraints):
            raise ModelError(f"{constraint.name()} has nested levels, which no single operator states.")
        cost = substitute(constraint.cost, self._views)
        limits = [substitute(inner, self._views) for inner in constraint.constraints]
        limits += [demand for x in constraint.variables() for demand in declared(x, self._views[x.id])]
        if not limits and not Cost(cost, self.z).roughness:
            return GradientStep(cost, self.z, None)
        return Prox(cost, limits, self.z, 1.0)

    def pack(self, values: Any, option: str) -> Array:
        """From an array, or with several variables, a list of arrays in the problem's order."""
        count = len(self.variables)
        if count > 1 and not (isinstance(values, list | tuple) and len(values) == count):
            names = ", ".join(x.name() for x in self.variables)
            raise ModelError(f"With several variables, `{option}` takes a list of arrays, for {names}.")
        parts = []
        for x, value in zip(self.variables, values if count > 1 else [values], strict=True):
            try:
                parts.append(np.broadcast_to(dense(value), x.shape).ravel())
            except (TypeError, ValueError):
                raise ModelError(f"`{option}` needs an array of shape {x.shape} for {x.name()}.") from None
        if not np.isfinite(packed := joined(parts)).all():
            raise ModelError(f"`{option}` holds NaN or infinity.")
        return packed.copy()

    def unpack(self, point: Array) -> dict[int, Array]:
        return {x.id: point[self._places[x.id]].reshape(x.shape) for x in self.variables}
