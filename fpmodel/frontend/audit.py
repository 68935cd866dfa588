"""Holds a Form's solution against the user's own expressions, where graph forms stand between them."""

import warnings
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..functions.sets import Box
from ..linear.arrays import Array, largest
from ..program.language import call, greatest
from .affine_atoms import dense
from .evaluate import sides_and_violation
from .model import Model
from .open_parameters import can_compute, nodes_under, values_under
from .publish import objective_value, set_values

# Evaluating these calls one of cvxpy's solvers, or gives infinity for the slightest violation.
# A perspective raises an error where its scale is zero.
UNEVALUABLE = ("SuppFuncAtom", "PartialProblem", "indicator", "perspective")


class Audit:
    def __init__(self, model: Model) -> None:
        self.model, self.problem = model, model.problem
        lifted_domains = any(
            not (term.function.finite or term.function.indicator) for term in model.form.terms
        )
        self.evaluable = not any(type(atom).__name__ in UNEVALUABLE for atom in model.graphed)
        self.needed = self.evaluable and (bool(model.graphed) or lifted_domains)

    def values(self, x: Array) -> dict[int, Array]:
        """The variables' values, moved by the least that puts them in their sets and the domain."""
        values = self.model.unpack(x)
        for variable in self.problem.variables():
            if variable.attributes["PSD"] or variable.attributes["NSD"]:
                values[variable.id] = _definite(
                    values[variable.id], 1.0 if variable.attributes["PSD"] else -1.0
                )
        for strictly in (False, True):
            if self.needed and not np.isfinite(self._evaluate(values)).all():
                values = self._inside_domain(values, strictly)
        return values

    def confirms(self, x: Array, claimed: float, allowed: float, tol: float) -> bool:
        """Whether the user's objective is within about `allowed` of the claim, and the constraints hold."""
        if not self.needed or self._approximated:
            return True
        return bool(self._agrees(*self._evaluate(self.values(x)), claimed, allowed, tol))

    def _agrees(self, value: float, violation: float, claimed: float, allowed: float, tol: float) -> Any:
        slack = greatest(1e-9 / tol, 1.0)
        close = abs(value - self.model.sense * claimed) <= 10 * slack * allowed + 1e-14 * abs(claimed)
        return close & (violation <= 10 * slack * tol)

    @cached_property
    def _curved(self) -> list[Any]:
        return [c for c in self.problem.constraints if not all(arg.is_affine() for arg in c.args)]

    @cached_property
    def _expressions(self) -> list[Any]:
        return [self.problem.objective.expr, *(side for c in self._curved for side in c.args)]

    def can_be_recorded(self) -> bool:
        plain = all(type(c) is cp.constraints.Inequality and c.size for c in self._curved)
        plain &= self.model.real_problem is self.problem
        return plain and all(can_compute(node) for node in nodes_under(self._expressions) if node.args)

    def recorded(self, x: Any, claimed: Any, allowed: Any, tol: Any) -> Any:
        """`confirms`, in a recorded program."""
        value, *sides = values_under(self._expressions, self.model.symbols | self.model.unpack(x))
        pairs = zip(sides[::2], sides[1::2], strict=True)
        misses = (_relative(left - right, [left, right]) for left, right in pairs)
        return self._agrees(value.reshape(()), greatest(0.0, *misses), claimed, allowed, tol)

    @cached_property
    def _approximated(self) -> bool:
        """Whether cvxpy states an atom by a quadrature, which no accuracy can undo."""
        return any(getattr(atom, "quad_approx", None) for atom in self.model.graphed)

    def _evaluate(self, values: dict[int, Array]) -> tuple[float, float]:
        last = getattr(self, "_last", None)
        if last is None or not all(np.array_equal(values[key], last[0][key]) for key in values):
            set_values(self.problem, values)
            self._last = last = values, (objective_value(self.problem), violation(self._curved))
        return last[1]

    @cached_property
    def _domain(self) -> Model:
        """The affine inequalities that the atoms' arguments must meet, as a model of their own."""
        sides = [self.problem.objective.expr, *(arg for c in self.problem.constraints for arg in c.args)]
        parts = (
            part for side in sides for part in side.domain if isinstance(part, cp.constraints.Inequality)
        )
        return Model(cp.Problem(cp.Minimize(0), [part for part in parts if part.expr.is_affine()]))

    def _inside_domain(self, values: dict[int, Array], strictly: bool) -> dict[int, Array]:
        """Rounding can leave the argument of a root or a logarithm a hair below zero.

        Under a weight of zero nothing keeps it from zero itself, where 0 · log 0 has no value.
        """
        form = self._domain.form
        lower, upper = form.lower, form.upper
        if strictly:
            lower, upper = lower + _hair(lower), upper - _hair(upper)
        x = self._domain.pack(values)
        for attempt in range(60):
            x, moved = np.clip(x, lower, upper), False
            for term in form.terms:
                if isinstance(term.function, Box):
                    excess = term.map.apply(x) + term.offset - term.function.upper
                    margin = 1.5**attempt * 1e-15 * (1 + largest(x))
                    squares = np.maximum(term.map.row_squares(np.ones(x.size)), 1e-300)
                    x -= term.map.adjoint(np.where(excess > -margin / 2, excess + margin, 0.0) / squares)
                    moved |= bool((excess > 0).any())
            if not moved:
                break
        repaired = self._domain.unpack(np.clip(x, lower, upper))
        slight = all(
            largest(value - values[key]) <= 1e-7 * (1 + largest(value)) for key, value in repaired.items()
        )
        return {**values, **repaired} if slight else values


def recorded_values(model: Model, x: Any) -> dict[int, Any]:
    """`Audit.values` as far as a program goes: semidefinite variables are made so."""
    values = model.unpack(x)
    for variable in model.problem.variables():
        if variable.attributes["PSD"] or variable.attributes["NSD"]:
            value, sign = values[variable.id], 1.0 if variable.attributes["PSD"] else -1.0
            nearest = _definite_pairs if variable.is_complex() else _definite
            values[variable.id] = call(
                nearest, value, sign, shape=value.shape, name="a semidefinite variable"
            )
    return values


def _definite_pairs(pairs: Array, sign: float) -> Array:
    matrices = _definite(pairs[..., 0] + 1j * pairs[..., 1], sign)
    return np.stack([matrices.real, matrices.imag], axis=-1)


def violation(constraints: list[Any]) -> float:
    """The worst violation at the present values, relative to 1 + the size of the constraint's sides."""
    worst = 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for constraint in constraints:
            if constraint.size:
                values, missed = sides_and_violation(constraint)
                worst = np.maximum(worst, _relative(dense(missed), values))
    return float(worst) if np.isfinite(worst) else np.inf


def _relative(missed: Array, sides: list[Array]) -> Any:
    sizes = np.concatenate([np.abs(side).ravel() for side in sides])
    return np.max(missed) / (1 + np.where(np.isfinite(sizes), sizes, 0.0).max(initial=0))


def _hair(bounds: Array) -> Array:
    return 1e-30 + 1e-15 * np.abs(np.where(np.isfinite(bounds), bounds, 0.0))


def _definite(matrices: Array, sign: float) -> Array:
    if not np.isfinite(matrices).all():
        return matrices
    values, vectors = np.linalg.eigh(sign * matrices)
    if values.min() >= 0:
        return matrices
    product = (vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    return sign * (product + product.conj().swapaxes(-1, -2)) / 2
