"""What Simões's three operator-averaged algorithms share: parameters, Λ, a merit function and the loop."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...driver.candidate import Candidate, Start
from ...driver.halpern import check_cost, next_check
from ...form.split import Split
from ...linear.arrays import Array
from ...linear.timings import CALL
from ...mappings.base import Mapping
from ..splitting.parts import Copies, Separable, Smooth
from .derivatives import Derivative, gradient_derivative, prox_derivative
from .operator_averages import HessianAverage, NewtonAverage


def term_at(sequence: Sequence[Any], k: int) -> Any:
    """A parameter's value at step k. The last one stays, so its changes are summable, as the theorems ask."""
    return sequence[min(k, len(sequence) - 1)] if sequence else None


class OperatorAveraged:
    """`average` names Λ: "hessian", "newton", "scalar" or "given". Each is multiplied by `relaxation`.

    A given Λ comes from `given`, and acts on the entries of x in `index`.
    """

    accelerate = False

    def __init__(
        self,
        split: Split,
        mapping: Mapping,
        metrics: Sequence[str | Array],
        average: str = "hessian",
        epsilon: float | None = None,
        relaxation: float = 1.0,
        step_size: Sequence[float] = (),
        given: Sequence[Any] | Callable[[int, Array], Any] = (),
        index: Array | None = None,
    ) -> None:
        self.split, self.mapping, self.set, self.width = split, mapping, mapping.set, split.form.size
        self.f, self.g, self.copies = Smooth(split), Separable(split), Copies(split, split.lifted)
        self.metrics, self.step_sizes = [self.g.fitted(self._named(metric)) for metric in metrics], step_size
        self.average, self.epsilon, self.relaxation = average, epsilon, relaxation
        self.given, self.index, self.taken = given, index, 0
        self.fixed: tuple[Array, HessianAverage] | None = None

    def _named(self, metric: str | Array) -> Array:
        if isinstance(metric, str):
            return self.diagonal_metric() if metric == "diagonal" else np.ones(self.width)
        return metric

    def diagonal_metric(self) -> Array:
        return self.set.x_steps

    @property
    def changes(self) -> int:
        """The given parameters are constant from this many steps on."""
        return max(len(self.metrics), len(self.step_sizes))

    @cached_property
    def step_cost(self) -> float:
        plain = self.f.cost + self.g.cost + self.copies.cost + 2 * self.set.map.cost + 30 * CALL
        return plain * {"scalar": 1, "hessian": 2, "given": 2, "newton": 50}[self.average]

    @cached_property
    def lipschitzes(self) -> list[float]:
        return [self.f.lipschitz(metric, 1e-4 if self.step_sizes else 0.03) for metric in self.metrics]

    def choose(self, k: int) -> None:
        """Set the metric and the step sizes for step k."""
        raise NotImplementedError

    def violation(self) -> str | None:
        """How the chosen step sizes fail the theorem's condition, if they do."""
        raise NotImplementedError

    def states(self, start: Start) -> Iterator[Array]:
        """The paper's iterates."""
        raise NotImplementedError

    def candidate(self, steps: int) -> Candidate:
        """From the proxes of the step just taken."""
        raise NotImplementedError

    def averaged(self, move: Array, x: Array) -> Array:
        """Any Λ but Newton's, applied to a move from x."""
        if self.average == "given":
            matrix = self.given(self.taken, x) if callable(self.given) else term_at(self.given, self.taken)
            move, part = move.copy(), move[self.index]
            move[self.index] = matrix * part if len(matrix.shape) == 1 else matrix @ part
        if self.average == "hessian" and self.f:
            if self.fixed is None or self.fixed[0] is not self.metric:
                self.fixed = self.metric, HessianAverage(self.f, self.metric, self.shift)
            move = self.fixed[1](move)
        return self.relaxation * move

    def choose_metric(self, k: int) -> None:
        self.metric: Array = term_at(self.metrics, k)
        self.lipschitz: float = term_at(self.lipschitzes, k)
        self.shift = self.epsilon or self.lipschitz or 1.0

    def describe_average(self) -> str:
        if self.average == "newton":
            return "Λ is the semismooth Newton operator, safeguarded by the plain step"
        if self.average == "given":
            kind = (
                "a function's value"
                if callable(self.given)
                else "a sequence"
                if self.given[1:]
                else "a matrix"
            )
            return f"Λ is {kind} as given, with 0 ≺ Λ ⪯ I" + f", times {self.relaxation:g}" * (
                self.relaxation != 1
            )
        if self.average == "hessian" and self.f:
            return f"Λ = μ ε (∇²f + ε I)⁻¹ ⪯ I, with μ = {self.relaxation:g} and ε = {self.shift:.3g}"
        return f"Λ = {self.relaxation:g} I"

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        form = self.split.form
        judging, check = check_cost(form.size + form.offset.size, self.f.cost + self.set.map.cost), 1
        self.taken = 0
        for steps, state in zip(itertools.count(1), self.states(start)):
            self.taken = steps
            lost = not math.isfinite(state.sum())
            if steps >= check or steps == limit or lost:
                yield self.candidate(steps)
                check = steps + 1 if self.average == "newton" and steps < 200 else 0
                check = check or next_check(steps, self.step_cost, judging)
            if lost:
                return


