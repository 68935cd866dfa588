"""Checks an answer to a model with fixed-point constraints, against cvxpy's solvers run stage by stage."""

import math
import warnings
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.audit import violation
from ..frontend.publish import current_value, objective_value, set_values
from ..frontend.trees import dense, flat
from ..linear.arrays import Array, largest, norm
from ..operators.constraints import Argmin, ImplicitConstraint
from ..operators.oracles import NoProx
from ..plans.base import Settings
from ..plans.deadline import OutOfTime, keep_time
from ..plans.reference import REFERENCES, Check, answer_of, solve_in_time, unanswered, values_kept
from .cuts import FixedSet
from .faces import SOLVED
from .probing import boxes_watched, fixed_points_in
from .resolution import Opaque, Resolution, Unresolved
from .resolve import Resolver
from .search import firm_step
from .splitting import CUTS, CutSplitting
from .watch import Watch

_PROBED = (
    "cvxpy has no reference for a black box. The violation includes its fixed-point residual, and the "
    "reference solves the linear equations found by probing it."
)
_OPAQUE = (
    "cvxpy has no reference for a black box. The violation includes its fixed-point residual, and the "
    f"reference is a second algorithm's: the lower bound over the cuts that {CUTS} collects."
)


def check_fixed_point(problem: cp.Problem, result: Any, tol: float = 1e-4) -> Check:
    """A second solver is asked before the answer is blamed."""
    status, answer = (problem if result is None else result).status, answer_of(problem, result)
    if answer is None and not str(status).startswith(("infeasible", "unbounded")):
        raise ModelError("There is no answer to check: solve this problem first, and pass its own result.")
    checks = []
    with (
        suppress(OutOfTime),
        values_kept(problem),
        boxes_watched(problem.constraints),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        for solver, options in REFERENCES:
            reference = _Reference(problem, solver, options)
            try:
                checks.append(reference.compare(answer, status, result, tol))
            except cp.SolverError:
                continue
            if checks[-1].ok or checks[-1].violation > 100 * tol:
                return checks[-1]
    return checks[0] if checks else unanswered()


class _Reference:
    def __init__(self, problem: cp.Problem, solver: str, options: dict[str, Any]):
        self._problem, self._solver, self._options = problem, solver, options

    def _solve(self, stage: cp.Problem) -> str:
        solve_in_time(stage, self._solver, self._options)
        return stage.status

    def compare(self, answer: dict[int, Array] | None, status: str, result: Any, tol: float) -> Check:
        problem, resolution, best = self._problem, Resolution(), math.nan
        found: dict[int, Any] = {}
        try:
            resolution = _with_boxes(Resolver(self._solve, "written").resolve(problem.constraints))
            reference = cp.Problem(problem.objective, resolution.constraints + self._cuts(resolution))
            verdict = self._solve(reference)
            if verdict.startswith("infeasible") and resolution.computed and not resolution.opaque:
                verdict = self._solve(reference := cp.Problem(problem.objective, resolution.loosened()))
            if verdict in SOLVED:
                best, found = float(reference.value), {x.id: current_value(x) for x in reference.variables()}
        except (Unresolved, NoProx) as failure:
            verdict = failure.status
        note = _OPAQUE if resolution.opaque else _PROBED if resolution.assumed else ""
        if answer is None:
            agreed = verdict.split("_")[0] == status.split("_")[0]
            said = (
                f"Both find it {status}."
                if agreed
                else f"The status is {status}, but the reference {verdict}."
            )
            return Check(agreed, math.nan, math.nan, math.nan, best, self._solver, f"{said} {note}".strip())
        set_values(problem, answer)
        value, violated = objective_value(problem), self._violation(resolution)
        if verdict not in SOLVED:
            said = f"The status is {status}, but the reference is {verdict}. {note}".strip()
            return Check(False, math.nan, violated, math.nan, best, self._solver, said)
        error = float(np.nan_to_num(abs(value - best) / (1 + abs(best)), nan=np.inf))
        pairs = [(answer[key], found[key]) for key in answer if key in found and not resolution.opaque]
        apart = math.hypot(*(np.linalg.norm(ours - theirs) for ours, theirs in pairs)) if pairs else math.nan
        distance = apart / (1 + math.hypot(*(np.linalg.norm(theirs) for _, theirs in pairs)))
        ok = error <= tol and violated <= tol
        if ok and result is not None and abs(result.value - value) > tol * (1 + abs(value)):
            ok, note = False, f"The result's value is not the objective's at its variables, {value:.10g}."
        return Check(ok, error, violated, distance, best, self._solver, note)

    def _cuts(self, resolution: Resolution) -> list[cp.Constraint]:
        """Half-spaces that hold every fixed point, whoever found them, and a box to keep the bound finite."""
        if not resolution.opaque:
            return []
        objective = self._problem.objective
        cost = -objective.expr if isinstance(objective, cp.Maximize) else objective.expr
        splitting = CutSplitting(cost, resolution.constraints, resolution.opaque)
        splitting.run(Watch(self._problem, Settings(tol=1e-7, warm_start=False), 20_000))
        keep_time()
        cuts = []
        for target, point, normal in splitting.supports():
            if length := norm(normal):
                cuts.append(normal / length @ (flat(target) - point) <= 1e-9 * (1 + norm(point)))
            cuts.append(cp.abs(flat(target) - point) <= 1 + largest(point))
        return cuts

    def _violation(self, resolution: Resolution) -> float:
        """Of the constraints as stated, at the variables' values."""
        plain = _ordinary(self._problem.constraints)
        errors = [violation(plain + [part for x in self._problem.variables() for part in x.domain])]
        for constraint in fixed_points_in(self._problem.constraints):
            point = dense(constraint.expression.value).ravel()
            shape, operator = constraint.expression.shape, constraint.operator
            moved = (
                operator.apply(point.reshape(shape)).ravel()
                if operator.is_affine
                else firm_step(operator, shape)(point)
            )
            errors.append(norm(moved - point) / (1 + norm(point)))
        for operator, expression in resolution.opaque:
            point = dense(expression.value).ravel()
            errors.append(FixedSet(operator, expression.shape).distance(point) / (1 + norm(point)))
        for inner, optimum in resolution.optima:
            errors.append((dense(inner.cost.value).item() - optimum) / (1 + abs(optimum)))
        return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _with_boxes(resolution: Resolution) -> Resolution:
    """cvxpy's solvers take nothing matrix-free, so such equations become black boxes again."""
    for applied in resolution.applied:
        resolution.constraints = [one for one in resolution.constraints if one is not applied.equation]
        resolution.opaque.append(Opaque(applied.space.projection(), applied.variable))
    return resolution


def _ordinary(constraints: list[cp.Constraint]) -> list[cp.Constraint]:
    """At every level."""
    inner = [part for one in constraints if isinstance(one, Argmin) for part in _ordinary(one.constraints)]
    return inner + [one for one in constraints if not isinstance(one, ImplicitConstraint)]
