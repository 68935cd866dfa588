"""Verifies directions that prove a Form infeasible or unbounded."""

import math

import numpy as np

from ..form.form import Form
from ..linear.arrays import Array, joined, largest, norm
from .candidate import Scaling
from .judge import NOISE

# A certificate must rule out every point up to this many times the size of the data.
MARGIN = 1e7


def infeasibility(form: Form, scaling: Scaling, ray: Array, x: Array) -> tuple[Array, Array] | None:
    """Multipliers of the rows and the bounds that add up to the impossible 0 ≤ −1, if the ray gives them."""
    if not 0 < largest(ray) < math.inf:
        return None
    ray = ray / largest(ray)
    parts = [term.function.support(ray[rows]) for term, rows in zip(form.terms, form.slices, strict=True)]
    y, support = joined([part[0] for part in parts]), sum(part[1] for part in parts)
    if not y.any():
        return None
    pull = form.adjoint(y)
    bound = np.where(pull > 0, form.lower, form.upper)
    held = np.isfinite(bound)
    pushes = np.where(held, bound, 0.0) * pull
    excess = float(y @ form.offset + pushes.sum()) - support
    magnitude = float(np.abs(y) @ np.abs(form.offset) + np.abs(pushes).sum()) + abs(support)
    if not excess > max(1e-9 * magnitude, NOISE * float(np.abs(y).sum())):
        return None
    # Any feasible point x has ⟨loose, x⟩ ≤ −excess.
    loose = np.where(held, 0.0, pull)
    data = max(magnitude / norm(y / scaling.rows), largest(scaling.rows * form.offset))
    if norm(loose * scaling.columns) * MARGIN * data > excess or np.abs(loose) @ np.abs(x) > 0.1 * excess:
        return None
    return y / excess, (loose - pull) / excess


def is_unbounded_along(form: Form, scaling: Scaling, ray: Array) -> bool:
    """Whether the objective falls for ever along the ray, from any feasible point."""
    ray = np.where(np.isfinite(np.where(ray > 0, form.upper, form.lower)) | (form.curvature > 0), 0.0, ray)
    length = norm(ray / scaling.columns)
    if not 0 < length < math.inf:
        return False
    ray = ray / length
    slope, magnitude = float(form.linear @ ray), float(np.abs(form.linear) @ np.abs(ray))
    if slope >= 0 and all(term.function.indicator for term in form.terms):
        return False
    image, strayed = form.apply(ray), 0.0
    for term, rows in zip(form.terms, form.slices, strict=True):
        nearest, growth = term.function.recession(image[rows])
        slope, magnitude = slope + growth, magnitude + abs(growth)
        strayed = math.hypot(strayed, norm(scaling.rows[rows] * (image[rows] - nearest)))
    cost = max(norm(scaling.columns * form.linear), magnitude)
    if not -slope > 1e-9 * cost or strayed * MARGIN * cost > -slope:
        return False
    if form.quadratic is None:
        return True
    stiffness = largest(form.quadratic.diagonal() * scaling.columns**2)
    return norm(scaling.columns * form.quadratic.apply(ray)) * MARGIN * 100 <= stiffness
