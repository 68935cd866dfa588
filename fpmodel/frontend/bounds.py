"""Turns constraint rows with one entry into bounds, and carries the bounds' multipliers back to them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..form.form import Term
from ..functions.sets import Box
from ..linear.arrays import Array
from ..linear.maps import Gather, Sparse
from ..program.language import is_symbolic, rules_out, settled, variable


@dataclass(eq=False, repr=False)
class Bounds:
    lower: Array
    upper: Array
    sources: list[Any] = field(default_factory=list)
    # For each batch of folded rows: stated row, column, coefficient, and the bounds that they imply.
    rows: list[tuple[Array, Array, Array, Array, Array]] = field(default_factory=list)

    def spread(self, multipliers: Array, stated: Array) -> None:
        """Give each bound's multiplier (positive at an upper bound) to the first row that sets that bound."""
        unclaimed = multipliers
        for origin, columns, scales, lower, upper in self.rows:
            pushes, ranks = unclaimed[columns], np.arange(float(columns.size))
            sets = np.where(pushes > 0, upper == self.upper[columns], lower == self.lower[columns])
            first = variable(np.full(unclaimed.size, np.inf))
            np.minimum.at(first, columns, np.where(sets, ranks, np.inf))
            stated[origin] = np.where(first[columns] == ranks, pushes / scales, 0.0)
            unclaimed = np.where(first < np.inf, 0.0, unclaimed)


def fold_bounds(bounds: Bounds, terms: list[tuple[Term, Array, list[Any]]]) -> list[Array]:
    """Fill in the bounds, and return the rows of each term that remain.

    Rows that contradict one another remain, so that the certificate of infeasibility can name them.
    """
    found = [short_rows(term) for term, _, _ in terms]
    highest, lowest = variable(bounds.lower), variable(bounds.upper)
    for _, (_, columns, _, lower, upper) in found:
        np.maximum.at(highest, columns, lower)
        np.minimum.at(lowest, columns, upper)
    bounds.lower, bounds.upper = settled(highest), settled(lowest)
    clashing = bounds.lower > bounds.upper
    if clash := rules_out(clashing.any()):
        bounds.lower[clashing], bounds.upper[clashing] = -np.inf, np.inf

    remaining = []
    for (_, origin, sources), (needed, batch) in zip(terms, found, strict=True):
        if clash:
            batch = tuple(part[~clashing[batch[1]]] for part in batch)
        rows, columns, scales, lower, upper = batch
        needed[rows] = False
        if rows.size:
            bounds.rows.append((origin[rows], columns, scales, lower, upper))
            bounds.sources += sources
        remaining.append(np.flatnonzero(needed))
    return remaining


def _open_rows(selection: Gather, low: Array, high: Array) -> tuple[Array, ...]:
    """For coefficients that are symbols. Where one is zero, its row bounds nothing or cannot be met."""
    is_zero = selection.scales == 0
    rules_out((is_zero & ((low > 0) | (high < 0))).any())
    scales = np.where(is_zero, 1.0, selection.scales)
    ends = np.where(is_zero, -np.inf, low / scales), np.where(is_zero, np.inf, high / scales)
    lower, upper = (np.where(scales > 0, *sides) for sides in (ends, ends[::-1]))
    return np.arange(scales.size), selection.indices, scales, lower, upper


def short_rows(term: Term) -> tuple[Array, tuple[Array, ...]]:
    """Which rows ask anything at all; and for those with one entry, the bounds that they imply."""
    function, linear_map = term.function, term.map
    low, high = (function.lower, function.upper) if isinstance(function, Box) else (0.0, 0.0)
    low, high = (settled(side - term.offset) for side in (low, high))
    if isinstance(linear_map, Gather) and is_symbolic(linear_map.scale):
        return np.ones(function.size, dtype=bool), _open_rows(linear_map, low, high)
    if isinstance(linear_map, Gather):
        counts = (linear_map.scales != 0).astype(int)
        rows = np.flatnonzero(counts)
        columns, scales = linear_map.indices[rows], linear_map.scales[rows]
    elif isinstance(linear_map, Sparse):
        matrix = linear_map.matrix
        counts = np.diff(matrix.indptr)
        rows = np.flatnonzero(counts == 1)
        columns, scales = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    else:
        counts, scales = np.full(function.size, 2), np.zeros(0)
        rows = columns = np.zeros(0, dtype=int)
    ends = low[rows] / scales, high[rows] / scales
    needed = (
        np.ones(counts.size, dtype=bool) if is_symbolic(low, high) else (counts > 0) | (low > 0) | (high < 0)
    )
    lower, upper = (settled(np.where(scales > 0, *sides)) for sides in (ends, ends[::-1]))
    return needed, (rows, columns, scales, lower, upper)
