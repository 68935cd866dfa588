"""Runs an algorithm on a Form in which the diagonal quadratic, or some bounds, have become terms.

The Form keeps both inside the prox. The papers' methods take the first by its gradient, and the second as
part of the affine set or as a function of its own.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...driver.candidate import Candidate, Scaling, Start
from ...form.form import Form, Term
from ...form.split import Split, split_form
from ...functions.piecewise import Square
from ...functions.sets import Box, Zero
from ...linear.arrays import Array
from ...linear.maps import gather


def _with_smooth_diagonal(split: Split) -> Split:
    form = split.form
    index = np.flatnonzero(form.curvature)
    if not index.size:
        return split
    squares = Square(index.size, 1, form.curvature[index] / 2)
    term = Term(squares, gather(index, 1.0, form.size), np.zeros(index.size))
    restated = replace(form, curvature=np.zeros(form.size), terms=[*form.terms, term])
    return replace(split, form=restated, smooth=[*split.smooth, len(form.terms)])


def _with_lifted_bounds(split: Split, chosen: Array) -> Split:
    """The bounds of the chosen variables as the last lifted term: equalities if they all pin, or a box."""
    form, index = split.form, np.flatnonzero(chosen)
    if not index.size:
        return split
    lower, upper, selection = form.lower[index], form.upper[index], gather(index, 1.0, form.size)
    if (lower == upper).all():
        term = Term(Zero(index.size, 1), selection, -lower)
    else:
        term = Term(Box(index.size, 1, lower, upper), selection, np.zeros(index.size))
    lower, upper = np.where(chosen, -np.inf, form.lower), np.where(chosen, np.inf, form.upper)
    restated = replace(form, lower=lower, upper=upper, terms=[*form.terms, term])
    return replace(split, form=restated, lifted=[*split.lifted, len(form.terms)])


class Restating(NamedTuple):
    """How to split a Form, and to measure distances in it."""

    gradients: str  # as for `split_form`
    lifted_bounds: str = "none"  # or "pinning" or "all"
    smooth_diagonal: bool = False
    euclidean: bool = False

    def split(self, form: Form) -> Split:
        split = split_form(form, self.gradients)
        if self.lifted_bounds != "none":
            bounded = np.isfinite(form.lower) | np.isfinite(form.upper)
            split = _with_lifted_bounds(
                split, bounded if self.lifted_bounds == "all" else form.lower == form.upper
            )
        return _with_smooth_diagonal(split) if self.smooth_diagonal else split

    def scaling(self, split: Split, stated: Scaling) -> Scaling:
        """The added terms are selections, so their rows are scaled as their variables are."""
        form = split.form
        if self.euclidean:
            return Scaling(np.ones(form.size), np.ones(form.offset.size))
        added = [
            term for term, rows in zip(form.terms, form.slices, strict=True) if rows.start >= stated.rows.size
        ]
        rows = [stated.rows, *(1 / term.map.apply(stated.columns) for term in added)]
        return Scaling(stated.columns, np.concatenate(rows))


class OnRestatedForm:
    """Carries starts to the restated Form, and candidates back to the stated one."""

    def __init__(self, inner: Any, stated: Form) -> None:
        self.inner, self.stated = inner, stated
        self.accelerate = inner.accelerate

    def describe(self) -> str:
        return self.inner.describe()

    def _extended(self, start: Start) -> Start:
        """A bound's multiplier is whatever force is left on its variable."""
        form, (x, y) = self.stated, start
        if y is None:
            return start
        force = form.linear + form.curvature * x + form.adjoint(y)
        force = force + form.quadratic.apply(x) if form.quadratic else force
        added = self.inner.split.form.terms[len(form.terms) :]
        return Start(x, np.concatenate([y, *(-term.map.apply(force) for term in added)]))

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        form, rows = self.stated, self.stated.offset.size
        for found in self.inner.iterate(self._extended(start), tol, limit):
            yield Candidate(found.steps, found.x.clip(form.lower, form.upper), found.u[:rows], found.y[:rows])
