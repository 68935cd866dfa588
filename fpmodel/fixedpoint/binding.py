"""Which inequalities hold with equality at every solution: a guess in equilibrated units, and its proof.

Suppose that some rows are tight at a feasible point, and that the cost's slope is a strictly positive sum of
their normals, plus any sum of the rows that are known to be constant. Then the solutions are exactly the
feasible points at which those rows are tight. Both halves can be checked to rounding, in any units.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..frontend.coordinates import Coordinates
from ..frontend.graph import Graph
from ..frontend.trees import dense
from ..linear.arrays import Array, consecutive, largest
from .equations import LeastNorm, equilibrated, lengths, scaled

# A slope left over is a tie if it is under this share of the forces that cancel in it.
TIE = 2e-13
_CURVED_TIE = 1e-7  # a curved face is known only as well as the multipliers are
_SIGNIFICANT = 50  # times a tie
_MOST_ENTRIES = 2e7


def linked_maxima(matrix: sp.csr_array, by_row: Array, by_column: Array) -> tuple[Array, Array]:
    """For each row and each column, the largest value on all those that the matrix links it with."""
    height, width = matrix.shape
    links = sp.block_array([[None, matrix], [sp.csr_array((width, height)), None]], format="csr")
    count, labels = connected_components(links, directed=False)
    maxima = np.zeros(count)
    np.maximum.at(maxima, labels, np.abs(np.concatenate([by_row, by_column])))
    return maxima[labels[:height]], maxima[labels[height:]]


def written_out(coordinates: Coordinates, expressions: list[cp.Expression]) -> sp.csr_array | None:
    """The linear part of the expressions, unless it is matrix-free or too large."""
    if not expressions:
        return sp.csr_array((0, coordinates.size))
    linear_map = coordinates.read(*expressions)[0]
    if linear_map.entries > _MOST_ENTRIES:
        return None
    matrix = sp.csr_array(linear_map.sparse(), copy=True)
    matrix.eliminate_zeros()
    return matrix


def spread(cost: cp.Expression, moves: dict[int, Array]) -> float:
    """About how much the cost changes if its variables move from their values by this much, by id."""
    variables, random = cost.variables(), np.random.default_rng(0)
    values, changes = [variable.value for variable in variables], [0.0]
    with np.errstate(all="ignore"):
        level = dense(cost.value).item()
        for share in (0.1, -0.1, 1e-3, -1e-3, 1e-6):
            for variable, value in zip(variables, values, strict=True):
                move = share * moves[variable.id] * random.uniform(0.5, 1.5, variable.shape)
                move = (move + move.T) / 2 if variable.ndim == 2 and variable.is_symmetric() else move
                variable.save_value(dense(value) + move)
            changes.append(abs((dense(cost.value).item() - level) / share))
    for variable, value in zip(variables, values, strict=True):
        variable.save_value(value)
    return max(change for change in changes if np.isfinite(change))


class Scale(NamedTuple):
    """For each entry of a cone's argument, a typical distance to its boundary and a typical multiplier."""

    slack: Array
    multiplier: Array


class Units:
    """The sizes that a solved conic problem's own data give to its rows and columns."""

    def __init__(self, coordinates: Coordinates, graph: Graph, slope: Array, known: Array):
        """`known` has lengths that the variables are known to have; 0 where nothing is."""
        cones, cost = graph.cones, graph.cost
        arguments = [argument for cone in cones for argument in cone.args]
        sizes = [argument.size for argument in arguments]
        self._rows = dict(zip(map(id, arguments), consecutive(sizes), strict=True))
        matrix = written_out(coordinates, arguments)
        if matrix is None:  # so all rows and columns count as linked, and alike
            matrix = sp.csr_array(np.ones((sum(sizes), 1))) @ sp.csr_array(
                ([1.0], ([0], [0])), (1, slope.size)
            )
        values, point = (
            np.concatenate([[], *(dense(one.value).ravel() for one in arguments)]),
            coordinates.pack(),
        )
        rows, self.columns = equilibrated(matrix)
        offsets = values - matrix @ point
        size = linked_maxima(
            matrix, rows * (np.abs(offsets) + np.abs(values)), (np.abs(point) + known) / self.columns
        )
        # Slacks do not depend on the origin. Where all are zero, only the size is left to go by.
        slack = linked_maxima(matrix, rows * values, known / self.columns)
        extent = [np.maximum(part, 1e-6 * whole) for part, whole in zip(slack, size, strict=True)]
        typical = np.where(size[1] > 0, size[1], 1.0) * self.columns
        self.work = max(spread(cost, coordinates.unpack(typical)), largest(slope * typical))
        # A cone through the origin has no size of its own; the cost lends it one.
        pull = linked_maxima(matrix, 0 * rows, slope * self.columns)
        offset = linked_maxima(matrix, rows * coordinates.read(*arguments)[1] if arguments else rows, known)
        for side in (0, 1):
            lent = (offset[side] == 0) & (pull[side] > 0)
            size[side][lent] = extent[side][lent] = self.work / pull[side][lent]
        self.sizes, self.extents = (np.where(part[0] > 0, part[0], 1.0) / rows for part in (size, extent))
        self._varies = np.diff(matrix.indptr) > 0
        self.column_extents = np.where(extent[1] > 0, extent[1], 1.0) * self.columns

    def of(self, argument: cp.Expression) -> Scale:
        """NaN for an entry that is constant."""
        rows = self._rows[id(argument)]
        parts = self.extents[rows], (self.work or np.inf) / self.sizes[rows]
        return Scale(*(np.where(self._varies[rows], part, np.nan).reshape(argument.shape) for part in parts))

    def rounding(self, argument: cp.Expression) -> Array:
        return 1e-15 * self.sizes[self._rows[id(argument)]]

    def tightness(self, argument: cp.Expression) -> Array:
        """The slack that counts as none."""
        rows = self._rows[id(argument)]
        return 1e-9 * self.extents[rows] + 1e-13 * self.sizes[rows]


