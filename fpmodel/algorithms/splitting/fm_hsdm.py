"""The Fejér-monotone hybrid steepest descent method of Slavakis and Yamada.

With r(z) = M⁻¹(A z − b), their recursion (13) is

    z⁺ = prox_λg(z − λ(∇f(z) + Aᵀy)),    y⁺ = y + (r(z⁺) − α r(z)) / λ,    y₀ = α r(z₀) / λ,

and y gives the dual values. The step is averaged in a norm that measures y by M, which a mapping can only
invert. So y is held as an anchor plus M⁻¹ w, and w sums the residuals A z − b.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...driver.candidate import Candidate, Start
from ...driver.halpern import Restarted, check_cost
from ...form.split import Split
from ...functions.sets import Zero
from ...linear.arrays import Array, norm
from ...mappings.base import Mapping
from ...program.language import greatest, least, root, zeros
from .balance import first_balance
from .parts import Copies, Separable, Smooth, fused_seconds


class FejerMonotone(Restarted):
    """The state is z, w and A z − b, end to end."""

    def __init__(
        self,
        split: Split,
        mapping: Mapping,
        memory: dict[str, Any],
        alpha: float = 0.5,
        step_size: float | None = None,
        accelerate: bool = True,
    ) -> None:
        self.split, self.mapping, self.set, self.memory = split, mapping, mapping.set, memory
        self.alpha, self.fixed_step, self.accelerate = alpha, step_size, accelerate
        self.f, self.g = Smooth(split), Separable(split)
        self.rows = Copies(split, split.lifted)
        self.copies = Copies(
            split, [k for k in split.lifted if not isinstance(split.form.terms[k].function, Zero)]
        )
        self.size, self.dual_end = self.set.size, self.set.size + self.set.height

    @cached_property
    def step_cost(self) -> float:  # type: ignore[override]
        if self.is_fused:
            return fused_seconds(self.split, self.dual_end + self.set.height) + self.mapping.cost
        parts = self.f.cost + self.g.cost + self.copies.cost + self.mapping.cost + 2 * self.set.map.cost
        return parts + 2e-5 + 5e-9 * self.dual_end

    @cached_property
    def lipschitz(self) -> float:
        # A given step may be close to the bound, and must not be refused for a loose estimate.
        return self.f.lipschitz(self.set.x_steps, 1e-4 if self.fixed_step else 0.03)

    @property
    def step_limit(self) -> float:
        """The theorem's bound on λ."""
        return 2 * (1 - self.alpha) / self.lipschitz if self.lipschitz else math.inf

    @property
    def step_rule(self) -> str:
        return "2(1 − α)/L"

    def longest_step(self) -> float:
        # Reflecting needs room below the bound; the plain iteration does not.
        return self.step_limit * (0.5 if self.accelerate else 0.99)

    def dual_gain(self) -> float:
        return 1.0

    def set_balance(self, balance: float) -> None:
        self.step_size = self.fixed_step or least(1 / balance, self.longest_step())
        self.balance, self.gain = 1 / self.step_size, self.dual_gain()
        self.steps = self.step_size * self.set.steps
        room = 1 - self.gain * self.alpha
        self.relaxation = 2 - self.step_size * self.lipschitz / (2 * room) if self.lipschitz else 2.0
        if self.alpha != 0.5:
            self.relaxation = 1.0
        self.g.set_steps(self.steps[: self.set.width])
        self.copies.set_steps(self.steps[self.set.width :])

    def _first_balance(self) -> None:
        self.set_balance(first_balance(self.split, self.set, self.memory))

    def begin(self, start: Start) -> Array:
        self._first_balance()
        self.check_cost = check_cost(self.dual_end, self.set.map.cost + self.f.cost)
        z = np.concatenate([start.x, (self.set.map.apply(start.x) + self.set.offset)[: self.set.copies]])
        residual, self.anchor_y = self.set.residual(z), np.zeros(self.set.height)
        w = self.alpha * residual / self.step_size
        if start.y is not None:
            self.anchor_y, w = self.rows.picked(start.y), np.zeros(self.set.height)
        self.half, self.y, self.restart = z, self.anchor_y, np.concatenate([z, w, residual])
        return self.restart.copy()

    def gradient_point(self, z: Array, residual: Array) -> Array:
        return z

    def step(self, state: Array) -> Array:
        z, w, residual = state[: self.size], state[self.size : self.dual_end], state[self.dual_end :]
        self.y = self.anchor_y + self.mapping.solve(w)
        width, force = self.set.width, self.set.adjoint(self.y)
        if self.f:
            force[:width] += self.f.gradient(self.gradient_point(z, residual)[:width])
        self.half = z - self.steps * force
        z = np.concatenate([self.g.prox(self.half[:width]), self.copies.prox(self.half[width:])])
        new = self.set.residual(z)
        return np.concatenate([z, w + (new - self.alpha * residual) * (self.gain / self.step_size), new])

    def candidate(self, steps: int, state: Array, image: Array) -> Candidate:
        width, rows = self.set.width, self.split.form.offset.size
        u, y = zeros(rows), zeros(rows)
        x = self.g.prox(self.half[:width], (u, y))
        self.rows.record(np.zeros(self.set.height), self.y, u, y)
        copies = image[width : self.size]
        self.copies.record(copies, (self.half[width:] - copies) / self.steps[width:], u, y)
        self.f.record(self.f.images(x), u, y)
        return Candidate(steps, x, u, y)

    def _moves(self, first: Array, second: Array) -> tuple[float, float]:
        change, scales = first - second, np.sqrt(self.set.steps)
        w = change[self.size : self.dual_end]
        return norm(change[: self.size] / scales), root(greatest(w @ self.mapping.solve(w), 0.0))

    def weighted(self, move: Array) -> Array:
        scales, pull = np.sqrt(self.steps), self.set.adjoint(move[self.size : self.dual_end])
        return np.concatenate([move[: self.size] / scales, scales * pull])

    def rebalanced(self, image: Array) -> Array:
        self.adopt(greatest(self.moved_balance(*self._moves(image, self.restart)), 1 / self.longest_step()))
        self.anchor_y = self.anchor_y + self.mapping.solve(image[self.size : self.dual_end])
        image[self.size : self.dual_end] = 0.0
        self.restart = image.copy()
        return image

    def describe(self) -> str:
        self._first_balance()
        bound = f"λ < {self.step_rule} = {self.step_limit:.3g}"
        limit = bound if self.lipschitz else "any λ > 0, as nothing is smooth"
        moves = " at first" if self.accelerate and not self.fixed_step else ""
        return f"α = {self.alpha:g}, λ = {self.step_size:.3g}{moves}; meets α ∈ [½, 1) and {limit}"
