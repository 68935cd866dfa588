"""Finds a Form's own units: the sizes of its variables, rows and objective at which all its data is near 1.

They fit the data's logarithms by least squares, as in Curtis and Reid, "On the automatic scaling of matrices
for Gaussian elimination". So they follow any change of the user's units exactly, and grow along a chain of
rows as its solution does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..form.form import Form, Term
from ..functions.exponential import Exp
from ..functions.total_variation import TotalVariation
from ..functions.units import degree, freedoms, has_fixed_unit, lengths, weights
from ..linear.arrays import Array, as_indices, joined, sparse_of
from ..linear.composite import Block, blocks_of
from ..linear.implicit import BlackBox, Convolution, Stencil
from ..linear.kkt_dense import cholesky_solve, entry_pairs, shifted_cholesky
from ..linear.maps import Gather, Sparse

# A number this many powers of e from its fitted size counts half.
_TYPICAL_MISS = 2.5
_ROUNDS, _MOST_DIRECT = 6, 450
_MANY, _LONG_CHAIN = 5000, 30_000
# A larger map that is not sparse is known by its rows' and columns' norms.
_MOST_ENTRIES = 20_000
# An offset that is only rounding sets no size, unless nothing else does; it then asks for room above itself.
_SIGNIFICANT, _ROOM, _LAST_RESORT = 1e3, 1e9, 1e-6
_SLACK_BOUND = 0.02
_STEP = math.log(4.0)  # sizes are its powers, so that scaling by them and by their roots is exact


class Units(NamedTuple):
    columns: Array
    rows: Array
    worth: float


class _Fit:
    """Equations log|number| + Σ power · (a log size) = 0. Sizes are of columns, rows, the cost, then hubs."""

    def __init__(self, form: Form) -> None:
        self.cost = form.size + form.offset.size
        self.sizes, self.count = self.cost + 1, 0
        self.entries: list[tuple[Array, Array, Array]] = []
        self.logs: list[Array] = []
        self.trust: list[Array] = []
        self.may_be_large: list[Array] = []

    def add(
        self,
        numbers: Array,
        *parts: tuple[Array | int, float],
        trust: Array | float = 1.0,
        loose: bool = False,
    ) -> None:
        """A number may be far below its size without harm; a `loose` one, like a bound, far above too."""
        kept = np.flatnonzero((numbers != 0) & np.isfinite(numbers))
        own = np.arange(self.count, self.count + kept.size)
        for places, power in parts:
            chosen = places[kept] if isinstance(places, np.ndarray) else np.full(kept.size, places)
            self.entries.append((own, chosen, np.full(kept.size, float(power))))
        self.count += kept.size
        self.logs.append(np.log(np.abs(numbers[kept])))
        self.trust.append(trust[kept] if isinstance(trust, np.ndarray) else np.full(kept.size, trust))
        self.may_be_large.append(np.full(kept.size, loose))

    def solved(self, layout: sp.csr_array) -> Array:
        """The θ of log sizes = layout · θ. Each round trusts less the numbers that fitted badly."""
        rows, places, powers = (joined(list(part)) for part in zip(*self.entries, strict=True))
        matrix = sparse_of(rows, places, powers, (self.count, self.sizes)) @ layout
        logs, trust, loose = joined(self.logs), joined(self.trust), joined(self.may_be_large)
        size = layout.shape[1]
        fit = (_direct_fit if size <= _MOST_DIRECT else _iterated_fit)(matrix, -logs)
        theta, share = np.zeros(size), trust
        for _ in range(_ROUNDS):
            earlier, theta = theta, fit(share, theta)
            miss, moves = (matrix @ theta + logs) / _TYPICAL_MISS, np.abs(theta - earlier)
            fitted = np.abs(miss[trust > _LAST_RESORT]).max(initial=0.0) < 1
            if fitted or (moves.mean() if self.count > _MANY else moves.max() / 2) < 0.3:
                break
            share = trust / np.where((miss < 0) | loose, 1 + miss**2, np.hypot(1.0, miss))
        return theta


def _direct_fit(matrix: sp.csr_array, target: Array) -> Callable[[Array, Array], Array]:
    """Least squares, as a function of the equations' weights and a guess."""
    size, back = matrix.shape[1], matrix.T
    high, low, products, starts = entry_pairs(matrix)
    slots, lengths = high * size + low, np.diff(starts)

    def fit(shares: Array, start: Array) -> Array:
        normal = np.bincount(slots, products * shares.repeat(lengths), size * size).astype(float, copy=False)
        normal[:: size + 1] += 1e-9
        return cholesky_solve(shifted_cholesky(normal.reshape(size, size)), back @ (shares * target))

    return fit


def _iterated_fit(matrix: sp.csr_array, target: Array) -> Callable[[Array, Array], Array]:
    size, back = matrix.shape[1], matrix.T.tocsr()

    def fit(shares: Array, start: Array) -> Array:
        weighted = sp.csr_array((back.data * shares[back.indices], back.indices, back.indptr), back.shape)
        normal = weighted @ matrix + 1e-9 * sp.eye_array(size, format="csr")
        # A few steps set neighbours' sizes right. Growth along a chain needs as many as it is long.
        steps, scales = 2 * size if normal.nnz < _LONG_CHAIN else 25, sp.diags_array(1 / normal.diagonal())
        return cg(normal, weighted @ target, start, rtol=1e-6, maxiter=steps, M=scales)[0]

    return fit


