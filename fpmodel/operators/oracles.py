"""Proxes and gradients of cvxpy expressions, on flat vectors, by way of the compiler."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..form.form import Form
from ..frontend.model import Model
from ..frontend.naming import short_name
from ..frontend.trees import (
    declared,
    dense,
    fingerprint,
    flat,
    is_finite_everywhere,
    parameters_of,
    stand_in,
    substitute,
    variables_of,
)
from ..functions.piecewise import Square
from ..linear.arrays import Array, joined, largest
from ..linear.spectrum import largest_eigenvalue as eigenvalue_bound
from ..plans.form_plan import FormPlan
from .explicit_prox import Minimiser, explicit_minimiser
from .inner import solve_closely
from .spectra import largest_eigenvalue
from .vetting import continuous


class NoProx(ModelError):
    """The inner problem of a prox has no solution, or none was found."""

    def __init__(self, message: str, status: str):
        super().__init__(message)
        self.status = status


class ProxOracle:
    """(v, step) ↦ the targets, end to end, at the minimiser of cost + ‖targets − v‖² / (2 step).

    It works on copies of the variables, so the user's keep their values.
    """

    # The closed form, if there is one, and what it was built from.
    _minimiser: Minimiser | None
    _form: Form
    _step: float
    _is_set: bool  # so the step does not matter
    _index: Array  # of each target entry, in the Form's x
    _counts: Array

    def __init__(self, cost: cp.Expression, constraints: list[cp.Constraint], targets: list[Any], name: str):
        originals = variables_of([cost, *constraints, *targets])
        continuous(originals, "A model with a black box")
        self._copies = {variable.id: stand_in(variable, signed=True) for variable in originals}
        self._cost, self._name = substitute(cost, self._copies), name
        self.constraint_ids = [constraint.id for constraint in constraints]
        self._constraints = [substitute(constraint, self._copies) for constraint in constraints]
        self._constraints += [demand for x in originals for demand in declared(x, self._copies[x.id])]
        self._targets = [substitute(target, self._copies) for target in targets]
        self._parameters = parameters_of([self._cost, *self._constraints, *self._targets])
        self._values: tuple[bytes, ...] | None = None
        self._last: tuple[Array, float] | None = None
        self._plan: tuple[float, FormPlan, cp.Parameter] | None = None

    @property
    def is_explicit(self) -> bool:
        """Whether there is a closed form. Otherwise each call runs an inner plan."""
        self._refresh()
        return self._minimiser is not None

    def __call__(self, point: Array, step: float, tol: float = 1e-10) -> Array:
        self._last = point, step
        if not self.is_explicit:
            self._run_plan(tol)
            return joined([dense(target.value).ravel() for target in self._targets])
        if step != self._step and not self._is_set:
            self._step, self._minimiser = step, explicit_minimiser(self._form, self._counts / step)
            if self._minimiser is None:
                return self(point, step, tol)
        assert self._minimiser is not None
        self._x = self._minimiser(np.bincount(self._index, point, self._form.size) / self._step)
        return self._x[self._index]

    def value(self) -> float:
        """The cost at the last call's minimiser."""
        if self._minimiser is not None:
            self._targets[0].save_value(self._x[self._index[: self._targets[0].size]].reshape(self._shape))
        with np.errstate(all="ignore"):
            return dense(self._cost.value).item()

    def solution(self) -> dict[int, Array]:
        """The last call's minimiser, by the ids of the user's variables."""
        self.value()
        return {key: dense(copy.value) for key, copy in self._copies.items()}

    def multipliers(self, tol: float) -> dict[int, cp.Constraint]:
        """By the constraints' ids, copies that hold their dual values at the last call's minimiser."""
        if self._minimiser is not None:
            self._run_plan(tol)
        return dict(zip(self.constraint_ids, self._constraints, strict=False))

    def _refresh(self) -> None:
        values = fingerprint(self._parameters)
        if values == self._values:
            return
        self._minimiser = None
        x = self._targets[0]
        if len(self._copies) == 1 and isinstance(x, cp.Variable) and all(t is x for t in self._targets):
            model = Model(cp.Problem(cp.Minimize(self._cost + cp.sum(0 * x)), self._constraints))
            self._form, self._shape, self._step = model.form, x.shape, 1.0
            self._index = np.tile(model.slots[x.id].index, len(self._targets))
            self._counts = np.bincount(self._index, minlength=self._form.size)
            self._is_set = self._cost.is_constant()
            if self._counts.all():
                self._minimiser = explicit_minimiser(self._form, self._counts / self._step)
        self._values = values

    def _run_plan(self, tol: float) -> None:
        assert self._last is not None
        point, step = self._last
        if self._plan is None or self._plan[0] != step:
            centre = cp.Parameter(point.size, value=point)
            ends = np.cumsum([target.size for target in self._targets])
            distance = sum(
                cp.sum_squares(flat(target) - centre[end - target.size : end])
                for target, end in zip(self._targets, ends.tolist(), strict=True)
            )
            problem = cp.Problem(cp.Minimize(self._cost + distance / (2 * step)), self._constraints)
            self._plan = step, FormPlan(problem), centre
        _, plan, centre = self._plan
        centre.value = point
        status = solve_closely(plan, tol).status
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise NoProx(f"The set of {self._name} is empty.", status)
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise NoProx(f"The inner problem of {self._name} ended as {status}.", status)


