"""Changes of coordinates. Each takes a Form to an equivalent one, and carries points there and back."""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..functions.piecewise import Square
from ..functions.sets import Box
from ..functions.units import ignores_level, lengths, rescaled
from ..linear.arrays import EPSILON, Array, joined, largest
from ..linear.base import LinearMap
from ..linear.composite import densified
from ..linear.entries import Entries, entries_of, piled_entries
from ..linear.maps import Gather, Sparse, gather, typed
from ..linear.scaled import scaled_map
from ..program.language import is_recording, is_symbolic, number, settled, zeros
from .form import Form, Term


class Point(NamedTuple):
    """Variables, the terms' arguments, and the multipliers of the terms and of the bounds."""

    x: Array
    u: Array
    y: Array
    held: Array


class Change:
    """`form` is `outer` in the new coordinates, with the objective divided by `worth`."""

    outer: Form
    form: Form
    worth = 1.0

    def enter(self, point: Point) -> Point:
        raise NotImplementedError

    def leave(self, point: Point, ray: bool = False) -> Point:
        """The multipliers of a `ray`, which proves infeasibility, owe nothing to the objective."""
        raise NotImplementedError

    def repeated(self, form: Form) -> "Change":
        """The same change of a Form that has the same maps."""
        raise NotImplementedError


def _noise(term: Term) -> Array | float:
    return 0.0 if term.noise is None else term.noise


def _leeway(term: Term) -> Array:
    return term.allowances if term.leeway is None else term.leeway


def _data_sizes(term: Term) -> Array | None:
    """What a constraint's violation is measured against, once its stated sides no longer apply."""
    if term.function.width == 1:
        ends = [np.abs(end - term.offset) for end in lengths(term.function).values()] or [np.abs(term.offset)]
        nearest = reduce(np.minimum, ends)
        return np.where(nearest < np.inf, nearest, 0.0)
    return next((np.tile(radius, term.function.width) for radius in lengths(term.function).values()), None)


def _restated(term: Term, linear_map: LinearMap, offset: Array, noise: Array | float) -> Term:
    new = Term(term.function, linear_map, offset, None, _leeway(term), noise + np.zeros(offset.size))
    return replace(new, sizes=_data_sizes(new))


class Shift(Change):
    """x = origin + w. The new offsets are differences of large numbers, so each term notes their rounding."""

    def __init__(self, form: Form, origin: Array) -> None:
        self.outer, self.origin, self.levels, terms = form, origin, np.zeros(form.offset.size), []
        linear = form.linear + form.bend(origin)
        constant = form.quadratic_value(origin, linear)
        for term, rows in zip(form.terms, form.slices, strict=True):
            noise = _noise(term) + EPSILON * np.sqrt(term.map.row_squares(origin**2) + term.offset**2)
            offset, function = term.offset + term.map.apply(origin), term.function
            groups = function.groups(offset)
            is_level = ignores_level(function) and not is_symbolic(offset)
            if is_level and largest(offset) > 1e3 * np.ptp(groups, axis=0).max():
                self.levels[rows] = np.tile(groups.mean(axis=0), function.width)
                constant += function.recession(self.levels[rows])[1]
            terms.append(_restated(term, term.map, offset - self.levels[rows], noise))
        bounds = form.lower - origin, form.upper - origin
        self.form = Form(linear, form.curvature, form.quadratic, *bounds, constant, terms, None, form.unit)

    def enter(self, point: Point) -> Point:
        return point._replace(x=point.x - self.origin, u=point.u - self.levels)

    def leave(self, point: Point, ray: bool = False) -> Point:
        x = np.where(point.x == self.form.lower, self.outer.lower, point.x + self.origin)
        x = np.where(point.x == self.form.upper, self.outer.upper, x)
        return point._replace(x=x, u=point.u + self.levels)

    def repeated(self, form: Form) -> Change:
        return Shift(form, self.origin)


