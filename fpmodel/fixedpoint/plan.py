"""Chooses the plan for a model with fixed-point constraints, or for one of the methods made for them."""

from contextlib import suppress
from typing import Any

import cvxpy as cp

from ..compiler.paper_recipes import ALL_RECIPES
from ..errors import ModelError, suggestion
from ..frontend.validate import require_convex
from ..operators.constraints import ImplicitConstraint
from ..operators.vetting import continuous
from ..plans.backend import find_backend
from ..plans.base import Plan, Settings
from ..plans.deadline import OutOfTime
from .method_plan import MethodPlan
from .methods import PAPER_METHODS
from .splitting import CUTS
from .staged_plan import StagedPlan
from .watch import boxes_watched, fixed_points_in

METHODS = (CUTS, *PAPER_METHODS)


def fixed_point_plan(
    problem: cp.Problem, algorithm: str | None, mapping: str | None, backend: str | None, **options: Any
) -> Plan:
    algorithm, mapping, backend = (None if name == "auto" else name for name in (algorithm, mapping, backend))
    known = (*ALL_RECIPES, *METHODS)
    if algorithm is not None and algorithm not in known:
        raise ModelError(
            f"Unknown algorithm {algorithm!r}.{suggestion(algorithm, known)} Choose from: {', '.join(known)}."
        )
    if backend is not None:
        find_backend(backend)
    ordinary = [one for one in problem.constraints if not isinstance(one, ImplicitConstraint)]
    require_convex(cp.Problem(problem.objective, ordinary))
    if all(parameter.value is not None for parameter in problem.parameters()):
        with suppress(OutOfTime), boxes_watched(problem.constraints):
            for constraint in fixed_points_in(problem.constraints):
                _ = constraint.operator.alpha  # refuses steps and weights that parameters have made too large
    if algorithm not in METHODS:
        return StagedPlan(problem, algorithm, mapping, backend, options)
    continuous(problem.variables(), algorithm)
    if mapping is not None:
        raise ModelError(f"{algorithm} uses the model's own operators, so it takes no mapping.")
    if algorithm != CUTS:
        return MethodPlan(problem, algorithm, options)
    for name in options:
        raise ModelError(f"{CUTS} has no option '{name}'.{suggestion(name, Settings._fields)}")
    return StagedPlan(problem, algorithm, None, backend, {})
