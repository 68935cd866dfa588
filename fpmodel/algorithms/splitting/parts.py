"""The two halves of a split objective: f, with a gradient, and g, with a prox."""

from functools import partial
from typing import Any

import numpy as np

from ...form.form import Term
from ...form.split import Split
from ...functions.piecewise import TwoSlope
from ...linear.arrays import Array, Steps, consecutive, joined, uniform
from ...linear.implicit import Stencil
from ...linear.maps import Gather
from ...linear.one_pass import there_and_back
from ...linear.spectrum import largest_eigenvalue
from ...linear.timings import FUSED_SEARCH, FUSED_STEP, ROOTS
from ...program.language import possibly
from .budget import Budget


def fused_seconds(split: Split, state: int) -> float:
    """For a step in fused passes over a state of this size, and the calls between them."""
    form = split.form
    seconds = FUSED_STEP.of(state) + (form.quadratic.cost if form.quadratic else 0.0)
    for place, term in enumerate(form.terms):
        function, is_called = term.function, place not in split.direct and not isinstance(term.map, Stencil)
        searching = FUSED_SEARCH * max(function.cost - ROOTS.of(function.size), 0.0)
        seconds += 2 * term.map.cost * is_called + (searching if function.recordable else function.cost)
    return seconds


class Smooth:
    """f(x) = ½ xᵀ quadratic x + Σ h(L x + c). It is evaluated from `images`, which are affine in x."""

    def __init__(self, split: Split) -> None:
        self.split, self.terms, self.quadratic = split, split.terms(split.smooth), split.form.quadratic
        self.size = split.form.size

    def __bool__(self) -> bool:
        return bool(self.terms) or self.quadratic is not None

    @property
    def cost(self) -> float:
        products = sum(2 * term.map.cost + term.function.cost / 2 for term in self.terms)
        return products + (self.quadratic.cost if self.quadratic else 0.0)

    def images(self, x: Array) -> list[Array]:
        images = [term.map.apply(x) + term.offset for term in self.terms]
        return [*images, self.quadratic.apply(x)] if self.quadratic else images

    def slopes(self, images: list[Array]) -> list[Array]:
        """Each term's gradient, before its map's adjoint."""
        return [term.function.gradient(image) for term, image in zip(self.terms, images, strict=False)]

    def pulled(self, images: list[Array], slopes: list[Array]) -> Array:
        parts = [term.map.adjoint(slope) for term, slope in zip(self.terms, slopes, strict=True)]
        parts += images[len(slopes) :]
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.size)

    def gradient(self, x: Array) -> Array:
        images = self.images(x)
        return self.pulled(images, self.slopes(images))

    def images_and_gradient(self, x: Array) -> tuple[list[Array], Array]:
        """The same results in one pass over the data, for data far larger than the cache."""
        images, total = [], np.zeros(self.size)
        for term in self.terms:
            if term.function.width == 1:
                image, pull = there_and_back(term.map, x, partial(_slope_on_rows, term))
                image = image + term.offset
            else:
                image = term.map.apply(x) + term.offset
                pull = term.map.adjoint(term.function.gradient(image))
            images.append(image)
            total += pull
        if self.quadratic:
            images.append(self.quadratic.apply(x))
            total += images[-1]
        return images, total

    def _bends(self) -> list[Array]:
        """A bound on each row's second derivative; 1 where there is none."""
        bounds = [(term.function, term.function.smoothness) for term in self.terms]
        return [np.ones(h.size) if bound is None else np.tile(bound, h.width) for h, bound in bounds]

    def diagonal(self) -> Array:
        """An estimate of the Hessian's diagonal."""
        total = self.quadratic.diagonal() if self.quadratic else np.zeros(self.size)
        for term, bend in zip(self.terms, self._bends(), strict=True):
            total = total + term.map.column_squares(bend)
        return total

    def lipschitz(self, steps: Steps, slack: float = 0.03) -> float:
        """The gradient's Lipschitz constant in the metric of these steps."""
        roots, bends = np.sqrt(steps), self._bends()

        def hessian_bound(direction: Array) -> Array:
            x = roots * direction
            total = self.quadratic.apply(x) if self.quadratic else 0.0
            for term, bend in zip(self.terms, bends, strict=True):
                total = total + there_and_back(term.map, x, partial(_scaled_rows, bend))[1]
            return roots * total

        return largest_eigenvalue(hessian_bound, self.size, slack) if self else 0.0

    def record(self, images: list[Array], u: Array, y: Array) -> None:
        """Write the smooth terms' arguments and gradients into a candidate's u and y."""
        for place, image, slope in zip(self.split.smooth, images, self.slopes(images), strict=False):
            rows = self.split.form.slices[place]
            u[rows], y[rows] = image, slope


def _slope_on_rows(term: Term, rows: slice, values: Array) -> Array:
    return term.function.take(rows).gradient(values + term.offset[rows])


def _scaled_rows(factors: Array, rows: slice, values: Array) -> Array:
    return factors[rows] * values


