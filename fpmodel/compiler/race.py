"""Orders a plan's stages by counted costs, and by what the stages before have shown.

A Newton method takes about the same few steps on any model, so its time can be counted beforehand. A
splitting may take twenty steps or twenty thousand, which only running it shows. So it gets a pilot run where
that costs a small share of the Newton solve, and keeps going while its rate promises to finish first.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from ..driver.driver import Evidence, Stage
from ..form.form import Form
from ..linear.timings import REBUILD_SECONDS
from .option import Option
from .structure import has_only_equations, is_linear_program, sizing_seconds

# The last stage stops here, unless the user sets a limit.
MOST_STEPS, MOST_NEWTON_STEPS = 100_000, 1000
# Estimated seconds; beyond this a factorisation may not fit in memory either.
LONGEST_NEWTON_SOLVE = 600.0
# Of the Newton solve, the share that a pilot may cost; and of its quick bound, which is far below it.
PILOT_SHARE, BOUND_SHARE = 0.1, 0.35
# What any pilot costs besides, in checks and in handing over.
HANDOVER_SECONDS = 1.5e-3
# Of the interior solve, the share that writing out its rival's maps may take.
TRIFLE = 0.001
# Splittings crawl along a polyhedron's edges, while a model with nothing coupled is what they are best at.
LINEAR_PROGRAM_ODDS, UNCOUPLED_ODDS, UNCOUPLED_SECONDS = 0.2, 1.8, 0.01
# An exact projection takes fewer steps, so its pilot may cost this much more.
PROJECTED_ODDS = 1.5
# From an iterate this good, a few multiplier steps may finish.
WARM_ERROR = 1e-2

UNCOUPLED, INTERIOR, MULTIPLIER = "forward-backward", "interior-point", "newton-multiplier"
PROJECTED, EXPLICIT = "douglas-rachford", "primal-dual"


class Field(Protocol):
    """The options for one Form. Pricing one takes time of its own, so a quick bound comes first."""

    form: Form
    is_late: Callable[[], bool]  # whether the time limit has come, after which no rival is priced

    def option(self, name: str) -> Option: ...

    def least_seconds(self, name: str) -> float: ...


@dataclass
class Record:
    """How a trial has fared over a plan's solves. After each failure in a row it sits out twice as many."""

    failures: int = 0
    rest: int = 0