class Rescaling(Change):
    """x = columns · w, and u = rows · v."""

    def __init__(
        self, form: Form, columns: Array, rows: Array, worth: float, like: Form | None = None
    ) -> None:
        """`like` is a Form that has the scaled maps already."""
        self.outer, self.columns, self.rows, self.worth = form, columns, rows, worth
        linear, constant = form.linear * columns / worth, form.constant / worth
        centre = None if form.centre is None else form.centre / columns
        terms, self.tilt = [], zeros(rows.size)
        for k, (term, part) in enumerate(zip(form.terms, form.slices, strict=True)):
            sizes = rows[part]
            function, self.tilt[part], level = rescaled(term.function, sizes, worth)
            new = replace(term, function=function, leeway=_leeway(term) / sizes)
            linear_map = like.terms[k].map if like else scaled_map(term.map, 1 / sizes, columns)
            terms.append(new := _restated(new, linear_map, term.offset / sizes, _noise(term) / sizes))
            constant += level
            if (tilt := self.tilt[part]).any():
                linear = linear + new.map.adjoint(tilt)
                constant += number(tilt @ (new.offset + (0.0 if centre is None else new.map.apply(centre))))
        self.tilt = settled(self.tilt)
        quadratic = form.quadratic and (
            like.quadratic if like else scaled_map(form.quadratic, columns / worth, columns)
        )
        bounds, curvature = (form.lower / columns, form.upper / columns), form.curvature * columns**2 / worth
        self.form = Form(linear, curvature, quadratic, *bounds, constant, terms, centre, form.unit / worth)

    def enter(self, point: Point) -> Point:
        x, u, y, held = point
        y = y * self.rows / self.worth - self.tilt
        return Point(x / self.columns, u / self.rows, y, held * self.columns / self.worth)

    def leave(self, point: Point, ray: bool = False) -> Point:
        x, u, y, held = point
        y, worth = (y, 1.0) if ray else (y + self.tilt, self.worth)
        return Point(x * self.columns, u * self.rows, y * worth / self.rows, held * worth / self.columns)

    def repeated(self, form: Form) -> Change:
        like = self.form if form.shares_maps(self.outer) else None
        return Rescaling(form, self.columns, self.rows, self.worth, like)


class Basis(NamedTuple):
    """A matrix that is the identity but for a few lines, and its inverse."""

    matrix: sp.csr_array
    inverse: sp.csr_array


def _altered(matrix: sp.csr_array) -> Array:
    return np.diff(matrix.indptr) > 1


def _explicit(matrix: sp.sparray) -> LinearMap:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return densified(typed(matrix))


class RowMixing(Change):
    """v = matrix · u. It adds equalities to other rows, or keeps a cone in place, so no function changes."""

    def __init__(self, form: Form, basis: Basis) -> None:
        self.outer, self.basis, terms = form, basis, []
        noise = joined([_noise(term) + EPSILON * np.abs(term.offset) for term in form.terms])
        for term, rows in zip(form.terms, form.slices, strict=True):
            mixing = basis.matrix[rows]
            if _altered(mixing).any() and is_recording():
                mix = entries_of(Sparse(mixing))
                whole = mix.after(piled_entries([other.map for other in form.terms], form.size))
                term = _restated(
                    term, whole, mix @ form.offset, Entries(mix.pattern, abs(mix.values)) @ noise
                )
            elif _altered(mixing).any():
                pieces = (
                    mixing[:, part] @ other.map.sparse()
                    for other, part in zip(form.terms, form.slices, strict=True)
                    if mixing[:, part].nnz
                )
                mixed = _explicit(sum(pieces))
                term = _restated(term, mixed, mixing @ form.offset, abs(mixing) @ noise)
            terms.append(term)
        self.form = replace(form, terms=terms)

    def enter(self, point: Point) -> Point:
        return point._replace(u=self.basis.matrix @ point.u, y=point.y @ self.basis.inverse)

    def leave(self, point: Point, ray: bool = False) -> Point:
        return point._replace(u=point.u @ self.basis.inverse.T, y=point.y @ self.basis.matrix)

    def repeated(self, form: Form) -> Change:
        return RowMixing(form, self.basis)


