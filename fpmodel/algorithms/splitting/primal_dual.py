"""The primal-dual method of Chambolle and Pock, with the gradient step of Condat and Vũ."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...driver.candidate import Candidate, Start
from ...driver.halpern import Restarted, check_cost
from ...form.split import Split
from ...linear.arrays import Array, norm, uniform
from ...linear.implicit import Stencil
from ...mappings.diagonal import AveragedProjections
from ...program.language import hypot, root, zeros
from .balance import first_balance
from .fm_hsdm import FejerMonotone
from .parts import Copies, Separable, Smooth, fused_seconds


class PrimalDual(Restarted):
    """For a diagonal M, where Moreau's identity removes the copies. The state is x and y, end to end."""

    def __init__(
        self, split: Split, mapping: AveragedProjections, memory: dict[str, Any], accelerate: bool = True
    ) -> None:
        self.split, self.mapping, self.set, self.memory = split, mapping, mapping.set, memory
        self.accelerate, self.width = accelerate, split.form.size
        self.f, self.g, self.copies = Smooth(split), Separable(split), Copies(split, split.lifted)
        # A stencil's step costs less than extrapolating it would.
        self.suits_anderson = not any(isinstance(term.map, Stencil) for term in self.copies.terms)
        self.relaxation = 1.5 if self.f else 2.0

    @cached_property
    def step_cost(self) -> float:  # type: ignore[override]
        if self.is_fused:
            return fused_seconds(self.split, self.width + self.set.height)
        parts = self.f.cost + self.g.cost + self.copies.cost + 2 * self.set.map.cost
        return parts + 1.5e-5 + 4e-9 * (self.width + self.set.height)

    @cached_property
    def lipschitz(self) -> float:
        return self.f.lipschitz(self.set.x_steps)

    def set_balance(self, balance: float) -> None:
        self.balance, length = balance, math.sqrt(self.mapping.coupling)
        self.primal_step, self.dual_step = 1 / (balance * length + self.lipschitz), balance / length
        self.tau = self.primal_step * self.x_metric
        self.g.set_steps(self.tau)
        self.copies.steps = [metric / self.dual_step for metric in self.group_metrics]  # 1/σ

    def _first_balance(self) -> None:
        self.x_metric = uniform(self.set.x_steps)
        self.y_metrics = [uniform(self.mapping.weights[rows]) for rows in self.copies.slices]
        self.copies.set_steps(self.mapping.weights)
        self.group_metrics = self.copies.steps
        self.set_balance(first_balance(self.split, self.set, self.memory))

    def begin(self, start: Start) -> Array:
        self._first_balance()
        self.check_cost = check_cost(self.width + self.set.height, self.set.map.cost + self.f.cost)
        y = np.zeros(self.set.height) if start.y is None else self.copies.picked(start.y)
        self.restart = np.concatenate([start.x, y])
        return self.restart.copy()

    def descended(self, state: Array) -> Array:
        x, force = state[: self.width], self.set.map.adjoint(state[self.width :])
        return x - self.tau * (force + self.f.gradient(x) if self.f else force)

    def ascended(self, place: int, state: Array, extrapolated: Array) -> tuple[Array, Array]:
        """One term's new argument u and multiplier y."""
        term, steps = self.copies.terms[place], self.copies.steps[place]
        v = term.map.apply(extrapolated) + term.offset
        groups = term.function.groups(v)
        groups += term.function.groups(state[self.width :][self.copies.slices[place]]) * steps
        u = term.function.prox(v, steps)
        return u, (term.function.groups(v - u) / steps).ravel()

    def step(self, state: Array) -> Array:
        x = self.g.prox(self.descended(state))
        extrapolated = 2 * x - state[: self.width]
        return np.concatenate(
            [x, *(self.ascended(k, state, extrapolated)[1] for k in range(len(self.copies.terms)))]
        )

    def candidate(self, steps: int, state: Array, image: Array) -> Candidate:
        form = self.split.form
        u, y = zeros(form.offset.size), zeros(form.offset.size)
        x = self.g.prox(self.descended(state), (u, y)) if self.split.direct else image[: self.width].copy()
        extrapolated = 2 * x - state[: self.width]
        for k, place in enumerate(self.split.lifted):
            u[form.slices[place]], y[form.slices[place]] = self.ascended(k, state, extrapolated)
        self.f.record(self.f.images(x), u, y)
        return Candidate(steps, x, u, y)

    def _moves(self, first: Array, second: Array) -> tuple[float, float]:
        width = self.width
        parts = zip(self.copies.slices, self.y_metrics, strict=True)
        duals = (_weighted_norm(first[width:][rows] - second[width:][rows], metric) for rows, metric in parts)
        return _weighted_norm(first[:width] - second[:width], 1 / self.x_metric), hypot(*duals)

    def weighted(self, move: Array) -> Array:
        duals = move[self.width :] * np.sqrt(self.mapping.weights / self.dual_step)
        return np.concatenate([move[: self.width] / np.sqrt(self.tau), duals])

    def distance(self, first: Array, second: Array) -> float:
        primal, dual = self._moves(first, second)
        return math.sqrt(primal**2 / self.primal_step + dual**2 / self.dual_step)

    def rebalanced(self, image: Array) -> Array:
        self.adopt(self.moved_balance(*self._moves(image, self.restart)))
        self.anchor_at(image)
        return image

    def anchor_at(self, state: Array) -> Array:
        np.copyto(self.restart, state)
        return self.restart

    def describe(self) -> str:
        self._first_balance()
        smooth = f" + L_f, with L_f = {self.lipschitz:.3g}" if self.f else ""
        steps = f"τ = {self.primal_step:.3g}, σ = {self.dual_step:.3g} at first"
        return f"{steps}; meets 1/τ ≥ σ‖L‖²{smooth}, where ‖L‖² ≤ {self.mapping.coupling:.3g}"


def _weighted_norm(vector: Array, weights: Array | float) -> float:
    return (
        root(vector @ (weights * vector))
        if isinstance(weights, np.ndarray)
        else math.sqrt(weights) * norm(vector)
    )


class LiftedPrimalDual(FejerMonotone):
    """For any other M: FM-HSDM's iteration with the longest dual step, twice its own."""

    def longest_step(self) -> float:
        return self.step_limit / 4

    def dual_gain(self) -> float:
        return 2 * (1 - self.step_size * self.lipschitz)

    def describe(self) -> str:
        self._first_balance()
        steps = f"τ = {self.step_size:.3g}, σ = {self.gain / 2 / self.step_size:.3g} at first"
        return f"{steps}; meets 1/τ ≥ σ‖AᵀM⁻¹A‖ + L_f, with L_f = {self.lipschitz:.3g}"
