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
from ...linear.entries import Entries, OrderedKKT, entries_of, piled_entries
from ...linear.maps import Gather
from ...mappings.base import AffineSet, Mapping
from ...mappings.diagonal import AveragedProjections
from ...mappings.factorised import Projection
from ...program.holders import symbols_in
from ...program.language import (
    RECORDER,
    Unrecordable,
    greatest,
    is_finite,
    least,
    repeat,
    select,
    unrecorded,
    variable,
    when,
)
from .balance import initial_balance
from .douglas_rachford import DouglasRachford
from .fm_hsdm import FejerMonotone
from .forward_backward import ForwardBackward
from .parts import Copies, Separable
from .primal_dual import PrimalDual

SPLITTINGS = ("douglas-rachford", "forward-backward", "primal-dual", "fm-hsdm")
_GRADIENTS = {"forward-backward": "any", "fm-hsdm": "lipschitz"}


class RecordedSplitting:
    def __init__(self, name: str, form: Form, now: Form, scaling: Scaling, most_work: float | None) -> None:
        """The split and the metric are those of `now`, the Form at the parameters' present values."""
        present, recorder = split_form(now, _GRADIENTS.get(name, "none")), RECORDER.get()
        split = replace(present, form=form)
        split.free = present.free
        self.name, self.tuning = name, SimpleNamespace()
        self.kept: tuple[Any, ...] = (self.tuning,)  # their attributes last from one run to the next
        self.method: Any
        if name == "forward-backward":
            if split.lifted or split.budget is not None:
                raise Unrecordable("forward-backward has no recorded prox for the constraints' rows")
            self.method = ForwardBackward(split, {}, metric=ForwardBackward(present, {}).metric)
            recorder.keep(self.tuning, length=1.0)
            return
        columns = np.sqrt(Separable(present).fitted(scaling.columns**2))
        rows = Copies(present, present.lifted).picked(scaling.rows)
        affine_set, present_set = (
            AffineSet(some.terms(split.lifted), columns, rows) for some in (split, present)
        )
        maps = [term.map for term in affine_set.terms]
        if name != "primal-dual" or all(isinstance(part, Entries | Gather) for part in maps):
            affine_set.map = matrix = piled_entries(maps, form.size)
        recorder.keep(self.tuning, balance=initial_balance(present, present_set))
        if name == "douglas-rachford":
            system = OrderedKKT(
                matrix, entries_of(form.quadratic) if form.quadratic else None, most_work=most_work
            )
            self.method, self.kept = (
                DouglasRachford(split, Mapping(affine_set), {"system": system}),
                (self.tuning, system),
            )
            recorder.keep(system, **system.unfactored())
            return
        if symbols_in(maps) or not split.lifted:
            raise Unrecordable(f"{name} needs an affine set whose matrix has no parameter")
        mapping: Any = AveragedProjections(affine_set) if name == "primal-dual" else Projection(affine_set)
        self.method = (PrimalDual if name == "primal-dual" else FejerMonotone)(split, mapping, {})
        with unrecorded():
            self.method.lipschitz  # noqa: B018  (it is found from numbers, or not at all)
        if name == "fm-hsdm":
            mapping.factor(OrderedKKT(matrix, None, most_work=most_work))

    def record(self, standing: Standing, allowance: Any, stage: int) -> None:
        """Stops once the standing's work has reached the `allowance`, if there is one."""
        RECORDER.get().note(f"The {self.name} method, from the best point so far.")
        ((key, tuned),) = vars(self.tuning).items()
        self.method.memory[key] = tuned
        if isinstance(self.method, ForwardBackward):
            _descent(self.method, standing, allowance, stage)
        else:
            _rounds(self.method, standing, allowance, stage)
        setattr(self.tuning, key, select(standing.error < 1, getattr(self.method, key), tuned))


def _descent(method: ForwardBackward, standing: Standing, allowance: Any, stage: int) -> None:
    note = RECORDER.get().note
    method.begin(standing.x)

    def is_going() -> Any:
        return standing.is_open & is_finite(method.size) & (allowance is None or standing.work < allowance)

    for _ in repeat(is_going, standing, method, method.g):
        end = least(standing.iterations + 5, standing.max_iter)
        for _ in repeat(lambda: standing.iterations < end, standing, method, method.g):  # noqa: B023
            note(
                "The step: along the gradient and through the prox, shortened if need be; then the momentum."
            )
            method.advance()
            standing.count_step()
        note("The candidate: variables, the terms' arguments, and their multipliers.")
        standing.consider(method.candidate(0, method.half, method.images), stage)
        method.lengthen()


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
