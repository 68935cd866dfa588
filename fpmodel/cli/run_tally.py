"""Counts and times a script's solves by the place that asks for them, and compares them with cvxpy's."""

import math
import os
import threading
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp

from ..api import has_fixed_points
from ..default import Default
from ..frontend.publish import set_values
from ..frontend.refusals import caller
from ..frontend.routing import Call, solve_by_cvxpy
from ..plans.reference import values_kept
from ..plans.result import Result

# Values agree within this much of the larger's magnitude, plus the floor.
RELATIVE_AGREEMENT, AGREEMENT_FLOOR = 1e-4, 1e-6


class Disagreement(NamedTuple):
    extent: float  # relative; infinite where the statuses differ
    text: str


@dataclass
class Place:
    """The solves that one line asks for."""

    sizes: set[tuple[int, int]] = field(default_factory=set)  # entries of the variables and the constraints
    algorithms: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    # Of the solves that were compared:
    solvers: Counter[str] = field(default_factory=Counter)
    our_seconds: float = 0.0
    their_seconds: float = 0.0
    disagreements: list[Disagreement] = field(default_factory=list)


class Tally(Default):
    def __init__(self, options: dict[str, Any], script: str, check: bool) -> None:
        super().__init__(options)
        self.places: dict[str, Place] = {}
        self._script, self._check = script, check
        self._lock, self._thread = threading.Lock(), threading.local()
        # A problem's twin lasts as long as it does, so cvxpy too compiles once for all its solves.
        self._twins: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def answer(self, problem: Any, call: Call) -> Result | None:
        if getattr(self._thread, "solving", False):  # such as a support function's value
            return super().answer(problem, call)
        with self._lock:
            place = self.places.setdefault(self._where(), Place())
        self._thread.solving, began = True, time.perf_counter()
        try:
            result = super().answer(problem, call)
        except BaseException as error:
            self._record(place, problem, "-", _kind(error), time.perf_counter() - began)
            raise
        finally:
            self._thread.solving = False
        seconds = time.perf_counter() - began
        self._record(place, problem, result.algorithm if result else "left to cvxpy", problem.status, seconds)
        if self._check and result and not has_fixed_points(problem) and "method" not in call.kwargs:
            self._compare(place, problem, call, seconds)
        return result

    def _where(self) -> str:
        """The script's line, and that of the library which solves for it."""
        solving: FrameType = caller()[0]
        frame: FrameType | None = solving
        while frame and frame.f_code.co_filename != self._script:
            frame = frame.f_back
        inner = f"{solving.f_globals.get('__name__', '?')}:{solving.f_lineno}"
        if frame is None:
            return inner
        outer = f"{os.path.basename(self._script)}:{frame.f_lineno}"
        return outer if frame is solving else f"{outer} via {inner}"

    def _record(self, place: Place, problem: Any, algorithm: str, status: str, seconds: float) -> None:
        size = sum(x.size for x in problem.variables()), sum(c.size for c in problem.constraints)
        with self._lock:
            place.sizes.add(size)
            place.algorithms[algorithm] += 1
            place.statuses[status] += 1
            place.seconds += seconds

    def _compare(self, place: Place, problem: Any, call: Call, our_seconds: float) -> None:
        with values_kept(problem), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if problem not in self._twins:
                self._twins[problem] = cp.Problem(problem.objective, problem.constraints)
            twin = self._twins[problem]
            set_values(problem, None)
            began = time.perf_counter()
            try:
                solve_by_cvxpy(twin, call)
            except Exception as error:
                cause = " ".join(str(error).split())[:200]
                with self._lock:
                    place.disagreements.append(
                        Disagreement(math.inf, f"cvxpy raised {_kind(error)}: {cause}")
                    )
                return
            seconds = time.perf_counter() - began
        solver = twin.solver_stats.solver_name if twin.solver_stats else "cvxpy"
        with self._lock:
            place.solvers[solver] += 1
            place.our_seconds += our_seconds
            place.their_seconds += seconds
            place.disagreements += _disagreements(problem, twin, solver)


def _kind(error: BaseException) -> str:
    return "SolverError" if isinstance(error, cp.SolverError) else type(error).__name__


def _disagreements(ours: Any, theirs: Any, solver: str) -> list[Disagreement]:
    text = f"fpmodel {ours.status} {ours.value:.8g}, {solver} {theirs.status} {theirs.value:.8g}"
    if ours.status.removesuffix("_inaccurate") != theirs.status.removesuffix("_inaccurate"):
        return [Disagreement(math.inf, text)]
    apart, size = abs(float(ours.value) - float(theirs.value)), max(abs(ours.value), abs(theirs.value))
    return [Disagreement(apart / size, text)] if apart > RELATIVE_AGREEMENT * size + AGREEMENT_FLOOR else []
