"""Chooses each round's state: safeguarded Anderson extrapolation, and steps that follow the iterates.

Every agent's row is combined with its own past alone. The weights and the step are scalars common to all.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linear.arrays import Array, norm
from .iterations import Iteration

DEPTH, MEMORY_BYTES = 100, 1e8  # of the history, whichever limit comes first
REGULARISATION = 1e-10
REACH = 1e3  # an extrapolation goes at most this many plain steps
LEAN = 100.0
PLATEAU = 15  # rounds in which the residual has not halved


class Sample(NamedTuple):
    """One round, in terms that hold for any step λ."""

    x: Array
    slopes: Array
    normals: Array  # (z − x)/λ
    prices: Array  # u/λ


class History:
    """Successive images of the iteration, their residuals, and the Gram matrix of the residuals' changes."""

    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self.image: Array = np.zeros(0)  # the newest
        self.move: Array = np.zeros(0)
        self._shifts: list[Array] = []
        self._changes: list[Array] = []
        self._sizes: list[float] = []
        self._gram = np.zeros((0, 0))

    def add(self, sample: Sample, image: Array, move: Array, scales: Array) -> None:
        if self.samples:
            change, shift = move - self.move, image - self.image
            self._shifts.append(shift)
            self._changes.append(change)
            self._gram = np.pad(self._gram, (0, 1))
            self._gram[-1] = self._gram[:, -1] = [other @ change for other in self._changes]
            self._sizes.append(self._gram[-1, -1] + norm((shift[0] / scales).ravel()) ** 2)
        self.samples.append(sample)
        self.image, self.move = image, move

    def keep(self, count: int) -> None:
        old = max(len(self.samples) - count, 0)
        del self.samples[:old], self._shifts[:old], self._changes[:old], self._sizes[:old]
        self._gram = self._gram[old:, old:]

    @property
    def bend(self) -> float:
        """How much the residual last changed."""
        return math.sqrt(self._gram[-1, -1])

    def jump(self) -> tuple[Array, float] | None:
        """The way from the newest image to the combination of least residual, and that residual."""
        if not self._changes or not np.isfinite(self._sizes).all():
            return None
        damping = REGULARISATION * np.array(self._sizes) + 1e-300
        overlaps = np.array([change @ self.move for change in self._changes])
        weights = np.linalg.solve(self._gram + np.diag(damping), overlaps)
        left = self.move @ self.move - weights @ (2 * overlaps - self._gram @ weights)
        jump = np.zeros_like(self.image)
        for weight, shift in zip(weights, self._shifts, strict=True):
            jump -= weight * shift
        return jump, math.sqrt(max(left, 0.0))


