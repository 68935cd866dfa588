"""The solutions of a least-squares problem under equalities, by orthogonal decompositions.

An iteration would square the condition number, and could not tell a small singular value from none.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..frontend.model import Model
from ..frontend.trees import dense, flat, is_equality, stand_in, substitute, variables_of
from ..functions.norms import Norm2
from ..functions.piecewise import Square
from ..functions.sets import Zero
from ..linear.arrays import Array, norm
from .equations import equilibrated, row_space, scaled, suits_decomposition, through


class LeastSquares(NamedTuple):
    """Minimise ‖A x − b‖² + xᵀ P x − 2 cᵀx subject to A₀ x = b₀. x holds the variables end to end."""

    x: cp.Expression
    a: sp.csr_array
    b: Array
    p: sp.csr_array
    c: Array
    a0: sp.csr_array
    b0: Array


class Fits(NamedTuple):
    """Constraints on private copies of the variables, by the originals' ids. The copies hold one solution."""

    constraints: list[cp.Constraint]
    copies: dict[int, cp.Variable]
    value: float
    doubt: str


def as_least_squares(cost: cp.Expression, constraints: list[cp.Constraint]) -> LeastSquares | None:
    """A problem with the same solutions, where there is one."""
    variables = variables_of([cost, *constraints])
    if any(x.is_complex() or x.num_attributes for x in variables):
        return None
    model = Model(cp.Problem(cp.Minimize(cost), constraints))
    form, order = model.form, np.concatenate([model.slots[x.id].index for x in variables])
    pinned, curved = form.lower == form.upper, form.curvature > 0
    bounded = np.isfinite(form.lower) | np.isfinite(form.upper)
    costs: list[Any] = [term for term in form.terms if not isinstance(term.function, Zero)]
    alone = len(costs) == 1 and not (curved.any() or form.linear.any() or form.quadratic)
    kinds: Any = Square | Norm2 if alone and costs[0].function.count == 1 else Square
    if order.size != form.size or (bounded != pinned).any():
        return None
    if (
        not all(isinstance(t.function, kinds) for t in costs)
        or np.isinf([t.map.entries for t in form.terms]).any()
    ):
        return None
    roots = np.sqrt(form.curvature / 2)
    a, b = (
        [sp.diags_array(roots, format="csr")[np.flatnonzero(curved)]],
        [-form.linear[curved] / 2 / roots[curved]],
    )
    a0, b0 = [sp.eye_array(form.size, format="csr")[np.flatnonzero(pinned)]], [form.lower[pinned]]
    for term in form.terms:
        if isinstance(term.function, Zero):
            a0.append(term.map.sparse())
            b0.append(-term.offset)
        else:
            roots = np.sqrt(np.broadcast_to(term.function.arrays()["weight"], term.offset.shape))
            a.append(sp.diags_array(roots) @ term.map.sparse())
            b.append(-roots * term.offset)
    p = form.quadratic.sparse() / 2 if form.quadratic else sp.csr_array((form.size, form.size))
    c = np.where(curved, 0.0, -form.linear / 2)
    rows, hard_rows = (sp.vstack(parts, format="csr")[:, order] for parts in (a, a0))
    x = cp.hstack([flat(variable) for variable in variables])
    return LeastSquares(
        x, rows, np.concatenate(b), p[order][:, order], c[order], hard_rows, np.concatenate(b0)
    )


def least_squares_set(cost: cp.Expression, constraints: list[cp.Constraint]) -> Fits | None:
    """None for any other problem, for one too large to decompose, and for equalities that conflict."""
    if not all(is_equality(one) for one in constraints):
        return None
    problem = as_least_squares(cost, constraints)
    if problem is None or problem.p.nnz or problem.c.any() or not problem.a.nnz:
        return None
    rows, count = sp.vstack([problem.a0, problem.a], format="csr"), problem.b0.size
    rows.eliminate_zeros()
    used = np.unique(rows.indices)
    if np.diff(rows.indptr).max() <= 1 or not suits_decomposition(rows.shape[0], used.size, rows.nnz):
        return None
    row_scales, columns = equilibrated(rows[:, used])
    unit = scaled(rows[:, used], row_scales, columns).toarray()
    levels = row_scales * np.concatenate([problem.b0, problem.b])

    hard = row_space(unit[:count])
    point = _fitted(hard.coefficients, levels[:count], np.ones(count)) @ hard.basis
    if norm(unit[:count] @ point - levels[:count]) > 1e-11 * (norm(levels[:count]) + norm(point)):
        return None
    soft = row_space(unit[count:] - unit[count:] @ hard.basis.T @ hard.basis)
    left = levels[count:] - unit[count:] @ point
    point = point + _fitted(soft.coefficients, left, 1 / row_scales[count:]) @ soft.basis

    variables = variables_of([cost, *constraints])
    copies, whole = {x.id: stand_in(x) for x in variables}, np.zeros(rows.shape[1])
    whole[used] = columns * point
    for x, part in zip(variables, np.split(whole, np.cumsum([x.size for x in variables])[:-1]), strict=True):
        copies[x.id].value = part.reshape(x.shape)
    x = substitute(problem.x, copies)[used]
    equations = through(np.vstack([hard.basis, soft.basis]), columns, x, whole[used])
    return Fits(equations, copies, dense(substitute(cost, copies).value).item(), hard.doubt or soft.doubt)


def _fitted(matrix: Array, levels: Array, weights: Array) -> Array:
    """Weighted least squares of full rank. With the heavy rows first, QR keeps the light ones' digits."""
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    order = np.argsort(-weights, kind="stable")
    weighted, right = (weights[:, None] * matrix)[order], (weights * levels)[order]
    graded = weights.max() > 1e3 * weights.min()
    image, triangle, *pivots = scipy.linalg.qr_multiply(weighted, right, pivoting=graded)
    solution = scipy.linalg.solve_triangular(triangle, image, check_finite=False)
    return solution[np.argsort(pivots[0])] if graded else solution
