"""Algorithm 3 of Simões, "Algorithms based on operator-averaged operators", for f(x) + g(x) + h(x):

    p = prox_τg(x − τ (∇f(x) + γ (x − v + d))),      x⁺ = x + Λ (p − x),
    v⁺ = prox_h/γ(x⁺ + d),                           d⁺ = d + x⁺ − v⁺.

It is Algorithm 2 with L = I, σ = γ and Λ_d = I, whose multiplier is γ d. With the Newton Λ, the first line
becomes a Newton step on the subproblem that ADMM solves exactly.
"""

from functools import cached_property

import numpy as np

from ...linear.arrays import Array
from .averaged_primal_dual import AveragedPrimalDual, PrimalDualStep


class AveragedAdmm(AveragedPrimalDual):
    """The state is x and γ d before v is found, so an iteration starts at the third line."""

    @cached_property
    def convolved(self) -> Array:
        return np.zeros(self.width, dtype=bool)

    @property
    def needs_watching(self) -> bool:
        return self.average == "newton" or super().needs_watching

    def _room(self, tau: float, sigma: float) -> float:
        room = super()._room(tau, sigma)
        return min(room, self.newton_room(tau, sigma)) if self.average == "newton" else room

    def _condition(self) -> str:
        return ("τ (L_f + σ‖L‖²) < 1 and " if self.average == "newton" else "") + super()._condition()

    def advanced(self, state: Array, plain: bool) -> Array:
        x, selection = state[: self.width], self.set.map
        ascent = state[self.width :] / self.row_steps + selection.apply(x) + self.set.offset
        v = self.copies.prox(ascent)
        d = ascent - v
        step = self.primal_step(x, self.row_steps * (selection.apply(x) + self.set.offset - v + d))
        self.last = PrimalDualStep(state, ascent, step.half, np.concatenate([step.image, self.row_steps * d]))
        if plain:
            return self.last.image
        x = self.newton_point(step) if self.average == "newton" else x + self.averaged(step.image - x, x)
        return np.concatenate([x, self.row_steps * d])

    def violation(self) -> str | None:
        found = super().violation()
        return found and found.replace("σ", "γ")

    def describe(self) -> str:
        return super().describe().replace("σ", "γ")
