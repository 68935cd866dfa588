"""Algorithm 1 of Simões, "Algorithms based on operator-averaged operators":

x⁺ = x + Λ (prox_γg(x − γ U ∇f(x)) − x),    with the prox in the metric U⁻¹.
"""

from collections.abc import Iterator

import numpy as np

from ...driver.candidate import Candidate, Start
from ...linear.arrays import Array
from ..splitting.forward_backward import ForwardBackward
from .averaged import OperatorAveraged, ProxGradientStep, term_at
from .operator_averages import NewtonAverage


class AveragedForwardBackward(OperatorAveraged):
    def diagonal_metric(self) -> Array:
        return ForwardBackward(self.split, {}).metric

    @property
    def reach(self) -> int:
        """The bound on γ L. The envelope that guards Newton steps needs the shorter one."""
        return 1 if self.average == "newton" else 2

    def choose(self, k: int) -> None:
        self.choose_metric(k)
        self.step_size = term_at(self.step_sizes, k) or 0.95 * self.reach / (self.lipschitz or 1.0)
        self.steps = self.step_size * self.metric
        self.g.set_steps(self.steps)

    def violation(self) -> str | None:
        if self.step_size * self.lipschitz < self.reach:
            return None
        return f"step_size < {self.reach}/L = {self.reach / self.lipschitz:.6g} here, not {self.step_size:g}"

    def states(self, start: Start) -> Iterator[Array]:
        x, newton, k = start.x, NewtonAverage(), 0
        while True:
            if k < self.changes:
                self.choose(k)
            self.last = step = ProxGradientStep(self.f, self.g, self.steps, x)
            if self.average == "newton":
                x = step.newton_point(newton, 1 - self.step_size * self.lipschitz)
            else:
                x = x + self.averaged(step.image - x, x)
            k += 1
            yield x

    def candidate(self, steps: int) -> Candidate:
        u, y = np.zeros((2, self.split.form.offset.size))
        x = self.g.prox(self.last.half, (u, y))
        self.f.record(self.f.images(x), u, y)
        return Candidate(steps, x, u, y)

    def describe(self) -> str:
        self.choose(0)
        limit = f"γ < {self.reach}/L = {self.reach / self.lipschitz:.3g}" if self.lipschitz else "any γ > 0"
        first = " at first" * (self.changes > 1)
        return f"γ = {self.step_size:.3g}{first}, which meets {limit}; {self.describe_average()}"
