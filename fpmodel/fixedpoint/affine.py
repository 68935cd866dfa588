"""Affine operators, stated as affine or found to be by probing, and their fixed points as equations."""

import copy

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..frontend.coordinates import affine_parts
from ..frontend.trees import dense, flat
from ..linear.arrays import Array, largest, norm
from ..operators.base import Operator, Shape
from .equations import UNSURE_RANK, lengths, scaled

SMALL = 300  # up to this many entries, one call a column is fewer calls than any iteration would take
_MOST_COLUMNS = 20_000
_MOST_ENTRIES = 4_000_000


class AffineModel:
    """x − T(x) = A x − offset, on flat vectors. A is only applied, until it is written out as `matrix`."""

    def __init__(self, operator: Operator, shape: Shape):
        self.operator, self.shape, self.size = operator, shape, int(np.prod(shape))
        self._origin = self.offset = operator.apply(np.zeros(shape)).ravel()
        self._reach = largest(self._origin)
        self.matrix: sp.csr_array | None = None
        self.doubt = ""
        self.is_nearly_singular = False

    def through(self, point: Array) -> "AffineModel":
        """With the offset that makes this a fixed point."""
        moved = copy.copy(self)
        moved.offset = self.product(point)
        return moved

    def product(self, v: Array) -> Array:
        if self.matrix is not None:
            return self.matrix @ v
        if not self._reach:
            return v - self.operator.apply(v.reshape(self.shape)).ravel()
        # A vector much shorter than the offset would be lost in its rounding.
        stretch = 2.0 ** np.ceil(np.log2(max(self._reach / (largest(v) or 1.0), 1.0)))
        return v - (self.operator.apply(stretch * v.reshape(self.shape)).ravel() - self._origin) / stretch

    def write_out(self) -> bool:
        """Unless the matrix is too large."""
        if self.matrix is None and self.operator.is_affine:
            x = cp.Variable(self.shape)
            linear_map = affine_parts(x - self.operator.image(x), x)[0]
            if linear_map.entries <= 10 * _MOST_ENTRIES:
                self.matrix = sp.csr_array(linear_map.sparse())
        if self.matrix is None and self.size <= _MOST_COLUMNS:
            self.matrix = self._by_columns()
        return self.matrix is not None

    def _by_columns(self) -> sp.csr_array | None:
        values, rows, ends = [], [], [0]
        for k in range(self.size):
            column = self.product(np.eye(1, self.size, k)[0])
            rows.append(np.flatnonzero(np.abs(column) > (0.0 if self.size <= SMALL else 1e-15)))
            values.append(column[rows[-1]])
            ends.append(ends[-1] + rows[-1].size)
            if ends[-1] > max(_MOST_ENTRIES, min(self.size, 3000) ** 2):
                return None
        return sp.csr_array(
            sp.csc_array((np.concatenate(values), np.concatenate(rows), ends), (self.size,) * 2)
        )

    def holds_near(self, centre: Array) -> bool:
        """Whether the operator agrees with the model at points all round this one."""
        direction = np.random.default_rng(1).standard_normal(self.size)
        middle, slope = (
            self.product(centre / (largest(centre) or 1.0)) * largest(centre),
            self.product(direction),
        )
        for scale in (1e-3, -1e-3, 1e3, -1e3, 1e12, -1e12):
            x = centre + scale * direction
            expected = middle + scale * slope - self._origin
            miss = x - self.operator.apply(x.reshape(self.shape)).ravel() - expected
            if norm(miss) > 1e-11 * (norm(x) + norm(self._origin) + norm(middle) + norm(expected)):
                return False
        return True

    def equations(self, expression: cp.Expression) -> list[cp.Constraint] | None:
        """Well-scaled equations for the fixed points, from the matrix; None where there is no fixed point."""
        assert self.matrix is not None
        matrix, size = self.matrix, self.size
        if size <= SMALL or (size <= 3000 and 10 * matrix.nnz > size * size):
            # A change of units is a similarity, which balancing undoes.
            balanced, (units, _) = scipy.linalg.matrix_balance(dense(matrix), permute=False, separate=True)
            left, gains, rows = np.linalg.svd(balanced)
            top, offset = max(gains[0], 1e-3), self.offset / units
            rank = int(np.sum(gains > 1e-12 * top))
            self.doubt = UNSURE_RANK if (gains[rank:] > 1e-13 * top).any() else ""
            self.is_nearly_singular = bool((gains[:rank] < 1e-6 * top).any())
            unmet, levels = left[:, rank:].T @ offset, left[:, :rank].T @ offset / gains[:rank]
            if rank == size:
                return [(flat(expression) == units * (levels @ rows)).set_label("T(x) = x")]
            matrix = rows[:rank] / units
        else:
            kept = np.flatnonzero(abs(matrix).sum(axis=1) > 1e-14)
            gains, offset = lengths(matrix[kept], 1), self.offset
            unmet, levels = np.delete(offset, kept), offset[kept] / gains
            matrix = scaled(matrix[kept], 1 / gains, np.ones(size))
        if norm(unmet) > 1e-9 * norm(offset) + 1e-14 * norm(levels):
            return None
        return [(matrix @ flat(expression) == levels).set_label("T(x) = x")] if levels.size else []
