"""Forward-backward splitting with momentum (Beck and Teboulle) and restarts (O'Donoghue and Candès)."""

import math
from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...driver.candidate import Candidate, Start
from ...driver.halpern import check_cost, next_check
from ...form.split import Split
from ...linear.arrays import Array
from ...linear.timings import GRADIENT_STEP
from ...program.language import (
    greatest,
    least,
    negated,
    number,
    possibly,
    repeat,
    root,
    select,
    variable,
    when,
    zeros,
)
from .parts import Separable, Smooth


class ForwardBackward:
    """Each variable's step is `length` over its diagonal curvature; `length` follows the curvature met."""

    def __init__(
        self, split: Split, memory: dict[str, Any], accelerate: bool = True, metric: Array | None = None
    ) -> None:
        self.split, self.memory, self.accelerate = split, memory, accelerate
        self.f, self.g = Smooth(split), Separable(split)
        if metric is not None:
            self.metric = metric

    @cached_property
    def step_cost(self) -> float:
        return (
            self.f.cost + self.g.cost + GRADIENT_STEP.of(self.split.form.size + self.split.form.offset.size)
        )

    @cached_property
    def metric(self) -> Array:
        diagonal, curvature = self.f.diagonal(), self.split.form.curvature
        # Where f is flat, a long step lands on g's own minimiser.
        flat = 1e-8 * np.where(curvature > 0, curvature, diagonal.max() or 1.0)
        return self.g.fitted(1 / np.where(diagonal > 0, diagonal, flat))

    def set_length(self, length: float) -> None:
        self.length = self.memory["length"] = length
        self.steps = length * self.metric
        self.g.set_steps(self.steps)

    def trial(self, point: Array, gradient: Array) -> tuple[Array, Array]:
        """The step: forward along the gradient, and backward through the prox."""
        half = point - self.steps * gradient
        return half, self.g.prox(half)

    @staticmethod
    def ahead(new: Array, old: Array, weight: float) -> Array:
        return new + weight * (new - old)

    def begin(self, x: Array) -> None:
        self.set_length(self.memory.get("length", 1.0))
        self.x = self.point = self.half = variable(x)
        self.images = self.point_images = self.f.images(self.x)
        self.momentum, self.steepest, self.size, self.count = map(variable, (1.0, 0.0, 0.0, 0))

    def advance(self) -> None:
        """One step, shortened until it meets no more curvature than it allows for; then the momentum."""
        f, point, point_images = self.f, self.point, self.point_images
        slopes = f.slopes(point_images)
        gradient = f.pulled(point_images, slopes)
        new = SimpleNamespace(
            x=self.x, images=self.images, force=self.x, bend=self.size, short=variable(False)
        )
        for _ in repeat(lambda: negated(new.short), new, self, self.g):
            self.half, new.x = self.trial(point, gradient)
            new.images, move = f.images(new.x), new.x - point
            new.force = move / self.steps
            self.size, new.bend = number(new.force @ move), self._bend(move, point_images, slopes, new.images)
            new.short = new.bend <= self.size
            for _ in when(negated(new.short), new, self, self.g):
                is_rounding = negated(self.size > 1e-28 * number(new.x @ (new.x / self.steps)))
                new.short = is_rounding | (self.length < 1e-200)
                for _ in when(negated(new.short), self, self.g):
                    self.set_length(
                        self.length
                        * select(new.bend < math.inf, greatest(0.8 * self.size / new.bend, 0.1), 0.1)
                    )

        momentum = select(not self.accelerate or new.force @ (new.x - self.x) < 0, 1.0, self.momentum)
        self.momentum = (1 + root(1 + 4 * momentum**2)) / 2
        self.point, self.point_images = new.x, new.images
        if possibly(weight := (momentum - 1) / self.momentum):
            self.point = self.ahead(new.x, self.x, weight)
            self.point_images = [
                self.ahead(*pair, weight) for pair in zip(new.images, self.images, strict=True)
            ]
        self.x, self.images, self.count = new.x, new.images, self.count + 1
        self.steepest = greatest(
            self.steepest, select(self.size > 0, new.bend / greatest(self.size, 1e-300), 1.0)
        )

    def lengthen(self) -> None:
        """After a few steps, if none of them met much curvature."""
        gentle = (self.steepest < 0.7) & (self.length < 1e8) & (self.accelerate and bool(self.f))
        for _ in when(gentle, self, self.g):
            self.set_length(self.length * least(1.5, 0.8 / greatest(self.steepest, 0.1)))
        self.steepest = 0.0

    def descend(self, x: Array) -> Iterator[tuple[Array, Array, list[Array], float]]:
        """Yields, a step at a time: the prox's argument, the new x, its images, and the step's size."""
        self.begin(x)
        while True:
            self.advance()
            yield self.half, self.x, self.images, math.sqrt(self.size / self.length)
            if self.count % 5 == 0:
                self.lengthen()

    def _bend(self, move: Array, images: list[Array], slopes: list[Array], new_images: list[Array]) -> float:
        """⟨∇f(x + move) − ∇f(x), move⟩, from quantities at hand."""
        total = number((new_images[-1] - images[-1]) @ move) if self.f.quadratic else 0.0
        for slope, new_slope, image, new_image in zip(
            slopes, self.f.slopes(new_images), images, new_images, strict=False
        ):
            total += number((new_slope - slope) @ (new_image - image))
        return total

    def candidate(self, steps: int, half: Array, images: list[Array]) -> Candidate:
        rows = self.split.form.offset.size
        u, y = zeros(rows), zeros(rows)
        self.f.record(images, u, y)
        return Candidate(steps, self.g.prox(half, (u, y)), u, y)

    def iterate(self, start: Start, tol: float, limit: int, taken: int = 0) -> Iterator[Candidate]:
        form = self.split.form
        judging = check_cost(form.size + form.offset.size, self.f.cost / 2)
        check = taken + 1 if not self.f or start.y is not None else next_check(taken, self.step_cost, judging)
        for steps, (half, _, images, size) in enumerate(self.descend(start.x), taken + 1):
            if steps >= check or steps == limit or not 0 < size < math.inf:
                yield self.candidate(steps, half, images)
                check = next_check(steps, self.step_cost, judging)
            if not 0 < size < math.inf:
                return

    def describe(self) -> str:
        if not self.f:
            return "nothing is smooth, so one long prox step reaches the minimiser"
        return "λ/diag(∇²f) for each variable, λ = 1 at first; backtracks to meet λ ≤ 1/L locally"
