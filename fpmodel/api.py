"""Compiling, solving and checking."""

import math
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from .compiler.names import is_form_algorithm, paper_mappings
from .errors import ModelError
from .frontend.leaves import survey
from .frontend.publish import warn_if_unfinished
from .frontend.refusals import refusing_as_a_solver
from .frontend.routing import cvxpys_own_solvers
from .frontend.validate import require_continuous
from .linear.base import same
from .plans.base import Plan, Settings, vetted
from .plans.deadline import time_limited
from .plans.form_plan import FormPlan
from .plans.result import Result
from .plans.threads import keep_freed_memory

if TYPE_CHECKING:
    from .plans.reference import Check

# cvxpy's keywords that mean nothing here, but which libraries pass.
_IGNORED = ("solver", "canon_backend", "enforce_dpp", "ignore_dpp", "bibtex", "solver_verbose")


@refusing_as_a_solver()
def compile(
    problem: Any,
    algorithm: str | None = None,
    mapping: str | None = None,
    backend: str | None = None,
    *,
    gp: bool = False,
    qcp: bool = False,
    **options: Any,
) -> Plan:
    """Split the problem, and choose T, the algorithm and the back end, unless they are given.

    `gp` and `qcp` take a geometric or a quasiconvex program, as in cvxpy.
    Other keywords are the parameters of the chosen algorithm and mapping.
    """
    require_problem(problem)
    keep_freed_memory()
    if gp or qcp:
        return _reduced(
            problem, gp, qcp, {"algorithm": algorithm, "mapping": mapping, "backend": backend} | options
        )
    if has_fixed_points(problem):
        survey(problem)  # before its plan makes variables of its own
    constrained = mapping == "constrained-projections" and has_fixed_points(problem)
    if constrained or (mapping is not None and mapping in tuple(paper_mappings().SADDLE_MAPPINGS)):
        from .fixedpoint.least_squares_plan import LeastSquaresPlan

        return LeastSquaresPlan(
            problem, str(mapping), lambda stated: _planned(stated, algorithm, mapping, backend, options)
        )
    return _planned(problem, algorithm, mapping, backend, options)


def _reduced(problem: Any, gp: bool, qcp: bool, options: dict[str, Any]) -> Plan:
    from .plans.bisection import quasiconvex_plan
    from .plans.reduced import GeometricPlan

    if gp and qcp:
        raise ModelError("At most one of gp and qcp can be True.")
    if has_fixed_points(problem):
        raise ModelError("Fixed-point constraints cannot be combined with gp=True or qcp=True.")
    require_continuous(problem)
    return (
        GeometricPlan(problem, partial(compile, **options))
        if gp
        else quasiconvex_plan(problem, compile, options)
    )


def _planned(
    problem: Any, algorithm: str | None, mapping: str | None, backend: str | None, options: dict[str, Any]
) -> Plan:
    # That planner knows every algorithm's name, so it also answers for unknown ones.
    if has_fixed_points(problem) or not is_form_algorithm(algorithm) or callable(mapping):
        from .fixedpoint.plan import fixed_point_plan

        return fixed_point_plan(problem, algorithm, mapping, backend, **options)
    return FormPlan(problem, algorithm, mapping, backend, **options)


@refusing_as_a_solver()
def solve(problem: Any, **options: Any) -> Result:
    """Compile and solve, with the keywords of both. Solving the same problem again reuses its plan."""
    require_problem(problem)
    for unable in ("requires_grad", "nlp"):
        if options.pop(unable, False):
            raise ModelError(f"fpmodel cannot solve with {unable}=True; leave that to cvxpy's solvers.")
    options = {name: value for name, value in options.items() if name not in _IGNORED}
    options = {name: value for name, value in options.items() if name not in ("gp", "qcp") or value}
    settings = vetted(Settings(**{name: options.pop(name) for name in Settings._fields if name in options}))
    kept, choices = problem._solver_cache.get("fpmodel"), sorted(options.items())
    with time_limited(settings.time_limit):
        if kept is None or not same(kept.choices, choices):
            kept = problem._solver_cache["fpmodel"] = _KeptPlan(compile(problem, **options), choices)
        result = kept.plan.solve(*settings)
    warn_if_unfinished(result.status, result.advice)
    return result


@cvxpys_own_solvers()
def check(problem: Any, result: Any = None, tol: float = 1e-4, time_limit: float | None = None) -> "Check":
    """Solve a reference with cvxpy, and report objective error, constraint violation and distance.

    Without a result, the values now in the variables are checked. Either way they are left as they were.
    If `time_limit` seconds bring no reference, the check does not pass, and says why.
    """
    require_problem(problem)
    if result is not None and not isinstance(result, Result):
        raise ModelError(
            f"check takes the result of fpmodel.solve, not {type(result).__name__}. "
            "Leave it out to check the values now in the variables."
        )
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
        raise ModelError(f"tol must be a positive number, not {tol!r}.")
    vetted(Settings(time_limit=time_limit))
    survey(problem)
    if has_fixed_points(problem):
        from .fixedpoint.checking import check_fixed_point as compare
    else:
        from .plans.reference import compare_with_reference as compare
    with time_limited(time_limit):
        return compare(problem, result, tol)


class _KeptPlan:
    def __init__(self, plan: Plan | None = None, choices: Any = None) -> None:
        self.plan, self.choices = plan, choices

    def __reduce__(self) -> tuple[Any, ...]:
        # Factorisations and kernels do not survive pickling or copying; the copy compiles afresh.
        return _KeptPlan, ()


def require_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise ModelError(
            f"Expected a cvxpy Problem, not {type(problem).__name__}. For a model file, use fpmodel.load."
        )


def has_fixed_points(problem: Any) -> bool:
    return any(getattr(constraint, "is_implicit", False) for constraint in problem.constraints)
