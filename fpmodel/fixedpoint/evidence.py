"""Residuals for the methods with diminishing steps, which carry no multipliers of their own.

The latest subgradients give an affine minorant of the objective, and the latest operator values give cuts
that hold for every fixed point. An iterate is optimal when a nonnegative sum of the cuts balances the slope.
"""

import numpy as np

from ..driver.candidate import Residuals
from ..linear.arrays import Array, largest, norm
from ..operators.base import Operator
from ..operators.oracles import Cost
from .cuts import Polyhedron
from .search import Found, Step, find_fixed_point, firm_step


class Witness:
    """Stands between a method and its operators and summands, and remembers what they last gave."""

    def __init__(self, operators: list[Operator], costs: list[Cost], size: int):
        self._operators, self._costs, self._size = operators, costs, size
        self._steps = [firm_step(operator, (size,)) for operator in operators]
        self._moves: dict[int, tuple[Array, Array]] = {}
        self._slopes: dict[int, tuple[Array, Array]] = {}
        # The largest point and slope seen, up to 1. They stand in where the solution or its slope vanishes.
        self._length = self._force = 1e-100

    def operator(self, k: int, weight: float) -> Step:
        """Operator k, relaxed by this weight."""

        def apply(x: Array) -> Array:
            image = self._operators[k].apply(x)
            self._moves[k] = x, image
            if self._length < 1:
                self._length = min(max(self._length, largest(x), largest(image)), 1.0)
            return image if weight == 1 else x + weight * (image - x)

        return apply

    def gradient(self, k: int) -> Step:
        return lambda x: self.note(k, x, self._costs[k].gradient(x))

    def note(self, k: int, point: Array, slope: Array) -> Array:
        self._slopes[k] = point, slope
        if self._force < 1:
            self._force = min(max(self._force, largest(slope)), 1.0)
        return slope

    def mean_step(self, x: Array) -> Array:
        return np.mean([step(x) for step in self._steps], axis=0) if self._steps else x

    def nearby_fixed_point(self, x: Array) -> Found:
        return find_fixed_point(self.mean_step, x, 1e-12 * self._unit(x), 200 if x.size < 5000 else 20)

    def _unit(self, x: Array) -> float:
        return min(max(self._length, largest(x)), 1.0)

    def judge(self, x: Array, *claims: float) -> tuple[float, Residuals]:
        """The objective and the residuals. Where those could support a claim, they include the distance."""
        value = sum(cost.value(x) for cost in self._costs)
        slope, gap, unit = np.zeros(self._size), 0.0, self._unit(x)
        for k, (point, gradient) in self._slopes.items():
            slope += gradient
            gap -= self._costs[k].value(point) + gradient @ (x - point)
        gap = abs(gap + value)
        # In the directions d = u − x, a cut with the point x on its boundary reads ⟨normal, d⟩ ≤ 0.
        cone, margins = Polyhedron(self._size, len(self._moves)), []
        for k, (point, image) in self._moves.items():
            length, size = norm(point - image), unit + norm(point)
            if length > 1e-12 * size:
                normal = (point - image) / length
                cone.add(normal, 0.0, 4e-16 * size / length)
                margins.append(normal @ (point - x) - length / (2 * self._operators[k].alpha))
        cone.aim(-slope)
        cone.settle(0.0)
        gap += cone.weighted(np.abs(margins)) + abs(float(cone.point @ x))
        dual = (largest(cone.point) + cone.doubt) / (self._force + largest(slope))
        moves = [largest(operator.apply(x) - x) for operator in self._operators]
        primal = max(moves, default=0.0) / (unit + largest(x))
        residuals = Residuals(primal, dual, gap / (unit * self._force + abs(value)))
        if max(residuals) <= max(claims):
            found = self.nearby_fixed_point(x)
            distance = norm(found.point - x) + (0.0 if found.converged else 1e3 * found.residual)
            residuals = residuals._replace(primal=max(residuals.primal, distance / (unit + norm(x))))
        return value, residuals
