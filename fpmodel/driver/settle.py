"""Puts entries that sit on a bound exactly on it, provided that the judge still accepts the answer."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..form.form import Form
from ..linear.arrays import Array, largest, norm
from .candidate import Candidate, Scaling
from .judge import Verdict

_REPAIR_STEPS, _MOST_RECHECKED = 200, 2000
# Estimated seconds that a repair may take. A model for which that cuts it short gets only one try.
_REPAIR_SECONDS = 4e-3


def settled(
    form: Form, scaling: Scaling, found: Candidate, tol: float, accept: Callable[[Candidate], Verdict | None]
) -> tuple[Candidate, Verdict] | None:
    """A solution near `found` with such entries on their bounds, if there are any and `accept` passes it."""
    x, columns = found.x, scaling.columns
    bound = np.where(x - form.lower <= form.upper - x, form.lower, form.upper)
    distance = np.abs(x - bound)
    if not found.interior and form.size > _MOST_RECHECKED and not distance.all():
        return None  # a prox has put them there
    reach = (largest(x / columns) or 1.0) * columns
    allowed = np.maximum(reach, np.minimum(columns, 1.0))  # all of x may be noise around zero
    if not ((distance > 0) & (distance <= math.sqrt(tol) * allowed)).any():
        return None
    gradient = form.linear + form.curvature * x + (form.quadratic.apply(x) if form.quadratic else 0.0)
    pull = form.adjoint(found.y)
    strongest = max(largest(gradient * columns), largest(pull * columns)) or 1.0
    pressure = np.sign(x - bound) * (gradient + pull) * columns / strongest
    # Of an entry's distance and the force that presses it on its bound, a solution has one at zero.
    pressed = distance <= np.minimum(pressure, math.sqrt(tol)) * allowed
    touching = distance <= tol * np.minimum(reach, 1 + np.abs(x))
    tried = x
    steps = int(_REPAIR_SECONDS / (2 * sum(term.map.cost for term in form.terms) + 4e-9 * form.size + 1e-6))
    for held in (pressed | touching, pressed, pressed & touching)[: 3 if steps >= _REPAIR_STEPS / 4 else 1]:
        moved = np.where(held, bound, x)
        if np.array_equal(moved, x) or np.array_equal(moved, tried):
            continue
        tried = moved
        for repair in (False, True):
            point = _repaired(form, scaling, found, moved, held, steps) if repair else moved
            candidate = _at(form, found, point)
            if verdict := accept(candidate):
                return candidate, verdict
    return None


def _at(form: Form, found: Candidate, x: Array) -> Candidate:
    """The same multipliers at another point. Moving u within a set changes the pair's gap by ⟨y, Δu⟩."""
    image, u = form.apply(x) + form.offset, found.u.copy()
    for term, rows in zip(form.terms, form.slices, strict=True):
        if term.function.indicator:
            u[rows] = term.function.prox(image[rows], 1.0)
    slack = found.slack + max(float(found.y @ (found.u - u)), 0.0)
    return replace(found, x=x, u=u, slack=slack, image=image, pull=None)


def _repaired(form: Form, scaling: Scaling, found: Candidate, moved: Array, held: Array, steps: int) -> Array:
    """The free entries take up what the held ones gave, so that the binding rows stay where they were."""
    force = np.abs(found.y) / scaling.rows
    rows = scaling.rows * (force > 1e-4 * largest(force))
    for term, part in zip(form.terms, form.slices, strict=True):
        # An equation binds whatever its multiplier: a push either way is taken back.
        pushes = (term.function.prox(found.u[part] + push, 1.0) for push in (1.0, -1.0))
        if term.function.indicator:
            rows[part] = np.where(np.equal(*pushes), scaling.rows[part], rows[part])
    columns = scaling.columns * ~held
    residual = rows * form.apply(found.x - moved)
    # Conjugate gradients on the normal equations, which find the least change.
    change, direction = np.zeros(form.size), columns * form.adjoint(rows * residual)
    slope = first = norm(direction)
    for _ in range(min(steps, _REPAIR_STEPS)):
        if slope <= 1e-6 * first:
            break
        image = rows * form.apply(columns * direction)
        step = (slope / norm(image)) ** 2
        change, residual = change + step * direction, residual - step * image
        descent = columns * form.adjoint(rows * residual)
        direction, slope = descent + (norm(descent) / slope) ** 2 * direction, norm(descent)
    return np.clip(moved + columns * change, form.lower, form.upper)
