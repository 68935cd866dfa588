"""The plan for `argmin` of least squares under equalities, with one of Slavakis and Yamada's (A6) for T.

The inner problem becomes linear equations, so no earlier stage has to find the face of its solutions.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .compiler.model import Model
from .compiler.paper_mappings import SADDLE_MAPPINGS
from .compiler.publish import current_value, publish, publish_statistics
from .errors import ModelError
from .functions.piecewise import Square
from .functions.sets import Zero
from .linear.base import same
from .operators.constraints import Argmin, ImplicitConstraint
from .plan import Plan, Settings
from .result import Result, named_values


class LeastSquares(NamedTuple):
    """Minimise ‖A x − b‖² subject to A₀ x = b₀, as G = AᵀA and c = Aᵀb."""

    x: cp.Expression
    gram: sp.csr_array
    target: Array
    rows: sp.csr_array
    levels: Array


def _as_least_squares(inner: Argmin) -> LeastSquares | None:
    variables = inner.variables()
    if any(isinstance(one, ImplicitConstraint) for one in inner.constraints):
        return None
    if any(x.is_complex() or x.num_attributes for x in variables):
        return None
    model = Model(
        cp.Problem(cp.Minimize(inner.cost + sum(cp.sum(0 * x) for x in variables)), inner.constraints)
    )
    form, order = model.form, np.concatenate([model.slots[x.id].index for x in variables])
    pinned = form.lower == form.upper
    bounded = np.isfinite(form.lower) | np.isfinite(form.upper)
    plain = all(isinstance(t.function, Square | Zero) and np.isfinite(t.map.entries) for t in form.terms)
    if not plain or order.size != form.size or (bounded != pinned).any():
        return None
    gram, target = sp.diags_array(form.curvature / 2), -form.linear / 2
    gram = gram + form.quadratic.sparse() / 2 if form.quadratic else gram
    rows, levels = [sp.eye_array(form.size, format="csr")[np.flatnonzero(pinned)]], [form.lower[pinned]]
    for term in form.terms:
        matrix = term.map.sparse()
        if isinstance(term.function, Square):
            weighted = sp.diags_array(term.function.weight) @ matrix
            gram, target = gram + matrix.T @ weighted, target - weighted.T @ term.offset
        else:
            rows, levels = [*rows, matrix], [*levels, -term.offset]
    x = cp.hstack([cp.vec(variable, order="C") for variable in variables])
    gram, stacked = sp.csr_array(gram)[order][:, order], sp.vstack(rows, format="csr")[:, order]
    return LeastSquares(x, gram, target[order], stacked, np.concatenate(levels))


def _saddle_equations(problem: LeastSquares) -> cp.Constraint:
    """(A5), as one constraint, so that its rows keep the paper's order."""
    x, gram, target, rows, levels = problem
    if not levels.size:
        return gram @ x == target
    saddle = sp.block_array([[gram, rows.T], [rows, None]], format="csr")
    multipliers = cp.Variable(levels.size, name="μ")
    return saddle @ cp.hstack([x, multipliers]) == np.concatenate([target, levels])


class LeastSquaresPlan(Plan):
    def __init__(self, problem: Any, mapping: str, compiled: Callable[[Any], Plan]) -> None:
        """`compiled` plans the problem that has the equations in place of each such `argmin`."""
        self.problem, self._mapping, self._compiled = problem, mapping, compiled
        self._stated: tuple[list[Any], Plan] | None = None
        self._equations: dict[int, Any] = {}
        self._current()

    def _inner_parameters(self) -> list[Any]:
        return [p for one in self.problem.constraints if isinstance(one, Argmin) for p in one.parameters()]

    def _current(self) -> Plan:
        values = [np.copy(current_value(parameter)) for parameter in self._inner_parameters()]  # type: ignore[arg-type]
        if self._stated is None or not same(values, self._stated[0]):
            inner = {
                one.id: _as_least_squares(one) for one in self.problem.constraints if isinstance(one, Argmin)
            }
            self._equations = {key: _saddle_equations(found) for key, found in inner.items() if found}
            if not self._equations:
                raise ModelError(
                    f"The mapping '{self._mapping}' does not fit this model: it needs a constraint "
                    "argmin(sum of squares, equalities), on real variables without attributes. "
                    f"For plain equalities, use '{_PLAIN[self._mapping]}'."
                )
            constraints = [self._equations.get(one.id, one) for one in self.problem.constraints]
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
        found = "the inner least squares, as equations in its variables and its multipliers μ"
        return f"{'resolved':12}{found}\n{self._current()}"

    def emit(self, path: str | os.PathLike[str]) -> None:
        if names := ", ".join(dict.fromkeys(parameter.name() for parameter in self._inner_parameters())):
            raise ModelError(f"Cannot emit: the inner problem depends on {names}. Make those constants.")
        self._current().emit(path)

    def _run(self, settings: Settings) -> Result:
        plan = self._current()
        result = plan.solve(*settings._replace(verbose=False))
        own = {x.id for x in self.problem.variables()}
        result._by_id = {key: value for key, value in result._by_id.items() if key in own}
        result.variables = named_values(self.problem.variables(), result._by_id) if result._by_id else {}
        ordinary = {one.id for one in self.problem.constraints}
        duals = {key: value for key, value in plan.problem.solution.dual_vars.items() if key in ordinary}
        publish(self.problem, result.status, result._by_id, duals, result.value)
        publish_statistics(self.problem, result.iterations, 0.0, result.seconds)
        conflicting = {one.id for one in result.conflicts}
        result.conflicts = [
            one for one in self.problem.constraints if self._equations.get(one.id, one).id in conflicting
        ]
        return result


_PLAIN = dict(
    zip(SADDLE_MAPPINGS, ("landweber", "pseudoinverse", "resolvent", "row-projections"), strict=True)
)
