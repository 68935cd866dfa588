"""The interior-point method in a recorded program."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ...driver.candidate import Scaling
from ...driver.certificates import EXACT
from ...driver.standing import INFEASIBLE, OPTIMAL, Standing
from ...form.form import Form
from ...linear.arrays import Array, largest
from ...linear.entries import Entries, OrderedKKT, entries_at, entries_of, piled_entries
from ...linear.maps import Gather
from ...linear.matrix import Matrix
from ...program.holders import invoked
from ...program.language import RECORDER, greatest, is_finite, least, repeat, select, variable, when
from ...program.symbols import present
from .called_cone import CalledCone, Proofs
from .conic import Conic, Expansion
from .direction import StepEquations
from .equilibrate import equilibrate_conic
from .graph import Graph
from .orthant import Barrier
from .path import CentralPath, Iterate
from .program import ScaledProgram
from .semidefinite import Semidefinite


class _Manner(NamedTuple):
    most_steps: float
    doubt: float  # at which to stop looking for a solution
    widest: float  # ratio of the diagonal's shifts, which must not hold back iterates that grow into a proof


_QUICK, _CAREFUL = _Manner(40, 1e-9, 1e3), _Manner(80, 1e-15, 1e14)
_NEGLIGIBLE, _UNDOUBTED = 1e-9, 1e-4
_OFF_THE_BOUNDARY = 0.1


class _OpenExpansion(Expansion):
    def _to_substitute(self, graph: Graph) -> Array:
        return np.zeros(self.form.size, dtype=bool)

    def _selection(self, rows: Array, unknowns: Array, values: Array, shape: tuple[int, int]) -> Entries:
        return entries_at(rows, unknowns, values, shape)

    def _matrices(self) -> tuple[Any, Any, Any]:
        form, width = self.form, self.selection.shape[1] - self.arguments
        maps = [term.map for term in form.terms]
        G = self.selection.after(piled_entries([*maps, Gather(slice(0, width), 1.0, width)], width))
        return form, G, form.quadratic and entries_of(form.quadratic)


class _OpenProgram(ScaledProgram):
    """Its units are found at the parameters' present values, and kept."""

    def __init__(self, form: Form) -> None:
        expansion = _OpenExpansion(form)
        conic = expansion.conic
        G, P = (part and part.pattern.matrix(present(part.values)) for part in (conic.G, conic.P))
        vectors = {name: present(getattr(conic, name)) for name in ("q", "curvature", "h")}
        units = equilibrate_conic(replace(conic, G=Matrix(G), P=P, **vectors), False)
        roots = units.x / np.sqrt(units.value)
        conic.G, conic.P = conic.G.scaled(1 / units.s, units.x), conic.P and conic.P.scaled(roots, roots)
        conic.q, conic.curvature, conic.h = (
            conic.q / units.gradient,
            conic.curvature * roots**2,
            conic.h / units.s,
        )
        conic.softness = conic.softness * units.z / units.s
        conic.cones = [CalledCone(cone) if isinstance(cone, Semidefinite) else cone for cone in conic.cones]
        self.has_calls = any(isinstance(cone, CalledCone) for cone in conic.cones)
        self._adopt(expansion, units)

    def proofs(self, at: Iterate, scaling: Scaling) -> tuple[Any, Any]:
        """Whether z shows that no point is feasible, and x that the objective falls without end.

        As for the driver, each sum that should vanish must be rounding beside its own terms.
        """
        if self.has_calls:
            found = invoked(Proofs(self.form, *scaling), "of", *self.rays(at), shape=(2,)) > 0
            return found[0], found[1]
        conic, sizes = self.conic, Entries(self.conic.G.pattern, abs(self.conic.G.values))
        # A soft row can be missed, so it proves nothing.
        z, reach = self._cleaned(at.z, largest(at.z)) * (conic.softness == 0), largest(at.x)
        x, s = np.where(abs(at.x) > _NEGLIGIBLE * reach, at.x, 0.0), self._cleaned(at.s, reach)
        infeasible = (abs(z @ conic.G) <= EXACT * (abs(z) @ sizes)).all()
        infeasible &= -(conic.h @ z) > _NEGLIGIBLE * (abs(conic.h) @ abs(z))
        falls = (abs(conic.G @ x - s) <= EXACT * (sizes @ abs(x))).all() & (conic.curvature * x == 0).all()
        falls &= -(conic.q @ x) > _NEGLIGIBLE * (abs(conic.q) @ abs(x))
        if conic.P is not None:
            own = x[: conic.P.shape[0]]
            falls &= (
                abs(conic.P @ own) <= EXACT * (Entries(conic.P.pattern, abs(conic.P.values)) @ abs(own))
            ).all()
        return infeasible, falls

    def _cleaned(self, v: Array, size: float) -> Array:
        """Without its negligible entries, where that cannot take it out of its cone."""
        kept = variable(abs(v) > _NEGLIGIBLE * size)
        for cone in self.conic.cones:
            if not cone.symmetric and (groups := cone.groups()) is not None:
                kept[cone.rows] = (np.bincount(groups, 1.0 * kept[cone.rows]) > 0)[groups]
        return np.where(kept, v, 0.0)


