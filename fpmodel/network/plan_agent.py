"""An agent with fixed-point or bilevel constraints, which are resolved once where the calculus allows.

Where a black box is left, its prox is a plan with parameters.
"""

import math
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..fixedpoint.plan import fixed_point_plan
from ..fixedpoint.staged_plan import StagedPlan
from ..frontend.audit import violation
from ..frontend.model import Model
from ..frontend.publish import SOLUTION_PRESENT, current_value, objective_value, set_values
from ..frontend.trees import declared, dense, flat
from ..linear.arrays import Array, Steps, norm
from ..operators.constraints import Argmin, FixedPoint, ImplicitConstraint
from ..plans.form_plan import FormPlan
from .form_agent import FormAgent, lowered, until_idle
from .messages import Inspection, Reply


def with_fixed_points(problem: cp.Problem, shared: cp.Variable) -> "ResolvedAgent | PlanAgent":
    plan = fixed_point_plan(problem, None, None, None)
    if not isinstance(plan, StagedPlan):  # a descent method, which gives no prox
        plan = StagedPlan(problem, None, None, None, {})
    prepared = plan._ready()
    resolution = prepared.resolution
    for constraint, optimum in resolution.optima:
        constraint.optimum = optimum
    if isinstance(prepared.last, FormPlan) and not resolution.assumed:
        return ResolvedAgent(problem, prepared.last.model, shared, resolution.exact)
    return PlanAgent(problem, shared, resolution.exact)


class ResolvedAgent(FormAgent):
    """Ordinary constraints stand for the fixed-point ones, but inspections hold to those as stated."""

    def __init__(self, problem: cp.Problem, model: Model, shared: cp.Variable, exact: bool):
        super().__init__(model, shared)
        self.problem, self.exact = problem, exact

    def describe(self) -> str:
        return f"{super().describe()}, with its fixed-point constraints resolved"

    def inspect(self, point: Array, tol: float) -> Inspection:
        value, worst, rounding = super().inspect(point, tol)
        if self.x is None:
            return Inspection(value, worst, rounding)
        set_values(self.problem, self.model.unpack(self.entries.written(self.x, point)))
        return Inspection(value, max(worst, _implicit_violation(self.problem)), rounding)


def _implicit_violation(problem: cp.Problem) -> float:
    worst = 0.0
    for constraint in problem.constraints:
        if isinstance(constraint, FixedPoint):
            worst = max(
                worst, (constraint.residual or 0.0) / (1 + norm(dense(constraint.expression.value).ravel()))
            )
        elif isinstance(constraint, Argmin) and constraint.optimum is not None:
            excess = dense(constraint.cost.value).item() - constraint.optimum
            worst = max(worst, excess / (1 + abs(constraint.optimum)))
    return worst


class PlanProx:
    def __init__(self, cost: cp.Expression, constraints: list[cp.Constraint], shared: cp.Variable):
        self.shared, size = shared, shared.size
        self.weights = cp.Parameter(size, nonneg=True, value=np.ones(size))
        self.centre, self.shift = cp.Parameter(size, value=np.zeros(size)), cp.Parameter(value=0.0)
        pull = cp.sum(cp.multiply(self.weights, cp.square(flat(shared) - self.centre)))
        self.problem = cp.Problem(cp.Minimize(cost + pull - self.shift), constraints)
        self.plan = StagedPlan(self.problem, None, None, None, {})
        self.values: dict[int, Array] = {}

    def __call__(self, centre: Array, steps: Steps, tol: float, seconds: float | None) -> Reply:
        weights = np.broadcast_to(0.5 / steps, centre.shape)
        last = np.ravel(self.values.get(self.shared.id, centre))
        self.weights.value, self.centre.value = weights, centre
        self.shift.value = shift = float(weights @ (last - centre) ** 2)
        # In one process, other agents may have written to the same variables.
        set_values(self.problem, self.values or None)
        result = self.plan.solve(tol=tol, time_limit=seconds, callback=until_idle())
        if result.advice.startswith("Interrupted"):
            raise KeyboardInterrupt
        if result.status not in SOLUTION_PRESENT:
            return Reply(centre, centre, math.nan, status=result.status)
        self.values = {x.id: np.array(current_value(x), dtype=float) for x in self.problem.variables()}
        point, (primal, dual, gap) = self.values[self.shared.id].ravel(), result.residuals
        value = result.value + shift - float(weights @ (point - centre) ** 2)
        return Reply(point, (centre - point) / steps, value, max(primal, dual), gap * (1 + abs(result.value)))


class PlanAgent:
    roughness = "it has a black box"
    grouped = False
    gradient_seconds = 0.0

    def __init__(self, problem: cp.Problem, shared: cp.Variable, exact: bool):
        self.problem, self.shared, self.exact = problem, shared, exact
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        cost = problem.objective.expr if self.sense > 0 else -problem.objective.expr
        self.ordinary = ordinary = [
            one for one in problem.constraints if not isinstance(one, ImplicitConstraint)
        ]
        self.rest = lowered(cp.Problem(cp.Minimize(cost + cp.sum(0 * shared)), ordinary), shared)
        self.prox = PlanProx(cost, problem.constraints, shared)

    def describe(self) -> str:
        return "by an inner plan that calls its operators"

    def stiffness(self) -> Array:
        return self.rest.stiffness()

    def resolve(self, centre: Array, steps: Steps, tol: float, seconds: float | None) -> Reply:
        return self.prox(centre, steps, tol, seconds)

    @cached_property
    def _projection(self) -> PlanProx:
        domain = [part for part in self.problem.objective.expr.domain if part.is_dcp()]
        return PlanProx(cp.Constant(0.0), [*self.problem.constraints, *domain], self.shared)

    def project(self, point: Array, seconds: float | None) -> Reply:
        return self._projection(point, 1.0, 1e-10, seconds)

    def _hand_over(self) -> dict[int, Array]:
        self.rest.x = self.rest.model.pack(self.prox.values) if self.prox.values else None
        return self.prox.values

    def confine(self, point: Array) -> Array:
        self._hand_over()
        return self.rest.confine(point)

    def inspect(self, point: Array, tol: float) -> Inspection:
        if not (values := self._hand_over()):
            return Inspection(math.nan, math.inf)
        set_values(self.problem, {**values, self.shared.id: point.reshape(self.shared.shape)})
        worst = violation([*self.ordinary, *declared(self.shared, self.shared)])
        return Inspection(
            self.sense * objective_value(self.problem), max(worst, _implicit_violation(self.problem))
        )

    def recedes(self, point: Array, price: Array) -> bool:
        return False