class Race:
    def __init__(self, field: Field, names: list[str], records: dict[str, Record]) -> None:
        self.field, self.records, self._before = field, records, 0
        self.finishers = [name for name in (INTERIOR, MULTIPLIER) if name in names]
        self.splittings = [name for name in names if name not in self.finishers]

    def _cheapest(self, names: list[str], most: float = math.inf, margin: float = 1.0) -> Option | None:
        """An option is priced only if its bound, times the margin, is below the best so far."""
        best, bounds = None, {name: self.field.least_seconds(name) for name in names}
        for name in sorted(names, key=bounds.__getitem__):
            if best and self.field.is_late():
                break
            if bounds[name] * (margin if best else 1.0) < (best.seconds if best else most):
                option = self.field.option(name)
                best = option if option.seconds < (best.seconds if best else most) else best
        rivalled = best and best.name == EXPLICIT and PROJECTED in names
        if best and rivalled and sizing_seconds(self.field.form) < PILOT_SHARE * best.seconds:
            return self._cheapest([PROJECTED], PROJECTED_ODDS * best.seconds) or best
        return best

    @cached_property
    def bound(self) -> float:
        """On the time of a Newton solve."""
        return min(map(self.field.least_seconds, self.finishers), default=math.inf)

    @cached_property
    def newton(self) -> Option | None:
        """The multiplier method seldom wins, so it is priced only where that is a trifle beside its rival."""
        interior = self._cheapest([INTERIOR] if INTERIOR in self.finishers else [], LONGEST_NEWTON_SOLVE)
        if interior and sizing_seconds(self.field.form) + REBUILD_SECONDS > TRIFLE * interior.seconds:
            return interior
        return self._cheapest(self.finishers, LONGEST_NEWTON_SOLVE, 2.0)

    def first(self) -> Option | None:
        names, spare = self.splittings, -HANDOVER_SECONDS
        odds = LINEAR_PROGRAM_ODDS if is_linear_program(self.field.form) else 1.0
        odds = PROJECTED_ODDS if has_only_equations(self.field.form) else odds
        if UNCOUPLED in names and not self.field.option(UNCOUPLED).objection:
            names, odds, split = [UNCOUPLED], UNCOUPLED_ODDS, self.field.option(UNCOUPLED).split
            # A little time is well spent on a prox's exact zeros.
            spare = UNCOUPLED_SECONDS * (split.budget is None or bool(split.direct))
        if self.bound < LONGEST_NEWTON_SOLVE and not self.field.is_late():
            if pilot := self._cheapest(names, odds * BOUND_SHARE * self.bound + spare):
                return pilot
            if self.newton:
                most = odds * PILOT_SHARE * self.newton.seconds + min(spare, 0.0)
                return self._cheapest(names, most) or self.newton
        return self._cheapest(names) or self._cheapest(self.finishers)

    def stages(self, first: Option, warm: bool) -> Iterator[Stage]:
        """A later stage is priced only once the earlier ones have failed."""
        steady, shown = first, Evidence()
        if not first.recipe.newton and self._is_due(first.name):
            steady, shown = yield from self._pilots(first)
            self._failed(first.name)
        seconds = self.newton.seconds if self.newton else math.inf
        if self.newton and self.newton.name == MULTIPLIER:
            yield _trial(self.newton, 0, seconds, self.field.option(INTERIOR).seconds)
        elif self.newton and self._may_finish(warm, shown) and self._is_due(MULTIPLIER):
            yield _trial(self.field.option(MULTIPLIER), 4, 0.3 * seconds, 0.5 * seconds)
            self._failed(MULTIPLIER)
        for name in self.finishers if self.newton else []:
            if self.field.option(name).seconds < LONGEST_NEWTON_SOLVE:
                yield whole(self.field.option(name))
        if steady.recipe.newton:
            steady = self._cheapest([PROJECTED]) or self.field.option(EXPLICIT)
        yield whole(steady)._replace(final=True)

    def _pilots(self, first: Option) -> Generator[Stage, None, tuple[Option, Evidence]]:
        """Returns the splitting that did best, and what it showed."""
        other = EXPLICIT if first.name == PROJECTED else PROJECTED
        # Pricing a rival is a good part of running it, so until then its bound stands in.
        bound = min(self.bound, 30 * self.field.least_seconds(other))
        if math.isinf(bound):
            return first, Evidence()
        if "newton" not in vars(self):
            unpriced = 2 * (sizing_seconds(self.field.form) + PILOT_SHARE * bound)
            yield _trial(first, first.steps, unpriced, bound)
        rival = self.newton.seconds if self.newton else math.inf
        second = self._cheapest([other], 0.3 * PILOT_SHARE * rival)
        if second is None:
            yield (stage := _trial(first, first.steps, PILOT_SHARE * rival, rival))
            return first, stage.evidence
        yield (stage := _trial(first, first.steps, 2 * second.seconds, min(10 * second.seconds, rival)))
        promised = stage.evidence.steps_left * first.step_cost
        yield (next_stage := _trial(second, second.steps, 2 * second.seconds, min(promised, rival)))
        if next_stage.evidence.steps_left * second.step_cost < promised:
            first, stage = second, next_stage
        yield (stage := _trial(first, 0, PILOT_SHARE * rival, rival))
        return first, stage.evidence

    def _may_finish(self, warm: bool, shown: Evidence) -> bool:
        """An interior method cannot use a starting point, but multiplier steps can."""
        assert self.newton
        if (
            warm
            or shown.error >= WARM_ERROR
            or 2 * self.field.least_seconds(MULTIPLIER) >= self.newton.seconds
        ):
            return warm
        return self.field.option(MULTIPLIER).seconds < 1.5 * self.newton.seconds

    def _is_due(self, name: str) -> bool:
        record = self.records.setdefault(name, Record())
        if record.rest and self.newton:
            record.rest -= 1
            return False
        # It is taken to succeed, since the stages are not asked for again if it does.
        record.failures, self._before = 0, record.failures
        return True

    def _failed(self, name: str) -> None:
        record = self.records[name]
        record.failures = self._before + 1
        record.rest = 2 ** min(record.failures, 7) - 2


def whole(option: Option) -> Stage:
    return Stage(option.name, option.algorithm, MOST_NEWTON_STEPS if option.recipe.newton else MOST_STEPS)


def _trial(option: Option, steps: float, seconds: float, rival_seconds: float) -> Stage:
    """It may take these steps, or these seconds, before it must show that it will beat the rival."""
    most = whole(option).budget
    budget = min(max(steps, seconds / option.step_cost), most)
    rival = min(rival_seconds / option.step_cost, 3 * most)
    return Stage(option.name, option.algorithm, int(budget), rival=rival, evidence=Evidence())
