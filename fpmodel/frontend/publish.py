"""Writes a solution into a cvxpy problem, and reads the values that the user put there."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.settings import INACCURATE, INFEASIBLE_OR_UNBOUNDED, SOLUTION_PRESENT

from ..linear.arrays import Array
from .affine_atoms import dense
from .evaluate import value_of
from .refusals import warn

# Below this many entries, SciPy takes longer over one product than NumPy does over the dense array.
SMALLEST_KEPT_SPARSE = 400


def publish(
    problem: Any, status: str, primal: dict[int, Array], duals: dict[int, Any], value: float | None = None
) -> None:
    """Fill in status, value, variables and dual values. The value is evaluated unless it is given."""
    solved = status in SOLUTION_PRESENT
    set_values(problem, primal if solved else None)
    for constraint in problem.constraints:
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None if constraint.size or not solved else np.zeros(dual.shape))
    if not solved:
        unbounded = status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        value = -np.inf if unbounded != isinstance(problem.objective, cp.Maximize) else np.inf
    elif value is None:
        value = objective_value(problem)
    _set_solution(problem, status, value, primal if solved else {}, duals)


class Publisher:
    """Publishes one problem's solutions again and again, having looked up once where they go."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.variables = problem, problem.variables()
        self.constraints = {constraint.id: constraint for constraint in problem.constraints}
        self.is_plain = all(c.size for c in problem.constraints) and len(self.constraints) == len(
            problem.constraints
        )
        self.is_plain &= not any(variable.attributes["diag"] for variable in self.variables)

    def publish(
        self, values: dict[int, Array], duals: dict[int, Any], value: float, steps: int, seconds: float
    ) -> None:
        if self.is_plain and len(duals) == len(self.constraints):
            for variable in self.variables:
                variable.save_value(values[variable.id])
            for key, dual in duals.items():
                self.constraints[key].save_dual_value(dual)
            _set_solution(self.problem, cp.OPTIMAL, value, values, duals)
        else:
            publish(self.problem, cp.OPTIMAL, values, duals, value)
        publish_statistics(self.problem, steps, 0.0, seconds)


def _set_solution(
    problem: Any, status: str, value: float, primal: dict[int, Array], duals: dict[int, Any]
) -> None:
    problem._value, problem._status = np.float64(value), status
    problem._solution = Solution(status, problem._value, primal, duals, {})


def unpack(problem: Any, solution: Solution) -> None:
    """Publish a solution that one of cvxpy's reductions has carried back."""
    publish(problem, solution.status, solution.primal_vars, solution.dual_vars)
    if solution.status not in SOLUTION_PRESENT:
        problem._value = problem.solution.opt_val = solution.opt_val


def warn_if_unfinished(status: str, advice: str) -> None:
    """For the statuses that cvxpy warns of, and with its opening words, which users' filters match."""
    if status in INACCURATE:
        warn(f"Solution may be inaccurate. The status is {status}. {advice}".strip())
    elif status == INFEASIBLE_OR_UNBOUNDED:
        warn("The problem is either infeasible or unbounded, but fpmodel cannot tell which.")


def set_values(problem: Any, values: dict[int, Array] | None) -> None:
    for variable in problem.variables():
        variable.save_value(None if values is None else _as_stored(variable, values[variable.id]))


def objective_value(problem: Any) -> float:
    with np.errstate(all="ignore"):
        return float(np.real(dense(value_of(problem.objective.expr))).item())


def publish_statistics(problem: Any, iterations: int, setup_seconds: float, seconds: float) -> None:
    problem._solver_stats = SolverStats("fpmodel", seconds, setup_seconds, iterations)
    problem._compilation_time, problem._solve_time = setup_seconds, seconds


def _as_stored(variable: Any, value: Array) -> Any:
    diagonal = variable.attributes["diag"] and not variable.is_complex()
    return sp.diags_array(np.diagonal(value)) if diagonal else value


def stored_value(parameter: Any) -> Any:
    """Like `current_value`, but a large sparse matrix stays one, with its entries in order."""
    if parameter.ndim == 2 and parameter.size >= SMALLEST_KEPT_SPARSE and parameter._value is not None:
        value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
        if sp.issparse(value):
            value = sp.csr_array(value, copy=True)
            value.sum_duplicates()
            return value
    return current_value(parameter)


def current_value(variable: Any) -> Array | None:
    """A variable's or parameter's value as a dense array."""
    if variable.sparse_idx is not None and variable._value is not None:
        # cvxpy's `value` warns here, and its `value_sparse` is slow for small arrays.
        full = np.zeros(variable.shape, dtype=variable._value.dtype)
        full[variable.sparse_idx] = variable._value
        return full
    value = variable.value if variable.sparse_idx is None else None
    return None if value is None else value.toarray() if sp.issparse(value) else np.asarray(value)
