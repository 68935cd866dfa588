"""For each kind of cone, the face that its multiplier exposes, written about the solution found."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..frontend.trees import dense, flat
from ..linear.arrays import Array, largest
from .binding import Scale, Units

HALF_DIGITS = "An earlier stage could describe its set of solutions to a few digits only."


def multipliers(cone: cp.Constraint) -> list[Array]:
    values = cone.dual_value if len(cone.args) > 1 else [cone.dual_value]
    return [dense(value).reshape(part.shape) for value, part in zip(values, cone.args, strict=True)]


def held(expression: cp.Expression) -> cp.Constraint:
    return expression == dense(expression.value)


def orthant_face(slack: cp.Expression, binds: Array, rounding: Array) -> list[cp.Constraint]:
    tight, free = np.flatnonzero(binds), np.flatnonzero(~binds)
    value = dense(slack.value)
    value = np.where(np.abs(value) <= rounding, 0.0, value)
    constraints = [slack[tight] == value[tight]] if tight.size else []
    return constraints + ([slack[free] >= np.minimum(value[free], 0)] if free.size else [])


class Faces:
    def __init__(self, units: Units, is_linear: bool):
        self._units, self.doubt = units, ""
        # Only in a linear program is one of each multiplier and slack sure to outweigh the other.
        self._lead = 1.0 if is_linear else 10.0

    def binds(self, multiplier: Array, slack: Array, scale: Scale) -> Array:
        """Where both are near zero nothing binds: to hold too much would lose solutions unnoticed."""
        share = np.minimum(multiplier / scale.multiplier, 1.0)
        return share > np.maximum(1e-8, self._lead * slack / scale.slack)

    def of(self, cone: cp.Constraint) -> list[cp.Constraint]:
        """For any cone but the orthant."""
        if isinstance(cone, cp.Zero):
            value = dense(cone.expr.value)
            return [cone.expr == np.where(np.abs(value) <= self._units.rounding(cone.expr), 0.0, value)]
        if isinstance(cone, cp.SOC):
            return self._second_order(cone)
        if isinstance(cone, cp.PSD):
            return self._semidefinite(cone)
        if isinstance(cone, cp.ExpCone | cp.PowCone3D):
            return self._three_dimensional(cone)
        return self._bounded(cone)

    def _scale(self, cone: cp.Constraint, count: int) -> Scale:
        """One for each of `count` cones, whose entries lie in columns. Constant entries have no say."""
        parts = [self._units.of(argument) for argument in cone.args]
        slacks, duals = (np.vstack([part[k].reshape(-1, count) for part in parts]) for k in (0, 1))
        return Scale(np.nan_to_num(np.fmax.reduce(slacks), nan=1.0), np.fmin.reduce(duals))

    def _second_order(self, cone: cp.Constraint) -> list[cp.Constraint]:
        (height, body), (dual_height, dual_body) = cone.args, multipliers(cone)
        top, radius = dense(height.value), np.linalg.norm(dense(body.value), axis=0)
        dual_radius, scale = np.linalg.norm(dual_body, axis=0), self._scale(cone, height.size)
        at_tip = self.binds(dual_height - dual_radius, top + radius, scale)
        on_ray = self.binds(dual_height + dual_radius, top - radius, scale) & ~at_tip & (dual_radius > 0)
        on_ray &= top - radius <= 1e-3 * top + 1e-9 * scale.slack
        tip, ray, free = np.flatnonzero(at_tip), np.flatnonzero(on_ray), np.flatnonzero(~at_tip & ~on_ray)
        constraints = [held(height[tip]), held(body[:, tip])] if tip.size else []
        if ray.size:
            # Directions from the multipliers agree with one another better than those from the point.
            along = -dual_body[:, ray] / dual_radius[ray]
            lengths = np.ones((body.shape[0], 1)) @ cp.reshape(height[ray], (1, ray.size), order="C")
            constraints.append(held(body[:, ray] - cp.multiply(along, lengths)))
            constraints.append(height[ray] >= np.minimum(top[ray], 0))
        if free.size:
            constraints.append(
                cp.SOC(height[free] + np.maximum(radius - top, 0)[free], body[:, free], axis=0)
            )
        return constraints

    def _semidefinite(self, cone: cp.Constraint) -> list[cp.Constraint]:
        matrix, dual = (cone.expr + cone.expr.T) / 2, multipliers(cone)[0]
        value = dense(matrix.value)
        weights, vectors = np.linalg.eigh((dual + dual.T) / 2)
        slacks = np.sum(vectors * (value @ vectors), axis=0)
        basis = vectors[:, ~self.binds(weights, slacks, self._scale(cone, 1))]
        rank, upper = basis.shape[1], np.flatnonzero(np.triu(np.ones(value.shape)))
        if rank == 0:
            return [held(flat(matrix)[upper])]
        start = basis.T @ value @ basis
        room = max(0.0, -np.linalg.eigvalsh(start)[0])
        if rank == len(value):
            return [matrix + room * np.eye(rank) >> 0]
        core = cp.Variable((rank, rank), symmetric=True)
        core.value = (start + start.T) / 2
        return [held(flat(matrix - basis @ core @ basis.T)[upper]), core + room * np.eye(rank) >> 0]

    def _three_dimensional(self, cone: Any) -> list[cp.Constraint]:
        """Away from their flat sides, the faces of the exponential and power cones are rays."""
        parts = [flat(part) for part in cone.args]
        value = np.array([dense(part.value) for part in parts])
        dual = np.array([part.ravel() for part in multipliers(cone)])
        strength = np.linalg.norm(dual, axis=0)
        slack = np.sum(value * dual, axis=0) / np.maximum(strength, 1e-300)
        scale = self._scale(cone, strength.size)
        binds = self.binds(strength, slack, scale)
        curved = value[1] if isinstance(cone, cp.ExpCone) else np.minimum(value[0], value[1])
        if (binds & (curved < 1e-6 * scale.slack)).any():
            return self._bounded(cone)
        ray, free = np.flatnonzero(binds), np.flatnonzero(~binds)
        constraints = []
        if ray.size:
            stretch = parts[1][ray] / value[1, ray]
            constraints += [parts[k][ray] == cp.multiply(value[k, ray], stretch) for k in (0, 2)]
            constraints.append(stretch >= 0)
        if free.size:
            powers = [dense(cone.alpha.value).ravel()[free]] if isinstance(cone, cp.PowCone3D) else []
            constraints.append(type(cone)(*(part[free] for part in parts), *powers))
        return constraints

    def _bounded(self, cone: cp.Constraint) -> list[cp.Constraint]:
        """Complementarity as it stands: true of any cone, but good to half the digits only."""
        duals = multipliers(cone)
        if not max(largest(part.ravel()) for part in duals) > 1e-8 * self._scale(cone, 1).multiplier[0]:
            return [cone]
        self.doubt = HALF_DIGITS
        product = cp.sum([cp.vdot(dual, part) for dual, part in zip(duals, cone.args, strict=True)])
        return [cone, product <= max(dense(product.value).item(), 0.0) + 1e-9 * self._units.work]
