"""Judges a candidate: relative primal residual, dual residual and gap, in the user's units.

With r = L x + c − u and s = ∇(quadratic part) + Lᵀy, less what the bounds absorb, the objective at x
exceeds the optimum by at most (Fenchel gaps) + ⟨y, r⟩ + ⟨s, x − x*⟩. The gap measures those sums.
Both residuals are also taken in equilibrated units, so that a small scale cannot hide an error.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..form.form import Form, Term
from ..functions.sets import Ball1
from ..linear.arrays import Array, joined, largest, norm, uniform
from .candidate import Candidate, Residuals, Scaling

ROUNDING = 1e-14
# Data that should be zero often holds rounding this large, so a violation below it counts for nothing.
NOISE = 1e-15


class Verdict(NamedTuple):
    residuals: Residuals
    value: float
    bound_multipliers: Array  # positive at an upper bound

    @property
    def error(self) -> float:
        return max(self.residuals)


def value_rounding(form: Form) -> float:
    """The error of the Form's value. Squares are multiplied out, so a distant centre cancels its digits."""
    return 1e-14 * abs(form.constant)


class Judge:
    def __init__(self, form: Form, scaling: Scaling, tol: float = 1e-6) -> None:
        self.form, self.scaling, self.tol = form, scaling, tol
        self.scales = uniform(scaling.columns)
        self.row_norms = np.sqrt(joined([term.map.row_squares(np.ones(form.size)) for term in form.terms]))
        self.scaled_row_norms = np.sqrt(
            joined([term.map.row_squares(scaling.columns**2) for term in form.terms])
        )
        self.bounded = bool(np.isfinite(form.lower).any() or np.isfinite(form.upper).any())
        curved = form.curvature > 0
        self.compliance = (
            uniform(0.5 * curved / np.where(curved, form.curvature, 1.0)) if curved.any() else None
        )
        self.uncurved = uniform(np.where(curved, 0.03, 1.0))
        self.scaled_offset = norm(scaling.rows * form.offset)
        self.scaled_cost = norm(self.scales * form.linear)
        # With no offsets and zero within the bounds, zero is feasible, and sets no scale to measure against.
        self.has_scale = self.scaled_offset > 0 or (form.lower > 0).any() or (form.upper < 0).any()

    def __call__(self, candidate: Candidate) -> Verdict:
        form, x, u, y = self.form, candidate.x, candidate.u, candidate.y
        gradient = form.linear + form.curvature * x
        coupled = form.quadratic.apply(x) if form.quadratic else None
        value = (
            form.constant
            + float((gradient + form.linear) @ x + (0.0 if coupled is None else coupled @ x)) / 2
        )
        reach = max(norm(x / self.scales), self.scaled_offset)

        primal, gap, scaled_violation = 0.0, candidate.slack, 0.0
        for term, rows in zip(form.terms, form.slices, strict=True):
            image = term.map.apply(x) + term.offset if candidate.image is None else candidate.image[rows]
            function, residual = term.function, image - u[rows]
            actual = math.inf if function.indicator else function.value(image)
            claimed, work = function.value(u[rows]), float(y[rows] @ residual)
            if math.isfinite(actual):
                value += actual
                gap += max(actual - claimed - work, 0.0)
                continue
            value += claimed
            gap += max(abs(work), norm(y[rows] * residual))
            noise = ROUNDING * (self.row_norms[rows] * largest(x) + np.abs(term.offset))
            primal = max(
                primal, _violation(term, np.maximum(np.abs(residual) - np.minimum(noise, 1e-5), 0.0), u[rows])
            )
            if largest(residual) > 10 * NOISE:
                scaled_violation = math.hypot(scaled_violation, norm(self.scaling.rows[rows] * residual))
        if self.has_scale and scaled_violation:
            primal = max(primal, scaled_violation / (reach or 1.0))

        size, scaled_size = norm(self.row_norms * y), norm(self.scaled_row_norms * y)
        force = gradient + (form.adjoint(y) if candidate.pull is None else candidate.pull)
        if coupled is not None:
            force += coupled
        for part in [gradient] if coupled is None else [gradient, coupled]:
            size, scaled_size = max(size, norm(part)), max(scaled_size, norm(self.scales * part))
        magnitude = 1 + max(abs(value) - value_rounding(form), 0.0)
        # Where every force vanishes at the solution, what counts is the objective that s could still gain.
        floor = min(magnitude / reach if reach else math.inf, self.scaled_cost or math.inf)
        noise_floor = ROUNDING * 100 * self.scaled_cost

        best = None
        for held, left, slackness in self._absorptions(x, force, candidate.interior or x.size < 10_000):
            scaled = max(norm(self.scales * left) - noise_floor, 0.0) / (scaled_size + floor)
            dual = max(norm(left) / (1 + size), scaled, candidate.unseen)
            total = gap + slackness + max(abs(float(left @ x)), norm(left * x))
            residuals = Residuals(primal, dual, total / magnitude)
            if best is None or max(residuals[1:]) < max(best.residuals[1:]):
                best = Verdict(residuals, value, -held if self.bounded else np.zeros(x.size))
        assert best is not None
        if not math.isfinite(value + gap + size + norm(force) + candidate.unseen + float(u.sum())):
            return best._replace(residuals=Residuals(math.inf, math.inf, math.inf))
        if best.error <= self.tol and not (candidate.slack or candidate.interior):
            gap = best.residuals.gap + self._mismatch(u, y) / magnitude
            return best._replace(residuals=best.residuals._replace(gap=gap))
        return best

    def _mismatch(self, u: Array, y: Array) -> float:
        """The pairs' own Fenchel gap. Rounding can wipe out a y that a prox gives far from zero."""
        total = 0.0
        for term, rows in zip(self.form.terms, self.form.slices, strict=True):
            function = term.function
            if not function.indicator and not function.differentiable:
                parts = function.value(u[rows]), function.conjugate(y[rows]), -float(u[rows] @ y[rows])
                # A finite function's conjugate is infinite only where rounding has pushed y a little too far.
                if math.isfinite(parts[1]) or not function.finite:
                    total += max(sum(parts) - ROUNDING * abs(parts[2]), 0.0)
        return total

    def _absorptions(self, x: Array, force: Array, interior: bool) -> Iterator[tuple[Array, Array, float]]:
        """Ways to take up the force: the bounds' share, what is left, and the gap that this opens."""
        held, left = np.zeros(0), force
        if self.bounded:
            distance = np.where(force > 0, x - self.form.lower, self.form.upper - x)
            held = force * (distance <= 0)
            left = force - held
        yield held, left, 0.0
        if self.compliance is not None:
            # Curvature bounds what its variables can still gain. A share stays, to keep x accurate too.
            yield held, left * self.uncurved, float(left @ (left * self.compliance))
        if self.bounded and interior:
            near = distance <= np.maximum(np.abs(x), 1e-3 * largest(x / self.scales) * self.scales + 1e-6)
            held = force * near
            yield held, force - held, float(np.abs(held) @ np.where(near, distance, 0.0))


def _violation(term: Term, residual: Array, u: Array) -> float:
    """The worst row or group, relative to 1 + the size of its data."""
    function = term.function
    sizes = 0.0 if term.sizes is None else term.sizes
    if function.width == 1:
        return float((residual / (1 + sizes)).max())
    groups = function.groups(residual)
    distances = groups.sum(axis=0) if isinstance(function, Ball1) else np.sqrt((groups**2).sum(axis=0))
    sizes = np.abs(function.groups(u)).max(axis=0) if term.sizes is None else term.sizes[: function.count]
    return float((distances / (1 + sizes)).max())
