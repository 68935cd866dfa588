"""Predicts the cost of each way to solve a Newton system of the multiplier method."""

import math
from typing import NamedTuple

import numpy as np

from ...form.form import Form
from ...functions.base import Function
from ...functions.singular import OfSingularValues
from ...functions.symmetric import OfEigenvalues
from ...linear.explicit import explicit_square
from ...linear.kkt import estimate
from ...linear.timings import (
    ASSEMBLED_ENTRY,
    BLAS_FLOP,
    CALL,
    REBUILD_SECONDS,
    SPARSE_ENTRY,
    cholesky_seconds,
    spectral_action_seconds,
)
from .factors import long_rows

_MOST_STORED = 5e7
SLOWEST_FACTOR = 10.0
MOST_PRODUCTS = 400


class NewtonCosts(NamedTuple):
    """Estimated seconds; infinite for what cannot be done."""

    product: float  # with the Newton matrix
    sparse: float
    dense: float

    @property
    def factor(self) -> float:
        return min(self.dense, self.sparse)

    @property
    def favours_factor(self) -> bool:
        return self.factor < 200 * self.product

    @property
    def step(self) -> float:
        return self.factor + self.product if self.favours_factor else 60 * self.product


def dense_seconds(lines: float, size: int) -> float:
    """To factorise a diagonal plus the outer products of some dense rows."""
    return cholesky_seconds(min(lines, size), max(lines, size)).factor + ASSEMBLED_ENTRY * lines * size


def _is_spectral(function: Function) -> bool:
    return isinstance(function, OfEigenvalues | OfSingularValues)


def _action_seconds(function: Function) -> float:
    return spectral_action_seconds(function.size, math.sqrt(function.width))


def newton_costs(form: Form) -> NewtonCosts:
    size, maps = form.size, [term.map for term in form.terms]
    maps += [] if form.quadratic is None else [form.quadratic]
    product = 15 * CALL + 5 * SPARSE_ENTRY * (size + form.offset.size) + 2 * sum(part.cost for part in maps)
    coupled = [term for term in form.terms if term.function.width > 1]
    spectral = 0.0
    for term in coupled:
        function = term.function
        if _is_spectral(function):
            product += 30 * CALL + _action_seconds(function)
            directions = min(size, term.map.entries, function.width if function.count > 1 else size)
            spectral += (
                directions * _action_seconds(function) + BLAS_FLOP * function.count * directions**3 / 3
            )
            spectral += math.inf if directions * function.size > _MOST_STORED else 0.0
    if sum(part.entries for part in maps) > _MOST_STORED or spectral > SLOWEST_FACTOR:
        return NewtonCosts(product, math.inf, math.inf)

    matrix = form.matrix
    lines = int(np.count_nonzero(long_rows(matrix)))
    dense = dense_seconds(0.6 * lines if form.quadratic is None else max(0.6 * lines, size), size)
    for function in (term.function for term in coupled):
        if _is_spectral(function):
            dense += size * _action_seconds(function) + BLAS_FLOP * size**2 * (2 * function.size + size / 3)
        else:
            dense += 30 * CALL + SPARSE_ENTRY * size * function.size
            dense += dense_seconds(
                function.count if lines >= function.size else max(function.count, size), size
            )
    if size * (lines + sum(term.function.size for term in coupled)) > _MOST_STORED:
        dense = math.inf
    tall_block = matrix.block.size >= 0.7 * lines * size > 0 and (not coupled or lines >= size)
    if dense < (REBUILD_SECONDS if coupled else 100 * CALL) or (tall_block and dense < math.inf):
        return NewtonCosts(product, math.inf, dense)
    route = estimate(matrix, explicit_square(form.quadratic))
    sparse = route.factor_seconds + route.solve_seconds
    if coupled:
        sparse = 2 * sparse + spectral + REBUILD_SECONDS + 100 * SPARSE_ENTRY * matrix.sparse.nnz
    return NewtonCosts(product, sparse, dense)