class _OrderedSystem:
    exact, rough = (), False

    def __init__(self, conic: Conic, most_work: float | None) -> None:
        self.conic, (m, n) = conic, conic.G.shape
        places, size = [], n + m
        for cone in conic.cones:
            own = np.concatenate([n + np.arange(m)[cone.rows], size + np.arange(cone.extra)])
            near, far = cone.pattern()
            places.append((own[near], own[far]))
            size += cone.extra
        self.kkt = OrderedKKT(conic.G, conic.P, places, most_work)
        self.product: Any = None  # the system's own, without shifts
        self.refinements: Any = 0.0  # of each solve, to the nearest whole number

    def factor(self, a: Array, b: Array, rough: bool) -> None:
        self.kkt.factor(a, b, *(cone.entries() for cone in self.conic.cones))

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        found = SimpleNamespace(left=variable(self.refinements))
        found.e, found.dz = self.kkt.solve(r, s)
        for _ in repeat(lambda: found.left > 0.5, found):
            top, bottom = self.product(found.e, found.dz)
            e, dz = self.kkt.solve(r - top, s - bottom)
            found.e, found.dz, found.left = found.e + e, found.dz + dz, found.left - 1
        return found.e.copy(), found.dz.copy()


def _is_tame(cone: Barrier) -> bool:
    """Whether steps without the embedding, which save a solve, seldom fail on it."""
    return (
        cone.symmetric
        and not isinstance(cone, CalledCone)
        and cone.rows.stop - cone.rows.start <= 8 * cone.degree
    )


