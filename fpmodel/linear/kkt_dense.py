"""Dense factorisations: pivoted LU of a small whole system, and Cholesky of the normal equations."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from .arrays import Array, as_slice, crossing
from .matrix import Matrix

# Relative shifts of the diagonal, tried in turn when rounding makes a pivot negative.
PIVOT_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10, 1e-7, 1e-4, 1.0)
# Above this many products of two entries, a table of them takes too much memory.
MOST_PAIRS = 4e6
# A sparse row with more than this share of entries is multiplied faster by BLAS.
HEAVY_SHARE = 0.08


class PivotedSystem:
    gram: "BlockGram | None" = None

    def __init__(self, A: Matrix, P: Any) -> None:
        m, n = A.shape
        self.columns = n
        self.matrix = np.zeros((n + m, n + m), order="F")
        self.matrix[n:, :n] = A.dense()
        self.matrix[:n, n:] = self.matrix[n:, :n].T
        if P is not None:
            self.matrix[:n, :n] = P.toarray() if sp.issparse(P) else P
        self.diagonal = self.matrix.reshape(-1, order="F")[:: n + m + 1]
        self.own = self.diagonal[:n].copy()

    def factor(self, a: Array, b: Array) -> None:
        self.diagonal[: self.columns] = a + self.own
        self.diagonal[self.columns :] = -b
        if self.matrix.size:
            self.lu, self.order, singular = lapack.dgetrf(self.matrix)
            if singular:
                lost = np.flatnonzero(self.lu.diagonal() == 0)
                self.lu[lost, lost] = 1e-16 * np.abs(self.matrix[:, lost]).max(axis=0)

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        both = np.concatenate((r, s))
        if both.size:
            both = lapack.dgetrs(self.lu, self.order, both, overwrite_b=True)[0]
        return both[: self.columns], both[self.columns :]


def entry_pairs(vectors: sp.csr_array) -> tuple[Array, Array, Array, Array]:
    """For each pair of entries in one row: the larger and smaller column and the product; then row starts."""
    lengths = np.diff(vectors.indptr).astype(np.intp)
    starts = np.concatenate([[0], np.cumsum(lengths * (lengths + 1) // 2)])
    if lengths.size and lengths.min() == lengths.max():
        later, earlier = np.tril_indices(lengths[0])
        index, data = (part.reshape(lengths.size, -1) for part in (vectors.indices, vectors.data))
        one, other = index[:, later].ravel(), index[:, earlier].ravel()
        products = (data[:, later] * data[:, earlier]).ravel()
    else:
        entries = np.arange(vectors.nnz)
        partners = entries - np.repeat(vectors.indptr[:-1], lengths) + 1
        later = np.repeat(entries, partners)
        earlier = np.arange(later.size) - np.repeat(np.cumsum(partners) - entries - 1, partners)
        one, other = vectors.indices[later], vectors.indices[earlier]
        products = vectors.data[later] * vectors.data[earlier]
    return np.maximum(one, other).astype(np.intp), np.minimum(one, other).astype(np.intp), products, starts


def weighted_gram(block: Array, weights: Array) -> Array:
    """blockᵀ diag(weights) block, scaled in pieces that stay in the cache."""
    count, size = block.shape
    roots = np.sqrt(weights).astype(block.dtype, copy=False)[:, None]
    height = max(2 * size, 100_000 // size, 1)
    buffer = np.empty_like(block[:height])
    total = None
    for start in range(0, count, height):
        rows = slice(start, start + height)
        piece = np.multiply(block[rows], roots[rows], out=buffer[: min(height, count - start)])
        total = piece.T @ piece if total is None else np.add(total, piece.T @ piece, out=total)
    return np.zeros((size, size)) if total is None else total


def coupled_gram(block: Array, weights: sp.csr_array) -> Array:
    """blockᵀ weights block. Being symmetric, it is multiplied out in strips below the diagonal."""
    size, image = block.shape[1], weights @ block
    gram = np.empty((size, size))
    for start in range(0, size, width := max(48, size // 6)):
        end = start + width
        gram[start:, start:end] = block[:, start:].T @ image[:, start:end]
        gram[start:end, end:] = gram[end:, start:end].T
    return gram


class BlockGram:
    """A dense block's weighted Gram matrix, kept while the weights stay the same."""

    def __init__(self, block: Array) -> None:
        self.block, self.rough = block, False
        self.is_large = block.size * block.shape[1] > 2e7
        self.weights: Array | None = None
        self.exact = False

    def __call__(self, weights: Array) -> Array:
        if self.weights is not None and np.array_equal(weights, self.weights) and (self.exact or self.rough):
            return self.gram
        self.weights, self.exact = weights, not self.rough
        if self.rough:
            # Products that underflow are very slow, and too small to matter.
            top = weights.max()
            self.gram: Array = top * weighted_gram(self._single, np.maximum(weights / top, 1e-20))
        else:
            vars(self).pop("_single", None)
            self.gram = weighted_gram(self.block, weights)
        return self.gram

    def coupled(self, weights: sp.csr_array) -> Array:
        if not self.rough:
            return coupled_gram(self.block, weights)
        top = np.abs(weights.data).max()
        shares = np.where(np.abs(weights.data) > 1e-20 * top, weights.data / top, 0.0).astype(np.float32)
        return top * coupled_gram(self._single, sp.csr_array((shares, weights.indices, weights.indptr)))

    @cached_property
    def _single(self) -> Array:
        return self.block.astype(np.float32)


