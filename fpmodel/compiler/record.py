"""Records a whole solve as a Program: the update from the parameters, the set-up, steps and checks."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..algorithms.interior.recorded import RecordedInterior
from ..algorithms.splitting.recorded import SPLITTINGS, RecordedSplitting
from ..driver.judge import Judge
from ..driver.standing import FALLING, INFEASIBLE, INVALID, OPTIMAL, UNBOUNDED, UNFINISHED, Standing
from ..form.changes import Point
from ..frontend.audit import Audit, recorded_values
from ..frontend.model import Model
from ..frontend.naming import short_name
from ..program.language import (
    Unrecordable,
    failing_as_unrecordable,
    greatest,
    least,
    repeat,
    select,
    variable,
    when,
)
from ..program.nodes import Program
from ..program.recorder import Recorder
from ..program.symbols import all_of
from .attempts import blur_of
from .open_form import OpenForm
from .update import open_model

INTERIOR = "interior-point"
RECORDED = (*SPLITTINGS, INTERIOR)
LONGEST_REST = 200.0
# Where a program cannot evaluate the user's expressions, it aims at this share of the tolerance instead.
UNAUDITED_MARGIN = 0.01


@dataclass(eq=False, repr=False)
class Recorded:
    """Inputs are tol, max_iter, warm_start and "parameter k"; outputs include "variable k" and "dual k".

    The numbers are places among the model's parameters and the problem's variables and constraints.
    """

    program: Program
    model: Model  # whose Form holds symbols
    stages: list[str]
    data_names: dict[bytes, str]  # what the recorded code calls its constant arrays, if that was asked for


def record_solve(
    problem: Any,
    parameters: list[Any],
    algorithm: str | None,
    most_work: float | None = None,
    named: bool = False,
    lead: str | None = None,
) -> Recorded:
    """Raises Unrecordable, as it does if a factorisation would take more than `most_work` multiplications.

    Without that limit the program is taken to stand alone, with no driver behind it, and so tries harder.
    A `named` one is for Python, and may hold calls. With a splitting to `lead`, its maps keep their types.
    """
    if algorithm not in (None, *RECORDED):
        raise Unrecordable(f"{algorithm} has no recorded form")
    with failing_as_unrecordable(), Recorder().recording(named) as recorder:
        tol, max_iter, warm_start = (recorder.input(name, 1.0) for name in ("tol", "max_iter", "warm_start"))
        recorder.note("The model's arrays at these values of the parameters.")
        model = open_model(problem, parameters, {"written out": not lead})
        if model.real_problem is not problem and not named:
            raise Unrecordable("the model has complex numbers")
        solve = _Solve(recorder, model, algorithm, most_work, named, lead)
        standing = solve.run(tol, max_iter, warm_start != 0)
        recorder.note("The answer, in the model's own terms.")
        point, worth = solve.stated_point(), solve.open.frame.worth
        extreme = select(standing.status == UNBOUNDED, -np.inf, np.inf)
        value = select(standing.status > UNFINISHED, extreme, worth * standing.value)
        outputs = {name: getattr(standing, name) for name in ("status", "iterations", "stage")}
        outputs |= {"value": model.sense * value, **standing.residuals._asdict()}
        outputs |= {} if solve.alone else {"drift": solve.open.drift()}
        outputs |= answer_of(model, point.x, point.y, point.held, named)
        stages = ([solve.splitting.name] if solve.splitting else []) + [INTERIOR] * bool(solve.interior)
        return Recorded(recorder.finish(outputs), model, stages, recorder.data_names)


def answer_of(model: Model, x: Any, y: Any, held: Any, joined: bool) -> dict[str, Any]:
    """Each variable and dual value; and if `joined`, all of them end to end as "answer"."""
    values, duals, problem = recorded_values(model, x), model.duals(y, held), model.problem
    parts = {f"variable {k}": values[v.id] for k, v in enumerate(problem.variables())}
    parts |= {f"dual {k}": duals[c.id] for k, c in enumerate(problem.constraints) if c.id in duals}
    return parts | (
        {"answer": np.concatenate([*map(np.ravel, parts.values()), np.zeros(0)])} if joined else {}
    )


class _Solve:
    def __init__(
        self,
        recorder: Recorder,
        model: Model,
        algorithm: str | None,
        most_work: float | None,
        calls: bool,
        lead: str | None,
    ) -> None:
        self.recorder, self.model, self.alone = recorder, model, most_work is None
        self.audit = Audit(model)
        self.margin = 1.0
        if model.graphed and not self.audit.can_be_recorded():
            if not self.alone and self.audit.needed:
                raise Unrecordable("only cvxpy can evaluate the model's expressions")
            self.margin = UNAUDITED_MARGIN
        self.open = OpenForm(model.form, any_basis=self.alone, keeps_types=bool(lead))
        if calls:
            self.open.leave_calls()
        form = self.open.form
        self.splitting = self.interior = None
        for place, term in enumerate(form.terms, 1):
            recorder.label(getattr(term.map, "array", term.map), f"L{place}")
            if place <= len(model.merged.sources):
                source = short_name(model.merged.sources[place - 1][0])
                owner = term.function.prox.__self__  # type: ignore[attr-defined]
                recorder.prox_notes[id(owner)] = f"The prox for {source}: {term.function.name}."
            recorder.label(term.offset, f"c{place}")
            for name, array in term.function.arrays().items():
                recorder.label(array, f"{name}{place}")
        for name in ("linear", "curvature", "lower", "upper", "quadratic"):
            recorder.label(getattr(form, name), name)
        obstacles = [k for k, term in enumerate(form.terms) if not term.function.recordable]
        in_loops = all(form.terms[k].function.has_interior_steps for k in obstacles)
        if algorithm in (None, INTERIOR) and (in_loops or calls):
            self.interior = RecordedInterior(form, most_work)
        # A prox that is a call is seldom worth its source, where interior steps are cheap without it.
        wanted = calls and (algorithm or lead or not in_loops)
        if algorithm != INTERIOR and (wanted or not obstacles):
            now = self.open.as_bounded([batch[1] for batch in model.merged.bounds.rows])
            self.splitting = RecordedSplitting(
                algorithm or lead or SPLITTINGS[0], form, now, self.open.scaling, most_work
            )
        if not (self.splitting or self.interior):
            place = min(obstacles, key=lambda k: form.terms[k].function.has_interior_steps)
            source, name = short_name(model.merged.sources[place][0]), form.terms[place].function.name
            raise Unrecordable(f"{source} needs the prox of a function ({name}) that has no scalar loops")

    def run(self, tol: Any, max_iter: Any, warm: Any) -> Standing:
        recorder, form, memory = self.recorder, self.open.form, SimpleNamespace()
        possible = all_of([~condition for condition in recorder.contradictions])
        recorder.keep(memory, last_x=np.zeros(form.size), last_y=np.zeros(form.offset.size))
        x = np.minimum(np.maximum(select(warm, memory.last_x, 0.0), form.lower), form.upper)
        recorder.note("The scales that the judge measures against.")
        judge = Judge(
            form,
            self.open.scaling,
            greatest(self.margin * tol, least(tol, 1e-10)) if self.margin < 1 else tol,
        )
        recorder.note("The best point so far, and its errors. The status is 1 until there is a verdict.")
        self.standing = standing = Standing(judge, max_iter, x, select(warm, memory.last_y, 0.0))
        status = select(possible, UNFINISHED, INFEASIBLE)
        standing.status = variable(select(all_of(recorder.guards), status, INVALID))
        self._attempts(tol, warm)
        usable = standing.error < 1
        memory.last_x, memory.last_y = (
            select(usable, standing.x, memory.last_x),
            select(usable, standing.y, memory.last_y),
        )
        return standing

    def _attempts(self, tol: Any, warm: Any) -> None:
        """Attempt 0 is brief splitting and then quick interior steps. Alone, 1 and 2 take careful ones, and 2
        then splits to the end. Any attempt may be repeated with a lower aim, if its answer is not borne out.
        """
        standing, splitting, interior = self.standing, self.splitting, self.interior
        run, past = SimpleNamespace(attempt=variable(0.0)), SimpleNamespace()
        if splitting and interior:
            self.recorder.keep(past, interior_work=interior.guessed_work, rest=0.0, next_rest=0.0)
        kept = [*(splitting.kept if splitting else ()), *([interior.last] if interior else ())]
        owners = standing, standing.judge, past, *kept
        checked = self.open.frame.changes or (self.model.graphed and self.margin == 1)
        most = 3 if self.alone else 2
        if splitting and interior:
            self.recorder.note(
                "Attempt 0 splits briefly, then takes interior steps. 1 takes careful ones; 2 splits on."
            )
        for _ in (
            repeat(lambda: standing.is_open & (run.attempt < most), run, *owners)
            if interior or checked
            else [0]
        ):
            first, last = run.attempt == 0, run.attempt == 2
            if splitting and interior:
                # Splitting gets less work than interior steps last took, and a rest after it has failed.
                trial = first & (past.rest < 1)
                for _ in when(trial | (last & ~standing.falls), standing, *splitting.kept):
                    splitting.record(standing, select(last, np.inf, 0.7 * past.interior_work), 0)
                failed = trial & (standing.status != OPTIMAL)
                past.rest = select(failed, past.next_rest, greatest(past.rest - first, 0.0))
                longer = least(3 * past.next_rest + 1, LONGEST_REST)
                past.next_rest = select(failed, longer, select(trial, 0.7, 1.0) * past.next_rest)
            elif splitting:
                splitting.record(standing, None, 0)
            if interior:
                for _ in when(standing.is_open & (first | (not self.alone)), standing, past, interior.last):
                    before = standing.work
                    interior.record_quick(standing, first & warm, 1)
                    past.interior_work = standing.work - before
                for _ in when(standing.is_open & ~first & (~last | standing.falls) & self.alone, standing):
                    interior.record_careful(standing, 1)
            for _ in when(standing.status == OPTIMAL, standing, standing.judge) if checked else ():
                self._confirm(tol)
            run.attempt += 1
        unbounded = select(standing.met_constraints, UNBOUNDED, FALLING)
        standing.status = select(standing.falls & (standing.status == UNFINISHED), unbounded, standing.status)

    def _confirm(self, tol: Any) -> None:
        self.recorder.note("Hold the answer against the model as it was stated, and aim lower if it fails.")
        standing, frame, point = self.standing, self.open.frame, self.stated_point()
        allowed, blur = tol * standing.magnitude * frame.worth, blur_of(frame.stated, point)
        holds = 0.03 * blur <= greatest(allowed, tol * frame.stated.unit) if frame.changes else True
        if self.model.graphed and self.margin == 1:
            holds &= self.audit.recorded(
                point.x, frame.worth * standing.value, allowed + blur * bool(frame.changes), tol
            )
        standing.status, standing.error = (
            select(holds, OPTIMAL, UNFINISHED),
            select(holds, standing.error, 0.5),
        )
        standing.judge.tol = select(holds, 1.0, 0.03) * standing.judge.tol

    def stated_point(self) -> Point:
        standing = self.standing
        return self.open.frame.leave(Point(standing.x, standing.y, standing.y, standing.bound_multipliers))
