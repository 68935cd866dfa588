"""The nonsymmetric cones x ≤ φ(y, z), for φ = y log(z/y) and φ = y^α z^(1−α).

The barrier is F = −log(φ − x) − log y − log z. The scaling and the third-order correction follow Dahl and
Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone optimization".
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...linear.arrays import Array, Index
from ...program.language import greatest, is_symbolic, number, possibly, repeat, variable, zeros
from .orthant import Barrier

_NEXT, _PREVIOUS = np.array([1, 2, 0]), np.array([2, 0, 1])
_NEAR, _FAR = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
# Shares of the longest conceivable step, at which the cones are tested.
_TRIAL_STEPS = np.concatenate([[0.998, 0.994, 0.985, 0.97, 0.95, 0.92, 0.88], 0.83 * 0.9 ** np.arange(13)])


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)


def _outer_sum(factors: Array, v: Array) -> Array:
    return np.einsum("kij,kj->ij", factors, np.einsum("kij,ij->kj", factors, v))


def _exit_pressure(inside: Callable[[Array, Index], Array], v: Array, step: Array, pressure: float) -> float:
    """The reciprocal of a step that stays inside, and is not much shorter than the longest one."""
    if is_symbolic(v, step):
        # A program's trials are cheap one at a time, where NumPy's are cheap all at once.
        trial = SimpleNamespace(pressure=variable(pressure), cut=variable(0.01))
        for _ in repeat(
            lambda: (trial.pressure < 1e12) & ~inside(v + step / trial.pressure, slice(None)).all(), trial
        ):
            trial.pressure, trial.cut = trial.pressure / (1 - trial.cut), np.minimum(2.5 * trial.cut, 0.15)
        return trial.pressure
    leaving = np.flatnonzero(~inside(v + step / pressure, slice(None)))
    if not leaving.size:
        return pressure
    v, step = v[:, None, leaving], step[:, None, leaving]
    while pressure < 1e12:
        passed: Any = inside(v + step * (_TRIAL_STEPS[:, None] / pressure), leaving).all(axis=1)
        if passed[-1]:
            return pressure / _TRIAL_STEPS[passed.argmax()]
        pressure /= _TRIAL_STEPS[-1]
    return np.inf


class Hypograph(Barrier):
    """Vectors have shape (3, count). Both kinds have −∇²φ = bend · vvᵀ, where v = (1/y, −1/z)."""

    symmetric = False

    def __init__(self, rows: slice) -> None:
        self.rows, self.degree = rows, rows.stop - rows.start
        self.count = self.degree // 3

    def holds(self, s: Array, cones: Index) -> Array:
        """Whether x < φ(y, z), for some of the cones, given y, z ≥ 0."""
        raise NotImplementedError

    def shape(self, y: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        """φ, its two partial derivatives, and the bend."""
        raise NotImplementedError

    def bend_shares(self) -> tuple[Array | float, Array | float]:
        """The logarithmic derivatives of the bend in y and z."""
        raise NotImplementedError

    def dual_holds(self, z: Array, cones: Index) -> Array:
        """Whether z is inside the dual cone, given z[0] ≤ 0 ≤ z[2]."""
        raise NotImplementedError

    def shadow(self, z: Array) -> Array:
        """The point at which −∇F is z."""
        raise NotImplementedError

    def groups(self) -> Array:
        return np.tile(np.arange(self.count), 3)

    def centre(self) -> tuple[Array, Array]:
        y, z = np.full(self.count, self.START[0]), np.full(self.count, self.START[1])
        height, slope_y, slope_z, _ = self.shape(y, z)
        room = self.START[2]
        dual = [np.full(self.count, -1 / room), slope_y / room + 1 / y, slope_z / room + 1 / z]
        return np.concatenate([height - room, y, z]), np.concatenate(dual)

    # y, z and φ − x near the point that equals its own −∇F.
    START: tuple[float, float, float]

    def update(self, s: Array, z: Array) -> None:
        self.s, self.z = s, z = s.reshape(3, -1), z.reshape(3, -1)
        height, slope_y, slope_z, bend = self.shape(s[1], s[2])
        self.room = room = height - s[0]
        self.normal = np.stack([np.full(self.count, -1.0), slope_y, slope_z]) / room
        self.inverse, self.bend = 1 / s[1:], bend / room
        self.pull = self.normal.copy()
        self.pull[1:] += self.inverse
        self.shadow_s = self.shadow(z)
        product = _inner(s, z)
        mu = product / 3
        off_s, off_z = s - mu * self.shadow_s, z - mu * self.pull
        off = _inner(off_s, off_z)
        axis = z[_NEXT] * off_z[_PREVIOUS] - z[_PREVIOUS] * off_z[_NEXT]
        factors = np.stack(
            [s / np.sqrt(product), off_s / np.sqrt(off), axis / np.sqrt(mu * self._energy(axis))]
        )
        # On the central path the secant pairs coincide, and the inverse Hessian satisfies both.
        central = ~(off > 1e-7 * product)
        self.factors = (
            np.where(central, self._inverse_hessian() / np.sqrt(mu), factors)
            if possibly(central.any())
            else factors
        )

    def _energy(self, v: Array) -> Array:
        """vᵀ ∇²F v."""
        y, z = v[1:] * self.inverse
        return _inner(self.normal, v) ** 2 + self.bend * (y - z) ** 2 + y * y + z * z

    def _inverse_hessian(self) -> Array:
        """Three vectors whose outer products sum to ∇²F⁻¹."""
        factors = zeros(3, 3, self.count)
        factors[0, 0] = self.room
        factors[1] = self.s * 0.5**0.5
        factors[1, 0] += self.room * 0.5**0.5
        factors[2, 1:] = self.s[1:] / np.sqrt(2 + 4 * self.bend)
        factors[2, 2] *= -1
        factors[2, 0] = self.room * _inner(self.normal, factors[2])
        return factors

    def times(self, dz: Array) -> Array:
        return _outer_sum(self.factors, dz.reshape(3, -1)).ravel()

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        # In the dual space the target is z − μ·pull − ½ ∇³F[ds, ∇²F⁻¹ dz]; H brings it here.
        third = self._third(ds.reshape(3, -1), _outer_sum(self._inverse_hessian(), dz.reshape(3, -1)))
        return (self.s - mu * self.shadow_s - _outer_sum(self.factors, 0.5 * third)).ravel()

    def _third(self, u: Array, v: Array) -> Array:
        """∇³F[u, v]."""
        (uy, uz), (vy, vz) = u[1:] * self.inverse, v[1:] * self.inverse
        rise_u, rise_v, turn_u, turn_v = _inner(self.normal, u), _inner(self.normal, v), uy - uz, vy - vz
        both = turn_u * turn_v
        third = self.normal * (-2 * rise_u * rise_v - self.bend * both)
        mixed = rise_u * turn_v + rise_v * turn_u
        share_y, share_z = self.bend_shares()
        third[1] += (
            self.bend * (share_y * both - uy * turn_v - vy * turn_u - mixed) - 2 * uy * vy
        ) * self.inverse[0]
        third[2] += (
            self.bend * (share_z * both + uz * turn_v + vz * turn_u + mixed) - 2 * uz * vz
        ) * self.inverse[1]
        return third

    def pressures(self, ds: Array, dz: Array, least: float) -> tuple[float, float]:
        ds, dz = ds.reshape(3, -1), dz.reshape(3, -1)
        primal = greatest(least, -number((ds[1:] * self.inverse).min()))
        dual = greatest(least, -number((dz[::2] / self.z[::2]).min()))
        return _exit_pressure(self.holds, self.s, ds, primal), _exit_pressure(
            self.dual_holds, self.z, dz, dual
        )

    def pattern(self) -> tuple[Array, Array]:
        places = np.arange(self.degree).reshape(3, -1)
        return places[_NEAR].ravel(), places[_FAR].ravel()

    def entries(self) -> Array:
        entries = np.einsum("kij,kij->ij", self.factors[:, _NEAR], self.factors[:, _FAR])
        entries[:3] *= 1 + 1e-15  # so that rounding cannot make the block indefinite
        return -entries.ravel()


class Exponential(Hypograph):
    START = (0.8051, 1.2909, 1.208)

    def holds(self, s: Array, cones: Index) -> Array:
        return s[0] < s[1] * np.log(s[2] / s[1])

    def dual_holds(self, z: Array, cones: Index) -> Array:
        return z[1] > z[0] * (1 + np.log(z[2] / -z[0]))

    def shape(self, y: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        logarithm = np.log(z / y)
        return y * logarithm, logarithm - 1, y / z, y

    def bend_shares(self) -> tuple[float, float]:
        return 1.0, 0.0

    def shadow(self, z: Array) -> Array:
        # With q = (φ − x)/y, the equations reduce to q + log(1 + q) = margin.
        a = -z[0]
        margin = z[1] / a + 1 + np.log(z[2] / a)
        q = np.maximum(margin / 2, margin - np.log1p(margin))
        for _ in range(3):
            q -= (q + np.log1p(q) - margin) * (1 + q) / (2 + q)
        y, last = 1 / (a * q), (1 + 1 / q) / z[2]
        return np.stack([y * np.log(last / y) - 1 / a, y, last])


class Geometric(Hypograph):
    START = (1.12, 1.12, 1.7)

    def __init__(self, rows: slice, exponent: Array) -> None:
        super().__init__(rows)
        self.alpha, self.beta = exponent, 1 - exponent

    def holds(self, s: Array, cones: Index) -> Array:
        return s[0] < s[2] * (s[1] / s[2]) ** self.alpha[cones]

    def _dual_margin(self, z: Array, cones: Index) -> Array:
        alpha, beta = self.alpha[cones], self.beta[cones]
        return alpha * np.log(z[1] / (alpha * -z[0])) + beta * np.log(z[2] / (beta * -z[0]))

    def dual_holds(self, z: Array, cones: Index) -> Array:
        return self._dual_margin(z, cones) > 0

    def shape(self, y: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        mean = z * (y / z) ** self.alpha
        return mean, self.alpha * mean / y, self.beta * mean / z, self.alpha * self.beta * mean

    def bend_shares(self) -> tuple[Array, Array]:
        return self.alpha, self.beta

    def shadow(self, z: Array) -> Array:
        # With q = (φ − x)/φ, the equations reduce to α log(1 + q/α) + β log(1 + q/β) = margin.
        alpha, beta, margin = self.alpha, self.beta, self._dual_margin(z, slice(None))
        q = np.expm1(margin) / 2
        for _ in range(4):
            miss = alpha * np.log1p(q / alpha) + beta * np.log1p(q / beta) - margin
            q -= miss / (alpha / (alpha + q) + beta / (beta + q))
        y, last = (1 + alpha / q) / z[1], (1 + beta / q) / z[2]
        return np.stack([last * (y / last) ** alpha + 1 / z[0], y, last])
