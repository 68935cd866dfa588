"""The set of all solutions of a convex problem, as ordinary constraints.

One multiplier serves every solution, and confines each cone's argument to a face. Stating the faces leaves
the next stage well conditioned, where "cost ≤ optimum" would cost half the digits. Every constraint is
written about the solution found, so that one point meets them all exactly, whatever its own error.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from ..frontend.graph import Graph, graph_form
from ..frontend.trees import dense, flat, substitute, variables_of
from ..linear.arrays import Array, largest

# Solves an ordinary problem as accurately as it can, fills in its values and duals, and gives the status.
Solve = Callable[[cp.Problem], str]

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
UNATTAINED = "ever improving towards a bound that it never attains"


@dataclass
class SolutionSet:
    status: str
    point: dict[int, Array] = field(default_factory=dict)  # one solution, by variable id
    value: float = np.nan
    exact: bool = True  # False where a face could only be bounded
    constraints: list[cp.Constraint] = field(default_factory=list)
    copies: dict[int, cp.Variable] = field(default_factory=dict)

    def on(self, expressions: Mapping[int, cp.Expression]) -> list[cp.Constraint]:
        """The constraints, with these expressions for the variables that have these ids."""
        replacements = {self.copies[key].id: value for key, value in expressions.items()}
        constraints = [substitute(constraint, replacements) for constraint in self.constraints]
        for key, value in expressions.items():
            if self.copies[key].attributes["symmetric"] and not value.is_symmetric():
                constraints.append(cp.upper_tri(value - value.T) == 0)
        return constraints


def solution_set(cost: cp.Expression, constraints: list[cp.Constraint], solve: Solve) -> SolutionSet:
    """All minimisers of the cost under the constraints."""
    graph = graph_form(cost, constraints)
    status = solve(cp.Problem(cp.Minimize(_weight(graph) * graph.cost), graph.cones))
    is_linear = not graph.constants and all(isinstance(cone, cp.Zero | cp.NonNeg) for cone in graph.cones)
    solutions = _read(graph, status, is_linear)
    return _attained(graph, solutions, solve) if solutions.status in SOLVED else solutions


def _attained(graph: Graph, solutions: SolutionSet, solve: Solve) -> SolutionSet:
    """Where a term has levelled off, a solver stops for want of digits. See whether it could have gone on."""
    constraints, moves, size = solutions.constraints[len(graph.constants) :], [], 0.0
    for expression, tail in graph.constants:
        entries, value = flat(expression), dense(expression.value).ravel()
        held, level = np.flatnonzero(value <= tail), np.flatnonzero(value > tail)
        constraints += [_held(entries[held])] if held.size else []
        moves += [entries[level] - value[level]] if level.size else []
        size = max(size, largest(value[level]))
    if not moves:
        return solutions
    move = cp.hstack(moves)
    status = solve(
        cp.Problem(cp.Maximize(cp.sum(move)), [*constraints, move >= 0, cp.sum(move) <= 100 * size])
    )
    if status not in SOLVED:
        return replace(solutions, exact=False)
    gone = float(np.sum(move.value))
    if gone < 1e-3 * size or not graph.cost.value <= solutions.value + 1e-9 * (1 + abs(solutions.value)):
        return solutions
    return SolutionSet(UNATTAINED) if gone > 99 * size else replace(solutions, exact=False)


def slope_set(
    cost: cp.Expression,
    constraints: list[cp.Constraint],
    x: cp.Variable,
    point: Array,
    slope: Array,
    solve: Solve,
) -> SolutionSet:
    """All x at which the cost, with the constraints, has the subgradient `slope` that it has at `point`."""
    graph = graph_form(cost + cp.sum(0 * x), constraints)
    copy = graph.copies[x.id]
    if not graph.cones:
        copy.value = copy.project(point)
        return _read(graph, cp.OPTIMAL)
    weight = _weight(graph) if not cost.is_constant() else 1 / (largest(slope.ravel()) or 1.0)
    # This prox has the point as its solution, and the multipliers that are wanted.
    objective = weight * graph.cost + 0.5 * cp.sum_squares(copy - (point + weight * slope))
    return _read(graph, solve(cp.Problem(cp.Minimize(objective), graph.cones)))


def touching_set(constraints: list[cp.Constraint], solve: Solve) -> SolutionSet:
    """The points that come nearest to meeting the constraints, when their curved cones may be widened.

    `value` is the widening: negative where the sets overlap, and zero where they only touch. Touching sets
    have no multipliers, so a last stage needs the faces in their place.
    """
    graph, margin = graph_form(cp.Constant(0.0), constraints), cp.Variable()
    cones = [cp.NonNeg(flat(margin + 1))]
    for cone in graph.cones:
        if isinstance(cone, cp.SOC):
            cone = cp.SOC(cone.args[0] + margin, cone.args[1], axis=0)
        elif isinstance(cone, cp.PSD):
            cone = cp.PSD(cone.expr + margin * np.eye(cone.shape[0]))
        cones.append(cone)
    return _read(Graph(margin, cones, [], graph.copies), solve(cp.Problem(cp.Minimize(margin), cones)))


def _weight(graph: Graph) -> float:
    """A factor that brings a tiny cost up to size, so that its multipliers stand out from rounding."""
    random, values = np.random.default_rng(0), []
    for _ in range(4):
        for variable in graph.cost.variables():
            variable.value = variable.project(random.uniform(0.1, 2, variable.shape))
        with np.errstate(all="ignore"):
            values.append(dense(graph.cost.value).item())
    spread = max(values) - min(values) if np.isfinite(values).all() else 1.0
    return 1 / spread if 0 < spread < 0.1 else 1.0


def _read(graph: Graph, status: str, is_linear: bool = False) -> SolutionSet:
    if status not in SOLVED:
        return SolutionSet(status)
    for variable in variables_of(
        [*(pinned.expression for pinned in graph.constants), *graph.copies.values()]
    ):
        if variable.value is None:
            variable.value = np.zeros(variable.shape)
    point = {key: dense(copy.value) for key, copy in graph.copies.items()}
    faces = _Faces(graph.cones, max(largest(value.ravel()) for value in point.values()), is_linear)
    constraints = [_held(pinned.expression) for pinned in graph.constants]
    constraints += [constraint for cone in graph.cones for constraint in faces.of(cone)]
    exact = faces.exact and status == cp.OPTIMAL
    return SolutionSet(status, point, dense(graph.cost.value).item(), exact, constraints, graph.copies)


def _held(expression: cp.Expression) -> cp.Constraint:
    value = dense(expression.value)
    return expression == np.where(np.abs(value) < 1e-14, 0.0, value)


def _multipliers(cone: cp.Constraint) -> list[Array]:
    values = cone.dual_value if len(cone.args) > 1 else [cone.dual_value]
    return [dense(value).reshape(part.shape) for value, part in zip(values, cone.args, strict=True)]


class _Faces:
    """For each kind of cone, the face that its multiplier exposes."""

    def __init__(self, cones: list[cp.Constraint], size: float, is_linear: bool):
        duals = [part for cone in cones if not isinstance(cone, cp.Zero) for part in _multipliers(cone)]
        self._dual_size = max([1.0, *(largest(part.ravel()) for part in duals)])
        self._primal_size = max(1.0, size)
        # Only in a linear program is one of each multiplier and slack sure to outweigh the other.
        self._lead = 1.0 if is_linear else 10.0
        self.exact = True

    def of(self, cone: cp.Constraint) -> list[cp.Constraint]:
        if isinstance(cone, cp.Zero):
            return [_held(cone.expr)]
        if isinstance(cone, cp.NonNeg):
            return self._orthant(cone)
        if isinstance(cone, cp.SOC):
            return self._second_order(cone)
        if isinstance(cone, cp.PSD):
            return self._semidefinite(cone)
        if isinstance(cone, cp.ExpCone | cp.PowCone3D):
            return self._three_dimensional(cone)
        return self._bounded(cone)

    def _binds(self, multiplier: Array, slack: Array) -> Array:
        """Where both are near zero nothing binds: to hold too much would lose solutions unnoticed."""
        return multiplier / self._dual_size > np.maximum(1e-8, self._lead * slack / self._primal_size)

    def _orthant(self, cone: cp.Constraint) -> list[cp.Constraint]:
        slack, value = cone.expr, dense(cone.expr.value)
        binds = self._binds(_multipliers(cone)[0], value)
        held, free = np.flatnonzero(binds), np.flatnonzero(~binds)
        constraints = [_held(slack[held])] if held.size else []
        return constraints + ([slack[free] >= np.minimum(value[free], 0)] if free.size else [])

    def _second_order(self, cone: cp.Constraint) -> list[cp.Constraint]:
        (height, body), (dual_height, dual_body) = cone.args, _multipliers(cone)
        top, radius = dense(height.value), np.linalg.norm(dense(body.value), axis=0)
        dual_radius = np.linalg.norm(dual_body, axis=0)
        at_tip = self._binds(dual_height - dual_radius, top + radius)
        on_ray = self._binds(dual_height + dual_radius, top - radius) & ~at_tip & (dual_radius > 0)
        tip, ray, free = np.flatnonzero(at_tip), np.flatnonzero(on_ray), np.flatnonzero(~at_tip & ~on_ray)
        constraints = [_held(height[tip]), _held(body[:, tip])] if tip.size else []
        if ray.size:
            # Directions from the multipliers agree with one another better than those from the point.
            along = -dual_body[:, ray] / dual_radius[ray]
            lengths = np.ones((body.shape[0], 1)) @ cp.reshape(height[ray], (1, ray.size), order="C")
            constraints.append(_held(body[:, ray] - cp.multiply(along, lengths)))
            constraints.append(height[ray] >= np.minimum(top[ray], 0))
        if free.size:
            constraints.append(
                cp.SOC(height[free] + np.maximum(radius - top, 0)[free], body[:, free], axis=0)
            )
        return constraints

    def _semidefinite(self, cone: cp.Constraint) -> list[cp.Constraint]:
        matrix, dual = (cone.expr + cone.expr.T) / 2, _multipliers(cone)[0]
        value = dense(matrix.value)
        weights, vectors = np.linalg.eigh((dual + dual.T) / 2)
        basis = vectors[:, ~self._binds(weights, np.sum(vectors * (value @ vectors), axis=0))]
        rank, upper = basis.shape[1], np.flatnonzero(np.triu(np.ones(value.shape)))
        if rank == 0:
            return [_held(flat(matrix)[upper])]
        start = basis.T @ value @ basis
        room = max(0.0, -np.linalg.eigvalsh(start)[0])
        if rank == len(value):
            return [matrix + room * np.eye(rank) >> 0]
        core = cp.Variable((rank, rank), symmetric=True)
        core.value = (start + start.T) / 2
        return [_held(flat(matrix - basis @ core @ basis.T)[upper]), core + room * np.eye(rank) >> 0]

    def _three_dimensional(self, cone: cp.Constraint) -> list[cp.Constraint]:
        """Away from their flat sides, the faces of the exponential and power cones are rays."""
        parts = [flat(part) for part in cone.args]
        value = np.array([dense(part.value) for part in parts])
        dual = np.array([part.ravel() for part in _multipliers(cone)])
        strength = np.linalg.norm(dual, axis=0)
        binds = self._binds(strength, np.sum(value * dual, axis=0) / np.maximum(strength, 1e-300))
        curved = value[1] if isinstance(cone, cp.ExpCone) else np.minimum(value[0], value[1])
        if (binds & (curved < 1e-6 * self._primal_size)).any():
            return self._bounded(cone)
        ray, free = np.flatnonzero(binds), np.flatnonzero(~binds)
        constraints = []
        if ray.size:
            stretch = parts[1][ray] / value[1, ray]
            constraints += [parts[k][ray] == cp.multiply(value[k, ray], stretch) for k in (0, 2)]
            constraints.append(stretch >= 0)
        if free.size:
            powers = [dense(cone.alpha.value).ravel()[free]] if isinstance(cone, cp.PowCone3D) else []
            constraints.append(type(cone)(*(part[free] for part in parts), *powers))
        return constraints

    def _bounded(self, cone: cp.Constraint) -> list[cp.Constraint]:
        """Complementarity as it stands: true of any cone, but good to half the digits only."""
        duals = _multipliers(cone)
        if max(largest(part.ravel()) for part in duals) < 1e-8 * self._dual_size:
            return [cone]
        self.exact = False
        product = cp.sum([cp.vdot(dual, part) for dual, part in zip(duals, cone.args, strict=True)])
        return [cone, product <= max(dense(product.value).item(), 0.0) + 1e-9 * self._dual_size]
