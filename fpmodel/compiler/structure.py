"""Cheap questions about a Form's structure, which the cost model asks."""

import numpy as np

from ..form.form import Form
from ..functions.exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from ..functions.norms import Max, NormInf, SumLargest
from ..functions.piecewise import TwoSlope
from ..functions.powers import AbsPower, Power
from ..functions.sets import Ball1, Box, Zero
from ..functions.singular import Nuclear
from ..functions.symmetric import NegLogDet
from ..linear.composite import blocks_of, is_dense
from ..linear.implicit import Stencil
from ..linear.maps import Gather
from ..linear.timings import (
    ANALYSED_ENTRY,
    BLAS_FLOP,
    HYPOGRAPH_CONE,
    INTERIOR_STEP,
    LINEAR_ROW,
    SPARSE_ENTRY,
    SPLITTING_STEP,
)

_POLYHEDRAL = (Ball1, Box, Max, NormInf, SumLargest, TwoSlope, Zero)
_HYPOGRAPHS = (AbsPower, Entropy, Exp, Logistic, LogSumExp, NegLog, Power)
# Their semidefinite cones have twice their order.
_DOUBLED = (NegLogDet, Nuclear)
MOST_SPARSE_ENTRIES = 30_000_000


def stored_entries(form: Form) -> float:
    maps = [term.map for term in form.terms] + ([form.quadratic] if form.quadratic else [])
    return form.size + sum(linear_map.entries for linear_map in maps)


def sizing_seconds(form: Form) -> float:
    """What it costs to write the maps out and estimate their factorisation. Dense data is used as it is."""
    return ANALYSED_ENTRY * _sparse_entries(form)


def least_step_seconds(form: Form) -> float:
    """Of a splitting: the proxes, and two products with each map."""
    return SPLITTING_STEP + sum(term.function.cost + 2 * term.map.cost for term in form.terms)


def gram_seconds(form: Form) -> float:
    """Of the dense data, which every factorisation needs."""
    blocks = (block.map for term in form.terms for block in blocks_of(term.map) if is_dense(block.map))
    return BLAS_FLOP / 2 * sum(part.entries * min(part.shape) for part in blocks)


def least_newton_step_seconds(form: Form) -> float:
    """The vector work, the cones, and the Gram matrix."""
    seconds = gram_seconds(form) + 2 * INTERIOR_STEP + 2.5 * LINEAR_ROW * (form.size + form.offset.size)
    for function in (term.function for term in form.terms):
        if isinstance(function, _HYPOGRAPHS):
            seconds += HYPOGRAPH_CONE * function.size
        elif isinstance(function, _DOUBLED):
            seconds += 16 * function.cost
        elif not isinstance(function, _POLYHEDRAL):
            seconds += 2 * function.cost
    return seconds + 2 * SPARSE_ENTRY * stored_entries(form)


def can_be_written_out(form: Form) -> bool:
    return _sparse_entries(form) <= MOST_SPARSE_ENTRIES


def _sparse_entries(form: Form) -> float:
    blocks = (block for term in form.terms for block in blocks_of(term.map))
    return sum(
        block.map.entries for block in blocks if not is_dense(block.map) or block.map.entries == np.inf
    )


def has_large_products(form: Form) -> bool:
    """Whether products, factorisations or eigenvalue problems are large enough to share among threads."""
    dense = stored_entries(form) - _sparse_entries(form) - form.size
    wide = any(term.function.cost > max(0.01, 1e-7 * term.function.size) for term in form.terms)
    return wide or dense >= 2e7


def is_linear_program(form: Form) -> bool:
    flat = form.quadratic is None and not form.curvature.any()
    return flat and all(isinstance(term.function, _POLYHEDRAL) for term in form.terms)


def has_only_equations(form: Form) -> bool:
    """Whether it is a function of the variables themselves over an affine set."""
    coupling = [term.function for term in form.terms if not isinstance(term.map, Gather)]
    return 0 < len(coupling) < len(form.terms) and all(isinstance(function, Zero) for function in coupling)


def has_chain(form: Form) -> bool:
    """Differences along a line, which a band factorises sooner than a splitting crosses them."""
    reaches = [term.map.shifts[-1] for term in form.terms if isinstance(term.map, Stencil)]
    return bool(reaches) and max(reaches) <= 8
