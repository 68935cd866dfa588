"""Applies the reductions in turn, for as long as they remove a good share of the model."""

import numpy as np

from ...form.form import Form
from ...functions.cones import SecondOrderCone
from ...functions.sets import Box, Zero
from ...linear.arrays import Array
from ...linear.composite import blocks_of
from ...linear.implicit import Stencil
from ...linear.maps import Gather, Sparse
from .epigraphs import without_epigraphs, without_norm_bounds
from .reduction import Reduction
from .rows import without_needless_rows
from .stack import Stack
from .variables import without_fixed, without_names

PASSES = (without_fixed, without_names, without_epigraphs, without_norm_bounds, without_needless_rows)
MOST_ROUNDS = 4
# A reduction rewrites all the rows, so it must remove this many of them or of the variables, and this share.
FEWEST, LEAST_SHARE = 20, 0.02


class Presolved:
    def __init__(self, stated: Form, reductions: list[Reduction]) -> None:
        self.stated, self.reductions = stated, reductions
        self.form = reductions[-1].form if reductions else stated

    def reduced(self, x: Array) -> Array:
        for reduction in self.reductions:
            x = x[reduction.kept]
        return x

    def values(self, x: Array) -> Array:
        for reduction in reversed(self.reductions):
            x = reduction.values(x)
        return x

    def multipliers(self, y: Array, held: Array) -> tuple[Array, Array]:
        """Of the stated terms' rows and bounds."""
        if not self.reductions:
            return y, held
        both, form = np.concatenate([y, held]), self.stated
        for reduction in reversed(self.reductions):
            both = reduction.multipliers(both)
        y, held = both[: form.offset.size], both[form.offset.size :]
        return y, held * np.isfinite(np.where(held > 0, form.upper, form.lower))

    def sources(self, place: int) -> list[int]:
        """The stated terms that went into one of the Form's."""
        places = [place]
        for reduction in reversed(self.reductions):
            places = sorted({outer for inner in places for outer in reduction.sources[inner]})
        return places


def presolve(stated: Form, owners: Array) -> Presolved:
    """`owners` gives the variable that each entry of x belongs to."""
    form, reductions, stack, idle = stated, list[Reduction](), None, 0
    for reduce in PASSES * MOST_ROUNDS:
        if idle == len(PASSES) or not _may_shrink(form):
            break
        stack = stack or Stack(form)
        fewest = max(FEWEST, int(LEAST_SHARE * min(form.size, stack.height)))
        if (reduction := reduce(stack, owners, fewest)) is None:
            idle += 1
            continue
        reductions.append(reduction)
        form, owners, stack, idle = reduction.form, owners[reduction.kept], None, 0
    return Presolved(stated, reductions)


def _may_shrink(form: Form) -> bool:
    """Every reduction starts from constraints' sparse entries, and a stencil needs x as it is numbered."""
    constraints = (term for term in form.terms if isinstance(term.function, Box | Zero | SecondOrderCone))
    blocks = (block.map for term in constraints for block in blocks_of(term.map))
    rows = sum(part.shape[0] for part in blocks if isinstance(part, Sparse | Gather))
    return rows >= FEWEST and not any(isinstance(term.map, Stencil) for term in form.terms)
