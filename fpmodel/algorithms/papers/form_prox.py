"""The Euclidean prox of a whole Form: its objective, with its constraints as an indicator."""

from dataclasses import replace

import numpy as np

from ...driver.candidate import Candidate, Scaling, Start
from ...driver.driver import Driver, Limits, Stage
from ...form.form import Form
from ...form.split import split_form
from ...linear.arrays import Array
from ...linear.timings import CALL
from ..newton.method import NewtonMultiplier
from ..splitting.parts import Separable

INNER_TOLERANCE = 1e-11


class EmptyDomain(Exception):
    """The constraints cannot be met; `args[0]` holds the multipliers that show it."""


class FormProx:
    """In closed form where the terms share one prox, and otherwise by Newton steps from the last answer."""

    def __init__(self, form: Form, scaling: Scaling) -> None:
        self.form, self.scaling = form, scaling
        self.closed: Separable | None = None
        self.multipliers: Array | None = None
        self.last: Array | None = None
        for gradients in ("none", "any"):
            split = split_form(form, gradients)
            if not (self.closed or split.lifted or split.smooth or form.quadratic):
                g = Separable(split)
                self.closed = g if np.allclose(g.fitted(np.ones(form.size)), 1.0, 1e-12, 0.0) else None

    @property
    def precision(self) -> float:
        return 1e-14 if self.closed else 1e-10

    @property
    def cost(self) -> float:
        if self.closed:
            return self.closed.cost + 30 * CALL
        return 1e-3 + 3 * NewtonMultiplier(self.form, self.scaling).step_cost

    def forget(self) -> None:
        self.last = self.multipliers = None

    def value(self, found: Candidate) -> float:
        form, x = self.form, found.x
        total = form.quadratic_value(x)
        parts = zip(form.terms, form.slices, strict=True)
        return total + sum(term.function.value(found.u[rows]) for term, rows in parts)

    def __call__(self, centre: Array, step: float) -> Candidate:
        if self.closed is None:
            return self._solved(centre, step)
        u, y = np.zeros((2, self.form.offset.size))
        self.closed.set_steps(step)
        return Candidate(0, self.closed.prox(centre, (u, y)), u, y)

    def _solved(self, centre: Array, step: float) -> Candidate:
        """In terms of the move from the centre, so that a short step cancels no digits."""
        form = self.form
        slope = form.linear + form.curvature * centre
        moved = Form(
            slope + form.quadratic.apply(centre) if form.quadratic else slope,
            form.curvature + 1 / step,
            form.quadratic,
            form.lower - centre,
            form.upper - centre,
            0.0,
            [replace(term, offset=term.offset + term.map.apply(centre)) for term in form.terms],
        )
        stages = [Stage("", NewtonMultiplier(moved, self.scaling), 30)]
        start = Start(np.zeros(form.size) if self.last is None else self.last - centre, self.multipliers)
        outcome = Driver(moved, self.scaling, Limits(INNER_TOLERANCE)).run(stages, start)
        if outcome.reason == "interrupted":
            raise KeyboardInterrupt
        if outcome.certificate:
            raise EmptyDomain(outcome.certificate[0])
        best = outcome.best
        self.last, self.multipliers = (centre + best.x).clip(form.lower, form.upper), best.y
        return Candidate(0, self.last, best.u, best.y, best.slack)
