"""Drives a splitting in a recorded program: rounds of steps, each ending in a check and a new balance."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...driver.anderson import Anderson
from ...driver.candidate import Scaling, Start
from ...driver.halpern import ANDERSON_STEPS, Restarted
from ...driver.standing import Standing
from ...form.form import Form
from ...form.split import split_form
from ...linear.entries import OrderedKKT, entries_of, piled_entries
from ...mappings.base import AffineSet, Mapping
from ...program.language import RECORDER, greatest, is_finite, least, repeat, select, variable, when
from .balance import initial_balance
from .douglas_rachford import DouglasRachford
from .parts import Copies, Separable


class RecordedSplitting:
    def __init__(self, form: Form, now: Form, scaling: Scaling, most_work: float | None) -> None:
        """The split and the metric are those of `now`, the Form at the parameters' present values."""
        present = split_form(now, "none")
        split = replace(present, form=form)
        split.free = present.free
        columns = np.sqrt(Separable(present).fitted(scaling.columns**2))
        rows = Copies(present, present.lifted).picked(scaling.rows)
        affine_set, present_set = (
            AffineSet(some.terms(split.lifted), columns, rows) for some in (split, present)
        )
        affine_set.map = matrix = piled_entries([term.map for term in affine_set.terms], form.size)
        system = OrderedKKT(
            matrix, entries_of(form.quadratic) if form.quadratic else None, most_work=most_work
        )
        self.method = DouglasRachford(split, Mapping(affine_set), {"system": system})
        self.tuning = SimpleNamespace()
        self.kept = self.tuning, system  # their attributes last from one run to the next
        RECORDER.get().keep(system, **system.unfactored())
        RECORDER.get().keep(self.tuning, balance=initial_balance(present, present_set))

    def record(self, standing: Standing, allowance: Any, stage: int) -> None:
        """Stops once the standing's work has reached the `allowance`, if there is one."""
        RECORDER.get().note("Douglas–Rachford splitting, from the best point so far.")
        self.method.memory["balance"] = self.tuning.balance
        _rounds(self.method, standing, allowance, stage)
        self.tuning.balance = select(standing.error < 1, self.method.balance, self.tuning.balance)


def _rounds(method: Restarted, standing: Standing, allowance: Any, stage: int) -> None:
    note = RECORDER.get().note
    method.extrapolating = method.accelerate and method.suits_anderson
    state = method.begin(Start(standing.x, standing.y))
    run = SimpleNamespace(state=state, steps=variable(0.0), going=variable(standing.is_open))
    anderson = Anderson(state.size, method.weighted(state).size)
    for _ in repeat(lambda: run.going, run, standing, anderson, *method.parts):
        anchor = run.state
        steps = SimpleNamespace(age=variable(0.0), before=run.state, image=run.state)
        length = least(greatest(5.0, 0.3 * run.steps), standing.max_iter - standing.iterations)
        for _ in repeat(lambda: steps.age < length, steps, run, standing, anderson, *method.parts):  # noqa: B023
            note("The step.")
            steps.before, steps.image = state, image = run.state, method.look(run.state)
            run.state = image
            if method.accelerate:
                note("Its acceleration: Anderson's extrapolation at first, and then Halpern's anchoring.")
                run.state = state.copy()
                method.blend(run.state, image, anchor, steps.age)
            if method.extrapolating:
                move = image - state
                extrapolated = anderson.following(method.relaxed(state, move), method.weighted(move))
                run.state = select(run.steps < ANDERSON_STEPS, extrapolated, run.state)
            steps.age, run.steps = steps.age + 1, run.steps + 1
            standing.count_step()
        note("The candidate: variables, the terms' arguments, and their multipliers.")
        standing.consider(method.candidate(0, steps.before, steps.image), stage)
        run.going = (
            standing.is_open & (allowance is None or standing.work < allowance) & is_finite(run.state.sum())
        )
        for _ in when(run.going & method.accelerate, run, anderson, *method.parts):
            note("Balance the primal and dual steps by how far each side has moved.")
            before, restart = method.balance, method.rebalanced(steps.image.copy())
            afresh = (method.balance != before) | (run.steps >= ANDERSON_STEPS) | (not method.extrapolating)
            run.state = select(afresh, restart, run.state)
            anderson.forget(afresh)
