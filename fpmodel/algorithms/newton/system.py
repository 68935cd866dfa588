"""Newton directions: from a factorisation where one is affordable, else by conjugate gradients."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...form.form import Form
from ...linear.arrays import Array, as_slice
from ...linear.timings import CALL, DENSE_ENTRY, REBUILD_SECONDS, SPARSE_ENTRY
from .costs import MOST_PRODUCTS, SLOWEST_FACTOR, newton_costs
from .factors import ActiveFactor, DenseFactor, FixedFactor
from .penalty import RowCurvature

VectorMap = Callable[[Array], Array]


class NewtonDirection(NamedTuple):
    x: Array
    image: Array  # L x
    bent: Array  # (P + diagonal) x


def conjugate_directions(
    multiply: VectorMap, precondition: VectorMap, right: Array, reduction: float, limit: int
) -> tuple[Array, float]:
    """Preconditioned conjugate gradients from zero. Also returns the share of the squared residual left."""
    x, residual, search = np.zeros(right.size), right, precondition(right)
    first = energy = float(residual @ search)
    for _ in range(limit):
        image = multiply(search)
        bend = float(search @ image)
        if not (bend > 0.0 and energy):
            break
        x += (energy / bend) * search
        residual = residual - (energy / bend) * image
        preconditioned = precondition(residual)
        previous, energy = energy, float(residual @ preconditioned)
        if abs(energy) <= reduction * abs(first):
            break
        search = preconditioned + (energy / previous) * search
    return x, abs(energy / first) if first else 0.0


class NewtonSystem:
    """The Form's rows with one more for each bounded variable, and the Newton matrices made of them."""

    def __init__(self, form: Form) -> None:
        self.form, self.costs = form, newton_costs(form)
        self.rows = form.offset.size
        bounded = np.flatnonzero(np.isfinite(form.lower) | np.isfinite(form.upper))
        self.bounded, self.has_bounds = as_slice(bounded), bool(bounded.size)
        self.offset = np.concatenate([form.offset, np.zeros(bounded.size)])
        self.factorises = self.costs.favours_factor
        self._apply, self._adjoint = self._cheapest_products()
        self._factored: tuple[Array, Array, VectorMap] | None = None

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

    def direction(self, right: Array, diagonal: Array, curvature: RowCurvature) -> NewtonDirection:
        """Solves (P + diagonal + Lᵀ curvature L) x = right, at least roughly."""
        whole = diagonal
        if self.has_bounds:
            whole = diagonal.copy()
            whole[self.bounded] += curvature.weights[self.rows :]
        own = RowCurvature(curvature.weights[: self.rows], curvature.coupled)
        if self.factorises:
            solve = self._factorised(whole, own)
            x = solve(right)
            found = NewtonDirection(x, self.apply(x), self.quadratic(x, diagonal))
            # These two agree unless rounding has spoilt the factorisation.
            work, energy = x @ right, x @ found.bent + found.image @ curvature.apply(found.image)
            if abs(work - energy) <= 1e-6 * energy:
                return found
            x, _ = conjugate_directions(self._product(whole, own), solve, right, 1e-8, 6)
        else:
            limit = int(min(self.costs.factor / self.costs.product, MOST_PRODUCTS))
            x, left = conjugate_directions(
                self._product(whole, own), self._jacobi(whole, own), right, 1e-4, limit
            )
            hopeless = left > (1e-4 if limit < MOST_PRODUCTS else 1e-2)
            self.factorises = hopeless and self.costs.factor < SLOWEST_FACTOR
        return NewtonDirection(x, self.apply(x), self.quadratic(x, diagonal))

    def _product(self, diagonal: Array, curvature: RowCurvature) -> VectorMap:
        if not self.factorises and self.costs.factor < np.inf and self._has_few_active(curvature):
            active = np.flatnonzero(curvature.weights)
            lines, weights = self.form.matrix.sparse[active], curvature.weights[active]
            columns = lines.T
            return lambda x: self.quadratic(x, diagonal) + columns @ (weights * (lines @ x))
        return lambda x: self.quadratic(x, diagonal) + self._adjoint(curvature.apply(self._apply(x)))

    def _has_few_active(self, curvature: RowCurvature) -> bool:
        plain = not curvature.coupled and not self.form.matrix.block.size
        return plain and bool(np.count_nonzero(curvature.weights) < 0.3 * self.rows)

    def _factorised(self, diagonal: Array, curvature: RowCurvature) -> VectorMap:
        last = None if curvature.coupled else self._factored
        if last is not None and (last[1] == curvature.weights).all() and (last[0] == diagonal).all():
            return last[2]
        factor: DenseFactor | FixedFactor | ActiveFactor
        if self.costs.dense <= self.costs.sparse:
            factor = self._dense
        elif curvature.coupled or (
            self.costs.sparse > 3 * REBUILD_SECONDS and self._has_few_active(curvature)
        ):
            factor = self._active
        else:
            factor = self._fixed
        factor.factor(diagonal, curvature)
        self._factored = None if curvature.coupled else (diagonal, curvature.weights, factor.solve)
        return factor.solve

    def _jacobi(self, diagonal: Array, curvature: RowCurvature) -> VectorMap:
        form, weights = self.form, curvature.weights.copy()
        for part in curvature.coupled:
            weights[part.rows] = 0.5 * part.stiffness
        total = diagonal + self._quadratic_diagonal
        for term, rows in zip(form.terms, form.slices, strict=True):
            total += term.map.column_squares(weights[rows])
        return lambda right: right / total

    @cached_property
    def _quadratic_diagonal(self) -> Array | float:
        return 0.0 if self.form.quadratic is None else self.form.quadratic.diagonal()

    @cached_property
    def _dense(self) -> DenseFactor:
        return DenseFactor(self.form)

    @cached_property
    def _fixed(self) -> FixedFactor:
        return FixedFactor(self.form)

    @cached_property
    def _active(self) -> ActiveFactor:
        return ActiveFactor(self.form)

    def _cheapest_products(self) -> tuple[VectorMap, VectorMap]:
        """L and Lᵀ; the second returns a new array."""
        form = self.form
        if self.costs.factor == np.inf:
            return form.apply, form.adjoint
        matrix, typed = form.matrix, sum(2 * CALL + term.map.cost for term in form.terms)
        stored = 5 * CALL + SPARSE_ENTRY * (matrix.sparse.nnz + self.rows) + DENSE_ENTRY * matrix.block.size
        if DENSE_ENTRY * self.rows * form.size < min(stored, typed, 30 * CALL) - CALL:
            array = matrix.dense()
            return array.dot, array.T.dot
        return (matrix.apply, matrix.adjoint) if stored < typed else (form.apply, form.adjoint)
