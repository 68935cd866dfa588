"""Checks an answer against an independent one."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

from .api import has_fixed_points, require_problem
from .errors import ModelError
from .result import Result

if TYPE_CHECKING:
    from .reference import Check


def check(problem: Any, result: Any = None, tol: float = 1e-4) -> "Check":
    """Solve a reference with cvxpy, and report objective error, constraint violation and distance.

    Without a result, the values now in the variables are checked. Either way they are left as they were.
    """
    require_problem(problem)
    if result is not None and not isinstance(result, Result):
        raise ModelError(
            f"check takes the result of fpmodel.solve, not {type(result).__name__}. "
            "Leave it out to check the values now in the variables."
        )
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
        raise ModelError(f"tol must be a positive number, not {tol!r}.")
    if has_fixed_points(problem):
        from .fixedpoint.checking import check_fixed_point

        return check_fixed_point(problem, result, tol)
    from .reference import compare_with_reference

    return compare_with_reference(problem, result, tol)
