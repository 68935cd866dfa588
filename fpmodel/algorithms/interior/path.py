"""Follows the central path of a cone program's homogeneous embedding, by predictor-corrector steps.

Andersen and Ye, "On a homogeneous algorithm for the monotone complementarity problem".
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, norm
from .conic import Conic
from .direction import StepEquations
from .orthant import Orthant
from .tune import T


class Direction(NamedTuple):
    """Without the growth of the whole iterate at the rate θ = dτ, x moves by −e and z by `dz`."""

    e: Array
    dz: Array
    theta: float
    target: Array
    # These include that growth.
    full_ds: Array
    full_dz: Array
    full_dkappa: float


class CentralPath:
    """The iterate is divided by τ after each step, so a program with no solution makes it diverge."""

    def __init__(self, conic: Conic, equations: StepEquations, embedded: bool, correctors: int) -> None:
        self.conic, self.equations, self.cones = conic, equations, conic.cones
        self.degree = sum(cone.degree for cone in self.cones)
        self.embedded = embedded and self.degree > 0
        self.orthant = self.cones[0] if self.cones and isinstance(self.cones[0], Orthant) else None
        self.correctors = correctors if self.orthant else 0
        self.symmetric = all(cone.symmetric for cone in self.cones)
        linear = not (equations.quadratic or equations.soft)
        self.split = self.symmetric and (T.split == 2 or (T.split == 1 and linear))
        self.shift, self.careful, self.length = T.reg, False, 1.0
        self.solves = 0
        self.progress = 1.0  # the share of the embedding's first residuals that is left
        self._start()
        self._measure()

    def _start(self) -> None:
        """Mehrotra's point: least-squares estimates, pushed inside the cones."""
        conic, equations = self.conic, self.equations
        m, n = conic.G.shape
        centre_s, centre_z = np.zeros((2, m))
        for cone in self.cones:
            centre_s[cone.rows], centre_z[cone.rows] = cone.centre()
        self.x, self.s, self.z, self.kappa = np.zeros(n), centre_s, centre_z, float(self.embedded)
        if not self.symmetric or not self.cones or T.init == 1:
            return
        self._update_cones()
        equations.factor(1e-8, 1e-8)
        if equations.quadratic or equations.soft:
            e, z = equations.system.solve(conic.q, conic.h)
            s = -z
        else:
            e, s = equations.system.solve(np.zeros(n), conic.h)
            s, z = -s, equations.system.solve(conic.q, np.zeros(m))[1]
        s[: conic.equalities] = 0.0
        for v in (s, z):
            v += max(-1.5 * min(cone.depth(v[cone.rows]) for cone in self.cones), 1e-2) * centre_s
        product = s @ z
        self.x, self.s = -e, s + 0.5 * product / (z @ centre_s) * centre_s
        self.z = z + 0.5 * product / (s @ centre_s) * centre_s
        self.kappa *= self.s @ self.z / self.degree

    def _update_cones(self) -> None:
        for cone in self.cones:
            cone.update(self.s[cone.rows], self.z[cone.rows])

    def _measure(self) -> None:
        conic, equations, x, z = self.conic, self.equations, self.x, self.z
        self.image, self.pull = equations.G.apply(x), equations.G.adjoint(z)
        self.primal, self.dual = self.image + conic.h, conic.q - self.pull
        self.primal -= self.s
        self.value = float(conic.q @ x)
        if equations.quadratic:
            self.bent = equations.bend(x)
            self.dual += self.bent
            self.value += 0.5 * float(self.bent @ x)
        if equations.soft:
            missed = conic.softness * z
            self.primal += missed
            self.value += 0.5 * float(missed @ z)
        self.gap = float(self.s @ z)

    def step(self) -> None:
        total = self.gap + self.kappa
        mu = total / max(self.degree + self.embedded, 1)
        size_x, size_z = 1 + norm(self.x), 1 + norm(self.z)
        floor = total + 1e-13 * abs(self.value) + 1e-30
        self.weights = (
            1 / (T.refine * (norm(self.dual) + floor / size_x) + 1e-16 * size_z),
            1 / (T.refine * (norm(self.primal) + floor / size_z) + 1e-16 * size_x),
        )
        self._update_cones()
        balance = (size_z / size_x) ** T.adapt
        self.equations.factor(self.shift * balance, self.shift / balance)
        if self.embedded:
            self.growth = self._solve(self.dual, self.primal + 2 * self.s)
            self.stiffness = total - self._against_residuals(*self.growth)
        move, cut, length = self._direction(1.0, self.s, self.kappa), 1.0, 1.0
        if self.cones:
            primal, dual = self._lengths(move, 1.0)
            length = min(primal, dual)
            sigma = (1 - length) ** 3
            if self.split and not self.embedded:
                sigma = ((self.s + primal * move.full_ds) @ (self.z + dual * move.full_dz) / total) ** 3
            sigma = min(max(sigma, 1e-8), 1.0)
            cut = 1 - sigma if self.embedded else 1.0
            weight = 1.0 if length > 0.1 or T.second == 0 else length
            target = np.zeros(self.s.size)
            for cone in self.cones:
                rows = cone.rows
                target[rows] = cone.target(sigma * mu, weight * move.full_ds[rows], move.full_dz[rows])
            kappa_target = self.kappa - sigma * mu + weight * move.theta * move.full_dkappa if self.embedded else 0.0
            move = self._direction(cut, target, kappa_target)
            if self.correctors:
                move = self._recentred(move, cut, kappa_target, sigma * mu)
        move = self._polished(move, cut)
        self._advance(move, *self._lengths(move, T.frac if T.frac else max(0.99, 1 - (1 - length) / 10 - 1e-4)))
        self.progress *= 1 - self.length * cut * 0.99
        self._measure()

    def _solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        e, dz = self.equations.system.solve(r, s)
        self.solves += 1
        if self.careful:
            e, dz, _, extra = self.equations.refined(r, s, e, dz, self.weights)
            self.solves += extra
        return e, dz

    def _against_residuals(self, e: Array, dz: Array) -> float:
        return float(dz @ self.primal - e @ self.dual)

    def _direction(self, cut: float, target: Array, kappa_target: float) -> Direction:
        """The step that removes the share `cut` of the residuals."""
        e, dz = self._solve(cut * self.dual, cut * self.primal + target)
        theta = 0.0
        if self.embedded:
            # The embedding's last equation, in a form that has no large terms to cancel.
            fall = cut * (self.gap + self.kappa) - self.z @ target - kappa_target
            theta = float((self._against_residuals(e, dz) + fall) / self.stiffness)
            e += theta * self.growth[0]
            dz += theta * self.growth[1]
        return self._completed(e, dz, theta, target, -kappa_target - theta * self.kappa)

    def _completed(self, e: Array, dz: Array, theta: float, target: Array, dkappa: float) -> Direction:
        ds = -target - self.equations.scaled(dz)
        if not theta:
            return Direction(e, dz, theta, target, ds, dz, dkappa)
        ds -= theta * self.s
        return Direction(e, dz, theta, target, ds, dz + theta * self.z, dkappa)

    def _recentred(self, move: Direction, cut: float, kappa_target: float, mu: float) -> Direction:
        assert self.orthant is not None
        rows, lengths = self.orthant.rows, self._lengths(move, 1.0)
        for _ in range(self.correctors):
            if min(lengths) > 0.9:
                break
            primal, dual = (min(1.0, 1.5 * length + 0.1) for length in lengths)
            products = (self.s[rows] + primal * move.full_ds[rows]) * (self.z[rows] + dual * move.full_dz[rows])
            target = move.target.copy()
            target[rows] += self.orthant.recentring(products, mu)
            trial = self._direction(cut, target, kappa_target)
            longer = self._lengths(trial, 1.0)
            if not sum(longer) > 1.01 * sum(lengths):
                break
            move, lengths = trial, longer
        return move

    def _polished(self, move: Direction, cut: float) -> Direction:
        share = cut + move.theta
        right = share * self.primal + move.target + 2 * move.theta * self.s
        e, dz, self.miss, extra = self.equations.refined(share * self.dual, right, move.e, move.dz, self.weights)
        self.solves += extra
        self.careful = self.careful or extra > 0
        if extra:
            move = self._completed(e, dz, move.theta, move.target, move.full_dkappa)
        if self.equations.system.exact:
            # The rows that were eliminated are met exactly, which going through H and back would spoil.
            ds = share * self.primal - self.equations.G.apply(e) + move.theta * self.s
            for cone in self.equations.system.exact:
                move.full_ds[cone.rows] = ds[cone.rows]
        return move

    def _lengths(self, move: Direction, share: float) -> tuple[float, float]:
        """The primal and dual steps that go this share of the way to the boundary."""
        primal = dual = max(share, -move.theta, -move.full_dkappa / self.kappa if self.embedded else 0.0)
        for cone in self.cones:
            least = min(primal, dual) if self.split else max(primal, dual)
            pressures = cone.pressures(move.full_ds[cone.rows], move.full_dz[cone.rows], least)
            primal, dual = max(primal, pressures[0]), max(dual, pressures[1])
        if not self.split:
            primal = dual = max(primal, dual)
        return share / primal, share / dual

    def _advance(self, move: Direction, primal: float, dual: float) -> None:
        tau_primal, tau_dual = 1 + primal * move.theta, 1 + dual * move.theta
        self.x = self.x - (primal / tau_primal) * move.e
        self.s = (self.s + primal * move.full_ds) / tau_primal
        self.z = self.z + (dual / tau_dual) * move.dz
        self.length = min(primal, dual)
        self.kappa = (self.kappa + self.length * move.full_dkappa) / (1 + self.length * move.theta)
        if T.verbose:
            print(f"   val {self.value:.6e} gap {self.gap:.1e} k {self.kappa:.1e} rp {norm(self.primal):.1e} rd {norm(self.dual):.1e} x {norm(self.x):.1e} z {norm(self.z):.1e} a {primal:.3f} {dual:.3f} th {move.theta:.2f} miss {self.miss:.1e} solves {self.solves}")
