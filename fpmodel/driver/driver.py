"""Runs a plan's stages. It alone judges, stops, hands over and gives the status."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..form.form import Form
from ..linear.arrays import Array
from .candidate import Algorithm, Candidate, Progress, Scaling, Start
from .certificates import Prover
from .judge import Judge, Verdict
from .settle import settled

# A point this many times its own scale is better found from an origin near it.
FAR_OFFSET = 1e3
# After this many directions that only nearly prove that there is no solution, other units are worth a try.
MOST_SUSPICIONS = 8


@dataclass
class Evidence:
    """What a stage had shown when it handed over."""

    error: float = math.inf
    steps_left: float = math.inf


class Stage(NamedTuple):
    """An algorithm, and the steps that it may take before it must show that it is worth more."""

    name: str
    algorithm: Algorithm
    budget: int
    final: bool = False  # so a limit that the user sets replaces the budget
    # The next stage's whole solve, in steps of this one; without it, twice the budget.
    rival: float | None = None
    evidence: Evidence = Evidence()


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


@dataclass
class Tally:
    """What a solve has spent, over all its runs."""

    began: float = field(default_factory=lambda: time.perf_counter())
    iterations: int = 0
    history: list[Progress] = field(default_factory=list)
    stages: list[tuple[str, int]] = field(default_factory=list)  # each algorithm in turn, and its steps

    def advance(self, name: str, iterations: int) -> None:
        earlier = self.stages.pop()[1] if self.stages and self.stages[-1][0] == name else 0
        self.stages.append((name, earlier + iterations - self.iterations))
        self.iterations = iterations


class Driver:
    # A restless run pauses, with no status, where other units might do better. It can be run again.
    restless = False
    worth = 1.0  # of a unit of the objective, in the progress that is reported

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        limits: Limits,
        observe: Callable[[Progress], object] | None = None,
        confirm: Callable[[Candidate, Verdict, float], bool] | None = None,
        judge: Judge | None = None,
        tally: Tally | None = None,
    ) -> None:
        """`observe` sees each check, and stops the run by returning True.

        `confirm` may doubt that a candidate is a solution within a tolerance.
        """
        self.form, self.scaling, self.limits, self.tol = form, scaling, limits, limits.tol
        self.observe, self.confirm, self.tally = observe, confirm, tally or Tally()
        self.judge = judge or Judge(form, scaling)
        self.judge.tol = limits.tol
        self.outcome: Outcome | None = None
        self.suspicion: Outcome | None = None  # a direction that nearly proves that there is no solution
        self._suspicions = 0
        self._run: Run | None = None
        self._paused: list[Stage] = []
        self._feasible: Array | None = None

    def run(self, stages: Iterable[Stage], start: Start) -> Outcome:
        start = Start(np.minimum(np.maximum(start.x, self.form.lower), self.form.upper), start.y)
        status, reason, name, tally = "", "stalled", "", self.tally
        stages, self._paused = chain(self._paused, stages), []
        with np.errstate(all="ignore"):
            try:
                for stage in stages:
                    name = stage.name
                    if self.outcome and self.outcome.verdict.error < 1.0:
                        start = Start(self.outcome.best.x, self.outcome.best.y)
                    if self.limits.max_iter is not None and tally.iterations >= self.limits.max_iter:
                        status, reason = "user_limit", "iterations"
                        break
                    status, reason = self._run_stage(stage, start)
                    if status or (self.restless and reason == "stalled"):
                        break
                    if self._is_late():
                        status, reason = "user_limit", "time"
                        break
            except KeyboardInterrupt:
                status, reason = "user_limit", "interrupted"
            outcome = self.outcome or self._unmoved(start, name)
            if not status and not (self.restless and reason == "stalled"):
                outcome, status = self._given_up(outcome)
            elif status == "optimal" and (
                exact := settled(self.form, self.scaling, outcome.best, self.tol, self._accepted)
            ):
                outcome.best, outcome.verdict = exact
        outcome.status = status
        outcome.reason, outcome.iterations, outcome.history = reason, tally.iterations, tally.history
        return outcome

    def _accepted(self, candidate: Candidate) -> Verdict | None:
        verdict = self.judge(candidate)
        passes = verdict.error <= self.tol and self._confirmed(candidate, verdict, self.limits.tol)
        return verdict if passes else None

    def _confirmed(self, candidate: Candidate, verdict: Verdict, tol: float) -> bool:
        return self.confirm is None or self.confirm(candidate, verdict, tol)

    def _is_late(self) -> bool:
        limit = self.limits.time_limit
        return limit is not None and time.perf_counter() - self.tally.began >= limit

    def _given_up(self, outcome: Outcome) -> tuple[Outcome, str]:
        bound = max(self.limits.tol, inaccurate_bound(self.limits.tol))
        close = outcome.verdict.error <= bound
        if close and self._confirmed(outcome.best, outcome.verdict, bound):
            return outcome, "optimal_inaccurate"
        if self.suspicion and not close and not (self.suspicion.certificate and self._feasible is not None):
            return self.suspicion, self.suspicion.status
        return outcome, "user_limit"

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
        tally, limits = self.tally, self.limits
        if self._run is None or self._run.algorithm is not stage.algorithm:
            allowed = 10**12 if limits.max_iter is None else limits.max_iter - tally.iterations
            candidates = stage.algorithm.iterate(start, self.tol, allowed)
            self._run, self._suspicions = Run(stage.algorithm, candidates, tally.iterations, allowed, []), 0
        _, candidates, before, allowed, errors = self._run
        limited = limits.max_iter is not None or limits.time_limit is not None
        budget = allowed if stage.final and limited else stage.budget
        if errors and self._is_outrun(stage, budget, errors):
            return "", "iterations"
        previous = None
        for candidate in candidates:
            tally.advance(stage.name, before + candidate.steps)
            verdict = self.judge(candidate)
            solved = self._record(stage.name, candidate, verdict)
            seconds = time.perf_counter() - tally.began
            progress = Progress(tally.iterations, seconds, verdict.value * self.worth, *verdict.residuals)
            tally.history.append(progress)
            stopped = self.observe is not None and self.observe(progress)
            if solved:
                return "optimal", ""
            errors.append((candidate.steps, min(verdict.error, errors[-1][1] if errors else math.inf)))
            if status := self._certified(stage.name, candidate, verdict, previous):
                return status, ""
            steps, previous = candidate.steps, Start(candidate.x, candidate.y) if _is_slow(errors) else None
            offset = verdict.offset > FAR_OFFSET and verdict.error < 1e-3 * self.tol * verdict.offset
            del candidate, verdict  # on large models they are much of the memory
            if stopped:
                return "user_limit", "callback"
            if steps >= allowed:
                return "user_limit", "iterations"
            if self._is_late():
                return "user_limit", "time"
            if self.restless and (offset or self._suspicions > MOST_SUSPICIONS):
                self._paused = [stage]
                break
            if self._is_outrun(stage, budget, errors):
                return "", "iterations"
            if self._suspicions > 30 * MOST_SUSPICIONS:
                break
        self._run = None
        return "", "stalled"

    def _is_outrun(self, stage: Stage, budget: int, errors: list[tuple[int, float]]) -> bool:
        """Whether the next stage would finish first. A rate that keeps slowing is not trusted for ever."""
        steps, error = errors[-1]
        if steps < budget:
            return False
        left, rival = _steps_left(errors, self.tol), 2 * budget if stage.rival is None else stage.rival
        if stage.rival is not None:
            stage.evidence.error, stage.evidence.steps_left = error, left
        return left > 0.7 * min(rival, 1.4 * rival + budget - steps)

    def _record(self, name: str, candidate: Candidate, verdict: Verdict) -> bool:
        """Keep the best candidate so far; returns whether this one is a solution."""
        passes = verdict.error <= self.tol
        if passes or (
            math.isfinite(verdict.error) and (not self.outcome or verdict.error < self.outcome.verdict.error)
        ):
            kept = replace(candidate, x=candidate.x.copy(), y=candidate.y.copy(), image=None, pull=None)
            self.outcome = Outcome("", "", kept, verdict, algorithm=name)
            self._feasible = kept.x if verdict.residuals.primal <= self.limits.tol else self._feasible
        if passes and not self._confirmed(candidate, verdict, self.limits.tol):
            self.tol = verdict.error / 3
            return False
        return passes

    @cached_property
    def _prover(self) -> Prover:
        return Prover(self.form, self.scaling)

    def _certified(self, name: str, candidate: Candidate, verdict: Verdict, previous: Start | None) -> str:
        ray_x, ray_y = candidate.ray_x, candidate.ray_y
        if previous is not None:
            ray_x = candidate.x - previous.x if ray_x is None else ray_x
            ray_y = candidate.y - previous.y if ray_y is None else ray_y
        # A falling ray proves unboundedness only if some point is feasible.
        constrained = not all(term.function.finite for term in self.form.terms)
        proofs = {
            "infeasible": ray_y is not None and self._prover.infeasibility(ray_y, self._feasible),
            "unbounded": ray_x is not None and self._prover.unboundedness(ray_x),
        }
        for status, proof in proofs.items():
            if proof:
                found = Outcome("", "", candidate, verdict, algorithm=name, certificate=proof.multipliers)
                if proof.exact:
                    self.outcome = found
                    return "infeasible_or_unbounded" if constrained and status == "unbounded" else status
                if status == "infeasible" or not constrained or self._feasible is not None:
                    self.suspicion = replace(found, status=status + "_inaccurate")
                self._suspicions += 1
        return ""


def inaccurate_bound(tol: float) -> float:
    """The largest error with which a run that has given up is still `optimal_inaccurate`."""
    return max(min(100 * tol, 1e-3), 1e-6)


def _halfway(errors: list[tuple[int, float]]) -> tuple[int, float]:
    return next((pair for pair in reversed(errors) if 2 * pair[0] <= errors[-1][0]), errors[0])


def _is_slow(errors: list[tuple[int, float]]) -> bool:
    """Whether the last half of the run failed to halve the error, as when there is no solution."""
    return len(errors) > 2 and errors[-1][1] > 0.5 * _halfway(errors)[1]


def _steps_left(errors: list[tuple[int, float]], tol: float) -> float:
    """Steps still needed to reach the tolerance, at the rate of the last half of the run."""
    (earlier_steps, earlier), (steps, error) = _halfway(errors), errors[-1]
    if not 0 < error < earlier < math.inf or tol <= 0:
        return math.inf
    return (steps - earlier_steps) * math.log(error / tol) / math.log(earlier / error)
