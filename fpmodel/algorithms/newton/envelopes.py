"""The two shapes in which the Newton method sees a function: a ramp, or a Moreau envelope."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...functions.base import Function
from ...functions.jacobians import Jacobian, LowRankJacobian
from ...functions.piecewise import Huber, Square, SquaredHinge, TwoSlope
from ...functions.sets import Box, Zero
from ...linear.arrays import Array, Steps


class Ramp(NamedTuple):
    """The function whose slope is (u − clip(u, low, high)) / give, clipped to [least, most].

    Either low = high, or least ≤ 0 ≤ most.
    """

    low: Steps = -np.inf
    high: Steps = np.inf
    give: Steps = 0.0
    least: Steps = -np.inf
    most: Steps = np.inf


def as_ramp(function: Function) -> Ramp | None:
    """Every piecewise linear-quadratic function of single entries is one."""
    if isinstance(function, Zero):
        return Ramp(0.0, 0.0)
    if isinstance(function, Box):
        return Ramp(function.lower, function.upper)
    if isinstance(function, TwoSlope):
        return Ramp(0.0, 0.0, 0.0, function.lower, function.upper)
    if not isinstance(function, Square | SquaredHinge | Huber):
        return None
    flat = function.weight == 0.0
    give, reach = 0.5 / np.where(flat, np.inf, function.weight), np.where(flat, np.inf, 0.0)
    if isinstance(function, Huber):
        most = 2.0 * function.weight * function.threshold
        return Ramp(-reach, reach, give, -most, most)
    return Ramp(-reach if isinstance(function, Square) else -np.inf, reach, give)


@dataclass(eq=False, repr=False)
class Envelope:
    """The least value of h(u) + stiffness·‖u − v‖² / 2. Stiffness is constant within a group."""

    function: Function

    def pair(self, v: Array, stiffness: Array) -> tuple[Array, Array]:
        """The best u, and the gradient, which is a subgradient of h there."""
        u = self.function.prox(v, 1.0 / stiffness[: self.function.count])
        return u, stiffness * (v - u)

    def curvature(self, v: Array, stiffness: Array) -> tuple[Array, Array, Jacobian]:
        """(d, s, J): the Hessian is s·(I − J), and d is that without J's outer products."""
        jacobian = self.function.jacobian(v, 1.0 / stiffness[: self.function.count])
        kept = jacobian.diagonal if isinstance(jacobian, LowRankJacobian) else np.ones(v.size)
        return stiffness * np.maximum(1.0 - kept, 0.0), stiffness, jacobian


@dataclass(eq=False, repr=False)
class ConjugateEnvelope(Envelope):
    """The envelope of the conjugate of h(x + offset) + bend·x² / 2."""

    offset: Steps
    bend: Steps

    def pair(self, v: Array, stiffness: Array) -> tuple[Array, Array]:
        x = self.function.prox(*self._problem(v, stiffness)) - self.offset
        return v - x / stiffness, x

    def curvature(self, v: Array, stiffness: Array) -> tuple[Array, Array, Jacobian]:
        point, steps = self._problem(v, stiffness)
        jacobian, steps = self.function.jacobian(point, steps), np.tile(steps, self.function.width)
        assert isinstance(jacobian, LowRankJacobian)
        outers = tuple(outer._replace(weights=-outer.weights) for outer in jacobian.outers)
        return steps * jacobian.diagonal, steps, LowRankJacobian(1.0 - jacobian.diagonal, outers)

    def _problem(self, v: Array, stiffness: Array) -> tuple[Array, Array]:
        steps = 1.0 / (1.0 / stiffness + self.bend)
        return steps * v + self.offset, steps[: self.function.count]


Piece = Ramp | Envelope
