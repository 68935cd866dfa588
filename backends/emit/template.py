"""A model with its parameters left open: a Form whose arrays are polynomials in the inputs."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fpmodel.errors import ModelError
from fpmodel.form.form import Form, Term
from fpmodel.frontend.collector import Collector, Stated
from fpmodel.frontend.inputs import Input, Rewriter, refusal
from fpmodel.frontend.merge import Merged, joined_term, like_terms, merge, on_distinct_entries
from fpmodel.frontend.model import Model
from fpmodel.frontend.recognise import recognise
from fpmodel.frontend.stencils import structured
from fpmodel.functions.sets import Box, Zero
from fpmodel.linear.arrays import Array, joined
from fpmodel.linear.composite import densified

from .formulas import spelling_of
from .parameter_runtime import Contradiction, with_open_terms
from .polynomial import Monomials, Sample, interpolate
from .writer import leaves

MOST_PROBES = 400


class Unsteady(Exception):
    """The Form's structure, and not just its numbers, follows the inputs."""


class TooEntangled(Exception):
    """Single entries of the Form depend on too many entries of the inputs."""


class Lowered(NamedTuple):
    """The parts of a Form that may depend on the inputs."""

    linear: Array
    quadratic: Any
    constant: float
    terms: list[Term]


class Polynomial(NamedTuple):
    """One array: for each product of inputs, which entries of theirs go where."""

    shape: tuple[int, ...]
    parts: list[tuple[list[tuple[Input, Array]], Array, Array]]  # factors, rows, coefficients


def template_of(problem: Any) -> "Template":
    """Where a cost like y @ (P @ x) takes too many probes, P @ x gets a variable of its own."""
    for lifted in (False, True):
        with suppress(TooEntangled):
            return Template(problem, lifted)
    raise refusal([problem], "finding how the model depends on it takes too long")


