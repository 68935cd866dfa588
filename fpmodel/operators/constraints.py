"""The constraints that cvxpy lacks: being a fixed point, and solving an inner problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.trees import dense, distinct, parameters_of, variables_of
from .base import Operator, require_operator
from .vetting import brief, constraint_list, continuous, convex_cost, require_convex


class ImplicitConstraint(cp.Constraint):
    """A convex constraint that follows none of cvxpy's rule sets, so that cvxpy's own solvers refuse it."""

    is_implicit = True  # lets `compile` recognise one without importing the operators

    def is_dcp(self, dpp: bool = False) -> bool:
        return False

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    def is_dqcp(self) -> bool:
        return False

    def is_dnlp(self) -> bool:
        return False

    def __repr__(self) -> str:
        return self.name()

    def copy(self, args: list[Any] | None = None, id_objects: Mapping[int, Any] | None = None) -> Any:
        """cvxpy's reductions copy each constraint that they rewrite."""
        if args is not None:
            raise ModelError(f'cvxpy cannot rewrite {self.name()}. Solve with method="fpmodel".')
        return self


class FixedPoint(ImplicitConstraint):
    """operator(expression) = expression."""

    def __init__(self, operator: Operator, expression: cp.Expression):
        self.operator, self.expression = operator, expression
        super().__init__([expression])

    def name(self) -> str:
        return f"{brief(self.expression)} in Fix({self.operator})"

    def parameters(self) -> list[cp.Parameter]:
        return distinct([*self.expression.parameters(), *self.operator.parameters()])

    @property
    def residual(self) -> float | None:
        if self.expression.value is None:
            return None
        point = dense(self.expression.value)
        return float(np.linalg.norm(self.operator(point) - point))


class Argmin(ImplicitConstraint):
    """The variables of an inner problem minimise it."""

    def __init__(self, cost: cp.Expression, constraints: list[cp.Constraint]):
        self.cost, self.constraints = cost, constraints
        self.optimum: float | None = None  # of the inner problem, as of the last solve
        super().__init__(variables_of([cost, *constraints]))

    def name(self) -> str:
        names = ", ".join(variable.name() for variable in self.args)
        count = len(self.constraints)
        subject = f"; {brief(self.constraints[0], 36)}{', …' if count > 1 else ''}" if count else ""
        return f"{names} in argmin({brief(self.cost)}{subject})"

    def parameters(self) -> list[cp.Parameter]:
        return parameters_of([self.cost, *self.constraints])

    @property
    def residual(self) -> float | None:
        if self.optimum is None or any(variable.value is None for variable in self.args):
            return None
        violations = [float(np.max(constraint.violation())) for constraint in self.constraints]
        return max(0.0, float(self.cost.value) - self.optimum, *violations)


def fixed_point(operator: Operator, x: cp.Expression) -> cp.Constraint:
    """The constraint that x, a variable or an affine expression, is a fixed point of the operator."""
    require_operator(operator, "fixed_point(T, x)")
    if not isinstance(x, cp.Expression) or not x.variables() or not x.is_affine() or x.is_complex():
        raise ModelError(f"fixed_point(T, x) takes a real variable or affine expression, not {brief(x)}.")
    continuous(x.variables(), "fixed_point")
    operator.require_shape(x.shape)
    return FixedPoint(operator, x)


def argmin(
    objective: cp.Expression | cp.Minimize | cp.Maximize,
    constraints: cp.Constraint | Iterable[cp.Constraint] = (),
) -> cp.Constraint:
    """The constraint that the variables of an inner convex problem, all together, solve it."""
    cost, listed = convex_cost(objective, "argmin"), constraint_list(constraints, "argmin")
    for constraint in listed:
        if not isinstance(constraint, ImplicitConstraint):
            require_convex(constraint, "argmin")
    variables = variables_of([cost, *listed])
    if not variables:
        raise ModelError("argmin needs an inner problem with a variable.")
    continuous(variables, "argmin")
    return Argmin(cost, listed)
