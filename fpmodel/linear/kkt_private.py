"""Normal equations beside a dense block, less the unknowns that only touch a few rows of their own.

Those are the t of −t ≤ A x − b ≤ t. No two share a row, so their part of the matrix is diagonal.
"""

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .kkt_dense import DenseNormal, cholesky_solve, schur_complement, shifted_cholesky
from .matrix import Matrix

MOST_PRIVATE_ROWS, FEWEST_PRIVATE = 8, 50


def private_columns(vectors: Matrix) -> Array:
    """A mask, which is all false unless there are enough of them to be worth eliminating."""
    height, width = vectors.shape
    if not vectors.block.size or width < vectors.columns.size + FEWEST_PRIVATE:
        return np.zeros(width, dtype=bool)
    entries = vectors.sparse.tocoo()
    private = np.bincount(entries.col, minlength=width) <= MOST_PRIVATE_ROWS
    private[vectors.columns] = False
    crowded = np.bincount(entries.row[private[entries.col]], minlength=height) > 1
    private[entries.col[crowded[entries.row]]] = False
    return private & (np.count_nonzero(private) >= FEWEST_PRIVATE)


class PrivateNormal:
    """Cholesky factor of diag(d) + Vᵀ diag(w) V, by the Schur complement of its private unknowns."""

    def __init__(self, vectors: Matrix, private: Array) -> None:
        self.private, self.shared = np.flatnonzero(private), np.flatnonzero(~private)
        by_column = sp.csc_array(vectors.sparse)
        self.own = sp.csr_array(by_column[:, self.private].T)
        columns = np.searchsorted(self.shared, vectors.columns)
        self.rest = Matrix(sp.csr_array(by_column[:, self.shared]), vectors.block, vectors.rows, columns)
        self.normal = DenseNormal(self.rest, None)

    def factor(self, diagonal: Array, weights: Array) -> None:
        own, rest = self.own, self.rest
        weighted = sp.csr_array((own.data * weights[own.indices], own.indices, own.indptr), own.shape)
        self.roots = (diagonal[self.private] + (weighted * own).sum(axis=1)) ** -0.5
        self.mixed = (weighted @ rest.sparse).toarray()
        self.mixed[:, rest.columns] += weighted[:, rest.rows] @ rest.block
        self.mixed *= self.roots[:, None]
        normal = self.normal.assemble(diagonal[self.shared], weights)
        self.cholesky = shifted_cholesky(schur_complement(normal, self.mixed.T))

    def solve(self, right: Array) -> Array:
        first, result = right[self.private] * self.roots, np.empty(right.size)
        result[self.shared] = rest = cholesky_solve(self.cholesky, right[self.shared] - first @ self.mixed)
        result[self.private] = (first - self.mixed @ rest) * self.roots
        return result
