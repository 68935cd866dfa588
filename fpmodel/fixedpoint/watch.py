"""One solve's limits and history, across all its stages, and the result that comes of it."""

import math
import time
from typing import Any

import cvxpy as cp
import numpy as np

from ..driver.candidate import Progress, Residuals
from ..frontend.publish import SOLUTION_PRESENT, current_value, publish, publish_statistics
from ..linear.arrays import Array
from ..plans.base import Settings
from ..plans.deadline import seconds_left
from ..plans.result import Result, named_values


class Watch:
    """`default_limit` is the number of iterations allowed when the user sets no limit."""

    def __init__(self, problem: cp.Problem, settings: Settings, default_limit: float):
        self.problem, self.settings, self.tol = problem, settings, settings.tol
        self.limit = settings.max_iter if settings.max_iter is not None else default_limit
        if settings.max_iter is None and settings.time_limit is not None and settings.time_limit < math.inf:
            self.limit = math.inf
        self.iterations, self.algorithm = 0, "resolution"
        self.history: list[Progress] = []
        self.residuals = Residuals(math.inf, math.inf, math.inf)
        self.stopped = ""  # by whom
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float | None:
        return seconds_left()

    @property
    def spent(self) -> bool:
        return bool(self.stopped) or self.iterations >= self.limit or self.seconds_left == 0

    @property
    def stopped_by_user(self) -> bool:
        return bool(self.stopped) or self.iterations == self.settings.max_iter or self.seconds_left == 0

    def report(self, cost: float, residuals: Residuals) -> None:
        sense = -1.0 if isinstance(self.problem.objective, cp.Maximize) else 1.0
        self.residuals = Residuals(*map(float, residuals))
        self.history.append(Progress(self.iterations, self.seconds, sense * float(cost), *self.residuals))
        if self.settings.callback is not None and self.settings.callback(self.history[-1]):
            self.stopped = "The callback stopped the run."

    def why_stopped(self) -> str:
        limit = "time" if self.seconds_left == 0 else "iteration"
        return self.stopped or f"The {limit} limit came first."

    def result(
        self,
        status: str,
        algorithm: str,
        advice: str = "",
        values: dict[int, Array] | None = None,
        duals: dict[int, Any] | None = None,
    ) -> Result:
        """Fill in the problem. A run that stopped before its first iterate leaves its starting point."""
        problem, variables = self.problem, self.problem.variables()
        if status not in SOLUTION_PRESENT:
            values = {}
        elif values is None:
            values = {x.id: starting_value(x) for x in variables}
        publish(problem, status, values, {})
        for constraint in problem.constraints:
            held = (duals or {}).get(constraint.id, ())
            for dual, value in zip(constraint.dual_variables, held, strict=False):
                dual.save_value(value)
        publish_statistics(problem, self.iterations, 0.0, self.seconds)
        named = named_values(variables, values) if values else {}
        facts = status, float(problem.value), self.iterations, self.seconds, algorithm, self.residuals
        return Result(*facts, history=self.history, variables=named, advice=advice, _by_id=values)


def starting_value(variable: cp.Variable) -> Array:
    value = current_value(variable)
    return value if value is not None and np.isfinite(value).all() else np.zeros(variable.shape)


def dual_values(constraint: cp.Constraint) -> list[Any]:
    return [dual.value for dual in constraint.dual_variables]