class Cost:
    """A convex expression of one variable, at its parameters' present values. Attributes play no part."""

    def __init__(self, expression: cp.Expression, variable: cp.Variable):
        self._x = cp.Variable(variable.size, name=variable.name())
        shaped = self._x if variable.ndim == 1 else cp.reshape(self._x, variable.shape, order="C")
        self._expression = substitute(expression, {variable.id: shaped})
        model = Model(cp.Problem(cp.Minimize(self._expression + cp.sum(0 * self._x))))
        self._form = form = model.form
        self._is_direct = form.size == variable.size and not model.graphed
        named = list(zip(form.terms, model.merged.sources, strict=True))
        rough = [sources[0] for term, sources in named if term.function.smoothness is None]
        # The name of a part that has no Lipschitz gradient, or nothing.
        self.roughness = short_name(rough[0]) if rough else "" if self._is_direct else short_name(expression)

    @property
    def is_finite(self) -> bool:
        """Everywhere."""
        return is_finite_everywhere(self._expression)

    def value(self, x: Array) -> float:
        form = self._form
        if not self._is_direct:
            self._x.save_value(x)
            return dense(self._expression.value).item()
        terms = sum(term.function.value(term.map.apply(x) + term.offset) for term in form.terms)
        return form.quadratic_value(x) + terms

    def gradient(self, x: Array) -> Array:
        """A subgradient, where there is a kink."""
        form = self._form
        if not self._is_direct:
            self._x.save_value(x)
            return dense(self._expression.grad.get(self._x, np.zeros(x.size))).ravel()
        total = form.linear + form.curvature * x + (form.quadratic.apply(x) if form.quadratic else 0)
        for term in form.terms:
            u = term.map.apply(x) + term.offset
            total += term.map.adjoint(_subgradient(term.function, u))
        return total

    @cached_property
    def lipschitz(self) -> float:
        form = self._form
        if form.quadratic is None and not form.terms:
            return float(form.curvature.max())
        return largest_eigenvalue(lambda v: self._curved(v, form.terms), form.size)

    @cached_property
    def rough_lipschitz(self) -> float:
        """Up to 3% too high on a large model, where the exact constant can take thousands of products."""
        form = self._form
        if form.size <= 2000 or (form.quadratic is None and not form.terms):
            return self.lipschitz
        return eigenvalue_bound(lambda v: self._curved(v, form.terms), form.size)

    @property
    def plain_convexity(self) -> float:
        """The modulus of strong convexity that the squares of single entries give."""
        return float(self._form.curvature.min()) if self._is_direct else 0.0

    @cached_property
    def convexity(self) -> float:
        """The modulus of strong convexity that the quadratic terms give."""
        form = self._form
        squares = [term for term in form.terms if isinstance(term.function, Square)]
        if not self._is_direct:
            return 0.0
        if form.quadratic is None and not squares:
            return self.plain_convexity
        top = largest_eigenvalue(lambda v: self._curved(v, squares), form.size)
        least = top - largest_eigenvalue(lambda v: top * v - self._curved(v, squares), form.size, 2000)
        return least if least > 1e-10 * top else 0.0

    def _curved(self, v: Array, terms: list[Any]) -> Array:
        """The product with the largest Hessian that the quadratic part and these terms can have."""
        form = self._form
        total = form.curvature * v + (form.quadratic.apply(v) if form.quadratic else 0)
        for term in terms:
            grouped = term.function.groups(term.map.apply(v)) * term.function.smoothness
            total += term.map.adjoint(grouped.ravel())
        return total


def _subgradient(function: Any, u: Array) -> Array:
    if function.differentiable:
        return function.gradient(u)
    # The residual of a very short prox step is a subgradient, at a point as near as matters.
    step, size = 1e-7, 1 + largest(u)
    for _ in range(2):
        slope = (u - function.prox(u, step * size)) / (step * size)
        if not (steepest := largest(slope)) or 0.1 < steepest * step / 1e-7 < 10:
            break
        step = 1e-7 / steepest
    return slope
