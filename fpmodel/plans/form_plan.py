"""The plan for an ordinary cvxpy problem."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..compiler.attempts import Attempts, Setting, with_feasibility
from ..compiler.choose import Chooser, automatic_stages
from ..compiler.framing import first_frame, is_ordinary
from ..compiler.names import is_plain_choice, require_known
from ..compiler.scale import equilibrate, still_fits
from ..compiler.structure import has_large_products
from ..driver.candidate import Scaling, Start
from ..driver.driver import Limits, Outcome, Stage, Tally
from ..driver.judge import Judge
from ..form.changes import Frame
from ..form.form import Form
from ..frontend.audit import Audit
from ..frontend.leaves import require_values
from ..frontend.model import Model
from ..frontend.publish import SOLUTION_PRESENT, current_value, publish, publish_statistics, stored_value
from ..frontend.validate import require_convex
from ..functions.units import lengths
from ..linear.arrays import Array
from ..linear.base import same
from ..linear.ldl import ORDERINGS
from .backend import DEFAULT, find_backend, prepared
from .base import Plan, Settings
from .deadline import seconds_left
from .repeats import Repeats, is_small
from .result import RESUMES, Result, named_values
from .threads import collector_paused, one_blas_pool

if TYPE_CHECKING:
    from ..compiler.update import Follower

ADVICE = {
    "iterations": "The iteration limit came first. Raise max_iter or loosen tol." + RESUMES,
    "time": "The time limit came first. Raise time_limit or loosen tol." + RESUMES,
    "interrupted": "Interrupted. This is the best iterate so far." + RESUMES,
    "callback": "The callback stopped the run. This is the best iterate so far.",
    "stalled": "Progress stopped short of tol. Loosen it, or restate the model in units of similar size.",
    "digits": "The variables are too large to hold the answer's digits. Measure them from a nearer origin.",
    "infeasible_inaccurate": "No point of ordinary size meets the constraints, but no exact proof was found.",
    "unbounded_inaccurate": "The objective improves as far as was searched, but no exact proof was found.",
    "infeasible": "No point meets all the constraints. Their dual values are the certificate.",
    "unbounded": "The objective improves without end. Look for a missing constraint or a wrong sign.",
}


class FormPlan(Plan):
    form: Form  # as stated
    frame: Frame  # whose own Form is the one that the chooser plans for
    _scaled: Frame  # the one that the scaling was found for
    _ordinary: Form | None = None  # the last that was seen to need no new units
    _judge: Judge | None = None
    _threaded: bool

    def __init__(
        self,
        problem: Any,
        algorithm: str | None = None,
        mapping: str | None = None,
        backend: str | None = None,
        **options: Any,
    ) -> None:
        began = time.perf_counter()
        algorithm, mapping, backend = (
            None if name == "auto" else name for name in (algorithm, mapping, backend)
        )
        require_known(algorithm, mapping, options, Settings._fields)
        if backend is not None:
            find_backend(backend)
        self.problem, self._choices, self._backend = problem, (algorithm, mapping, options), backend
        self._presolves = is_plain_choice(algorithm, mapping, options)
        self.cache: dict[Any, Any] = {}  # what readings share, such as large data's maps
        self._follower: Follower | None = None
        self._orderings: list[Any] = []
        self._solved: tuple[Start, dict[int, Array]] | None = None
        with one_blas_pool(worthwhile=False), collector_paused():
            require_convex(problem)
            self._lower(Model(problem, self.cache, self._presolves), None)
            self._values = [stored_value(parameter).copy() for parameter in self.model.parameters]
            parameters, self._repeats = self.model.parameters, None
            if parameters and not self.keeps_units and is_small(self.form, parameters):
                self._repeats = Repeats(problem, parameters, algorithm, backend)
            with self._keeping_orderings():
                self.chooser.first  # noqa: B018
        self._setup_seconds = time.perf_counter() - began

    def _lower(self, model: Model, earlier: Chooser | None) -> None:
        """Takes over from the earlier plan whatever still holds."""
        reweighted = earlier is not None and not self.frame.changes and _is_reweighted(model.form, self.form)
        alike = reweighted or (earlier is not None and _are_alike(model.form, self.form))
        kept = self.frame if alike and _adopt_maps(model.form, self.form) else None
        frame = self._framed(model.form, kept)
        if alike and earlier and (frame.changes or self.frame.changes):
            alike = _are_alike(frame.form, earlier.form)
        if alike and earlier and (_adopt_maps(frame.form, earlier.form) or self._keeps_scaling(frame)):
            scaling = earlier.scaling
        else:
            scaling, self._scaled = equilibrate(frame.form), frame
        chooser = self._chooser(model, frame.form, scaling)
        if alike and earlier:
            chooser.inherit(earlier)
        if frame.changes and not chooser.fits():
            frame = self._scaled = Frame(model.form)
            chooser = self._chooser(model, model.form, equilibrate(model.form))
        if self._solved and not kept:
            start, published = self._solved
            fits, same_size = self.form.slices == model.form.slices, start.x.size == model.form.size
            self._solved = (start if fits else start._replace(y=None), published) if same_size else None
        self.model, self.chooser, self.form, self.frame = model, chooser, model.form, frame
        self._judge = self._judge if reweighted and frame.form is model.form else None
        if self._judge:
            self._judge.weigh(model.form)
        self._threaded = self._threaded if kept else has_large_products(self.form)

    @contextmanager
    def _keeping_orderings(self) -> Iterator[None]:
        token = ORDERINGS.set(self._orderings if self.model.parameters else None)
        try:
            yield
        finally:
            ORDERINGS.reset(token)

    def _keeps_scaling(self, frame: Frame) -> bool:
        stated = not (frame.changes or self._scaled.changes)
        return stated and still_fits(self.chooser.scaling, self._scaled.form, frame.form)

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return self.chooser.first.name

    @property
    def mapping(self) -> Any:
        return self.chooser.first.mapping

    @property
    def keeps_units(self) -> bool:
        """A mapping or an option that the user gives is meant for the model as stated."""
        return self._choices[1] is not None or bool(self._choices[2])

    def _framed(self, form: Form, earlier: Frame | None) -> Frame:
        if self.keeps_units:
            return Frame(form)
        with np.errstate(all="ignore"):
            known, self._ordinary = self._ordinary, None
            if earlier and is_ordinary((again := earlier.repeated(form)).form, known):
                self._ordinary = again.form
                return again
            return first_frame(form)

    def _chooser(self, model: Model, form: Form, scaling: Scaling) -> Chooser:
        chooser = Chooser(
            form, scaling, *self._choices, lambda built: prepared(built, form, self._backend), model
        )
        chooser.is_late = lambda: seconds_left() == 0
        return chooser

    def refresh(self) -> None:
        """Follow any change of the parameters' values."""
        values = map(stored_value, self.model.parameters)
        changed = {k: value for k, value in enumerate(values) if not same(value, self._values[k])}
        if not changed:
            return
        from ..compiler.update import Follower

        began = time.perf_counter()
        require_values(self.model.parameters)
        # The user may edit an array in place while a Form still holds it.
        now = [changed[k].copy() if k in changed else value for k, value in enumerate(self._values)]
        self._follower = self._follower or Follower(self.problem, self.cache)
        self._lower(self._follower.model_at(now, set(changed)), self.chooser)
        if self._follower.has_followed and not self.chooser.fits():  # as it may with these very numbers
            self._lower(Model(self.problem, self.cache), self.chooser)
        self._values = now
        self._setup_seconds += time.perf_counter() - began

    @property
    def applicable(self) -> list[str]:  # type: ignore[override]
        self.refresh()
        return self.chooser.applicable()

    @property
    def backend(self) -> str:
        return self.chooser.first.backend

    def __str__(self) -> str:
        from ..compiler.explain import explain

        self.refresh()
        return explain(self.model, self.chooser)

    def emit(self, path: str | os.PathLike[str]) -> None:
        self.refresh()
        plan = copy(self)._without_presolve() if self.model.presolved.reductions else self
        find_backend(self._backend or DEFAULT).emit(plan, Path(path))

    def _without_presolve(self) -> "FormPlan":
        self._presolves, self._solved = False, None
        self._lower(Model(self.problem, self.cache), None)
        return self

    def _start(self, warm: bool) -> Start | None:
        """The last solution, overridden by any value that the user has put in a variable since."""
        if not warm:
            return None
        last, published = self._solved or (None, {})
        values = {variable.id: current_value(variable) for variable in self.problem.variables()}
        given = {
            key: value
            for key, value in values.items()
            if value is not None
            and not np.array_equal(value, published.get(key, np.nan))
            and np.isfinite(value).all()
        }
        if not given:
            return last
        return Start(self.model.pack(given, last.x if last else None), None)

    def _run(self, settings: Settings) -> Result:
        if self._repeats and (result := self._repeats.solve(settings)):
            return result
        with one_blas_pool(self._threaded), self._keeping_orderings():
            self.refresh()
            began, audit, tally = time.perf_counter(), Audit(self.model), Tally()
            if settings.time_limit is not None:  # of which reading and choosing have had their share
                settings = settings._replace(time_limit=seconds_left())
            outcome = self._iterate(settings, audit, tally)
            # The presolve's rounding must not prove that there is no solution, nor stand in the way of one.
            stopped = outcome.status == "user_limit" and outcome.reason != "stalled"
            if self.model.presolved.reductions and outcome.status != "optimal" and not stopped:
                audit = Audit(self._without_presolve().model)
                outcome = self._iterate(settings, audit, tally)
            allowed = np.inf if settings.time_limit is None else settings.time_limit
            result = self._published(outcome, audit, began + allowed)
        result.seconds, result._stages = time.perf_counter() - began, tally.stages
        publish_statistics(self.problem, result.iterations, self._setup_seconds, result.seconds)
        self._setup_seconds = 0.0
        return result

    def _iterate(self, settings: Settings, audit: Audit, tally: Tally) -> Outcome:
        sense, callback, limits = self.model.sense, settings.callback, Limits(*settings[:3])
        start, chooser = self._start(settings.warm_start), self.chooser
        if not settings.warm_start:
            chooser.forget_tuning()

        def staged(form: Form, scaling: Scaling) -> Iterator[Stage]:
            return self._chooser(self.model, form, scaling).stages()

        def confirm(x: Array, value: float, allowed: float) -> bool:
            return audit.confirms(x, value, allowed, settings.tol)

        observe = callback and (lambda progress: callback(progress._replace(value=sense * progress.value)))
        self._judge = self._judge or Judge(chooser.form, chooser.scaling)
        # Values without multipliers are often left from another problem, which a small model need not test.
        warm = start is not None and (start.y is not None or not is_small(self.form, []))
        attempts = Attempts(None if self.keeps_units else staged, limits, observe, confirm, tally)
        outcome = attempts.run(Setting(self.frame, self._judge, chooser.stages(warm)), start)
        return with_feasibility(outcome, self.form, automatic_stages, limits, tally)

    def _published(self, outcome: Outcome, audit: Audit, deadline: float) -> Result:
        problem, model, best, verdict = self.problem, self.model, outcome.best, outcome.verdict
        values: dict[int, Array] = {}
        duals, conflicts, value, self._solved = {}, [], None, None
        if outcome.status in SOLUTION_PRESENT:
            values, duals = audit.values(best.x), model.duals(best.y, verdict.bound_multipliers)
            if np.isfinite(verdict.error):
                self._solved = Start(best.x, best.y), {key: array.copy() for key, array in values.items()}
            value = None if audit.needed else model.sense * verdict.value
        elif outcome.certificate:
            from ..compiler.conflicts import conflicting

            duals = model.duals(*outcome.certificate)
            conflicts = conflicting(model, self.chooser, outcome.certificate, deadline)
        publish(problem, outcome.status, values, duals, value)
        history = [progress._replace(value=model.sense * progress.value) for progress in outcome.history]
        advice = ADVICE.get(outcome.status) or ADVICE.get(outcome.reason, "")
        variables = named_values(problem.variables(), values) if values else {}
        facts = (
            outcome.status,
            float(problem.value),
            outcome.iterations,
            0.0,
            outcome.algorithm,
            verdict.residuals,
        )
        return Result(*facts, history, variables, advice, conflicts, values)


