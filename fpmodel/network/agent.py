"""One agent, where it lives: its problem, compiled once, and the questions that it answers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..api import has_fixed_points
from ..errors import ModelError, suggestion
from ..fixedpoint.search import Step, firm_step
from ..fixedpoint.stacking import Stacked
from ..frontend.leaves import survey
from ..frontend.publish import objective_value
from ..linear.arrays import Array, Steps
from ..operators.oracles import Cost
from ..operators.vetting import continuous
from .form_agent import FormAgent, lowered
from .messages import Inspection, Profile, Reply
from .plan_agent import with_fixed_points


class Agent:
    """No answer depends on earlier questions, beyond warm starts, so a rebuilt agent can carry on."""

    def __init__(self, function: Callable[[], Any], shared: str):
        self.problem = problem = function()
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"It must return a cvxpy Problem, not {type(problem).__name__}.")
        survey(problem)  # it may have been unpickled, with ids that are yet to be given here
        self.shared = _shared_variable(problem, shared)
        self.compiled = (with_fixed_points if has_fixed_points(problem) else lowered)(problem, self.shared)

    def profile(self) -> Profile:
        compiled, objective = self.compiled, self.problem.objective
        private = sum(x.size for x in self.problem.variables()) - self.shared.size
        return Profile(
            self.shared.shape,
            objective_value(self.problem) if objective.expr.is_constant() else None,
            isinstance(objective, cp.Maximize),
            private,
            compiled.describe(),
            compiled.roughness,
            compiled.gradient_seconds,
            compiled.stiffness(),
            compiled.grouped,
            compiled.exact,
        )

    def resolve(self, centre: Array, steps: Steps, tol: float, seconds: float | None) -> Reply:
        """The prox of the whole problem, with the private variables minimised out."""
        return self.compiled.resolve(centre, steps, tol, seconds)

    def lipschitz(self, steps: Steps) -> float:
        assert isinstance(self.compiled, FormAgent)
        return self.compiled.lipschitz(steps)

    def forward(self, centre: Array, steps: Steps) -> Reply:
        assert isinstance(self.compiled, FormAgent)
        return self.compiled.forward(centre, steps)

    def project(self, point: Array, seconds: float | None) -> Reply:
        """The nearest shared value that this agent's constraints allow."""
        return self.compiled.project(point, seconds)

    def confine(self, point: Array) -> Array:
        return self.compiled.confine(point)

    def inspect(self, point: Array, tol: float) -> Inspection:
        return self.compiled.inspect(point, tol)

    def recedes(self, point: Array, price: Array) -> bool:
        return self.compiled.recedes(point, price)

    @cached_property
    def _user(self) -> "_RingUser":
        return _RingUser(self.problem, self.shared)

    def ring_objection(self) -> str:
        """Why the problem is not one finite function and one operator on the shared variable."""
        if len(self.problem.variables()) > 1:
            return "it has private variables"
        return "" if self._user.cost.is_finite else "its objective is not finite everywhere"

    def ring_prox(self, point: Array, step: float) -> Array:
        """The prox of the objective, and then the constraints' operator."""
        return self._user.operator(self._user.objective.resolve(point, step, 1e-9, None).point)

    def ring_subgradient(self, point: Array) -> Array:
        return self._user.cost.gradient(point)

    def ring_lipschitz(self) -> float:
        return 0.0 if self._user.cost.roughness else self._user.cost.lipschitz

    def ring_operator(self, point: Array) -> Array:
        return self._user.operator(point)


class _RingUser:
    def __init__(self, problem: cp.Problem, shared: cp.Variable):
        self._model = model = Stacked(problem)
        self.cost = Cost(model.cost, model.z)
        self._steps: list[Step] = [firm_step(operator, (shared.size,)) for operator in model.operators]

    @cached_property
    def objective(self) -> FormAgent:
        z = self._model.z
        return lowered(cp.Problem(cp.Minimize(self._model.cost + cp.sum(0 * z))), z)

    def operator(self, point: Array) -> Array:
        """A mean of firmly nonexpansive maps is one too, and fixes just their common fixed points."""
        return np.mean([step(point) for step in self._steps] or [point], axis=0)


def _shared_variable(problem: cp.Problem, name: str) -> cp.Variable:
    names = [variable.name() for variable in problem.variables()]
    if name not in names:
        listed = ", ".join(names[:8]) + ", …" * (len(names) > 8) or "none"
        raise ModelError(
            f"It has no variable named '{name}'.{suggestion(name, names)} Its variables are: {listed}. "
            f'Write cp.Variable(shape, name="{name}"), or pass another name as `shared`.'
        )
    if names.count(name) > 1:
        raise ModelError(f"It has {names.count(name)} different variables named '{name}'.")
    shared = problem.variables()[names.index(name)]
    continuous([shared], "A network")
    return shared
