"""Removes rows that the bounds imply, and merges those that are multiples of a bound or of each other."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...functions.sets import Box
from ...linear.arrays import EPSILON, Array, joined, places_of
from .reduction import Reduction
from .stack import Stack


def without_needless_rows(stack: Stack, _: Array, fewest: int) -> Reduction | None:
    """Rows that contradict one another stay, so that the certificate of infeasibility can name them."""
    form, height = stack.form, stack.height
    low, high = stack.low - stack.offset, stack.high - stack.offset
    linear = stack.plain & ~np.isnan(low)
    dropped = linear & _implied(stack, low, high)
    dropped[height:] = False
    chosen = linear & ~dropped & (stack.lengths > 0)
    singles = stack.sparse.indptr[np.flatnonzero(chosen[:height] & (stack.lengths[:height] == 1))]
    chosen[height:] = np.bincount(stack.sparse.indices[singles], minlength=form.size) > 0
    rows, leaders, ratios = _multiples(stack, chosen, low == high)
    if rows.size + np.count_nonzero(dropped) < fewest:
        return None

    # Each leader takes the tightest ends of its multiples, and remembers which rows they came from.
    ends = low[rows] / ratios, high[rows] / ratios
    lows, highs = np.minimum(*ends), np.maximum(*ends)
    new_low, new_high = low.copy(), high.copy()
    np.maximum.at(new_low, leaders, lows)
    np.minimum.at(new_high, leaders, highs)
    agreed = (new_low <= new_high)[leaders]
    dropped[rows[agreed]] = True
    if np.count_nonzero(dropped) < fewest:
        return None
    raised, lowered = agreed & (lows > low[leaders]), agreed & (highs < high[leaders])
    raised, lowered = raised & (lows == new_low[leaders]), lowered & (highs == new_high[leaders])
    low, high = stack.low.copy(), stack.high.copy()
    low[leaders[raised]] = lows[raised] + stack.offset[leaders[raised]]
    high[leaders[lowered]] = highs[lowered] + stack.offset[leaders[lowered]]
    high = np.maximum(low, high)

    reduction = Reduction(stack, np.zeros(0, dtype=np.intp), np.zeros(0), lambda rows: rows[:0])
    terms = [
        replace(term, function=Box(term.function.count, 1, low[part], high[part]))
        if isinstance(term.function, Box)
        else term
        for term, part in zip(form.terms, form.slices, strict=True)
    ]
    reduction.carry(dropped, terms=terms)
    reduction.finished()
    reduction.form.lower, reduction.form.upper = low[height:], high[height:]

    def passed_on(setters: Array) -> sp.csr_array:
        """A leader's multiplier belongs to the row that set its end."""
        setter = places_of(leaders[setters], low.size)[reduction.upwards.indices]
        owners = np.append(rows[setters], 0)[setter]
        own = stack.picking(np.where(setter < 0, reduction.upwards.indices, owners))
        own.data /= np.append(ratios[setters], 1.0)[setter]
        return own

    reduction.upwards, reduction.downwards = passed_on(lowered), passed_on(raised)
    return reduction


def _implied(stack: Stack, low: Array, high: Array) -> Array:
    """Whether each row holds wherever the variables are within their bounds."""
    sparse, form = stack.sparse, stack.form
    ends = sparse.data * form.lower[sparse.indices], sparse.data * form.upper[sparse.indices]
    least, most = (
        np.bincount(stack.row_of_entry, side(*ends), low.size) for side in (np.minimum, np.maximum)
    )
    return (least >= low) & (most <= high)


def _multiples(stack: Stack, chosen: Array, is_equation: Array) -> tuple[Array, Array, Array]:
    """Those of the chosen rows that are multiples of another, those others, and the ratios."""
    sparse, rows = stack.sparse, np.flatnonzero(chosen)
    if rows.size < 2:
        return rows[:0], rows[:0], np.zeros(0)
    first = sparse.data[sparse.indptr[rows]]
    # Multiples have the same product with any vector, once they are divided by their first entries.
    marks = (sparse @ np.random.default_rng(0).uniform(1, 2, sparse.shape[1]))[rows] / first
    order = np.argsort(marks)
    alike = np.diff(marks[order]) <= 1e-13 * np.abs(marks[order[1:]])
    shared = np.append(alike, False) | np.append(False, alike)
    groups, order = np.cumsum(np.append(True, ~alike))[shared], order[shared]
    rows, first = rows[order], first[order]
    if not rows.size:
        return rows, rows, first

    # A bound leads, or else an equation, or else the row that is held to the closest tolerance.
    allowances = joined([*(term.allowances for term in stack.form.terms), np.full(stack.form.size, 1e-300)])
    strictness = np.abs(first) / allowances[rows]
    order = np.lexsort((-strictness, ~is_equation[rows], rows < stack.height, groups))
    rows, first, groups, strictness = rows[order], first[order], groups[order], strictness[order]
    lead = groups.searchsorted(groups)
    follows = (rows != rows[lead]) & (rows < stack.height) & (strictness <= 10 * strictness[lead])
    rows, leaders, ratios = rows[follows], rows[lead][follows], (first / first[lead])[follows]

    own = stack.picking(rows) @ sparse
    excess = abs(own - stack.picking(leaders, ratios) @ sparse) - 4 * EPSILON * abs(own)
    exact = (excess > 0).sum(axis=1) == 0
    return rows[exact], leaders[exact], ratios[exact]
