"""Chooses the plan for a model with fixed-point constraints, or for one of the methods made for them."""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from ..compiler.paper_recipes import ALL_RECIPES
from ..errors import ModelError, suggestion
from ..frontend.validate import require_convex
from ..operators.base import Operator, require_operator
from ..operators.constraints import ImplicitConstraint
from ..operators.vetting import continuous
from ..plans.backend import find_backend
from ..plans.base import Plan, Settings
from ..plans.deadline import OutOfTime
from .cuts import FixedSet
from .method_plan import MethodPlan
from .methods import PAPER_METHODS, objection
from .probing import behaves_affinely, boxes_watched, fixed_points_in
from .search import find_fixed_point, flattened
from .splitting import CUTS
from .stacking import Stacked
from .staged_plan import StagedPlan

METHODS = (CUTS, *PAPER_METHODS)
_LARGE = 1000


def fixed_point_plan(
    problem: cp.Problem, algorithm: str | None, mapping: Any, backend: str | None, **options: Any
) -> Plan:
    algorithm, mapping, backend = (None if name == "auto" else name for name in (algorithm, mapping, backend))
    asked, known = algorithm is not None, (*ALL_RECIPES, *METHODS)
    if algorithm is not None and algorithm not in known:
        raise ModelError(
            f"Unknown algorithm {algorithm!r}.{suggestion(algorithm, known)} Choose from: {', '.join(known)}."
        )
    if callable(mapping):
        require_operator(mapping, "mapping=")
        if algorithm not in (None, "fm-hsdm", *METHODS):
            raise ModelError(f"Only fm-hsdm takes an operator for its mapping, and {algorithm} does not.")
    if backend is not None:
        find_backend(backend)
    ordinary = [one for one in problem.constraints if not isinstance(one, ImplicitConstraint)]
    require_convex(cp.Problem(problem.objective, ordinary))
    if all(parameter.value is not None for parameter in problem.parameters()):
        with suppress(OutOfTime), boxes_watched(problem.constraints, for_next=True):
            for constraint in fixed_points_in(problem.constraints):
                _require_valid_steps(constraint.operator)
            if algorithm is None and mapping is None and not options:
                algorithm = _descent_for(problem)
    if algorithm not in METHODS:
        return StagedPlan(problem, algorithm, mapping, backend, options)
    continuous(problem.variables(), algorithm)
    if mapping is not None:
        raise ModelError(f"{algorithm} uses the model's own operators, so it takes no mapping.")
    if algorithm != CUTS:
        return MethodPlan(problem, algorithm, options, asked)
    for name in options:
        raise ModelError(f"{CUTS} has no option '{name}'.{suggestion(name, Settings._fields)}")
    return StagedPlan(problem, algorithm, None, backend, {})


def _require_valid_steps(operator: Operator) -> None:
    """Refuses steps, weights and declarations that parameters have made false."""
    if not operator.is_affine:
        _ = operator.alpha


def _descent_for(problem: cp.Problem) -> str | None:
    """Cuts call for a fixed point at every step. A denoiser on an image gives none in any number of calls."""
    for one in fixed_points_in(problem.constraints):
        operator, shape = one.operator, one.expression.shape
        size = one.expression.size
        if not operator.quasi or (size < _LARGE and len(shape) < 2):
            continue
        start = np.random.default_rng(0).standard_normal(size)
        if size < 10 * _LARGE:
            found = FixedSet(operator, shape).search(start, 1e-9, 100)
        else:
            found = find_fixed_point(flattened(operator, shape), start, 1e-9, 2)
        if not found.converged and not behaves_affinely(operator, shape):
            with suppress(ModelError):
                model = Stacked(problem)
                return next(
                    (name for name in ("hsdm", "incremental-subgradient") if not objection(name, model)), None
                )
    return None
