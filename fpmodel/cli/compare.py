"""A race between fpmodel's algorithms and cvxpy's solvers, on one problem."""

import math
import time
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..api import compile as compile_plan
from ..driver.candidate import Progress
from ..errors import ModelError

# The solvers that come with cvxpy, and what each calls its time limit.
_SOLVERS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}


@dataclass(frozen=True)
class Run:
    """One method's attempt. `seconds` includes compiling; a method that did not run has only a `note`."""

    method: str
    is_ours: bool
    status: str | None = None
    value: float | None = None
    violation: float | None = None
    iterations: int | None = None
    seconds: float | None = None
    history: Sequence[Any] = ()
    note: str = ""


class Stall:
    """A callback that stops a run which, at the rate of its last half, would need twice the time allowed."""

    def __init__(self, tol: float, time_limit: float) -> None:
        self.tol, self.time_limit, self.stopped = tol, time_limit, False
        self._times: list[float] = []
        self._least: list[float] = []  # the least error by each of those times

    def __call__(self, progress: Progress) -> bool:
        error = float(np.fmax.reduce([progress.primal, progress.dual, progress.gap, self.tol]))
        self._times.append(now := progress.seconds)
        self._least.append(least := min([error, *self._least[-1:]]))
        # Set-up comes before the first check. A few long steps show no rate, unless they lead far astray.
        ran = now - self._times[0]
        if ran > self.time_limit / 10 and (progress.iteration >= 30 or error > 1e6 * least):
            half = bisect_right(self._times, now - ran / 2) - 1
            rate = math.log(self._least[half] / least) / (now - self._times[half])
            self.stopped = rate * (2 * self.time_limit - now) < math.log(least / self.tol)
        return self.stopped


def race(problem: cp.Problem, algorithms: Sequence[str], tol: float, time_limit: float) -> Iterator[Run]:
    """Run these algorithms and then cvxpy's solvers, one at a time and each from a cold start."""
    for algorithm in algorithms:
        yield _run_algorithm(_fresh(problem), algorithm, tol, time_limit)
    installed = cp.installed_solvers()
    for solver in _SOLVERS:
        if solver in installed:
            yield _run_solver(_fresh(problem), solver, time_limit)


def _fresh(problem: cp.Problem) -> cp.Problem:
    for variable in problem.variables():
        variable.value = None
    return cp.Problem(problem.objective, problem.constraints)


def _run_algorithm(problem: cp.Problem, algorithm: str, tol: float, time_limit: float) -> Run:
    start, stall = time.perf_counter(), Stall(tol, time_limit)
    try:
        result = compile_plan(problem, algorithm=algorithm).solve(
            tol=tol, time_limit=time_limit, warm_start=False, callback=stall
        )
    except ModelError as error:
        return Run(algorithm, True, note=str(error))
    seconds = time.perf_counter() - start
    # Each history is moved to the race's clock, which also counts compiling.
    head_start = seconds - result.history[-1].seconds if result.history else 0.0
    history = [progress._replace(seconds=progress.seconds + head_start) for progress in result.history]
    note = "Dropped, since it had all but stopped improving." * (stall.stopped and result.status != "optimal")
    figures = result.value, _violation(problem), result.iterations, seconds
    return Run(algorithm, True, result.status, *figures, history, note)


def _run_solver(problem: cp.Problem, solver: str, time_limit: float) -> Run:
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver, **{_SOLVERS[solver]: time_limit})
    except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
        failed = isinstance(error, cp.SolverError) and "failed" in str(error)
        return Run(solver, False, note="It failed." if failed else "It cannot take this kind of model.")
    seconds = time.perf_counter() - start
    iterations = problem.solver_stats.num_iters
    return Run(solver, False, problem.status, problem.value, _violation(problem), iterations, seconds)


def _violation(problem: cp.Problem) -> float | None:
    if any(variable.value is None for variable in problem.variables()):
        return None
    return max(
        (float(np.max(constraint.violation(), initial=0)) for constraint in problem.constraints), default=0.0
    )