class Template:
    """Lowers the restated problem at chosen inputs. The user's own parameters are never set."""

    def __init__(self, problem: Any, lifted: bool) -> None:
        self.rewriter, self._random = Rewriter(problem, spelling_of, lifted), np.random.default_rng(0)
        self.inputs = self.rewriter.inputs
        levels = sorted({item.level for item in self.inputs})
        self._blocks = [[item for item in self.inputs if item.level == level] for level in levels]
        self._cache: dict[Any, Any] = {}
        self._probes_left = MOST_PROBES * (10 if lifted else 1)
        self._base = self._draw(1e-3)  # small, so that the constant terms keep their digits
        self._set(self._base)
        self.model = Model(self.rewriter.problem)
        try:
            self._find_open_terms()
            self.polynomials = self._interpolated()
        except Unsteady as reason:
            raise refusal(self._culprits(), str(reason)) from None

    def typical_form(self) -> Form:
        """The Form to choose the stages for: at inputs with nothing special about them."""
        lowered = self._lower(self._draw())
        form = replace(self.fixed.form, linear=lowered.linear, quadratic=lowered.quadratic)
        form.terms = list(form.terms)
        # Bounds drawn at random would cross, and sums would miss their range, so rows pass through a point.
        inside = np.clip(self._random.uniform(1, 2, form.size), form.lower, form.upper)
        terms = [
            replace(term, offset=-term.map.apply(inside) - isinstance(term.function, Box) * 1e-6)
            if isinstance(term.function, Box | Zero)
            else term
            for term in lowered.terms
        ]
        try:
            return with_open_terms(form, terms)
        except Contradiction:
            return self.model.form

    def _draw(self, scale: float = 1.0) -> list[Array]:
        sizes = (sum(item.stand_in.size for item in block) for block in self._blocks)
        return [scale * self._random.uniform(1, 2, size) for size in sizes]

    def _set(self, point: list[Array]) -> None:
        for block, values in zip(self._blocks, point, strict=True):
            ends = np.cumsum([item.stand_in.size for item in block])
            for item, part in zip(block, np.split(values, ends[:-1]), strict=True):
                item.stand_in.save_value(item.sign * part.reshape(item.stand_in.shape))

    def _state(self, point: list[Array]) -> tuple[Collector, list[list[Stated]]]:
        self._set(point)
        stated = recognise(self.model.real_problem, self._cache)[0]
        return stated, like_terms(stated.stated)

    def _find_open_terms(self) -> None:
        """Like terms that differ between two draws stay open. The rest merge as they always do."""
        (stated, groups), (other, other_groups) = self._state(self._base), self._state(self._draw(1e6))
        self._count, self._width = len(groups), max(stated.reader.columns.size, 1)
        self._open: dict[int, bool] = {}  # whether the map is open too
        if len(other_groups) != self._count:
            raise Unsteady("the model's terms change with its value")
        for place, (group, twin) in enumerate(zip(groups, other_groups, strict=True)):
            first, second = (
                joined_term(group, stated, self._width)[0],
                joined_term(twin, other, self._width)[0],
            )
            if not _alike(first, second):
                self._open[place] = not _alike(first.map, second.map)
        self.sources = [[part.source for part in groups[place]] for place in self._open]
        fixed = _without_costs(stated)
        fixed.stated = [
            part for place, group in enumerate(groups) if place not in self._open for part in group
        ]
        self.fixed: Merged = merge(fixed)
        self.lowered = self._lower(self._base)

    def _lower(self, point: list[Array]) -> Lowered:
        stated, groups = self._state(point)
        if len(groups) != self._count:
            raise Unsteady("the model's terms change with its value")
        terms = []
        for place, open_map in self._open.items():
            term = replace(joined_term(groups[place], stated, self._width)[0], sizes=None)
            term = term if open_map else structured(on_distinct_entries(term))
            terms.append(replace(term, map=densified(term.map)))
        stated.stated = []
        costs, fixed = merge(stated).form, self.fixed.form
        constant = sum(form.quadratic_value(np.zeros(form.size)) for form in (costs, fixed))
        return Lowered(costs.linear + fixed.linear, costs.quadratic, constant, terms)

    def _numbers(self, point: list[Array]) -> dict[str, Array]:
        """The arrays of floats, by path, once all else is seen to be as it is at the base."""
        self._probes_left -= 1
        if self._probes_left < 0:
            raise TooEntangled
        with np.errstate(all="ignore"):
            found, known = dict(leaves(self._lower(point), "open")), dict(leaves(self.lowered, "open"))
        numbers = {path: np.asarray(value) for path, value in found.items() if _is_float(value)}
        if found.keys() != known.keys() or not all(
            np.shape(known[path]) == numbers[path].shape if path in numbers else _equal(value, known[path])
            for path, value in found.items()
        ):
            raise Unsteady("the model's structure changes with its value")
        return numbers

    def _interpolated(self) -> dict[str, Polynomial]:
        first, second = self._numbers(self._base), self._numbers(self._draw(1e6))
        shapes = {path: array.shape for path, array in first.items() if not _equal(array, second[path])}
        if not shapes:
            return {}
        known = joined([first[path].ravel() for path in shapes])
        finite = np.isfinite(known)

        def sampler(point: list[Array]) -> Sample:
            numbers = first if point is self._base else self._numbers(point)
            values = np.where(finite, joined([numbers[path].ravel() for path in shapes]), 0.0)
            if not np.isfinite(values).all() or not all(
                _equal(numbers[p], first[p]) for p in first.keys() - shapes
            ):
                raise Unsteady("the model is not a polynomial in it")
            return Sample(values, np.abs(values))

        for block in range(len(self._base)):
            # Interpolating what is not affine would never end.
            step = self._draw()[block]
            points = (
                [p + t * step if b == block else p for b, p in enumerate(self._base)] for t in (0, 3, 6)
            )
            near, middle, far = (sampler(point).values for point in points)
            if (np.abs(near + far - 2 * middle) > 1e-9 * (np.abs(near) + np.abs(far))).any():
                raise Unsteady("the model is not a polynomial in it")
        monomials = interpolate(sampler, self._base, self._random)
        for scale in (1e-3, 1.0, 1e3):
            point = self._draw(scale)
            terms = [(part.rows, part.at(point)) for part in monomials]
            total, sizes = (
                sum(np.bincount(r, f(v), known.size) for r, v in terms) for f in (np.positive, np.abs)
            )
            if (np.abs(total - sampler(point).values) > 1e-9 * sizes + 1e-12 * np.abs(known)).any():
                raise Unsteady("the model is not a polynomial in it")
        endless = np.flatnonzero(~finite)
        monomials.append(Monomials(endless, {}, known[endless], known[endless]))
        ends = np.cumsum([0] + [first[path].size for path in shapes]).tolist()
        return {
            path: Polynomial(shape, [p for m in monomials for p in self._by_input(m, ends[k], ends[k + 1])])
            for k, (path, shape) in enumerate(shapes.items())
        }

    def _by_input(self, monomials: Monomials, top: int, end: int) -> list[Any]:
        """The monomials of some rows, split by the inputs that they multiply."""
        groups: list[Any] = [([], np.flatnonzero((monomials.rows >= top) & (monomials.rows < end)))]
        for block, places in monomials.places.items():
            items = self._blocks[block]
            starts = np.cumsum([0] + [item.stand_in.size for item in items])
            owners = np.searchsorted(starts, places, "right") - 1
            groups = [
                ([*factors, (items[owner], block, starts[owner])], picks[owners[picks] == owner])
                for factors, picks in groups
                for owner in np.unique(owners[picks])
            ]
        return [
            (
                [(item, monomials.places[block][picks] - start) for item, block, start in factors],
                monomials.rows[picks] - top,
                monomials.coefficients[picks] * np.prod([item.sign for item, _, _ in factors]),
            )
            for factors, picks in groups
            if picks.size
        ]

    def _culprits(self) -> list[Any]:
        """The sources of the inputs that the model is not affine in, or all where none alone is to blame."""
        found = []
        for item in self.inputs[:50]:
            masks = [joined([np.full(i.stand_in.size, i is item) for i in block]) for block in self._blocks]
            points = ([p + t * mask for p, mask in zip(self._base, masks, strict=True)] for t in (0, 3, 6))
            try:
                near, middle, far = (joined([a.ravel() for a in self._numbers(p).values()]) for p in points)
                finite = np.isfinite(near)
                if not np.allclose(near[finite] + far[finite], 2 * middle[finite], 1e-9, 1e-12):
                    found.append(item.source)
            except (Unsteady, TooEntangled, AttributeError, ModelError):
                found.append(item.source)
        return found or [item.source for item in self.inputs]


def _without_costs(stated: Collector) -> Collector:
    bare = copy.copy(stated)
    bare.linear, bare.quadratics, bare.constant = [(np.zeros(0, dtype=np.int64), np.zeros(0))], [], 0.0
    return bare


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype == float)


def _equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else bool(first == second)


def _alike(first: Any, second: Any) -> bool:
    ours, theirs = dict(leaves(first, "")), dict(leaves(second, ""))
    return ours.keys() == theirs.keys() and all(_equal(value, theirs[path]) for path, value in ours.items())
