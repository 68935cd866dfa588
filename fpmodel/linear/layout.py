"""Decides from its pattern how to factorise a symmetric system: all sparse, or with a dense core."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .arrays import Array
from .ldl import Analysis, analyse
from .timings import (
    BLAS_FLOP,
    CALL,
    DENSE_ENTRY,
    SPARSE_ENTRY,
    Seconds,
    least_sparse_seconds,
    pivoted_seconds,
)

# Up to this order, pivoted LU of the whole system costs less than the calls of any other way.
PIVOTED_ORDER = 110
# An unknown with more neighbours than this, of lower degree, is a hub.
_HUB_DEGREE = 24
_NONE = np.zeros(0, dtype=np.intp)


class Pattern(NamedTuple):
    """Entries (near, far) give one triangle, may repeat, and include the diagonal.

    Besides those, a dense block joins each of the `many` unknowns with each of the `few`.
    """

    size: int
    near: Array
    far: Array
    many: Array = _NONE
    few: Array = _NONE

    def written_out(self) -> "Pattern":
        """With the block's entries in front of the others."""
        if not self.few.size:
            return self
        near, far = np.repeat(self.many, self.few.size), np.tile(self.few, self.many.size)
        return Pattern(self.size, np.concatenate([near, self.near]), np.concatenate([far, self.far]))


class Layout:
    """The unknowns outside the core go to sparse LDLᵀ. Those that touch the core are its ports.

    Ports in different connected parts do not affect one another, so one solve for each of their `colours`
    gives the inverse on all of them.
    """

    def __init__(self, pattern: Pattern, core: Array) -> None:
        self.pattern, self.is_core = pattern, core
        self.core, self.rest = np.flatnonzero(core), np.flatnonzero(~core)
        self.method = (
            "bordered" if self.core.size and self.rest.size else "sparse" if self.rest.size else "dense"
        )
        self.analysis: Analysis | None = None
        self.seconds = pivoted_seconds(self.core.size) if self.core.size else Seconds(0.0, 0.0)
        self.colours = _NONE
        self._outer = pattern.near, pattern.far
        if self.method == "bordered":
            self._find_ports()

    def _find_ports(self) -> None:
        (_, near, far, many, few), core = self.pattern, self.is_core
        place, near_in, far_in = np.cumsum(~core) - 1, core[near], core[far]
        outside, crossing = ~(near_in | far_in), near_in != far_in
        self._outer = place[near[outside]], place[far[outside]]
        reach = np.bincount(place[np.where(near_in, far, near)[crossing]], minlength=self.rest.size)
        touching, tall = reach > 0, place[many[~core[many]]]
        touching[tall] = False
        self.ports = np.concatenate([tall, np.flatnonzero(touching)])
        links = sp.coo_array((np.ones(self._outer[0].size, dtype=bool), self._outer), (self.rest.size,) * 2)
        self.labels = labels = connected_components(links, directed=False)[1][self.ports]
        order = np.argsort(labels, kind="stable")
        self.colours = np.empty_like(order)
        self.colours[order] = np.arange(order.size) - labels[order].searchsorted(labels[order])

        sizes, talls = np.bincount(labels).astype(float), np.bincount(labels[: tall.size]).astype(float)
        links = np.bincount(labels, reach[self.ports])
        products = min(4 * SPARSE_ENTRY * links @ links, 2 * BLAS_FLOP * self.ports.size * self.core.size**2)
        gram = tall.size * few.size**2 * (1 if talls.max(initial=0) <= 1 else 2)
        passes = few.size * (talls @ talls + tall.size + talls @ links[: talls.size])
        factor = 400 * CALL + 8 * SPARSE_ENTRY * (sizes @ sizes) + products + BLAS_FLOP * gram
        solve = (
            40 * CALL + 2 * DENSE_ENTRY * tall.size * few.size + 3 * SPARSE_ENTRY * (reach.sum() + core.size)
        )
        self.seconds = self.seconds.plus(factor + 2 * DENSE_ENTRY * passes, solve)

    def _with_rest(self, rest: Seconds) -> Seconds:
        probes = self.colours.max(initial=-1) + 1
        return self.seconds.plus(rest.factor + probes * rest.solve, rest.solve * (2 if self.core.size else 1))

    @property
    def least_seconds(self) -> Seconds:
        return self._with_rest(least_sparse_seconds(self.rest.size, self._outer[0].size, 0.0))

    def analysed(self, rival_seconds: float = np.inf) -> "Layout":
        if self.rest.size:
            self.analysis = analyse(self.rest.size, *self._outer, rival_seconds)
            self.seconds = self._with_rest(self.analysis.counts.seconds)
        del self._outer
        return self


def all_sparse(pattern: Pattern, rival_seconds: float = np.inf) -> Layout:
    return Layout(pattern.written_out(), np.zeros(pattern.size, dtype=bool)).analysed(rival_seconds)


def all_dense(pattern: Pattern) -> Layout:
    return Layout(pattern, np.ones(pattern.size, dtype=bool))


def cheapest_layout(
    pattern: Pattern, cliques: list[Array], weak: Array, rival_seconds: float = np.inf
) -> Layout:
    """`cliques` are filled among themselves, and `weak` unknowns have nearly nothing on the diagonal.

    Long rows and columns need no core: the ordering puts them last, where they are a low-rank correction.
    """
    size, near, _, many, few = pattern
    if size <= PIVOTED_ORDER:
        return all_dense(pattern)
    dense = np.zeros(size, dtype=bool)
    dense[few] = True
    cliques = [clique for clique in cliques if clique.size > _HUB_DEGREE]
    for clique in cliques:
        dense[clique] = True
    if not dense.any():
        return all_sparse(pattern, rival_seconds)

    layouts = [Layout(pattern, core) for core in _cores(pattern, dense, weak)]
    bordered = min(layouts, key=lambda layout: layout.least_seconds.step)
    flops = many.size * float(few.size) ** 2 + max((clique.size**3 / 3 for clique in cliques), default=0)
    least = least_sparse_seconds(size, near.size + many.size * few.size, flops).step
    # A core is pivoted, which the Schur complements of semidefinite cones need towards the end.
    margin = 3.0 if cliques else 1.0
    if bordered.least_seconds.step > margin * least:
        sparse = all_sparse(pattern, min(rival_seconds, bordered.least_seconds.step))
        if margin * sparse.seconds.step < bordered.least_seconds.step:
            return sparse
        bordered.analysed(rival_seconds)
        return sparse if margin * sparse.seconds.step < bordered.seconds.step else bordered
    return bordered.analysed(rival_seconds)


def _cores(pattern: Pattern, dense: Array, weak: Array) -> list[Array]:
    """The dense unknowns with all the hubs, which hold the rest together; or with only the largest."""
    size, near, far = pattern[:3]
    outside = (near != far) & ~(dense[near] | dense[far])
    near, far = near[outside], far[outside]
    degree = np.bincount(near, minlength=size) + np.bincount(far, minlength=size)
    rank = degree * size + np.arange(size)
    lesser = np.bincount(np.where(rank[near] > rank[far], near, far), minlength=size)
    cores: list[Array] = []
    for limit in _HUB_DEGREE, max(_HUB_DEGREE, 2 * np.sqrt(size)):
        core = dense | (lesser > limit)
        # A weak unknown that touches only the core would be a pivot of nearly zero.
        lone, outside = weak & ~core, ~(core[near] | core[far])
        lone[near[outside]] = lone[far[outside]] = False
        if np.count_nonzero(lone) <= np.count_nonzero(core):
            core |= lone
        if not (cores and np.array_equal(core, cores[0])):
            cores.append(core)
    return cores
