"""Verifies directions that prove a Form infeasible or unbounded.

A direction from an iteration only nearly does. It is a proof once it has been polished until each sum that
should vanish is rounding beside its own terms, which no choice of units can bring about by itself.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..form.form import Form
from ..functions.base import Function
from ..functions.symmetric import PSDCone, svec
from ..linear.arrays import Array, joined, largest, norm
from ..linear.composite import stacked
from ..linear.least_squares import LeastSquares
from .candidate import Scaling

# A direction is worth polishing if it rules out every point up to this many times the size of the data.
MARGIN = 1e7
EXACT = 1e-13
# Entries below these shares of the largest are taken for zeros, in turn.
_CUTS = (1e-4, 1e-7, 1e-10, 0.0)
_MOST_ROUNDS = 20


class Proof(NamedTuple):
    """For infeasibility, multipliers of the rows and of the bounds that add up to the impossible 0 ≤ −1."""

    exact: bool
    multipliers: tuple[Array, Array] | None = None


class _Trial(NamedTuple):
    """A direction in its cone, and the sums made of it."""

    direction: Array
    miss: Array  # the part of each sum that ought to vanish
    sizes: Array  # of each sum's terms
    tight: Array  # the sums that are nearly zero, and must be kept so
    gain: float  # positive if it would prove anything
    margin: float
    multipliers: tuple[Array, Array] | None = None
    given: Array | None = None  # the direction before it was put in its cone

    @property
    def error(self) -> float:
        return largest(self.miss / np.where(self.miss == 0, 1.0, self.sizes))


class Prover:
    def __init__(self, form: Form, scaling: Scaling) -> None:
        self.form, self.scaling = form, scaling
        self._polished_at = [0.0, 0.0]  # polishing is dear, so it waits for a direction that is much better

    def infeasibility(self, ray: Array, feasible: Array | None = None) -> Proof | None:
        """`feasible` is a point that has met the constraints within the tolerance."""
        trial = self._farkas(ray)
        if trial is None or trial.margin < MARGIN:
            return None
        if feasible is not None and np.abs(trial.miss) @ np.abs(feasible) > 0.1 * trial.gain:
            return None
        return self._proof(0, trial, self._farkas, 1 / self.scaling.rows)

    def unboundedness(self, ray: Array) -> Proof | None:
        """Whether the objective falls for ever along the ray, from any feasible point."""
        trial = self._descent(ray)
        if trial is None or trial.margin < MARGIN:
            return None
        return self._proof(1, trial, self._descent, 1 / self.scaling.columns)

    def _proof(
        self, side: int, first: _Trial, tried: Callable[[Array], _Trial | None], scales: Array
    ) -> Proof:
        if first.error > EXACT and first.margin > 10 * self._polished_at[side]:
            self._polished_at[side], sizes = first.margin, np.abs(first.direction * scales)
            supports = {int(np.count_nonzero(kept := sizes > cut * sizes.max())): kept for cut in _CUTS}
            starts = [first.direction * kept for kept in supports.values()]
            if side == 0 and self._matrix_cones:
                starts.insert(0, self._of_lower_rank(first.direction))
            for start in starts:
                if found := self._polished(side, tried(start), tried):
                    return Proof(True, found.multipliers)
        return Proof(first.error <= EXACT, first.multipliers)

    def _polished(
        self, side: int, trial: _Trial | None, tried: Callable[[Array], _Trial | None]
    ) -> _Trial | None:
        """Corrects each entry in proportion to its size, which keeps signs and zeros."""
        held, earlier = np.False_, math.inf
        for turn in range(_MOST_ROUNDS):
            if trial is None or trial.error <= EXACT:
                return trial
            if turn > 2 and trial.error > 0.9 * earlier:
                break
            solver = self._solver.transposed if side == 0 else self._solver
            held, earlier = held | trial.tight | (trial.miss != 0), trial.error
            freedom = self._in_groups(trial.direction) if side == 0 else np.abs(trial.direction)
            rows = held / np.where(trial.sizes > 0, trial.sizes, np.inf)
            start, solver = self._along_faces(trial, solver)
            moved = start - solver.solve(trial.miss, rows[: trial.miss.size], freedom)
            trial = tried(moved * (np.abs(moved) > 1e-7 * freedom))
        return None

    def _along_faces(self, trial: _Trial, solver: LeastSquares) -> tuple[Array, LeastSquares]:
        """Newton's step through a matrix cone's projection, which would undo most of any other correction."""
        if trial.given is None or solver.dense is None or not self._matrix_cones:
            return trial.direction, solver
        start, slopes = trial.direction.copy(), solver.dense.copy()
        for cone, rows in self._matrix_cones:
            start[rows] = trial.given[rows]
            lines = slopes[:, rows].reshape(-1, cone.width, cone.count)
            slopes[:, rows] -= cone.jacobian(start[rows], 1.0).act(lines.mT).mT.reshape(len(lines), -1)
        return start, solver._replace(dense=slopes)

    def _of_lower_rank(self, direction: Array) -> Array:
        """Shifted so that the projection drops each matrix's small eigenvalues."""
        shifted = direction.copy()
        for cone, rows in self._matrix_cones:
            sizes = np.abs(cone.groups(direction[rows])).max(axis=0)
            shifted[rows] += _CUTS[0] * np.outer(svec(np.eye(cone.order)[None]), sizes).ravel()
        return shifted

    @cached_property
    def _matrix_cones(self) -> list[tuple[PSDCone, slice]]:
        return [(term.function, rows) for term, rows in self._terms if isinstance(term.function, PSDCone)]

    @cached_property
    def _solver(self) -> LeastSquares:
        maps = [term.map for term in self.form.terms] + ([self.form.quadratic] if self.form.quadratic else [])
        return LeastSquares.of(stacked(maps, self.form.size))

    def _in_groups(self, by_row: Array) -> Array:
        """Magnitudes, raised in a cone by the share of its largest at which its projection rounds."""
        parts = [np.abs(t.function.groups(by_row[rows])) for t, rows in self._terms]
        return joined([(part + 0.02 * part.max(axis=0)).ravel() for part in parts])

    @cached_property
    def _terms(self) -> list:
        return list(zip(self.form.terms, self.form.slices, strict=True))

    def _farkas(self, ray: Array) -> _Trial | None:
        form, scaling = self.form, self.scaling
        if not 0 < largest(ray) < math.inf:
            return None
        ray = ray / largest(ray)
        parts = [_support(term.function, ray[rows]) for term, rows in self._terms]
        y, support = joined([part[0] for part in parts]), sum(part[1] for part in parts)
        if not y.any():
            return None
        pull = form.adjoint(y)
        bound = np.where(pull > 0, form.lower, form.upper)
        held = np.isfinite(bound)
        pushes = np.where(held, bound, 0.0) * pull
        excess = float(y @ form.offset + pushes.sum()) - support
        magnitude = float(np.abs(y) @ np.abs(form.offset) + np.abs(pushes).sum()) + abs(support)
        # Data that should be zero often holds rounding, and a conflict within it is none.
        noise = sum(
            float(np.sum(np.abs(y[rows]) * (1e-15 * term.allowances + 8 * _noise(term.noise))))
            for term, rows in self._terms
        )
        if not excess > 1e-10 * magnitude + noise:
            return None
        # Any feasible point x has ⟨loose, x⟩ ≤ −excess.
        loose = np.where(held, 0.0, pull)
        data = max(magnitude / norm(y / scaling.rows), largest(scaling.rows * form.offset))
        margin = excess / (norm(loose * scaling.columns) * data + 1e-300)
        squares = self._in_groups(y) ** 2
        sizes = np.sqrt(sum(term.map.column_squares(squares[rows]) for term, rows in self._terms))
        tight = (np.isinf(form.lower) | np.isinf(form.upper)) & (np.abs(pull) < 1e-5 * sizes)
        return _Trial(y, loose, sizes, tight, excess, margin, (y / excess, (loose - pull) / excess), ray)

    def _descent(self, ray: Array) -> _Trial | None:
        form, scaling = self.form, self.scaling
        ray = np.where(
            np.isfinite(np.where(ray > 0, form.upper, form.lower)) | (form.curvature > 0), 0.0, ray
        )
        length = norm(ray / scaling.columns)
        if not 0 < length < math.inf:
            return None
        ray = ray / length
        slope, magnitude = float(form.linear @ ray), float(np.abs(form.linear) @ np.abs(ray))
        if slope >= 0 and all(term.function.indicator for term in form.terms):
            return None
        image = form.apply(ray)
        miss = np.zeros(image.size)
        for term, rows in self._terms:
            nearest, growth = term.function.recession(image[rows])
            slope, magnitude = slope + growth, magnitude + abs(growth)
            miss[rows] = image[rows] - nearest
        cost = max(norm(scaling.columns * form.linear), magnitude)
        if not -slope > 1e-9 * cost:
            return None
        margin = -slope / (norm(scaling.rows * miss) * cost + 1e-300)
        sizes = self._in_groups(np.sqrt(joined([term.map.row_squares(ray**2) for term in form.terms])))
        tight = np.abs(image) < 1e-5 * sizes
        if form.quadratic:
            bent, stiffness = (
                form.quadratic.apply(ray),
                largest(form.quadratic.diagonal() * scaling.columns**2),
            )
            margin = min(margin, stiffness / (100 * norm(scaling.columns * bent) + 1e-300))
            miss, sizes = np.append(miss, bent), np.append(sizes, np.sqrt(form.quadratic.row_squares(ray**2)))
            tight = np.append(tight, np.ones(ray.size, dtype=bool))
        return _Trial(ray, miss, sizes, tight, -slope, margin)


def _support(function: Function, direction: Array) -> tuple[Array, float]:
    """Without the groups of which the projection leaves little but its own rounding, which has any sign."""
    nearest, bound = function.support(direction)
    left, given = (np.abs(function.groups(part)).max(axis=0) for part in (nearest, direction))
    lost = (left > 0) & (left < 1e-4 * given)
    return function.support((function.groups(direction) * ~lost).ravel()) if lost.any() else (nearest, bound)


def _noise(noise: Array | None) -> Array | float:
    return 0.0 if noise is None else noise
