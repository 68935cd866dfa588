"""The fixed points of an affine operator that is only ever applied.

With x − T(x) = A x − p, taking away from x a solution d of A d = A x − p gives a fixed point. Krylov methods
find the d in the range of A, which for a nonexpansive T is the shortest, and need no adjoint.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gcrotmk

from ..frontend.matrix_free import MatrixFreeProduct
from ..frontend.trees import flat
from ..linear.arrays import Array, norm
from ..linear.spectrum import largest_eigenvalue
from ..mappings.given import Displacement, FirmMap
from ..operators.base import Operator, Shape
from .affine import AffineModel
from .equations import UNSURE_RANK

Product = Callable[[Array], Array]

_MOST_STEPS = 20_000
_MOST_DIMENSIONS = 24


class NoProjection(Exception):
    """Krylov steps did not converge."""


class _Filter(NamedTuple):
    """A is `apply(gains, ·)`, and any function of A is the same with that function of the gains."""

    name: str
    apply: Callable[[Array, Array], Array]
    gains: Array


class FixedSpace:
    """On flat vectors. `basis` and `firm` are two descriptions, of which either or both may be missing."""

    def __init__(self, model: AffineModel, spectral: bool = True):
        self.model, self.size, self.doubt = model, model.size, ""
        self._random = np.random.default_rng(2)
        self._probe = self._random.standard_normal(self.size)
        self._image = model.product(self._probe)
        self._gain = max(norm(self._image) / norm(self._probe), 1e-2)
        self._filter = self._as_filter() if spectral else None
        self.how = "Krylov steps" if self._filter is None else self._filter.name

    def _as_filter(self) -> _Filter | None:
        """A cosine or Fourier transform makes a filter diagonal, with reflecting or periodic edges."""
        side, shapes = math.isqrt(self.size), [self.model.shape]
        shapes += [(side, side)] * (len(self.model.shape) == 1 and side * side == self.size)
        for shape in shapes:
            cosines = partial(fft.dctn, norm="ortho"), partial(fft.idctn, norm="ortho")
            found = self._diagonal("a cosine transform", shape, *cosines)
            if found := found or self._diagonal(
                "a Fourier transform", shape, fft.rfftn, partial(fft.irfftn, s=shape)
            ):
                return found
        return self._as_projection()

    def _diagonal(self, name: str, shape: Shape, forward: Product, inverse: Product) -> _Filter | None:
        spectrum = forward(self._probe.reshape(shape))
        gains = forward(self.model.product(inverse(np.ones_like(spectrum)).ravel()).reshape(shape))
        if norm(inverse(gains * spectrum).ravel() - self._image) > 1e-12 * self._gain * norm(self._probe):
            return None
        sizes = np.abs(gains) / max(np.abs(gains).max(), 1.0)
        self.doubt = UNSURE_RANK if ((sizes > 1e-13) & (sizes <= 1e-12)).any() else ""
        gains = np.where(sizes > 1e-12, gains, 0.0)
        return _Filter(name, lambda factors, v: inverse(factors * forward(v.reshape(shape))).ravel(), gains)

    def _as_projection(self) -> _Filter | None:
        """Where A is a multiple of a projection, in whatever basis."""
        image, product = self._image, self.model.product
        gain = float(image @ image / (self._probe @ image or 1.0))
        if (
            not gain
            or norm(product(image) - gain * image) > 1e-12 * abs(gain) * norm(image)
            or not self.is_symmetric
        ):
            return None
        return _Filter("one application", lambda factor, v: factor / gain * product(v), np.array(gain))

    @cached_property
    def is_symmetric(self) -> bool:
        other = self._random.standard_normal(self.size)
        return float(abs(other @ self._image - self._probe @ self.model.product(other))) <= 1e-10 * norm(
            self._image
        )

    def solve(self, right: Array, accuracy: float = 1e-13, rounding: float = 0.0) -> Array:
        """The d in the range of A with A d = right, which must be in that range but for its rounding."""
        if self._filter is not None:
            _, filtered, gains = self._filter
            return filtered(np.divide(1, gains, out=np.zeros_like(gains), where=gains != 0), right)
        length = norm(right)
        allowed = max(accuracy * length, rounding)
        if length <= allowed:
            return np.zeros(self.size)
        operator = LinearOperator((self.size, self.size), self.model.product, dtype=float)
        limit = min(_MOST_STEPS, 10 * self.size + 100)
        methods = [(cg if self.is_symmetric else bicgstab, limit), (partial(gcrotmk, m=30), limit // 60 + 2)]
        for method, steps in methods:
            with np.errstate(all="ignore"):
                found = length * method(operator, right / length, rtol=allowed / length, maxiter=steps)[0]
            # Beyond the range, the iterates run off along the fixed points, and their rounding with them.
            sound = norm(found) <= 1e11 * length / self._gain
            if sound and norm(self.model.product(found) - right) <= 10 * allowed + 1e-14 * self._gain * norm(
                found
            ):
                return found
        raise NoProjection

    def away(self, v: Array) -> Array:
        """v less its projection onto the kernel of A."""
        if self._filter is not None:
            return self._filter.apply(self._filter.gains != 0, v)
        return self.solve(self.model.product(v), rounding=4e-15 * self._gain * norm(v))

    def projection(self) -> Operator:
        return Operator(lambda x: x - self.away(x.ravel() - self.point).reshape(x.shape), averaged=0.5)

    def distance(self, x: Array) -> float:
        """To a fixed point, roughly. A small residual alone does not bound it."""
        rounding = 1e-14 * (self._gain * norm(x) + norm(self.model.offset))
        try:
            return norm(self.solve(self.model.product(x) - self.model.offset, 1e-3, rounding))
        except NoProjection:
            return np.inf

    @cached_property
    def point(self) -> Array | None:
        """A fixed point, if there is one."""
        offset = self.model.offset
        if not offset.any():
            return offset
        inside = self.away(offset)
        if norm(offset - inside) > 1e-7 * norm(offset):
            return None
        return self.solve(inside)

    @cached_property
    def direction(self) -> Array:
        """A random difference of fixed points, whose squared length is about their dimension."""
        return self._probe - self.away(self._probe)

    @cached_property
    def basis(self) -> Array | None:
        """Orthonormal columns that span the differences of fixed points, if there are few."""
        basis, direction = np.zeros((self.size, 0)), self.direction
        if direction @ direction > _MOST_DIMENSIONS and self._is_orthogonal:
            return None
        while basis.shape[1] <= 2 * _MOST_DIMENSIONS:
            for _ in range(2):
                direction = direction - basis @ (direction @ basis)
            if norm(direction) <= 1e-4:
                return basis
            direction = direction / norm(direction)
            # Projecting again clears the error that came with the much longer random vector.
            direction = direction - self.away(direction)
            direction = direction - basis @ (direction @ basis)
            basis = np.column_stack([basis, direction / norm(direction)])
            direction = self._random.standard_normal(self.size)
            direction = direction - self.away(direction)
        return None

    @cached_property
    def _is_orthogonal(self) -> bool:
        """Whether `away` is symmetric, as it is for any nonexpansive operator."""
        if self._filter is not None or self.is_symmetric:
            return True
        other = self._random.standard_normal(self.size)
        return float(abs(other @ self.direction - self._probe @ (other - self.away(other)))) <= 1e-8 * norm(
            other
        )

    @cached_property
    def top(self) -> float:
        """Slightly more than the largest eigenvalue of a symmetric A."""
        return largest_eigenvalue(self.model.product, self.size)

    def firm(self, as_it_is: bool = False) -> FirmMap | None:
        """A symmetric, firmly nonexpansive map with these fixed points: a projection, or T relaxed."""
        assert self.point is not None
        sample, name = self.point + self.direction, str(self.model.operator)
        if self._filter is None and self.is_symmetric and (as_it_is or self.is_positive):
            weight = 1.0 if as_it_is else 1 / (self.top or 1.0)
            product = self.model.product if as_it_is else lambda v: weight * self.model.product(v)
            return FirmMap(
                product, weight * self.model.offset, self.point, sample, False, f"{name}, only applied"
            )
        if not self._is_orthogonal:
            return None
        text = f"the projection onto the fixed points of {name}, by {self.how}"
        return FirmMap(
            self.away,
            self.away(self.point) if self.point.any() else self.point,
            self.point,
            sample,
            True,
            text,
        )

    @property
    def is_positive(self) -> bool:
        top = self.top
        return (
            top >= 0
            and largest_eigenvalue(lambda v: top * v - self.model.product(v), self.size) <= 1.05 * top
        )


def spanned(x: cp.Expression, point: Array, basis: Array) -> cp.Constraint:
    mixture = basis @ cp.Variable(basis.shape[1], name="mixture") if basis.size else 0
    return (flat(x) == point + mixture).set_label("T(x) = x")


def unmoved(x: cp.Expression, firm: FirmMap) -> cp.Constraint:
    """x is a fixed point of the map, as a matrix-free equality."""
    product: cp.Expression = MatrixFreeProduct(x, Displacement(firm), (x.size,), "displacement")
    return (product == firm.offset).set_label("T(x) = x")
