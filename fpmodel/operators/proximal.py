"""Operators made from a convex set or function: projections, proxes and gradient steps."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp

from ..errors import ModelError
from ..frontend.trees import fingerprint, parameters_of
from ..linear.arrays import Array
from .base import ROUNDING, Operator
from .constraints import ImplicitConstraint
from .oracles import Cost, ProxOracle
from .vetting import brief, constraint_list, convex_cost, only_variable, positive, require_convex

_NO_COST = cp.Constant(0.0)


class Prox(Operator):
    """v ↦ the minimiser of cost(x) + ‖x − v‖² / (2 step), subject to `constraints` and x's attributes."""

    def __init__(self, cost: cp.Expression, constraints: list[cp.Constraint], x: cp.Variable, step: float):
        self.cost, self.constraints, self.variable, self.step = cost, constraints, x, step
        self.shape = x.shape

    def __str__(self) -> str:
        return f"prox({brief(self.cost)}, {self.step:.4g})"

    @property
    def alpha(self) -> float:
        return 0.5

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("oracle", "_parameters")}

    @cached_property
    def oracle(self) -> ProxOracle:
        return ProxOracle(self.cost, self.constraints, [self.variable], str(self))

    def apply(self, point: Array) -> Array:
        return self.oracle(point.ravel(), self.step).reshape(point.shape)

    @property
    def is_explicit(self) -> bool:
        return self.oracle.is_explicit

    @property
    def effort(self) -> float:
        return 1.0 if self.is_explicit else 100.0

    @cached_property
    def _parameters(self) -> list[cp.Parameter]:
        return parameters_of([self.cost, *self.constraints, self.variable])

    def parameters(self) -> list[cp.Parameter]:
        return self._parameters


class Projection(Prox):
    """The prox of a set."""

    def __init__(self, constraints: list[cp.Constraint], x: cp.Variable):
        super().__init__(_NO_COST, constraints, x, 1.0)

    def __str__(self) -> str:
        more = ", …" if len(self.constraints) > 2 else ""
        return f"project({', '.join(brief(constraint, 36) for constraint in self.constraints[:2])}{more})"


class GradientStep(Operator):
    """x ↦ x − step · ∇cost(x). With no step given, it is 1/L."""

    def __init__(self, cost: cp.Expression, x: cp.Variable, step: float | None):
        self.cost, self.variable, self.shape, self._asked = cost, x, x.shape, step
        self._parameters = cost.parameters()
        self._values: tuple[bytes, ...] | None = None
        if not self._parameters:
            self._refresh()

    def __str__(self) -> str:
        step = "" if self._asked is None else f", {self._asked:.4g}"
        return f"gradient_step({brief(self.cost)}{step})"

    @property
    def step(self) -> float:
        self._refresh()
        return self._step

    @property
    def alpha(self) -> float:
        # A translation is α-averaged for every α > 0.
        return min(max(self.step * self._function.lipschitz / 2, ROUNDING), 1.0)

    def apply(self, point: Array) -> Array:
        return point - self.step * self._function.gradient(point.ravel()).reshape(point.shape)

    def parameters(self) -> list[cp.Parameter]:
        return self._parameters

    def _refresh(self) -> None:
        values = fingerprint(self._parameters)
        if values == self._values:
            return
        self._function: Cost = Cost(self.cost, self.variable)
        if self._function.roughness:
            raise ModelError(
                f"{self} needs a Lipschitz gradient, and {self._function.roughness} has none. Use prox."
            )
        lipschitz = self._function.lipschitz
        self._step = self._asked or 1 / (lipschitz or 1.0)
        if self._step * lipschitz > 2 * (1 + ROUNDING):
            raise ModelError(
                f"The step of {self} is too long to be nonexpansive: the gradient's Lipschitz constant is "
                f"L = {lipschitz:.6g}, so the step must be at most 2/L = {2 / lipschitz:.6g}."
            )
        self._values = values


def project(*constraints: cp.Constraint | Iterable[cp.Constraint]) -> Operator:
    """The projection onto the set that convex cvxpy constraints on one variable describe."""
    listed = constraint_list(constraints, "project")
    for constraint in listed:
        if isinstance(constraint, ImplicitConstraint):
            raise ModelError(f"project takes ordinary constraints, not {brief(constraint)}.")
        require_convex(constraint, "project")
    return Projection(listed, only_variable(listed, "project"))


def prox(expression: cp.Expression, step: float = 1.0) -> Operator:
    """v ↦ the minimiser of expression(x) + ‖x − v‖² / (2 step), for a convex expression of one variable."""
    cost = convex_cost(expression, "prox")
    return Prox(cost, [], only_variable([cost], "prox"), positive(step, "The step of prox"))


def gradient_step(expression: cp.Expression, step: float | None = None) -> Operator:
    """x ↦ x − step·∇expression(x), for a convex expression with an L-Lipschitz gradient and step ≤ 2/L."""
    cost = convex_cost(expression, "gradient_step")
    length = None if step is None else positive(step, "The step of gradient_step")
    return GradientStep(cost, only_variable([cost], "gradient_step"), length)
