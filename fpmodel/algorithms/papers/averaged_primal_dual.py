"""Algorithm 2 of Simões, "Algorithms based on operator-averaged operators":

    q = prox_h*(d + U_d (L x − ∇l*(d) − r)),            d⁺ = d + Λ_d (q − d),
    p = prox_g(x − U (Lᵀ(2q − d) + ∇f(x) − z)),         x⁺ = x + Λ (p − x),

with each prox in the metric of its step. A model states the infimal convolution (h □ l)(L x − r) as
h(L x − r − w) + l(w), with a variable w of its own. Then ∇l*(d) is the w that is best for the multiplier d.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...driver.candidate import Candidate, Start
from ...form.split import Split
from ...linear.arrays import Array, norm
from ...linear.spectrum import largest_eigenvalue
from ...mappings.base import AffineSet, Mapping
from ..splitting.balance import initial_balance
from .averaged import OperatorAveraged, ProxGradientStep, term_at
from .derivatives import Derivative, copies_derivative, gradient_derivative, prox_derivative
from .operator_averages import NewtonAverage

# With a step this many times 1/curvature, a prox gives the minimiser of its function plus a linear one.
ENDLESS_STEP = 1e30
# Steps that are not given are rebalanced after 8, 16, 32, … iterations, up to this many.
LAST_REBALANCING = 8192
FIRST_WATCHED = 64


def convolved_variables(split: Split, affine_set: AffineSet) -> Array:
    """The w of infimal convolutions: strongly convex entries that each meet the rest in one row, alone."""
    form = split.form
    marked = form.curvature > 0
    smooth = [term.map for term in split.terms(split.smooth)]
    if not (marked.any() and affine_set.height) or math.isinf(
        sum(m.entries for m in [affine_set.map, *smooth])
    ):
        return np.zeros(form.size, dtype=bool)
    for linear_map in smooth + ([form.quadratic] if form.quadratic else []):
        marked[linear_map.sparse().indices] = False
    pattern = (affine_set.matrix.all_sparse() != 0).astype(float)
    marked &= pattern.sum(axis=0) == 1
    marked &= pattern.T @ ((pattern @ marked == 1) & (pattern.sum(axis=1) > 1)) > 0
    for term in split.terms(split.direct):
        index = term.map.sparse().indices
        marked[index] = np.tile(term.function.groups(marked[index]).all(axis=0), term.function.width)
    return marked


class PrimalDualStep(NamedTuple):
    """R at one state, with the arguments of its proxes."""

    state: Array
    ascent: Array
    descent: Array
    image: Array


class AveragedPrimalDual(OperatorAveraged):
    """The state is x and d, end to end. U is τ times the metric, and U_d is σ times the rows' metric."""

    def __init__(
        self,
        split: Split,
        mapping: Mapping,
        metrics: Sequence[str | Array],
        dual_step: Sequence[float] = (),
        dual_relaxation: float = 1.0,
        **settings: Any,
    ) -> None:
        super().__init__(split, mapping, metrics, **settings)
        self.dual_steps, self.dual_relaxation = dual_step, dual_relaxation
        self.row_metric = 1 / getattr(mapping, "weights", self.set.row_steps)

    @property
    def changes(self) -> int:
        return max(super().changes, len(self.dual_steps))

    @cached_property
    def convolved(self) -> Array:
        return convolved_variables(self.split, self.set)

    @cached_property
    def compliance(self) -> Array:
        """For each w, a bound on the slope of ∇l*."""
        return self.convolved / np.where(self.convolved, self.split.form.curvature, 1.0)

    def _squared_norm(self, metric: Array) -> float:
        roots, linear_map = np.sqrt(self.row_metric), self.set.map
        return largest_eigenvalue(
            lambda d: roots * linear_map.apply(metric * linear_map.adjoint(roots * d)), self.set.height
        )

    @cached_property
    def norms(self) -> list[float]:
        return [math.sqrt(self._squared_norm(metric * ~self.convolved)) for metric in self.metrics]

    @cached_property
    def dual_lipschitz(self) -> float:
        return self._squared_norm(self.compliance) if self.convolved.any() else 0.0

    def _room(self, tau: float, sigma: float) -> float:
        """Positive where Corollary III.7 holds, in the variables that make U and U_d the identity."""
        return (
            1
            - math.sqrt(tau * sigma) * self.norm
            - max(tau * self.lipschitz, sigma * self.dual_lipschitz) / 2
        )

    def choose(self, k: int) -> None:
        self.choose_metric(k)
        self.norm = term_at(self.norms, k)
        if k == 0:
            self.balance = initial_balance(self.split, self.set)
        tau, sigma = term_at(self.step_sizes, k), term_at(self.dual_steps, k)
        length = 1.01 * self.norm
        self.tau = tau or 1 / (self.balance * length + self.lipschitz or 1.0)
        self.sigma = sigma or 1 / (length / self.balance + self.dual_lipschitz or 1.0)
        for _ in range(400 if (tau is None) != (sigma is None) else 0):
            if self._room(self.tau, self.sigma) <= 0:
                self.tau, self.sigma = tau or 0.8 * self.tau, sigma or 0.8 * self.sigma
        self.steps = np.where(self.convolved, ENDLESS_STEP * self.compliance, self.tau * self.metric)
        self.row_steps = self.sigma * self.row_metric
        self.g.set_steps(self.steps)
        self.copies.set_steps(1 / self.row_steps)

    def violation(self) -> str | None:
        if self._room(self.tau, self.sigma) > 0:
            return None
        return f"{self._condition()}; τ = {self.tau:g} and σ = {self.sigma:g} are too long"

    def _condition(self) -> str:
        sizes = f"‖L‖ = {self.norm:.4g}, L_f = {self.lipschitz:.4g}"
        if self.convolved.any():
            return f"√(τσ)‖L‖ + max(τ L_f, σ L_l)/2 < 1, where {sizes}, L_l = {self.dual_lipschitz:.4g}"
        return f"√(τσ)‖L‖ + τ L_f/2 < 1, where {sizes}"

    def _with_best_w(self, x: Array, d: Array) -> Array:
        if not self.convolved.any():
            return x
        return np.where(self.convolved, self.g.prox(self._w_argument(d)), x)

    def _w_argument(self, d: Array) -> Array:
        return -self.steps * self.convolved * self.set.map.adjoint(d)

    def apply(self, state: Array) -> PrimalDualStep:
        x, d = state[: self.width], state[self.width :]
        ascent = d / self.row_steps + self.set.map.apply(self._with_best_w(x, d)) + self.set.offset
        q = self.row_steps * (ascent - self.copies.prox(ascent))
        descent = x - self.steps * (self.set.map.adjoint(2 * q - d) + self.f.gradient(x))
        return PrimalDualStep(
            state, ascent, descent, np.concatenate([self.g.prox(descent) * ~self.convolved, q])
        )

    def derivative(self, step: PrimalDualStep) -> Derivative:
        x, d, linear_map = step.state[: self.width], step.state[self.width :], self.set.map
        bend, prox = gradient_derivative(self.f, x), prox_derivative(self.g, step.descent)
        row_prox = copies_derivative(self.copies, step.ascent)
        best_w = prox_derivative(self.g, self._w_argument(d)) if self.convolved.any() else None

        def along(direction: Array) -> Array:
            x, d = direction[: self.width], direction[self.width :]
            with_w = np.where(self.convolved, best_w(self._w_argument(d)), x) if best_w else x
            ascent = d / self.row_steps + linear_map.apply(with_w)
            q = self.row_steps * (ascent - row_prox(ascent))
            p = prox(x - self.steps * (linear_map.adjoint(2 * q - d) + bend(x)))
            return np.concatenate([p * ~self.convolved, q])

        return along

    def residual(self, state: Array, image: Array) -> float:
        """In the norm in which R is averaged."""
        x, d = (image - state)[: self.width], (image - state)[self.width :]
        squares = x @ (x / self.steps) + d @ (d / self.row_steps) + 2 * d @ self.set.map.apply(x)
        return math.sqrt(max(squares, 0.0))

    def advanced(self, state: Array, plain: bool) -> Array:
        """One iteration. It leaves its proxes' arguments in `last`."""
        self.last = step = self.apply(state)
        if plain:
            return step.image
        if self.average != "newton":
            x, d = (step.image - state)[: self.width], (step.image - state)[self.width :]
            return state + np.concatenate([self.averaged(x, state[: self.width]), self.dual_relaxation * d])
        if (found := self._joint_newton_point(step)) is not None:
            return found
        if not self.f or self.convolved.any() or self.newton_room(self.tau, self.sigma) <= 0:
            return step.image
        x, d, q = state[: self.width], state[self.width :], step.image[self.width :]
        return np.concatenate([self.newton_point(self.primal_step(x, 2 * q - d)), q])

    def _joint_newton_point(self, step: PrimalDualStep) -> Array | None:
        """Newton's step in x and d together, and a plain one after it, if they lower the residual."""
        scales = np.sqrt(np.concatenate([self.tau * self.metric, self.row_steps]))
        target = 0.99 * self.residual(step.state, step.image)

        def passes(trial: Array) -> bool:
            image = self.apply(trial).image
            return self.residual(image, self.apply(image).image) <= target

        found = self.joint_newton.step(step.state, step.image, lambda: self.derivative(step), scales, passes)
        return None if found is None else self.apply(found).image

    def _stiffness(self, x: Array) -> Array:
        return self.set.map.adjoint(self.row_steps * self.set.map.apply(x))

    def primal_step(self, x: Array, y: Array) -> ProxGradientStep:
        """The step from x to p, seen as a prox-gradient step on the augmented Lagrangian."""
        pull = self.set.map.adjoint(y) - self._stiffness(x)
        return ProxGradientStep(self.f, self.g, self.steps, x, pull, self._stiffness)

    def newton_room(self, tau: float, sigma: float) -> float:
        return 1 - tau * (self.lipschitz + sigma * self.norm**2)

    def newton_point(self, step: ProxGradientStep) -> Array:
        """The paper's Newton Λ, which acts on x alone."""
        return step.newton_point(self.newton, self.newton_room(self.tau, self.sigma))

    @property
    def needs_watching(self) -> bool:
        """R is averaged in a norm that mixes x and d, and only a multiple of I must commute with that."""
        is_multiple = self.average == "scalar" or not (self.f or self.average == "given")
        return not is_multiple or self.relaxation != self.dual_relaxation

    def states(self, start: Start) -> Iterator[Array]:
        d = np.zeros(self.set.height) if start.y is None else self.copies.picked(start.y)
        state = earlier = np.concatenate([start.x * ~self.convolved, d])
        self.newton, self.joint_newton = NewtonAverage(), NewtonAverage()
        plain, k, milestone, bound, allowance = False, 0, 8, math.inf, 0.0
        while True:
            if k < self.changes:
                self.choose(k)
            if k == milestone:
                # An epoch that gains too little is followed by a plain one, and undone if it lost ground.
                watched = self.needs_watching and k >= max(self.changes, FIRST_WATCHED)
                residual = self.residual(state, self.apply(state).image) if watched else 0.0
                # Newton steps raise the residual for a while, so there is an allowance that tends to 0.
                allowance = allowance / 2 or 30 * residual * (self.average == "newton")
                plain = not plain and not residual <= max(0.9 * bound, allowance)
                state = earlier if plain and not residual <= bound else state
                if not (self.step_sizes or self.dual_steps) and k <= LAST_REBALANCING:
                    self._rebalance(state - earlier, k)
                bound = self.residual(state, self.apply(state).image) if watched else math.inf
                earlier, milestone = state, 2 * k
            state = self.advanced(state, plain)
            k += 1
            yield state

    def _rebalance(self, move: Array, k: int) -> None:
        """Halfway, on a log scale, to the ratio of the distances that d and x have moved."""
        primal = norm(move[: self.width] / np.sqrt(self.metric))
        dual = norm(move[self.width :] / np.sqrt(self.row_metric))
        if primal > 0 or dual > 0:
            ratio = dual / primal if primal else math.inf
            self.balance *= min(max(math.sqrt(ratio / self.balance), 0.1), 10.0)
            self.choose(k)

    def candidate(self, steps: int) -> Candidate:
        u, y = np.zeros((2, self.split.form.offset.size))
        step = self.last
        q = step.image[self.width :]
        descent = np.where(self.convolved, self._w_argument(q), step.descent)
        x = self.g.prox(descent, (u, y))
        self.copies.record(self.copies.prox(step.ascent), q, u, y)
        self.f.record(self.f.images(x), u, y)
        return Candidate(steps, x, u, y)

    def describe(self) -> str:
        self.choose(0)
        first = " at first" * (self.changes > 1 or not (self.step_sizes or self.dual_steps))
        count = np.count_nonzero(self.convolved)
        gone = f"; {count:,} entries are minimised out, as infimal convolutions" if count else ""
        steps = f"τ = {self.tau:.3g}, σ = {self.sigma:.3g}{first}"
        return f"{steps}; meets {self._condition()}; {self.describe_average()}{gone}"
