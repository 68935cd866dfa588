"""A prox after a step along a monotone affine map: a variational inequality, such as a game's equilibria.

x = prox_g(x − F x) says that −F x is a subgradient of g at x. With g as a conic program, that is: x is
feasible, some multiplier balances F x, and the duality gap is zero. Where F is monotone the gap is a convex
function that is never negative, so the fixed points are the minimisers of a convex problem.
"""

import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from ..frontend.coordinates import Coordinates
from ..frontend.graph import graph_form
from ..frontend.trees import dense, flat, stand_in, substitute, summands, variables_of
from ..linear.arrays import Array, largest
from ..operators.base import Operator
from ..operators.oracles import Cost
from ..operators.proximal import Projection, Prox
from ..operators.spectra import explicit_matrix, largest_eigenvalue
from .affine import AffineModel
from .binding import written_out
from .potentials import Potential
from .resolution import membership

_DENSE_SIZE = 3000


def monotone_part(model: AffineModel) -> tuple[Any, bool]:
    """S, the symmetric part of the step's matrix; or where the flag is set, a root R with RᵀR = S."""
    if not model.write_out():
        raise ModelError(f"{model.operator} is too large to write out, as a variational inequality needs.")
    assert model.matrix is not None
    matrix = model.matrix
    symmetric = sp.csr_array((matrix + matrix.T) / 2)
    # The step's matrix is I less the operator's, so its diagonal holds the rounding of numbers near 1.
    rounding = 1e-13 * (abs(matrix) + abs(matrix.T)) + 4e-16 * sp.eye_array(model.size)
    symmetric = sp.csr_array(symmetric.multiply(abs(symmetric) > rounding))
    size = abs(matrix).sum(axis=1).max()
    if not symmetric.count_nonzero():
        return np.zeros((0, model.size)), True
    if model.size <= _DENSE_SIZE:
        values, vectors = np.linalg.eigh(symmetric.toarray())
        kept = values > 1e-13 * size + 1e-15
        least, found = values[0], ((vectors[:, kept] * np.sqrt(values[kept])).T, True)
    else:
        top = largest_eigenvalue(lambda v: size * v - symmetric @ v, model.size)
        least, found = size - top, (symmetric, False)
    if least < -1e-10 * size - 1e-15:
        raise ModelError(
            f"{model.operator} is not nonexpansive, nor a step along a monotone map: x − T(x) has a "
            f"symmetric part with the eigenvalue {least:.3g}. So the fixed points need not be a convex set."
        )
    return found


def joined_projections(parts: tuple[Operator, ...]) -> list[Operator]:
    """Neighbours that project different entries, as a game's players do, are one projection."""
    joined: list[Operator] = []
    for part in parts:
        last = joined[-1] if joined else None
        if (
            isinstance(part, Projection)
            and isinstance(last, Projection)
            and not (_moved(part) & _moved(last)).any()
        ):
            z = cp.Variable(part.shape, name=part.variable.name())
            part = Projection(membership(last, z) + membership(part, z), z)
            joined.pop()
        joined.append(part)
    return joined


def _moved(projection: Projection) -> Array:
    """The entries that its set constrains."""
    z = cp.Variable(projection.shape)
    graph = graph_form(cp.sum(0 * z), membership(projection, z))
    coordinates = Coordinates(variables_of([graph.copies[z.id], *graph.cones]))
    rows = written_out(coordinates, [argument for cone in graph.cones for argument in cone.args])
    return np.ones(z.size, dtype=bool) if rows is None else np.isin(np.arange(z.size), rows.indices)


def _without_squares(outer: Prox, step: AffineModel) -> tuple[cp.Expression, AffineModel]:
    """The prox's quadratic terms join the step as a gradient. As cones they would cost half the digits."""
    terms = summands(outer.cost)
    squares = [t for t in terms if t.is_quadratic() and not t.is_affine() and cp.huber not in t.atoms()]
    if not (squares and step.size <= _DENSE_SIZE and step.write_out()):
        return outer.cost, step
    assert step.matrix is not None
    gradient, joined = Cost(sum(squares), outer.variable).gradient, copy.copy(step)
    origin = gradient(np.zeros(step.size))
    reach = max(1.0, largest(origin))
    hessian = explicit_matrix(lambda v: (gradient(reach * v) - origin) / reach, step.size)
    joined.matrix, joined.offset = (
        sp.csr_array(step.matrix + outer.step * hessian),
        step.offset - outer.step * origin,
    )
    return sum((t for t in terms if not any(t is square for square in squares)), cp.Constant(0.0)), joined


