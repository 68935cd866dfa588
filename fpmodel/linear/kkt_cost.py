"""Predicts the cost of each way to factorise a quasi-definite system, from its pattern alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .arrays import Array
from .base import CALL, DENSE_ENTRY, SPARSE_ENTRY
from .kkt_banded import PANEL_LENGTH, row_extents
from .kkt_dense import HEAVY_SHARE, MOST_PAIRS
from .kkt_private import private_columns
from .matrix import Matrix

# Up to this order, pivoted LU of the whole system costs less than the calls of any other way.
PIVOTED_ORDER = 110
# Seconds for one floating-point operation in BLAS, and in qdldl.
BLAS_FLOP = 2.6e-11
LDL_FLOP = 3.6e-10
_SOLVES_PER_FACTOR = 5


class Route(NamedTuple):
    method: str
    side: str  # the unknowns that are factorised: "rows", "columns" or "both"
    factor_seconds: float
    solve_seconds: float
    places: Array | None = None  # of those unknowns in a band; None for their own order

    @property
    def seconds(self) -> float:
        return self.factor_seconds + _SOLVES_PER_FACTOR * self.solve_seconds


def pivoted_route(order: int) -> Route:
    factor = 5 * CALL + 5e-9 * order**2 + BLAS_FLOP * order**3
    return Route("dense", "both", factor, 3 * CALL + 2 * DENSE_ENTRY * order**2)


def cheapest_route(A: Matrix, P: Any, method: str | None) -> Route:
    """Costlier analyses run only while they could still find something better."""
    m, n = A.shape
    if m + n == 0 or (m + n <= PIVOTED_ORDER and method in (None, "dense")):
        return pivoted_route(m + n)
    if method == "sparse":
        return Route("sparse", "both", 0.0, 0.0)
    if method == "banded":
        A, P = Matrix(A.all_sparse()), None if P is None else sp.csr_array(P)
    sides = {"columns": A} if P is not None or m == 0 else {"columns": A, "rows": A.transposed}
    routes = [] if method == "banded" else [_dense_route(side, lines, P) for side, lines in sides.items()]
    coupled = 0 if P is None else P.nnz if sp.issparse(P) else np.count_nonzero(P)
    entries = A.sparse.nnz + A.block.size + coupled / 2
    known = LDL_FLOP * A.block.size * min(A.block.shape) + LDL_FLOP * coupled**2 / (3 * max(n, 1))
    floor = _sparse_route(m + n, entries, entries, known / LDL_FLOP)

    def best() -> Route:
        return min(routes, key=lambda route: route.seconds)

    if method == "dense" or (routes and best().seconds <= 1.5 * floor.seconds):
        return best()
    P = None if P is None else sp.csr_array(P)
    if not A.block.size:
        routes += [_banded_route(side, lines, P, None) for side, lines in sides.items()]
        if best().method == "banded" and best().seconds <= 2 * floor.seconds:
            return best()
    graph = _system_graph(A.sparse, P)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    if not A.block.size:
        for side, lines in sides.items():
            places = np.argsort(order[order < n] if side == "columns" else order[order >= n])
            routes.append(_banded_route(side, lines, P, places))
    if method is None:
        fill, flops = _predicted_fill(graph, order, best().seconds)
        border = min(A.block.shape)  # the dense block's short side fills in against everything
        fill, flops = fill + border * (m + n), flops + border**2 * (m + n) + 2 * border * fill
        routes.append(_sparse_route(m + n, entries, fill, flops))
    return best()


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
    private = int(np.count_nonzero(private_columns(lines))) if P is None else 0
    size -= private
    heavy = lengths > max(HEAVY_SHARE * size, 4)
    pairs = np.sum(lengths[~heavy] ** 2) / 2
    flops = size**3 / 3 + (private + np.count_nonzero(heavy)) * float(size) ** 2 + lines.block.size * width
    factor = 20 * CALL + BLAS_FLOP * flops + 3e-9 * size**2 + (3e-9 if pairs <= MOST_PAIRS else 8e-9) * pairs
    factor += SPARSE_ENTRY * (lines.block.size + width * lengths[lines.rows].sum())
    return Route("dense", side, factor, _product_seconds(lines) + DENSE_ENTRY * size * (size + 2 * private))


def _banded_route(side: str, lines: Matrix, P: Any, places: Array | None) -> Route:
    sparse, size = lines.sparse, lines.shape[1]
    if sparse.format == "csr":
        _, first, last = row_extents(sparse, sparse.indices if places is None else places[sparse.indices])
    else:
        spot = np.repeat(np.arange(size) if places is None else places, np.diff(sparse.indptr))
        first, last = np.full(sparse.shape[0], size), np.zeros(sparse.shape[0], dtype=np.intp)
        np.minimum.at(first, sparse.indices, spot)
        np.maximum.at(last, sparse.indices, spot)
    width = float((last - first).max(initial=0)) + 1
    if P is not None:
        rows, first, _ = row_extents(P, P.indices if places is None else places[P.indices])
        width = max(width, float(((rows if places is None else places[rows]) - first).max(initial=0)) + 1)
    lengths = _line_lengths(lines)
    count = np.count_nonzero(lengths)
    if sparse.nnz <= PANEL_LENGTH * count:
        assembly = 1.5e-9 * np.sum(lengths**2)
    else:
        assembly = 2.5 * BLAS_FLOP * count * width**2 + size * (3e-9 * width + 20 * CALL / max(width, 32))
    factor = 15 * CALL + assembly + size * (2e-8 + 5e-9 * width + BLAS_FLOP * width**2)
    solve = _product_seconds(lines) + size * (1.6e-8 + 5e-10 * width + (0 if places is None else 2e-9))
    return Route("banded", side, factor, solve, places)


def _sparse_route(order: int, entries: float, fill: float, flops: float) -> Route:
    factor = 30 * CALL + 3e-8 * order + 8e-9 * entries + 3e-9 * fill + LDL_FLOP * flops
    return Route("sparse", "both", factor, 4 * CALL + 1.2e-8 * order + 1.8e-9 * fill)


def _system_graph(A: sp.csr_array, P: Any) -> sp.csr_array:
    """The pattern of the whole system, columns first."""
    (m, n), by_column = A.shape, A.tocsc()
    indices = np.concatenate([by_column.indices + n, A.indices])
    starts = np.concatenate([by_column.indptr, A.indptr[1:] + A.nnz])
    graph = sp.csr_array((np.ones(indices.size, dtype=bool), indices, starts), (n + m, n + m))
    if P is None:
        return graph
    starts = np.concatenate([P.indptr, np.full(m, P.nnz, dtype=P.indptr.dtype)])
    return graph + sp.csr_array((np.ones(P.nnz, dtype=bool), P.indices, starts), graph.shape)


def _predicted_fill(graph: sp.csr_array, order: Array, rival_seconds: float) -> tuple[float, float]:
    """Entries and operations of a minimum-degree factorisation.

    The envelope is a fair guide on meshes and random graphs, but far too high on tree-like ones. So where
    a factorisation would be dear, a few rounds of minimum-degree elimination are carried out first.
    """
    fill, flops = envelope = _envelope_fill(graph, order)
    degree = np.diff(graph.indptr)
    hubs = degree > max(5 * np.sqrt(degree.size), 10 * degree.mean())
    border = int(np.count_nonzero(hubs))
    if border:
        graph = graph[~hubs][:, ~hubs]
        fill, flops = _envelope_fill(graph, None)
    budget = min(2 * min(LDL_FLOP * flops, rival_seconds), 0.03)
    done_fill = done_flops = 0.0
    while graph.nnz and (budget := budget - 4e-4 - 6e-8 * graph.nnz) > 0:
        graph, degree = _eliminate_low_degrees(graph)
        done_fill, done_flops = done_fill + degree.sum(), done_flops + degree @ degree
        if degree.size < 0.02 * graph.shape[0]:
            break
    if done_fill:
        rest_fill, rest_flops = _envelope_fill(graph, None)
        fill, flops = min(fill, done_fill + rest_fill), min(flops, done_flops + rest_flops)
    fill, flops = fill + border * order.size, flops + border**2 * order.size + 2 * border * fill
    return min(fill, envelope[0]), min(flops, envelope[1])


def _envelope_fill(graph: sp.csr_array, order: Array | None) -> tuple[float, float]:
    size = graph.shape[0]
    if not graph.nnz:
        return 0.0, 0.0
    if order is None:
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places = np.empty(size, dtype=np.intp)
    places[order] = np.arange(size)
    rows, first, _ = row_extents(graph, places[graph.indices])
    opened = np.bincount(np.minimum(first, places[rows]), minlength=size)
    front = np.cumsum(opened - np.bincount(places[rows], minlength=size)).astype(float)
    widest = front.max()
    # Dissection needs only a few separators as wide as the widest front.
    fill = min(front.sum(), 2 * graph.nnz + 3.5 * size * np.log2(widest + 1) + widest**2 / 2)
    return fill, min(front @ front, 14 * widest**3 + 10 * fill)


def _eliminate_low_degrees(graph: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """Eliminates unknowns of low degree, no two of them adjacent. Also returns their degrees."""
    degree = np.diff(graph.indptr)
    rank = degree + np.arange(degree.size) * 0.6180339887 % 1
    rows, least, _ = row_extents(graph, rank[graph.indices])
    chosen = degree == 0
    chosen[rows] = (rank[rows] <= least) & (degree[rows] <= 1.5 * np.median(degree) + 1)
    rest = graph[~chosen]
    links = rest[:, chosen]
    return rest[:, ~chosen] + links @ links.T, degree[chosen].astype(float)