class ProxGradientStep:
    """R x = prox_g(x − steps · ∇φ(x)) at one x, for φ(x) = f(x) + ⟨pull, x⟩ + ½⟨x, stiffness(x)⟩."""

    def __init__(
        self,
        f: Smooth,
        g: Separable,
        steps: Array,
        x: Array,
        pull: Array | float = 0.0,
        stiffness: Derivative = np.zeros_like,
    ) -> None:
        self.f, self.g, self.steps, self.x, self.pull, self.stiffness = f, g, steps, x, pull, stiffness
        self.images, self.spring = f.images(x), stiffness(x)
        self.gradient = f.pulled(self.images, f.slopes(self.images)) + pull + self.spring
        self.half = x - steps * self.gradient
        self.image = g.prox(self.half)

    @cached_property
    def squared_residual(self) -> float:
        move = self.image - self.x
        return float(move @ (move / self.steps))

    @cached_property
    def envelope(self) -> tuple[float, float]:
        """The forward-backward envelope of Patrinos and Bemporad, and the size of its rounding error."""
        form, x, image = self.f.split.form, self.x, self.image
        parts = [term.function.value(u) for term, u in zip(self.f.terms, self.images, strict=False)]
        parts += [float(x @ self.images[-1]) / 2] if self.f.quadratic else []
        parts += [float(x @ (self.pull + self.spring / 2)), float(self.gradient @ (image - x))]
        parts += [float(image @ (form.linear + form.curvature * image / 2)), self.squared_residual / 2]
        parts += [term.function.value(term.map.apply(image) + term.offset) for term, _ in self.g.direct]
        return sum(parts), 1e-14 * sum(map(abs, parts))

    def derivative(self) -> Derivative:
        bend, prox = gradient_derivative(self.f, self.x), prox_derivative(self.g, self.half)
        return lambda v: prox(v - self.steps * (bend(v) + self.stiffness(v)))

    def newton_point(self, newton: NewtonAverage, room: float) -> Array:
        """A Newton step that lowers the envelope half as far as the plain step is sure to; or the plain step.

        `room` is 1 less the Lipschitz constant of ∇φ in the metric of the steps.
        """
        value, rounding = self.envelope

        def passes(x: Array) -> bool:
            there = ProxGradientStep(self.f, self.g, self.steps, x, self.pull, self.stiffness)
            return there.envelope[0] <= value + rounding - room * self.squared_residual / 4

        found = newton.step(self.x, self.image, self.derivative, np.sqrt(self.steps), passes)
        return self.image if found is None else found
