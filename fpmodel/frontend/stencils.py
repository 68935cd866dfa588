"""Finds differences and other stencils in sparse maps, however they were spelled."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..form.form import Term
from ..functions.norms import Norm2
from ..functions.piecewise import Huber, Square, TwoSlope
from ..functions.total_variation import TotalVariation
from ..linear.arrays import Array
from ..linear.implicit import Stencil
from ..linear.maps import Gather, Sparse

MOST_TAPS, MOST_CHANNELS, FEWEST_ROWS = 9, 6, 2000


def unstacked(term: Term) -> list[Term]:
    """A function of single entries on a few stencils one above another, as a term for each."""
    function, linear_map = term.function, term.map
    if not (isinstance(function, TwoSlope | Square | Huber) and isinstance(linear_map, Sparse)):
        return [term]
    if function.size < 2 * FEWEST_ROWS:
        return [term]
    matrix = linear_map.matrix
    lengths = np.diff(matrix.indptr)
    if not 0 < lengths.min() <= lengths.max() <= MOST_TAPS:
        return [term]
    matrix.sort_indices()
    starts = matrix.indptr[:-1]
    # Rows of one stencil have the same mark. Others hardly ever do, and `_stencil` checks.
    marks = np.add.reduceat(
        matrix.data * np.sqrt(matrix.indices - matrix.indices[starts].repeat(lengths) + np.pi), starts
    )
    cuts = np.concatenate([[0], np.flatnonzero(np.diff(marks)) + 1, [function.size]])
    if not 2 < cuts.size <= MOST_CHANNELS + 1 or np.diff(cuts).min() < FEWEST_ROWS:
        return [term]
    parts = map(slice, cuts[:-1].tolist(), cuts[1:].tolist())
    return [Term(function.take(rows), Sparse(matrix[rows]), term.offset[rows]) for rows in parts]


def structured(term: Term) -> Term:
    """The term on a Stencil, or as an exact total variation, where it is one.

    A grid's borders leave gaps in the flat numbering. They are filled with rows of weight zero.
    """
    function = term.function
    if not isinstance(function, TwoSlope | Norm2 | Square | Huber) or not isinstance(term.map, Sparse):
        return term
    may_be_chain = isinstance(function, TwoSlope) and term.map.entries == 2 * function.size
    if function.width > MOST_CHANNELS or (function.size < FEWEST_ROWS and not may_be_chain):
        return term
    found = _stencil(term.map, function.width)
    if found is None:
        return term
    stencil, places = found
    if may_be_chain and (chain := _total_variation(term, stencil)):
        return chain
    if function.size < FEWEST_ROWS:
        return term
    source = np.zeros(stencil.length, dtype=np.int64)
    source[places] = np.arange(places.size)
    present = np.zeros(stencil.length)
    present[places] = 1.0
    padded = function.take(source)
    weights: dict[str, Any] = {
        name: array * present for name, array in padded.arrays().items() if name != "threshold"
    }
    return Term(
        replace(padded, **weights), stencil, (function.groups(term.offset)[:, source] * present).ravel()
    )


def _stencil(sparse: Sparse, channels: int) -> tuple[Stencil, Array] | None:
    """The stencil, and each group's place along it."""
    matrix = sparse.matrix
    count = matrix.shape[0] // channels
    lengths = np.diff(matrix.indptr).reshape(channels, count)
    if (lengths != lengths[:, :1]).any() or not 0 < lengths[:, 0].min() <= lengths[:, 0].max() <= MOST_TAPS:
        return None
    matrix.sort_indices()
    ends = matrix.indptr[::count]
    columns = [matrix.indices[ends[k] : ends[k + 1]].reshape(count, -1) for k in range(channels)]
    values = [matrix.data[ends[k] : ends[k + 1]].reshape(count, -1) for k in range(channels)]
    anchors = np.min([part[:, 0] for part in columns], axis=0)
    offsets = [part[0] - anchors[0] for part in columns]
    for part, offset, numbers in zip(columns, offsets, values, strict=True):
        for tap in range(offset.size):
            if (part[:, tap] != anchors + offset[tap]).any() or (numbers[:, tap] != numbers[0, tap]).any():
                return None
    start = int(anchors.min())
    places, length = anchors - start, int(anchors.max()) - start + 1
    if length > 1.5 * count or np.bincount(places).max() > 1:
        return None
    shifts = np.unique(np.concatenate(offsets)).astype(np.int64)
    taps = np.zeros((channels, shifts.size))
    for row, offset, numbers in zip(taps, offsets, values, strict=True):
        row[np.searchsorted(shifts, offset)] = numbers[0]
    return Stencil(taps, shifts, start, length, matrix.shape[1]), places


def _total_variation(term: Term, stencil: Stencil) -> Term | None:
    slopes: Any = term.function
    weight, taps, width = slopes.upper[0], stencil.taps[0], stencil.length + 1
    chain = stencil.length == slopes.size > 1 and stencil.shifts.tolist() == [0, 1] and taps[0] == -taps[1]
    if not chain or term.offset.any() or not ((slopes.upper == weight) & (slopes.lower == -weight)).all():
        return None
    entries = Gather(slice(stencil.start, stencil.start + width), 1.0, stencil.width)
    return Term(TotalVariation(1, width, slopes.upper[:1] * abs(taps[0])), entries, np.zeros(width))
