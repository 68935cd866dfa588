"""All fixed points of a nonexpansive operator, from one of them.

Two fixed points of T stay the same distance apart, so every averaged operator inside T moves both by the
same vector, its gap. Each part of T must therefore move its argument just as it does at the known point.
Where no part moves it, Fix(T) is the intersection of the parts' fixed-point sets.

A gap is measured against the error in the entries that it moves. To keep one that is only an error does no
harm, and to take it for a true one would; so one in between is kept as a shift of its set, and no more.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..frontend.simple_sets import simple_set
from ..frontend.trees import declared, flat, stand_in, substitute
from ..linear.arrays import Array, largest, norm
from ..operators.base import Composition, Operator
from ..operators.combinations import Average, Relaxation
from ..operators.families import Balls, Family, Slabs, grouped
from ..operators.proximal import GradientStep, Projection, Prox
from .cone_faces import HALF_DIGITS
from .equations import independent_equations
from .faces import SOLVED, Solve, slope_set
from .resolution import Resolution, Unresolved, membership

_TRUE_GAP = 1e3  # times its error
_CLEAR_GAP = 1e6


class Displaced(Operator):
    """Fixes the x for which `inner` moves x + shift by −move."""

    def __init__(self, inner: Operator, shift: Array, move: Array):
        self.parts, self.shift, self.move, self.shape = (inner,), shift, move, move.shape

    def __str__(self) -> str:
        return f"{self.parts[0]} + its gap"

    @property
    def alpha(self) -> float:
        return self.parts[0].alpha

    @property
    def is_affine(self) -> bool:
        return False

    def apply(self, point: Array) -> Array:
        return self.parts[0].apply(point + self.shift) - self.shift + self.move


def bare(operator: Operator) -> Operator:
    while isinstance(operator, Relaxation):
        operator = operator.inner
    return operator


def factors(composition: Composition) -> list[Operator]:
    """The factors, of which one at most is not averaged: two such can undo each other's moves."""
    parts = list(composition.parts)
    loose = [k for k, part in enumerate(parts) if not part.averaged]
    if len(loose) < 2:
        return parts
    return [*parts[: loose[0]], Composition(parts[loose[0] : loose[-1] + 1]), *parts[loose[-1] + 1 :]]


class Move(NamedTuple):
    """A part that cannot be taken further apart, its weight in the whole, and what it does at the point."""

    part: Operator
    weight: float
    point: Array
    image: Array


def moves(operator: Operator, point: Array, weight: float = 1.0) -> Iterator[Move]:
    if isinstance(operator, Relaxation):
        yield from moves(operator.inner, point, weight * min(operator.weight, 1.0))
    elif isinstance(operator, Average) and not operator.is_affine:
        for share, piece in operator.terms:
            yield from moves(piece, point, weight * share)
    elif isinstance(operator, Composition) and not operator.is_affine and len(factors(operator)) > 1:
        for factor in reversed(factors(operator)):
            yield from moves(factor, point, weight)
            point = factor.apply(point)
    else:
        # A lone half-space or ball has its faces in closed form too.
        found = (
            simple_set(operator.constraints, operator.variable) if isinstance(operator, Projection) else None
        )
        part = grouped((operator,), [1.0], [found])[0][1]
        yield Move(part, weight, point, part.apply(point))


