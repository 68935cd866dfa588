"""Douglas–Rachford splitting between the proxes and the affine set.

Quadratics go into the linear solve, and so do the costs of variables that have no prox of their own.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...driver.candidate import Candidate, Start
from ...driver.halpern import Restarted, check_cost
from ...form.split import Split
from ...functions.piecewise import Square
from ...functions.sets import Zero
from ...linear.arrays import Array, joined, norm, uniform
from ...linear.explicit import explicit_square
from ...linear.kkt import KKT
from ...linear.timings import REFLECTED_STEP
from ...mappings.base import Mapping
from ...program.language import fusible, hypot, variable, zeros
from .balance import first_balance
from .parts import Copies, Separable

# Free variables and equalities get a proximal term this weak, centred on their latest values.
LOOSE = 1e-7


class _Reused:
    """Factorises again only if the diagonal has changed."""

    def __init__(self, system: KKT) -> None:
        self.system, self.solve = system, system.solve
        self.held: Array | None = None

    def factor(self, a: Array, b: Array) -> None:
        diagonal = np.concatenate([a, b])
        if self.held is None or (np.abs(diagonal - self.held) > 1e-14 * self.held).any():
            self.held = None
            self.system.factor(a, b)
            self.held = diagonal


class DouglasRachford(Restarted):
    """The state is v, over the variables and the copies: z = prox(v), then v⁺ = v + T(2z − v) − z."""

    def __init__(
        self, split: Split, mapping: Mapping, memory: dict[str, Any], accelerate: bool = True
    ) -> None:
        self.split, self.mapping, self.set, self.memory = split, mapping, mapping.set, memory
        self.accelerate, self.width, form = accelerate, split.form.size, split.form
        self.g, self.rows = Separable(split, without=split.free), Copies(split, split.lifted)
        self.copies = Copies(
            split, [k for k in split.lifted if not isinstance(form.terms[k].function, Zero | Square)]
        )
        self.squares = slice(self.copies.size, self.set.copies)
        self.curvature = np.where(split.free, form.curvature, 0.0)
        # Without quadratics the system only scales with the balance, so one factorisation serves.
        self.refactors = (
            form.quadratic is not None or self.curvature.any() or self.copies.size < self.set.copies
        )

    @cached_property
    def step_cost(self) -> float:  # type: ignore[override]
        return self.g.cost + self.copies.cost + self.mapping.cost + REFLECTED_STEP.of(self.set.size)

    def set_balance(self, balance: float) -> None:
        self.balance, free, count = balance, self.split.free, self.copies.size
        self.x_steps, self.u_steps = self.set.x_steps / balance, self.set.row_steps[:count] / balance
        self.g.set_steps(uniform(self.x_steps))
        self.copies.set_steps(self.u_steps)
        self.x_weights = np.where(free, 0.0, 1 / self.x_steps)
        self.roots = np.sqrt(np.concatenate([self.x_weights, 1 / self.u_steps]))
        self.loose_x = np.where(free, LOOSE / self.x_steps, 0.0)
        self.softness = (
            getattr(self.mapping, "softness", LOOSE) * self.set.row_steps[self.set.copies :] / balance
        )
        bends = joined(
            [2 * term.function.weight for term in self.rows.terms if isinstance(term.function, Square)]
        )
        self.give = 1 / np.maximum(bends, 1e-12 * balance / self.set.row_steps[self.squares])
        self.scale = 1.0 if self.refactors else balance
        a = (self.x_weights + self.loose_x + self.curvature) / self.scale
        b = np.concatenate([self.u_steps, self.give, self.softness]) * self.scale
        self.x_gain = uniform(self.x_weights / self.scale)
        self.system.factor(a, b)
        self._centre()

    @cached_property
    def system(self) -> Any:
        if "system" not in self.memory:
            quadratic, method = (
                explicit_square(self.split.form.quadratic),
                getattr(self.mapping, "method", None),
            )
            self.memory["system"] = _Reused(KKT(self.set.matrix, quadratic, method))
        return self.memory["system"]

    @property
    def parts(self) -> tuple[Any, ...]:
        return self, self.g, self.copies, self.system

    def _centre(self) -> None:
        self.x_force = (
            self.loose_x * self.x - np.where(self.split.free, self.split.form.linear, 0.0)
        ) / self.scale
        self.targets = variable(-self.set.offset)
        self.targets[self.set.copies :] -= self.softness * self.y[self.set.copies :]

    def _state(self, x: Array, x_force: Array, u: Array, y: Array) -> Array:
        return np.concatenate([x + self.x_steps * x_force, u + self.u_steps * y])

    def begin(self, start: Start) -> Array:
        form, count = self.split.form, self.copies.size
        self.x, self.y = start.x, np.zeros(self.set.height) if start.y is None else self.rows.picked(start.y)
        self.set_balance(first_balance(self.split, self.set, self.memory))
        self.check_cost = check_cost(self.set.size, self.set.map.cost + self.g.cost + self.copies.cost)
        force = zeros(self.width)
        if start.y is not None:
            force -= self.set.map.adjoint(self.y) + (form.quadratic.apply(start.x) if form.quadratic else 0.0)
        u = (self.set.map.apply(start.x) + self.set.offset)[:count]
        self.restart = start.x, force, u, self.y[:count]
        self.z = self._state(*self.restart)
        return self.z.copy()

    def step(self, state: Array) -> Array:
        self.z = z = self.prox(state)
        return self.project(2 * z - state) + (state - z)

    def prox(self, v: Array) -> Array:
        return np.concatenate([self.g.prox(v[: self.width]), self.copies.prox(v[self.width :])])

    def project(self, v: Array) -> Array:
        """T. It keeps the variables and the multipliers that it finds."""
        width, count = self.width, self.copies.size
        targets = self.targets.copy()
        targets[:count] += v[width:]
        solution = self.system.solve(self.x_gain * v[:width] + self.x_force, targets)
        self.x, self.y = solution[0], solution[1] * self.scale
        return np.concatenate([self.x, v[width:] + self.u_steps * self.y[:count]])

    @fusible
    def look(self, state: Array) -> Array:
        image = self.step(state)
        self._centre()
        return image

    def candidate(self, steps: int, state: Array, image: Array) -> Candidate:
        width, rows = self.width, self.split.form.offset.size
        u, y = zeros(rows), zeros(rows)
        x = self.g.prox(state[:width], (u, y)) if self.split.direct else self.z[:width]
        own_u, own_y, count = zeros(self.set.height), self.y.copy(), self.copies.size
        own_u[:count], own_y[:count] = self.z[width:], (state - self.z)[width:] / self.u_steps
        own_u[self.squares] = self.give * self.y[self.squares]
        self.rows.record(own_u, own_y, u, y)
        return Candidate(steps, np.where(self.split.free, self.x, x), u, y)

    def weighted(self, move: Array) -> Array:
        return move * self.roots

    def rebalanced(self, image: Array) -> Array:
        width = self.width
        x, u = self.g.prox(image[:width]), self.copies.prox(image[width:])
        now = x, (image[:width] - x) / self.x_steps, u, (image[width:] - u) / self.u_steps
        x_move, force_move, u_move, y_move = (new - old for new, old in zip(now, self.restart, strict=True))
        held, x_scales, u_scales = (
            ~self.split.free,
            np.sqrt(self.set.x_steps),
            np.sqrt(self.u_steps * self.balance),
        )
        primal = hypot(norm(held * x_move / x_scales), norm(u_move / u_scales))
        balance = self.moved_balance(
            primal, hypot(norm(held * force_move * x_scales), norm(y_move * u_scales))
        )
        self.restart = now
        self.adopt(balance)
        return self._state(*now)

    def describe(self) -> str:
        balance = first_balance(self.split, self.set, self.memory)
        inside = "; quadratics are in the linear solve" if self.refactors else ""
        return f"λ = {1 / balance:.3g} at first; converges for any λ > 0{inside}"
