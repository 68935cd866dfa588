"""The projected polar proximal point algorithm, as Lindstrom analyses it:

    z⁺ = (1 − γ) P_S T z + γ z,    where T is the polar prox of a gauge, and S a hyperplane that misses 0.

The answer is the shadow T z, scaled back onto S. P⁴A takes the perspective of a nonnegative objective for
the gauge, and {(v, 1)} for S. GP⁴A is for a model that is itself a gauge over one hyperplane.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...driver.candidate import Candidate, Scaling, Start
from ...form.form import Form
from ...functions.cones import Cone
from ...functions.norms import Homogeneous
from ...functions.piecewise import TwoSlope
from ...functions.sets import Box, Zero
from ...linear.arrays import Array, norm
from .form_prox import EmptyDomain, FormProx
from .polar import PerspectivePolarProx, PolarProx


class GaugeModel(NamedTuple):
    """Minimise gauge(z) subject to ⟨normal, z⟩ = level."""

    gauge: Form
    normal: Array
    level: float
    row: int | None  # the hyperplane's, in u and y; None where it pins one variable


def _is_cone(lower: Array, upper: Array) -> Array:
    return ((lower == 0) | np.isinf(lower)) & ((upper == 0) | np.isinf(upper))


def as_gauge_model(form: Form) -> GaugeModel | None:
    """Where one equality is all that keeps the Form from being positively homogeneous."""
    homogeneous = all(
        isinstance(term.function, Homogeneous | TwoSlope | Cone | Zero)
        or (isinstance(term.function, Box) and _is_cone(term.function.lower, term.function.upper).all())
        for term in form.terms
    )
    pinned, shifted = np.flatnonzero(~_is_cone(form.lower, form.upper)), np.flatnonzero(form.offset)
    if not homogeneous or form.constant or form.quadratic or form.curvature.any():
        return None
    if pinned.size + shifted.size != 1:
        return None
    if pinned.size:
        normal = (np.arange(form.size) == pinned[0]).astype(float)
        level = float(form.lower[pinned[0]])
        lower, upper = np.where(normal, -np.inf, form.lower), np.where(normal, np.inf, form.upper)
        gauge = replace(form, lower=lower, upper=upper)
        return GaugeModel(gauge, normal, level, None) if level == form.upper[pinned[0]] else None
    row = int(shifted[0])
    place = next(k for k, rows in enumerate(form.slices) if row < rows.stop)
    term = form.terms[place]
    if not isinstance(term.function, Zero) or term.function.size > 1:
        return None
    normal = term.map.adjoint(np.ones(1))
    gauge = replace(form, terms=form.terms[:place] + form.terms[place + 1 :])
    return GaugeModel(gauge, normal, -float(term.offset[0]), row) if normal.any() else None


class PolarProximal:
    """P⁴A. The state is (v, 1)."""

    accelerate = False

    def __init__(self, form: Form, scaling: Scaling, alpha: float = 1.0, gamma: float = 0.0) -> None:
        self.form, self.scaling, self.alpha, self.gamma = form, scaling, alpha, gamma

    @cached_property
    def prox(self) -> FormProx:
        return FormProx(self.form, self.scaling)

    @property
    def step_cost(self) -> float:
        return 10 * self.prox.cost

    def begin(self, x: Array) -> Array:
        """A minimiser x gives the fixed point v = x / (1 + α f(x)), so a warm start is scaled alike."""
        self.polar: PolarProx = PerspectivePolarProx(self.prox, self.alpha)
        return np.append(self._shrunk(x), 1.0)

    def _shrunk(self, x: Array) -> Array:
        value = self.prox.value(Candidate(0, x, self.prox.form.apply(x) + self.prox.form.offset, x))
        return x / (1 + self.alpha * value) if 0 < value < math.inf else x

    def onto_hyperplane(self, point: Array) -> Array:
        return np.append(point[:-1], 1.0)

    def states(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """The iterates, each with the shadow that led to it."""
        self.prox.forget()
        state = self.begin(x)
        while True:
            shadow = self.polar(state).point
            state = (1 - self.gamma) * self.onto_hyperplane(shadow) + self.gamma * state
            yield state, shadow

    def candidate(self, steps: int, state: Array, shadow: Array) -> Candidate:
        """The shadow may near a kink from one side for ever, so a prox from it finds the multipliers."""
        x = self.polar.found.x
        return replace(self.prox(x, self.alpha), steps=steps, x=x)

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        earlier = None
        try:
            for steps, (state, shadow) in zip(itertools.count(1), self.states(start.x)):
                yield self.candidate(steps, state, shadow)
                if earlier is not None and not norm(state - earlier) > 1e-15 * norm(shadow):
                    return
                earlier = state
        except EmptyDomain as empty:
            form = self.form
            image, u = form.apply(start.x) + form.offset, np.zeros(form.offset.size)
            for term, rows in zip(form.terms, form.slices, strict=True):
                u[rows] = term.function.prox(image[rows], 1.0)
            yield Candidate(1, start.x, u, image - u, ray_y=empty.args[0])

    def _variant(self) -> str:
        return "P⁴A on the objective's perspective"

    def describe(self) -> str:
        how = "in closed form" if self.prox.closed else "each by an inner solve"
        return (
            f"{self._variant()}: α = {self.alpha:g}, γ = {self.gamma:g}; converges for α > 0 and γ ∈ [0, 1); "
            f"a polar prox is a root search over proxes, {how}"
        )


class GaugePolarProximal(PolarProximal):
    """GP⁴A. The state is a point of the hyperplane."""

    def __init__(
        self, form: Form, scaling: Scaling, model: GaugeModel, alpha: float = 1.0, gamma: float = 0.0
    ) -> None:
        super().__init__(form, scaling, alpha, gamma)
        self.model = model

    @cached_property
    def prox(self) -> FormProx:
        columns, rows = self.scaling
        kept = rows if self.model.row is None else np.delete(rows, self.model.row)
        return FormProx(self.model.gauge, Scaling(columns, kept))

    @property
    def step_cost(self) -> float:
        return 5 * self.prox.cost

    def begin(self, x: Array) -> Array:
        self.polar = PolarProx(self.prox, self.alpha)
        return self.onto_hyperplane(x)

    def onto_hyperplane(self, point: Array) -> Array:
        _, normal, level, _ = self.model
        return point + normal * ((level - normal @ point) / (normal @ normal))

    def candidate(self, steps: int, state: Array, shadow: Array) -> Candidate:
        """At a solution x, the gauge has the subgradient κ(x) · normal / level."""
        _, normal, level, row = self.model
        height, found = float(normal @ shadow) / level, self.polar.found
        reaches = height > 1e-12
        x, price = (shadow / height, self.prox.value(found) / height / level) if reaches else (state, 0.0)
        pair = self.prox(x + self.alpha * price * normal, self.alpha)
        u, y = pair.u, pair.y
        # Where the gauge's domain misses the hyperplane, the normal that separates them proves it.
        ray = None if reaches else y
        if row is not None:
            u, y = np.insert(u, row, 0.0), np.insert(y, row, -price)
            away = float(normal @ (x - pair.x)) / (normal @ normal) / self.alpha
            ray = None if ray is None else np.insert(ray, row, -away)
        return Candidate(steps, x.clip(self.form.lower, self.form.upper), u, y, pair.slack, ray_y=ray)

    def _variant(self) -> str:
        return "GP⁴A, as the model is a gauge over one hyperplane"


def polar_algorithm(form: Form, scaling: Scaling, alpha: float, gamma: float, gauge: bool) -> PolarProximal:
    """`gauge` says that the cost stays nonnegative off the hyperplane too."""
    model = as_gauge_model(form) if gauge else None
    if model is None:
        return PolarProximal(form, scaling, alpha, gamma)
    return GaugePolarProximal(form, scaling, model, alpha, gamma)
