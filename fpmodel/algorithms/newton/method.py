"""The proximal method of multipliers, with semismooth Newton steps inside.

Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex
programming"; Hermans, Themelis and Patrinos, "QPALM: a proximal augmented Lagrangian method for
nonconvex quadratic programs".
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...driver.candidate import Candidate, Scaling, Start
from ...form.form import Form
from ...linear.composite import blocks_of, is_dense
from ...linear.timings import MULTIPLIER_ROW, MULTIPLIER_STEP
from .costs import dense_seconds
from .penalty import Penalty
from .schedule import PenaltySchedule, guess_balance
from .sides import DualSide, PrimalSide, Side, Triple, dual_split
from .subproblem import Subproblem
from .system import NewtonSystem

_MOST_INNER_STEPS = 300
_SECONDS_BETWEEN_CHECKS = 0.1


class NewtonMultiplier:
    def __init__(self, form: Form, scaling: Scaling) -> None:
        self.form, self.scaling = form, scaling

    @cached_property
    def step_cost(self) -> float:
        """Estimated seconds for one Newton step. The steps reuse the analysis that this makes."""
        form = self.form
        proxes = sum(term.function.cost for term in form.terms)
        passes = MULTIPLIER_STEP + MULTIPLIER_ROW * (form.size + form.offset.size) + 5 * proxes
        own = dual_split(form)
        if own is not None:
            maps = [term.map for number, term in enumerate(form.terms) if number not in own]
            rows = sum(part.shape[0] for part in maps)
            blocks = (block.map for part in maps for block in blocks_of(part))
            if sum(part.entries for part in blocks if is_dense(part)) > 0.5 * rows * form.size:
                smooth = own and not any(form.terms[number].function.finite for number in own)
                lines = form.size if smooth else min(0.5 * form.size, 0.6 * rows)
                return passes + 8 * sum(part.cost for part in maps) + dense_seconds(lines, rows)
        return passes + self._system.costs.step

    @property
    def is_on_the_dual(self) -> bool:
        return dual_split(self.form) is not None

    def describe(self) -> str:
        side = "dual" if self.is_on_the_dual else "model"
        return f"penalty σ and proximal step 1/ρ adapt as it runs on the {side}; any σ, ρ > 0 converge"

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        side, system = self._side, self._system
        penalty, metric = Penalty(side.pieces), side.metric(self.scaling)
        balance, warm = guess_balance(PrimalSide(self.form), self.scaling, start), start.y is not None
        schedule = PenaltySchedule(1 / balance if side.inverted else balance, warm, tol, bool(penalty.others))
        x, y = side.enter(*start)
        centre = Triple(x, system.apply(x) + system.offset, y)
        if warm:  # a gentle prox step makes u and y a matching pair
            penalty.centre(centre.u, y, schedule.balance * metric.rows**2)
            y = penalty.multipliers(still := np.zeros(y.size))
            centre = Triple(x, penalty.arguments(still, y), y)

        steps = shown = 0
        pause = min(max(int(_SECONDS_BETWEEN_CHECKS / system.costs.step), 1), 25)
        while True:
            inner = Subproblem(system, penalty, metric, centre, schedule.sigma, schedule.rho)
            while True:
                solved = schedule.accepts(inner.step(predict=not inner.steps and (warm or steps > 0)))
                steps += 1
                if solved or inner.idle_steps >= 2 or inner.steps >= _MOST_INNER_STEPS or steps >= limit:
                    break
                if steps - shown >= pause or schedule.residual < tol:
                    shown = steps
                    yield self._candidate(steps, inner.point(), centre, (False, False))
            reached, lagging = inner.point(), schedule.lagging
            due = steps >= limit or not shown or steps - shown >= pause or schedule.residual < 1e3 * tol
            schedule.advance(inner.steps)
            if due or any(lagging) or schedule.exhausted:
                shown = steps
                yield self._candidate(steps, reached, centre, lagging[::-1] if side.inverted else lagging)
            if steps >= limit or schedule.exhausted:
                return
            centre = reached

    def _candidate(self, steps: int, reached: Triple, centre: Triple, lagging: tuple[bool, ...]) -> Candidate:
        point = self._side.leave(reached)
        if not any(lagging):
            return Candidate(steps, point.x, point.u, point.y)
        before = self._side.leave(centre)
        ray_x, ray_y = point.x - before.x if lagging[1] else None, point.y - before.y if lagging[0] else None
        return Candidate(steps, point.x, point.u, point.y, ray_x=ray_x, ray_y=ray_y)

    @cached_property
    def _side(self) -> Side:
        own = dual_split(self.form)
        return PrimalSide(self.form) if own is None else DualSide(self.form, own)

    @cached_property
    def _system(self) -> NewtonSystem:
        return NewtonSystem(self._side.form)
