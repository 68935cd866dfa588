"""The language's operators, and the sets Fix(T) and argmin(...)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from ..errors import ModelError
from ..operators.base import Operator
from ..operators.combinations import average, relax
from ..operators.constraints import argmin, fixed_point
from ..operators.proximal import gradient_step, project, prox
from .values import describe, is_data, known, leaves, numeric


@dataclass(frozen=True)
class SolutionSet:
    """What may follow `in`. Given the left side, it makes the constraint."""

    constrain: Callable[[Any], Any]


def is_operator(value: Any) -> bool:
    return isinstance(value, Operator)


def _operator(value: Any) -> Any:
    if not is_operator(value):
        raise ModelError(f"An operator such as project(x >= 0) is needed here, not {describe(value)}.")
    return value


def _constraints(values: Any) -> list[cp.Constraint]:
    found = list(leaves(values))
    for value in found:
        if not isinstance(value, cp.Constraint):
            raise ModelError(
                f"A constraint on a variable, such as x >= 0, is needed here, not {describe(value)}."
            )
    return found


def _function(value: Any) -> cp.Expression:
    value = numeric(value)
    if is_data(value) or not value.variables():
        raise ModelError("The first argument must be an expression of a variable.")
    return value


def _project(*constraints: Any) -> Any:
    return project(*_constraints(constraints))


def _prox(expression: Any, step: Any = 1.0) -> Any:
    return prox(_function(expression), known(step, "A step"))


def _gradient_step(expression: Any, step: Any) -> Any:
    return gradient_step(_function(expression), known(step, "A step"))


def _average(*parts: Any, weights: Any = None) -> Any:
    if weights is None and len(parts) == 2 and isinstance(parts[0], list) and not is_operator(parts[1]):
        return _average(parts[0], weights=parts[1])
    weights = None if weights is None else known(weights, "The weights")
    return average([_operator(part) for part in leaves(parts)], weights)


def _relax(T: Any, weight: Any) -> Any:
    return relax(_operator(T), known(weight, "The weight"))


def _fix(T: Any) -> SolutionSet:
    _operator(T)
    return SolutionSet(lambda x: fixed_point(T, numeric(x)))


def _argmin(objective: Any, *constraints: Any) -> SolutionSet:
    objective, constraints = _function(objective), tuple(_constraints(constraints))

    def constrain(members: Any) -> Any:
        inner = {v.id: v.name() for part in (objective, *constraints) for v in part.variables()}
        for member in leaves(members):
            if not isinstance(member, cp.Variable) or member.id not in inner:
                names = ", ".join(inner.values())
                raise ModelError(
                    f"The left side of 'in argmin' must be a variable of the inner problem: {names}."
                )
        return argmin(objective, constraints)

    return SolutionSet(constrain)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "project": _project,
    "prox": _prox,
    "gradient_step": _gradient_step,
    "average": _average,
    "relax": _relax,
    "Fix": _fix,
    "argmin": _argmin,
}
