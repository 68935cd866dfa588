"""The plan for a quasiconvex program: cvxpy's bisection, around a plan for each level's feasibility."""

import math
import time
from typing import Any

import cvxpy as cp

from ..compiler.conflicts import conflicts_unread
from ..driver.candidate import Progress, Residuals
from ..driver.driver import inaccurate_bound
from ..errors import ModelError
from ..frontend.publish import publish
from ..frontend.quasiconvex import BISECTION_OPTIONS, Bisection, Stopped, require_quasiconvex
from ..frontend.validate import explain_nonconvexity
from .base import Plan, Settings
from .deadline import seconds_left
from .form_plan import ADVICE
from .reduced import Compiler, ReducedPlan
from .result import Result

# For a level that the interior method left undecided. Levels next to the optimum may never be decided.
SECOND_TRY_STEPS = 2000

_ADVICE = {
    "iterations": "The iteration limit came first. Raise max_iter or loosen tol.",
    "time": "The time limit came first. Raise time_limit or loosen tol.",
    "interrupted": "Interrupted. This is the best feasible point so far.",
    "stalled": "Undecided levels leave the bracket wider than tol. Try units of similar size.",
    "edge": "The point is on the edge of its level set, and has not that level's value. Try bounds that keep "
    "a denominator from zero, or an argument from a step.",
    "infeasible": "No point meets all the constraints.",
}


def quasiconvex_plan(problem: Any, compile: Compiler, options: dict[str, Any]) -> Plan:
    bisecting = {name: options.pop(name) for name in BISECTION_OPTIONS if name in options}
    if not any(map(explain_nonconvexity, [problem.objective, *problem.constraints])):
        return compile(problem, **options)

    def compile_level(level_set: Any, preferred: str | None = None) -> Plan:
        return compile(level_set, **options | {"algorithm": options["algorithm"] or preferred})

    return BisectionPlan(
        problem, compile_level, {name: value for name, value in bisecting.items() if value is not None}
    )


class BisectionPlan(ReducedPlan):
    algorithm, mapping = "bisection", None

    def __init__(self, problem: Any, compile: Compiler, options: dict[str, Any]) -> None:
        require_quasiconvex(problem)
        self.problem, self._compile, self._options = problem, compile, options
        self.applicable = [self.algorithm]

    def __repr__(self) -> str:
        return "<Plan: bisection>"

    def __str__(self) -> str:
        return "A quasiconvex program. cvxpy bisects on its value, and each level's feasibility gets a plan."

    def _run(self, settings: Settings) -> Result:
        return self._in_the_users_terms(_Search(self.problem, self._compile, self._options, settings).run())


class _Search:
    """One bisection: its limits, history and status."""

    def __init__(self, problem: Any, compile: Compiler, options: dict[str, Any], settings: Settings) -> None:
        self._began, self._problem, self._compile, self._settings = (
            time.perf_counter(),
            problem,
            compile,
            settings,
        )
        # cvxpy's eps is absolute. Without one, the bracket is held to tol as any other gap is.
        self._tol, self._enough = options.get("eps", settings.tol), 0.0 if "eps" in options else settings.tol
        self._bisection = Bisection(problem, self._decide, {"eps": settings.tol} | options)
        self._is_inside = False  # whether the last feasible point is known to be inside its level set
        self._result = Result("", math.nan, 0, 0.0, "bisection", Residuals(math.inf, 0.0, math.inf))

    def run(self) -> Result:
        bisection, result = self._bisection, self._result
        with conflicts_unread():
            feasible = bisection.run()
        result.residuals = result.residuals._replace(gap=bisection.gap)
        status, result.advice = self._verdict() if feasible else (cp.INFEASIBLE, _ADVICE["infeasible"])
        publish(self._problem, status, bisection.values, {})
        result.seconds = time.perf_counter() - self._began
        return result

    def _verdict(self) -> tuple[str, str]:
        gap, near, stopped = self._bisection.gap, inaccurate_bound(self._tol), self._result.advice
        if gap <= max(near, self._tol) and self._bisection.miss(self._is_inside) > max(near, self._tol):
            return cp.USER_LIMIT, _ADVICE["edge"]
        if gap <= self._tol:
            return cp.OPTIMAL, ""
        return cp.OPTIMAL_INACCURATE if gap <= near and not stopped else cp.USER_LIMIT, stopped or _ADVICE[
            "stalled"
        ]

    def _decide(self, level_set: Any) -> str:
        result, bisection, callback = self._result, self._bisection, self._settings.callback
        if result.iterations:
            value, residuals = bisection.sense * bisection.high, result.residuals._replace(gap=bisection.gap)
            result.history.append(
                Progress(result.iterations, time.perf_counter() - self._began, value, *residuals)
            )
            if callback and callback(result.history[-1]):
                result.advice = ADVICE["callback"]
        if bisection.gap <= self._enough:
            raise Stopped
        try:
            # Its points are inside the level set, where the objective is sure to be defined.
            status = self._solve(self._compile(level_set, preferred="interior-point"), None)
        except ModelError:
            return self._solve(self._compile(level_set), None)
        return (
            status
            if status in (cp.OPTIMAL, cp.INFEASIBLE)
            else self._solve(self._compile(level_set), SECOND_TRY_STEPS)
        )

    def _solve(self, plan: Plan, most_steps: int | None) -> str:
        settings, result = self._settings, self._result
        seconds = seconds_left()
        steps = None if settings.max_iter is None else max(settings.max_iter - result.iterations, 0)
        if not result.advice and 0 in (seconds, steps):
            result.advice = _ADVICE["time" if seconds == 0 else "iterations"]
        if result.advice:
            raise Stopped
        # A point that is feasible only within the tolerance lets in levels that are a little too low.
        tol = min(settings.tol, max(settings.tol / 100, 1e-10))
        found = plan.solve(tol, min(filter(None, [steps, most_steps]), default=None), seconds, False)
        result.iterations += found.iterations
        if found.status == cp.OPTIMAL:
            result.residuals, self._is_inside = found.residuals, found.algorithm == "interior-point"
        elif found.advice == ADVICE["interrupted"]:
            result.advice = _ADVICE["interrupted"]
        return found.status
