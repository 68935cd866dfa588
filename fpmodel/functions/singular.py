"""Norms of the singular values of matrices. A group is a matrix flattened in C order."""

from dataclasses import dataclass

import numpy as np

from ..linear.arrays import Array, Steps
from ..linear.timings import gram_eigen_seconds, singular_seconds
from .base import if_within, passing_nan
from .jacobians import Jacobian, LowRankJacobian, SpectralJacobian, divided_differences
from .norms import Homogeneous, NormInf, column_norms
from .roots import TINY
from .symmetric import outers_on_spectrum


@dataclass(eq=False, repr=False)
class OfSingularValues(Homogeneous):
    """A norm of each matrix's singular values.

    Ding, Sun, Sun and Toh, "Spectral operators of matrices", gives the Jacobian.
    """

    rows: int

    recordable = has_interior_steps = False

    @property
    def rank(self) -> int:
        return min(self.rows, self.width // self.rows)

    @property
    def cost(self) -> float:
        return singular_seconds(self.count, self.rank, self.width)

    def shrunk(self, values: Array, step: Steps) -> Array:
        """The prox on singular values of shape (count, rank)."""
        raise NotImplementedError

    def shrunk_jacobian(self, values: Array, step: Steps) -> Jacobian:
        raise NotImplementedError

    @passing_nan
    def prox(self, v: Array, step: Steps) -> Array:
        left, values, right = np.linalg.svd(self._wide(self.groups(v).T), full_matrices=False)
        return self._flat((left * self.shrunk(values, step)[:, None, :]) @ right).T.ravel()

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        left, values, right = np.linalg.svd(self._wide(self.groups(v).T), full_matrices=False)
        moved, inner = self.shrunk(values, step), self.shrunk_jacobian(values, step)
        assert isinstance(inner, LowRankJacobian)
        slopes = inner.diagonal.reshape(self.rank, self.count).T
        even = divided_differences(values, moved, slopes)
        # With its floor, a ratio at a zero singular value is the slope there.
        floor = 1e-14 * values[:, :1] + TINY
        tops, bottoms = moved + floor * slopes, values + floor
        odd = (tops[:, :, None] + tops[:, None, :]) / (bottoms[:, :, None] + bottoms[:, None, :])
        outside = (tops / bottoms)[:, :, None]
        straight, crossed = 0.5 * (even + odd) - outside, 0.5 * (even - odd)
        each = np.arange(self.rank)

        def act(directions: Array) -> Array:
            half = left.mT @ self._wide(directions)
            turned = half @ right.mT
            image = straight * turned + crossed * turned.mT
            if inner.outers:
                image[..., each, each] += outers_on_spectrum(inner, turned[..., each, each])
            return self._flat(left @ (image @ right + outside * half))

        return SpectralJacobian(act, self.count)

    def _wide(self, vectors: Array) -> Array:
        """Vectors of shape (..., width) as matrices, transposed if they are tall."""
        matrices = np.ascontiguousarray(vectors).reshape(*vectors.shape[:-1], self.rows, -1)
        return matrices if self.rows == self.rank else matrices.mT

    def _flat(self, matrices: Array) -> Array:
        return (matrices if self.rows == self.rank else matrices.mT).reshape(*matrices.shape[:-2], self.width)

    def _singular_values(self, u: Array) -> Array:
        if not np.isfinite(u).all():
            return np.full((self.count, self.rank), np.nan)
        return np.linalg.svd(self._wide(self.groups(u).T), compute_uv=False)


@dataclass(eq=False, repr=False)
class Nuclear(OfSingularValues):
    """Σ w·(the sum of the singular values)."""

    name = "nuclear norm"

    @property
    def cost(self) -> float:
        return gram_eigen_seconds(self.count, self.rank, self.width)

    def value(self, u: Array) -> float:
        return float(self.weight @ self._singular_values(u).sum(axis=1))

    def shrunk(self, values: Array, step: Steps) -> Array:
        return np.maximum(values - (step * self.weight)[:, None], 0.0)

    def shrunk_jacobian(self, values: Array, step: Steps) -> Jacobian:
        return LowRankJacobian((step * self.weight <= values.T).astype(float).ravel())

    @passing_nan
    def prox(self, v: Array, step: Steps) -> Array:
        groups, pull = self.groups(v), step * self.weight
        # The Gram matrix gives a relative error of about eps·‖V‖/pull.
        if not (pull > 1e-4 * column_norms(groups)).all():
            return super().prox(v, step)
        matrices = self._wide(groups.T)
        squares, left = np.linalg.eigh(matrices @ matrices.mT)
        floor = (pull * pull)[:, None]
        first = (squares <= floor).sum(axis=1).min()
        left = left[:, :, first:]
        gains = 1.0 - np.sqrt(floor / np.maximum(squares[:, first:], floor))
        return self._flat((left * gains[:, None, :]) @ (left.mT @ matrices)).T.ravel()

    def conjugate(self, y: Array) -> float:
        return if_within(0.0, self._singular_values(y)[:, 0] - self.weight, self.weight)


@dataclass(eq=False, repr=False)
class Spectral(OfSingularValues):
    """Σ w·(the largest singular value)."""

    name = "spectral norm"

    def value(self, u: Array) -> float:
        return float(self.weight @ self._singular_values(u)[:, 0])

    def shrunk(self, values: Array, step: Steps) -> Array:
        capped = NormInf(self.count, self.rank, self.weight).prox(values.T.ravel(), step)
        return capped.reshape(self.rank, self.count).T

    def shrunk_jacobian(self, values: Array, step: Steps) -> Jacobian:
        return NormInf(self.count, self.rank, self.weight).jacobian(values.T.ravel(), step)

    def conjugate(self, y: Array) -> float:
        return if_within(0.0, self._singular_values(y).sum(axis=1) - self.weight, self.weight)
