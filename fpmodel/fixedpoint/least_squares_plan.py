"""The plan for `argmin` of least squares under equalities, with one of Slavakis and Yamada's (A6) for T.

The inner problem becomes linear equations, in the arrangement that the mapping is written for.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..compiler.paper_mappings import SADDLE_MAPPINGS
from ..errors import ModelError
from ..frontend.publish import current_value, publish, publish_statistics
from ..linear.base import same
from ..operators.constraints import Argmin, ImplicitConstraint
from ..operators.inner import solve_closely
from ..plans.base import Plan, Settings
from ..plans.deadline import OutOfTime
from ..plans.form_plan import FormPlan
from ..plans.result import Result, named_values
from .least_squares import LeastSquares, as_least_squares

_PLAIN = dict(
    zip(SADDLE_MAPPINGS, ("landweber", "pseudoinverse", "resolvent", "row-projections"), strict=True)
)


def _as_least_squares(inner: Argmin) -> LeastSquares | None:
    nested = any(isinstance(one, ImplicitConstraint) for one in inner.constraints)
    return None if nested else as_least_squares(inner.cost, inner.constraints)


def _saddle_equations(problem: LeastSquares) -> list[cp.Constraint]:
    """(A5), as one constraint, so that its rows keep the paper's order."""
    x, a, b, p, c, a0, b0 = problem
    gram, c = sp.csr_array(a.T @ a + p), c + a.T @ b
    if not b0.size:
        return [gram @ x == c]
    saddle = sp.block_array([[gram, a0.T], [a0, None]], format="csr")
    return [saddle @ cp.hstack([x, cp.Variable(b0.size, name="μ")]) == np.concatenate([c, b0])]


def _fitted_equations(problem: LeastSquares) -> list[cp.Constraint]:
    """A₀ x = b₀, and A x at the one value that it has over all solutions. With these, (A6e) is the same T."""
    x, a, b, p, c, a0, b0 = problem
    rows = sp.vstack([a, p[np.flatnonzero(np.diff(p.indptr))]], format="csr")
    if not rows.nnz:
        return _saddle_equations(problem)
    z = cp.Variable(x.size)
    cost = (cp.sum_squares(a @ z - b) if a.nnz else 0) + (cp.quad_form(z, p, assume_PSD=True) if p.nnz else 0)
    stage = cp.Problem(cp.Minimize(cost - 2 * c @ z), [a0 @ z == b0] if b0.size else [])
    with suppress(OutOfTime):
        if solve_closely(FormPlan(stage), 1e-12).status == cp.OPTIMAL:
            return [a0 @ x == a0 @ z.value if b0.size else 0 * x[0] == 0, rows @ x == rows @ z.value]
    return _saddle_equations(problem)


class LeastSquaresPlan(Plan):
    def __init__(self, problem: Any, mapping: str, compiled: Callable[[Any], Plan]) -> None:
        """`compiled` plans the problem that has the equations in place of each such `argmin`."""
        self.problem, self._mapping, self._compiled = problem, mapping, compiled
        self._argmins = [one for one in problem.constraints if isinstance(one, Argmin)]
        self._stated: tuple[list[Any], Plan] | None = None
        self._equations: dict[int, list[cp.Constraint]] = {}
        self._current()

    def _inner_parameters(self) -> list[Any]:
        return [parameter for one in self._argmins for parameter in one.parameters()]

    def _current(self) -> Plan:
        values = [np.array(current_value(parameter)) for parameter in self._inner_parameters()]
        if self._stated is None or not same(values, self._stated[0]):
            stated = _saddle_equations if self._mapping in _PLAIN else _fitted_equations
            found = {one.id: _as_least_squares(one) for one in self._argmins}
            self._equations = {key: stated(inner) for key, inner in found.items() if inner}
            if not self._equations and self._mapping in _PLAIN:
                raise ModelError(
                    f"The mapping '{self._mapping}' does not fit this model: it needs a constraint "
                    "argmin(sum of squares, equalities), on real variables without attributes. "
                    f"For plain equalities, use '{_PLAIN[self._mapping]}'."
                )
            constraints = [one for equations in self._equations.values() for one in equations]
            constraints += [one for one in self.problem.constraints if one.id not in self._equations]
            self._stated = values, self._compiled(cp.Problem(self.problem.objective, constraints))
        return self._stated[1]

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return self._current().algorithm

    @property
    def mapping(self) -> Any:  # type: ignore[override]
        return self._current().mapping

    @property
    def applicable(self) -> list[str]:  # type: ignore[override]
        return self._current().applicable

    def __str__(self) -> str:
        plan = self._current()
        how = (
            "in its variables and multipliers μ"
            if self._mapping in _PLAIN
            else "that hold its residual fixed"
        )
        return f"{'resolved':12}the inner least squares, as equations {how}\n" * bool(self._equations) + str(
            plan
        )

    def emit(self, path: str | os.PathLike[str]) -> None:
        if names := ", ".join(dict.fromkeys(parameter.name() for parameter in self._inner_parameters())):
            raise ModelError(f"Cannot emit: the inner problem depends on {names}. Make those constants.")
        self._current().emit(path)

    def _run(self, settings: Settings) -> Result:
        plan, problem = self._current(), self.problem
        result = plan.solve(*settings._replace(verbose=False))
        own = {x.id for x in problem.variables()}
        result._by_id = {key: value for key, value in result._by_id.items() if key in own}
        result.variables = named_values(problem.variables(), result._by_id) if result._by_id else {}
        stated = {one.id for one in problem.constraints}
        duals = {key: value for key, value in plan.problem.solution.dual_vars.items() if key in stated}
        publish(problem, result.status, result._by_id, duals, result.value)
        publish_statistics(problem, result.iterations, 0.0, result.seconds)
        conflicting = {one.id for one in result.conflicts}
        result.conflicts = [
            one
            for one in problem.constraints
            if any(part.id in conflicting for part in self._equations.get(one.id, [one]))
        ]
        return result