def gap_problem(outer: Prox, step: AffineModel) -> Potential:
    """Its least value is 0, and its minimisers are the fixed points of the prox after the step."""
    cost, step = _without_squares(outer, step)
    part, is_root = monotone_part(step)
    assert step.matrix is not None
    z, level = stand_in(outer.variable), cp.Variable()
    limits = membership(outer, z)
    if not cost.is_constant():
        limits.append(substitute(cost, {outer.variable.id: z}) <= level)
    graph = graph_form(cp.sum(0 * z) + (0 if cost.is_constant() else outer.step * level), limits)
    x = graph.copies[z.id]
    coordinates = Coordinates(variables_of([graph.cost, *graph.cones]))
    # A short step should not make the multipliers small.
    weight = 1 / (largest(step.matrix.data) or 1.0)
    entries = coordinates.read(x)[0].sparse()
    slope = coordinates.read(graph.cost)[0].adjoint(np.ones(1)) - entries.T @ step.offset
    force = (weight * entries.T @ step.matrix) @ flat(x) + weight * slope
    gap, constraints = weight * slope @ coordinates.vector, list(graph.cones)
    length = max(1.0, weight * largest(slope))
    for cone in graph.cones:
        duals = [cp.Variable(argument.shape, symmetric=isinstance(cone, cp.PSD)) for argument in cone.args]
        constraints += _in_dual_cone(cone, duals, outer)
        for argument, dual in zip(cone.args, duals, strict=True):
            rows, offset = coordinates.read(argument)
            force, gap = force - rows.sparse().T @ flat(dual), gap + offset @ flat(dual)
            length = max(length, largest(offset))
    if not is_root:
        gap += cp.quad_form(flat(x), weight * part, assume_PSD=True)
    elif part.size:
        gap += cp.sum_squares(np.sqrt(weight) * part @ flat(x))
    # Its terms cancel at a solution, so it is counted in units of their size.
    return Potential(x, gap / length**2, [*constraints, force == 0])


def _in_dual_cone(cone: Any, duals: list[cp.Variable], outer: Prox) -> list[cp.Constraint]:
    if isinstance(cone, cp.Zero):
        return []
    if isinstance(cone, cp.NonNeg):
        return [duals[0] >= 0]
    if isinstance(cone, cp.SOC):
        return [cp.SOC(*duals, axis=0)]
    if isinstance(cone, cp.PSD):
        return [duals[0] >> 0]
    if isinstance(cone, cp.ExpCone):
        return [cp.ExpCone(duals[0] - duals[1], -duals[0], duals[2])]
    if isinstance(cone, cp.PowCone3D):
        alpha = dense(cone.alpha.value).reshape(duals[0].shape)
        return [cp.PowCone3D(duals[0] / alpha, duals[1] / (1 - alpha), duals[2], alpha)]
    raise ModelError(
        f"A variational inequality cannot be resolved over the {type(cone).__name__} in {outer}."
    )


class Extragradient(Operator):
    """For a black box J that is a prox, a map that moves no point away from the fixed points of J(x − F x).

    With p = J(x − F x), monotonicity puts every fixed point z in the half-space ⟨d, z − p⟩ ≤ 0, where
    d = (x − p) − (F x − F p). This is the projection onto that half-space.
    """

    def __init__(self, outer: Operator, step: AffineModel):
        self.parts, self._step, self.shape = (outer, step.operator), step, step.shape

    def __str__(self) -> str:
        return f"the extragradient map of {self.parts[0]} @ {self.parts[1]}"

    @property
    def alpha(self) -> float:
        return 0.5

    @property
    def quasi(self) -> bool:
        return True

    def apply(self, point: Array) -> Array:
        change = (point - self.parts[0].apply(self.parts[1].apply(point))).ravel()
        normal = change - self._step.product(change)
        depth = max(normal @ change, 0.0) / (normal @ normal or 1.0)
        return point - depth * normal.reshape(point.shape)
