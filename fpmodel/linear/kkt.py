"""Solves the quasi-definite system [[P + diag(a), Aᵀ], [A, −diag(b)]] [x, y] = [r, s], for a, b > 0."""

from copy import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .base import same
from .kkt_banded import BandedNormal
from .kkt_cost import Route, cheapest_route
from .kkt_dense import BlockGram, DenseNormal, PivotedSystem
from .kkt_leaves import Leaves
from .kkt_sparse import SparseSystem
from .layout import PIVOTED_ORDER
from .matrix import Matrix
from .timings import CALL, SPARSE_ENTRY


class Estimate(NamedTuple):
    method: str
    factor_seconds: float
    solve_seconds: float


class SystemSolver(Protocol):
    gram: BlockGram | None  # of the dense block, if that is how it enters

    def factor(self, a: Array, b: Array) -> None: ...

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]: ...


class KKT:
    """Analyses the system once, for many factorisations. P is symmetric, with both triangles stored.

    `method` forces "dense", "banded" or "sparse". Solutions are not refined: expect a relative error of
    1e-16 times the spread of a and b. Where rounding spoils a pivot, a slightly shifted matrix is factorised.
    """

    def __init__(self, A: Matrix, P: Any = None, method: str | None = None) -> None:
        if method not in (None, "dense", "banded", "sparse"):
            raise ValueError(f"unknown factorisation {method!r}")
        self._diagonal, self._leaves, A, P, route = _reduced(A, P, method)
        self.method = route.method
        self._core = _system_solver(route, A, P)
        self._gram = self._core.gram
        self.can_be_rough = self._gram is not None and self._gram.is_large

    def factor(self, a: Array, b: Array, rough: bool = False) -> None:
        """If `can_be_rough`, a rough factorisation takes about half as long, with errors of 1e-7."""
        if self._gram is not None:
            self._gram.rough = rough and self.can_be_rough
        if self._diagonal is not None:
            a = a + self._diagonal
        if self._leaves is not None:
            a, b = self._leaves.fold(a, b)
        self._core.factor(a, b)

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        if self._leaves is None:
            return self._core.solve(r, s)
        return self._leaves.solve(r, s, self._core.solve)


def estimate(A: Matrix, P: Any = None) -> Estimate:
    """What `KKT(A, P)` would choose and cost. The analysis stays with A, for that system to use."""
    _, leaves, _, _, route = _reduced(A, P, None)
    overhead = 8 * CALL * len(leaves.rounds) + 5 * SPARSE_ENTRY * leaves.count if leaves else 0.0
    return Estimate(route.method, *route.seconds.plus(overhead, overhead))


def _reduced(A: Matrix, P: Any, method: str | None) -> tuple[Array | None, Leaves | None, Matrix, Any, Route]:
    """P's diagonal if that is all of it, the leaves, what they leave of A and P, and the route for that."""
    if sum(A.shape) <= PIVOTED_ORDER and method in (None, "dense"):
        return None, None, A, P, cheapest_route(A, P, method)
    diagonal, P = _split_diagonal(P)
    known = next((found for given, found in A.analyses if same(given, (method, P))), None)
    if known is None:
        leaves = Leaves(A, P)
        known = leaves if leaves.count else None, cheapest_route(leaves.core, leaves.coupling, method)
        A.analyses[:] = [*A.analyses[-1:], ((method, P), known)]
    if known[0] is None:
        return diagonal, None, A, P, known[1]
    # Each system folds its own diagonals into its copy.
    return diagonal, copy(known[0]), known[0].core, known[0].coupling, known[1]


def _split_diagonal(P: Any) -> tuple[Array | None, Any]:
    """A diagonal P as a vector; any other as a matrix."""
    if P is None:
        return None, None
    diagonal = P.diagonal()
    entries = np.count_nonzero(P.data if sp.issparse(P) else P)
    if entries == np.count_nonzero(diagonal):
        return diagonal, None
    return None, sp.csr_array(P) if sp.issparse(P) else P


def _system_solver(route: Route, A: Matrix, P: Any) -> SystemSolver:
    if route.layout is not None:
        return SparseSystem(A, P, route.layout)
    if route.side == "both":
        return PivotedSystem(A, P)
    vectors = A if route.side == "columns" else A.transposed
    normal = DenseNormal(vectors, P) if route.method == "dense" else BandedNormal(vectors, P, route.places)
    return NormalEquations(vectors, normal, route.side == "columns")


class NormalEquations:
    """Eliminates one side, whose lines of A are the rows of `vectors`, and solves for the other."""

    def __init__(self, vectors: Matrix, normal: DenseNormal | BandedNormal, keeps_x: bool) -> None:
        self.vectors, self.normal, self.keeps_x = vectors, normal, keeps_x
        self.gram = normal.gram if isinstance(normal, DenseNormal) else None

    def factor(self, a: Array, b: Array) -> None:
        self.weights = 1 / (b if self.keeps_x else a)
        self.normal.factor(a if self.keeps_x else b, self.weights)

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        gone = s if self.keeps_x else r
        right = self.vectors.adjoint(self.weights * gone)
        kept = self.normal.solve(right + r if self.keeps_x else right - s)
        other = self.vectors.apply(kept)
        if self.keeps_x:
            other -= gone
        else:
            np.subtract(gone, other, out=other)
        other *= self.weights
        return (kept, other) if self.keeps_x else (other, kept)
