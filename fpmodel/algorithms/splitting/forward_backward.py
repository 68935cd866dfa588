"""Forward-backward splitting with momentum (Beck and Teboulle) and restarts (O'Donoghue and Candès)."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ...driver.candidate import Candidate, Start
from ...driver.halpern import check_cost, next_check
from ...form.split import Split
from ...linear.arrays import Array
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
        return self.f.cost + self.g.cost + 2e-5 + 3e-9 * (self.split.form.size + self.split.form.offset.size)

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

    def descend(self, x: Array) -> Iterator[tuple[Array, Array, list[Array], float]]:
        """Yields, a step at a time: the prox's argument, the new x, its images, and the step's size."""
        f, g = self.f, self.g
        self.set_length(self.memory.get("length", 1.0))
        images = f.images(x)
        ahead, ahead_images, momentum, steepest, count = x, images, 1.0, 0.0, 0
        while True:
            slopes = f.slopes(ahead_images)
            gradient = f.pulled(ahead_images, slopes)
            for _ in range(200):
                half = ahead - self.steps * gradient
                new_x = g.prox(half)
                new_images, move = f.images(new_x), new_x - ahead
                force = move / self.steps
                size = float(force @ move)
                bend = self._bend(move, ahead_images, slopes, new_images)
                if (
                    bend <= size
                    or not size > 1e-28 * float(new_x @ (new_x / self.steps))
                    or self.length < 1e-200
                ):
                    break
                self.set_length(self.length * (max(0.8 * size / bend, 0.1) if math.isfinite(bend) else 0.1))
            yield half, new_x, new_images, math.sqrt(size / self.length)

            advance = new_x - x
            if not self.accelerate or force @ advance < 0:
                momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            weight, momentum = (momentum - 1) / following, following
            ahead, ahead_images = new_x, new_images
            if weight:
                ahead = new_x + weight * advance
                pairs = zip(new_images, images, strict=True)
                ahead_images = [new + weight * (new - old) for new, old in pairs]
            x, images, count = new_x, new_images, count + 1
            steepest = max(steepest, bend / size if size else 1.0)
            if count % 5 == 0:
                if steepest < 0.7 and self.accelerate and f and self.length < 1e8:
                    self.set_length(self.length * min(1.5, 0.8 / max(steepest, 0.1)))
                steepest = 0.0

    def _bend(self, move: Array, images: list[Array], slopes: list[Array], new_images: list[Array]) -> float:
        """⟨∇f(x + move) − ∇f(x), move⟩, from quantities at hand."""
        total = float((new_images[-1] - images[-1]) @ move) if self.f.quadratic else 0.0
        for slope, new_slope, image, new_image in zip(
            slopes, self.f.slopes(new_images), images, new_images, strict=False
        ):
            total += float((new_slope - slope) @ (new_image - image))
        return total

    def candidate(self, steps: int, half: Array, images: list[Array]) -> Candidate:
        rows = self.split.form.offset.size
        u, y = np.zeros(rows), np.zeros(rows)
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
