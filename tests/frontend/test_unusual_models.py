"""Degenerate, very large and rarely written models solve as they stand."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from reference_tools import GRAM, R, agree, solved

import fpmodel as fp
from fpmodel.frontend.model import Model

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::DeprecationWarning", "ignore::RuntimeWarning", "ignore::FutureWarning"
)


UNUSUAL = {
    "constant objective": lambda x: [cp.Maximize(3), cp.sum(x) == 1],
    "zero weights": lambda x: [cp.Minimize(0 * cp.norm(x) + np.array([0, 1, 2]) @ cp.abs(x - 1)), x >= 2],
    "zero weight keeps the domain": lambda x: [cp.Minimize(cp.sum_squares(x + 1) - 0 * cp.sum(cp.log(x)))],
    "some zero weights": lambda x: [cp.Maximize(np.array([0, 1, 2]) @ cp.entr(x) - cp.sum_squares(x + 1))],
    "unused variable": lambda x: [cp.Minimize(cp.norm(x - 1) + 0 * cp.sum(cp.Variable(2)) + 1)],
    "constant atoms": lambda x: [
        cp.Minimize(cp.norm(x - cp.exp(R(3))) + cp.log_det(GRAM) * cp.sum(R(3) ** 2))
    ],
    "infinite sides": lambda x: [
        cp.Minimize(cp.sum(x)),
        x >= [0, -np.inf, 1],
        x[1] >= x[0],
        GRAM @ x <= np.inf,
    ],
    "root at its edge": lambda x: [cp.Maximize(cp.sqrt(x[0]) - cp.sum(cp.power(x[1:], 1.5) + x[1:])), x <= 1],
    "shared subtrees": lambda x: [
        cp.Minimize((n := cp.norm(x - 1)) + 2 * n + cp.square(n) + x[0] * 9),
        n <= 1,
    ],
    "perspective": lambda x: [
        cp.Minimize(cp.perspective(cp.sum_squares(x) + 1, s := cp.Variable(nonneg=True)) + s),
        x >= 1,
    ],
    "suppfunc": lambda x: [
        cp.Minimize(
            cp.suppfunc(y := cp.Variable(3), [cp.norm(y) <= 1, y >= -0.1])(x) + cp.sum_squares(x - R(3))
        )
    ],
    "huge bounds": lambda x: [cp.Minimize(cp.sum_squares(x - 1)), x <= 1e308],
    "copied constraint": lambda x: [cp.Minimize(cp.sum(x)), c := x >= 2, c.copy([cp.Constant(3), x])],
    "indicator": lambda x: [
        cp.Minimize(cp.sum_squares(x) + cp.transforms.indicator([cp.sum(x) >= 1, x[0] == 0]))
    ],
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_model(name):
    objective, *constraints = UNUSUAL[name](cp.Variable(3))
    evaluable = name not in ("suppfunc", "indicator", "zero weight keeps the domain")
    agree(cp.Problem(objective, constraints), duals=False, evaluate=evaluable)


def test_the_sum_of_more_largest_entries_than_there_are():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_largest(x, 5)), [cp.sum_largest(x, 7) <= -3])
    assert abs(solved(problem).value) < 1e-6 and np.allclose(x.value, -1)


def test_tr_inv_keeps_a_square_matrix_symmetric():
    X = cp.Variable((3, 3))
    agree(
        problem := cp.Problem(cp.Minimize(cp.sum_squares(X - R(3, 3)) + cp.tr_inv(X)), [X == X.T]),
        duals=False,
    )
    assert np.isclose(solved(cp.Problem(problem.objective)).value, problem.value, rtol=1e-5)


def test_an_exponent_that_cvxpy_rounds():
    x = cp.Variable(3)
    agree(cp.Problem(cp.Minimize(cp.sum_squares(x - 50) - 100 * cp.sum(cp.power(x, 0.5003)))))


def test_parameters_that_cvxpy_does_not_list_are_found():
    x, y, s = cp.Variable(3), cp.Variable(3), cp.Variable(nonneg=True)
    p, q = cp.Parameter(3, value=np.ones(3)), cp.Parameter(3, value=np.ones(3))
    cost = cp.perspective(cp.norm(x - p), s) + cp.suppfunc(y, [cp.norm(y) <= 1])(x - q)
    assert {found.id for found in Model(cp.Problem(cp.Minimize(cost))).parameters} == {p.id, q.id}


def test_partial_optimize():
    x, y = cp.Variable(3), cp.Variable(3)
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - y)), [y >= 2]), [y], [x])
    assert np.isclose(solved(cp.Problem(cp.Minimize(inner + cp.sum_squares(x)))).value, 3 * 1.75)


def test_the_operator_relative_entropy_cone():
    T = cp.Variable((2, 2), symmetric=True)
    cone = cp.constraints.OpRelEntrConeQuad(cp.Constant(np.diag([2.0, 3])), cp.Constant(np.eye(2)), T, 3, 3)
    assert np.isclose(solved(cp.Problem(cp.Minimize(cp.trace(T)), [cone])).value, np.log(4 * 27), atol=1e-4)


def test_a_perspective_whose_scale_ends_at_zero():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    assert abs(solved(cp.Problem(cp.Minimize(cp.perspective(cp.sum_squares(x), s) + s))).value) < 1e-6


def test_an_unfinished_eigenvalue_constraint_is_still_reported():
    X = cp.Variable((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - R(3, 3))), [cp.lambda_max(X) <= -1])
    assert fp.solve(problem, algorithm="primal-dual", max_iter=2).status == "user_limit"


@pytest.mark.parametrize(("side", "status"), [(2, "optimal"), (0, "infeasible")])
def test_no_variables(side, status):
    problem = cp.Problem(cp.Maximize(cp.Parameter(value=4.0)), [cp.Constant(1) <= side])
    assert (solved(problem).status, problem.value) == (status, 4 if side else -np.inf)


def test_expressions_of_size_zero():
    x = cp.Variable(3)
    cost = cp.sum_squares(x - 1) + cp.sum(x[:0]) + cp.sum(cp.abs(x[3:])) + cp.norm1(cp.hstack([x[:0], x]))
    problem = cp.Problem(cp.Minimize(cost), [x[:0] >= 1, np.zeros((0, 3)) @ x == np.zeros(0)])
    assert np.isclose(solved(problem).value, 2.25)


def test_a_sum_of_ten_thousand_terms():
    x, centres = cp.Variable(), R(10_000)
    # Python's own sum takes quadratic time inside cvxpy.
    cost = cp.atoms.affine.add_expr.AddExpression([cp.abs(x - centre) for centre in centres])
    result = solved(cp.Problem(cp.Minimize(cost)))
    assert np.isclose(result.value, np.abs(centres - np.median(centres)).sum(), rtol=1e-6)


def test_a_deep_recurrence_with_shared_subtrees():
    x, turn = cp.Variable(3), np.roll(np.eye(3), 1, 0)
    state, matrix = x, np.eye(3)
    for _ in range(200):
        state, matrix = 0.99 * (turn @ state), 0.99 * turn @ matrix
    for _ in range(4):
        state, matrix = 2 * state + turn @ state, 2 * matrix + turn @ matrix
    solved(cp.Problem(cp.Minimize(cp.sum_squares(state - R(3)) + cp.sum_squares(x))))
    np.testing.assert_allclose(
        x.value, np.linalg.solve(matrix.T @ matrix + np.eye(3), matrix.T @ R(3)), atol=1e-5
    )
