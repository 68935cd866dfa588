"""Finding one fixed point by iterating, or evidence that there is none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from ..linear.arrays import Array, norm
from ..operators.base import Operator
from ..plans.deadline import keep_time

Step = Callable[[Array], Array]

_MEMORY = 20
_REACH = 1e5  # an extrapolation goes at most this many plain steps, so a drift cannot pass for convergence


class Found(NamedTuple):
    point: Array
    residual: float  # ‖x − step(x)‖
    steps: int
    converged: bool


def flattened(operator: Operator, shape: tuple[int, ...]) -> Step:
    return lambda x: operator.apply(x.reshape(shape)).ravel()


def firm_step(operator: Operator, shape: tuple[int, ...]) -> Step:
    """The relaxation of the operator that is firmly nonexpansive, on flat vectors."""
    weight = min(0.5 / operator.alpha, 1e6) or 0.5

    def step(x: Array) -> Array:
        image = operator.apply(x.reshape(shape)).ravel()
        return image if weight == 1 else x + weight * (image - x)

    return step


def find_fixed_point(step: Step, start: Array, tol: float, limit: int) -> Found:
    """Iterate an averaged map, with Anderson extrapolation wherever that does not raise the residual."""
    x, move = start, step(start) - start
    images: list[Array] = []  # differences of successive step(x)
    changes: list[Array] = []  # and of successive moves
    steps = 1
    while (size := norm(move)) > tol * (1 + norm(x)):
        if steps >= limit:
            return Found(x, size, steps, False)
        keep_time()
        new = x + move
        if changes:
            jump = np.linalg.lstsq(np.array(changes).T, move, rcond=1e-10)[0] @ np.array(images)
            new = new - jump * min(1.0, _REACH * size / (norm(jump) or 1.0))
        new_move = step(new) - new
        steps += 1
        if changes and norm(new_move) > size:
            images, changes = [], []
            continue
        images = [*images[1 - _MEMORY :], new + new_move - x - move]
        changes = [*changes[1 - _MEMORY :], new_move - move]
        x, move = new, new_move
    return Found(x, size, steps, True)


def polished(step: Step, start: Array, limit: int) -> Found:
    """From near a fixed point, go on for as long as the residual keeps falling."""
    best, steps = Found(start, norm(step(start) - start), 1, True), 0
    while best.residual > 0 and steps < limit:
        found = find_fixed_point(step, best.point, 0.0, 20)
        steps, falling = steps + found.steps, found.residual < 0.7 * best.residual
        best = min(best, found, key=lambda one: one.residual)
        if not falling:
            break
    return best


def empty_radius(step: Step, found: Found) -> float:
    """How far from the origin, at least, any fixed point of a firmly nonexpansive map lies.

    Every fixed point x has ⟨x − z, z − step(z)⟩ ≤ 0, for any z. A z far along the drift gives a large radius.
    """
    far = found.point + 1e10 * (step(found.point) - found.point)
    far = find_fixed_point(step, far, 0.0, 100).point
    move = step(far) - far
    return float(far @ move) / norm(move) if norm(move) > 1e-12 * norm(far) else 0.0


def drift_evidence(step: Step, found: Found) -> str:
    """A sentence if the iteration shows that there is no fixed point; otherwise nothing."""
    try:
        radius = empty_radius(step, found)
    except ModelError:  # a callable may overflow so far out
        return ""
    if radius < max(1e6, 1e8 * found.residual):
        return ""
    return (
        f"its iterates drift by {found.residual:.3g} a step, and none lies within {radius:.0e} of the origin"
    )
