"""Predicts the seconds of an interior-point iteration from a Form, without expanding it."""

import math

import numpy as np
import scipy.sparse as sp

from ...form.form import Form, Term
from ...functions.cones import ExpCone, PowerCone, SecondOrderCone
from ...functions.exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from ...functions.norms import Norm2, NormInf
from ...functions.piecewise import Square
from ...functions.sets import Ball2, Zero
from ...functions.singular import Nuclear, OfSingularValues
from ...functions.symmetric import NegLogDet, OfEigenvalues, PSDCone
from ...functions.total_variation import TotalVariation
from ...linear.explicit import explicit, explicit_square
from ...linear.kkt import estimate
from ...linear.kkt_cost import BLAS_FLOP
from ...linear.maps import Sparse
from .schur import dense_gram_seconds, sparse_gram_seconds

# An explicit matrix with more entries than this would not fit in memory, with its copies.
_MOST_ENTRIES = 1e8
# Seconds of vector work in one iteration, for each entry of a function's argument.
_LINEAR_ROW = 5e-8
_SECOND_ORDER_ROW = 4e-7
_HYPOGRAPH_CONE = 1.5e-6


def interior_step_seconds(form: Form) -> float:
    maps = [term.map for term in form.terms] + ([] if form.quadratic is None else [form.quadratic])
    if sum(part.entries for part in maps) > _MOST_ENTRIES:
        return math.inf
    bounds = np.count_nonzero(np.isfinite(form.lower)) + np.count_nonzero(np.isfinite(form.upper))
    seconds = (
        2e-4 + _LINEAR_ROW * (form.size + bounds) + sum(_cone_seconds(form, term) for term in form.terms)
    )
    # Semidefinite rows never reach the factorisation, and total variation reaches it as differences.
    plain = [term for term in form.terms if not isinstance(term.function, OfEigenvalues | OfSingularValues)]
    if len(plain) == len(form.terms) > 0 and not any(isinstance(t.function, TotalVariation) for t in plain):
        matrix = form.matrix
    else:
        rows = [_differences(t) if isinstance(t.function, TotalVariation) else t.map for t in plain]
        matrix = explicit([*rows, Sparse(sp.csr_array((0, form.size)))], form.size)
    system = estimate(matrix, explicit_square(form.quadratic))
    return float(seconds + system.factor_seconds + 5 * system.solve_seconds)


def _differences(term: Term) -> Sparse:
    matrix, count = term.map.sparse(), term.function.count
    return Sparse(matrix[count:] - matrix[:-count])


def _cone_seconds(form: Form, term: Term) -> float:
    function = term.function
    if isinstance(function, OfEigenvalues | OfSingularValues):
        return 3e-4 + _semidefinite_seconds(form, term)
    if isinstance(function, ExpCone):
        return 4e-4 + _HYPOGRAPH_CONE * function.count
    if isinstance(function, Logistic | PowerCone | LogSumExp | Exp | NegLog | Entropy):
        return 4e-4 + _HYPOGRAPH_CONE * function.size * (2 if isinstance(function, Logistic) else 1)
    if isinstance(function, SecondOrderCone | Norm2 | Ball2):
        return 1.5e-4 + _SECOND_ORDER_ROW * (function.size + 3 * function.count)
    rows = 0.5 if isinstance(function, Zero | Square) else 3.0 if function.finite else 1.5
    return _LINEAR_ROW * rows * function.size + (term.map.cost if isinstance(function, NormInf) else 0.0)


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
    algebra = count * (2e-5 + 1e-6 * order**2 + 6e-9 * order**3)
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
    gram = min(dense_gram_seconds(order, coupled), 2 * sparse) + 1.5e-8 * coupled**2
    return algebra + count * gram + BLAS_FLOP * min(count * coupled, form.size + count * added) ** 3
