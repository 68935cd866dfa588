"""Counts the cost of each way to factorise a quasi-definite system, from its pattern alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .arrays import Array
from .kkt_banded import PANEL_LENGTH, row_extents
from .kkt_dense import HEAVY_SHARE, MOST_PAIRS
from .kkt_sparse import system_entries
from .layout import PIVOTED_ORDER, Layout, all_sparse, cheapest_layout
from .matrix import Matrix
from .timings import (
    BLAS_FLOP,
    CALL,
    DENSE_ENTRY,
    SPARSE_ENTRY,
    TABLED_PAIR,
    UNTABLED_PAIR,
    Seconds,
    band_panel_seconds,
    band_seconds,
    cholesky_seconds,
    least_sparse_seconds,
    pivoted_seconds,
)


class Route(NamedTuple):
    method: str
    side: str  # the unknowns that are factorised: "rows", "columns" or "both"
    seconds: Seconds
    places: Array | None = None  # of those unknowns in a band; None for their own order
    layout: Layout | None = None


def cheapest_route(A: Matrix, P: Any, method: str | None) -> Route:
    """Costlier analyses run only while they could still find something better."""
    m, n = A.shape
    if m + n == 0 or (m + n <= PIVOTED_ORDER and method in (None, "dense")):
        return Route("dense", "both", pivoted_seconds(m + n))
    if method == "sparse":
        return _whole_route(all_sparse(system_entries(A, P)[0]))
    if method == "banded":
        return _best(_banded_routes(Matrix(A.all_sparse()), P, reordered=True))
    best = _best([_dense_route(side, lines, P) for side, lines in _sides(A, P).items()])
    coupled = 0 if P is None else P.nnz if sp.issparse(P) else np.count_nonzero(P)
    flops = A.block.size * min(A.block.shape) + coupled**2 / (3 * max(n, 1))
    least = least_sparse_seconds(m + n, A.sparse.nnz + coupled / 2, flops).plus(
        0, 2 * DENSE_ENTRY * A.block.size
    )
    if method == "dense" or best.seconds.step <= 2 * least.step:
        return best
    if not A.block.size:
        best = _best([best, *_banded_routes(A, P, reordered=False)])
        # A band that solves about as fast as the matrix can be read has no fill for an ordering to save.
        tight = best.method == "banded" and best.seconds.solve <= 2 * least.solve
        if tight or best.seconds.step <= 2 * least.step:
            return best
    # Either side may have next to nothing on its diagonal.
    layout = cheapest_layout(system_entries(A, P)[0], [], np.ones(m + n, dtype=bool), best.seconds.step)
    # Its tables are still to be made, which settles a near tie.
    return _whole_route(layout) if layout.seconds.step < 0.9 * best.seconds.step else best


def _best(routes: list[Route]) -> Route:
    return min(routes, key=lambda route: route.seconds.step)


def _sides(A: Matrix, P: Any) -> dict[str, Matrix]:
    return {"columns": A} if P is not None or not A.shape[0] else {"columns": A, "rows": A.transposed}


def _whole_route(layout: Layout) -> Route:
    return Route(layout.method, "both", layout.seconds, layout=layout)


def _product_seconds(lines: Matrix) -> float:
    sparse = SPARSE_ENTRY * (lines.sparse.nnz + sum(lines.shape))
    return 16 * CALL + 2 * (sparse + DENSE_ENTRY * lines.block.size)


def _line_lengths(lines: Matrix) -> Array:
    sparse = lines.sparse
    if sparse.format == "csr":
        return np.diff(sparse.indptr).astype(float)
    return np.bincount(sparse.indices, minlength=sparse.shape[0]).astype(float)


def _dense_route(side: str, lines: Matrix, P: Any) -> Route:
    size, lengths, width = lines.shape[1], _line_lengths(lines), lines.block.shape[1]
    heavy = lengths > max(HEAVY_SHARE * size, 4)
    pairs = np.sum(lengths[~heavy] ** 2) / 2
    assembly = BLAS_FLOP * lines.block.size * width + pairs * (
        TABLED_PAIR if pairs <= MOST_PAIRS else UNTABLED_PAIR
    )
    assembly += SPARSE_ENTRY * (lines.block.size + width * lengths[lines.rows].sum())
    return Route("dense", side, cholesky_seconds(size, heavy.sum()).plus(assembly, _product_seconds(lines)))


def _banded_routes(A: Matrix, P: Any, reordered: bool) -> list[Route]:
    P = None if P is None else sp.csr_array(P)
    routes = [_banded_route(side, lines, P, None) for side, lines in _sides(A, P).items()]
    if reordered:
        size, near, far = system_entries(A, P)[0][:3]
        order = reverse_cuthill_mckee(sp.csr_array((np.ones(near.size), (near, far)), (size, size)))
        for side, lines in _sides(A, P).items():
            own = order < A.shape[1] if side == "columns" else order >= A.shape[1]
            routes.append(_banded_route(side, lines, P, np.argsort(order[own])))
    return routes


def _banded_route(side: str, lines: Matrix, P: Any, places: Array | None) -> Route:
    sparse, size = sp.csr_array(lines.sparse), lines.shape[1]
    _, first, last = row_extents(sparse, sparse.indices if places is None else places[sparse.indices])
    width = float((last - first).max(initial=0)) + 1
    if P is not None:
        rows, first, _ = row_extents(P, P.indices if places is None else places[P.indices])
        width = max(width, float(((rows if places is None else places[rows]) - first).max(initial=0)) + 1)
    lengths = _line_lengths(lines)
    count = int(np.count_nonzero(lengths))
    tabled = sparse.nnz <= PANEL_LENGTH * count
    assembly = TABLED_PAIR * np.sum(lengths**2) / 2 if tabled else band_panel_seconds(size, width, count)
    solve = _product_seconds(lines) + (0 if places is None else 2 * SPARSE_ENTRY * size)
    return Route("banded", side, band_seconds(size, width).plus(assembly, solve), places)
