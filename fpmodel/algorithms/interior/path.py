"""Follows the central path of a cone program, or of its homogeneous embedding.

Mehrotra, "On the implementation of a primal-dual interior point method"; Andersen and Ye, "On a homogeneous
algorithm for the monotone complementarity problem".
"""

from typing import NamedTuple

import numpy as np

from ...linear.arrays import Array, norm
from ...program.language import clipped, greatest, least, number, possibly, select, surely, variable, zeros
from .direction import StepEquations
from .orthant import Orthant
from .system import is_polyhedral

# The error that a solve may add to a residual, as a share of that residual.
_SOLVE_ACCURACY = 1e-3
# A step whose error is this many times too large is worked out again, more carefully.
_RUINOUS = 300
_MOST_FACTORISATIONS = 5
# How much the linear solves are distrusted. The level only rises.
_ROUGH, _UNCHECKED, _LAST_CHECKED, _ALL_CHECKED = range(4)


class Iterate(NamedTuple):
    """With τ = 1, so that a program with no solution makes the embedding's iterates diverge."""

    x: Array
    s: Array
    z: Array
    kappa: float
    image: Array  # G x
    pull: Array  # Gᵀz
    bent: float  # the norm of the quadratic part's gradient
    primal: Array
    dual: Array
    primal_norm: float
    dual_norm: float
    value: float
    gap: float


class Direction(NamedTuple):
    """The whole iterate grows at the rate θ = dτ. Besides that, x moves by −e and z by `own_dz`."""

    e: Array
    own_dz: Array
    theta: float
    # These three include the growth.
    ds: Array
    dz: Array
    dkappa: float
    # The reciprocals of the primal and dual steps to the boundary, if those are under about 1.
    pressures: tuple[float, float]

    def lengths(self, share: float = 1.0) -> tuple[float, float]:
        return share / greatest(self.pressures[0], share), share / greatest(self.pressures[1], share)


class Aim(NamedTuple):
    """A step removes the share `cut` of the residuals, and has ds + H dz = −target and dκ + κθ = −`kappa`."""

    cut: float
    target: Array
    kappa: float


