"""Predicts the seconds of an interior-point iteration."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...form.form import Form, Term
from ...functions.singular import Nuclear, OfSingularValues
from ...functions.symmetric import NegLogDet, OfEigenvalues, PSDCone
from ...linear.explicit import explicit, explicit_square
from ...linear.kkt import estimate
from ...linear.maps import Sparse
from ...linear.timings import (
    ASSEMBLED_ENTRY,
    BLAS_FLOP,
    DENSE_ENTRY,
    HYPOGRAPH_CONE,
    INTERIOR_KIND,
    INTERIOR_STEP,
    LINEAR_ROW,
    SECOND_ORDER_ROW,
    SPARSE_ENTRY,
    Seconds,
    congruence_seconds,
    semidefinite_seconds,
)
from .conic import Conic
from .lorentz import Lorentz
from .orthant import Orthant
from .schur import sparse_gram_seconds
from .system import system_seconds

# An explicit matrix with more entries than this would not fit in memory, with its copies.
_MOST_ENTRIES = 1e8


def interior_step_seconds(form: Form, expanded: Callable[[], Conic]) -> float:
    """Infinite where there is no explicit matrix. Otherwise it counts the factors of the system itself.

    The Schur complements of semidefinite cones are dense, so they are counted without being laid out.
    """
    maps = [term.map for term in form.terms] + ([] if form.quadratic is None else [form.quadratic])
    if sum(part.entries for part in maps) > _MOST_ENTRIES:
        return math.inf
    matrices = [term for term in form.terms if isinstance(term.function, OfEigenvalues | OfSingularValues)]
    if not matrices:
        return _conic_seconds(expanded())
    rows = [term.map for term in form.terms if term not in matrices]
    matrix = explicit([*rows, Sparse(sp.csr_array((0, form.size)))], form.size)
    seconds = INTERIOR_STEP + SECOND_ORDER_ROW * sum(matrix.shape)
    seconds += Seconds(*estimate(matrix, explicit_square(form.quadratic))[1:]).step
    return float(seconds + sum(INTERIOR_KIND + _semidefinite_seconds(form, term) for term in matrices))


def _conic_seconds(conic: Conic) -> float:
    G = conic.G
    seconds = (
        INTERIOR_STEP
        + LINEAR_ROW * sum(G.shape)
        + 4 * (SPARSE_ENTRY * G.sparse.nnz + DENSE_ENTRY * G.block.size)
    )
    for cone in conic.cones:
        if not isinstance(cone, Orthant):
            each = SECOND_ORDER_ROW if isinstance(cone, Lorentz) else HYPOGRAPH_CONE / 3
            seconds += INTERIOR_KIND + each * (cone.rows.stop - cone.rows.start)
    return float(seconds + system_seconds(conic).step)


def _semidefinite_seconds(form: Form, term: Term) -> float:
    function, matrix = term.function, term.map.sparse()
    lengths = np.bincount(matrix.indices, minlength=form.size)
    held = lengths > 0
    lengths, count = lengths[held], function.count
    if isinstance(function, OfSingularValues):
        order = function.rows + function.width // function.rows
        added = order * (order + 1) // 2 - function.width if isinstance(function, Nuclear) else 1
    else:
        order = math.isqrt(2 * function.width) * (2 if isinstance(function, NegLogDet) else 1)
        added = function.width if isinstance(function, NegLogDet) else 0
    algebra = count * semidefinite_seconds(order)
    coupled = min(lengths.size, matrix.nnz / count) + added
    if isinstance(function, PSDCone) and matrix.nnz == lengths.size == function.size:
        # A matrix variable couples only the other rows that hold its entries.
        holders = sum(np.count_nonzero(t.map.row_squares(1.0 * held)) for t in form.terms if t is not term)
        bounded = np.count_nonzero(held & (np.isfinite(form.lower) | np.isfinite(form.upper)))
        if holders + bounded < 0.7 * coupled and form.quadratic is None and not form.curvature[held].any():
            coupled = holders + bounded
    coupled = min(coupled, max(3 * order * (order + 1) / 2, 100))
    used = int(np.count_nonzero(np.diff(matrix.indptr))) // count + added
    sparse = sparse_gram_seconds(order, np.resize(lengths, int(coupled)) if lengths.size else lengths, used)[
        0
    ]
    gram = min(congruence_seconds(order, coupled), 2 * sparse) + 5 * ASSEMBLED_ENTRY * coupled**2
    return algebra + count * gram + BLAS_FLOP * min(count * coupled, form.size + count * added) ** 3
