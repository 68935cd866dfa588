"""cvxpy's bisection for a quasiconvex problem, with another solver for its feasibility problems."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.dqcp2dcp.dqcp2dcp import Dqcp2Dcp
from cvxpy.reductions.flip_objective import FlipObjective
from cvxpy.reductions.solvers.bisection import bisect

from .audit import violation
from .leaves import require_values, survey
from .naming import short_name
from .publish import objective_value, set_values
from .refusals import NotQuasiconvex
from .routing import Call, routed_to

BISECTION_OPTIONS = ("low", "high", "eps", "max_iters", "max_iters_interval_search")


class Stopped(Exception):
    """No more feasibility problems are to be solved."""


def require_quasiconvex(problem: Any) -> None:
    if broken := [item for item in [problem.objective, *problem.constraints] if not item.is_dqcp()]:
        name = short_name(broken[0].expr if broken[0] is problem.objective else broken[0])
        raise NotQuasiconvex(f"Not quasiconvex by the DQCP rules: {name}.")


class Bisection:
    """One run. It keeps its own bracket, of the levels that were proved and not only suspected.

    cvxpy takes any unfinished solve for a feasible one. Here that counts as suspected infeasible.
    """

    def __init__(self, problem: Any, decide: Callable[[Any], str], options: dict[str, Any]) -> None:
        """`decide` solves a feasibility problem and gives its status, or raises Stopped."""
        require_values(survey(problem))
        self._problem, self._decide, self._options = problem, decide, dict(options)
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        if self.sense < 0:
            for end, other in (("low", "high"), ("high", "low")):
                self._options[end] = None if options.get(other) is None else -options[other]
        chain = Chain(reductions=[FlipObjective()] * (self.sense < 0) + [Dqcp2Dcp()])
        with np.errstate(all="ignore"):  # it evaluates the objective at whatever values are there
            self._family, _ = chain.apply(problem)
        self._data = self._family._bisection_data
        given = self._options.get("low")
        self.low = given if given is not None else 0.0 if self._data.param.is_nonneg() else -math.inf
        self.high, self._infeasible = math.inf, False
        self._found: Any = None
        self.values: dict[int, Any] = {}

    @property
    def gap(self) -> float:
        return max(self.high - self.low, 0.0) / (1 + abs(self.high)) if self.high < math.inf else math.inf

    def run(self) -> bool:
        """Bisect, and put the best feasible point in the variables. Returns False if there is none."""
        try:
            with routed_to(self._query), np.errstate(all="ignore"):
                bisect(self._family, **self._options)
        except Stopped as stop:
            if stop.__cause__:
                raise stop.__cause__ from None
        if self._infeasible:
            return False
        found = self._found.primal_vars if self._found else {}
        self.values = {
            x.id: found[x.id] if x.id in found else x.project(np.zeros(x.shape))  # nothing constrains it
            for x in self._problem.variables()
        }
        set_values(self._problem, self.values)
        return True

    def miss(self, is_inside: bool) -> float:
        """By how much the point misses its level or the user's constraints.

        cvxpy's level sets are closures, which also hold such points as 0 / 0 and the foot of a step. Its
        levels can be a whole step out, so where there are steps a point inside the set is taken on trust.
        """
        excess = (self.sense * objective_value(self._problem) - self.high) / (1 + abs(self.high))
        if is_inside and math.isfinite(excess) and {cp.ceil, cp.floor} & {*self._problem.objective.atoms()}:
            excess = 0.0
        return max(excess if math.isfinite(excess) else math.inf, violation(self._problem.constraints))

    def _query(self, problem: Any, call: Call) -> Any:
        level = None if self._found is None else float(self._data.param.value)
        try:
            status = self._decide(problem)
        except cp.SolverError as refusal:  # which cvxpy would swallow, and ask again
            raise Stopped from refusal
        if status == cp.OPTIMAL:
            if level is None or level <= self.high:
                self._found = problem.solution
                self.high = math.inf if level is None else self._data.tighten_upper(level)
        elif level is None:
            self._infeasible = status == cp.INFEASIBLE
            raise Stopped
        elif status == cp.INFEASIBLE:
            self.low = max(self.low, self._data.tighten_lower(level))
        else:
            problem._status = cp.INFEASIBLE_INACCURATE
        return problem.value