def _add_block(fit: _Fit, block: Block, top: int) -> None:
    rows, columns, part = top + as_indices(block.rows), as_indices(block.columns), block.map
    scale = np.broadcast_to(block.scale, rows.shape)
    if isinstance(part, Gather):
        fit.add(scale * part.scales, (columns[part.index], 1), (rows, -1))
    elif isinstance(part, Sparse) or (part.entries <= _MOST_ENTRIES and not _is_even(block)):
        matrix = part.sparse()
        counts = np.diff(matrix.indptr)
        numbers = matrix.data * (scale * np.sqrt(counts)).repeat(counts)
        fit.add(numbers, (columns[matrix.indices], 1), (rows.repeat(counts), -1))
    else:
        across, down = scale**2 * part.row_squares(np.ones(columns.size)), part.column_squares(scale**2)
        hub, fit.sizes = fit.sizes, fit.sizes + 1
        fit.add(np.sqrt(down), (columns, 1), (hub, -1), trust=10.0)
        fit.add(
            np.sqrt(across * np.count_nonzero(down) / (down.sum() or 1.0)), (hub, 1), (rows, -1), trust=10.0
        )


def _is_even(block: Block) -> bool:
    """Such maps treat all entries alike, and must go on doing so."""
    return isinstance(block.map, Stencil | Convolution | BlackBox)


def _add_lengths(
    fit: _Fit, numbers: Array, places: Array, noise: Array | float, error: float, side: float = 0.0
) -> None:
    """`side` is 1 for upper bounds and −1 for lower ones. A bound that zero meets may stand for infinity."""
    real = np.abs(numbers) > np.maximum(_SIGNIFICANT * noise, error)
    trust = np.where(real, np.where(side * numbers > 0, _SLACK_BOUND, 1.0), _LAST_RESORT)
    numbers = np.where(real, numbers, np.maximum(_ROOM * noise, np.abs(numbers)))
    fit.add(numbers, (places, -1), trust=trust, loose=bool(side))


def _add_term(fit: _Fit, term: Term, top: int, error: float) -> None:
    function, rows = term.function, np.arange(top, top + term.function.size)
    for block in blocks_of(term.map):
        _add_block(fit, block, top)
    noise, ends = 0.0 if term.noise is None else term.noise, lengths(function)
    if function.indicator and function.width == 1 and ends:
        for name, end in ends.items():
            _add_lengths(fit, end - term.offset, rows, noise, error, -1.0 if name == "lower" else 1.0)
    else:
        _add_lengths(fit, term.offset, rows, noise, error)
        for end in ends.values():
            fit.add(end, (rows[: function.count], -1), loose=True)
    if not function.indicator:
        # Only once the origin is among the data do the exponents there say how large the terms are.
        shifted = isinstance(function, Exp) and np.any(noise)
        level = math.exp(np.clip(term.offset.max(), -100, 100)) if shifted else 1.0
        power = 0.0 if has_fixed_unit(function) else degree(function)
        fit.add(weights(function) * level, (rows[: function.count], power), (fit.cost, -1))


def _layout(form: Form, sizes: int) -> sp.csr_array:
    """The log sizes, from those that can be chosen freely."""
    labels, rows, places, shares = np.arange(form.size), [], [], []
    count = form.size
    for term, part in zip(form.terms, form.slices, strict=True):
        free, top = freedoms(term.function), form.size + part.start
        even = [b for b in blocks_of(term.map) if _is_even(b) or isinstance(term.function, TotalVariation)]
        for block in even:
            used = as_indices(block.columns)[block.map.column_squares(np.ones(block.map.shape[0])) > 0]
            labels[np.isin(labels, labels[used])] = labels[used].min(initial=form.size)
        rows.append(np.tile(np.arange(top, top + term.function.size), len(free.places)))
        places.append(count + free.places.ravel() * (not even))
        shares.append(free.shares.ravel())
        count += free.count
    others = np.arange(form.size + form.offset.size, sizes)
    rows += [np.arange(form.size), others]
    places += [labels, count + np.arange(others.size)]
    shares += [np.ones(form.size), np.ones(others.size)]
    used, compact = np.unique(joined(places), return_inverse=True)
    return sparse_of(joined(rows), compact, joined(shares), (sizes, used.size))


def own_units(form: Form, noise: Array | float = 0.0, error: float = 0.0) -> Units:
    """`noise` is the rounding in the variables' origin. Lengths below `error` are not to be relied on."""
    fit, columns = _Fit(form), np.arange(form.size)
    for term, rows in zip(form.terms, form.slices, strict=True):
        _add_term(fit, term, form.size + rows.start, error)
    _add_lengths(fit, form.lower, columns, noise, error, -1.0)
    _add_lengths(fit, form.upper, columns, noise, error, 1.0)
    bends = form.curvature + (form.quadratic.diagonal() if form.quadratic else 0.0)
    sloped = np.abs(form.linear) > bends * np.maximum(_SIGNIFICANT * noise, error)
    slopes = np.where(sloped, form.linear, bends * _ROOM * noise)
    fit.add(slopes, (columns, 1), (fit.cost, -1), trust=np.where(sloped, 1.0, _LAST_RESORT))
    fit.add(bends, (columns, 2), (fit.cost, -1))
    layout = _layout(form, fit.sizes)
    sizes = 2.0 ** (layout @ (2 * np.round(np.clip(fit.solved(layout), -150, 150) / _STEP)))
    return Units(sizes[: form.size], sizes[form.size : fit.cost], float(sizes[fit.cost]))
