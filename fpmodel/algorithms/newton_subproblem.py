"""One proximal augmented Lagrangian, minimised by semismooth Newton steps with a line search."""

import numpy as np

from ..arrays import Array, norm
from .base import Scaling
from .newton_penalty import Penalty
from .newton_sides import Triple
from .newton_system import NewtonSystem


class Subproblem:
    """Minimises (quadratic part)(x) + ρ‖x − x̄‖²/2 + Σ envelopes at (L x + c + ȳ/σ), in the scaled metric.

    The unknown is the shift from x̄, which is small near a solution and so keeps its digits.
    """

    def __init__(
        self,
        system: NewtonSystem,
        penalty: Penalty,
        metric: Scaling,
        x: Array,
        y: Array,
        sigma: float,
        rho: float,
    ) -> None:
        form = system.form
        self.system, self.penalty, self.metric = system, penalty, metric
        self.centre, self.centre_y, self.sigma, self.rho = x, y, sigma, rho
        self.diagonal = form.curvature + rho / metric.columns**2
        penalty.centre(system.apply(x) + system.offset, y, sigma * metric.rows**2)
        self.shift, self.move = np.zeros(x.size), np.zeros(y.size)
        self.y = penalty.multipliers(self.move)
        self.own_gradient = form.linear + system.quadratic(x, form.curvature)
        self.gradient = self.own_gradient + system.adjoint(self.y)
        self.steps, self.idle, self.least_error = 0, 0, np.inf
        self.probe = None
        self.image = system.apply(x) + system.offset

    def step(self, O) -> None:
        system, penalty, (columns, rows) = self.system, self.penalty, self.metric
        if self.probe is None:
            curvature, gradient = penalty.curvature(self.move, self.y), self.gradient
            model = self.y
        else:
            there = penalty.multipliers(self.probe)
            curvature = penalty.curvature(self.probe, there)
            model = there + curvature.apply(self.move - self.probe)
            gradient = self.own_gradient + system.adjoint(model)
        probed, self.probe = self.probe is not None, None
        direction, change, bent = system.direction(-gradient, self.diagonal, curvature, O["cg"])
        old = self.y
        descent, length = -float(self.gradient @ direction), 0.0
        if descent > 0.0:
            length, self.y = penalty.search(self.move, self.y, change, descent, float(direction @ bent))
            self.shift, self.move = self.shift + length * direction, self.move + length * change
            self.own_gradient = self.own_gradient + length * bent
            self.gradient = self.own_gradient + system.adjoint(self.y)
        self.steps += 1
        self.x = self.centre + self.shift
        self.x_size = norm(self.x / columns) + 1e-150
        self.y_size = max(norm(self.y / rows), norm(self.own_gradient * columns)) + 1e-150
        x_move, y_move = norm(self.shift / columns), norm((self.y - self.centre_y) / rows)
        # What would remain of the primal and dual residuals if this subproblem were solved exactly.
        self.primal = y_move / self.sigma / self.x_size
        self.dual = x_move * self.rho / self.y_size
        self.error = norm(self.gradient * columns) / self.y_size
        self.length = length
        # A step that gains nothing beside the distance already gone is rounding at work.
        futile = (
            length * descent <= O["fut"] * (self.rho * x_move**2 + y_move**2 / self.sigma)
            or length * descent < 1e-30 * self.x_size * self.y_size
        )
        self.idle = (
            self.idle + 1
            if futile and not (probed and self.steps == 1) and not self.error < 0.5 * self.least_error
            else 0
        )
        self.least_error = min(self.least_error, self.error)

    def point(self) -> Triple:
        return Triple(self.x, self.penalty.arguments(self.move, self.y), self.y)
