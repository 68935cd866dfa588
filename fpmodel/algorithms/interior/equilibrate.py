"""Brings a cone program's rows, columns, data and cost to unit size."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...arrays import Array
from ...linear.matrix import Matrix
from .conic import Conic, scaled_square
from .tune import T


class Units(NamedTuple):
    """The original x, s, z and dual residual are the scaled ones times these."""

    x: Array
    s: Array
    z: Array
    gradient: Array
    value: float


def _typical(values: Array) -> float:
    """The geometric mean of the magnitudes that are not zero."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-12 * min(sizes.max(initial=0), 1.0)]
    return float(np.exp(np.log(sizes).mean())) if sizes.size else 0.0


def _balance(conic: Conic) -> tuple[Array, Array]:
    """Scales at which each row's and column's entries have a mean square near 1.

    Unlike the scales that make each largest entry 1, these hardly depend on the units of the model.
    """
    G, (m, n) = conic.G, conic.G.shape
    sparse = G.sparse
    squares = Matrix(sp.csr_array((sparse.data**2, sparse.indices, sparse.indptr), (m, n)), G.block**2, G.rows, G.columns)
    row_counts = np.diff(sparse.indptr).astype(float)
    # A bound says nothing about its column's size.
    row_counts[G.rows] += G.columns.size
    informative = row_counts > 1
    tied = [(cone.rows, groups) for cone in conic.cones if (groups := cone.groups()) is not None]
    for part, groups in tied:
        row_counts[part] = np.bincount(groups, row_counts[part])[groups]
        informative[part] = True
    column_counts = np.bincount(sparse.indices, np.repeat(informative, np.diff(sparse.indptr)), n).astype(float)
    column_counts[G.columns] += G.rows.size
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
    for _ in range(T.passes):
        sums = squares.adjoint(row_weights(columns) * informative)
        if curved:
            sums += diagonal * (curved / (diagonal @ columns))
        previous, columns = columns, np.divide(column_counts, sums, out=np.ones(n), where=sums > 1e-200)
        columns = np.minimum(np.maximum(columns, 1e-20), 1e20)
        change = columns / previous
        if change.max(initial=1) < 1.5 * change.min(initial=1):
            break
    return np.sqrt(row_weights(columns)), np.sqrt(columns)


def equilibrate(conic: Conic) -> Units:
    """Scales the program in place."""
    rows, columns = _balance(conic)
    G = conic.G
    G.sparse.data *= columns[G.sparse.indices] * np.repeat(rows, np.diff(G.sparse.indptr))
    G.block *= rows[G.rows, None]
    G.block *= columns[G.columns]
    h, q = conic.h * rows, conic.q * columns
    curvature, softness = conic.curvature * columns**2, conic.softness * rows**2
    diagonal = curvature.copy()
    if conic.P is not None:
        diagonal[: conic.P.shape[0]] += conic.P.diagonal() * columns[: conic.P.shape[0]] ** 2
    soft = softness > 0
    bend = _typical(np.concatenate([diagonal, 1 / softness[soft]]))
    primal, dual = _typical(h), _typical(q)
    primal = primal or (dual / bend if bend else 0.0) or 1.0
    dual = max(dual, T.bend * bend * primal) or 1.0
    conic.h, conic.q = h / primal, q / dual
    conic.curvature, conic.softness = curvature * (primal / dual), softness * (dual / primal)
    if conic.P is not None:
        conic.P = scaled_square(conic.P, columns[: conic.P.shape[0]] * np.sqrt(primal / dual))
    return Units(columns * primal, primal / rows, rows * dual, dual / columns, primal * dual)