class Gaps:
    """The parts' moves at a point that is fixed to within its residual."""

    def __init__(self, operator: Operator, point: Array):
        self.point, self.moves = point, list(moves(operator, point))
        least = min(
            one.weight * (one.part.weights.min() if isinstance(one.part, Family) else 1) for one in self.moves
        )
        sizes = np.max([np.abs(part) for one in self.moves for part in (one.point, one.image)], axis=0)
        self.noise = (4 * np.abs(operator.apply(point) - point) + 4e-16 * sizes) / least
        if not operator.is_explicit:
            self.noise = self.noise + 1e-11 * largest(sizes.ravel())
        # A part's rounding reaches every entry that it moves, and other parts pass it on.
        for _ in range(2):
            for one in self.moves:
                self.noise = np.maximum(self.noise, self._jitter(one))
        self.lengths = np.concatenate([self._measured(one)[0] for one in self.moves])
        errors = np.concatenate([self._measured(one)[1] for one in self.moves])
        self.longest = largest(self.lengths[self.lengths > _TRUE_GAP * errors])
        self.are_clear = bool(((self.lengths <= 10 * errors) | (self.lengths > _CLEAR_GAP * errors)).all())

    def _measured(self, move: Move) -> tuple[Array, Array]:
        """The lengths of the part's gaps, and their errors."""
        if isinstance(move.part, Family):
            return move.part.gaps(move.point.ravel()), move.part.errors(
                move.point.ravel(), self.noise.ravel()
            )
        gap = (move.point - move.image).ravel()
        return np.array([norm(gap)]), np.array([norm(self.noise.ravel()[gap != 0])])

    def _jitter(self, move: Move) -> Array:
        lengths, errors = self._measured(move)
        slight = lengths <= 10 * errors
        if isinstance(move.part, Family):
            return np.abs(move.part.pull(move.point.ravel(), 1.0 * slight)).reshape(move.point.shape)
        return np.abs(move.point - move.image) * slight[0]

    def negligible(self, change: Array) -> bool:
        return bool((np.abs(change) <= 10 * self.noise).all())

    def state(self, x: cp.Expression, out: Resolution, solve: Solve) -> list[Move]:
        """Demand of x what the parts with a known form demand. Gives back the other parts."""
        others = []
        for move in self.moves:
            lengths, errors = self._measured(move)
            true = lengths > _TRUE_GAP * errors
            if isinstance(move.part, Family):
                self._family(move.part, move.point, true, self._shifted(x, move.point), out)
            elif isinstance(move.part, Projection) and not true[0]:
                if (shifted := self._shifted(x, move.image)) is x:
                    out.constraints += membership(move.part, x)
                else:
                    out.add_computed(membership(move.part, shifted), self.longest)
            elif isinstance(move.part, Prox | GradientStep):
                self._face(move, x, out, solve)
            else:
                others.append(move)
        return others

    def as_black_box(self, move: Move) -> Operator:
        shift, gap = move.point - self.point, move.point - move.image
        lengths, errors = self._measured(move)
        in_place = lengths[0] <= _TRUE_GAP * errors[0] and self.negligible(shift / _TRUE_GAP)
        return move.part if in_place else Displaced(move.part, shift, gap)

    def _shifted(self, x: cp.Expression, value: Array) -> cp.Expression:
        """The shift of x that has this value where x is the point."""
        return x if self.negligible(value - self.point) else x + (value - self.point)

    def _family(self, family: Family, at: Array, true: Array, x: cp.Expression, out: Resolution) -> None:
        point, vector = at.ravel(), flat(x)
        if isinstance(family, Slabs):
            # A true gap fixes the distance along its normal. Many such rows are often dependent.
            rows, move = np.flatnonzero(true), family.excess(point)
            kept = independent_equations(family.normals[rows], vector, point) if rows.size else []
            lower, upper = (
                np.where(true, -np.inf, family.lower + move),
                np.where(true, np.inf, family.upper + move),
            )
            constraints = kept + family.between(x, lower, upper)
        else:
            assert isinstance(family, Balls)
            entries = np.unique(family.entries[true])
            kept = [vector[entries] == point[entries]] if entries.size else []
            loose = np.flatnonzero(~np.isin(family.entries, entries).all(axis=1))
            constraints = kept + family.some_within(x, loose, point)
        out.add_computed([one.set_label(f"the {family.noun}' gaps") for one in constraints], self.longest)

    def _face(self, move: Move, x: cp.Expression, out: Resolution, solve: Solve) -> None:
        """Where the part's function has the slope that it has at the point."""
        part = move.part
        assert isinstance(part, Prox | GradientStep)
        gap = np.where(np.abs(move.point - move.image) > _TRUE_GAP * self.noise, move.point - move.image, 0.0)
        unit = largest(gap.ravel()) or self.longest or 1.0
        # The stage works about the point, in units of the gap.
        is_prox = isinstance(part, Prox)
        offset = stand_in(part.variable) if is_prox else cp.Variable(gap.shape)
        argument = (move.image if is_prox else move.point) + unit * offset
        cost = substitute(part.cost, {part.variable.id: argument}) * (part.step / unit**2)
        stated = part.constraints if isinstance(part, Prox) else []
        limits = [substitute(one, {part.variable.id: argument}) for one in stated]
        limits += declared(part.variable, argument) if is_prox else []
        solutions = slope_set(cost, limits, offset, gap / unit, self.noise / unit, solve)
        if solutions.status not in SOLVED and isinstance(part, Projection):
            # The shifted sets alone describe the fixed points, though too thinly for a last stage's digits.
            out.add_computed(membership(part, x + (move.image - self.point)), unit)
            out.doubt = out.doubt or HALF_DIGITS
            return
        if solutions.status not in SOLVED:
            raise Unresolved(cp.USER_LIMIT, f"The face of {part} that its gap exposes was not found.")
        out.accept(
            solutions, {offset.id: (x - self.point) / unit + solutions.point[offset.id]}, str(part), unit
        )
