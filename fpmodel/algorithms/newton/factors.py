"""Factorisations of a Newton matrix P + diag(a) + Lᵀ W L, where W changes from step to step."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...form.form import Form
from ...functions.jacobians import LowRankJacobian, Outer, SpectralJacobian
from ...linear.arrays import Array, as_slice
from ...linear.explicit import explicit_square
from ...linear.kkt import KKT
from ...linear.kkt_dense import cholesky_solve, shifted_cholesky
from ...linear.matrix import Matrix
from .penalty import CoupledRows, RowCurvature


class DenseFactor:
    """Dense Cholesky, from the rows that have curvature; of their Gram matrix if they are few."""

    def __init__(self, form: Form) -> None:
        matrix, square = form.matrix, explicit_square(form.quadratic)
        self.square: Any = sp.csr_array(square).toarray() if sp.issparse(square) else square
        self.form = form
        # Rows with one entry only add to the diagonal.
        full = long_rows(matrix)
        self.full = as_slice(np.flatnonzero(full))
        self.single = np.flatnonzero(~full & (np.diff(matrix.sparse.indptr) == 1))
        entries = matrix.sparse.indptr[self.single]
        self.single_columns = matrix.sparse.indices[entries]
        self.single_squares = matrix.sparse.data[entries] ** 2
        if matrix.block.shape == (np.count_nonzero(full), form.size):
            self.lines = matrix.block
        else:
            rows = np.flatnonzero(full).searchsorted(matrix.rows)
            self.lines = Matrix(matrix.sparse[self.full], matrix.block, rows, matrix.columns).dense()
        self._terms: dict[int, Array] = {}

    def factor(self, diagonal: Array, curvature: RowCurvature) -> None:
        size, weights = diagonal.size, curvature.weights[self.full]
        if self.single.size:
            squares = self.single_squares * curvature.weights[self.single]
            diagonal = diagonal + np.bincount(self.single_columns, squares, size)
        active = np.flatnonzero(weights)
        if active.size == weights.size:
            added = [self.lines * np.sqrt(weights)[:, None]]
        else:
            added = [self.lines[active]]
            added[0] *= np.sqrt(weights[active])[:, None]
        taken, squares = [], [] if self.square is None else [self.square]
        for part in curvature.coupled:
            if not isinstance(part.jacobian, LowRankJacobian):
                squares.append(_spectral_images(self._term(part), part) @ self._term(part))
                continue
            for outer in part.jacobian.outers:
                lines, signs = self._mixed(part, outer)
                added.append(lines[signs < 0.0])
                taken += [lines[signs > 0.0]] if (signs > 0.0).any() else []
        lines = added[0] if len(added) == 1 else np.concatenate(added)
        self.few: Array | None = None
        if len(lines) < 0.6 * size - 50 and not taken and not squares:
            self.roots = 1.0 / np.sqrt(diagonal)
            lines *= self.roots
            self.few, matrix, diagonal = lines, lines @ lines.T, np.ones(len(lines))
        else:
            matrix = lines.T @ lines
        for lines in taken:
            matrix -= lines.T @ lines
        for square in squares:
            matrix += square
        matrix.reshape(-1)[:: len(matrix) + 1] += diagonal
        self.cholesky = shifted_cholesky(matrix) if matrix.size else matrix

    def solve(self, right: Array) -> Array:
        if self.few is None:
            return cholesky_solve(self.cholesky, right)
        right = right * self.roots
        return self.roots * (right - cholesky_solve(self.cholesky, self.few @ right) @ self.few)

    def _term(self, part: CoupledRows) -> Array:
        if part.term not in self._terms:
            self._terms[part.term] = np.ascontiguousarray(self.form.terms[part.term].map.dense())
        return self._terms[part.term]

    def _mixed(self, part: CoupledRows, outer: Outer) -> tuple[Array, Array]:
        """A row √|w|·vᵀL for each outer product with a weight, and those weights."""
        lines, chosen, count = self._term(part), np.flatnonzero(outer.weights), outer.weights.size
        vector = outer.vector * np.sqrt(part.stiffness * np.abs(outer.weights)[outer.labels])
        if count == self.form.terms[part.term].function.count:
            groups = lines.reshape(-1, count, lines.shape[1])[:, as_slice(chosen)]
            mixed = np.einsum("ik,ikj->kj", vector.reshape(-1, count)[:, chosen], groups)
        else:
            mixed = _by_label(vector, outer.labels, outer.weights != 0.0, 0, vector.size) @ lines
        return mixed, outer.weights[chosen]


def long_rows(matrix: Matrix) -> Array:
    """Which rows have more than one entry."""
    full = np.diff(matrix.sparse.indptr) > 1
    full[matrix.rows] = True
    return full


def _spectral_images(lines: Array, part: CoupledRows) -> Array:
    """(W · lines)ᵀ, for a term's rows as an array."""
    jacobian = part.jacobian
    assert isinstance(jacobian, SpectralJacobian)
    size, count = lines.shape[1], jacobian.count
    directions, images = lines.reshape(-1, count, size).T, np.empty((size, len(lines)))
    batch = max(50_000 // len(lines), 1)
    for start in range(0, size, batch):
        some = np.ascontiguousarray(directions[start : start + batch])
        images[start : start + batch] = (some - jacobian.act(some)).mT.reshape(len(some), -1)
    images *= part.stiffness
    return images


class FixedFactor:
    """For a diagonal W: the pattern is analysed once, and rows without curvature stay in it."""

    def __init__(self, form: Form) -> None:
        self.system = KKT(form.matrix, explicit_square(form.quadratic))
        self.zeros = np.zeros(form.matrix.shape[0])

    def factor(self, diagonal: Array, curvature: RowCurvature) -> None:
        self.system.factor(diagonal, 1.0 / (curvature.weights + 1e-60))

    def solve(self, right: Array) -> Array:
        return self.system.solve(right, self.zeros)[0]


class ActiveFactor:
    """A new sparse system at each step, of the rows that have curvature.

    An outer product that adds to W becomes one more row. One that takes from it becomes one more
    unknown τ, since zᵀDz − w·(vᵀz)² is the least value of ‖z − τD⁻¹v‖²_D + (1/w − vᵀD⁻¹v)·τ².
    """

    def __init__(self, form: Form) -> None:
        self.form, self.square = form, explicit_square(form.quadratic)
        self._terms: dict[int, tuple[sp.csr_array, Array]] = {}

    def factor(self, diagonal: Array, curvature: RowCurvature) -> None:
        matrix, weights, square = self.form.matrix, curvature.weights, self.square
        active = np.flatnonzero(weights)
        new_rows, new_columns, row_weights, diagonals = [], [], [weights[active]], [diagonal]
        for part in curvature.coupled:
            if not isinstance(part.jacobian, LowRankJacobian):
                square = self._spectral(part) if square is None else square + self._spectral(part)
                continue
            own = weights[part.rows]
            for vector, labels, gains in part.jacobian.outers:
                vector = vector * np.sqrt(part.stiffness)
                if (gains < 0.0).any():
                    new_rows.append(
                        _by_label(vector, labels, gains < 0.0, 0, own.size) @ self._lines(part)[0]
                    )
                    row_weights.append(-gains[gains < 0.0])
                if (gains > 0.0).any():
                    tilt = vector / np.where(own > 0.0, own, np.inf)
                    new_columns.append(_by_label(tilt, labels, gains > 0.0, part.rows.start, weights.size))
                    inverse = 1.0 / gains[gains > 0.0]
                    taken = np.bincount(labels, tilt * vector, gains.size)[gains > 0.0]
                    diagonals.append(np.maximum(inverse - taken, 1e-15 * inverse))
        sparse = matrix.sparse[active]
        if new_columns:
            sparse = sp.hstack([sparse, sp.vstack(new_columns, format="csr").T.tocsr()[active]], format="csr")
        size = sparse.shape[1]
        if new_rows:
            more = sp.vstack(new_rows, format="csr")
            more.resize((more.shape[0], size))
            sparse = sp.vstack([sparse, more], format="csr")
        if square is not None and size > diagonal.size:
            square = sp.block_diag([square, sp.csr_array((size - diagonal.size,) * 2)], format="csr")
        kept = np.flatnonzero(weights[matrix.rows])
        reduced = Matrix(sparse)
        if kept.size:
            reduced = Matrix(
                sparse, matrix.block[as_slice(kept)], active.searchsorted(matrix.rows[kept]), matrix.columns
            )
        self.system = KKT(reduced, square)
        self.system.factor(np.concatenate(diagonals), 1.0 / (np.concatenate(row_weights) + 1e-60))
        self.padding, self.zeros = np.zeros(size - diagonal.size), np.zeros(sparse.shape[0])

    def solve(self, right: Array) -> Array:
        return self.system.solve(np.concatenate([right, self.padding]), self.zeros)[0][: right.size]

    def _lines(self, part: CoupledRows) -> tuple[sp.csr_array, Array]:
        """A term's rows, and the columns that they use."""
        if part.term not in self._terms:
            lines = self.form.terms[part.term].map.sparse()
            self._terms[part.term] = lines, np.unique(lines.indices)
        return self._terms[part.term]

    def _spectral(self, part: CoupledRows) -> Any:
        function, (lines, used) = self.form.terms[part.term].function, self._lines(part)
        width, count, size = function.width, function.count, lines.shape[1]
        if width < used.size and count > 1:
            blocks = (np.eye(width) - part.jacobian.blocks(width, count)) * part.stiffness[:count, None, None]
            grouped = lines[np.arange(function.size).reshape(width, count).T.ravel()]
            inner = sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
            return (grouped.T @ (inner @ grouped)).tocsr()
        narrow = lines[:, used]
        block = narrow.T @ _spectral_images(narrow.toarray(), part).T
        if used.size == size:
            return block
        return Matrix(sp.csr_array((size, size)), block, used, used).all_sparse()


def _by_label(vector: Array, labels: Array, chosen: Array, offset: int, length: int) -> sp.csr_array:
    """The pieces of a vector that have the chosen labels, one to a row, from column `offset` on."""
    entries = np.flatnonzero(chosen[labels] & (vector != 0.0))
    places = (chosen.cumsum() - 1)[labels[entries]], entries + offset
    return sp.csr_array((vector[entries], places), (np.count_nonzero(chosen), length))
