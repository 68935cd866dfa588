"""An agent with an ordinary problem. It is lowered once; each round changes only the Form's diagonal cost."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np

from ..algorithms.splitting.parts import Separable, Smooth
from ..compiler.choose import Chooser
from ..compiler.feasibility import without_objective
from ..compiler.scale import equilibrate
from ..driver.candidate import Candidate, Progress, Scaling, Start
from ..driver.certificates import Prover
from ..driver.driver import Driver, Limits, Outcome, Stage
from ..driver.judge import Judge
from ..form.form import Form
from ..form.split import split_form
from ..frontend.audit import Audit
from ..frontend.model import Model
from ..frontend.validate import require_convex
from ..linear.arrays import Array, Steps
from ..linear.maps import Gather
from ..operators.explicit_prox import Minimiser, explicit_minimiser
from ..plans.backend import prepared
from .messages import Inspection, Reply

NEWTON, WARM_NEWTON_STEPS = "newton-multiplier", 8


class Entries:
    """Between the shared variable's entries and the Form's columns: a symmetric matrix has fewer columns."""

    def __init__(self, index: Array, size: int):
        self.stored, self.size = index >= 0, size
        self.index, self.columns = index, index[self.stored]
        self.counts = np.bincount(self.columns, minlength=size)

    def read(self, x: Array) -> Array:
        return np.where(self.stored, x[self.index], 0.0)

    def summed(self, values: Steps) -> Array:
        return np.bincount(self.columns, np.broadcast_to(values, self.index.shape)[self.stored], self.size)

    def shared_out(self, amounts: Array) -> Array:
        """The vector, even over a column's entries, whose `summed` is `amounts`."""
        return self.read(amounts / np.maximum(self.counts, 1))

    def written(self, x: Array, point: Array) -> Array:
        return np.where(self.counts > 0, self.summed(point) / np.maximum(self.counts, 1), x)


def until_idle() -> Callable[[Progress], bool]:
    """A callback that ends an inner solve which gains no more; the sooner, the more digits it has."""
    best, idle = math.inf, 0

    def observe(progress: Progress) -> bool:
        nonlocal best, idle
        error = max(progress.primal, progress.dual, progress.gap)
        best, idle = (error, 0) if error < 0.5 * best else (best, idle + 1)
        return idle >= (15 if best <= 1e-7 else 40 if best <= 1e-4 else 200)

    return observe


