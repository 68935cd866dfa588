"""The set of all solutions of a convex problem, as ordinary constraints.

One multiplier serves every solution, and confines each cone's argument to a face. Stating the faces leaves
the next stage well conditioned, where "cost ≤ optimum" would cost half the digits. The faces are then
checked against the cost. A slope that they do not explain was too slight for the solve to see, and is
minimised over them in turn.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..frontend.coordinates import Coordinates
from ..frontend.graph import Graph, graph_form, standard_cones
from ..frontend.trees import dense, flat, substitute, variables_of
from ..linear.arrays import Array, consecutive, joined, largest, norm
from .binding import TIE, Inequalities, Proof, Units, proved, written_out
from .cone_faces import HALF_DIGITS, Faces, held, multipliers, orthant_face
from .equations import independent_equations
from .least_squares import least_squares_set

# Solves an ordinary problem as accurately as it can, fills in its values and duals, and gives the status.
Solve = Callable[[cp.Problem], str]

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
UNATTAINED = "ever improving towards a bound that it never attains"
_TIED = (
    "An inner problem is too near a tie to tell its solutions from the points that are almost as good, so "
    "this answer counts both as solutions."
)
_MOST_SOLVES = 6


@dataclass
class SolutionSet:
    status: str
    point: dict[int, Array] = field(default_factory=dict)  # one solution, by variable id
    value: float = np.nan
    doubt: str = ""  # why the constraints may describe the set only roughly
    constraints: list[cp.Constraint] = field(default_factory=list)
    copies: dict[int, cp.Variable] = field(default_factory=dict)
    faces: list[cp.Constraint] = field(default_factory=list)  # the constraints that come from cones

    def on(self, expressions: Mapping[int, cp.Expression]) -> list[cp.Constraint]:
        """The constraints, with these expressions for the variables that have these ids."""
        replacements = {self.copies[key].id: value for key, value in expressions.items()}
        constraints = [substitute(constraint, replacements) for constraint in self.constraints]
        for key, value in expressions.items():
            if self.copies[key].attributes["symmetric"] and not value.is_symmetric():
                constraints.append(cp.upper_tri(value - value.T) == 0)
        return constraints


def solution_set(
    cost: cp.Expression, constraints: list[cp.Constraint], solve: Solve, keep_rows: bool = False
) -> SolutionSet:
    """All minimisers of the cost under the constraints. `keep_rows` leaves dependent equations as stated."""
    if not keep_rows and (fits := least_squares_set(cost, constraints)):
        point = {key: dense(copy.value) for key, copy in fits.copies.items()}
        return SolutionSet(cp.OPTIMAL, point, fits.value, fits.doubt, fits.constraints, fits.copies)
    graph = graph_form(cost, constraints)
    status = solve(cp.Problem(cp.Minimize(graph.cost), graph.cones))
    solutions = _read(graph, status, solve, None, keep_rows)
    return _attained(graph, solutions, solve) if solutions.status in SOLVED else solutions


def _attained(graph: Graph, solutions: SolutionSet, solve: Solve) -> SolutionSet:
    """Where a term has levelled off, a solver stops for want of digits. See whether it could have gone on."""
    constraints, moves, size = solutions.faces.copy(), [], 0.0
    for expression, tail in graph.constants:
        entries, value = flat(expression), dense(expression.value).ravel()
        kept, level = np.flatnonzero(value <= tail), np.flatnonzero(value > tail)
        constraints += [held(entries[kept])] if kept.size else []
        moves += [entries[level] - value[level]] if level.size else []
        size = max(size, largest(value[level]))
    if not moves:
        return solutions
    move = cp.hstack(moves)
    status = solve(
        cp.Problem(cp.Maximize(cp.sum(move)), [*constraints, move >= 0, cp.sum(move) <= 100 * size])
    )
    if status not in SOLVED:
        return replace(solutions, doubt=HALF_DIGITS)
    gone = float(np.sum(move.value))
    if gone < 1e-3 * size or not graph.cost.value <= solutions.value + 1e-9 * (1 + abs(solutions.value)):
        return solutions
    return SolutionSet(UNATTAINED) if gone > 99 * size else replace(solutions, doubt=HALF_DIGITS)


def slope_set(
    cost: cp.Expression,
    constraints: list[cp.Constraint],
    x: cp.Variable,
    slope: Array,
    noise: Array,
    solve: Solve,
) -> SolutionSet:
    """All x at which the cost, with the constraints, has the subgradient `slope` that it has at x = 0.

    The slope should be of order 1. Each of its entries is known to within its noise.
    """
    graph = graph_form(cost + cp.sum(0 * x), constraints)
    copy = graph.copies[x.id]
    if not graph.cones:
        copy.value = np.zeros(x.shape)
        return _read(replace(graph, linear=cp.Constant(0.0)), cp.OPTIMAL, solve)
    # This prox has 0 as its solution, and the multipliers that are wanted.
    status = solve(cp.Problem(cp.Minimize(graph.cost + 0.5 * cp.sum_squares(copy - slope)), graph.cones))
    tilt = cp.vdot(slope, copy)
    tilted = replace(graph, cost=graph.cost - tilt, linear=graph.linear - tilt)
    return _read(
        tilted, status, solve, _Known({copy.id: (10 * noise + 1e-16) / TIE}, {copy.id: np.ones(x.shape)})
    )


def common_set(constraints: list[cp.Constraint], solve: Solve) -> SolutionSet | bool:
    """Whether some point meets the constraints; where their curved cones only touch, the set of such points.

    Touching sets have no multipliers, so a last stage needs the faces in their place.
    """
    graph, margin = graph_form(cp.Constant(0.0), constraints), cp.Variable()
    cones, curved = [cp.NonNeg(flat(margin + 1))], []
    for cone in graph.cones:
        if isinstance(cone, cp.SOC | cp.PSD):
            curved.append(cone.args[0])
            if isinstance(cone, cp.SOC):
                cone = cp.SOC(cone.args[0] + margin, cone.args[1], axis=0)
            else:
                cone = cp.PSD(cone.expr + margin * np.eye(cone.shape[0]))
        cones.append(cone)
    if (status := solve(cp.Problem(cp.Minimize(margin), cones))) not in SOLVED:
        return False
    size = norm(joined([dense(copy.value).ravel() for copy in graph.copies.values()]))
    # A cone's own height is its measure, unless all meet at their tips.
    slight = 1e-9 * max((largest(dense(part.value).ravel()) for part in curved), default=0.0) + 1e-13 * size
    if margin.value < -min(slight, 0.5):
        return True
    if status != cp.OPTIMAL or margin.value > (slight if size > 1e-10 else 1e-10):
        return False
    touching = _read(Graph(margin, cones, [], graph.copies, margin), status, solve)
    return True if touching.doubt or touching.status not in SOLVED else touching


class _Known(NamedTuple):
    """By variable id: forces whose rounding a slope already holds, and typical lengths."""

    forces: dict[int, Array]
    lengths: dict[int, Array]


def _read(
    graph: Graph, status: str, solve: Solve, known: _Known | None = None, keep_rows: bool = False
) -> SolutionSet:
    """From a solved graph."""
    if status not in SOLVED:
        return SolutionSet(status)
    cost, pinned = graph.cost, [constant.expression for constant in graph.constants]
    for variable in variables_of([*pinned, cost, *graph.copies.values()]):
        if variable.value is None:
            variable.value = np.zeros(variable.shape)
    fixed = [
        constraint
        for expression in pinned
        for constraint in ([held(expression)] if keep_rows else _pinned(expression))
    ]
    doubt, faces = "" if status == cp.OPTIMAL else HALF_DIGITS, []
    for solves in range(1, _MOST_SOLVES + 1):
        reading = _Reading(graph, fixed, known or _Known({}, {}))
        faces, doubt = reading.constraints, doubt or reading.doubt
        if reading.rest is None:
            break
        known, stuck = reading.known, solves > 1 and not reading.holds_more
        graph = Graph(reading.rest, standard_cones(faces), [], graph.copies, reading.rest)
        point = reading.coordinates.pack()
        again = cp.Problem(cp.Minimize(graph.cost), [*fixed, *graph.cones])
        if stuck or solves == _MOST_SOLVES or solve(again) != cp.OPTIMAL:
            reading.coordinates.store(point)
            if reading.is_far_from_a_tie:
                faces = [*faces, reading.rest <= dense(reading.rest.value) + 1e-9]
            doubt = doubt or (HALF_DIGITS if reading.is_far_from_a_tie else _TIED)
            break
    values = {key: dense(copy.value) for key, copy in graph.copies.items()}
    return SolutionSet(status, values, dense(cost.value).item(), doubt, fixed + faces, graph.copies, faces)


def _pinned(expression: cp.Expression) -> list[cp.Constraint]:
    """The expression keeps its value."""
    coordinates = Coordinates(expression.variables())
    rows = written_out(coordinates, [expression]) if coordinates.size else None
    if rows is None or np.diff(rows.indptr).max(initial=0) <= 1:
        return [held(expression)]
    return independent_equations(rows, coordinates.vector, coordinates.pack())


class _Reading:
    """The faces that one solve shows. `rest` is a cost that still varies over them, if there is one."""

    def __init__(self, graph: Graph, fixed: list[cp.Constraint], known: _Known):
        stated = variables_of([graph.cost, *graph.cones, *fixed, *graph.copies.values()])
        coordinates = Coordinates(stated)
        slope = coordinates.read(graph.linear)[0].adjoint(np.ones(1))
        self._units = units = Units(coordinates, graph, slope, coordinates.pack(known.lengths))
        orthants = [cone for cone in graph.cones if isinstance(cone, cp.NonNeg)]
        curved = [cone for cone in graph.cones if not isinstance(cone, cp.NonNeg | cp.Zero)]
        faces = Faces(units, not (graph.constants or curved))
        bent = [constraint for cone in curved for constraint in faces.of(cone)]
        level = [
            constraint for cone in graph.cones if isinstance(cone, cp.Zero) for constraint in faces.of(cone)
        ]
        guesses = [
            faces.binds(multipliers(cone)[0], dense(cone.expr.value), units.of(cone.expr))
            for cone in orthants
        ]
        binds = np.concatenate([np.zeros(0, dtype=bool), *guesses])

        self.coordinates = Coordinates(variables_of([*stated, *bent]))
        slope = np.pad(slope, (0, self.coordinates.size - slope.size))
        rays = [cone.expr for cone in standard_cones(bent) if isinstance(cone, cp.Zero)]
        constant, floor = rays + [one.expr for one in fixed + level], self.coordinates.pack(known.forces)
        proof = (
            None
            if faces.doubt
            else self._proof(binds, orthants, constant, sum(r.size for r in rays), slope, floor)
        )
        self.rest: cp.Expression | None = None
        if proof is not None:
            binds, self.is_far_from_a_tie = proof.held, proof.is_clear
            self.coordinates.store(self.coordinates.pack() + proof.shift)
            extents = np.pad(units.column_extents, (0, slope.size - coordinates.size), "edge")
            if (gain := largest(proof.leftover * extents)) > 0:
                self.rest = proof.leftover / gain @ self.coordinates.vector
                self.known = _Known(
                    self.coordinates.unpack(proof.forces / gain), self.coordinates.unpack(extents)
                )
                # So small a slope, in any units, may be rounding where no coefficient was meant.
                if gain < 1e-15 * units.work and largest(proof.leftover) < 1e-15 * largest(slope):
                    self.rest, faces.doubt = None, _TIED
        places = consecutive([cone.size for cone in orthants])
        tight = [
            one
            for cone, at in zip(orthants, places, strict=True)
            for one in orthant_face(cone.expr, binds[at], units.rounding(cone.expr))
        ]
        self.constraints, self.doubt = level + bent + tight, faces.doubt
        self.holds_more = bool(rays) or bool(binds.any())

    def _proof(
        self,
        guess: Array,
        orthants: list[cp.Constraint],
        constant: list[cp.Expression],
        curved: int,
        slope: Array,
        floor: Array,
    ) -> Proof | None:
        """None where there is nothing to prove, or the rows are matrix-free."""
        if not (guess.any() or slope.any()):
            return None
        rows = written_out(self.coordinates, [cone.expr for cone in orthants])
        kept = written_out(self.coordinates, constant)
        if rows is None or kept is None:
            return None
        stated = Inequalities(
            rows,
            joined([dense(cone.expr.value) for cone in orthants]),
            joined([multipliers(cone)[0] for cone in orthants]),
            joined([self._units.tightness(cone.expr) for cone in orthants]),
        )
        return proved(guess, stated, kept, curved, slope, floor)
