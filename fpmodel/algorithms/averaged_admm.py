"""Algorithm 3 of Simões, "Algorithms based on operator-averaged operators", for f(x) + g(x) + h(x):

    p = prox_τg(x − τ (∇f(x) + γ (x − v + d))),      x⁺ = x + Λ (p − x),
    v⁺ = prox_h/γ(x⁺ + d),                           d⁺ = d + x⁺ − v⁺.

It is Algorithm 2 with L = I, σ = γ and Λ_d = I, whose multiplier is γ d. With the Newton Λ, the first line
becomes a Newton step on the subproblem that ADMM solves exactly.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array
from .averaged import ProxGradientStep
from .averaged_primal_dual import AveragedPrimalDual, PrimalDualStep
from .operator_averages import NewtonAverage


class AveragedAdmm(AveragedPrimalDual):
    """The state is x and γ d before v is found, so an iteration starts at the third line."""

    @cached_property
    def convolved(self) -> Array:
        return np.zeros(self.width, dtype=bool)

    @property
    def needs_watching(self) -> bool:
        return self.average == "newton" or super().needs_watching

    def _newton_room(self, tau: float, sigma: float) -> float:
        return 1 - tau * (self.lipschitz + sigma * self.norm**2)

    def _room(self, tau: float, sigma: float) -> float:
        room = super()._room(tau, sigma)
        return min(room, self._newton_room(tau, sigma)) if self.average == "newton" else room

    def _condition(self) -> str:
        return ("τ (L_f + σ‖L‖²) < 1 and " if self.average == "newton" else "") + super()._condition()

    def advanced(self, state: Array, newton: NewtonAverage, plain: bool) -> Array:
        x, selection = state[: self.width], self.set.map
        ascent = state[self.width :] / self.row_steps + selection.apply(x) + self.set.offset
        v = self.copies.prox(ascent)
        d = ascent - v
        pull = selection.adjoint(self.row_steps * (self.set.offset - v + d))
        step = ProxGradientStep(self.f, self.g, self.steps, x, pull, selection.column_squares(self.row_steps))
        self.last = PrimalDualStep(state, ascent, step.half, np.concatenate([step.image, self.row_steps * d]))
        if plain:
            return self.last.image
        if self.average == "newton":
            x = step.newton_point(newton, self._newton_room(self.tau, self.sigma))
        else:
            x = x + self.averaged(step.image - x)
        return np.concatenate([x, self.row_steps * d])

    def violation(self) -> str | None:
        found = super().violation()
        return found and found.replace("σ", "γ")

    def describe(self) -> str:
        return super().describe().replace("σ", "γ")