class FormProx:
    """Minimises a Form plus a pull on its shared entries, keeping the set-up and the last solution."""

    def __init__(self, form: Form, entries: Entries, scaling: Scaling):
        self.form, self.entries, self.scaling = form, entries, scaling
        self.x = np.zeros(form.size)
        self._start: Start | None = None
        self._chooser: Chooser | None = None
        self._attainable = 0.0
        self._newton_first: bool | None = None  # None until it has been tried
        self._metric = entries.summed(1.0)
        self._explicit: Minimiser | None = None
        # A dense Gram matrix is rebuilt at each new step, which only a small one repays.
        if entries.counts.all() and form.size * sum(term.map.entries for term in form.terms) < 2e8:
            self._explicit = explicit_minimiser(form, self._metric)

    def describe(self) -> str:
        if self._explicit:
            return "in closed form"
        chooser = self._choose(self._pulled(self._metric, np.zeros(self.x.size)))
        return f"by an inner plan ({chooser.first.name})"

    def __call__(self, centre: Array, steps: Steps, tol: float, seconds: float | None) -> Reply:
        metric, pull = self.entries.summed(1 / steps), self.entries.summed(centre / steps)
        minimiser = self._explicit
        if minimiser and not np.array_equal(metric, self._metric):
            minimiser = explicit_minimiser(self.form, metric)
            if minimiser:
                self._explicit, self._metric = minimiser, metric
        if minimiser:
            self.x = minimiser(pull)
            point = self.entries.read(self.x)
            return Reply(point, (centre - point) / steps, _value(self.form, self.x))
        form = self._pulled(metric, pull)
        driver = Driver(form, self.scaling, Limits(max(tol, self._attainable), None, seconds), until_idle())
        chooser = self._choose(form)
        stages = chooser.stages(warm=self._start is not None)
        if self._newton_first:
            stages = chain([Stage(NEWTON, chooser.option(NEWTON).algorithm, WARM_NEWTON_STEPS * 2)], stages)
        outcome = driver.run(stages, self._start or Start(self.x, None))
        self._learn(chooser, outcome)
        if outcome.reason == "interrupted":
            raise KeyboardInterrupt
        if "infeasible" in outcome.status or "unbounded" in outcome.status:
            return Reply(centre, centre, math.nan, status=outcome.status)
        best, verdict = outcome.best, outcome.verdict
        # A tolerance below the rounding would run through every stage, round after round.
        self._attainable = (
            self._attainable / 2 if outcome.status == cp.OPTIMAL else min(4 * verdict.error, 1e-6)
        )
        if math.isfinite(verdict.error):
            self.x, self._start = best.x, Start(best.x, best.y)
        point, (primal, dual, gap) = self.entries.read(best.x), verdict.residuals
        gap *= verdict.magnitude
        return Reply(
            point, (centre - point) / steps, _value(self.form, best.x, best.u), max(primal, dual), gap
        )

    def _learn(self, chooser: Chooser, outcome: Outcome) -> None:
        """Successive problems are alike, so a first-order method that was slow once will be again."""
        first = chooser.first
        if self._newton_first is None and not first.recipe.newton and outcome.iterations > 100:
            if NEWTON in chooser.finishers():
                spent = outcome.iterations * first.step_cost
                if spent > WARM_NEWTON_STEPS * chooser.option(NEWTON).step_cost:
                    self._newton_first = True
        elif self._newton_first and outcome.algorithm == first.name:
            self._newton_first = False

    def _pulled(self, metric: Array, pull: Array) -> Form:
        # The pull vanishes at the last solution, so that the gap is relative to the agent's own cost.
        form, x = self.form, self.x
        linear, curvature = form.linear - pull, form.curvature + metric
        pulled = replace(form, linear=linear, curvature=curvature, constant=form.quadratic_value(x), centre=x)
        if self._chooser and "matrix" in vars(self._chooser.form):
            pulled.matrix = self._chooser.form.matrix
        return pulled

    def _choose(self, form: Form) -> Chooser:
        chooser = Chooser(form, self.scaling, None, None, {}, lambda built: prepared(built, form, None))
        if self._chooser:
            chooser.inherit(self._chooser)
        self._chooser = chooser
        return chooser


