"""Plans for programs that cvxpy reduces to convex ones, and the one for geometric programs."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..driver.candidate import Progress
from ..errors import ModelError
from ..frontend.geometric import InLogarithms
from ..frontend.publish import SOLUTION_PRESENT, current_value, publish_statistics
from .base import Plan, Settings
from .result import Result, named_values

Compiler = Callable[..., Plan]


class ReducedPlan(Plan):
    def emit(self, path: str | os.PathLike[str]) -> None:
        raise ModelError("A geometric or quasiconvex program cannot be emitted.")

    def _in_the_users_terms(self, result: Result) -> Result:
        problem = self.problem
        solved = problem.status in SOLUTION_PRESENT
        values: dict[int, Any] = {x.id: current_value(x) for x in problem.variables()} if solved else {}
        variables = named_values(problem.variables(), values) if solved else {}
        publish_statistics(problem, result.iterations, 0.0, result.seconds)
        return replace(
            result, status=problem.status, value=float(problem.value), variables=variables, _by_id=values
        )


class GeometricPlan(ReducedPlan):
    def __init__(self, problem: Any, compile: Compiler) -> None:
        self.problem, self._compile, self._logarithms = problem, compile, InLogarithms(problem)
        self._use(compile(self._logarithms.convex))

    def _use(self, plan: Plan) -> None:
        self._plan, self.algorithm, self.mapping = plan, plan.algorithm, plan.mapping

    def _current(self) -> Plan:
        self._logarithms.follow_parameters()
        if self._logarithms.convex is not self._plan.problem:
            self._use(self._compile(self._logarithms.convex))
        return self._plan

    @property
    def applicable(self) -> list[str]:  # type: ignore[override]
        return self._current().applicable

    def __str__(self) -> str:
        return f"A geometric program. In the logarithms of its variables:\n{self._current()}"

    def _run(self, settings: Settings) -> Result:
        callback = settings.callback
        observe = callback and (lambda progress: callback(_exponentiated(progress)))
        result = self._current().solve(*settings._replace(verbose=False, callback=observe))
        self._logarithms.publish()
        result.history = [_exponentiated(progress) for progress in result.history]
        result.conflicts = self._logarithms.stated(result.conflicts)
        return self._in_the_users_terms(result)


def _exponentiated(progress: Progress) -> Progress:
    with np.errstate(over="ignore"):
        return progress._replace(value=float(np.exp(progress.value)))
