"""Solving an inner problem, whose error is passed on, as accurately as rounding allows."""

import math

import cvxpy as cp

from ..driver.candidate import Progress
from ..plans.deadline import keep_time, seconds_left
from ..plans.form_plan import FormPlan
from ..plans.result import Result

_ENOUGH = 1e-8


def solve_closely(plan: FormPlan, tol: float, max_iter: int | None = None) -> Result:
    """Aim at `tol`, but accept eight digits once progress has ended. Raises if time runs out first."""
    best, idle = math.inf, 0

    def observe(progress: Progress) -> bool:
        nonlocal best, idle
        error = max(progress.primal, progress.dual, progress.gap)
        best, idle = (error, 0) if error < 0.5 * best else (best, idle + 1)
        return seconds_left() == 0 or (error <= _ENOUGH and idle >= 20)

    keep_time()
    result = plan.solve(tol=tol, max_iter=max_iter, callback=observe)
    if result.status == cp.USER_LIMIT:
        keep_time()
    if result.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE) and max(result.residuals) <= _ENOUGH:
        result.status = cp.OPTIMAL
    return result
