"""Vets what users hand to operators, and names it in messages."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.naming import short_name
from ..frontend.refusals import NotConvex
from ..frontend.trees import dense, variables_of
from ..frontend.validate import explain_nonconvexity


def brief(item: Any, width: int = 48) -> str:
    """An expression, a constraint or any value, in a few words."""
    if isinstance(item, cp.Expression | cp.Constraint):
        return short_name(item, width)
    text = " ".join(repr(item).split())
    return text if len(text) <= width else text[: width - 1] + "…"


def positive(value: Any, what: str) -> float:
    if isinstance(value, cp.Constant | np.ndarray) and value.size == 1:
        value = dense(value.value if isinstance(value, cp.Constant) else value).item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{what} must be a positive number, not {brief(value)}.")
    return float(value)


def continuous(variables: Iterable[cp.Variable], place: str) -> None:
    for variable in variables:
        if variable.attributes["boolean"] or variable.attributes["integer"] or variable.is_complex():
            raise ModelError(f"{place} takes real, continuous variables, and {variable.name()} is not one.")


def only_variable(items: Iterable[Any], place: str) -> cp.Variable:
    variables = variables_of(items)
    if len(variables) != 1:
        names = ", ".join(variable.name() for variable in variables) or "none"
        raise ModelError(f"{place} needs exactly one variable, which it acts on; here it has {names}.")
    continuous(variables, place)
    return variables[0]


def require_convex(item: cp.Minimize | cp.Constraint, place: str) -> None:
    if explanation := explain_nonconvexity(item):
        raise NotConvex(f"In {place}: {explanation}")


def convex_cost(expression: Any, place: str) -> cp.Expression:
    """What is to be minimised, from a convex scalar expression or a cvxpy objective."""
    if isinstance(expression, cp.Minimize | cp.Maximize):
        expression = expression.expr if isinstance(expression, cp.Minimize) else -expression.expr
    if not isinstance(expression, cp.Expression):
        raise ModelError(f"{place} takes a cvxpy expression, not {type(expression).__name__}.")
    if expression.size != 1:
        raise ModelError(f"{place} takes a scalar, but {brief(expression)} has shape {expression.shape}.")
    if expression.is_complex():
        raise ModelError(f"{place} takes a real expression, and {brief(expression)} is complex.")
    require_convex(cp.Minimize(expression), place)
    return expression if expression.shape == () else cp.sum(expression)


def constraint_list(items: Any, place: str) -> list[cp.Constraint]:
    """Constraints, given singly or in nested lists."""
    if isinstance(items, cp.Constraint):
        return [items]
    if not isinstance(items, Iterable) or isinstance(items, str | np.ndarray | cp.Expression):
        raise ModelError(f"{place} takes cvxpy constraints, not {type(items).__name__}.")
    return [constraint for item in items for constraint in constraint_list(item, place)]
