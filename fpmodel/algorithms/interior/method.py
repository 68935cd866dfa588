"""The interior-point stage: follows the central path, and puts its iterates forward in the Form's terms."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, joined, largest
from ...form import Form
from ..base import Candidate, Scaling, Start
from .conic import Expansion
from .cost import interior_step_seconds
from .direction import StepEquations
from .equilibrate import equilibrate
from .path import CentralPath
from .tune import T

# Steps without a new best iterate, after which a path is given up.
_PATIENCE = 12
_MOST_STEPS = 250
# Below this many entries, a step is so cheap that two more digits are worth having.
_CHEAP_ENTRIES = 30_000


class PathPoint(NamedTuple):
    """An iterate of the scaled program."""

    x: Array
    s: Array
    z: Array
    dual: Array
    error: float  # the largest relative residual, in the user's units
    ray: bool  # whether it looks like a certificate


class InteriorPoint:
    """Warm starts are ignored: a solution lies on the boundary, where this method cannot begin."""

    def __init__(self, form: Form, scaling: Scaling | None = None) -> None:
        self.form = form
        self.factorisation = ""

    @staticmethod
    def step_cost(form: Form) -> float:
        """Estimated seconds for one iteration; infinite where there is no explicit matrix."""
        return interior_step_seconds(form)

    def describe(self) -> str:
        factors = f", {self.factorisation} factorisation" if self.factorisation else ""
        return f"predictor-corrector steps on the homogeneous embedding, 0.99 of the way to the boundary{factors}"

    @cached_property
    def _expansion(self) -> Expansion:
        expansion = Expansion(self.form)
        self._units = equilibrate(expansion.conic)
        return expansion

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        with np.errstate(all="ignore"):
            conic = self._expansion.conic
        entries = conic.G.sparse.nnz + conic.G.block.size / 5 + sum(conic.G.shape)
        cheap = entries < _CHEAP_ENTRIES
        aim = max(tol / 100, min(tol, 1e-11)) if cheap else 10 * tol
        steps, best, offered = 0, None, None
        for point in self._points():
            slowed = best is not None and best.error < tol and point.error > 0.5 * best.error
            if best is None or point.error < best.error:
                best = point
            # Far from the end, candidates only let the driver keep time and show progress.
            routine = point.error > 100 * tol and steps % (20 if cheap else 3) == 2 - 3 * cheap + 20 * cheap
            if steps >= limit or (slowed and offered is not best):
                yield self._candidate(offered := best, steps)
            elif point.error <= aim or point.ray or routine:
                yield self._candidate(offered := point, steps)
            if steps >= limit:
                return
            steps += 1
        if best is not None and offered is not best:
            yield self._candidate(best, steps - 1)

    def _points(self) -> Iterator[PathPoint]:
        conic = self._expansion.conic
        with np.errstate(all="ignore"):
            equations = StepEquations(conic)
            self.factorisation = equations.system.method
            path = self.path = CentralPath(conic, equations, bool(T.embedded), max(T.correctors, 0))
        records, idle = [math.inf] * 3, 0
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                error, doubt = self._error(path), self._ray_doubt(path)
            if not math.isfinite(path.gap + path.value):
                return
            yield PathPoint(path.x, path.s, path.z, path.dual, error, doubt < 1e-5)
            marks = [error, doubt, path.progress]
            idle = 0 if any(mark < 0.8 * record for mark, record in zip(marks, records, strict=True)) else idle + 1
            records = records if idle else list(map(min, marks, records))
            if idle > _PATIENCE or min(error, doubt) < 1e-15 or path.length < 1e-9 or path.progress < 1e-40:
                return
            try:
                with np.errstate(all="ignore"):
                    path.step()
            except (np.linalg.LinAlgError, RuntimeError, ZeroDivisionError):
                return

    def _error(self, path: CentralPath) -> float:
        units, conic = self._units, path.conic
        drift = abs(path.x @ path.dual) + abs(path.z @ path.primal)
        gap = (path.gap + drift) * units.value / (1 + abs(path.value * units.value + self.form.constant))
        primal = largest(path.primal / (1 / units.s + np.abs(conic.h) + np.abs(path.image)))
        sizes = max(largest(conic.q * units.gradient), largest(path.pull * units.gradient))
        return max(gap, primal, largest(path.dual * units.gradient) / (1 + sizes))

    def _ray_doubt(self, path: CentralPath) -> float:
        """How far the iterate is from proving that there is no solution."""
        conic, doubt = path.conic, math.inf
        if path.kappa > path.gap / max(path.degree, 1) or not path.embedded:
            if (excess := -float(conic.h @ path.z)) > 0:
                doubt = largest(path.pull) / excess
            if (descent := -float(conic.q @ path.x)) > 0:
                bent = largest(path.dual + path.pull - conic.q)
                doubt = min(doubt, max(largest(path.image - path.s), bent) / descent)
        return doubt

    def _candidate(self, point: PathPoint, steps: int) -> Candidate:
        form, expansion, units = self.form, self._expansion, self._units
        n, arguments = form.size, expansion.arguments
        with np.errstate(all="ignore"):
            unknowns, s, z = point.x * units.x, point.s * units.s, point.z * units.z
            x = np.minimum(np.maximum(unknowns[:n] + expansion.origin, form.lower), form.upper)
            pull = expansion.selection.T @ z
            y = expansion.cost[:arguments] - pull[:arguments]
            image = form.apply(x) + form.offset
            parts, value = [], 0.0
            for term, rows, reading in zip(form.terms, form.slices, expansion.readings, strict=True):
                function = term.function
                if reading is not None:
                    parts.append(s[reading])
                else:
                    parts.append(image[rows] if function.finite else function.prox(image[rows], 1.0))
                value += function.value(parts[-1])
            u = joined(parts)
            # By weak duality for each term's own cone program, this bounds the sum of the conjugates.
            conjugate = expansion.term_constants @ z + 0.5 * units.value * (expansion.conic.softness @ point.z**2)
            drift = abs(point.dual[n:] @ point.x[n:]) * units.value
            slack = max(value + conjugate - u @ y, 0.0) + drift
            sizes = max(largest(expansion.cost[arguments + n :]), largest(y))
            unseen = largest(point.dual[n:] * units.gradient[n:]) / (1 + sizes)
        candidate = Candidate(steps, x, u, y, float(slack), unseen, image=image)
        if point.ray:
            candidate.ray_x, candidate.ray_y = unknowns[:n], -pull[:arguments]
        return candidate
