"""Removes variables that are fixed, or that only name an expression."""

import numpy as np
import scipy.sparse as sp

from ...functions.piecewise import Square
from ...linear.arrays import Array, places_of
from ..graph_rules import square_root
from .reduction import Reduction
from .stack import Stack

_LARGEST_ROOT = 1000


def without_fixed(stack: Stack, _: Array, fewest: int) -> Reduction | None:
    form = stack.form
    fixed = (form.lower == form.upper) & ~stack.protected & ~stack.coupled
    if np.count_nonzero(fixed) < fewest:
        return None
    # A function's prox may need all its entries, so only constraints give them up.
    rows, columns, _ = stack.entries_in(fixed)
    fixed[columns[np.isnan(stack.low[rows])]] = False
    gone = np.flatnonzero(fixed)
    if not fewest <= gone.size < form.size:
        return None
    return _substituted(stack, gone, stack.height + gone, np.ones(gone.size), form.lower[gone]).finished()


def without_names(stack: Stack, owners: Array, fewest: int) -> Reduction | None:
    """A name is a whole variable, free, with each entry in one equation of its own, where it counts ±1.

    It goes if that adds no entries to the rows. `owners` gives each entry's variable.
    """
    form, size = stack.form, stack.form.size
    rows, columns, values = stack.entries_in(np.isinf(form.lower) & np.isinf(form.upper) & ~stack.protected)
    defines = stack.low[rows] == stack.high[rows]
    if not defines.any():
        return None
    uses = np.bincount(columns[~defines], minlength=size) + (form.curvature > 0) + stack.coupled
    fits = np.bincount(columns[defines], minlength=size) == 1
    definer, counted = np.zeros(size, dtype=np.intp), np.zeros(size)
    definer[columns[defines]], counted[columns[defines]] = rows[defines], values[defines]
    length = np.where(stack.plain[definer], stack.lengths[definer], size)
    fits &= (np.abs(counted) == 1) & (stack.low[definer] == 0) & ((uses - 1) * (length - 2) <= 2)
    fits &= np.bincount(stack.entries_in(stack.entangled)[0], minlength=stack.offset.size)[definer] == 0

    def whole(marked: Array) -> Array:
        return (np.bincount(owners, ~marked) == 0)[owners]

    # Where two variables could name each other, the user's way of saying it is as good as any.
    fits = whole(fits)
    fits = whole(fits & (np.bincount(definer[fits], minlength=stack.offset.size)[definer] == 1))
    coupled = np.flatnonzero(stack.coupled)
    rooted = bool(0 < coupled.size <= _LARGEST_ROOT and fits[coupled].all())
    gone = np.flatnonzero(fits if rooted else whole(fits & ~stack.coupled))
    if not (rooted or fewest <= gone.size) or gone.size == size:
        return None
    anchors = np.zeros(gone.size) if form.centre is None else form.centre[gone]
    reduction = _substituted(stack, gone, definer[gone], counted[gone], anchors)
    named = stack.picking(stack.height + gone) - stack.picking(definer[gone], counted[gone])
    curved = form.curvature[gone] > 0
    reduction.add(Square(int(curved.sum()), 1, form.curvature[gone][curved] / 2), named[curved])
    if rooted and form.quadratic:
        root = sp.csr_array(square_root(form.quadratic.sparse()[coupled][:, coupled].toarray()))
        reduction.add(
            Square(root.shape[0], 1, np.full(root.shape[0], 0.5)), root @ named[stack.coupled[gone]]
        )
    return reduction.finished(keeps_quadratic=not rooted)


def _substituted(stack: Stack, gone: Array, definers: Array, signs: Array, anchors: Array) -> Reduction:
    reduction = Reduction(stack, gone, anchors, lambda rows: -signs * rows[definers])
    reduction.tilt[definers] = -signs * reduction.gradient[gone]
    place, dropped = places_of(gone, stack.form.size), places_of(definers, stack.offset.size) >= 0
    rows, columns, values = stack.entries_in(place >= 0)
    entries = -values * signs[place[columns]], (rows, definers[place[columns]])
    reduction.carry(dropped, sp.csr_array(entries, (stack.height, stack.offset.size)))
    return reduction
