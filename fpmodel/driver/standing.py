"""How a recorded solve stands: its best candidate so far, and what it has spent."""

import math
from typing import Any

from ..program.language import RECORDER, select, variable, zeros
from .candidate import Candidate, Residuals
from .judge import Judge

# A program's statuses, by their numbers.
STATUSES = ("optimal", "user_limit", "infeasible", "unbounded", "infeasible_or_unbounded", "invalid")
OPTIMAL, UNFINISHED, INFEASIBLE, UNBOUNDED, FALLING, INVALID = map(float, range(len(STATUSES)))


class Standing:
    def __init__(self, judge: Judge, max_iter: Any, x: Any, y: Any) -> None:
        """Until a candidate has been judged, x and y are where to start."""
        self.judge, self.max_iter, self.x, self.y = judge, max_iter, x, y
        self.status, self.error, self.value = variable(UNFINISHED), variable(math.inf), variable(math.nan)
        self.residuals, self.bound_multipliers = (
            Residuals(*[variable(math.inf) for _ in range(3)]),
            zeros(x.size),
        )
        self.magnitude, self.met_constraints, self.falls = variable(1.0), variable(False), variable(False)
        self.iterations, self.work, self.stage = variable(0.0), variable(0.0), variable(0.0)

    @property
    def is_open(self) -> Any:
        return (self.status == UNFINISHED) & (self.iterations < self.max_iter)

    def count_step(self) -> None:
        """Call it last in the loop that takes the step."""
        self.iterations, self.work = self.iterations + 1, self.work + round(RECORDER.get().work())

    def consider(self, candidate: Candidate, stage: int) -> Any:
        """Judge it, keep it if it is the best, and return its error."""
        RECORDER.get().note(
            "Judge it: residuals of the constraints and of stationarity, and the duality gap."
        )
        verdict = self.judge(candidate)
        error = verdict.error
        better = error < self.error
        self.met_constraints |= verdict.residuals.primal <= self.judge.tol
        self.x, self.y = select(better, candidate.x, self.x), select(better, candidate.y, self.y)
        self.bound_multipliers = select(better, verdict.bound_multipliers, self.bound_multipliers)
        self.residuals = Residuals(*map(select, [better] * 3, verdict.residuals, self.residuals))
        self.value, self.stage = select(better, verdict.value, self.value), select(better, stage, self.stage)
        self.magnitude = select(better, verdict.magnitude, self.magnitude)
        self.error, self.status = (
            select(better, error, self.error),
            select(error <= self.judge.tol, OPTIMAL, self.status),
        )
        return error
