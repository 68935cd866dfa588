"""The interior-point stage: follows the central path, and puts its iterates forward for judging."""

import math
import time
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...driver.candidate import Candidate, Scaling, Start
from ...form.form import Form
from ...linear.timings import LINEAR_ROW
from .conic import Conic
from .cost import interior_step_seconds
from .direction import StepEquations
from .lorentz import Lorentz
from .orthant import Orthant
from .path import CentralPath, Iterate
from .program import ScaledProgram, constraints_only
from .system import is_polyhedral, system_seconds

_MOST_PATH_STEPS = 250
# Below this many entries, a step is so cheap that two more digits are worth having.
_CHEAP_ENTRIES = 30_000
_CONVINCING = 1e-6  # a doubt at which the rays are worth judging
# The driver keeps time only when it is given a candidate.
_SILENT_SECONDS = 0.2


class Recipe(NamedTuple):
    """One way to follow the path. When it stalls, the next begins afresh."""

    embedded: bool
    correctors: int
    fitted_start: bool
    trusts_bounds: bool  # to tell the size of x, however large they are
    patience: int  # steps without progress


# Without the embedding a step needs one solve fewer, but a model with no solution goes unrecognised.
_QUICK = Recipe(embedded=False, correctors=2, fitted_start=True, trusts_bounds=False, patience=5)
_LIGHT = _QUICK._replace(correctors=0, patience=3)
# On a linear program of unit size, a fitted start seldom repays its factorisation.
_LINEAR = _QUICK._replace(fitted_start=False)
_STEADY = Recipe(embedded=True, correctors=0, fitted_start=True, trusts_bounds=False, patience=12)
_CENTRAL = Recipe(embedded=True, correctors=2, fitted_start=False, trusts_bounds=True, patience=12)


def _linear_recipe(conic: Conic) -> Recipe | None:
    """Where a factorisation costs many solves, more correctors are cheaper than the step that they save."""
    if not is_polyhedral(conic) or conic.P is not None or conic.curvature.any() or conic.softness.any():
        return None
    factor, solve = system_seconds(conic)
    vectors = LINEAR_ROW / 4 * sum(conic.G.shape)
    return _LINEAR._replace(correctors=4) if factor > 10 * (solve + vectors) else _LINEAR


class PathPoint(NamedTuple):
    program: ScaledProgram
    at: Iterate
    error: float  # about the largest relative residual
    doubt: float  # how far it is from proving that there is no solution
    proof: "PathPoint | None" = None  # another iterate, to take the rays from

    def candidate(self, steps: int) -> Candidate:
        with np.errstate(all="ignore"):
            candidate, source = self.program.candidate(self.at, steps), self.proof or self
            if self.doubt < _CONVINCING:
                candidate.ray_x, candidate.ray_y = source.program.rays(source.at)
        return candidate


class InteriorPoint:
    """It scales the model itself, and ignores warm starts: it cannot begin on the boundary."""

    def __init__(self, form: Form, scaling: Scaling | None = None) -> None:
        self.form = form
        self.factorisation = ""
        self._programs: dict[bool, ScaledProgram] = {}

    @cached_property
    def step_cost(self) -> float:
        """Estimated seconds for one iteration. The path reuses the program and analysis made for it."""
        return interior_step_seconds(self.form, lambda: self._program(False).conic)

    def describe(self) -> str:
        factors = f", by {self.factorisation} factorisation" if self.factorisation else ""
        return f"predictor-corrector steps, up to 0.99 of the way to the cones' boundary{factors}"

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        conic = self._program(False).conic
        curved = sum(cone.degree for cone in conic.cones if not cone.symmetric)
        cheap = conic.G.sparse.nnz + conic.G.block.size / 5 + sum(conic.G.shape) + 8 * curved < _CHEAP_ENTRIES
        aim = max(tol / 100, min(tol, 1e-11)) if cheap else 3 * tol
        recipes: tuple[Recipe, ...] = (_STEADY, _CENTRAL, _QUICK)
        if cheap and is_polyhedral(conic):
            recipes = (_LIGHT, *recipes)
        elif not cheap and all(isinstance(cone, Orthant | Lorentz) for cone in conic.cones):
            recipes = (_linear_recipe(conic) or _QUICK, _STEADY, _CENTRAL)
        steps, spoke = -1, time.perf_counter()
        best = offered = None
        lagged = False
        for recipe in recipes:
            for point in self._with_plain_proofs(self._follow(self._program(recipe.trusts_bounds), recipe)):
                steps += 1
                lags = best is not None and best.error < tol and point.error > 0.5 * best.error
                # Steps of separate lengths may raise a residual once, and the next step removes it.
                slowed, lagged = lags and (lagged or recipe is not _LIGHT), lags
                best = point if best is None or point.error < best.error else best
                # Some iterates are offered on the way, for progress, limits and plots.
                overdue = point.error > tol and time.perf_counter() - spoke > _SILENT_SECONDS
                overdue |= point.error > 30 * tol and steps % 8 == (3 if cheap else 1)
                if steps >= limit:
                    yield best.candidate(steps)
                    return
                if slowed and offered is not best:
                    offered = best
                elif point.error <= aim or point.doubt < _CONVINCING or overdue:
                    offered = point
                else:
                    continue
                yield offered.candidate(steps)
                spoke = time.perf_counter()
            if best is not None and offered is not best:
                offered = best
                yield best.candidate(steps)

    def _with_plain_proofs(self, points: Iterator[PathPoint]) -> Iterator[PathPoint]:
        """Where rays keep being refused, seeks one without the objective, whose multipliers blur them."""
        refused = 0
        for point in points:
            yield point
            refused += point.doubt < _CONVINCING
            if refused == 4 and point.doubt < _CONVINCING:
                with np.errstate(all="ignore"):
                    program = ScaledProgram(constraints_only(self.form), False)
                for proof in self._follow(program, _STEADY):
                    if proof.error < 1e-9:
                        break
                    yield point._replace(doubt=proof.doubt, proof=proof)

    def _program(self, trusts_bounds: bool) -> ScaledProgram:
        if trusts_bounds not in self._programs:
            with np.errstate(all="ignore"):
                self._programs[trusts_bounds] = ScaledProgram(self.form, trusts_bounds)
        return self._programs[trusts_bounds]

    def _follow(self, program: ScaledProgram, recipe: Recipe) -> Iterator[PathPoint]:
        path = None
        records, idle = [math.inf] * 3, 0
        for _ in range(_MOST_PATH_STEPS):
            try:
                with np.errstate(all="ignore"):
                    if path is None:
                        equations = StepEquations(program.conic)
                        self.factorisation = equations.system.method
                        path = CentralPath(equations, recipe.embedded, recipe.correctors, recipe.fitted_start)
                    else:
                        path.step()
                    point = PathPoint(program, path.at, program.error(path.at), program.doubt(path.at))
            except (np.linalg.LinAlgError, ArithmeticError):  # rounding has carried it out of a cone
                return
            if not math.isfinite(path.at.gap + path.at.value):
                return
            yield point
            # Near the end only the error counts, and it falls fast or not at all.
            close = records[0] < 1e-8
            marks = [point.error, point.doubt, 1.0 if close else path.progress]
            if any(mark < 0.8 * record for mark, record in zip(marks, records, strict=True)):
                records, idle = list(map(min, marks, records)), 0
            elif (idle := idle + 1) >= (4 if close else recipe.patience):
                return
            if min(marks[:2]) < 1e-15 or path.length < 1e-9 or path.progress < 1e-30:
                return
