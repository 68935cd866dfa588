"""How hard each subproblem of the Newton multiplier method is made, and how exactly it is solved."""

import math

import numpy as np

from ...driver.candidate import Scaling, Start
from ...linear.arrays import norm
from .penalty import Penalty
from .sides import PrimalSide
from .subproblem import Standing

# Beyond these, factorisations lose their last digits.
_STIFFEST, _WIDEST_SPREAD = 1e9, 1e14
# Subproblems in a row that may fail to lower the residual.
_PATIENCE = 30


class PenaltySchedule:
    """σ = stiffness·balance and ρ = damping·balance, where the balance follows ‖y‖/‖x‖.

    Each of the two moves when its own residual lags, and the faster, the fewer Newton steps were needed.
    """

    def __init__(self, balance: float, warm: bool, tol: float, noisy: bool) -> None:
        """`noisy`: some multipliers come from a prox, whose rounding grows with σ."""
        self.balance, self.tol, self.noisy = balance, tol, noisy
        self.stiffness, self.damping = (1e3, 1e-5) if warm else (3.0, 1e-2)
        # Relative residuals: those that an exact solution of the subproblem would leave, and its own.
        self.primal = self.dual = self.error = math.inf
        self._earlier = math.inf, math.inf
        self._best, self._waited = math.inf, 0
        self._floor = 0.01 * tol
        self._least_x = self._least_y = 1e-150
        self._diverging = self._wandered = 0
        self._least_error = math.inf

    @property
    def sigma(self) -> float:
        return self.stiffness * self.balance

    @property
    def rho(self) -> float:
        return self.damping * self.balance

    @property
    def residual(self) -> float:
        return max(self.primal, self.dual) + self.error

    @property
    def lagging(self) -> tuple[bool, bool]:
        """Whether the primal and the dual residual stand still, as one does when there is no solution."""
        return self.primal > 0.3 * self._earlier[0], self.dual > 0.3 * self._earlier[1]

    @property
    def exhausted(self) -> bool:
        return self._waited >= _PATIENCE or not (self.residual < math.inf and 1e-100 < self.balance < 1e100)

    def accepts(self, now: Standing) -> bool:
        """Whether the subproblem is solved well enough."""
        self._now = now
        self._x_size, self._y_size = max(now.x_size, self._least_x), max(now.y_size, self._least_y)
        self.primal = now.y_move / self.sigma / self._x_size
        self.dual = now.x_move * self.rho / self._y_size
        self.error = now.gradient / self._y_size
        # Multipliers that keep outgrowing x are a certificate in the making, which must be sharp.
        share = 0.1 if self._diverging < 3 else 1e-3 if self._diverging < 5 else 1e-6
        noise = 1e-15 * (self.stiffness if self.noisy else 1.0)
        self._target = max(3.0 * self.dual, share * min(self.primal, 1.0), self._floor, noise)
        # A prox's rounding, times the stiffness, can stand above the target. Steps then wander within it.
        wanders = self.noisy and 0.5 * self._least_error < self.error < 1e-12 * self.stiffness
        self._wandered = self._wandered + 1 if wanders else 0
        self._least_error = min(self._least_error, self.error)
        return not self.error > self._target or self._wandered >= 3

    def advance(self, steps: int) -> None:
        """Set up the next subproblem, after one that took this many Newton steps."""
        primal, dual, residual = self.primal, self.dual, self.residual
        self._least_error, self._wandered = math.inf, 0
        runs_away = self.lagging[0] and self._now.y_move > 0.7 * self._y_size
        self._diverging = self._diverging + 1 if runs_away else 0
        self._earlier, self._floor = (primal, dual), min(self._floor, 0.1 * residual)
        self._best, self._waited = (
            (residual, 0) if residual < 0.9 * self._best else (self._best, self._waited + 1)
        )
        # A solution at zero has no size of its own.
        self._least_x = max(self._least_x, 1e-6 * self._x_size)
        self._least_y = max(self._least_y, 1e-6 * self._y_size)
        if self.error > 10.0 * self._target:
            self.stiffness /= 10.0
            self.damping *= 10.0 if self.error > 1e-6 else 1.0
            return
        if primal > 0.1 * dual:
            self.stiffness *= 10.0 if steps <= 4 else 3.0 if steps <= 15 else 1.6
        if dual > 0.3 * primal or self._diverging >= 3:
            self.damping /= 5.0
        quiet = max(1e14 * max(self.tol, primal), 1e3) if self.noisy else math.inf
        self.stiffness = min(self.stiffness, _STIFFEST, quiet)
        excess = self.stiffness / self.damping / _WIDEST_SPREAD
        if excess > 1.0 and primal > dual:
            self.damping *= excess
        elif excess > 1.0:
            self.stiffness /= excess
        self.balance *= math.sqrt(min(max(self._y_size / self._x_size / self.balance, 1e-2), 1e2))


def guess_balance(side: PrimalSide, scaling: Scaling, start: Start) -> float:
    """The size of the multipliers over that of the solution, both scaled, from the start or the data."""
    form, x = side.form, start.x
    cost, size = norm(scaling.columns * form.linear), norm(x / scaling.columns)
    if start.y is not None and size and start.y.any():
        return max(cost, norm(start.y / scaling.rows)) / size

    ramps, (columns, rows) = Penalty(side.pieces), side.metric(scaling)
    if form.curvature.all() and not size:
        x = np.minimum(np.maximum(-form.linear / form.curvature, form.lower), form.upper)
        x = x if all(term.function.finite for term in form.terms) else start.x
    image = np.concatenate([form.apply(x) + form.offset, x[side.bounded]])
    miss = image - np.minimum(np.maximum(image, ramps.low), ramps.high)
    for _, span, _ in ramps.others:
        miss[span] = image[span]
    size = max(norm(x / columns), norm(rows * miss))
    if not size:
        room = np.concatenate([rows * (ramps.high - image), rows * (image - ramps.low)])
        room = room[(room > 0.0) & (room < 1e18)]
        size = float(np.median(room)) * math.sqrt(form.size) if room.size else 1.0

    with np.errstate(divide="ignore"):
        slopes = size / math.sqrt(max(rows.size, 1)) / rows / ramps.give
    slopes = np.minimum(slopes, np.maximum(ramps.most, -ramps.least))
    slopes[np.isinf(slopes)] = 0.0
    for _, span, envelope in ramps.others:
        function = envelope.function
        if (weight := function.arrays().get("weight")) is not None:
            slopes[span] = np.tile(weight / math.sqrt(function.width), function.width)
    probe = size / math.sqrt(form.size) * columns
    bent = form.curvature * probe + (0.0 if form.quadratic is None else form.quadratic.apply(probe))
    return (max(cost, norm(columns * bent), norm(slopes / rows)) or 1.0) / size
