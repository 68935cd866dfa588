"""Eliminates semidefinite blocks from the linear system, through Schur complements.

Fujisawa, Kojima and Nakata, "Exploiting sparsity in primal-dual interior-point methods for semidefinite
programming", gives the formula for sparse data.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linear.arrays import Array, joined
from ...linear.timings import CALL, KRONECKER_ENTRY, SPARSE_ENTRY, congruence_seconds
from .semidefinite import Semidefinite

_CACHED_ENTRIES = 20_000


class Packed(NamedTuple):
    """The entries of packed matrices Fⱼ: a row of the cone, the unknown j, and a value."""

    rows: Array
    nodes: Array
    values: Array


def sparse_gram_seconds(order: int, lengths: Array, used: int) -> tuple[float, Array]:
    """The cost, and which matrices have so many entries that dense products are better for them."""
    entries = min(used, int(np.sum(np.minimum(lengths, order))))
    heavy = KRONECKER_ENTRY * lengths * entries > congruence_seconds(order, 1)
    entries = min(used, int(lengths[~heavy].sum()))
    each = congruence_seconds(order, 1) + SPARSE_ENTRY * lengths.sum()
    return (
        100 * CALL
        + KRONECKER_ENTRY * entries**2
        + SPARSE_ENTRY * lengths.sum() * entries
        + each * heavy.sum(),
        heavy,
    )


class BatchGram:
    """⟨RᵀFᵢR, RᵀFⱼR⟩ for several cones at once, from dense copies padded to one number of matrices."""

    def __init__(self, cone: Semidefinite, data: Packed) -> None:
        self.cone = cone
        member, entry = np.divmod(data.rows, cone.width)
        stride = int(data.nodes.max()) + 1
        pairs, pair = np.unique(member * stride + data.nodes, return_inverse=True)
        self.members, first, owner = np.unique(pairs // stride, return_index=True, return_inverse=True)
        slot = np.arange(pairs.size) - first[owner]
        depth = int(slot.max()) + 1
        packed = np.zeros((self.members.size, depth, cone.width))
        packed[owner[pair], slot[pair], entry] = data.values
        self.matrices = cone.unpack(packed).reshape(self.members.size, depth, cone.order, cone.order)
        nodes = np.full((self.members.size, depth), -1)
        nodes[owner, slot] = pairs % stride
        which, near, far = np.nonzero((nodes >= 0)[:, None, :] & ~np.tri(depth, k=-1, dtype=bool))
        self.wanted = (which * depth + near) * depth + far
        self.nodes, self.pattern = nodes, (nodes[which, near], nodes[which, far])

    def turned(self, halves: Array) -> Array:
        """The packed RᵀFⱼR, with shape (cones, matrices, width)."""
        cone, half, (count, depth, order, _) = self.cone, halves[self.members], self.matrices.shape
        packed = np.empty((count, depth, cone.width))
        # A few at a time stay in the cache through all the passes.
        batch = max(_CACHED_ENTRIES // (count * order**2), 8)
        for start in range(0, depth, batch):
            some = self.matrices[:, start : start + batch]
            turned = (some.reshape(count, -1, order) @ half).reshape(some.shape)
            turned = turned.mT.reshape(count, -1, order) @ half
            packed[:, start : start + batch] = cone.pack(turned.reshape(some.shape)).reshape(
                count, -1, cone.width
            )
        return packed

    def entries(self, halves: Array) -> Array:
        packed = self.turned(halves)
        return (packed @ packed.mT).take(self.wanted)


class SquareRoot:
    """Stands for a BatchGram's TᵀT by the triangle of T = QR, which has half the digits to lose.

    The triangle's rows are new unknowns, numbered from `first`, with −1 on the diagonal.
    """

    def __init__(self, gram: BatchGram, first: int) -> None:
        self.gram, (count, depth) = gram, gram.nodes.shape
        height = min(depth, gram.cone.width)
        self.own = slice(first, first + count * height)
        self.wanted = np.nonzero((gram.nodes >= 0)[:, None, :] & ~np.tri(height, depth, k=-1, dtype=bool))
        which, near, far = self.wanted
        own = np.arange(self.own.start, self.own.stop)
        self.pattern = np.append(first + which * height + near, own), np.append(gram.nodes[which, far], own)

    def entries(self, halves: Array) -> Array:
        self.basis, triangle = np.linalg.qr(self.gram.turned(halves).mT)
        return np.append(triangle[self.wanted], np.full(self.own.stop - self.own.start, -1.0))

    def reduce(self, packed: Array) -> Array:
        """From right sides of shape (all cones, width) to those of the new unknowns."""
        return (packed[self.gram.members, None, :] @ self.basis).ravel()

    def restore(self, packed: Array, own: Array) -> None:
        packed[self.gram.members] += (self.basis @ own.reshape(len(self.basis), -1, 1))[..., 0]


class SparseGram:
    """The same for one cone whose matrices mostly have few entries."""

    def __init__(self, cone: Semidefinite, data: Packed, heavy: Array) -> None:
        self.cone, self.member = cone, int(data.rows[0]) // cone.width
        nodes, node = np.unique(data.nodes, return_inverse=True)
        self.all = sp.csr_array((data.values, (node, data.rows % cone.width)), (nodes.size, cone.width))
        self.heavy = np.flatnonzero(heavy)
        self.matrices = cone.unpack(self.all[self.heavy].toarray())
        light = sp.csr_array(sp.diags_array(1.0 - heavy) @ self.all)
        used = np.unique(light.indices)
        self.light = light[:, used] @ sp.diags_array(cone.factors[used] * 0.5**0.5)
        self.near, self.far = cone.near[used], cone.far[used]
        near, far = np.triu_indices(nodes.size)
        self.wanted, self.pattern = near * nodes.size + far, (nodes[near], nodes[far])

    def entries(self, halves: Array) -> Array:
        half = halves[self.member]
        whole = half @ half.T
        near, far = whole.take(self.near, axis=1), whole.take(self.far, axis=1)
        kronecker, batch = np.empty((self.near.size,) * 2), max(_CACHED_ENTRIES // (self.near.size or 1), 1)
        for rows in (slice(start, start + batch) for start in range(0, self.near.size, batch)):
            first, second = self.near[rows], self.far[rows]
            np.add(near[first] * far[second], far[first] * near[second], out=kronecker[rows])
        gram = self.light @ (self.light @ kronecker).T
        if self.heavy.size:
            images = self.cone.pack(half @ (half.T @ self.matrices @ half) @ half.T)
            gram[:, self.heavy] = products = self.all @ images.reshape(self.heavy.size, -1).T
            gram[self.heavy] = products.T
        return gram.take(self.wanted)


class Congruence:
    """One triangle of FᵀHF or FᵀH⁻¹F, for all the cones of one order."""

    def __init__(self, cone: Semidefinite, data: Packed, batched: bool) -> None:
        self.grams: list[BatchGram | SparseGram | SquareRoot] = []
        self.cliques: list[Array] = []
        order = np.argsort(data.rows, kind="stable")
        ends = data.rows[order].searchsorted(cone.width * np.arange(1, cone.count))
        batches: dict[int, list[Array]] = {}
        for own in np.split(order, ends):
            if not own.size:
                continue
            nodes, lengths = np.unique(data.nodes[own], return_counts=True)
            self.cliques.append(nodes)
            dense = congruence_seconds(cone.order, nodes.size)
            if dense > 2e-4 and not batched:
                sparse, heavy = sparse_gram_seconds(cone.order, lengths, np.unique(data.rows[own]).size)
                if 2 * sparse < dense:
                    self.grams.append(SparseGram(cone, Packed(*(part[own] for part in data)), heavy))
                    continue
            # Cones with about as many matrices share a batch, so that little is padded.
            batches.setdefault(max(nodes.size, 16).bit_length(), []).append(own)
        for own in map(joined, batches.values()):
            self.grams.append(BatchGram(cone, Packed(*(part[own] for part in data))))

    def entries(self, halves: Array) -> list[Array]:
        return [gram.entries(halves) for gram in self.grams]
