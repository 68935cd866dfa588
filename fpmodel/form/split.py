"""Sorts a Form's terms into the smooth part, the proxed part and the affine set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..functions.piecewise import Square
from ..functions.sets import Box, Zero
from ..functions.total_variation import TotalVariation
from ..linear.arrays import Array
from ..linear.maps import Dense, Gather, Sparse
from .form import Form, Term


@dataclass(eq=False, repr=False)
class Split:
    """Each list holds places in `form.terms`."""

    form: Form
    direct: list[int]  # functions of disjoint sets of variables, which share one prox with the bounds
    budget: int | None  # rows on disjoint sets of variables, such as a simplex's sum; also in that prox
    smooth: list[int]  # used through their gradients
    lifted: list[int]  # given a copy u = L x + c each; equalities need none, and come last

    def terms(self, places: list[int]) -> list[Term]:
        return [self.form.terms[place] for place in places]

    @cached_property
    def in_direct_term(self) -> Array:
        marked = np.zeros(self.form.size, dtype=bool)
        for term in self.terms(self.direct):
            assert isinstance(term.map, Gather)
            marked[term.map.index] = True
        return marked

    @cached_property
    def free(self) -> Array:
        """The variables that no bound or direct term touches."""
        return np.isinf(self.form.lower) & np.isinf(self.form.upper) & ~self.in_direct_term


def split_form(form: Form, gradients: str) -> Split:
    """`gradients` says which terms count as smooth: "any" differentiable one, "lipschitz" ones, or "none"."""
    smooth, direct, lifted = [], [], []
    taken = np.zeros(form.size, dtype=bool)
    for place in sorted(range(len(form.terms)), key=lambda k: -form.terms[k].function.size):
        term = form.terms[place]
        function = term.function
        if (
            gradients != "none"
            and function.differentiable
            and (gradients == "any" or function.smoothness is not None)
        ):
            smooth.append(place)
        elif (
            isinstance(term.map, Gather)
            and _joins_prox(form, term, term.map)
            and not taken[term.map.index].any()
        ):
            taken[term.map.index] = True
            direct.append(place)
        else:
            lifted.append(place)
    budget = None
    if gradients == "any" and len(lifted) == 1 and _is_budget(form, form.terms[lifted[0]], taken):
        budget = lifted.pop()
    lifted.sort(key=lambda k: [isinstance(form.terms[k].function, kind) for kind in (Zero, Square)])
    return Split(form, direct, budget, smooth, lifted)


def _joins_prox(form: Form, term: Term, selection: Gather) -> bool:
    """Whether the prox of the term plus the bounds and the diagonal quadratic is exact and cheap."""
    function = term.function
    if isinstance(function, Box | Zero) or not selection.distinct or not selection.scales.all():
        return False
    lower, upper = form.lower[selection.index], form.upper[selection.index]
    if function.width == 1:
        if function.finite:
            return True
        # Clipping must not leave the function's domain, u ≥ 0.
        highest = np.where(selection.scales > 0, upper, lower) * selection.scales + term.offset
        return not function.indicator and bool((highest > 0).all())
    curvature = function.groups(form.curvature[selection.index] / selection.scales**2)
    if (np.abs(curvature - curvature[0]) > 1e-12 * curvature[0]).any():
        return False
    if isinstance(function, TotalVariation) and selection.unscaled and not term.offset.any():
        return bool((lower == lower[0]).all() and (upper == upper[0]).all())
    return bool(np.isinf(lower).all() and np.isinf(upper).all())


def _is_budget(form: Form, term: Term, taken: Array) -> bool:
    function = term.function
    if not isinstance(function, Box | Zero) or term.map.entries > form.size:
        return False
    if not isinstance(term.map, Sparse | Dense) and function.size > 1:
        return False
    rows = term.map.sparse()
    uses = np.bincount(rows.indices, minlength=form.size)
    if uses.max() > 1 or uses[taken].any() or not (np.diff(rows.indptr).all() and rows.data.all()):
        return False
    ends = rows.data * form.lower[rows.indices], rows.data * form.upper[rows.indices]
    least, most = (
        np.add.reduceat(side(*ends), rows.indptr[:-1]) + term.offset for side in (np.minimum, np.maximum)
    )
    low, high = (function.lower, function.upper) if isinstance(function, Box) else (0.0, 0.0)
    return bool(((least <= high) & (most >= low)).all())
