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

from .newton_subproblem import Subproblem

O = dict(
    k0=3.0,
    r0=1e-2,
    eta=0.1,
    eta2=3,
    top=1e9,
    cond=1e14,
    g=10.0,
    g2=3.0,
    g3=1.6,
    gr=5,
    few=4,
    many=15,
    v=0,
    warm=3e2,
    bal=0.5,
    pre=1,
    wk=1.0,
    wp=1,
    wr=1e3,
    fl=1e-2,
    cap=300,
    side=None,
    cg=0.01,
    fut=1e-12,
    lag=0.1,
    lag2=0.3,
    wide=1.5,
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
            if O["side"] == "d" or O["wide"] * shared < self.form.size:
                side, balance = DualSide(self.form, own), 1 / balance
        form = side.form
        system, penalty = NewtonSystem(form), Penalty(side.pieces)
        columns, rows = side.metric(self.scaling)
        x, y = side.enter(*start)
        metric = Scaling(columns, rows)
        warm = 1 if start.y is None else O["warm"]
        kappa, relax = O["k0"] * warm, O["r0"] / warm
        top = min(O["top"], max(tol * 1e14, 1e4)) if penalty.others else O["top"]
        steps, pause, last, earlier, best, waited = (
            0,
            max(int(0.05 / system.costs.step), 1),
            None,
            np.inf,
            np.inf,
            0,
        )
        floor = O["fl"] * tol
        if start.y is not None:
            image = system.apply(x) + system.offset
            penalty.centre(image, y, O["wk"] * balance * rows**2)
            new = penalty.multipliers(0 * y)
            probe = penalty.arguments(0 * y, new) - image
            y = new
            relax = O["r0"] / O["wr"]
        while waited < 30:
            inner = Subproblem(system, penalty, metric, x, y, kappa * balance, relax * balance)
            if O["pre"] and last is not None:
                inner.probe = own_point.u - inner.image
            elif O["wp"] and start.y is not None:
                inner.probe = probe
            while True:
                inner.step(O)
                steps += 1
                target = max(
                    O["eta2"] * inner.dual,
                    O["eta"] * min(inner.primal, 1),
                    floor,
                    1e-15 * (kappa if penalty.others else 1),
                )
                if O["v"] > 1:
                    print(f"      t={inner.length:.1e} err={inner.error:.1e} target={target:.1e}")
                if not inner.error > target or inner.idle >= 2 or inner.steps >= O["cap"] or steps >= limit:
                    break
                if inner.steps % pause == 0:
                    yield Candidate(steps, *side.leave(inner.point()))
            point = side.leave(own_point := inner.point())
            primal, dual, taken = inner.primal, inner.dual, inner.steps
            residual = max(primal, dual, inner.error)
            if last is not None and residual > 0.02 * earlier:
                yield Candidate(steps, *point, ray_x=point.x - last.x, ray_y=point.y - last.y)
            else:
                yield Candidate(steps, *point)
            if steps >= limit or not residual < np.inf:
                return
            floor = min(floor, 0.1 * residual)
            last, earlier = point, residual
            best, waited = (residual, 0) if residual < 0.9 * best else (best, waited + 1)
            if O["v"]:
                print(
                    f"{steps:5} {taken:3} k={kappa:.0e} r={relax:.0e} bal={balance:.1e} Y/X={inner.y_size / inner.x_size:.1e} primal={primal:.1e} dual={dual:.1e} err={inner.error:.1e}"
                )
            x, y = inner.x, inner.y
            growth = O["g"] if taken <= O["few"] else O["g2"] if taken <= O["many"] else O["g3"]
            if inner.error > 10 * target:
                kappa, relax = kappa / 10, relax * (10 if inner.error > 1e-6 else 1)
                continue
            if primal > O["lag"] * dual:
                kappa = min(kappa * growth, O["top"], 1e14 * max(tol, primal) if penalty.others else np.inf)
            if dual > O["lag2"] * primal:
                relax = relax / O["gr"]
            if kappa / relax > O["cond"]:
                excess = kappa / relax / O["cond"]
                if primal > dual:
                    relax *= excess
                else:
                    kappa /= excess
            balance *= min(max(inner.y_size / inner.x_size / balance, 1e-2), 1e2) ** O["bal"]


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
