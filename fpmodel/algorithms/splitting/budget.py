"""Projection onto a box cut by rows with disjoint variables: simplices, budgets, halfspaces."""

import numpy as np

from ...form.form import Term
from ...functions.sets import Box
from ...linear.arrays import Array, Steps, as_slice


class Budget:
    """Finds each row's multiplier by a bracketed Newton method, from its last value."""

    def __init__(self, term: Term, lower: Array, upper: Array) -> None:
        rows, function = term.map.sparse(), term.function
        self.index, self.weights, self.starts = as_slice(rows.indices), rows.data, rows.indptr[:-1]
        self.lengths = np.diff(rows.indptr)
        self.lower, self.upper, self.offset = lower[self.index], upper[self.index], term.offset
        self.range = (function.lower, function.upper) if isinstance(function, Box) else None
        self.multipliers, self.totals = np.zeros(function.size), np.zeros(function.size)

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    def _clipped(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.lower), self.upper)

    def project(self, x: Array, steps: Steps) -> None:
        """Shift x in place, so that clipping it to the bounds gives the projection."""
        v = x[self.index]
        pushes = self.weights * (steps[self.index] if isinstance(steps, np.ndarray) else steps)
        stiffness = pushes * self.weights
        price, settled = self.multipliers, np.zeros(self.offset.size, dtype=bool)
        if self.range:
            totals = self._sums(self.weights * self._clipped(v)) + self.offset
            self.totals = np.minimum(np.maximum(totals, self.range[0]), self.range[1])
            settled = self.totals == totals
            price = np.where(settled, 0.0, price)
        low, high = np.full(price.size, -np.inf), np.full(price.size, np.inf)
        for attempt in range(200):
            shifted = v - pushes * (price if price.size == 1 else price.repeat(self.lengths))
            clipped = self._clipped(shifted)
            parts = self.weights * clipped
            excess = self._sums(parts) + self.offset - self.totals
            done = settled | (np.abs(excess) <= 1e-13 * self._sums(np.abs(parts)))
            low, high = np.where(excess > 0, price, low), np.where(excess < 0, price, high)
            done |= high - low < 4e-16 * np.abs(price)
            if done.all():
                break
            slope = self._sums(stiffness * (clipped == shifted))
            # Where every variable is at a bound the total is flat, so stride ever further.
            newton = price + excess / np.where(slope > 0, slope, self._sums(stiffness) * 0.25**attempt)
            # A step lost in rounding has found the root, as nearly as it can be.
            done |= (newton == price) & (slope > 0)
            if done.all():
                break
            inside = ((low < newton) & (newton < high)) | np.isinf(high - low)
            price = np.where(done, price, np.where(inside, newton, (low + high) / 2))
        self.multipliers = price
        x[self.index] = shifted
