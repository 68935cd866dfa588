"""Runs a plan's stages. It alone judges, stops, hands over and gives the status."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..form.form import Form
from ..linear.arrays import Array
from .candidate import Algorithm, Candidate, Progress, Scaling, Start
from .certificates import infeasibility, is_unbounded_along
from .judge import Judge, Verdict
from .settle import settled


class Stage(NamedTuple):
    """An algorithm, and the steps that it may take before the next stage takes over."""

    name: str
    algorithm: Algorithm
    budget: int
    final: bool = False  # so a limit that the user sets replaces the budget


class Limits(NamedTuple):
    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None


class Run(NamedTuple):
    """An algorithm under way. If the next stage has the same one, it carries on with a larger budget."""

    algorithm: Algorithm
    candidates: Iterator[Candidate]
    steps_before: int
    allowed: int
    errors: list[tuple[int, float]]  # steps, and the least error by then


@dataclass
class Outcome:
    status: str
    reason: str  # why it stopped short: "iterations", "time", "interrupted", "callback" or "stalled"
    best: Candidate
    verdict: Verdict
    iterations: int = 0
    algorithm: str = ""
    history: list[Progress] = field(default_factory=list)
    certificate: tuple[Array, Array] | None = None  # of infeasibility


class Driver:
    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        limits: Limits,
        observe: Callable[[Progress], object] | None = None,
        confirm: Callable[[Candidate, Verdict], bool] | None = None,
        judge: Judge | None = None,
    ) -> None:
        """`observe` sees each check, and stops the run by returning True. `confirm` may doubt a solution."""
        self.form, self.scaling, self.limits, self.observe, self.confirm = (
            form,
            scaling,
            limits,
            observe,
            confirm,
        )
        self.began, self.tol = time.perf_counter(), limits.tol
        self.judge = judge or Judge(form, scaling)
        self.judge.tol = limits.tol
        self.outcome: Outcome | None = None
        self.history: list[Progress] = []
        self.iterations = 0
        self._run: Run | None = None
        self.has_been_feasible = False

    def run(self, stages: Iterable[Stage], start: Start) -> Outcome:
        start = Start(np.minimum(np.maximum(start.x, self.form.lower), self.form.upper), start.y)
        status, reason, name = "", "iterations", ""
        with np.errstate(all="ignore"):
            try:
                for stage in stages:
                    name = stage.name
                    if self.limits.max_iter is not None and self.iterations >= self.limits.max_iter:
                        status, reason = "user_limit", "iterations"
                        break
                    status, reason = self._run_stage(stage, start)
                    if status:
                        break
                    if self.outcome and self.outcome.verdict.error < 1.0:
                        start = Start(self.outcome.best.x, self.outcome.best.y)
            except KeyboardInterrupt:
                status, reason = "user_limit", "interrupted"
            outcome = self.outcome or self._unmoved(start, name)
            if status == "optimal" and (
                exact := settled(self.form, self.scaling, outcome.best, self.tol, self._accepted)
            ):
                outcome.best, outcome.verdict = exact
        close = outcome.verdict.error <= max(self.limits.tol, inaccurate_bound(self.limits.tol))
        outcome.status = status or ("optimal_inaccurate" if close else "user_limit")
        outcome.reason, outcome.iterations, outcome.history = reason, self.iterations, self.history
        return outcome

    def _accepted(self, candidate: Candidate) -> Verdict | None:
        verdict = self.judge(candidate)
        passes = verdict.error <= self.tol and (self.confirm is None or self.confirm(candidate, verdict))
        return verdict if passes else None

    def _unmoved(self, start: Start, name: str) -> Outcome:
        """The start itself, for a run that ended before its first check."""
        form = self.form
        image = form.apply(start.x) + form.offset
        u = image.copy()
        for term, rows in zip(form.terms, form.slices, strict=True):
            u[rows] = term.function.prox(image[rows], 1.0)
        candidate = Candidate(0, start.x, u, image - u)
        return Outcome("", "", candidate, self.judge(candidate), algorithm=name)

    def _run_stage(self, stage: Stage, start: Start) -> tuple[str, str]:
        """The final status and reason, or no status where the next stage should try."""
        if self._run is None or self._run.algorithm is not stage.algorithm:
            allowed = 10**12 if self.limits.max_iter is None else self.limits.max_iter - self.iterations
            candidates = stage.algorithm.iterate(start, self.tol, allowed)
            self._run = Run(stage.algorithm, candidates, self.iterations, allowed, [])
        _, candidates, before, allowed, errors = self._run
        limited = self.limits.max_iter is not None or self.limits.time_limit is not None
        budget = allowed if stage.final and limited else stage.budget
        if errors and errors[-1][0] >= budget:
            return "", "iterations"
        previous = None
        for candidate in candidates:
            self.iterations = before + candidate.steps
            verdict = self.judge(candidate)
            solved = self._record(stage.name, candidate, verdict)
            progress = Progress(
                self.iterations, time.perf_counter() - self.began, verdict.value, *verdict.residuals
            )
            self.history.append(progress)
            stopped = self.observe is not None and self.observe(progress)
            if solved:
                return "optimal", ""
            errors.append((candidate.steps, min(verdict.error, errors[-1][1] if errors else math.inf)))
            if status := self._certified(stage.name, candidate, verdict, previous):
                return status, ""
            steps, previous = candidate.steps, Start(candidate.x, candidate.y) if _is_slow(errors) else None
            del candidate, verdict  # on large models they are much of the memory
            if stopped:
                return "user_limit", "callback"
            if steps >= allowed:
                return "user_limit", "iterations"
            if self.limits.time_limit is not None and progress.seconds >= self.limits.time_limit:
                return "user_limit", "time"
            if steps >= budget and _steps_needed(errors, self.tol) >= 3 * budget:
                return "", "iterations"
        self._run = None
        return "", "stalled"

    def _record(self, name: str, candidate: Candidate, verdict: Verdict) -> bool:
        """Keep the best candidate so far; returns whether this one is a solution."""
        self.has_been_feasible |= verdict.residuals.primal <= self.limits.tol
        passes = verdict.error <= self.tol
        if passes or (
            math.isfinite(verdict.error) and (not self.outcome or verdict.error < self.outcome.verdict.error)
        ):
            kept = replace(candidate, x=candidate.x.copy(), y=candidate.y.copy(), image=None, pull=None)
            self.outcome = Outcome("", "", kept, verdict, algorithm=name)
        if passes and self.confirm and not self.confirm(candidate, verdict):
            self.tol = verdict.error / 3
            return False
        return passes

    def _certified(self, name: str, candidate: Candidate, verdict: Verdict, previous: Start | None) -> str:
        ray_x, ray_y = candidate.ray_x, candidate.ray_y
        if previous is not None:
            ray_x = candidate.x - previous.x if ray_x is None else ray_x
            ray_y = candidate.y - previous.y if ray_y is None else ray_y
        known = self.outcome.best.x if self.outcome and self.has_been_feasible else np.zeros(self.form.size)
        if ray_y is not None and (certificate := infeasibility(self.form, self.scaling, ray_y, known)):
            self.outcome = Outcome("", "", candidate, verdict, algorithm=name, certificate=certificate)
            return "infeasible"
        if ray_x is not None and is_unbounded_along(self.form, self.scaling, ray_x):
            self.outcome = Outcome("", "", candidate, verdict, algorithm=name)
            # A falling ray proves unboundedness only if some point is feasible.
            constrained = not all(term.function.finite for term in self.form.terms)
            return "infeasible_or_unbounded" if constrained else "unbounded"
        return ""


def inaccurate_bound(tol: float) -> float:
    """The largest error with which a run that has given up is still `optimal_inaccurate`."""
    return max(min(100 * tol, 1e-3), 1e-6)


def _halfway(errors: list[tuple[int, float]]) -> tuple[int, float]:
    return next((pair for pair in reversed(errors) if 2 * pair[0] <= errors[-1][0]), errors[0])


def _is_slow(errors: list[tuple[int, float]]) -> bool:
    """Whether the last half of the run failed to halve the error, as when there is no solution."""
    return len(errors) > 2 and errors[-1][1] > 0.5 * _halfway(errors)[1]


def _steps_needed(errors: list[tuple[int, float]], tol: float) -> float:
    """Steps in all to reach the tolerance, at the rate of the last half of the run."""
    (earlier_steps, earlier), (steps, error) = _halfway(errors), errors[-1]
    if not 0 < error < earlier < math.inf or tol <= 0:
        return math.inf
    return steps + (steps - earlier_steps) * math.log(error / tol) / math.log(earlier / error)
