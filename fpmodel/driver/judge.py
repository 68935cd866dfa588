"""Judges a candidate: relative primal residual, dual residual and gap.

With r = L x + c − u and s = ∇(quadratic part) + Lᵀy, less what the bounds absorb, the objective at x
exceeds the optimum by at most (Fenchel gaps) + ⟨y, r⟩ + ⟨s, x − x*⟩. The gap measures those sums.
Each is held against the model's own scale, which no change of units or origin moves.
"""

import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..form.form import Form, Term
from ..functions.sets import Ball1, Box
from ..functions.units import degree, ignores_level, lengths, weights
from ..linear.arrays import Array, joined, largest, norm, uniform
from ..program.language import greatest, hypot, is_finite, least, number, possibly, select, when
from .candidate import Candidate, Residuals, Scaling

ROUNDING = 1e-14
# A point counts as at most this many times as large as its distances from the kinks, bounds and centres.
# The rest of it is an offset.
MOST_SPANS = 100.0
# Where everything vanishes at the solution, this share of the data's size stands in for the scale.
LEAST_SHARE = 1e-2


class Verdict(NamedTuple):
    residuals: Residuals
    value: float
    bound_multipliers: Array  # positive at an upper bound
    magnitude: float = 1.0  # of the objective, which the gap is relative to
    offset: float = 1.0  # the point's size over its own scale

    @property
    def error(self) -> float:
        return greatest(*self.residuals)


