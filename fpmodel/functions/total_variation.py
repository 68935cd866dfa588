"""Total variation along a line."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import SCAN
from .base import if_within
from .jacobians import Jacobian, LowRankJacobian, Outer
from .norms import Homogeneous


def denoise_lines(
    v: Array,
    pull: Array,
    out: Array,
    caps: Array,
    knots: Array,
    slopes: Array,
    levels: Array,
    width: int,
    count: int,
) -> None:
    """Write each group's prox to `out`, in linear time.

    Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation". The derivative
    of the best cost so far is piecewise linear, and a double-ended queue holds its knots with the jumps
    in slope and level at each. `caps` has `width` entries, and the queue's arrays twice as many.
    """
    for group in range(count):
        limit = pull[group]
        mean = 0.0
        for i in range(width):
            mean += v[i * count + group]
        mean /= width
        # A limit that flattens the whole line may be large enough to swamp the data in rounding.
        flat = True
        running = 0.0
        for i in range(width - 1):
            running += v[i * count + group] - mean
            if running > limit or running < -limit:
                flat = False
                break
        if flat or limit == 0.0:
            for i in range(width):
                out[i * count + group] = mean if flat else v[i * count + group]
            continue

        head = width
        tail = width - 1
        for i in range(width):
            entry = v[i * count + group] - mean
            before = limit if i > 0 else 0.0
            after = limit if i < width - 1 else 0.0
            left_slope = 1.0
            left_level = after - entry - before
            while head <= tail and left_slope * knots[head] + left_level < 0.0:
                left_slope += slopes[head]
                left_level += levels[head]
                head += 1
            right_slope = 1.0
            right_level = before - entry - after
            while head <= tail and right_slope * knots[tail] + right_level > 0.0:
                right_slope -= slopes[tail]
                right_level -= levels[tail]
                tail -= 1
            head -= 1
            knots[head] = -left_level / left_slope
            slopes[head] = left_slope
            levels[head] = left_level
            tail += 1
            knots[tail] = -right_level / right_slope
            slopes[tail] = -right_slope
            levels[tail] = -right_level
            out[i * count + group] = knots[head]
            caps[i] = knots[tail]

        current = knots[head]
        for i in range(width - 1, -1, -1):
            if current > caps[i]:
                current = caps[i]
            if current < out[i * count + group]:
                current = out[i * count + group]
            out[i * count + group] = current + mean


@dataclass(eq=False, repr=False)
class TotalVariation(Homogeneous):
    """Σ w Σᵢ |uᵢ₊₁ − uᵢ|, down each group."""

    name = "total variation"
    recordable = False
    loop = staticmethod(denoise_lines)  # a back end may put a compiled copy on an instance

    @property
    def cost(self) -> float:
        """With the loop compiled. Interpreted, it takes about 1 µs an entry."""
        return SCAN.of(self.size)

    def value(self, u: Array) -> float:
        groups = self.groups(u)
        return float(self.weight @ np.abs(groups[1:] - groups[:-1]).sum(axis=0))

    def prox(self, v: Array, step: Steps) -> Array:
        out = np.empty(self.size)
        arrays: list[Any] = [np.ascontiguousarray(a, dtype=float) for a in (v, step * self.weight)]
        arrays += [out, np.empty(self.width), *np.empty((3, 2 * self.width))]
        if self.loop is denoise_lines:
            arrays = [memoryview(array) for array in arrays]  # the interpreter indexes these faster
        arrays += [self.width, self.count]
        self.loop(*arrays)
        return out

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        """The mean over each flat stretch of the result."""
        lines = self.groups(self.prox(v, step)).T
        starts = np.ones(lines.shape, dtype=bool)
        starts[:, 1:] = (lines[:, 1:] != lines[:, :-1]) | (self.weight == 0.0)[:, None]
        labels = (starts.cumsum() - 1).reshape(lines.shape).T.ravel()
        means = Outer(np.ones(self.size), labels, 1.0 / np.bincount(labels))
        return LowRankJacobian(np.zeros(self.size), (means,))

    def conjugate(self, y: Array) -> float:
        excess = np.abs(self.groups(y).cumsum(axis=0))
        excess[:-1] -= self.weight
        return if_within(0.0, excess, self.weight)
