"""The Moreau envelopes in an augmented Lagrangian: their multipliers, their curvature, and line searches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...functions.jacobians import Jacobian, LowRankJacobian
from ...linear.arrays import Array
from .envelopes import Envelope, Piece, Ramp

# Kinks beyond this many Newton steps are ignored.
_FARTHEST = 1e30


class CoupledRows(NamedTuple):
    """Rows on which the curvature is stiffness·(I − jacobian), and not diagonal."""

    term: int
    rows: slice
    stiffness: Array
    jacobian: Jacobian


@dataclass(eq=False, repr=False)
class RowCurvature:
    """The derivative of the multipliers: `weights` on the diagonal, except on the coupled rows."""

    weights: Array
    coupled: list[CoupledRows]

    def apply(self, change: Array) -> Array:
        result = self.weights * change
        for _, rows, stiffness, jacobian in self.coupled:
            result[rows] = stiffness * (change[rows] - jacobian.apply(change[rows]))
        return result


class Penalty:
    """Σ envelope of h at (image + move + y / stiffness), as a function of the move.

    Ramps of all terms are evaluated together, and relative to the centre, so that a high stiffness
    does not magnify the rounding of a large image.
    """

    def __init__(self, pieces: list[tuple[int, Piece]]) -> None:
        """Each piece comes with its number of rows."""
        table = np.empty((len(Ramp._fields), sum(size for size, _ in pieces)))
        self.others: list[tuple[int, slice, Envelope]] = []
        rows = slice(0, 0)
        for number, (size, piece) in enumerate(pieces):
            rows = slice(rows.stop, rows.stop + size)
            if isinstance(piece, Envelope):
                self.others.append((number, rows, piece))
            for line, values in zip(table, piece if isinstance(piece, Ramp) else Ramp(), strict=True):
                line[rows] = values
        self.low, self.high, self.give, self.least, self.most = table
        self.saturates = bool(np.isfinite(table[3:]).any())
        pointed = self.low == self.high
        self.straight = pointed & np.isinf(self.least) & np.isinf(self.most)
        # The stretches on which a multiplier changes: above `high` and below `low`, or one across both.
        above, below = (
            np.flatnonzero(np.isfinite(self.high)),
            np.flatnonzero(np.isfinite(self.low) & ~pointed),
        )
        self._stretch_rows = np.concatenate([above, below])
        self._above, self._below, self._pointed = above, below, pointed[above]

    def centre(self, image: Array, y: Array, stiffness: Array) -> None:
        # A plain quadratic needs no smoothing.
        self._softness = np.where(self.straight & (self.give > 0.0), 0.0, 1.0 / stiffness)
        self.stiffness = stiffness
        self._gain = 1.0 / (self._softness + self.give)
        self._image, self._lead = image, y * self._softness
        self._left, self._right = (self.low - image) - self._lead, (self.high - image) - self._lead
        self._stretches: tuple[Array, Array, Array] | None = None

    def multipliers(self, move: Array) -> Array:
        y = self._unsaturated(move)
        if self.saturates:
            y = np.minimum(np.maximum(y, self.least), self.most)
        for _, rows, envelope in self.others:
            y[rows] = envelope.pair(self._point(move, rows), self.stiffness[rows])[1]
        return y

    def arguments(self, move: Array, y: Array) -> Array:
        """The u at which these multipliers are subgradients."""
        v = self._point(move, slice(None))
        inside = np.minimum(np.maximum(v, self.low), self.high)
        u = np.where(move > self._right, self.high, np.where(move < self._left, self.low, inside))
        u += self.give * y
        if self.saturates:
            free = v - self._softness * y
            u = np.where(y >= self.most, np.maximum(free, u), u)
            u = np.where(y <= self.least, np.minimum(free, u), u)
            u = np.where(self.least == self.most, free, u)
        for _, rows, envelope in self.others:
            u[rows] = envelope.pair(v[rows], self.stiffness[rows])[0]
        return u

    def curvature(self, move: Array, y: Array) -> RowCurvature:
        active = (move <= self._left) | (move >= self._right)
        if self.saturates:
            active &= (y > self.least) & (y < self.most)
        weights, coupled = self._gain * active, []
        for number, rows, envelope in self.others:
            weights[rows], stiffness, jacobian = envelope.curvature(
                self._point(move, rows), self.stiffness[rows]
            )
            if not isinstance(jacobian, LowRankJacobian) or any(
                part.weights.any() for part in jacobian.outers
            ):
                coupled.append(CoupledRows(number, rows, stiffness, jacobian))
        return RowCurvature(weights, coupled)

    def search(
        self, move: Array, y: Array, change: Array, descent: float, bend: float
    ) -> tuple[float, Array]:
        """A step t near the root of −descent + bend·t + ⟨change, y(t) − y⟩, and the multipliers y(t)."""

        def slope_at(t: float) -> tuple[float, Array]:
            reached = self.multipliers(move + t * change)
            return (bend * t + change @ (reached - y)) / descent - 1.0, reached

        slope, reached = slope_at(1.0)
        if abs(slope) < 1e-3:
            return 1.0, reached
        if not self.others:
            # Multipliers are monotone along the line, so one that ends where it began never changes.
            changing = reached != y if slope > 0.0 and y.size > 1000 else None
            if slope > -0.3 and changing is None and y.size > 1000:
                return 1.0, reached
            t = self._exact_step(move, change, descent, bend, changing)
            return t, self.multipliers(move + t * change)

        t, low, high, best = 1.0, (0.0, -1.0), (np.inf, np.inf), y
        for _ in range(30):
            if -0.1 <= slope <= 0.02:
                return t, reached
            if slope < 0.0:
                previous, low, best = low, (t, slope), reached
            else:
                previous, high = high, (t, slope)
            t = _next_trial(low, high, previous, (t, slope))
            if high[0] - low[0] < 1e-9 * low[0]:
                break
            slope, reached = slope_at(t)
        return low[0], best

    def _point(self, move: Array, rows: slice) -> Array:
        return self._image[rows] + (self._lead[rows] + move[rows])

    def _unsaturated(self, move: Array) -> Array:
        y = move - np.minimum(np.maximum(move, self._left), self._right)
        y *= self._gain
        return y

    def _exact_step(
        self, move: Array, change: Array, descent: float, bend: float, changing: Array | None
    ) -> float:
        """With ramps alone the slope is piecewise linear, so its root lies between two sorted kinks."""
        rows = self._stretch_rows
        if self._stretches is None:
            bottom, top = self._left + self.least / self._gain, self._right + self.most / self._gain
            above, below = self._above, self._below
            starts = np.concatenate(
                [np.where(self._pointed, bottom[above], self._right[above]), bottom[below]]
            )
            self._stretches = starts, np.concatenate([top[above], self._left[below]]), self._gain[rows]
        starts, ends, gains = self._stretches
        farthest = _FARTHEST
        if changing is not None:
            some = np.flatnonzero(changing[rows])
            rows, starts, ends, gains, farthest = rows[some], starts[some], ends[some], gains[some], 1.0
        position, speed = move[rows], change[rows]
        with np.errstate(all="ignore"):
            one, other = (starts - position) / speed, (ends - position) / speed
        enter, leave = np.minimum(one, other), np.maximum(one, other)
        bends = gains * speed * speed
        ahead = leave > 0.0
        entering, leaving = (
            np.flatnonzero((enter > 0.0) & (enter < farthest)),
            np.flatnonzero(ahead & (leave < farthest)),
        )
        times = np.concatenate([[0.0], enter[entering], leave[leaving]])
        jumps = np.concatenate([[bends @ (ahead & (enter <= 0.0))], bends[entering], -bends[leaving]])
        order = times.argsort()
        times, rates = times[order], np.maximum(jumps[order].cumsum(), 0.0) + bend
        climbs = (rates[:-1] * (times[1:] - times[:-1])).cumsum()
        piece = climbs.searchsorted(descent)
        return float(times[piece] + (descent - (climbs[piece - 1] if piece else 0.0)) / rates[piece])


def _next_trial(
    low: tuple[float, float],
    high: tuple[float, float],
    previous: tuple[float, float],
    last: tuple[float, float],
) -> float:
    """Slopes are often flat and then steep, so a secant through two points on one side is tried first."""
    (left, under), (right, over) = low, high
    rise = last[1] - previous[1]
    secant = (
        last[0] - (last[1] + 0.03) * (last[0] - previous[0]) / rise if 0.0 < abs(rise) < np.inf else np.inf
    )
    if right == np.inf:
        return min(max(secant, 1.1 * left), 10.0 * left)
    span = right - left
    if left + 1e-3 * span < secant < right - 1e-3 * span:
        return secant
    chord = left + span * (-0.03 - under) / (over - under)
    return min(
        max(chord, np.sqrt(max(left, chord) * right) if over > 1.0 else left + 0.1 * span), right - 0.1 * span
    )
