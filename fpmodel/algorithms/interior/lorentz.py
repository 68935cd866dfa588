"""Second-order cones of any widths, with Nesterov-Todd scaling.

Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", gives the formulas.
"""

import numpy as np

from ...linear.arrays import Array
from ...program.language import number
from .orthant import Barrier

_WIDEST_NARROW, _FEWEST_NARROW = 4, 300


class Lorentz(Barrier):
    """The heads of all cones come first; `owner` names the cone of each row after them.

    H = η²(2wwᵀ − J) enters the linear system as η²(I + ppᵀ − mmᵀ), through two extra unknowns a cone.
    That of a narrow cone has fewer entries as it stands, which among many cones is worth a little accuracy.
    """

    def __init__(self, rows: slice, count: int, owner: Array) -> None:
        self.rows, self.degree, self.owner = rows, count, owner
        self.cone = np.concatenate([np.arange(count), owner])
        self.signs = np.concatenate([np.ones(count), np.full(owner.size, -1.0)])
        wide = (np.bincount(self.cone) > _WIDEST_NARROW) | (count < _FEWEST_NARROW)
        self.extra, self.pivots = 2 * int(wide.sum()), np.repeat([1.0, -1.0], wide.sum())
        self.in_wide, self.in_narrow = np.flatnonzero(wide[self.cone]), np.flatnonzero(~wide[self.cone])
        self.partner = (np.cumsum(wide) - 1)[self.cone[self.in_wide]]
        # The pairs of rows in each narrow cone, those of a row with itself first.
        rows_by_cone = self.in_narrow[np.argsort(self.cone[self.in_narrow], kind="stable")]
        pairs = [(self.in_narrow, self.in_narrow)]
        for apart in range(1, _WIDEST_NARROW):
            near, far = rows_by_cone[:-apart], rows_by_cone[apart:]
            pairs.append((near[together := self.cone[near] == self.cone[far]], far[together]))
        self.near, self.far = (np.concatenate(part) for part in zip(*pairs, strict=True))
        self.metric = self.signs[self.near] * (self.near == self.far)
        self.margins = 2.0 + 2e-15 * (
            self.near == self.far
        )  # so that rounding cannot make a block indefinite

    def groups(self) -> Array:
        return self.cone

    def centre(self) -> tuple[Array, Array]:
        return np.maximum(self.signs, 0), np.maximum(self.signs, 0)

    def _sums(self, v: Array) -> Array:
        return np.bincount(self.cone, v)

    def _tail_norms(self, tails: Array) -> Array:
        return np.sqrt(np.bincount(self.owner, tails * tails, self.degree))

    def depth(self, v: Array) -> float:
        return number((v[: self.degree] - self._tail_norms(v[self.degree :])).min())

    def _normalised(self, v: Array) -> tuple[Array, Array]:
        head, length = v[: self.degree], self._tail_norms(v[self.degree :])
        size = np.sqrt((head - length) * (head + length))
        return v / size[self.cone], size

    def update(self, s: Array, z: Array) -> None:
        self.s = s
        self.unit_s, self.size_s = self._normalised(s)
        self.unit_z, self.size_z = self._normalised(z)
        twice_gamma = np.sqrt(2 + 2 * self._sums(self.unit_s * self.unit_z))
        self.w = (self.unit_s + self.signs * self.unit_z) / twice_gamma[self.cone]
        self.eta_squared = (self.size_s / self.size_z)[self.cone]
        # The reflection 2vvᵀ − J squares to 2wwᵀ − J.
        root = self.w.copy()
        root[: self.degree] += 1
        self.root = root / np.sqrt(root[: self.degree])[self.cone]
        self.point = self._boost(self.unit_z)

    def _boost(self, v: Array) -> Array:
        return self.root * self._sums(self.root * v)[self.cone] - self.signs * v

    def times(self, dz: Array) -> Array:
        return self.eta_squared * (self.w * (2 * self._sums(self.w * dz))[self.cone] - self.signs * dz)

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        count, cone, point = self.degree, self.cone, self.point
        left, right = self.signs * self._boost(self.signs * ds), self._boost(dz)
        product = left[:count][cone] * right + right[:count][cone] * left
        product[:count] = self._sums(left * right) - mu
        head = self._sums(self.signs * point * product)
        quotient = (product - head[cone] * point) / point[:count][cone]
        quotient[:count] = head
        return self.s + self._boost(quotient) / self.size_z[cone]

    def _pressure(self, unit: Array, size: Array, step: Array) -> float:
        count = self.degree
        along = self._sums(self.signs * unit * step)
        across = step[count:] - ((along + step[:count]) / (unit[:count] + 1))[self.owner] * unit[count:]
        return number(((self._tail_norms(across) - along) / size).max())

    def pressures(self, ds: Array, dz: Array, least: float) -> tuple[float, float]:
        return self._pressure(self.unit_s, self.size_s, ds), self._pressure(self.unit_z, self.size_z, dz)

    def pattern(self) -> tuple[Array, Array]:
        own, size = self.in_wide, self.cone.size
        extra = np.arange(size, size + self.extra)
        partners = [self.far, own, size + self.partner, size + self.extra // 2 + self.partner, extra]
        return np.concatenate([self.near, own, own, own, extra]), np.concatenate(partners)

    def entries(self) -> Array:
        parts = []
        if self.near.size:
            products = self.margins * self.w[self.near] * self.w[self.far]
            parts.append(self.eta_squared[self.near] * (self.metric - products))
        if self.extra:
            count, own = self.degree, self.in_wide
            length = self._tail_norms(self.w[count:]) + 1e-300
            stretch = self.w[:count] + length
            axis = self.w / length[self.cone]
            axis[:count] = 1
            axis *= np.sqrt(self.eta_squared)
            grown = axis * np.sqrt(length * stretch)[self.cone]
            shrunk = self.signs * axis * np.sqrt(length / stretch)[self.cone]
            parts += [-self.eta_squared[own], grown[own], shrunk[own], self.pivots]
        return np.concatenate(parts)
