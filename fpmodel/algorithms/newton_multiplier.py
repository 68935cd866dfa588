"""The proximal method of multipliers, with semismooth Newton steps inside."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..arrays import Array, largest, norm
from ..form import Form
from .base import Candidate, Scaling, Start
from .newton_penalty import Penalty
from .newton_sides import *
from .newton_system import NewtonSystem, newton_costs

O = dict(
    k0=10.0,
    r0=1e-3,
    eta=0.1,
    top=1e8,
    cond=1e14,
    g=10.0,
    few=4,
    many=15,
    v=0,
    warm=1e2,
    bal=0.5,
    th=0.0,
    up=1.0,
    mode=0,
    dn=0.1,
    cap=100,
    side=None,
)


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

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        own = own_terms(self.form)
        side = PrimalSide(self.form)
        balance = initial_balance(side, self.scaling, start)
        if own is not None and O["side"] != "p":
            shared = sum(t.function.size for k, t in enumerate(self.form.terms) if k not in own)
            if O["side"] == "d" or 2 * shared < self.form.size:
                side, balance = DualSide(self.form, own), 1 / balance
        form = side.form
        system, penalty = NewtonSystem(form), Penalty(side.pieces)
        columns, rows = side.metric(self.scaling)
        x, y = side.enter(*start)
        offset = np.concatenate([form.offset, np.zeros(y.size - form.offset.size)])
        anchor = None
        kappa = O["k0"] * (1 if start.y is None else O["warm"])
        relax = O["r0"] / (1 if start.y is None else O["warm"])
        steps = 0
        pause = max(int(0.05 / system.costs.step), 1)

        def candidate() -> Candidate:
            point = side.leave(Triple(x + shift, penalty.arguments(move, new), new))
            return Candidate(steps, *point, ray_x=point.x - last[0], ray_y=point.y - last[1])

        last = start.x, 0.0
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
            caution = 0.0
            while True:
                curvature = penalty.curvature(move, new, caution)
                direction, change, bent = system.direction(-gradient, diagonal, curvature, 0.01)
                descent = -(gradient @ direction)
                steps += 1
                t = 0.0
                if descent > 0:
                    t, new = penalty.search(move, new, change, descent, direction @ bent)
                    shift, move, base = shift + t * direction, move + t * change, base + t * bent
                    gradient = base + system.adjoint(new)
                if O["mode"] == 0:
                    caution = O["th"] * t * descent if t < 0.5 or caution and t < O["up"] else 0.0
                elif O["mode"] == 1:
                    caution = O["th"] * t * descent
                elif O["mode"] == 2:
                    caution = (
                        O["th"] * t * descent
                        if not caution and t < 0.3
                        else caution * min(t ** -O["up"], 10) * O["dn"]
                    )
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
                    or steps - first >= O["cap"]
                    or t * descent < 1e-20 * (rho * dx * dx + dy * dy / sigma)
                )
                if done or steps >= limit or (steps - first) % pause == 0:
                    yield (latest := candidate())
                if steps >= limit:
                    return
                if done:
                    break
            taken = steps - first
            last = latest.x, latest.y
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


def initial_balance(side: PrimalSide, scaling: Scaling, start: Start) -> float:
    """A guess at the ratio of the multipliers' size to the solution's, both scaled."""
    form, ramps, (columns, rows) = side.form, Penalty(side.pieces), side.metric(scaling)
    image = np.concatenate([form.apply(start.x) + form.offset, start.x[side.bounded]])
    miss = image - np.minimum(np.maximum(image, ramps.low), ramps.high)
    for _, span, _ in ramps.others:
        miss[span] = image[span]
    reach = max(norm(start.x / columns), norm(rows * miss))
    if not reach:
        room = (
            np.minimum(
                np.where(ramps.high > image, ramps.high - image, np.inf),
                np.where(ramps.low < image, image - ramps.low, np.inf),
            )
            * rows
        )
        room = room[room < 1e18]
        reach = float(np.median(room)) * np.sqrt(form.size) if room.size else 1.0
    with np.errstate(divide="ignore"):
        slopes = np.minimum(
            reach / np.sqrt(rows.size) / rows / ramps.give, np.maximum(ramps.most, -ramps.least)
        )
    slopes[np.isinf(slopes)] = 0.0
    for _, span, envelope in ramps.others:
        slopes[span] = np.tile(
            envelope.function.arrays().get("weight", np.zeros(envelope.function.count)),
            envelope.function.width,
        ) / np.sqrt(envelope.function.width)
    probe = start.x + reach * columns / np.sqrt(form.size)
    bent = form.curvature * probe + (0.0 if form.quadratic is None else form.quadratic.apply(probe))
    force = max(norm(columns * form.linear), norm(columns * bent), norm(slopes / rows))
    if start.y is not None and start.y.any():
        force = max(norm(columns * form.linear), norm(start.y / scaling.rows))
    return (force or 1.0) / reach
