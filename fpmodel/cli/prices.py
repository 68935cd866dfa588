"""Slacks, and shadow prices: the change in the objective for one more unit on a constraint's right side."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..api import compile as compile_plan
from ..api import has_fixed_points
from ..dsl.stated import Model, Statement
from ..plans.result import Result

# Models of up to this many unknowns are solved again to settle prices that their dual values leave open.
SMALL = 2000
_SECONDS = 3.0  # of processor time, for all those solves
_NUDGE = 1e-4  # of a side's size
_TOL = 1e-9


class Margin(NamedTuple):
    statement: Statement
    slack: np.ndarray
    price: np.ndarray


def margins(model: Model, result: Result, tol: float, time_limit: float | None) -> list[Margin]:
    """Of the named constraints, at the variables' present values. Those may be overwritten."""
    named = [s for s in model.statements if s.is_named and s.symbol and s.constraint.is_real()]
    values = [_dense(variable.value) for variable in model.variables]
    unit = min(1.0, max(float(np.abs(value).max()) for value in values)) or 1.0
    found, sizes = [], []
    for statement in named:
        margin, size = _margin(statement, model.problem, result.status.startswith("optimal"), unit)
        if result.status == "optimal":
            _tidy(margin, size, 1 + abs(result.value), tol)
        found.append(margin)
        sizes.append(size)
    small = sum(value.size for value in values) <= SMALL and not has_fixed_points(model.problem)
    seconds = min(_SECONDS, (time_limit or math.inf) - result.seconds)
    if small and result.status == "optimal" and 3 * result.seconds < seconds:
        try:
            _Nudges(model.problem, found, sizes, seconds).settle()
        except (KeyboardInterrupt, TimeoutError):
            warnings.warn(
                "Not every shadow price was settled. Where more constraints bind than need to, "
                "one may lie between the worth of one unit more and that of one less.",
                stacklevel=2,
            )
    return found


def _margin(
    statement: Statement, problem: cp.Problem, priced: bool, unit: float
) -> tuple[Margin, np.ndarray]:
    """With the size of each entry's sides."""
    constraint = statement.constraint
    with np.errstate(all="ignore"):
        sides = [np.broadcast_to(value_of(side), constraint.shape) for side in constraint.args]
        if statement.symbol in (">>", "<<"):
            symmetric = (sides[0] + sides[0].swapaxes(-1, -2)) / 2
            least = np.linalg.eigvalsh(symmetric).min() if np.isfinite(symmetric).all() else np.nan
            slack = np.full(constraint.shape, least)
        else:
            slack = np.abs(sides[1] - sides[0]) if statement.symbol == "==" else sides[1] - sides[0]
    size = unit + np.max([np.where(np.isfinite(side), np.abs(side), 0.0) for side in sides], axis=0)
    price = _price(statement, constraint, problem) if priced else np.full(constraint.shape, np.nan)
    return Margin(statement, np.array(slack, dtype=float), price), np.asarray(size)


def _price(statement: Statement, constraint: cp.Constraint, problem: cp.Problem) -> np.ndarray:
    """A dual value is what a minimum loses as its constraint's second argument grows."""
    if constraint.dual_value is None:
        return np.full(constraint.shape, np.nan)
    sign = 1 if statement.is_turned != isinstance(problem.objective, cp.Maximize) else -1
    return np.array(sign * np.reshape(_dense(constraint.dual_value), constraint.shape) + 0.0)


def _tidy(margin: Margin, size: np.ndarray, objective: float, tol: float) -> None:
    """Of a slack and its price, one is zero but for the solver's tolerance."""
    slack, worth = margin.slack / size, np.abs(margin.price) * size / objective
    binds = np.abs(slack) <= np.fmin(np.fmax(worth, 10 * tol), math.sqrt(tol))
    margin.slack[binds] = 0.0
    margin.price[~binds & (worth <= math.sqrt(tol)) & (slack > 0)] = 0.0
    margin.price[worth <= 1e-2 * tol] = 0.0


def value_of(expression: cp.Expression) -> np.ndarray:
    """NaN where cvxpy refuses to evaluate it, as for the eigenvalues of a matrix not quite symmetric."""
    try:
        with np.errstate(all="ignore"):
            return _dense(expression.value)
    except (ValueError, ArithmeticError, NotImplementedError, cp.SolverError):
        return np.full(expression.shape, np.nan)


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


