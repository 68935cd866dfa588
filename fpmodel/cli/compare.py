"""A race between fpmodel's algorithms and cvxpy's solvers, on one problem."""

import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..api import compile as compile_plan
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
    start = time.perf_counter()
    try:
        result = compile_plan(problem, algorithm=algorithm).solve(
            tol=tol, time_limit=time_limit, warm_start=False
        )
    except ModelError as error:
        return Run(algorithm, True, note=str(error))
    seconds = time.perf_counter() - start
    # Each history is moved to the race's clock, which also counts compiling.
    head_start = seconds - result.history[-1].seconds if result.history else 0.0
    history = [progress._replace(seconds=progress.seconds + head_start) for progress in result.history]
    return Run(
        algorithm, True, result.status, result.value, _violation(problem), result.iterations, seconds, history
    )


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
