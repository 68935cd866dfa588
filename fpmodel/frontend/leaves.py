"""Finds the parameters and ids that a problem uses, including those that cvxpy does not list."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from ..errors import ModelError
from .refusals import NoValue

_ONLY_ARGUMENTS = {AffAtom, cp.constraints.Equality, cp.constraints.Inequality}


def lineage(node: Any) -> tuple[type, ...]:
    """Its class and their bases. cvxpy's classes are abstract, which makes `isinstance` many times slower."""
    return type(node).__mro__


def survey(*items: Any) -> list[Any]:
    """Every parameter of these problems, constraints or expressions.

    Also keeps the ids that cvxpy gives from now on clear of theirs: what is unpickled brings ids that this
    process has not handed out yet.
    """
    leaves: dict[int, Any] = {}
    stack, seen, highest = list(reversed(items)), set(), 0
    while stack:
        node = stack.pop()
        if type(node) is cp.Constant or id(node) in seen:
            continue
        seen.add(id(node))
        kinds = lineage(node)
        if cp.Variable in kinds or cp.Parameter in kinds:
            _require_alike(leaves.setdefault(node.id, node), node)
            stack += [bound for bound in node.bounds or () if cp.Expression in lineage(bound)]
        elif cp.Problem in kinds:
            stack += [*reversed(node.constraints), node.objective]
        else:
            highest = max(highest, node.id) if cp.Constraint in kinds else highest
            stack += () if _ONLY_ARGUMENTS.intersection(kinds) else _besides_arguments(node)
            stack += reversed(node.args)
    reserve_ids(max([highest, *leaves]) + 1)
    return [leaf for leaf in leaves.values() if cp.Parameter in lineage(leaf)]


def reserve_ids(first_free: int = 0) -> int:
    """Keep new ids from falling below `first_free`, and return the next one."""
    ID_COUNTER.count = max(ID_COUNTER.count, first_free)
    return ID_COUNTER.count


def require_values(parameters: list[Any]) -> None:
    for parameter in parameters:
        # A callback's value is computed, never stored.
        if parameter._value is None and parameter.value is None:
            raise NoValue(
                f"The parameter {parameter.name()} has no value; it must have a .value before solving."
            )


def _besides_arguments(node: Any) -> list[Any]:
    """Such as a perspective's function or a cone's exponents; another package's node is also asked."""
    held = [value for value in vars(node).values() if cp.Expression in lineage(value)]
    return held if type(node).__module__.startswith("cvxpy.") else held + node.parameters()


def _require_alike(first: Any, second: Any) -> None:
    """cvxpy takes leaves with one id for one leaf, which is right only if they are copies."""
    if first is second:
        return
    facts = [(isinstance(leaf, cp.Variable), leaf.name(), leaf.shape) for leaf in (first, second)]
    if facts[0] != facts[1]:
        raise ModelError(
            f"{first.name()} of shape {first.shape} and {second.name()} of shape {second.shape} have the "
            f"same id, {first.id}, as happens when they were made in different processes. "
            "Pass what you unpickle through copy.deepcopy, which gives it new ids."
        )
