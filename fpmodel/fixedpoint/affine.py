"""Fixed points of affine operators, whether stated as affine or found to be by probing."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from ..frontend.trees import dense, flat
from ..linear.arrays import Array, largest, norm
from ..operators.base import Operator, Shape
from ..operators.spectra import DENSE_SIZE, affine_parts

_PROBED_SIZE = 20_000  # reading the matrix takes one call a column
_PROBED_ENTRIES = 4_000_000
_SCALES = (1e-3, 1.0, 1e3, 1e6, 1e12)


class AffineModel:
    """x − T(x) = matrix · x − offset, on flat vectors."""

    def __init__(self, operator: Operator, shape: Shape, matrix: Array | sp.csr_array, offset: Array):
        self.operator, self.shape, self.matrix, self.offset = operator, shape, matrix, offset

    def holds_near(self, centre: Array) -> bool:
        """Whether the operator agrees with the model at points all round this one."""
        random = np.random.default_rng(1)
        for scale in _SCALES:
            direction = scale * random.standard_normal(centre.size)
            for x in (centre + direction, centre - direction):
                miss = _displacement(self.operator, self.shape, x) - (self.matrix @ x - self.offset)
                if norm(miss) > 1e-11 * (norm(x) + norm(self.offset)):
                    return False
        return True

    def equations(self, expression: cp.Expression) -> list[cp.Constraint] | None:
        """Well-scaled equations for the fixed points; None where there is no fixed point."""
        matrix, offset, size = self.matrix, self.offset, self.offset.size
        entries = sp.csr_array(matrix).nnz
        if size <= 300 or (size <= 3000 and 10 * entries > size * size):
            left, gains, rows = np.linalg.svd(dense(matrix))
            rank = int(np.sum(gains > max(1e-11 * gains[0], 1e-14)))
            unmet, matrix = left[:, rank:].T @ offset, rows[:rank]
            offset = left[:, :rank].T @ offset / gains[:rank]
        else:
            gains = np.sqrt((matrix * matrix).sum(axis=1))
            kept = np.flatnonzero(gains > 1e-14)
            unmet, offset = np.delete(offset, kept), offset[kept] / gains[kept]
            matrix = sp.diags_array(1 / gains[kept]) @ matrix[kept]
        if norm(unmet) > 1e-9 * norm(self.offset) + 1e-14 * (1 + norm(offset)):
            return None
        return [(matrix @ flat(expression) == offset).set_label("T(x) = x")] if offset.size else []


def stated_model(operator: Operator, shape: Shape) -> AffineModel | None:
    """The model of an operator that is built from affine expressions alone."""
    x = cp.Variable(shape)
    image = operator.image(x)
    if image is None:
        return None
    matrix, offset = affine_parts(x - image, x)
    return AffineModel(operator, shape, matrix, -offset)


def probed_model(operator: Operator, shape: Shape) -> AffineModel | None:
    """The model of an operator that behaves as an affine one at every scale tried."""
    size = int(np.prod(shape))
    origin = _displacement(operator, shape, np.zeros(size))
    random = np.random.default_rng(0)
    for scale in _SCALES:
        first, second = scale * random.standard_normal((2, size))
        images = [_displacement(operator, shape, x) for x in (first, second, first + second)]
        if norm(images[0] + images[1] - images[2] - origin) > 1e-11 * (norm(first) + norm(origin)):
            return None
    if size > _PROBED_SIZE:
        return None
    reach = 2.0 ** np.ceil(np.log2(1 + largest(origin)))
    values, rows, ends = [], [], [0]
    for k in range(size):
        column = (_displacement(operator, shape, reach * np.eye(1, size, k)[0]) - origin) / reach
        rows.append(np.flatnonzero(np.abs(column) > 1e-15))
        values.append(column[rows[-1]])
        ends.append(ends[-1] + rows[-1].size)
        if ends[-1] > _PROBED_ENTRIES:
            return None
    matrix = sp.csc_array((np.concatenate(values), np.concatenate(rows), ends), (size, size))
    model = AffineModel(operator, shape, sp.csr_array(matrix), -origin)
    if not model.holds_near(np.zeros(size)):
        return None
    if size <= DENSE_SIZE and (gain := np.linalg.norm(np.eye(size) - matrix.toarray(), 2)) > 1 + 1e-6:
        raise ModelError(f"{operator} is not nonexpansive: it is affine, with norm {gain:.7g}.")
    return model


def _displacement(operator: Operator, shape: Shape, x: Array) -> Array:
    return x - operator.apply(x.reshape(shape)).ravel()
