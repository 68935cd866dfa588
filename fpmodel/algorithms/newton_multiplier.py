"""The proximal method of multipliers, with semismooth Newton steps inside."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..arrays import Array, largest, norm
from ..form import Form
from ..functions.sets import Box
from .base import Candidate, Scaling, Start
from .newton_penalty import Penalty
from .newton_system import NewtonSystem, newton_costs

O = dict(k0=10.0, r0=1e-3, eta=0.1, top=1e8, cond=1e14, g=10.0, few=4, many=15, v=0, warm=1e2, bal=0.5)


class NewtonMultiplier:
    def __init__(self, form: Form, scaling: Scaling) -> None:
        self.form, self.scaling = form, scaling

    @staticmethod
    def step_cost(form: Form) -> float:
        """Estimated seconds for one Newton step."""
        proxes = sum(term.function.cost for term in form.terms)
        return 1e-4 + 4e-8 * (form.size + form.offset.size) + 5 * proxes + newton_costs(form).step

    def describe(self) -> str:
        return "penalty σ and proximal step 1/ρ grow while Newton's method keeps up; any σ, ρ > 0 converge"

    @cached_property
    def system(self) -> NewtonSystem:
        return NewtonSystem(self.form)

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        form, system = self.form, self.system
        bounded, m = system.bounded, system.rows
        lower, upper = form.lower[bounded], form.upper[bounded]
        penalty = Penalty([term.function for term in form.terms] + [Box(lower.size, 1, lower, upper)])
        columns = self.scaling.columns
        rows = np.concatenate([self.scaling.rows, 1.0 / columns[bounded]])
        offset = np.concatenate([form.offset, np.zeros(lower.size)])
        x, y = start.x, np.zeros(rows.size)
        if start.y is not None:
            y[:m] = start.y
            push = -(form.linear + system.quadratic(x, form.curvature) + system.adjoint(y))[bounded]
            y[m:] = np.where(np.where(push > 0, x[bounded] >= upper, x[bounded] <= lower), push, 0.0)
        image = system.apply(x) + offset
        penalty.centre(image, 0 * y, rows * rows)
        zero = np.zeros(rows.size)
        miss = rows * (image - penalty.arguments(zero, penalty.multipliers(zero)))
        X = max(norm(x / columns), norm(miss)) or 1.0
        Y = (
            max(
                norm(columns * form.linear),
                norm(columns * system.quadratic(x + X * columns / np.sqrt(x.size), form.curvature)),
                norm(y / rows),
                norm(penalty.multipliers(zero) / rows * (penalty.give + np.isfinite(penalty.most) > 0)),
            )
            or 1.0
        )
        balance = Y / X
        kappa = O["k0"] * (1 if start.y is None else O["warm"])
        relax = O["r0"] / (1 if start.y is None else O["warm"])
        steps = 0
        pause = max(int(0.05 / system.costs.step), 1)

        def candidate() -> Candidate:
            u = penalty.arguments(move, new)
            point = x + shift
            point[bounded] = u[m:]
            return Candidate(steps, point, u[:m], new[:m], ray_x=shift, ray_y=(new - y)[:m])

        while True:
            sigma, rho = kappa * balance, relax * balance
            stiffness, proximal = sigma * rows * rows, rho / columns**2
            diagonal = form.curvature + proximal
            image = system.apply(x) + offset
            penalty.centre(image, y, stiffness)
            base = form.linear + system.quadratic(x, form.curvature)
            shift, move = np.zeros(x.size), np.zeros(rows.size)
            new = penalty.multipliers(move)
            gradient = base + system.adjoint(new)
            first = steps
            while True:
                curvature = penalty.curvature(move, new)
                direction, change, bent = system.direction(-gradient, diagonal, curvature, 0.01)
                descent = -(gradient @ direction)
                steps += 1
                t = 0.0
                if descent > 0:
                    t, new = penalty.search(move, new, change, descent, direction @ bent)
                    shift, move, base = shift + t * direction, move + t * change, base + t * bent
                    gradient = base + system.adjoint(new)
                error = norm(gradient * columns)
                dx, dy = norm(shift / columns), norm((new - y) / rows)
                X = norm((x + shift) / columns) + 1e-300
                Y = max(norm(new / rows), norm(base * columns)) + 1e-300
                primal = dy / sigma / X
                target = max(O["eta"] * rho * dx, O["eta"] * min(primal, 1) * Y, 1e-15 * Y)
                if O["v"] > 1:
                    print(
                        f"      t={t:.1e} err={error / Y:.1e} target={target / Y:.1e} descent={descent:.1e} active={np.count_nonzero(curvature.weights)}"
                    )
                done = (
                    error <= target
                    or t == 0.0
                    or steps - first >= 100
                    or t * descent < 1e-20 * (rho * dx * dx + dy * dy / sigma)
                )
                if done or steps >= limit or (steps - first) % pause == 0:
                    yield candidate()
                if steps >= limit:
                    return
                if done:
                    break
            taken = steps - first
            if O["v"]:
                print(
                    f"{steps:5} {taken:3} k={kappa:.0e} r={relax:.0e} bal={balance:.1e} Y/X={Y / X:.1e} primal={primal:.1e} dual={rho * dx / Y:.1e} err={error / Y:.1e} dx={dx / X:.1e} dy={dy / Y:.1e}"
                )
            x, y = x + shift, new
            growth = O["g"] if taken <= O["few"] else O["g"] ** 0.5 if taken <= O["many"] else O["g"] ** 0.2
            if error > target:
                kappa, relax = kappa / 10, relax * 10
                continue
            dual = rho * dx / Y
            if primal > 0.1 * dual:
                kappa = min(kappa * growth, O["top"])
            if dual > 0.1 * primal:
                relax = relax / O["g"]
            if kappa / relax > O["cond"]:
                excess = kappa / relax / O["cond"]
                if primal > dual:
                    relax *= excess
                else:
                    kappa /= excess
            balance *= min(max(Y / X / balance, 1e-2), 1e2) ** O["bal"]