def _are_alike(form: Form, earlier: Form) -> bool:
    """Whether the Forms have the same structure, whatever their numbers."""

    def outline(some: Form) -> list[Any]:
        terms = [(term.function.kind(), type(term.map), term.map.shape) for term in some.terms]
        return [some.size, type(some.quadratic), terms]

    tests = {"lower": np.isfinite, "upper": np.isfinite, "curvature": np.sign}
    pairs = ((test, getattr(form, name), getattr(earlier, name)) for name, test in tests.items())
    return outline(form) == outline(earlier) and all(a is b or same(test(a), test(b)) for test, a, b in pairs)


def _is_reweighted(form: Form, earlier: Form) -> bool:
    """Whether the Forms share their very arrays, but for the terms' weights."""

    def rest(some: Form) -> list[Any]:
        parts: list[Any] = [some.linear, some.curvature, some.quadratic, some.lower, some.upper]
        for term in some.terms:
            parts += [
                type(term.function),
                term.map,
                term.offset,
                term.sizes,
                *lengths(term.function).values(),
            ]
        return list(map(id, parts))

    return rest(form) == rest(earlier)


def _adopt_maps(form: Form, earlier: Form) -> bool:
    """Share those of the earlier maps that are unchanged, with all they have cached. Says whether all are."""
    for term, old in zip(form.terms, earlier.terms, strict=True):
        term.map = old.map if same(term.map, old.map) else term.map
    form.quadratic = earlier.quadratic if same(form.quadratic, earlier.quadratic) else form.quadratic
    if form.shares_maps(earlier) and "matrix" in vars(earlier):
        form.matrix = earlier.matrix
    return form.shares_maps(earlier)
