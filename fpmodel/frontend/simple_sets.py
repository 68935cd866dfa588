"""Recognises half-spaces, slabs, hyperplanes and balls, by the thousand."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.constraints import Equality, Inequality

from ..functions.sets import Ball2, Box, Zero
from ..linear.arrays import Array, largest, norm
from .assemble import pulled_back
from .collector import Collector, Stated
from .constraint_rules import state_constraint
from .reader import ComplexData


class Slab(NamedTuple):
    """lower ≤ normal · x ≤ upper, with a unit normal."""

    normal: Array
    lower: float
    upper: float


class Ball(NamedTuple):
    """‖x[entries] − centre‖ ≤ radius."""

    entries: Array
    centre: Array
    radius: float


def simple_set(constraints: list[cp.Constraint], variable: cp.Variable) -> Slab | Ball | None:
    """The set that the constraints describe, on the flat variable, if it is one of these."""
    if len(constraints) > 2 or any(variable.attributes.values()):
        return None
    sets = [_plain_row(constraint) or _read(constraint, variable) for constraint in constraints]
    if len(sets) == 1:
        return sets[0]
    first, second = sets
    if not (isinstance(first, Slab) and isinstance(second, Slab)):
        return None
    if first.normal @ second.normal < 0:
        second = Slab(-second.normal, -second.upper, -second.lower)
    both = Slab(first.normal, max(first.lower, second.lower), min(first.upper, second.upper))
    return both if np.array_equal(first.normal, second.normal) and both.lower <= both.upper else None


def _slab(row: Array, lower: float, upper: float) -> Slab | None:
    length = norm(row)
    is_proper = 0 < length < np.inf and lower <= upper and lower < np.inf and upper > -np.inf
    return Slab(row / length, lower / length, upper / length) if is_proper else None


def _plain_row(constraint: Any) -> Slab | None:
    """`a @ x` against a number, which the general reader would take ten times as long over."""
    if type(constraint) not in (Equality, Inequality):
        return None
    for sign, (product, side) in ((1.0, constraint.args), (-1.0, constraint.args[::-1])):
        if type(product) is MulExpression and type(side) is cp.Constant and product.shape == side.shape == ():
            row, x = product.args[:: 1 if type(product.args[0]) is cp.Constant else -1]
            plain = type(row) is cp.Constant and type(x) is cp.Variable and type(row.value) is np.ndarray
            if plain and row.value.dtype == float and not np.iscomplexobj(side.value):
                level = sign * float(side.value)
                return _slab(sign * row.value, level if type(constraint) is Equality else -np.inf, level)
    return None


def _read(constraint: cp.Constraint, variable: cp.Variable) -> Slab | Ball | None:
    if constraint.size != 1:
        return None
    into = Collector({})
    try:
        with np.errstate(all="ignore"):
            state_constraint(into, constraint, constraint)
    except ComplexData:
        return None
    if len(into.stated) != 1 or into.constraints or into.reader.columns.size != variable.size:
        return None
    function, argument = into.stated[0][:2]
    if isinstance(function, Ball2):
        return _ball(into.stated[0], float(function.radius[0]))
    if not isinstance(function, Box | Zero) or function.size != 1:
        return None
    lower, upper = (function.lower[0], function.upper[0]) if isinstance(function, Box) else (0.0, 0.0)
    row = np.bincount(*pulled_back(argument, np.ones(1), into.reader.columns), variable.size)
    return _slab(row, lower - argument.offsets()[0], upper - argument.offsets()[0])


def _ball(stated: Stated, radius: float) -> Ball | None:
    selection = stated.argument.selection
    if selection is None or stated.argument.reach:
        return None
    entries, scales = selection.columns, selection.value_array()
    scale = largest(scales)
    if not 0 < scale < np.inf or (np.abs(scales) != scale).any() or np.bincount(entries).max() > 1:
        return None
    return Ball(entries, -stated.argument.offsets() / scales, radius / scale)