class Judge:
    def __init__(self, form: Form, scaling: Scaling, tol: float = 1e-6) -> None:
        self.form, self.scaling, self.tol = form, scaling, tol
        self.scales = uniform(scaling.columns)
        self.row_norms = np.sqrt(joined([term.map.row_squares(np.ones(form.size)) for term in form.terms]))
        self.scaled_row_norms = np.sqrt(
            joined([term.map.row_squares(scaling.columns**2) for term in form.terms])
        )
        self.allowances = [None if term.function.finite else uniform(term.allowances) for term in form.terms]
        self.bounded = any(possibly(np.isfinite(side).any()) for side in (form.lower, form.upper))
        curved = form.curvature > 0
        self.compliance = (
            uniform(0.5 * curved / np.where(curved, form.curvature, 1.0)) if possibly(curved.any()) else None
        )
        self.uncurved = uniform(np.where(curved, 0.03, 1.0))
        self.scaled_offset = norm(scaling.rows * form.offset)
        self.scaled_cost = norm(self.scales * form.linear)
        bends = form.curvature + form.quadratic.diagonal() if form.quadratic else form.curvature
        stiffness = bends * self.scales**2
        self.gives = uniform(self.scales / np.where(bends > 0, stiffness, np.inf))
        self.least_length = LEAST_SHARE * least(self._data_length(), math.sqrt(form.size))
        # If each variable moves by ℓ equilibrated units, the objective changes by about Σ weight·ℓ^degree.
        self.growth = [(number(np.abs(self.scales * form.linear).sum()), 1.0), (number(stiffness.sum()), 2.0)]
        self.weigh(form)

    def weigh(self, form: Form) -> None:
        """Judge this Form from now on. It may differ from the last in its terms' weights alone."""
        self.form, self.growth, scaling = form, self.growth[:2], self.scaling
        for term, rows in zip(form.terms, form.slices, strict=True):
            if not term.function.indicator:
                power = max(degree(term.function), 0.0)
                own = scaling.rows[rows][: term.function.count]
                self.growth.append((number(weights(term.function) @ own**-power), power))
        self.slope = sum(weight for weight, power in self.growth if power == 1) / math.sqrt(form.size)

    def _data_length(self) -> float:
        """The least of the kinds of length in the data, since a large bound may stand for infinity."""
        form, rows, noise = self.form, self.scaling.rows, 0.0
        parts = [form.lower / self.scales, form.upper / self.scales, form.linear * self.gives]
        for term, own in zip(form.terms, form.slices, strict=True):
            parts += [end * rows[own][: end.size] for end in lengths(term.function).values()]
            parts.append(term.offset * rows[own])
            noise = greatest(noise, 0.0 if term.noise is None else norm(term.noise * rows[own]))
        sizes = (norm(np.where(np.isfinite(part), part, 0.0)) for part in parts)
        return greatest(least(*(select(size > 1e-13, size, math.inf) for size in sizes)), 1e9 * noise)

    def __call__(self, candidate: Candidate) -> Verdict:
        form, x, u, y = self.form, candidate.x, candidate.u, candidate.y
        gradient = form.linear + form.curvature * x
        coupled = form.quadratic.apply(x) if form.quadratic else None
        whole = gradient if coupled is None else gradient + coupled
        value = form.quadratic_value(x, whole)

        primal, gap, scaled_violation = 0.0, candidate.slack, 0.0
        for term, rows, allowances in zip(form.terms, form.slices, self.allowances, strict=True):
            image = term.map.apply(x) + term.offset if candidate.image is None else candidate.image[rows]
            function, residual = term.function, image - u[rows]
            actual = math.inf if function.indicator else function.value(image)
            claimed, work = function.value(u[rows]), number(y[rows] @ residual)
            # A program has no branch here, and so accepts no point outside a barrier's domain.
            if possibly(is_finite(actual)):
                value += actual
                gap += greatest(actual - claimed - work, 0.0)
                continue
            value += claimed
            gap += greatest(abs(work), norm(y[rows] * residual))
            missed = np.abs(residual)
            if term.noise is not None:
                missed = np.maximum(missed - np.minimum(4 * term.noise, 1e-5), 0.0)
            scaled_violation = hypot(scaled_violation, norm(self.scaling.rows[rows] * missed))
            spared = np.minimum(ROUNDING * (self.row_norms[rows] * largest(x) + np.abs(term.offset)), 1e-5)
            primal = greatest(primal, _violation(term, np.maximum(missed - spared, 0.0), u[rows], allowances))

        reach, span = greatest(norm(x / self.scales), self.scaled_offset), self._span(x, u, whole)
        length = least(reach, MOST_SPANS * span) + self.least_length
        primal = greatest(primal, scaled_violation / length)

        size, scaled_size = norm(self.row_norms * y), norm(self.scaled_row_norms * y)
        force = whole + (form.adjoint(y) if candidate.pull is None else candidate.pull)
        for part in [gradient] if coupled is None else [gradient, coupled]:
            size, scaled_size = greatest(size, norm(part)), greatest(scaled_size, norm(self.scales * part))
        magnitude = self._magnitude(value, length, scaled_size)
        # Where every force vanishes at the solution, what counts is the objective that s could still gain.
        floor = least(
            magnitude / greatest(reach, length), select(self.scaled_cost == 0, math.inf, self.scaled_cost)
        )
        each = least(span, length) / math.sqrt(x.size)
        # One variable's outsize scale must not pass off the others' forces as rounding.
        excused = 1e-6 * magnitude
        noise_floor = least(ROUNDING * (100 * self.scaled_cost + self.slope), excused / (each + 1e-300))
        rounding = least(0.1 * ROUNDING * self.slope * reach, excused)

        best: tuple[Any, ...] = ()
        for held, left, slackness in self._absorptions(
            x, force, length, candidate.interior or x.size < 10_000
        ):
            scaled = greatest(norm(self.scales * left) - noise_floor, 0.0)
            dual = greatest(norm(left) / (1 + size), scaled / (scaled_size + floor), candidate.unseen)
            total = gap + slackness + greatest(abs(number(left @ x)), norm(left * x), scaled * each)
            relative = greatest(total - rounding, 0.0) / magnitude
            found = greatest(dual, relative), dual, relative, held
            best = (
                tuple(select(found[0] < best[0], *pair) for pair in zip(found, best, strict=False)) or found
            )
        worst, dual, relative, held = best
        sound = is_finite(value + gap + size + norm(force) + candidate.unseen + number(u.sum()) + magnitude)
        final = SimpleNamespace(gap=relative)
        for _ in when(sound & (greatest(primal, worst) <= self.tol), final):
            mismatch = self._mismatch(u, y, candidate.interior or possibly(candidate.slack))
            final.gap = relative + greatest(mismatch - candidate.slack - rounding, 0.0) / magnitude
        residuals = Residuals(*(select(sound, part, math.inf) for part in (primal, dual, final.gap)))
        return Verdict(
            residuals, value, -held if self.bounded else np.zeros(x.size), magnitude, reach / length
        )

    def _span(self, x: Array, u: Array, gradient: Array) -> float:
        """How far the point is from the kinks, bounds and centres, in equilibrated units."""
        form = self.form
        span = norm(gradient * self.gives)
        if self.bounded:
            span = hypot(span, norm(_room(x, form.lower, form.upper, 0.0) / self.scales))
        for term, rows in zip(form.terms, form.slices, strict=True):
            function, own = term.function, u[rows]
            if isinstance(function, Box):
                own = _room(own, function.lower, function.upper, term.offset)
            elif ignores_level(function):
                own = (function.groups(own) - function.groups(own).mean(axis=0)).ravel()
            span = hypot(span, norm(self.scaling.rows[rows] * own))
        return span

    def _magnitude(self, value: float, length: float, force: float) -> float:
        """The objective's size, less any part that does not change over the point's own scale."""
        each = length / math.sqrt(self.form.size)
        usual = sum(weight * np.power(each, power) for weight, power in self.growth)
        change = number(length * force + LEAST_SHARE * usual)
        smallest = least(self.form.unit, 1.0, LEAST_SHARE * change)
        return select(usual == 0, 1.0, least(abs(value), MOST_SPANS * change) + smallest)

    def _mismatch(self, u: Array, y: Array, inexact: bool) -> float:
        """The pairs' own Fenchel gap. Rounding can wipe out a y that a prox gives far from zero."""
        total = 0.0
        for term, rows in zip(self.form.terms, self.form.slices, strict=True):
            function = term.function
            if not function.indicator and (inexact or not function.differentiable):
                parts = function.value(u[rows]), function.conjugate(y[rows]), -number(u[rows] @ y[rows])
                # Otherwise a conjugate is infinite only where y has been pushed a little too far.
                counts = is_finite(parts[1]) | (not (function.finite or inexact))
                total += select(counts, greatest(sum(parts) - ROUNDING * abs(parts[2]), 0.0), 0.0)
        return total

    def _absorptions(
        self, x: Array, force: Array, length: float, interior: bool
    ) -> Iterator[tuple[Array, Array, float]]:
        """Ways to take up the force: the bounds' share, what is left, and the gap that this opens."""
        held, left = np.zeros(0), force
        if self.bounded:
            distance = np.where(force > 0, x - self.form.lower, self.form.upper - x)
            held = force * (distance <= 0)
            left = force - held
        yield held, left, 0.0
        if self.compliance is not None:
            # Curvature bounds what its variables can still gain. A share stays, to keep x accurate too.
            yield held, left * self.uncurved, number(left @ (left * self.compliance))
        if self.bounded and interior:
            near = distance <= np.maximum(np.abs(x), 1e-3 * length * self.scales)
            held = force * near
            yield held, force - held, number(np.abs(held) @ np.where(near, distance, 0.0))


def _room(value: Array, lower: Array, upper: Array, offset: Array | float) -> Array:
    """The distance to the nearer bound. One that is further off than zero may stand for infinity."""
    room = np.minimum(value - lower, upper - value)
    return np.where(room < np.inf, np.minimum(room, 1 + np.abs(value - offset)), 0.0)


def _violation(term: Term, residual: Array, u: Array, allowances: Array | float | None) -> float:
    """The worst row or group, relative to the size of its data."""
    function = term.function
    allowances = 1.0 if allowances is None else allowances
    if function.width == 1:
        return number((residual / allowances).max())
    groups = function.groups(residual)
    distances = groups.sum(axis=0) if isinstance(function, Ball1) else np.sqrt((groups**2).sum(axis=0))
    if term.sizes is None:
        return number((distances / (1 + np.abs(function.groups(u)).max(axis=0))).max())
    return number((distances / np.broadcast_to(allowances, u.shape)[: function.count]).max())
