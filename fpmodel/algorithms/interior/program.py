"""A Form as an equilibrated cone program, and the way back from that program's iterates."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...driver.candidate import Candidate
from ...form.form import Form
from ...functions.cones import PowerCone
from ...linear.arrays import Array, joined, largest, norm
from ...program.language import greatest, least, number, select, surely
from .conic import Expansion
from .equilibrate import Units, equilibrate_conic
from .path import Iterate


def constraints_only(form: Form) -> Form:
    """The same feasible set and rows, with no cost."""
    terms = []
    for term in form.terms:
        if not term.function.indicator:
            zeros: dict[str, Any] = {name: 0 * array for name, array in term.function.arrays().items()}
            term = replace(term, function=replace(term.function, **zeros))
        terms.append(term)
    return Form(np.zeros(form.size), np.zeros(form.size), None, form.lower, form.upper, 0.0, terms)


class ScaledProgram:
    def __init__(self, form: Form, trusts_bounds: bool) -> None:
        expansion = Expansion(form)
        self._adopt(expansion, equilibrate_conic(expansion.conic, trusts_bounds))

    def _adopt(self, expansion: Expansion, units: Units) -> None:
        self.form, self.expansion, self.conic, self.units = expansion.form, expansion, expansion.conic, units
        self._row_sizes = 1 / units.s + np.abs(self.conic.h)
        self._cost_size = largest(self.conic.q * units.gradient)

    def error(self, at: Iterate) -> float:
        """About what the judge will find. While the gap is large, nothing else is looked at."""
        units = self.units
        gap = (at.gap + abs(at.x @ at.dual) + abs(at.z @ at.primal)) * units.value
        gap /= 1 + abs(at.value * units.value + self.expansion.constant)
        if surely(gap > 0.01):
            return number(gap)
        primal = largest(at.primal / (self._row_sizes + np.abs(at.image)))
        dual = largest(at.dual * units.gradient) / (
            1 + greatest(self._cost_size, largest(at.pull * units.gradient))
        )
        return greatest(number(gap), primal, dual)

    def doubt(self, at: Iterate) -> float:
        """How far the iterate is from proving that there is no solution."""
        gains = -number(self.conic.h @ at.z), -number(self.conic.q @ at.x)
        misses = norm(at.pull) + norm(self.conic.softness * at.z), norm(at.image - at.s) + at.bent
        pairs = zip(gains, misses, strict=True)
        return least(*(select(gain > 0, miss / greatest(gain, 1e-300), math.inf) for gain, miss in pairs))

    @cached_property
    def _spread(self) -> Callable[[Array], Array]:
        selection = self.expansion.selection
        return selection.T.dot if sp.issparse(selection) else selection.adjoint

    def rays(self, at: Iterate) -> tuple[Array, Array]:
        """The Form's x and y, less their constant parts."""
        n, expansion = self.form.size, self.expansion
        pull = self._spread(at.z * self.units.z)
        return at.x[:n] * self.units.x[:n], -pull[: expansion.arguments]

    def candidate(self, at: Iterate, steps: int) -> Candidate:
        form, expansion, units = self.form, self.expansion, self.units
        n, arguments = form.size, expansion.arguments
        (moved, ray), z = self.rays(at), at.z * units.z
        x = np.minimum(np.maximum(moved + expansion.origin, form.lower), form.upper)
        y, image = expansion.cost[:arguments] + ray, form.apply(x) + form.offset
        u, value = self._arguments(image, at.s * units.s)
        # By weak duality in each term's own cone program, this bounds the sum of the conjugates at y.
        conjugate = expansion.term_constants @ z + 0.5 * units.value * (self.conic.softness @ at.z**2)
        conjugate += (abs(at.dual[n:] @ at.x[n:]) + norm(at.dual[n:] * at.x[n:])) * units.value
        # It stays positive: that tells the judge that x keeps its distance from the bounds.
        slack = greatest(number(value + conjugate - u @ y), 0.0)
        sizes = greatest(largest(expansion.cost[arguments + n :]), largest(y))
        unseen = largest(at.dual[n:] * units.gradient[n:]) / (1 + sizes)
        unseen = greatest(unseen, largest(at.dual[n:]) / (1 + largest(at.z)))
        return Candidate(steps, x, u, y, slack, unseen, image=image, interior=True)

    def _arguments(self, image: Array, s: Array) -> tuple[Array, float]:
        """A point of the functions' domains near L x + c, and their value there."""
        form, parts, value = self.form, [], 0.0
        for term, rows, reading in zip(form.terms, form.slices, self.expansion.readings, strict=True):
            function = term.function
            if reading is not None:
                parts.append(s[reading])
            elif function.finite:
                parts.append(image[rows])
            elif isinstance(function, PowerCone):
                parts.append(function.clipped(image[rows]))
            else:
                parts.append(function.prox(image[rows], 1.0 if function.indicator else 1e-30))
            value += function.value(parts[-1])
        return joined(parts), value
