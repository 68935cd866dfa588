"""Solves a Form in one frame, and in others where that one's units prove to be in the way."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..driver.candidate import Candidate, Progress, Scaling, Start
from ..driver.driver import Driver, Limits, Outcome, Stage, Tally, inaccurate_bound
from ..driver.judge import Judge, Verdict
from ..errors import ModelError
from ..form.changes import Frame, Point
from ..form.form import Form
from ..linear.arrays import EPSILON, Array, norm
from ..program.language import hypot, number
from .feasibility import without_objective
from .framing import first_frame, frame_at, own_frame
from .scale import equilibrate

_MOST_RECENTRINGS = 3

Staged = Callable[[Form, Scaling], Iterable[Stage]]


class Setting(NamedTuple):
    """A frame with all that runs in it."""

    frame: Frame
    judge: Judge
    stages: Iterable[Stage]


@dataclass
class _Attempt:
    frame: Frame
    driver: Driver
    stages: Iterator[Stage]
    start: Start
    outcome: Outcome


class Attempts:
    """Whatever it returns, or passes to the caller's functions, is in the stated Form's coordinates."""

    def __init__(
        self,
        staged: Staged | None,
        limits: Limits,
        observe: Callable[[Progress], object] | None = None,
        confirm: Callable[[Array, float, float], bool] | None = None,
        tally: Tally | None = None,
    ) -> None:
        """`staged` plans other frames; without it there are none.

        `confirm` may doubt a solution, given x, its value, and the error allowed in that.
        """
        self.staged, self.limits, self.observe, self.confirm = staged, limits, observe, confirm
        self.tally = tally or Tally()

    def run(self, first: Setting, start: Start | None) -> Outcome:
        self.first = first
        with np.errstate(all="ignore"):
            return self._left(self._best_attempt(first, start))

    def _best_attempt(self, first: Setting, start: Start | None) -> _Attempt:
        tried = [self._begun(first, start)]
        if self.staged:
            for frame in self._other_frames(tried):
                try:
                    tried.append(self._begun(set_in(frame, self.staged), start))
                except ModelError:  # the algorithm that was asked for does not fit the new basis
                    continue
        last = tried[-1].outcome
        best = tried[-1] if last.status not in ("", "user_limit") else min(tried, key=_error)
        if last.status and best is not tried[-1]:
            best.outcome = replace(last, best=best.outcome.best, verdict=best.outcome.verdict)
        elif not last.status:
            best.driver.restless = False
            best.outcome = best.driver.run(best.stages, best.start)
        return best

    def _other_frames(self, tried: list[_Attempt]) -> Iterator[Frame]:
        first = self.first.frame
        if not tried[-1].outcome.status and not first.changes:
            yield own_frame(first.stated)
        for _ in range(_MOST_RECENTRINGS):
            last = tried[-1]
            if last.outcome.status or not math.isfinite(_error(last)):
                break
            verdict, count = last.outcome.verdict, len(tried)
            error = min(verdict.error / max(verdict.offset, 1.0), 1e-4)
            yield frame_at(last.frame, last.outcome.best.x, 10 * error)
            if len(tried) == count or not (_error(tried[-1]) < _error(last) or verdict.offset > 10):
                break
        if not tried[-1].outcome.status and first.changes:
            yield Frame(first.stated)

    def _begun(self, setting: Setting, start: Start | None) -> _Attempt:
        frame, judge, stages = setting
        size, rows = frame.stated.size, frame.stated.offset.size

        def confirm(candidate: Candidate, verdict: Verdict, tol: float) -> bool:
            if not frame.changes and not self._holds_in_own_units(candidate, verdict, tol):
                return False
            point = frame.leave(_point(candidate, verdict))
            allowed = tol * verdict.magnitude * frame.worth + (
                blur_of(frame.stated, point) if frame.changes else 0
            )
            return not self.confirm or self.confirm(point.x, verdict.value * frame.worth, allowed)

        driver = Driver(frame.form, judge.scaling, self.limits, self.observe, confirm, judge, self.tally)
        driver.restless, driver.worth = self.staged is not None, frame.worth
        inner = Start(np.zeros(frame.form.size), None)
        if start is not None:
            y = np.zeros(rows) if start.y is None else start.y
            point = frame.enter(Point(start.x, np.zeros(rows), y, np.zeros(size)))
            inner = Start(point.x, None if start.y is None else point.y)
        stages = iter(stages)
        return _Attempt(frame, driver, stages, inner, driver.run(stages, inner))

    @cached_property
    def _own(self) -> tuple[Frame, Judge] | None:
        """Where the Form is solved as stated although its units are far from its own, those."""
        frame = self.first.frame
        frame = frame if frame.changes or self.staged else first_frame(frame.stated)
        return (frame, Judge(frame.form, equilibrate(frame.form))) if frame.changes else None

    def _holds_in_own_units(self, candidate: Candidate, verdict: Verdict, tol: float) -> bool:
        if self._own is None:
            return True
        (frame, judge), stated = self._own, self.first.frame.stated
        x, u, y, _ = frame.enter(_point(candidate, verdict))
        pushed = verdict.bound_multipliers != 0
        room = np.where(verdict.bound_multipliers > 0, stated.upper - candidate.x, candidate.x - stated.lower)
        slack = (candidate.slack + np.abs(verdict.bound_multipliers[pushed]) @ room[pushed]) / frame.worth
        x = np.clip(x, frame.form.lower, frame.form.upper)
        return judge(Candidate(0, x, u, y, slack, candidate.unseen, interior=True)).error <= 10 * tol

    def _left(self, attempt: _Attempt) -> Outcome:
        frame, outcome = attempt.frame, attempt.outcome
        if not frame.changes:
            return outcome
        best, verdict = outcome.best, outcome.verdict
        x, u, y, held = point = frame.leave(_point(best, verdict))
        if outcome.certificate:
            ray = frame.leave(Point(best.x, best.u, *outcome.certificate), ray=True)
            outcome.certificate = ray.y, ray.held
        # The stated variables may have too few digits left to hold the answer.
        blur = 0.03 * blur_of(frame.stated, point) / max(verdict.magnitude * frame.worth, frame.stated.unit)
        if outcome.status.startswith("optimal") and blur > self.limits.tol:
            outcome.status = (
                "optimal_inaccurate" if blur <= inaccurate_bound(self.limits.tol) else "user_limit"
            )
            outcome.reason = "digits"
        value, magnitude = verdict.value * frame.worth, verdict.magnitude * frame.worth
        verdict = verdict._replace(value=value, magnitude=magnitude, bound_multipliers=held)
        return replace(outcome, best=Candidate(best.steps, x, u, y), verdict=verdict)


def set_in(frame: Frame, staged: Staged) -> Setting:
    scaling = equilibrate(frame.form)
    return Setting(frame, Judge(frame.form, scaling), staged(frame.form, scaling))


def with_feasibility(outcome: Outcome, form: Form, staged: Staged, limits: Limits, tally: Tally) -> Outcome:
    """A ray along which the objective falls proves it unbounded only if some point is feasible."""
    if outcome.status != "infeasible_or_unbounded":
        return outcome
    rest = Tally(tally.began, tally.iterations, stages=tally.stages)
    found = Attempts(staged, limits, tally=rest).run(
        set_in(first_frame(without_objective(form)), staged), None
    )
    status = {"optimal": "unbounded", "infeasible": "infeasible"}.get(found.status, outcome.status)
    certificate = found.certificate if status == "infeasible" else None
    return replace(outcome, status=status, iterations=found.iterations, certificate=certificate)


def _error(attempt: _Attempt) -> float:
    return attempt.outcome.verdict.error


def _point(candidate: Candidate, verdict: Verdict) -> Point:
    return Point(candidate.x, candidate.u, candidate.y, verdict.bound_multipliers)


def blur_of(form: Form, point: Point) -> float:
    """What the rounding of the variables, and of the sums made of them, may do to the objective."""
    parts = [norm((form.linear + form.bend(point.x)) * point.x) * EPSILON]
    for term, rows in zip(form.terms, form.slices, strict=True):
        noise = EPSILON * np.sqrt(term.map.row_squares(point.x**2) + term.offset**2)
        parts.append(norm(noise * point.y[rows]))
        if (bends := term.function.smoothness) is not None:
            parts.append(number(term.function.groups(noise**2).sum(axis=0) @ bends))
    return hypot(*parts)
