"""Compares an answer with the one that cvxpy's own solvers give."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.audit import violation
from ..frontend.publish import current_value, objective_value, set_values
from ..frontend.validate import require_convex
from ..linear.arrays import Array
from .deadline import seconds_left

# At their defaults these solvers can be off by more than a check allows, while reporting success.
REFERENCES: list[tuple[str, dict[str, Any]]] = [
    ("CLARABEL", {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_iter": 500}),
    ("HIGHS", {"time_limit": 120.0}),
    ("SCS", {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 200_000, "time_limit_secs": 120.0}),
]
TIME_OPTIONS = {"CLARABEL": "time_limit", "HIGHS": "time_limit", "SCS": "time_limit_secs"}


@dataclass
class Check:
    """Errors are relative to 1 + what they measure. `distance` only informs: optima need not be unique."""

    ok: bool
    objective_error: float
    violation: float
    distance: float
    reference_value: float
    solver: str
    note: str = ""

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        figures = {
            "objective error": self.objective_error,
            "violation": self.violation,
            "distance": self.distance,
        }
        known = ", ".join(
            f"{name} {figure:.1e}" for name, figure in figures.items() if not math.isnan(figure)
        )
        verdict = f"check {'passed' if self.ok else 'FAILED'} against {self.solver}"
        return f"{verdict}{': ' if known else ''}{known}" + (f". {self.note}" if self.note else "")


def solve_in_time(problem: Any, solver: str, options: dict[str, Any]) -> None:
    """Raises cvxpy's SolverError unless the solver finishes within the time limit in force."""
    if (left := seconds_left()) == 0:
        raise cp.SolverError(cp.USER_LIMIT)
    limit = {} if left is None else {TIME_OPTIONS[solver]: max(left, 1e-3)}
    problem.solve(solver=solver, ignore_dpp=True, **options | limit)
    # SCS calls whatever it has at its limit inaccurate.
    if problem.status == cp.USER_LIMIT or (seconds_left() == 0 and problem.status.endswith("_inaccurate")):
        raise cp.SolverError(cp.USER_LIMIT)


def unanswered(violated: float = math.nan) -> Check:
    note = "None of cvxpy's solvers gave a reference" + " within the time limit" * (seconds_left() == 0)
    return Check(False, math.nan, violated, math.nan, math.nan, "no solver", f"{note}.")


@contextmanager
def values_kept(problem: Any) -> Iterator[None]:
    """Whatever is solved inside, the variables and dual values are afterwards as they were."""
    leaves = problem.variables() + [dual for c in problem.constraints for dual in c.dual_variables]
    saved = [leaf._value for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, saved, strict=True):
            leaf._value = value


def answer_of(problem: Any, result: Any) -> dict[int, Array] | None:
    """The values to check, by variable id: the result's, or without one, the variables' own."""
    variables = problem.variables()
    if result is None:
        values = [current_value(variable) for variable in variables]
    elif len({variable.name() for variable in variables}) == len(variables):
        values = [
            result.variables.get(variable.name(), result._by_id.get(variable.id)) for variable in variables
        ]
    else:
        values = [result._by_id.get(variable.id) for variable in variables]
    if any(value is None for value in values):
        return None
    return {variable.id: np.asarray(value) for variable, value in zip(variables, values, strict=True)}


def compare_with_reference(problem: Any, result: Any, tol: float = 1e-4) -> Check:
    """A second solver is asked before the answer is blamed."""
    require_convex(problem)
    status, answer = (problem if result is None else result).status, answer_of(problem, result)
    if answer is None and not str(status).startswith(("infeasible", "unbounded")):
        raise ModelError("There is no answer to check: solve this problem first, and pass its own result.")
    with values_kept(problem), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value, violated = math.nan, math.nan
        if answer is not None:
            set_values(problem, answer)
            value, violated = objective_value(problem), violation(_all_constraints(problem))
        failed = None
        for solver, reference in _references(problem):
            check = _compared(reference, solver, answer, status, value, violated, tol)
            if check.ok and result is not None and abs(result.value - value) > tol * (1 + abs(value)):
                check.ok, check.note = (
                    False,
                    f"The result's value is not the objective's at its variables, {value:.10g}.",
                )
                return check
            if check.ok or violated > tol:
                return check
            failed = check if failed is None else failed
    return unanswered(violated) if failed is None else failed


def _all_constraints(problem: Any) -> list[Any]:
    return problem.constraints + [part for variable in problem.variables() for part in variable.domain]


def _references(problem: Any) -> Iterator[tuple[str, Any]]:
    for solver, options in REFERENCES:
        set_values(problem, None)  # some of cvxpy's graph forms trip over values that are present
        reference = cp.Problem(problem.objective, problem.constraints)
        try:
            solve_in_time(reference, solver, options)
        except cp.SolverError:
            continue
        yield solver, reference


def _compared(
    reference: Any,
    solver: str,
    answer: dict[int, Array] | None,
    status: Any,
    value: float,
    violated: float,
    tol: float,
) -> Check:
    best = math.nan if reference.value is None else float(reference.value)
    if answer is None or not math.isfinite(best):
        agreed = answer is None and reference.status.removesuffix("_inaccurate") == status
        note = (
            f"Both find the problem {status}."
            if agreed
            else f"The status is {status}, but {solver} says {reference.status}."
        )
        return Check(agreed, math.nan, violated, math.nan, best, solver, note)
    error = abs(value - best) / (1 + abs(best))
    error = error if math.isfinite(error) else math.inf
    pairs = [(answer[variable.id], np.asarray(current_value(variable))) for variable in reference.variables()]
    apart = math.hypot(*(np.linalg.norm(ours - theirs) for ours, theirs in pairs))
    distance = apart / (1 + math.hypot(*(np.linalg.norm(theirs) for _, theirs in pairs)))
    return Check(error <= tol and violated <= tol, error, violated, distance, best, solver)
