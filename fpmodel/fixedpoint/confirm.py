"""Holds an answer against the constraints as the user stated them, whatever was concluded from those."""

import cvxpy as cp
import numpy as np

from ..frontend.trees import dense
from ..linear.arrays import Array, largest, norm
from ..operators.constraints import FixedPoint
from ..operators.vetting import brief
from .binding import spread
from .probing import fixed_points_in
from .resolution import Resolution


def unmet(problem: cp.Problem, resolution: Resolution, tol: float) -> str:
    """A sentence about a constraint that the variables' values do not meet; nothing if they meet all."""
    allowed = max(10 * tol, 1e-8)
    lengths = {
        whole.id: max((resolution.computed.get(part.id, 0.0) for part in parts), default=0.0)
        for whole, parts in resolution.parts
    }
    failing = [
        one for one in fixed_points_in(problem.constraints) if not _fixed(one, lengths.get(one.id), allowed)
    ]
    for inner, optimum in resolution.optima:
        moves = {x.id: _sizes(dense(x.value), lengths.get(inner.id) or 1.0) for x in inner.cost.variables()}
        if not abs(dense(inner.cost.value).item() - optimum) <= allowed * (
            abs(optimum) + spread(inner.cost, moves)
        ):
            failing.append(inner)
    if failing:
        return f"{brief(failing[0], 70)} holds less closely than tol asks."
    for space, x in resolution.spaces:
        point = dense(x.value).ravel()
        if not space.distance(point) <= allowed * (norm(point) + norm(space.model.offset) or 1.0) + 1e-12:
            operator = space.model.operator
            return f"{operator} barely moves this point, yet no fixed point is as near as tol asks."
    return ""


def _sizes(point: Array, length: float) -> Array:
    """Each entry's own size, and a share of the others', whose errors the operators pass to it."""
    return np.abs(point) + 1e-3 * largest(point.ravel()) + length


def _fixed(constraint: FixedPoint, length: float | None, allowed: float) -> bool:
    """Entry by entry, where the conclusion rests on numbers that an earlier stage computed."""
    point = dense(constraint.expression.value)
    move = constraint.operator.apply(point) - point
    if length:
        return bool((np.abs(move) <= allowed * _sizes(point, length)).all())
    return norm(move.ravel()) <= allowed * (1 + norm(point.ravel()))
