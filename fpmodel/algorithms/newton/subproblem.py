"""One proximal augmented Lagrangian, minimised by semismooth Newton steps with a line search."""

from typing import NamedTuple

import numpy as np

from ...driver.candidate import Scaling
from ...linear.arrays import norm
from .penalty import Penalty
from .sides import Triple
from .system import NewtonSystem


class Standing(NamedTuple):
    """Norms in the scaled metric."""

    x_size: float
    y_size: float
    x_move: float  # from the centre
    y_move: float
    gradient: float


class Subproblem:
    """Minimises (quadratic part)(x) + ρ‖x − x̄‖²/2 + Σ envelopes at (L x + c + ȳ/σ), in the scaled metric.

    The unknown is the shift from x̄, which is small near a solution and so keeps its digits.
    """

    def __init__(
        self,
        system: NewtonSystem,
        penalty: Penalty,
        metric: Scaling,
        centre: Triple,
        sigma: float,
        rho: float,
    ) -> None:
        """The centre's y should be a subgradient at its u."""
        form = system.form
        self.system, self.penalty, self.metric, self.centre = system, penalty, metric, centre
        self.sigma, self.rho = sigma, rho
        self.diagonal = form.curvature + rho / metric.columns**2
        self.image = system.apply(centre.x) + system.offset
        penalty.centre(self.image, centre.y, sigma * metric.rows**2)
        self.x, self.shift, self.move = centre.x, np.zeros(centre.x.size), np.zeros(centre.y.size)
        self.y = penalty.multipliers(self.move)
        self.own_gradient = form.linear + system.quadratic(centre.x, form.curvature)
        self.gradient = self.own_gradient + system.adjoint(self.y)
        # A prox rounds in proportion to its argument, however near zero x is.
        sizes = [norm(metric.rows[rows] * self.image[rows]) for _, rows, _ in penalty.others]
        self._least_size = 0.1 * max(sizes, default=0.0)
        self.steps, self.idle_steps, self._least_gradient = 0, 0, np.inf

    def step(self, predict: bool) -> Standing:
        """With `predict`, linearise at the centre's u and y, which a higher σ makes the start overshoot."""
        system, penalty, (columns, rows) = self.system, self.penalty, self.metric
        if predict:
            probe = self.centre.u - self.image
            there = penalty.multipliers(probe)
            curvature = penalty.curvature(probe, there)
            gradient = self.own_gradient + system.adjoint(there + curvature.apply(self.move - probe))
        else:
            curvature, gradient = penalty.curvature(self.move, self.y), self.gradient
        direction = system.direction(-gradient, self.diagonal, curvature)
        descent, length = -float(self.gradient @ direction.x), 0.0
        bend = float(direction.x @ direction.bent)
        if descent > 0.0 and bend > 0.0:
            length, self.y = penalty.search(self.move, self.y, direction.image, descent, bend)
            self.shift += length * direction.x
            self.move += length * direction.image
            self.own_gradient += length * direction.bent
            self.gradient = self.own_gradient + system.adjoint(self.y)
            self.x = self.centre.x + self.shift
        self.steps += 1

        now = Standing(
            max(norm(self.x / columns), self._least_size),
            max(norm(self.y / rows), norm(self.own_gradient * columns)),
            norm(self.shift / columns),
            norm((self.y - self.centre.y) / rows),
            norm(self.gradient * columns),
        )
        # A step that gains nothing beside the distance already gone is rounding at work.
        gone = self.rho * now.x_move * now.x_move + now.y_move * now.y_move / self.sigma
        futile = length * descent <= max(1e-12 * gone, 1e-30 * now.x_size * now.y_size)
        idle = futile and not predict and now.gradient >= 0.5 * self._least_gradient
        self.idle_steps = self.idle_steps + 1 if idle else 0
        self._least_gradient = min(self._least_gradient, now.gradient)
        return now

    def point(self) -> Triple:
        return Triple(self.x, self.penalty.arguments(self.move, self.y), self.y)