class _Nudges:
    """Where more constraints bind than need to, a dual value may lie anywhere between the worth of one unit
    less and that of one more. Solving with the right side raised a little gives the latter."""

    def __init__(
        self, problem: cp.Problem, margins: Sequence[Margin], sizes: Sequence[np.ndarray], seconds: float
    ) -> None:
        self.problem, self.seconds = problem, seconds
        chosen = [at for at, m in enumerate(margins) if m.statement.symbol in ("<=", ">=", "==")]
        self.margins, self.sizes = [margins[at] for at in chosen], _flat([sizes[at] for at in chosen])
        self.prices = _flat([margin.price for margin in self.margins])
        self.binding = _flat([margin.slack for margin in self.margins]) == 0
        self.ends = np.cumsum([margin.price.size for margin in self.margins])[:-1]

    def settle(self) -> None:
        if not self.binding.any() or np.isnan(self.prices).any():
            return
        began, steps = time.process_time(), _NUDGE * self.sizes * self.binding
        mixed = steps * np.random.default_rng(0).uniform(-1, 1, steps.size)
        doubts = np.maximum(self._jumps(mixed), self._jumps(-mixed)) * self.binding
        doubtful = sorted(np.flatnonzero(doubts > 1e-3).tolist(), key=lambda at: -doubts[at])
        probed = time.process_time()
        base = self._solved(0 * steps)[0] if doubtful else math.nan
        each = time.process_time() - probed
        for done, at in enumerate(doubtful):
            if time.process_time() - began + each * (len(doubtful) - done) / 2 > self.seconds:
                raise TimeoutError
            value, prices = self._solved(steps * (np.arange(steps.size) == at))
            # The new price must hold all the way from the model's own right side.
            straight = abs((value - base) / steps[at] - prices[at]) < 0.1 * abs(prices[at] - self.prices[at])
            if math.isinf(value) or (straight and self._change(prices)[at] > 1e-4):
                negligible = abs(prices[at]) <= 1e-4 * abs(self.prices[at])
                self._set(at, value if math.isinf(value) else 0.0 if negligible else prices[at])

    def _jumps(self, raised: np.ndarray) -> np.ndarray:
        """How far each price jumps as the right sides start to move this way."""
        value, prices = self._solved(raised)
        if math.isnan(value):
            return np.zeros(raised.size)
        if math.isfinite(value) and self._change(prices).max() > 1e-3:
            # A curved objective makes prices drift in proportion, which is no jump.
            drift = self._solved(2 * raised)[1] - prices
            return np.minimum(self._change(prices), self._change(prices - drift))
        return self._change(prices)

    def _set(self, at: int, price: float) -> None:
        which = int(np.searchsorted(self.ends, at, side="right"))
        self.margins[which].price.flat[at - (self.ends[which - 1] if which else 0)] = price

    def _change(self, prices: np.ndarray) -> np.ndarray:
        worth = np.abs(self.prices) * self.sizes
        change = np.abs(prices - self.prices) * self.sizes / (worth + 1e-2 * worth.max() + 1e-12)
        return np.nan_to_num(change, nan=np.inf)

    def _solved(self, raised: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and the prices with the right sides raised; NaN where they are not found."""
        changed = {}
        for margin, part in zip(self.margins, np.split(raised, self.ends), strict=True):
            statement, (first, second) = margin.statement, margin.statement.constraint.args
            if part.any():
                shift = part.reshape(margin.price.shape) * (-1 if statement.is_turned else 1)
                left, right = first - second, cp.Constant(shift)
                changed[statement.constraint.id] = (
                    left == right if statement.symbol == "==" else left <= right
                )
        problem = cp.Problem(self.problem.objective, [changed.get(c.id, c) for c in self.problem.constraints])
        result = compile_plan(problem).solve(tol=_TOL, time_limit=self.seconds / 3, warm_start=False)
        if result.advice.startswith("Interrupted"):
            raise KeyboardInterrupt
        if not result.status.startswith("optimal"):
            return result.value if result.status == "infeasible" else math.nan, np.full(raised.size, np.nan)
        own = (margin.statement for margin in self.margins)
        return result.value, _flat(
            [_price(s, changed.get(s.constraint.id, s.constraint), problem) for s in own]
        )


def _flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