class CentralPath:
    def __init__(self, equations: StepEquations, embedded: bool, correctors: int, fitted: bool) -> None:
        """A `fitted` start comes from least squares, where the cones allow that."""
        self.equations, self.conic, self.cones = equations, equations.conic, equations.conic.cones
        self.degree = sum(cone.degree for cone in self.cones)
        self.embedded = embedded and self.degree > 0
        self.orthant = self.cones[0] if self.cones and isinstance(self.cones[0], Orthant) else None
        self.polyhedral = is_polyhedral(self.conic)
        # They centre the orthant alone, which seldom pays while other cones cut the steps short.
        self.correctors = correctors if self.polyhedral or embedded else 0
        linear = not (equations.quadratic or equations.soft)
        self.separate_lengths = self.polyhedral and (linear or not embedded)
        self.caution = _LAST_CHECKED if equations.system.exact else _ROUGH
        self.length = variable(1.0)
        self.progress = 1.0  # the share of the first residuals that the steps should have left
        self.unit, self.dual_unit = np.zeros((2, self.conic.h.size))
        for cone in self.cones:
            self.unit[cone.rows], self.dual_unit[cone.rows] = cone.centre()
        self.start(fitted)

    def start(self, fitted: bool) -> None:
        if fitted and self.cones and all(cone.symmetric for cone in self.cones):
            self.at = self._fitted()
        else:
            self.at = self._measured(
                np.zeros(self.conic.q.size), self.unit, self.dual_unit, 1.0 * self.embedded
            )

    def resume(self, x: Array, s: Array, z: Array, share: float) -> None:
        """Start this share of the way from an earlier solution to the centre, and so off the boundary.

        Skajaa, Andersen and Ye, "Warmstarting the homogeneous and self-dual interior point method".
        """
        s, z = s + share * (self.unit - s), z + share * (self.dual_unit - z)
        self.at = self._measured((1 - share) * x, s, z, self.embedded * number(s @ z) / max(self.degree, 1))

    def _fitted(self) -> Iterate:
        conic, equations, unit = self.conic, self.equations, self.unit
        (m, n), linear = conic.G.shape, not (equations.quadratic or equations.soft)
        for cone in self.cones:
            cone.update(unit[cone.rows], unit[cone.rows])
        equations.factor(1.0, rough=self.caution == _ROUGH)
        e, s = equations.system.solve(np.zeros(n) if linear else conic.q, conic.h)
        z = equations.system.solve(conic.q, np.zeros(m))[1] if linear else s
        s = -s
        s[: conic.equalities] = 0.0
        for v in (s, z):
            v += greatest(-1.5 * least(*(cone.depth(v[cone.rows]) for cone in self.cones)), 1e-2) * unit
        half = 0.5 * number(s @ z)
        s, z = s + half / (z @ unit) * unit, z + half / (s @ unit) * unit
        return self._measured(-e, s, z, self.embedded * number(s @ z) / self.degree)

    def _measured(self, x: Array, s: Array, z: Array, kappa: float) -> Iterate:
        conic, equations = self.conic, self.equations
        image, pull = equations.G.apply(x), equations.G.adjoint(z)
        primal, dual = image + conic.h - s, conic.q - pull
        value, bent = number(conic.q @ x), 0.0
        if equations.quadratic:
            gradient = equations.bend(x)
            dual = dual + gradient
            value, bent = value + 0.5 * number(gradient @ x), norm(gradient)
        if equations.soft:
            missed = conic.softness * z
            primal = primal + missed
            value += 0.5 * number(missed @ z)
        residuals = primal, dual, norm(primal), norm(dual)
        return Iterate(x, s, z, kappa, image, pull, bent, *residuals, value, number(s @ z))

    def _prepare(self, widest: float = 1e3) -> float:
        """Scale the cones at the iterate. Returns the size of z over that of x, within `widest` of 1."""
        at = self.at
        size_x, size_z = 1 + norm(at.x), 1 + norm(at.z)
        # An error matters when it is large beside the residual, and its effect large beside the gap.
        floor = at.gap + at.kappa + 1e-13 * abs(at.value) + 1e-30
        self.weights = (
            1 / (_SOLVE_ACCURACY * (at.dual_norm + floor / size_x) + 1e-15 * size_z),
            1 / (_SOLVE_ACCURACY * (at.primal_norm + floor / size_z) + 1e-15 * size_x),
        )
        for cone in self.cones:
            cone.update(at.s[cone.rows], at.z[cone.rows])
        return clipped(size_z / size_x, 1 / widest, widest)

    def plain_step(self, widest: float) -> None:
        """A step that trusts its linear solves."""
        self.equations.factor(self._prepare(widest), rough=False)
        self.at = self._taken(*self._search())[0]

    def step(self) -> None:
        balance = self._prepare()
        for _ in range(_MOST_FACTORISATIONS):
            self.equations.factor(balance, rough=self.caution == _ROUGH)
            aim, move = self._search()
            if self.caution >= _LAST_CHECKED:
                move, error = self._polished(aim, move)
                after = self._taken(aim, move)[0]
                if error < _RUINOUS or not self.equations.changed:
                    break
            else:
                after, error = self._taken(aim, move)
                if not error < 1:
                    was_rough = self.caution == _ROUGH and self.equations.system.rough
                    self.caution = _UNCHECKED if was_rough else _LAST_CHECKED
                if error < _RUINOUS:
                    break
        self.at = after
        self.progress *= 1 - 0.99 * self.length * aim.cut

    def _search(self) -> tuple[Aim, Direction]:
        """The predictor and the correctors."""
        at = self.at
        total = at.gap + at.kappa
        if self.embedded:
            self.growth = self._solve(at.dual, at.primal + 2 * at.s)
            self.stiffness = total - self._against_residuals(*self.growth)
        aim = Aim(1.0, at.s, at.kappa)
        move = self._direction(aim)
        if not self.cones:
            return aim, move
        primal, dual = move.lengths()
        length = least(primal, dual)
        left = 1 - length
        if not self.embedded:
            change = primal * (move.ds @ at.z) + dual * (at.s @ move.dz) + primal * dual * (move.ds @ move.dz)
            left = 1 + change / total
        sigma = clipped(left * left * left, 1e-8, 1.0)
        mu = sigma * total / (self.degree + self.embedded)
        # A predictor that is cut very short says little about the curvature at a full step.
        trust = select(length > 0.1, 1.0, length)
        target, ds = zeros(at.s.size), move.ds if surely(trust == 1) else trust * move.ds
        for cone in self.cones:
            target[cone.rows] = cone.target(mu, ds[cone.rows], move.dz[cone.rows])
        kappa = at.kappa - mu + trust * move.theta * move.dkappa
        aim = Aim(1 - sigma, target, kappa) if self.embedded else Aim(1.0, target, 0.0)
        return self._recentred(aim, self._direction(aim), mu)

    def _recentred(self, aim: Aim, move: Direction, mu: float) -> tuple[Aim, Direction]:
        for _ in range(self.correctors):
            if self.orthant is None or min(move.lengths()) > 0.9:
                break
            rows, target = self.orthant.rows, aim.target.copy()
            primal, dual = (min(1.0, 1.5 * length + 0.1) for length in move.lengths())
            target[rows] += self.orthant.recentring(primal * move.ds[rows], dual * move.dz[rows], mu)
            trial = self._direction(aim._replace(target=target))
            if not sum(trial.lengths()) > 1.01 * sum(move.lengths()):
                break
            aim, move = aim._replace(target=target), trial
        return aim, move

    def _solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        e, dz = self.equations.system.solve(r, s)
        return (
            self.equations.refined(r, s, e, dz, self.weights)[:2] if self.caution == _ALL_CHECKED else (e, dz)
        )

    def _against_residuals(self, e: Array, dz: Array) -> float:
        return number(dz @ self.at.primal - e @ self.at.dual)

    def _direction(self, aim: Aim) -> Direction:
        at = self.at
        if not self.embedded:
            return self._completed(aim, *self._solve(at.dual, at.primal + aim.target), 0.0)
        e, dz = self._solve(aim.cut * at.dual, aim.cut * at.primal + aim.target)
        # The embedding's last equation, in a form that has no large terms to cancel.
        fall = aim.cut * (at.gap + at.kappa) - number(at.z @ aim.target) - aim.kappa
        theta = (self._against_residuals(e, dz) + fall) / self.stiffness
        return self._completed(aim, e + theta * self.growth[0], dz + theta * self.growth[1], theta)

    def _completed(self, aim: Aim, e: Array, own_dz: Array, theta: float) -> Direction:
        at, exact = self.at, self.equations.system.exact
        ds, dz = -aim.target, own_dz
        if possibly(theta):
            ds = ds - theta * at.s
            dz = own_dz + theta * at.z
        if exact:
            # Eliminated rows are met exactly, which going through H and back would spoil.
            direct = (aim.cut + theta) * at.primal - self.equations.G.apply(e) + theta * at.s
        dkappa = -aim.kappa - theta * at.kappa
        primal = dual = greatest(0.99, -theta, -dkappa / at.kappa if self.embedded else 0.0)
        for cone in self.cones:
            part = ds[cone.rows]
            if cone in exact:
                part[:] = direct[cone.rows]
            else:
                part -= cone.times(own_dz[cone.rows])
            pressures = cone.pressures(part, dz[cone.rows], greatest(primal, dual))
            primal, dual = greatest(primal, pressures[0]), greatest(dual, pressures[1])
        if not self.separate_lengths:
            primal = dual = greatest(primal, dual)
        return Direction(e, own_dz, theta, ds, dz, dkappa, (primal, dual))

    def _polished(self, aim: Aim, move: Direction) -> tuple[Direction, float]:
        at, share = self.at, aim.cut + move.theta
        right = share * at.primal + aim.target + 2 * move.theta * at.s
        e, dz, miss, solves = self.equations.refined(
            share * at.dual, right, move.e, move.own_dz, self.weights
        )
        if not solves:
            return move, miss
        self.caution = _ALL_CHECKED if self.embedded else self.caution
        return self._completed(aim, e, dz, move.theta), miss

    def _taken(self, aim: Aim, move: Direction) -> tuple[Iterate, float]:
        """The next iterate, and the weighted excess of its residuals over those of an exact step."""
        at, equations = self.at, self.equations
        # Curved cones need more room after a short step.
        share = 0.99 if self.polyhedral else 0.9 + 0.09 * least(*move.lengths())
        if self.polyhedral and self.correctors:  # as do correctors, to bring outliers back
            share = 0.7 + 0.29 * least(*move.lengths())
        primal, dual = move.lengths(share)
        self.length = least(primal, dual)
        primal_tau, dual_tau = 1 + primal * move.theta, 1 + dual * move.theta
        s = at.s + primal * move.ds
        if possibly(move.theta):
            s /= primal_tau
        x, z = at.x - (primal / primal_tau) * move.e, at.z + (dual / dual_tau) * move.own_dz
        kappa = (at.kappa + self.length * move.dkappa) / (1 + self.length * move.theta)
        after = self._measured(x, s, z, kappa)
        primal_norm = after.primal_norm * primal_tau - (1 - primal * aim.cut) * at.primal_norm
        dual_norm = after.dual_norm * dual_tau - (1 - dual * aim.cut) * at.dual_norm
        if possibly(primal != dual):  # which leaves some of the quadratic parts' change in the residuals
            if equations.quadratic:
                dual_norm -= abs(primal - dual) * norm(equations.bend(move.e))
            if equations.soft:
                primal_norm -= abs(primal - dual) * norm(self.conic.softness * move.dz)
        return after, greatest(dual_norm * self.weights[0], primal_norm * self.weights[1])