class FormAgent:
    exact = True

    def __init__(self, model: Model, shared: cp.Variable):
        self.model, self.audit = model, Audit(model)
        self.form = form = self.model.form
        self.entries = Entries(np.ravel(self.model.slots[shared.id].index), form.size)
        self.split = split_form(form, "any")
        self.f, self.g = Smooth(self.split), Separable(self.split)
        self.grouped = any(term.function.width > 1 for term in self.split.terms(self.split.direct))
        self.gradient_seconds = self.f.cost
        self.scaling = equilibrate(form)
        self.prox = FormProx(form, self.entries, self.scaling)
        self.x: Array | None = None  # of the last round; a rebuilt agent has none

    @property
    def roughness(self) -> str:
        unbounded = [k for k in self.split.smooth if self.form.terms[k].function.smoothness is None]
        if places := self.split.lifted + unbounded:
            name = self.form.terms[places[0]].function.name  # the expression itself might show data
            return f"a term ({name}) has neither a Lipschitz gradient nor a cheap prox"
        return "" if self.entries.counts.all() else "it has private or auxiliary variables"

    def describe(self) -> str:
        return self.prox.describe()

    def stiffness(self) -> Array:
        total = self.f.diagonal() + self.form.curvature
        for place in self.split.lifted:
            term = self.form.terms[place]
            if not isinstance(term.map, Gather):
                rows = self.scaling.rows[self.form.slices[place]]
                total += term.map.column_squares(rows**2 if term.function.indicator else np.ones(rows.size))
        return self.entries.shared_out(total)

    def lipschitz(self, steps: Steps) -> float:
        return self.f.lipschitz(1 / self.entries.summed(1 / steps))

    def resolve(self, centre: Array, steps: Steps, tol: float, seconds: float | None) -> Reply:
        reply = self.prox(centre, steps, tol, seconds)
        self.x = self.prox.x
        return reply

    def forward(self, centre: Array, steps: Steps) -> Reply:
        """The prox of the cheap part alone, and the gradient of the rest there."""
        if (self.form.lower > self.form.upper).any():
            return Reply(centre, centre, math.nan, status=cp.INFEASIBLE)
        own_steps = 1 / self.entries.summed(1 / steps)
        self.g.set_steps(own_steps)
        self.x = x = self.g.prox(self.entries.summed(centre / steps) * own_steps)
        images, pull = self.f.images_and_gradient(x)
        point, gradient = self.entries.read(x), self.entries.shared_out(pull)
        value = _value(self.form, x, known=dict(zip(self.split.smooth, images, strict=False)))
        return Reply(point, gradient + (centre - point) / steps, value)

    @cached_property
    def _projection(self) -> FormProx:
        form = without_objective(self.form)
        kept = [k for k, term in enumerate(form.terms) if term.function.indicator]
        form.terms = [form.terms[k] for k in kept]
        return FormProx(form, self.entries, equilibrate(form))

    def project(self, point: Array, seconds: float | None) -> Reply:
        return self._projection(point, 1.0, 1e-11, seconds)

    def confine(self, point: Array) -> Array:
        """The point, moved into the bounds and into the domains of functions of single entries."""
        if self.x is None:
            return point
        x = np.clip(self.entries.written(self.x, point), self.form.lower, self.form.upper)
        for term in self.form.terms:
            function = term.function
            if (
                isinstance(term.map, Gather)
                and function.width == 1
                and not (function.finite or function.indicator)
            ):
                outside = term.map.indices[term.map.apply(x) + term.offset <= 0]
                x[outside] = self.x[outside]
        return self.entries.read(x)

    def inspect(self, point: Array, tol: float) -> Inspection:
        if self.x is None:
            return Inspection(math.nan, math.inf)
        form, x = self.form, self.entries.written(self.x, point)
        image = form.apply(x) + form.offset
        u = image.copy()
        for term, rows in zip(form.terms, form.slices, strict=True):
            if term.function.indicator or not math.isfinite(term.function.value(u[rows])):
                u[rows] = term.function.prox(image[rows], 1e-14)
        candidate = Candidate(0, x, u, np.zeros(u.size), image=image, pull=np.zeros(x.size))
        verdict = Judge(form, self.scaling)(candidate)
        inside = self.entries.read(np.clip(x, form.lower, form.upper))
        astray = float(np.max(np.abs(inside - point) / (1 + np.abs(inside))))
        doubt = 0.0 if self.audit.confirms(x, verdict.value, tol * verdict.magnitude, tol) else 10 * tol
        worst = max(verdict.residuals.primal, astray, doubt)
        return Inspection(verdict.value, worst, 1e-14 * abs(form.constant))

    def recedes(self, point: Array, price: Array) -> bool:
        """Whether cost − ⟨price, shared⟩ falls for ever in the direction of this distant point."""
        if self.x is None:
            return False
        form = replace(self.form, linear=self.form.linear - self.entries.summed(price))
        proof = Prover(form, self.scaling).unboundedness(self.entries.written(self.x, point))
        return proof is not None and proof.exact


def lowered(problem: cp.Problem, shared: cp.Variable) -> FormAgent:
    require_convex(problem)
    return FormAgent(Model(problem), shared)


def _value(form: Form, x: Array, u: Array | None = None, known: dict[int, Any] | None = None) -> float:
    """The objective, from the terms' arguments `u` or some `known` ones. Sets count as met."""
    value = form.quadratic_value(x)
    for place, (term, rows) in enumerate(zip(form.terms, form.slices, strict=True)):
        if term.function.indicator:
            continue
        argument = u[rows] if u is not None else (known or {}).get(place)
        argument = term.map.apply(x) + term.offset if argument is None else argument
        part = term.function.value(argument)
        # Rounding may leave an argument a hair outside the domain.
        value += part if math.isfinite(part) else term.function.value(term.function.prox(argument, 1e-14))
    return value
