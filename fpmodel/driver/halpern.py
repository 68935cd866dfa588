"""Accelerates any averaged step: by Anderson steps at first, then by restarted, reflected Halpern ones."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..linear.arrays import Array, norm
from ..linear.timings import LIFTED_STEP
from ..program.language import clipped, fusible, greatest, is_finite, select, when
from .anderson import Anderson
from .candidate import Candidate, Start

LOOK_EVERY = 10
ANDERSON_STEPS, LARGEST_ANDERSON_STATE = 1000, 1_000_000


def next_check(steps: int, step_cost: float, check_cost: float) -> int:
    """Checks thin out so that neither they nor the overshoot costs much; if cheap, four come a second."""
    spacing = math.sqrt(2 * max(steps, 20) * check_cost / step_cost)
    return steps + max(1, int(min(max(spacing, 5), max(0.25, 6 * check_cost) / step_cost)))


def check_cost(size: int, product_cost: float) -> float:
    """Estimated seconds to judge a candidate with this many variables and rows."""
    return LIFTED_STEP.of(size) + 3 * product_cost


class Restarted:
    """Drives a step S: z ← (k+1)/(k+2) · (z + relaxation · (S z − z)) + z₀/(k+2).

    A subclass gives the step, and a `balance` between primal and dual steps that restarts may move.
    """

    relaxation = 2.0
    accelerate = True
    suits_anderson = True
    extrapolating = False
    step_cost: float
    check_cost: float
    memory: dict[str, Any]  # what a later solve of a model with the same maps may reuse
    balance: float
    g: Any = None  # the variables' prox
    copies: Any = None  # the lifted terms'
    kernels: Any = None  # a back end's, which then run the fusible methods

    @property
    def parts(self) -> tuple[Any, ...]:
        """The objects whose attributes a step or a new balance changes."""
        return self, self.g, self.copies

    @property
    def is_fused(self) -> bool:
        return self.kernels is not None and not self.kernels.patience

    def begin(self, start: Start) -> Array:
        """Set up, and return the first state."""
        raise NotImplementedError

    def step(self, state: Array) -> Array:
        raise NotImplementedError

    @fusible
    def look(self, state: Array) -> Array:
        """A step that keeps what `candidate` and `rebalanced` need."""
        return self.step(state)

    def candidate(self, steps: int, state: Array, image: Array) -> Candidate:
        """From the step that `look` just took."""
        raise NotImplementedError

    def weighted(self, move: Array) -> Array:
        """A change of state in a Euclidean metric close to the one in which the step is averaged."""
        raise NotImplementedError

    def distance(self, first: Array, second: Array) -> float:
        return norm(self.weighted(first - second))

    def set_balance(self, balance: float) -> None:
        raise NotImplementedError

    def adopt(self, balance: float) -> None:
        """Move the balance, unless so slight a change is not worth what it would discard."""
        ratio = balance / self.balance
        for _ in when(not self.extrapolating or (ratio <= 0.5) | (ratio >= 2), *self.parts):
            self.set_balance(balance)

    def rebalanced(self, image: Array) -> Array:
        """The state to restart from, after moving the balance."""
        raise NotImplementedError

    def anchor_at(self, state: Array) -> Array:
        return state.copy()

    @fusible
    def mix(self, state: Array, anchor: Array, age: int) -> None:
        """One accelerated step, in place."""
        self.blend(state, self.step(state), anchor, age)

    def weights(self, age: int) -> tuple[float, float, float]:
        """Of S z, z and z₀ in the next state."""
        if not self.accelerate:
            return 1.0, 0.0, 0.0
        kept = (age + 1) / (age + 2)
        return kept * self.relaxation, kept * (1 - self.relaxation), 1 - kept

    @fusible
    def blend(self, state: Array, image: Array, anchor: Array, age: int) -> None:
        of_image, of_state, of_anchor = self.weights(age)
        state *= of_state
        state += of_image * image
        state += of_anchor * anchor

    def moved_balance(self, primal_move: float, dual_move: float) -> float:
        """Most of the way, on a log scale, to the ratio of the distances that the two sides last moved."""
        ratio = dual_move / select(primal_move > 0, primal_move, math.inf)
        factor = clipped((ratio / self.balance) ** 0.8, 0.03, 30.0)
        return select(
            (ratio > 0) & is_finite(ratio), clipped(self.balance * factor, 1e-12, 1e12), self.balance
        )

    def relaxed(self, state: Array, move: Array) -> Array:
        """The plain step that Anderson's method extrapolates."""
        return state + greatest(1.0, 0.8 * self.relaxation) * move

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        """Anderson steps are two or three times quicker on most models; Halpern's have the guarantee."""
        if self.kernels:
            self.kernels.forget()  # they hold on to the data of the last solve
        state = self.begin(start)
        steps, age, check = 0, 0, self.check_after(0, limit) if start.y is None else 1
        self.extrapolating = self.accelerate and self.suits_anderson and state.size <= LARGEST_ANDERSON_STATE
        anderson = Anderson(state.size, self.weighted(state).size) if self.extrapolating else None
        while anderson and steps < ANDERSON_STEPS:
            image = self.look(state)
            steps, age, move = steps + 1, age + 1, image - state
            residual = self.weighted(move)
            if steps >= check:
                yield self.candidate(steps, state, image)
                check = self.check_after(steps, limit)
            if not math.isfinite(residual.sum()):
                return
            if age >= max(6, 0.3 * steps) and not anderson.is_setback(norm(residual)):
                before, restart, age = self.balance, self.rebalanced(image), 0
                if self.balance != before:
                    state, self.memory["balance"] = restart, self.balance
                    anderson.forget()
                    continue
            state = anderson.following(self.relaxed(state, move), residual)
        self.extrapolating = False
        run = self.anchored(state, steps, check, limit)
        del state, anderson  # on large models these are much of the memory
        yield from run

    def check_after(self, steps: int, limit: int) -> int:
        check = next_check(steps, self.step_cost, self.check_cost)
        return min(check, limit) if steps < limit else check

    def anchored(self, state: Array, steps: int, check: int, limit: int) -> Iterator[Candidate]:
        anchor, age, first, last = self.anchor_at(state), 0, math.inf, math.inf
        while True:
            while age % LOOK_EVERY and steps + 1 < check:
                self.mix(state, anchor, age)
                steps, age = steps + 1, age + 1
            image = self.look(state)
            steps += 1
            residual = self.distance(image, state)
            if steps >= check or not np.isfinite(residual):
                yield self.candidate(steps, state, image)
                check = self.check_after(steps, limit)
            if not np.isfinite(residual):
                return
            first = first if age else residual
            stale = residual <= 0.2 * first or last < residual <= 0.8 * first or age >= 0.15 * steps
            if self.accelerate and age >= LOOK_EVERY and stale:
                state = self.rebalanced(image)
                self.memory["balance"] = self.balance
                anchor, age, last = self.anchor_at(state), 0, math.inf
            else:
                self.blend(state, image, anchor, age)
                age, last = age + 1, residual