class RecordedInterior:
    def __init__(self, form: Form, most_work: float | None) -> None:
        with RECORDER.get().assumed():
            self.program = _OpenProgram(form)
        conic = self.program.conic
        self.system = _OrderedSystem(conic, most_work)
        self.equations = StepEquations(conic, self.system)
        self.system.product = self.equations.product
        if self.program.has_calls:  # Python's factorisation pivots, and so needs less of a shift
            self.equations.shifts = [1e-13, 1e-13]
        self.last, (m, n) = SimpleNamespace(), conic.G.shape
        RECORDER.get().keep(
            self.last,
            solved=False,
            refinements=0.0,
            path_x=np.zeros(n),
            path_s=np.zeros(m),
            path_z=np.zeros(m),
        )

    @property
    def guessed_work(self) -> float:
        """Of a whole solve. It is generous, since a splitting's first run has its balance to find."""
        factors = self.system.kkt.elimination
        return 30 * (0.5 * factors.work + 12 * factors.entries + 60 * factors.size + 1000)

    def record_quick(self, standing: Standing, warm: Any, stage: int) -> None:
        """Trusts its linear solves unless it failed lately, and gives up if there seems to be no solution."""
        RECORDER.get().note(
            "The interior-point method, from near the last answer or from a least-squares fit."
        )
        last, embedded = self.last, not all(map(_is_tame, self.program.conic.cones))
        self.system.refinements = last.refinements
        path = CentralPath(self.equations, embedded, 0, False)
        path.resume(last.path_x, last.path_s, last.path_z, _OFF_THE_BOUNDARY)
        for _ in when(~(last.solved & warm), path):
            path.start(fitted=True)
        self._follow(path, standing, stage, _QUICK)
        last.refinements = select(standing.status == OPTIMAL, 0.98 * last.refinements, 2.4)
        last.solved, (last.path_x, last.path_s, last.path_z) = standing.status == OPTIMAL, path.at[:3]

    def record_careful(self, standing: Standing, stage: int) -> None:
        """Refines its solves, and proves it if there is no solution. Once the objective is known to fall,
        it leaves out the linear cost, since all that remains is whether any point is feasible."""
        RECORDER.get().note("The interior-point method in its homogeneous embedding, with refined solves.")
        conic, cost = self.program.conic, self.program.conic.q
        self.system.refinements, run = 2.0, SimpleNamespace(passes=variable(0.0))
        # The cost's multipliers blur a proof on matrices, so there a second pass does without it.
        twice = self.program.has_calls
        for _ in repeat(lambda: standing.is_open & (run.passes < 2), run, standing) if twice else [0]:
            conic.q = select(standing.falls | (run.passes > 0), 0.0, 1.0) * cost
            path = CentralPath(self.equations, True, 0, True)
            self._follow(path, standing, stage, _CAREFUL)
            if twice:  # iterates that grow without end meet any cone, beside their own size
                standing.met_constraints &= self.program.doubt(path.at) > _UNDOUBTED
            for _ in when(standing.status != OPTIMAL, standing):
                infeasible, falls = self.program.proofs(path.at, standing.judge.scaling)
                standing.status = select(infeasible, INFEASIBLE, standing.status)
                standing.falls |= falls
            run.passes += 1
        conic.q = cost

    def _follow(self, path: CentralPath, standing: Standing, stage: int, manner: _Manner) -> None:
        program, note = self.program, RECORDER.get().note
        last_step = least(standing.iterations + manner.most_steps, standing.max_iter)
        # Two more digits cost a step or two, which those who ask for accuracy can spare.
        tol = standing.judge.tol
        aim = select(tol <= 1e-6, greatest(tol / 100, least(tol, 1e-11)), tol)
        run = SimpleNamespace(aim=variable(aim), error=variable(np.inf), healthy=variable(True))
        for _ in repeat(lambda: standing.is_open & run.healthy, run, path, standing):
            for _ in repeat(lambda: run.healthy & (run.error > run.aim), run, path, standing):
                note("The step: Mehrotra's predictor and corrector, on one factorisation.")
                before, earlier = path.at, run.error
                path.plain_step(manner.widest)
                note("Its errors, and whether it suggests that there is no solution.")
                run.error, sound = program.error(path.at), is_finite(path.at.gap + path.at.value)
                if manner is _CAREFUL:  # its last sound iterate may be a proof
                    pairs: Any = zip(path.at, before, strict=True)
                    path.at = Iterate(*(new if new is old else select(sound, new, old) for new, old in pairs))
                run.aim = select((run.error <= tol) & (run.error > 0.3 * earlier), tol, run.aim)
                standing.count_step()
                run.healthy = sound & (path.length > 1e-6) & (standing.iterations < last_step)
                run.healthy &= program.doubt(path.at) > manner.doubt
            note("The candidate: variables, the terms' arguments, and their multipliers.")
            standing.consider(program.candidate(path.at, 0), stage)
            run.aim, run.healthy = 0.9 * run.error, run.healthy & (run.error > 1e-14)
