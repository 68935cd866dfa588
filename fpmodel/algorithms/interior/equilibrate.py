"""Brings a cone program's rows, columns, data and cost to unit size."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linear.arrays import Array, as_slice, largest
from ...linear.matrix import Matrix
from .conic import Conic, scaled_square
from .orthant import Orthant

_BALANCE_PASSES = 30
# An inequality this many times further off than those that bind is taken for a loose one.
_LOOSE = 1e3


class Units(NamedTuple):
    """The original x, s, z and dual residual are the scaled ones times these."""

    x: Array
    s: Array
    z: Array
    gradient: Array
    value: float


def _usual_size(values: Array) -> float:
    """The geometric mean of the magnitudes that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.exp(np.log(sizes).mean())) if sizes.size else 0.0


def _meant(values: Array) -> Array:
    """Without the entries that are rounding errors of zero."""
    sizes = np.abs(values)
    return values * (sizes > 1e-13 * min(sizes.max(initial=0), 1.0))


def _balance(conic: Conic) -> tuple[Array, Array]:
    """Scales at which each row's and column's entries have a mean square near 1.

    Unlike the scales that make each largest entry 1, these hardly depend on the units of the model.
    """
    G, (m, n) = conic.G, conic.G.shape
    sparse = G.sparse
    sparse.eliminate_zeros()
    squares = Matrix(
        sp.csr_array((sparse.data**2, sparse.indices, sparse.indptr), (m, n)), G.block**2, G.rows, G.columns
    )
    row_counts = np.diff(sparse.indptr).astype(float)
    stored = G.block != 0
    row_counts[G.rows] += np.count_nonzero(stored, axis=1)
    # A bound says nothing about its column's size.
    informative = row_counts > 1
    tied = [(cone.rows, groups) for cone in conic.cones if (groups := cone.groups()) is not None]
    for part, groups in tied:
        row_counts[part] = np.bincount(groups, row_counts[part])[groups]
        informative[part] = True
    column_counts = np.bincount(sparse.indices, np.repeat(informative, np.diff(sparse.indptr)), n).astype(
        float
    )
    column_counts[G.columns] += np.count_nonzero(
        stored[as_slice(np.flatnonzero(informative[G.rows]))], axis=0
    )
    diagonal = conic.curvature.copy()
    if conic.P is not None:
        diagonal[: conic.P.shape[0]] += conic.P.diagonal()
    curved = int(np.count_nonzero(diagonal))
    column_counts += diagonal != 0

    def row_weights(columns: Array) -> Array:
        sums = squares.apply(columns)
        for part, groups in tied:
            sums[part] = np.bincount(groups, sums[part])[groups]
        return np.divide(row_counts, sums, out=np.ones(m), where=sums > 1e-200)

    columns = np.ones(n)
    for _ in range(_BALANCE_PASSES):
        sums = squares.adjoint(row_weights(columns) * informative)
        if curved:
            sums += diagonal * (curved / (diagonal @ columns))
        previous, columns = columns, np.divide(column_counts, sums, out=np.ones(n), where=sums > 1e-25)
        columns = np.minimum(np.maximum(columns, 1e-20), 1e20)
        change = columns / previous
        if change.max(initial=1) < 1.5 * change.min(initial=1):
            break
    return np.sqrt(row_weights(columns)), np.sqrt(columns)


def _data_scale(conic: Conic, h: Array, natural: float, trusts_bounds: bool) -> tuple[float, Array]:
    """The size of x, and factors that bring loose inequalities, like bounds of 1e10, down to it.

    `natural` is the size at which the linear and quadratic costs balance, or zero.
    """
    loose = np.zeros(h.size, dtype=bool)
    if conic.cones and isinstance(conic.cones[0], Orthant) and not trusts_bounds:
        loose[conic.cones[0].rows] = h[conic.cones[0].rows] > 0
    if not loose.any():
        return _usual_size(h) or natural or 1.0, np.ones(h.size)
    reach, nearest = largest(h[~loose]), float(h[loose].min())
    if not reach:
        reach = natural if 0 < natural < nearest / _LOOSE**2 else nearest
    loose &= h > _LOOSE * reach
    size = _usual_size(h[~loose]) or reach
    return size, np.where(loose, reach / h, 1.0)


def equilibrate_conic(conic: Conic, trusts_bounds: bool) -> Units:
    """Scales the program in place."""
    rows, columns = _balance(conic)
    curvature, softness = conic.curvature * columns**2, conic.softness * rows**2
    bends = [curvature, 1 / softness[softness > 0]]
    if conic.P is not None:
        bends.append(conic.P.diagonal() * columns[: conic.P.shape[0]] ** 2)
    bend, dual = _usual_size(np.concatenate(bends)), _usual_size(_meant(conic.q) * columns)
    primal, shrink = _data_scale(conic, _meant(conic.h) * rows, dual / bend if bend else 0.0, trusts_bounds)
    dual = max(dual, bend * primal) or 1.0
    rows *= shrink
    G = conic.G
    G.sparse.data *= columns[G.sparse.indices] * np.repeat(rows, np.diff(G.sparse.indptr))
    G.block *= rows[G.rows, None]
    G.block *= columns[G.columns]
    conic.h, conic.q = conic.h * rows / primal, conic.q * columns / dual
    conic.curvature, conic.softness = curvature * (primal / dual), conic.softness * rows**2 * (dual / primal)
    if conic.P is not None:
        conic.P = scaled_square(conic.P, columns[: conic.P.shape[0]] * np.sqrt(primal / dual))
    return Units(columns * primal, primal / rows, rows * dual, dual / columns, primal * dual)
