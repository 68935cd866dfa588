"""The few things that operators do with cvxpy's expression trees."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality

from ..errors import ModelError
from ..linear.arrays import Array
from .leaves import survey


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def flat(expression: cp.Expression) -> cp.Expression:
    """The entries in the order of NumPy's `ravel`."""
    return expression if expression.ndim == 1 else cp.reshape(expression, (expression.size,), order="C")


def distinct(leaves: Iterable[Any]) -> list[Any]:
    return list({leaf.id: leaf for leaf in leaves}.values())


def variables_of(items: Iterable[Any]) -> list[cp.Variable]:
    return distinct(variable for item in items for variable in item.variables())


def parameters_of(items: Iterable[Any]) -> list[cp.Parameter]:
    return survey(*items)


def fingerprint(parameters: Iterable[cp.Parameter]) -> tuple[bytes, ...]:
    """Equal exactly while the parameters keep their values."""
    values = []
    for parameter in parameters:
        if parameter.value is None:
            raise ModelError(f"The parameter {parameter.name()} has no value.")
        values.append(dense(parameter.value).tobytes())
    return tuple(values)


def substitute(item: Any, replacements: Mapping[int, cp.Expression]) -> Any:
    """An expression or a constraint with variables, given by id, replaced. A constraint gets a new id."""
    copies: dict[int, Any] = {}
    pending = [item]
    while pending:
        node = pending[-1]
        missing = [argument for argument in node.args if id(argument) not in copies]
        if missing:
            pending += missing
            continue
        pending.pop()
        arguments = [copies[id(argument)] for argument in node.args]
        if isinstance(node, cp.Variable):
            copies[id(node)] = replacements.get(node.id, node)
        elif isinstance(node, cp.Constraint):
            data = [None if part is node.id else part for part in node.get_data()]
            copies[id(node)] = type(node)(*arguments, *data)
        elif all(new is old for new, old in zip(arguments, node.args, strict=True)):
            copies[id(node)] = node
        else:
            copies[id(node)] = node.copy(arguments)
    return copies[id(item)]


def is_symmetric(variable: cp.Variable) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def stand_in(variable: cp.Variable, signed: bool = False) -> cp.Variable:
    """A private variable of the same name, shape and symmetry. Convexity may rest on its sign too."""
    sign = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()} if signed else {}
    return cp.Variable(variable.shape, name=variable.name(), symmetric=is_symmetric(variable), **sign)


def declared(variable: cp.Variable, expression: cp.Expression) -> list[cp.Constraint]:
    """What the attributes of a variable demand, demanded of an expression of its shape."""
    demands = [substitute(constraint, {variable.id: expression}) for constraint in variable.domain]
    if is_symmetric(variable) and not expression.is_symmetric():
        demands.append(cp.upper_tri(expression - expression.T) == 0)
    free = np.eye(variable.shape[0], dtype=bool) if variable.attributes["diag"] else None
    if variable.attributes["sparsity"]:
        free = np.zeros(variable.shape, dtype=bool)
        free[variable.sparse_idx] = True
    if free is not None and not free.all():
        demands.append(flat(expression)[np.flatnonzero(~free)] == 0)
    return demands


def summands(expression: cp.Expression) -> list[cp.Expression]:
    """The terms of a scalar sum, in order, with constant factors multiplied in."""
    terms = []
    pending = [(1.0, expression)]
    while pending:
        weight, node = pending.pop()
        numbers = [_number(argument) for argument in node.args]
        if node.size != 1 or any(argument.size != 1 for argument in node.args):
            terms.append(node if weight == 1 else weight * node)
        elif isinstance(node, AddExpression):
            pending += [(weight, argument) for argument in reversed(node.args)]
        elif isinstance(node, NegExpression):
            pending.append((-weight, node.args[0]))
        elif isinstance(node, MulExpression) and numbers[0] is not None:
            pending.append((weight * numbers[0], node.args[1]))
        elif isinstance(node, MulExpression) and numbers[1] is not None:
            pending.append((weight * numbers[1], node.args[0]))
        elif isinstance(node, DivExpression) and numbers[1]:
            pending.append((weight / numbers[1], node.args[0]))
        else:
            terms.append(node if weight == 1 else weight * node)
    return terms


def _number(node: cp.Expression) -> float | None:
    return dense(node.value).item() if isinstance(node, cp.Constant) and node.size == 1 else None


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | cp.Zero)


def is_linear(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | Inequality) and constraint.expr.is_affine()


def linear_excess(constraint: cp.Constraint) -> cp.Expression | None:
    """By how much each entry of an `==` or `<=` is violated; None for any other constraint."""
    if isinstance(constraint, Equality):
        return cp.abs(constraint.expr)
    return constraint.expr if isinstance(constraint, Inequality) else None


def is_finite_everywhere(expression: cp.Expression) -> bool:
    return all(
        not demand.variables() or (isinstance(demand, Inequality) and demand.expr.is_nonpos())
        for demand in expression.domain
    )
