"""Newton directions, by conjugate gradients with a factorisation or the diagonal as preconditioner."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, as_slice
from ..form import Form
from ..functions.singular import OfSingularValues
from ..functions.symmetric import OfEigenvalues
from ..linear.base import CALL, DENSE_ENTRY, SPARSE_ENTRY
from ..linear.explicit import explicit_square
from ..linear.kkt import estimate
from ..linear.kkt_cost import BLAS_FLOP
from .newton_factors import ActiveFactor, DenseFactor, FixedFactor, long_rows
from .newton_penalty import RowCurvature

_MOST_ENTRIES = 5e7
# Seconds to build and analyse a sparse system anew, besides its entries.
_REBUILD = 1.5e-3
_MOST_PRODUCTS = 400
_SLOWEST_FACTOR = 10.0


class NewtonCosts(NamedTuple):
    """Estimated seconds."""

    product: float  # with the Newton matrix
    sparse: float
    dense: float  # with most rows active
    dense_extra: float = 0.0  # the part of that for the rows that are coupled

    @property
    def factor(self) -> float:
        return min(self.dense, self.sparse)

    @property
    def step(self) -> float:
        return min(self.factor + self.product, _MOST_PRODUCTS * self.product)


def _dense_seconds(lines: float, size: int) -> float:
    order = min(lines, size)
    return 20 * CALL + order**2 * (3e-9 + BLAS_FLOP * (max(lines, size) + order / 3)) + 3e-9 * lines * size


def newton_costs(form: Form) -> NewtonCosts:
    size, maps = form.size, [term.map for term in form.terms]
    maps += [] if form.quadratic is None else [form.quadratic]
    product = 15 * CALL + 5 * SPARSE_ENTRY * (size + form.offset.size) + 2 * sum(part.cost for part in maps)
    coupled = [term for term in form.terms if term.function.width > 1]
    spectral = 0.0
    for term in coupled:
        function = term.function
        if isinstance(function, OfEigenvalues | OfSingularValues):
            product += 0.3 * function.cost
            directions = min(size, term.map.entries, function.width if function.count > 1 else size)
            each = function.size * (1e-8 + 12 * BLAS_FLOP * function.width**0.5)
            spectral += directions * each + BLAS_FLOP * function.count * directions**3 / 3
            spectral += np.inf if directions * function.size > _MOST_ENTRIES else 0.0
    if sum(part.entries for part in maps) > _MOST_ENTRIES or spectral > _SLOWEST_FACTOR:
        return NewtonCosts(product, np.inf, np.inf)

    matrix = form.matrix
    lines, extra = np.count_nonzero(long_rows(matrix)), 0.0
    for term in coupled:
        function = term.function
        if isinstance(function, OfEigenvalues | OfSingularValues):
            extra += size * function.size * (1e-8 + BLAS_FLOP * (12 * function.width**0.5 + 2 * size))
        else:
            extra += 30 * CALL + 1e-9 * size * function.size + BLAS_FLOP * function.count * size**2
    if form.quadratic is not None or coupled:
        extra += max(_dense_seconds(size, size) - _dense_seconds(0.6 * lines, size), 0.0)
    dense = _dense_seconds(0.6 * lines, size) + extra
    if size * (lines + sum(term.function.size for term in coupled)) > _MOST_ENTRIES:
        dense = np.inf
    if dense < (_REBUILD if coupled else 100 * CALL) or matrix.block.size >= 0.7 * lines * size > 0:
        return NewtonCosts(product, np.inf, dense, extra)
    route = estimate(matrix, explicit_square(form.quadratic))
    sparse = route.factor_seconds + route.solve_seconds
    if coupled:
        sparse = 2 * sparse + spectral + _REBUILD + 100 * SPARSE_ENTRY * matrix.sparse.nnz
    return NewtonCosts(product, sparse, dense, extra)


class NewtonSystem:
    """The Form's rows with one more for each bounded variable, and the Newton matrices made of them."""

    def __init__(self, form: Form) -> None:
        self.form, self.costs = form, newton_costs(form)
        self.rows = form.offset.size
        self.bounded = as_slice(np.flatnonzero(np.isfinite(form.lower) | np.isfinite(form.upper)))
        self.has_bounds = bool(form.lower[self.bounded].size)
        self.offset = np.concatenate([form.offset, np.zeros(form.lower[self.bounded].size)])
        self.factorises = self.costs.factor < 200 * self.costs.product
        self._apply, self._adjoint = self._cheapest_products()
        self._factored: tuple[Array, Array] | None = None
        self._solve: Callable[[Array], Array] = np.copy

    def apply(self, x: Array) -> Array:
        return np.concatenate((self._apply(x), x[self.bounded])) if self.has_bounds else self._apply(x)

    def adjoint(self, y: Array) -> Array:
        total = self._adjoint(y[: self.rows])
        if self.has_bounds:
            total[self.bounded] += y[self.rows :]
        return total

    def quadratic(self, x: Array, diagonal: Array) -> Array:
        square = self.form.quadratic
        return diagonal * x if square is None else diagonal * x + square.apply(x)

    def direction(
        self, right: Array, diagonal: Array, curvature: RowCurvature, accuracy: float
    ) -> tuple[Array, Array, Array]:
        """An approximate solution d of the Newton system, with L d and (P + diagonal) d."""
        self._prepare(diagonal, curvature)
        limit = 6 if self.factorises else int(min(self.costs.factor / self.costs.product, _MOST_PRODUCTS))
        residual, search = right, self._solve(right)
        first = energy = residual @ search
        total: list[Array] = []
        for _ in range(limit):
            change, bent = self.apply(search), self.quadratic(search, diagonal)
            force = curvature.apply(change)
            stiffness = search @ bent + change @ force
            if not stiffness > 0.0:
                break
            length = energy / stiffness
            parts = [length * search, length * change, length * bent]
            if not total and self.factorises and abs(length - 1.0) < 1e-6:
                return parts[0], parts[1], parts[2]
            total = [sum_ + part for sum_, part in zip(total, parts, strict=True)] if total else parts
            residual = residual - length * (bent + self.adjoint(force))
            preconditioned = self._solve(residual)
            previous, energy = energy, residual @ preconditioned
            if abs(energy) <= (1e-8 if self.factorises else accuracy**2) * abs(first):
                break
            search = preconditioned + (energy / previous) * search
        else:
            self.factorises |= self.costs.factor < _SLOWEST_FACTOR and (
                limit < _MOST_PRODUCTS or energy > 1e-2 * first
            )
        if not total:
            return np.zeros(right.size), np.zeros(curvature.weights.size), np.zeros(right.size)
        return total[0], total[1], total[2]

    def _prepare(self, diagonal: Array, curvature: RowCurvature) -> None:
        weights, last = curvature.weights, self._factored
        if (
            last is not None
            and not curvature.coupled
            and (last[1] == weights).all()
            and (last[0] == diagonal).all()
        ):
            return
        self._factored = (diagonal, weights) if self.factorises and not curvature.coupled else None
        if self.has_bounds:
            diagonal = diagonal.copy()
            diagonal[self.bounded] += weights[self.rows :]
        own = RowCurvature(weights[: self.rows], curvature.coupled)
        if not self.factorises:
            self._solve = self._jacobi(diagonal, own)
            return
        factor: DenseFactor | FixedFactor | ActiveFactor
        if self.costs.dense <= self.costs.sparse:
            factor = self._dense
        elif own.coupled or (
            self.costs.sparse > 3 * _REBUILD and np.count_nonzero(own.weights) < 0.3 * self.rows
        ):
            factor = self._active
        else:
            factor = self._fixed
        factor.factor(diagonal, own)
        self._solve = factor.solve

    def _jacobi(self, diagonal: Array, curvature: RowCurvature) -> Callable[[Array], Array]:
        form, weights = self.form, curvature.weights.copy()
        for part in curvature.coupled:
            weights[part.rows] = 0.5 * part.stiffness
        total = diagonal + self._quadratic_diagonal
        for term, rows in zip(form.terms, form.slices, strict=True):
            total += term.map.column_squares(weights[rows])
        return lambda right: right / total

    @cached_property
    def _quadratic_diagonal(self) -> Array | float:
        square = self.form.quadratic
        if square is None:
            return 0.0
        if square.entries > _MOST_ENTRIES:
            return np.sqrt(square.row_squares(np.ones(self.form.size)))
        matrix = explicit_square(square)
        assert matrix is not None
        return matrix.diagonal()

    @cached_property
    def _dense(self) -> DenseFactor:
        return DenseFactor(self.form)

    @cached_property
    def _fixed(self) -> FixedFactor:
        return FixedFactor(self.form)

    @cached_property
    def _active(self) -> ActiveFactor:
        return ActiveFactor(self.form)

    def _cheapest_products(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """L and Lᵀ; the second returns a new array."""
        form = self.form
        if self.costs.factor == np.inf:
            return form.apply, form.adjoint
        matrix, typed = form.matrix, sum(2 * CALL + term.map.cost for term in form.terms)
        stored = 5 * CALL + SPARSE_ENTRY * (matrix.sparse.nnz + self.rows) + DENSE_ENTRY * matrix.block.size
        if DENSE_ENTRY * self.rows * form.size < min(stored, typed) - CALL:
            array = matrix.dense()
            return array.dot, array.T.dot
        return (matrix.apply, matrix.adjoint) if stored < typed else (form.apply, form.adjoint)