class Accelerator:
    """Holds z, u and the steps. `advance` takes the agents' answers to z."""

    def __init__(self, iteration: Iteration, steps: Array, z: Array, accelerate: bool, adaptive: bool):
        self.iteration, self.accelerate, self.adaptive = iteration, accelerate, adaptive
        self.z, self.u, self.steps = z, np.zeros_like(z), steps
        self._depth = int(np.clip(MEMORY_BYTES / (8 * z.nbytes), 4, DEPTH))
        self._history, self._first_steps = History(), steps
        self._promised: float | None = None  # the residual that an extrapolated state should have
        self._record = math.inf  # the residual when it last halved
        self._idle = self._rises = 0  # the rounds since then, and those of them that raised it
        self._stride = 0.0
        self._rounds, self._due = 0, 2
        self._origin: Sample | None = None  # as of the last look at the balance

    def advance(self, x: Array, slopes: Array, lean: float) -> None:
        if not self.accelerate:
            self.z, self.u = self.iteration.step(self.z, self.u, x, self.steps * slopes)
            return
        history, self._rounds = self._history, self._rounds + 1
        # The multipliers add up to zero, but extrapolation would magnify the rounding in that sum.
        sample = Sample(x, slopes, (self.z - x) / self.steps, (self.u - self.u.mean(axis=0)) / self.steps)
        image, move = self._mapped(sample)
        promised, self._promised = self._promised, None
        after, self._idle = norm(move), self._idle + 1
        if after < 0.5 * self._record:
            self._record, self._idle, self._rises = after, 0, 0
        if promised is not None:
            before = norm(history.move)
            if not self._tolerates(before, after):
                self._retrace([sample, history.samples[-1]])
                self._stride = 0.0
                self.z, self.u = self._history.image
                return
            if before - after < 0.3 * (before - promised):
                # The older rounds describe another piece of a piecewise smooth map. A slow run needs more.
                history.keep(max(len(history.samples) // 2, 1 + self._idle))
        history.add(sample, image, move, np.sqrt(self.steps))
        history.keep(self._depth)
        if self.adaptive and self._rounds >= self._due:
            self._rebalance(sample, lean)
        self.z, self.u = self._extrapolated()

    def _mapped(self, sample: Sample) -> tuple[Array, Array]:
        """The plain step's image of the sample's state, and its residual."""
        steps, iteration = self.steps, self.iteration
        z, u = sample.x + steps * sample.normals, steps * sample.prices
        new_z, new_u = iteration.step(z, u, sample.x, steps * sample.slopes)
        return np.array([new_z, new_u]), (iteration.weighed(new_z - z, new_u - u) / np.sqrt(steps)).ravel()

    def _retrace(self, samples: list[Sample]) -> None:
        self._history = History()
        for sample in samples:
            self._history.add(sample, *self._mapped(sample), np.sqrt(self.steps))

    def _tolerates(self, before: float, after: float) -> bool:
        """A plain step never raises the residual. Others may, by factors whose product is bounded."""
        self._rises += after > before
        return after <= before * (1 + min(1.0, (5 / max(self._rises, 1)) ** 2))

    def _extrapolated(self) -> Array:
        history = self._history
        if (found := history.jump()) is None:
            return history.image
        jump, promised = found
        size, stride, self._stride = norm(history.move), self._stride, 0.0
        if self._idle >= PLATEAU and promised > 0.99 * size and history.bend < 0.05 * size:
            # The residual stands still while the iterates drift towards another piece: stride ever further.
            self._stride, self._promised, sample = min(2 * stride + 1, REACH), size, history.samples[-1]
            state = np.array([sample.x + self.steps * sample.normals, self.steps * sample.prices])
            return history.image + self._stride * (history.image - state)
        length = norm((jump / np.sqrt(self.steps)).ravel())
        if not 0 < length < math.inf:
            return history.image
        self._promised = promised
        return history.image + jump * min(1.0, REACH * norm(history.move) / length)

    def _rebalance(self, sample: Sample, lean: float) -> None:
        """Move λ halfway, on a log scale, to the ratio of how far the points and the slopes have moved.

        A point and its subgradient answer some z for any λ, so the history carries over.
        """
        origin, self._origin = self._origin, sample
        self._due = self._rounds + max(5, self._rounds // 5)
        if origin is None:
            return
        scales = np.sqrt(self.steps)
        turn = (sample.slopes - origin.slopes) * scales
        spread = self.iteration.mapping.filtered(turn, lambda gain: 1 / np.sqrt(gain))
        primal = norm(((sample.x - origin.x) / scales).ravel())
        dual = math.hypot(norm(spread.ravel()), math.sqrt(len(turn)) * norm(turn.mean(axis=0)))
        if not 0 < (floor := 1e-6 * (primal + dual)) < math.inf:
            return
        factor = min(max(math.sqrt((primal + floor) / (dual + floor)), 1 / 30), 30.0)
        # Where one kind of error dwarfs the other, the step must serve that one.
        if lean < 1 / LEAN:
            factor = max(factor, 2.0)
        elif lean > LEAN:
            factor = min(factor, 0.5)
        if not 2 / 3 < factor < 1.5 and 1e-14 < factor * self.steps[0] / self._first_steps[0] < 1e14:
            self.steps, self._rises = self.steps * factor, 0
            self._retrace(self._history.samples)