class Inequalities(NamedTuple):
    """rows · x + offset = slack ≥ 0, at a solution."""

    rows: sp.csr_array
    slack: Array
    multipliers: Array
    tightness: Array


class Proof(NamedTuple):
    held: Array  # the inequalities that are shown to be tight at every solution
    shift: Array  # of the point, to make them tight there
    leftover: Array  # the part of the slope that they leave unexplained; all zero if the proof is complete
    forces: Array  # for each variable, the size against which a slope counts as a tie
    is_clear: bool  # whether what is left over is far from a tie


def proved(
    guess: Array, stated: Inequalities, constant: sp.csr_array, curved: int, slope: Array, floor: Array
) -> Proof:
    """`constant` has the rows that keep their values, of which the first are those of `curved` faces.

    `floor` is the least that `forces` can be.
    """
    proof = _tried(guess, stated, constant, curved, slope, floor)
    for _ in range(3):
        # A row that pushes against what is left over may have looked slight only beside a heavier one.
        left = np.divide(1, np.abs(proof.leftover), out=np.zeros(slope.size), where=proof.leftover != 0)
        wider = guess | (
            (abs(stated.rows) @ left * stated.multipliers > 0.01) & (stated.slack <= 1e3 * stated.tightness)
        )
        if (wider == guess).all():
            break
        guess, trial = wider, _tried(wider, stated, constant, curved, slope, floor)
        proof = trial if trial.held.sum() > proof.held.sum() else proof
    return proof


def _tried(
    guess: Array, stated: Inequalities, constant: sp.csr_array, curved: int, slope: Array, floor: Array
) -> Proof:
    """Releases rows from the guess until those that are left pass."""
    both = sp.vstack([stated.rows, constant], format="csr")
    row_scales, columns = equilibrated(both)
    both, count = scaled(both, row_scales, columns), guess.size
    rows, constant, row_scales = both[:count], both[count:], row_scales[:count]
    slack, tightness = stated.slack * row_scales, stated.tightness * row_scales
    multipliers, slope = stated.multipliers / row_scales, slope * columns
    known, held, shift = LeastNorm(constant), guess.copy(), np.zeros(slope.size)
    while True:
        system = sp.vstack([rows[held], constant], format="csr")
        solver, chosen = LeastNorm(system) if held.any() else known, np.flatnonzero(held)
        shift = solver.solve(np.concatenate([-slack[chosen], np.zeros(constant.shape[0])]))
        moved = slack + rows @ shift
        if (moved < np.minimum(slack, 0) - tightness).any() or (np.abs(moved) > tightness)[held].any():
            shift, moved = 0 * shift, slack
        loose = moved[chosen] > tightness[chosen]
        # Each linked part is solved at its own size, so that a large one's rounding stays out of the rest.
        given = np.concatenate([multipliers[chosen], np.zeros(constant.shape[0])])
        row_sizes, sizes = (np.where(s > 0, s, 1.0) for s in linked_maxima(system, given, slope))
        weights, pull = given / row_sizes, slope / sizes
        weights[chosen.size :] = known.solve_transposed(pull - system.T @ weights)
        weights += solver.solve_transposed(pull - system.T @ weights)
        leftover = (pull - system.T @ weights) * sizes
        weights *= row_sizes
        cancelled = np.maximum(np.abs(slope) + abs(system).T @ np.abs(weights), floor * columns)
        row_forces, forces = linked_maxima(system, 0 * weights, cancelled)
        bent = np.isin(np.arange(given.size) - chosen.size, np.arange(curved))
        row_ties, ties = (np.where(s > 0, _CURVED_TIE, TIE) for s in linked_maxima(system, bent, 0 * slope))
        leftover[np.abs(leftover) <= ties * forces] = 0.0
        # What is left over could yet turn a multiplier of its own size negative.
        least = np.maximum(
            _SIGNIFICANT * row_ties * row_forces, 30 * linked_maxima(system, 0 * weights, leftover)[0]
        )
        weak = weights[: chosen.size] <= np.maximum(least[: chosen.size], 0.1 * multipliers[chosen])
        if not (released := loose if loose.any() else weak).any():
            is_clear = bool((np.abs(leftover) > 1e3 * ties * forces).any())
            return Proof(held, shift * columns, leftover / columns, forces / columns, is_clear)
        held[chosen[released]] = False


def row_lengths(coordinates: Coordinates, expression: cp.Expression) -> tuple[Array, Array]:
    """Each entry's slope, as a length, and its constant term."""
    matrix = written_out(coordinates, [expression])
    offset = coordinates.read(expression)[1]
    return np.ones(offset.size) if matrix is None else lengths(matrix, 1), offset
