"""The call in which a program of the long form does its solving, by fpmodel's own driver."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from fpmodel.compiler.attempts import Attempts, set_in, with_feasibility
from fpmodel.compiler.framing import first_frame
from fpmodel.driver.candidate import Scaling, Start
from fpmodel.driver.driver import Limits, Outcome, Stage, Tally
from fpmodel.driver.standing import STATUSES
from fpmodel.form.changes import Frame
from fpmodel.form.form import Form
from fpmodel.linear.arrays import Array

Stages = Callable[[Form, Scaling], Iterable[Stage]]
ALL_STATUSES = (*STATUSES, "optimal_inaccurate", "infeasible_inaccurate", "unbounded_inaccurate")


@dataclass(eq=False, repr=False)
class Staged:
    form: Form
    stages: Stages
    feasibility: Stages | None = None  # for a run that finds a falling ray
    margin: float = 1.0  # of the tolerance, where the Form's errors can grow on the way to the model's
    as_stated: bool = False

    name = "solver"

    def outcome(self, limits: Limits, start: Start | None = None) -> Outcome:
        aim = limits._replace(tol=max(self.margin * limits.tol, min(limits.tol, 1e-10)))
        setting = set_in(Frame(self.form) if self.as_stated else first_frame(self.form), self.stages)
        outcome = Attempts(None if self.as_stated else self.stages, aim).run(setting, start)
        if outcome.status == "optimal_inaccurate" and outcome.verdict.error <= limits.tol:
            outcome = outcome if outcome.reason == "digits" else replace(outcome, status="optimal")
        if self.feasibility is None:
            return outcome
        tally = Tally(iterations=outcome.iterations)
        return with_feasibility(outcome, self.form, self.feasibility, limits, tally)

    def solve(self, tol: float, max_iter: float, seconds: float, warm: bool, x: Array, y: Array) -> Array:
        """End to end: status, steps, value, the three residuals, x, y, and the bounds' multipliers."""
        steps, time_limit = int(max_iter) if max_iter < math.inf else None, max(seconds, 0.0)
        limits = Limits(tol, steps, time_limit if time_limit < math.inf else None)
        outcome = self.outcome(limits, Start(x, y) if warm else None)
        status, best, verdict = outcome.status, outcome.best, outcome.verdict
        value = -math.inf if status.startswith("unbounded") else math.inf
        value = verdict.value if status.startswith(("optimal", "user_limit")) else value
        summary = [ALL_STATUSES.index(status), outcome.iterations, value, *verdict.residuals]
        return np.concatenate([summary, best.x, best.y, verdict.bound_multipliers])