class DenseNormal:
    """Cholesky factor of P + diag(d) + Vᵀ diag(w) V. Only the lower triangle is assembled."""

    def __init__(self, vectors: Matrix, P: Any) -> None:
        self.vectors, self.gram = vectors, BlockGram(vectors.block)
        self.size = size = vectors.shape[1]
        self.constant = P.toarray() if sp.issparse(P) else P
        light = sp.csr_array(vectors.sparse)
        if vectors.block.size:
            beside = light[as_slice(vectors.rows)]
            self.beside_columns = np.unique(beside.indices)
            self.beside = beside[:, self.beside_columns].T.tocsr()
        lengths = np.diff(light.indptr)
        heavy = lengths > max(HEAVY_SHARE * size, 4)
        self.heavy_rows = np.flatnonzero(heavy)
        self.light_rows = as_slice(np.flatnonzero(~heavy))
        if self.heavy_rows.size:
            self.heavy, light = light[self.heavy_rows].toarray(), light[self.light_rows]
        self.light, self.table = light, None
        # A run of unknowns that share no row, like one side of a bipartite graph, is rolled to the front.
        self.uncoupled = self.roll = 0
        if np.sum(lengths[~heavy] ** 2.0) / 2 <= MOST_PAIRS:
            high, low, products, starts = entry_pairs(light)
            if size > 200 and P is None and not (vectors.block.size or self.heavy_rows.size):
                self.roll, self.uncoupled = _uncoupled_run(high, low, size)
            if self.roll:
                high, low = (high - self.roll) % size, (low - self.roll) % size
                high, low = np.maximum(high, low), np.minimum(high, low)
            self.table = sp.csc_array((products, high * size + low, starts), (size * size, light.shape[0]))

    def _assembled(self, diagonal: Array, weights: Array) -> Array:
        if self.table is not None:
            normal = (self.table @ weights[self.light_rows]).reshape(self.size, self.size)
        else:
            normal = (self.light.T @ (sp.diags_array(weights[self.light_rows]) @ self.light)).toarray("C")
        if self.heavy_rows.size:
            normal += weighted_gram(self.heavy, weights[self.heavy_rows])
        if self.vectors.block.size:
            self._add_block(normal, weights[self.vectors.rows])
        if self.constant is not None:
            normal += self.constant
        normal.reshape(-1)[:: self.size + 1] += np.roll(diagonal, -self.roll) if self.roll else diagonal
        return normal

    def _add_block(self, normal: Array, weights: Array) -> None:
        block, columns = self.vectors.block, self.vectors.columns
        normal[crossing(columns, columns)] += self.gram(weights)
        if self.beside.nnz:
            if self.beside.nnz > HEAVY_SHARE * self.beside.shape[0] * self.beside.shape[1]:
                mixed = (self.beside.toarray() * weights) @ block
            else:
                mixed = (self.beside @ sp.diags_array(weights)) @ block
            normal[crossing(self.beside_columns, columns)] += mixed
            normal[crossing(columns, self.beside_columns)] += mixed.T

    def factor(self, diagonal: Array, weights: Array) -> None:
        normal, lead = self._assembled(diagonal, weights), self.uncoupled
        if lead:
            self.roots = normal.diagonal()[:lead] ** -0.5
            self.below = normal[lead:, :lead] * self.roots
            normal = schur_complement(normal[lead:, lead:], self.below)
        self.cholesky = shifted_cholesky(normal)

    def solve(self, right: Array) -> Array:
        if not (lead := self.uncoupled):
            return cholesky_solve(self.cholesky, right)
        right = np.roll(right, -self.roll)
        first = right[:lead] * self.roots
        rest = cholesky_solve(self.cholesky, right[lead:] - self.below @ first)
        return np.roll(np.concatenate([(first - rest @ self.below) * self.roots, rest]), self.roll)


def _uncoupled_run(high: Array, low: Array, size: int) -> tuple[int, int]:
    """The start and length of the longest run that holds no pair, if it is long enough to matter."""
    partners = np.full(size, -1)
    np.maximum.at(partners, high, np.where(high == low, -1, low))
    starts = np.maximum.accumulate(partners) + 1
    last = int(np.argmax(np.arange(size) - starts))
    length = last + 1 - int(starts[last])
    return (int(starts[last]), length) if 4 * length > size else (0, 0)


def schur_complement(matrix: Array, eliminated: Array) -> Array:
    """matrix − eliminated eliminatedᵀ. That may cancel, so its shift is relative to the diagonal before."""
    rest = matrix - eliminated @ eliminated.T
    rest.reshape(-1)[:: len(rest) + 1] = np.maximum(rest.diagonal(), 0.0) + 1e-15 * matrix.diagonal()
    return rest


def shifted_cholesky(matrix: Array) -> Array:
    """The upper factor, from the lower triangle of a row-major matrix whose diagonal this may raise."""
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    for shift in PIVOT_SHIFTS:
        diagonal *= 1 + shift
        factor, failed = lapack.dpotrf(matrix.T, clean=False)
        if not failed:
            break
    return factor


def cholesky_solve(factor: Array, right: Array) -> Array:
    if not right.size:
        return right
    return blas.dtrsv(factor, blas.dtrsv(factor, right, trans=1), overwrite_x=True)
