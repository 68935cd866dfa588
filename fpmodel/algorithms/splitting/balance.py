"""A first guess at the balance between primal and dual steps."""

import math
from typing import Any

import numpy as np

from ...form.split import Split
from ...linear.arrays import Array, joined, norm
from ...mappings.base import AffineSet


def first_balance(split: Split, affine_set: AffineSet, memory: dict[str, Any]) -> float:
    """The one that an earlier solve ended with, or else a guess."""
    return memory["balance"] if "balance" in memory else initial_balance(split, affine_set)


def initial_balance(split: Split, affine_set: AffineSet) -> float:
    """The size of the multipliers over the size of the solution, both guessed from the scaled data."""
    form, scales = split.form, np.sqrt(affine_set.x_steps)
    nearest = np.minimum(np.maximum(0.0, form.lower), form.upper)
    curved = form.curvature > 0
    pulled = np.where(curved, -form.linear / np.where(curved, form.curvature, 1.0), 0.0)
    x = np.minimum(np.maximum(pulled, form.lower), form.upper) if curved.any() else nearest
    offset = joined([term.offset for term in affine_set.terms])
    size = math.hypot(norm(x / scales), norm(offset / np.sqrt(affine_set.row_steps))) or 1.0
    forces = [norm(scales * (form.linear + form.curvature * x))]
    for term in form.terms:
        if not term.function.indicator:
            argument = _typical(term.offset, size / math.sqrt(form.size + affine_set.height))
            # Outside a barrier's domain a short step would report an enormous slope.
            step = 1e-6 * (np.abs(argument).mean() or 1.0) if term.function.finite else 1.0
            if not term.function.finite:
                argument = term.function.prox(argument, step)
            slope = (argument - term.function.prox(argument, step)) / step
            forces.append(math.sqrt(term.map.row_squares(affine_set.x_steps) @ slope**2))
    force = math.hypot(*forces)
    return force / size if 0 < force < math.inf else 1.0


def _typical(offset: Array, size: float) -> Array:
    return offset + size * (1.5 + np.cos(np.arange(offset.size)))
