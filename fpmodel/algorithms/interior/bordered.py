"""Factorises a symmetric quasi-definite matrix that is sparse apart from a dense core."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from ...linear.arrays import Array
from ...linear.kkt_cost import BLAS_FLOP, LDL_FLOP, PIVOTED_ORDER

# An unknown with more neighbours than this, of lower degree, belongs to the core.
_HUB_DEGREE = 24


def choose_core(size: int, near: Array, far: Array, cliques: list[Array], weak: Array) -> Array:
    """Which unknowns to factorise densely, with pivoting. `weak` ones have nearly nothing on the diagonal."""
    if size <= PIVOTED_ORDER:
        return np.ones(size, dtype=bool)
    off = near != far
    near, far = near[off], far[off]
    degree = np.bincount(near, minlength=size) + np.bincount(far, minlength=size)
    rank = degree * size + np.arange(size)
    core = np.bincount(np.where(rank[near] > rank[far], near, far), minlength=size) > _HUB_DEGREE
    for clique in cliques:
        core[clique] |= clique.size > _HUB_DEGREE
    outside = ~(core[near] | core[far])
    lone = weak & (degree > 0) & ~core
    lone[near[outside]] = lone[far[outside]] = False
    if np.count_nonzero(lone) <= np.count_nonzero(core):
        core |= lone
    order = int(np.count_nonzero(core))
    reach = np.bincount(np.where(core[near], far, near)[~outside], minlength=size).astype(float)
    sparse_seconds = LDL_FLOP * (reach @ reach + (order**3 / 3 if reach.sum() > 4 * size else 0))
    ports = np.count_nonzero(reach[~core])
    dense_seconds = BLAS_FLOP * (order**3 + 2 * min(ports * order**2, 100 * reach[~core] @ reach[~core]))
    if sparse_seconds > 5e-4 + dense_seconds:
        links = sp.coo_array(
            (np.ones(np.count_nonzero(outside)), (near[outside], far[outside])), (size, size)
        )
        labels = connected_components(links, directed=False)[1]
        colours = np.bincount(labels[~core & (reach > 0)], minlength=1).max()
        if sparse_seconds > dense_seconds + colours * 4e-8 * (size + links.nnz):
            return core
    return np.zeros(size, dtype=bool)


def _compressed(major: Array, minor: Array, shape: tuple[int, int]) -> tuple[sp.csr_array, Array]:
    """A matrix with these entries, and the place of each in its data."""
    keys, places = np.unique(major * shape[1] + minor, return_inverse=True)
    starts = keys.searchsorted(shape[1] * np.arange(shape[0] + 1))
    return sp.csr_array((np.zeros(keys.size), keys % max(shape[1], 1), starts), shape), places


class Bordered:
    """Entries (near, far) give one triangle and may repeat. The first few have `constant` values.

    The unknowns outside the core go to qdldl. Those that touch the core are its ports. Ports in different
    connected parts do not affect one another, so a few solves give the inverse on all of them.
    """

    def __init__(self, size: int, near: Array, far: Array, constant: Array, core: Array) -> None:
        self.core, self.rest = np.flatnonzero(core), np.flatnonzero(~core)
        order, outer = self.core.size, self.rest.size
        place = np.empty(size, dtype=np.intp)
        place[self.core], place[self.rest] = np.arange(order), np.arange(order, size)
        low, high = np.minimum(place[near], place[far]), np.maximum(place[near], place[far])
        slots = low * order + high
        self.ends = [order**2] * 3
        self.solver: Any = None
        if outer:
            outside = low >= order
            lower, places = _compressed(high[outside] - order, low[outside] - order, (outer, outer))
            self.upper = lower.T
            slots[outside] = self.ends[0] + places
            self.ends[1:] = [self.ends[0] + lower.nnz] * 2
            if order:
                border = ~outside & (high >= order)
                slots[border] = self.ends[1] + self._lay_border(high[border] - order, low[border])
                self.ends[2] += self.border.size
        self.constant = np.bincount(slots[: constant.size], constant, self.ends[2]).astype(float, copy=False)
        self.slots = slots[constant.size :].copy()

    def _lay_border(self, outer: Array, inner: Array) -> Array:
        touching = np.bincount(outer, minlength=self.rest.size) > 0
        self.ports, port = np.flatnonzero(touching), (np.cumsum(touching) - 1)[outer]
        shape = self.ports.size, self.core.size
        links = sp.csc_array(
            (np.ones(self.upper.nnz), self.upper.indices, self.upper.indptr), self.upper.shape
        )
        labels = connected_components(links, directed=False)[1][self.ports]
        order = np.argsort(labels, kind="stable")
        self.colours = np.empty_like(order)
        self.colours[order] = np.arange(order.size) - labels[order].searchsorted(labels[order])
        parts = sp.csr_array(
            (np.ones(labels.size), labels, np.arange(labels.size + 1)), (labels.size, touching.size)
        )
        self.inverse = parts @ parts.T
        self.inverse_rows = self.ports[np.repeat(np.arange(labels.size), np.diff(self.inverse.indptr))]
        self.border: Any
        if outer.size >= 0.05 * shape[0] * shape[1]:
            self.border = np.zeros(shape)
            return port * shape[1] + inner
        self.border, places = _compressed(port, inner, shape)
        return places

    def factor(self, varying: Array) -> None:
        values = self.constant.copy()
        np.add.at(values, self.slots, varying)
        order = self.core.size
        if self.rest.size:
            self._factor_rest(values[self.ends[0] : self.ends[1]])
        if order:
            half = values[: order**2].reshape(order, order)
            core = half + half.T
            diagonal = core.reshape(-1)[:: order + 1]
            diagonal *= 0.5
            if self.rest.size:
                core -= self._passed_on(values[self.ends[1] :])
            diagonal *= 1 + 2e-15
            # Pivoting compares entries, so rows with large diagonals are first brought to unit size.
            self.scale = np.maximum(np.abs(diagonal), 1.0) ** -0.5
            core *= self.scale
            core *= self.scale[:, None]
            self.lu, self.pivots, _ = lapack.dgetrf(core.T, overwrite_a=True)

    def _factor_rest(self, values: Array) -> None:
        import qdldl

        self.upper.data = values
        if self.solver is None:
            try:
                self.solver = qdldl.Solver(self.upper, upper=True)
            except RuntimeError as failure:
                raise np.linalg.LinAlgError("a pivot cancelled to zero") from failure
        else:
            self.solver.update(self.upper, upper=True)

    def _passed_on(self, border: Array) -> Array:
        probes = np.zeros((self.colours.max(initial=0) + 1, self.rest.size))
        probes[self.colours, self.ports] = 1.0
        responses = np.array([self.solver.solve(probe) for probe in probes])
        self.inverse.data = responses[self.colours[self.inverse.indices], self.inverse_rows]
        if isinstance(self.border, np.ndarray):
            self.border = border.reshape(self.border.shape)
            return self.border.T @ (self.inverse @ self.border)
        self.border.data = border
        return (self.border.T @ (self.inverse @ self.border)).toarray()

    def _solve_core(self, right: Array) -> Array:
        return self.scale * lapack.dgetrs(self.lu, self.pivots, self.scale * right, overwrite_b=True)[0]

    def solve(self, right: Array) -> Array:
        if not self.rest.size:
            return self._solve_core(right) if right.size else right
        if not self.core.size:
            return self.solver.solve(right)
        outer, found = right[self.rest], np.empty(right.size)
        found[self.core] = inner = self._solve_core(
            right[self.core] - self.solver.solve(outer)[self.ports] @ self.border
        )
        outer[self.ports] -= self.border @ inner
        found[self.rest] = self.solver.solve(outer)
        return found
