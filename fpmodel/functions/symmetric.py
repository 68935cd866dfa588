"""Functions of the eigenvalues of symmetric matrices.

A group is a matrix's upper triangle in the order of `np.triu_indices`, with the entries off the
diagonal multiplied by √2, so that inner products are those of the matrices.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import eigen_seconds
from .base import Function, passing_nan
from .cones import Cone
from .exponential import NegLog
from .jacobians import LowRankJacobian, SpectralJacobian, divided_differences
from .norms import Homogeneous, Max
from .sets import Box


@lru_cache(maxsize=64)
def _triangle_layout(width: int) -> tuple[Array, Array, Array]:
    """Each packed entry's place in the flat matrix and its factor, and each matrix entry's packed place."""
    order = math.isqrt(2 * width)
    rows, columns = np.triu_indices(order)
    sources = np.empty((order, order), dtype=np.intp)
    sources[rows, columns] = sources[columns, rows] = np.arange(width)
    return rows * order + columns, np.where(rows == columns, 1.0, math.sqrt(2.0)), sources


def _packed(matrices: Array) -> Array:
    order = matrices.shape[-1]
    places, factors, _ = _triangle_layout(order * (order + 1) // 2)
    return matrices.reshape(*matrices.shape[:-2], order * order).take(places, axis=-1) * factors


def _unpacked(vectors: Array) -> Array:
    _, factors, sources = _triangle_layout(vectors.shape[-1])
    return np.take(vectors / factors, sources, axis=-1)


def svec(matrices: Array) -> Array:
    """Symmetric matrices of shape (count, n, n) as groups of shape (width, count)."""
    return _packed(matrices).T


def smat(groups: Array) -> Array:
    """The inverse of `svec`."""
    return _unpacked(groups.T)


def outers_on_spectrum(jacobian: LowRankJacobian, directions: Array) -> Array:
    """The outer products of a spectrum's Jacobian, applied to directions of shape (..., count, n)."""
    total = np.zeros(directions.shape)
    for outer in jacobian.outers:
        vectors = outer.vector.reshape(-1, outer.weights.size).T
        total += vectors * (outer.weights * (vectors * directions).sum(axis=-1))[..., None]
    return total


@dataclass(eq=False, repr=False)
class OfEigenvalues(Function):
    """A symmetric function of each matrix's eigenvalues.

    Lewis and Sendov, "Twice differentiable spectral functions", gives the Jacobian.
    """

    recordable = has_interior_steps = False

    @property
    def order(self) -> int:
        return math.isqrt(2 * self.width)

    @property
    def cost(self) -> float:
        return eigen_seconds(self.count, self.order)

    def spectral(self) -> Function:
        """The same function of the eigenvalues, which are laid out with shape (order, count)."""
        raise NotImplementedError

    def value(self, u: Array) -> float:
        return self.spectral().value(self._eigenvalues(u))

    @passing_nan
    def prox(self, v: Array, step: Steps) -> Array:
        values, vectors = np.linalg.eigh(smat(self.groups(v)))
        return self._rebuilt(self._spectral_prox(values, step), vectors)

    def jacobian(self, v: Array, step: Steps) -> SpectralJacobian:
        values, vectors = np.linalg.eigh(smat(self.groups(v)))
        inner = self.spectral().jacobian(values.T.ravel(), self._spectral_step(step))
        assert isinstance(inner, LowRankJacobian)
        slopes = inner.diagonal.reshape(self.order, self.count).T
        gains = divided_differences(values, self._spectral_prox(values, step), slopes)
        each = np.arange(self.order)

        def act(directions: Array) -> Array:
            turned = vectors.mT @ _unpacked(directions) @ vectors
            image = gains * turned
            if inner.outers:
                image[..., each, each] += outers_on_spectrum(inner, turned[..., each, each])
            return _packed(vectors @ image @ vectors.mT)

        return SpectralJacobian(act, self.count)

    def conjugate(self, y: Array) -> float:
        return self.spectral().conjugate(self._eigenvalues(y))

    def _spectral_step(self, step: Steps) -> Steps:
        separable = isinstance(step, np.ndarray) and self.spectral().count != self.count
        return np.tile(step, self.order) if separable else step

    def _spectral_prox(self, values: Array, step: Steps) -> Array:
        moved = self.spectral().prox(values.T.ravel(), self._spectral_step(step))
        return moved.reshape(self.order, self.count).T

    def _eigenvalues(self, u: Array) -> Array:
        if not np.isfinite(u).all():
            return np.full(self.order * self.count, np.nan)
        return np.linalg.eigvalsh(smat(self.groups(u))).T.ravel()

    @staticmethod
    def _rebuilt(values: Array, vectors: Array) -> Array:
        return svec((vectors * values[:, None, :]) @ vectors.mT).ravel()


@dataclass(eq=False, repr=False)
class PSDCone(Cone, OfEigenvalues):
    """Each matrix is positive semidefinite."""

    name = "semidefinite cone"

    def spectral(self) -> Function:
        size = self.order * self.count
        return Box(size, 1, np.zeros(size), np.full(size, np.inf))

    @passing_nan
    def prox(self, v: Array, step: Steps) -> Array:
        values, vectors = np.linalg.eigh(smat(self.groups(v)))
        # Eigenvalues ascend, so the product needs only the columns on the smaller side of zero.
        negative = (values < 0.0).sum(axis=1)
        first, last = negative.min(), negative.max()
        if last < self.order - first:
            return v - self._rebuilt(np.minimum(values[:, :last], 0.0), vectors[:, :, :last])
        return self._rebuilt(np.maximum(values[:, first:], 0.0), vectors[:, :, first:])


@dataclass(eq=False, repr=False)
class NegLogDet(OfEigenvalues):
    """−Σ w log det U. A zero weight leaves the constraint U ⪰ 0."""

    weight: Array

    name = "−log det"
    finite = False

    def spectral(self) -> Function:
        return NegLog(self.order * self.count, 1, np.tile(self.weight, self.order))

    def value(self, u: Array) -> float:
        values = self._eigenvalues(u).reshape(self.order, self.count)
        # A projection's zero eigenvalues come back with either sign.
        values[(values < 0.0) & (values >= -1e-13 * values[-1])] = 0.0
        return self.spectral().value(values.ravel())

    def support(self, y: Array) -> tuple[Array, float]:
        return PSDCone(self.count, self.width).support(y)

    def recession(self, direction: Array) -> tuple[Array, float]:
        return PSDCone(self.count, self.width).recession(direction)


@dataclass(eq=False, repr=False)
class MaxEigenvalue(Homogeneous, OfEigenvalues):
    """Σ w λ_max(U)."""

    name = "largest eigenvalue"

    def spectral(self) -> Function:
        return Max(self.count, self.order, self.weight)