class Separable:
    """g(x): the linear and diagonal quadratic costs, the bounds, the direct terms and the budget."""

    def __init__(self, split: Split, without: Array | None = None) -> None:
        """The costs of the variables marked in `without` are left to the caller."""
        form = split.form
        self.split = split
        self.direct: list[tuple[Term, Any]] = [(term, term.map) for term in split.terms(split.direct)]
        costs = (form.linear, form.curvature)
        self.linear, self.curvature = (
            uniform(c if without is None else np.where(without, 0.0, c)) for c in costs
        )
        self.lower, self.upper = uniform(form.lower), uniform(form.upper)
        self.has_lower, self.has_upper = (
            possibly(np.isfinite(side).any()) for side in (self.lower, self.upper)
        )
        self.has_costs = bool(np.any(self.linear) or np.any(self.curvature))
        self.shifted = [bool(term.offset.any()) for term, _ in self.direct]
        self.budget = (
            None if split.budget is None else Budget(form.terms[split.budget], form.lower, form.upper)
        )

    @property
    def cost(self) -> float:
        passes = 1 + 2 * self.has_costs + self.has_lower + self.has_upper + (20 if self.budget else 0)
        calls = 80e-6 * bool(self.budget)
        return (
            calls
            + passes * (1e-6 + 4e-10 * self.split.form.size)
            + sum(term.function.cost for term, _ in self.direct)
        )

    def fitted(self, steps: Array) -> Array:
        """The steps, evened out within each group that is proxed as one."""
        steps = steps.copy()
        for term, selection in self.direct:
            if term.function.width > 1:
                squares = term.function.groups(selection.scales**2)
                common = 1 / np.mean(1 / (term.function.groups(steps[selection.index]) * squares), axis=0)
                steps[selection.index] = (common / squares).ravel()
        return steps

    def set_steps(self, steps: Steps) -> None:
        """Steps for `prox`, which must be a multiple of fitted ones."""
        self.shrink = 1 / (1 + steps * self.curvature) if np.any(self.curvature) else 1.0
        self.steps = steps * self.shrink
        self.shift = self.steps * self.linear
        self.term_steps = [self._group_steps(term, selection) for term, selection in self.direct]

    def _group_steps(self, term: Term, selection: Gather) -> Steps:
        steps = self.steps[selection.index] if isinstance(self.steps, np.ndarray) else self.steps
        steps = steps if selection.unscaled else steps * selection.scale**2
        return steps[: term.function.count] if isinstance(steps, np.ndarray) else steps

    def prox(self, v: Array, record: tuple[Array, Array] | None = None) -> Array:
        """With `record`, a candidate's u and y, also write there the pairs that this prox finds."""
        x = v * self.shrink - self.shift if self.has_costs else v.copy()
        for k, (term, selection) in enumerate(self.direct):
            argument = selection.apply(x) + term.offset if self.shifted[k] else selection.apply(x)
            u = term.function.prox(argument, self.term_steps[k])
            if record:
                rows = self.split.form.slices[self.split.direct[k]]
                record[0][rows], record[1][rows] = (
                    u,
                    (term.function.groups(argument - u) / self.term_steps[k]).ravel(),
                )
            u = u - term.offset if self.shifted[k] else u
            x[selection.index] = u if selection.unscaled else u / selection.scale
        unclipped = x.copy() if record and self.direct and (self.has_lower or self.has_upper) else None
        if self.budget:
            self.budget.project(x, self.steps)
        if self.has_lower:
            np.maximum(x, self.lower, out=x)
        if self.has_upper:
            np.minimum(x, self.upper, out=x)
        if record and self.budget and self.split.budget is not None:
            rows = self.split.form.slices[self.split.budget]
            record[0][rows], record[1][rows] = self.budget.totals, self.budget.multipliers
        if record and unclipped is not None:
            self._record_clipped(x, x != unclipped, *record)
        return x

    def _record_clipped(self, x: Array, clipped: Array, u: Array, y: Array) -> None:
        """Where a bound moved a variable, its term's subgradient is the one at the bound."""
        for place, (term, selection) in zip(self.split.direct, self.direct, strict=True):
            function, rows, moved = term.function, self.split.form.slices[place], clipped[selection.index]
            if not possibly(moved.any()):
                continue
            argument = selection.apply(x) + term.offset
            u[rows] = np.where(moved, argument, u[rows])
            if isinstance(function, TwoSlope):
                off_kink = moved & (np.abs(argument) > 1e-14 * np.abs(term.offset))
                y[rows] = np.where(off_kink, np.where(argument > 0, function.upper, function.lower), y[rows])
            elif function.width == 1:
                y[rows] = np.where(moved, function.gradient(u[rows]), y[rows])


class Copies:
    """The lifted terms' functions, on their rows end to end."""

    def __init__(self, split: Split, places: list[int]) -> None:
        self.split, self.places, self.terms = split, places, split.terms(places)
        sizes = [term.function.size for term in self.terms]
        self.slices, self.size = consecutive(sizes), sum(sizes)

    @property
    def cost(self) -> float:
        return sum(term.function.cost for term in self.terms)

    def picked(self, by_form_row: Array) -> Array:
        return joined([by_form_row[self.split.form.slices[place]] for place in self.places])

    def set_steps(self, steps: Array) -> None:
        self.steps = [
            uniform(steps[rows][: t.function.count]) for t, rows in zip(self.terms, self.slices, strict=True)
        ]

    def prox(self, v: Array) -> Array:
        parts = zip(self.terms, self.slices, self.steps, strict=True)
        return joined([term.function.prox(v[rows], steps) for term, rows, steps in parts])

    def record(self, own_u: Array, own_y: Array, u: Array, y: Array) -> None:
        for place, rows in zip(self.places, self.slices, strict=True):
            target = self.split.form.slices[place]
            u[target], y[target] = own_u[rows], own_y[rows]