class Substitution(Change):
    """x = matrix · w, with a unit diagonal. The bounds and squares of mixed variables become terms."""

    def __init__(self, form: Form, basis: Basis) -> None:
        self.outer, self.basis, mixed = form, basis, _altered(basis.matrix)
        self.bounded = np.flatnonzero(mixed & (np.isfinite(form.lower) | np.isfinite(form.upper)))
        self.curved = np.flatnonzero(mixed & (form.curvature > 0))
        bends, centre = (
            form.curvature[self.curved],
            np.zeros(form.size) if form.centre is None else form.centre,
        )
        added = [
            (
                Box(self.bounded.size, 1, form.lower[self.bounded], form.upper[self.bounded]),
                self.bounded,
                0.0,
            ),
            (Square(bends.size, 1, bends / 2), self.curved, -centre[self.curved]),
        ]
        terms = form.terms + [
            Term(function, gather(index, 1.0, form.size), offset + np.zeros(index.size))
            for function, index, offset in added
            if index.size
        ]
        linear = form.linear.copy()
        linear[self.curved] += bends * centre[self.curved]
        quadratic = form.quadratic and _explicit(basis.matrix.T @ form.quadratic.sparse() @ basis.matrix)
        self.form = Form(
            linear @ basis.matrix,
            np.where(mixed, 0.0, form.curvature),
            quadratic,
            np.where(mixed, -math.inf, form.lower),
            np.where(mixed, math.inf, form.upper),
            form.constant,
            [self._substituted(term, mixed) for term in terms],
            None if form.centre is None else basis.inverse @ centre,
            form.unit,
        )

    def _substituted(self, term: Term, mixed: Array) -> Term:
        touched = mixed[term.map.index] if isinstance(term.map, Gather) else term.map.row_squares(1.0 * mixed)
        return replace(term, map=_explicit(term.map.sparse() @ self.basis.matrix)) if touched.any() else term

    def enter(self, point: Point) -> Point:
        x, u, y, held = point
        away = (x if self.outer.centre is None else x - self.outer.centre)[self.curved]
        u = np.concatenate([u, x[self.bounded], away])
        y = np.concatenate([y, held[self.bounded], self.outer.curvature[self.curved] * away])
        return Point(self.basis.inverse @ x, u, y, np.where(_altered(self.basis.matrix), 0.0, held))

    def leave(self, point: Point, ray: bool = False) -> Point:
        rows, held = self.outer.offset.size, point.held.copy()
        held[self.bounded] = point.y[rows : rows + self.bounded.size]
        x = np.clip(self.basis.matrix @ point.x, self.outer.lower, self.outer.upper)
        return Point(x, point.u[:rows], point.y[:rows], held)

    def repeated(self, form: Form) -> Change:
        return Substitution(form, self.basis)


class Frame(NamedTuple):
    """A Form, and the changes that lead from it to the coordinates in which it is solved."""

    stated: Form
    changes: tuple[Change, ...] = ()

    @property
    def form(self) -> Form:
        return self.changes[-1].form if self.changes else self.stated

    @property
    def worth(self) -> float:
        return math.prod(change.worth for change in self.changes)

    def then(self, change: Change | None) -> "Frame":
        return self if change is None else Frame(self.stated, (*self.changes, change))

    def repeated(self, form: Form) -> "Frame":
        frame = Frame(form)
        for change in self.changes:
            frame = frame.then(change.repeated(frame.form))
        return frame

    def enter(self, point: Point) -> Point:
        for change in self.changes:
            point = change.enter(point)
        return point

    def leave(self, point: Point, ray: bool = False) -> Point:
        for change in reversed(self.changes):
            point = change.leave(point, ray)
        return point
