"""Semidefinite cones of one order, with Nesterov-Todd scaling."""

import math

import numpy as np

from ...linear.arrays import Array
from .orthant import Barrier
from .rules import packed_places


class Semidefinite(Barrier):
    """The packed matrices lie one after another.

    With R = `forward` and R⁻¹ = `backward`, both RᵀZR and R⁻¹SR⁻ᵀ are diag(`values`), and H is the
    congruence with RRᵀ. It is always applied in two halves, which keeps small eigenvalues accurate.
    """

    def __init__(self, rows: slice, order: int) -> None:
        self.rows, self.order = rows, order
        self.width = order * (order + 1) // 2
        self.count = (rows.stop - rows.start) // self.width
        self.degree = self.count * order
        self.near, self.far = np.nonzero(np.arange(order)[:, None] <= np.arange(order))
        self.flat = self.near * order + self.far
        self.factors = np.where(self.near == self.far, 1.0, math.sqrt(2))
        self.halves = self.factors / 2
        self.places = packed_places(order)
        self.identity = np.eye(order)

    def unpack(self, v: Array) -> Array:
        return (v.reshape(-1, self.width) / self.factors).take(self.places, axis=1)

    def pack(self, matrices: Array) -> Array:
        # Rounding errors cancel only in the mean of both triangles.
        twice = (matrices + matrices.mT).reshape(-1, self.order**2)
        return (twice.take(self.flat, axis=1) * self.halves).ravel()

    def groups(self) -> Array:
        return np.repeat(np.arange(self.count), self.width)

    def centre(self) -> tuple[Array, Array]:
        identities = np.tile(self.pack(self.identity), self.count)
        return identities, identities

    def depth(self, v: Array) -> float:
        return float(np.linalg.eigvalsh(self.unpack(v)).min())

    def update(self, s: Array, z: Array) -> None:
        self.s = s
        roots = np.linalg.cholesky(self.unpack(np.concatenate([s, z])))
        root_s, root_z = roots[: self.count], roots[self.count :]
        left, self.values, right = np.linalg.svd(root_z.mT @ root_s)
        shrink = self.values[:, None, :] ** -0.5
        self.forward = root_s @ right.mT * shrink
        self.backward = (root_z @ left * shrink).mT
        self.whiten = np.concatenate([self.backward, self.forward.mT]) * np.concatenate([shrink, shrink]).mT

    def sandwich(self, outer: Array, v: Array) -> Array:
        """outer · V · outerᵀ, a row for each cone."""
        return self.pack(outer @ self.unpack(v) @ outer.mT).reshape(self.count, self.width)

    def _congruence(self, half: Array, v: Array) -> Array:
        return self.pack(half @ (half.mT @ self.unpack(v) @ half) @ half.mT)

    def times(self, dz: Array) -> Array:
        return self._congruence(self.forward, dz)

    def divide(self, ds: Array) -> Array:
        """H⁻¹ ds."""
        return self._congruence(self.backward.mT, ds)

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        product = self.backward @ self.unpack(ds) @ self.backward.mT
        product = product @ (self.forward.mT @ self.unpack(dz) @ self.forward) - mu * self.identity
        quotient = (product + product.mT) / (self.values[:, :, None] + self.values[:, None, :])
        return self.s + self.pack(self.forward @ quotient @ self.forward.mT)

    def pressures(self, ds: Array, dz: Array, least: float) -> tuple[float, float]:
        steps = self.whiten @ self.unpack(np.concatenate([ds, dz])) @ self.whiten.mT
        lowest = np.linalg.eigvalsh(steps)[:, 0]
        return -float(lowest[: self.count].min()), -float(lowest[self.count :].min())
