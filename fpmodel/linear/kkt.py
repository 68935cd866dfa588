"""Solves the quasi-definite system [[P + diag(a), Aᵀ], [A, −diag(b)]] [x, y] = [r, s], for a, b > 0."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .base import CALL, SPARSE_ENTRY
from .kkt_banded import BandedNormal
from .kkt_cost import PIVOTED_ORDER, Route, cheapest_route, pivoted_route
from .kkt_dense import DenseNormal, PivotedSystem
from .kkt_leaves import Leaves
from .kkt_private import PrivateNormal, private_columns
from .kkt_sparse import SparseSystem
from .matrix import Matrix


class Estimate(NamedTuple):
    method: str
    factor_seconds: float
    solve_seconds: float


class SystemSolver(Protocol):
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
        self._leaves: Leaves | None = None
        self._diagonal: Array | None = None
        if sum(A.shape) <= PIVOTED_ORDER and method in (None, "dense"):
            route = pivoted_route(sum(A.shape))
        else:
            self._diagonal, P = _split_diagonal(P)
            leaves = Leaves(A, P)
            A, P = leaves.core, leaves.coupling
            self._leaves = leaves if leaves.count else None
            route = cheapest_route(A, P, method)
        self.method = route.method
        self._core = core = _system_solver(route, A, P)
        normal = core.normal if isinstance(core, NormalEquations) else None
        self._gram = normal.gram if isinstance(normal, DenseNormal) else None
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
    """What `KKT(A, P)` would choose and cost, without factorising."""
    if sum(A.shape) <= PIVOTED_ORDER:
        route, overhead = pivoted_route(sum(A.shape)), 0.0
    else:
        leaves = Leaves(A, _split_diagonal(P)[1])
        route = cheapest_route(leaves.core, leaves.coupling, None)
        overhead = 8 * CALL * len(leaves.rounds) + 5 * SPARSE_ENTRY * leaves.count
    return Estimate(route.method, route.factor_seconds + overhead, route.solve_seconds + overhead)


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
    if route.method == "sparse":
        return SparseSystem(A, P)
    if route.side == "both":
        return PivotedSystem(A, P)
    vectors = A if route.side == "columns" else A.transposed
    if route.method == "dense" and P is None and (private := private_columns(vectors)).any():
        return NormalEquations(vectors, PrivateNormal(vectors, private), route.side == "columns")
    normal = DenseNormal(vectors, P) if route.method == "dense" else BandedNormal(vectors, P, route.places)
    return NormalEquations(vectors, normal, route.side == "columns")


class NormalEquations:
    """Eliminates one side, whose lines of A are the rows of `vectors`, and solves for the other."""

    def __init__(
        self, vectors: Matrix, normal: DenseNormal | BandedNormal | PrivateNormal, keeps_x: bool
    ) -> None:
        self.vectors, self.normal, self.keeps_x = vectors, normal, keeps_x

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
