"""Finds columns, or rows, that are nearly but not quite dependent, and a basis in which they are not.

Dates beside an intercept are the usual cause. Along the nearly flat direction that they leave, a small
residual says nothing of how much is still to be gained.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..form.changes import Basis
from ..form.form import Form, Term
from ..functions.sets import Box, Zero
from ..linear.arrays import Array, joined
from ..linear.composite import blocks_of
from ..linear.maps import Dense, Gather, Sparse

# A line is nearly dependent if this share of it is left by the others, unless that is only rounding.
_NEARLY, _EXACTLY = 1e-3, 3e-14
# Operations that may go into looking at lines that nothing casts doubt on, and at those that are level.
_ROUTINE_WORK, _MOST_WORK = 4e6, 2e9
_SAMPLE = 24


def _is_level(sample: Array) -> Array:
    """Which columns vary by little beside their mean."""
    return (np.ptp(sample, axis=0) < 0.1 * np.abs(sample[0])) & (len(sample) > 2)


def _level_columns(term: Term) -> Array:
    level = np.zeros(term.map.shape[1], dtype=bool)
    for _, _, part, columns in blocks_of(term.map):
        picked = slice(None, None, max(part.shape[0] // _SAMPLE, 1))
        if isinstance(part, Dense):
            level[columns] |= _is_level(part.array[picked])
        elif isinstance(part, Sparse):
            matrix = part.matrix
            if np.bincount(matrix.indices, minlength=1).max() > max(matrix.shape[0] / 2, 2):
                level[columns] |= _is_level(matrix[picked].toarray())
    return level


def _columns_of(term: Term, chosen: Array) -> Array:
    height, width = term.map.shape
    narrow = None if height * width <= 20_000 else term.map.restricted(chosen)
    return term.map.dense()[:, chosen] if narrow is None else narrow.dense()


def _orthogonalised(lines: Array, late: Array) -> Array | None:
    """A matrix with a unit diagonal that takes from each nearly dependent column its part in the others.

    Columns that are `late` are never taken from others.
    """
    sizes = np.sqrt((lines**2).sum(axis=0))
    used = np.flatnonzero(sizes > 0)
    lines, late = lines[:, used] / sizes[used], late[used]
    early = np.flatnonzero(~late)
    if not early.size or used.size < 2:
        return None
    if not late.any():
        triangle, failed = scipy.linalg.lapack.dpotrf(lines.T @ lines)
        if not failed and triangle.diagonal().min() > 10 * _NEARLY:
            return None
    q, triangle, order = scipy.linalg.qr(lines[:, early], mode="economic", pivoting=True, check_finite=False)
    left = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(left > _EXACTLY))
    if left[rank - 1] < 1e4 * _EXACTLY:  # a steady fall into rounding, which cannot be told from dependence
        rank = int(np.count_nonzero(left > 0))
    # Once the basis must change, lines that are only somewhat dependent are set right too.
    firm = int(np.count_nonzero(left > 30 * _NEARLY)) if left[rank - 1] <= _NEARLY else rank
    mixing = np.eye(used.size)
    for place in range(firm, rank):
        shares = scipy.linalg.solve_triangular(triangle[:place, :place], triangle[:place, place])
        mixing[early[order[:place]], early[order[place]]] = -shares
    if late.any():
        along = q[:, :rank].T @ lines[:, late]
        left = np.sqrt(((lines[:, late] - q[:, :rank] @ along) ** 2).sum(axis=0))
        shares = scipy.linalg.solve_triangular(triangle[:rank, :rank], along)
        mixing[np.ix_(early[order[:rank]], np.flatnonzero(late))] = -shares * (
            (left > _EXACTLY) & (left < _NEARLY)
        )
    if np.count_nonzero(mixing) == used.size:
        return None
    whole = np.eye(sizes.size)
    whole[np.ix_(used, used)] = mixing * sizes[used] / sizes[used, None]
    return whole


def _embedded(mixing: Array, places: Array, size: int) -> Basis:
    def spread(small: Array) -> sp.csr_array:
        down, along = np.nonzero(small * (1 - np.eye(places.size)))
        return sp.csr_array(
            sp.eye_array(size)
            + sp.csr_array((small[down, along], (places[down], places[along])), (size, size))
        )

    # The series ends, since a line is only ever taken from later ones.
    rest = np.eye(places.size) - mixing
    inverse, power = np.eye(places.size), rest
    while power.any():
        inverse, power = inverse + power, power @ rest
    return Basis(spread(mixing), spread(inverse))


def column_basis(form: Form) -> Basis | None:
    """Looks at the variables that no bound or penalty holds, and at those whose data is nearly level."""
    coupling = [term for term in form.terms if not isinstance(term.map, Gather)]
    if not coupling or form.size < 2 or any(term.map.entries == np.inf for term in coupling):
        return None
    free, level = np.isinf(form.lower) & np.isinf(form.upper), np.zeros(form.size, dtype=bool)
    for term in form.terms:
        if isinstance(term.map, Gather):
            free[term.map.index] = False
        else:
            level |= _level_columns(term)
    height = sum(term.function.size for term in coupling)
    work = _MOST_WORK if level.sum() > 1 else _ROUTINE_WORK
    options = (np.flatnonzero(mask) for mask in (free | level, level))
    chosen = next((some for some in options if (height + some.size) * some.size**2 <= work), None)
    if chosen is None or chosen.size < 2:
        return None
    lines = np.concatenate([_columns_of(term, chosen) for term in coupling])
    norms = np.sqrt((lines**2).sum(axis=1))
    lines /= np.where(norms > 0, norms, 1.0)[:, None]
    smoothness = joined(
        [np.resize(0.0 if (s := t.function.smoothness) is None else s, t.function.size) for t in coupling]
    )
    bends = form.curvature[chosen] + (form.quadratic.diagonal()[chosen] if form.quadratic else 0.0)
    if bends.any():
        stiffness = float(np.mean(smoothness * norms**2)) or float(bends.max())
        lines = np.concatenate([lines, np.diag(np.sqrt(bends / stiffness))])
    mixing = _orthogonalised(lines, np.zeros(chosen.size, dtype=bool))
    return None if mixing is None else _embedded(mixing, chosen, form.size)


def row_basis(form: Form) -> Basis | None:
    """Takes the equalities from one another, and from the inequalities that nearly repeat them."""
    pairs = zip(form.terms, form.slices, strict=True)
    linear = [(term, rows) for term, rows in pairs if isinstance(term.function, Zero | Box)]
    equal = [pair for pair in linear if isinstance(pair[0].function, Zero)]
    for terms in (linear, equal) if equal else ():
        height = sum(term.function.size for term, _ in terms)
        small = height * form.size * min(height, 200) <= 50 * _ROUTINE_WORK and height <= 1000
        if small and all(term.map.entries < np.inf for term, _ in terms):
            late = joined([np.full(term.function.size, isinstance(term.function, Box)) for term, _ in terms])
            mixing = _orthogonalised(np.concatenate([term.map.dense() for term, _ in terms]).T, late)
            places = joined([np.arange(rows.start, rows.stop) for _, rows in terms])
            return None if mixing is None else _embedded(mixing.T, places, form.offset.size)
    return None
