"""Removes variables whose cost only presses them against rows, or against a norm."""

import numpy as np

from ...functions.cones import SecondOrderCone
from ...functions.norms import Norm2
from ...functions.piecewise import TwoSlope
from ...linear.arrays import Array
from .reduction import Reduction
from .stack import Stack


def _pressed(stack: Stack) -> Array:
    """The variables with a linear cost alone, and no bound on the side that it pushes them from."""
    form = stack.form
    behind = np.where(form.linear > 0, form.upper, form.lower)
    return (form.linear != 0) & (form.curvature == 0) & np.isinf(behind) & ~stack.protected & ~stack.coupled


def without_epigraphs(stack: Stack, _: Array, fewest: int) -> Reduction | None:
    """c·t with t ≥ p(x) and t ≥ q(x) is c·max(p, q). One of the two may be t's own bound, or be missing."""
    form, size, fits = stack.form, stack.form.size, _pressed(stack)
    rows, columns, values = stack.entries_in(fits)
    way = np.sign(form.linear)
    # With these signs, a row is at most its level.
    signs = -np.sign(values) * way[columns]
    near, far = (np.where(signs * side > 0, stack.high[rows], stack.low[rows]) for side in (1, -1))
    fits[columns[~(np.isfinite(near) & np.isinf(far))]] = False
    bound = np.where(way > 0, form.lower, form.upper)
    counts = np.bincount(columns, minlength=size)
    fits &= (counts > 0) & (counts + np.isfinite(bound) <= 2)
    fits[columns[np.bincount(rows[fits[columns]], minlength=stack.height)[rows] > 1]] = False
    gone = np.flatnonzero(fits)
    if not fewest <= gone.size < size:
        return None

    entries = np.flatnonzero(fits[columns])
    entries = entries[np.argsort(columns[entries], kind="stable")]
    counts, bounded, way, cost = counts[gone], np.isfinite(bound[gone]), way[gone], np.abs(form.linear[gone])
    one, other = entries[counts.cumsum() - counts], entries[counts.cumsum() - 1]
    factors = signs / np.abs(values)
    # These are p − t and q − t, for a t that is pushed down.
    first = stack.picking(rows[one], factors[one])
    second = stack.picking(
        np.where(bounded, stack.height + gone, rows[other]), np.where(bounded, -way, factors[other])
    )
    anchors = np.where(bounded, bound[gone], 0.0)
    reduction = Reduction(stack, gone, anchors, lambda rows: way * np.maximum(first @ rows, second @ rows))
    reduction.offset[rows[entries]] -= near[entries]
    dropped = np.zeros(stack.height, dtype=bool)
    dropped[rows[entries]] = True
    reduction.carry(dropped)
    # Two rows give their mean and half their distance, which for p = −q is just |p|.
    paired, share = counts == 2, np.where(bounded, 0.0, 0.5)
    reduction.tilt = (cost * share) @ first + (cost * (1 - share)) @ second
    reduction.add(
        TwoSlope(int(bounded.sum()), 1, 0 * cost[bounded], cost[bounded]), (first - second)[bounded]
    )
    reduction.add(TwoSlope(int(paired.sum()), 1, -cost[paired], cost[paired]), 0.5 * (first - second)[paired])
    return reduction.finished()


def without_norm_bounds(stack: Stack, _: Array, fewest: int) -> Reduction | None:
    """c·t with ‖v(x)‖ ≤ t is c·‖v‖."""
    form = stack.form
    cones = [
        pair
        for pair in zip(form.terms, form.slices, strict=True)
        if type(pair[0].function) is SecondOrderCone
    ]
    if not cones:
        return None
    fits = _pressed(stack) & (form.linear > 0) & (form.lower <= 0)
    fits &= np.bincount(stack.sparse.indices, minlength=form.size) == 2  # its head, and its own row
    for term, part in cones:
        groups = term.function.groups(np.arange(part.start, part.stop))
        heads, entries = groups[0], stack.sparse.indptr[groups[0]]
        lone = stack.plain[heads] & (stack.lengths[heads] == 1) & (stack.offset[heads] == 0)
        lone &= fits[stack.sparse.indices[entries]] & (stack.sparse.data[entries] == 1)
        if np.count_nonzero(lone) >= fewest and len(groups) > 2:
            return _as_norms(stack, stack.sparse.indices[entries[lone]], groups[:, lone])
    return None


def _as_norms(stack: Stack, gone: Array, groups: Array) -> Reduction | None:
    if gone.size == stack.form.size:
        return None
    tails, cost = groups[1:], stack.form.linear[gone]
    reduction = Reduction(stack, gone, np.zeros(gone.size), lambda rows: np.linalg.norm(rows[tails], axis=0))
    dropped = np.zeros(stack.height, dtype=bool)
    dropped[groups] = True
    reduction.carry(dropped)
    reduction.tilt[groups[0]] = -cost
    reduction.add(Norm2(gone.size, len(tails), cost), stack.picking(tails.ravel()))
    return reduction.finished()
