"""The values of expressions at the variables' present values.

cvxpy's own `.value` recurses, visits a shared subtree once for each use, and trusts each atom to return
its declared shape. `upper_tri`, for one, does not, and what is added to it is then broadcast wrongly.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom


def value_of(root: Any) -> Any:
    """A dense or sparse array of the expression's shape, or None if a variable has no value."""
    values: dict[int, Any] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        if id(node) in values:
            stack.pop()
        elif not node.size:
            values[id(node)] = np.zeros(node.shape)
        elif type(node)._value_impl is not Atom._value_impl:
            values[id(node)] = _shaped(_own_value(node), node)
        elif unknown := [arg for arg in node.args if id(arg) not in values]:
            stack += unknown
        else:
            args = [values[id(arg)] for arg in node.args]
            missing = any(arg is None for arg in args)
            values[id(node)] = None if missing else _shaped(node.numeric(args), node)
    return values[id(root)]


def sides_and_violation(constraint: Any) -> tuple[list[Any], Any]:
    """The values of a constraint's arguments, and by how much they miss it."""
    sides = [value_of(arg) for arg in constraint.args]
    sides = [side.toarray() if sp.issparse(side) else side for side in sides]
    if type(constraint) is cp.constraints.Inequality:
        return sides, np.maximum(np.real(sides[0] - sides[1]), 0.0)
    if type(constraint) is cp.constraints.Equality:
        return sides, np.abs(sides[0] - sides[1])
    if isinstance(constraint, cp.constraints.NonNeg | cp.constraints.NonPos | cp.constraints.PSD):
        constraint = type(constraint)(cp.Constant(sides[0]))
    return sides, constraint.violation()


def _own_value(node: Any) -> Any:
    if getattr(node, "sparse_idx", None) is None:
        return node.value
    return None if node._value is None else node.value_sparse.toarray()


def _shaped(value: Any, node: Any) -> Any:
    if value is None or sp.issparse(value):
        return value
    value = np.asarray(value)
    return value.reshape(node.shape) if value.size == node.size else value
