"""The interior-point stage on whole models, against Clarabel."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fpmodel as fp
from fpmodel.algorithms.interior.conic import Expansion
from fpmodel.algorithms.interior.direction import StepEquations
from fpmodel.algorithms.interior.method import InteriorPoint
from fpmodel.algorithms.interior.system import BlockSystem
from fpmodel.frontend.model import Model


def symmetric(rng, n):
    matrix = rng.standard_normal((n, n))
    return matrix + matrix.T


def linear_program(rng, rows=1.0, columns=1.0, cost=1.0):
    A = sp.random_array((60, 150), density=0.08, rng=rng, data_sampler=rng.standard_normal).toarray()
    A[-1] = A[0] + A[1]
    b, c = A @ (rng.random(150) * (rng.random(150) < 0.3)), rng.random(150)
    x = cp.Variable(150)
    moved = cp.multiply(np.broadcast_to(columns, 150), x)
    equalities = sp.csr_array(A * np.reshape(rows, (-1, 1))) @ moved == rows * b
    return cp.Problem(cp.Minimize(cost * c @ moved), [equalities, x >= 0])


def quadratic_program(rng):
    root, x = rng.standard_normal((20, 40)), cp.Variable(40)
    ranged = rng.standard_normal((15, 40)) @ x
    cost = cp.quad_form(x, cp.psd_wrap(root.T @ root)) + rng.standard_normal(40) @ x
    return cp.Problem(cp.Minimize(cost), [ranged <= 1, ranged >= -1, cp.abs(x) <= 2, x[0] == 0.5])


def dense_hinge(rng):
    A, w = rng.standard_normal((300, 40)), cp.Variable(40)
    labels = np.sign(A[:, 0] + rng.standard_normal(300))
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - (labels[:, None] * A) @ w)) + cp.sum_squares(w)))


def robust_regression(rng):
    A, x = rng.standard_normal((1200, 90)), cp.Variable(90)
    cost = (
        cp.norm(A @ x - rng.standard_normal(1200)) + cp.sum(cp.norm(cp.reshape(x, (3, 30), "F"), axis=0)) / 2
    )
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])


def maximum_entropy(rng):
    A, p = rng.standard_normal((50, 900)), cp.Variable(900)
    return cp.Problem(
        cp.Maximize(cp.sum(cp.entr(p))), [A @ p == A @ rng.dirichlet(np.ones(900)), cp.sum(p) == 1]
    )


def power_cones(rng):
    x, level = cp.Variable(4), cp.Variable(2)
    means = [
        cp.PowCone3D(x[0], x[1], level[0], 0.3),
        cp.PowConeND(x, level[1], np.array([0.1, 0.2, 0.3, 0.4])),
    ]
    return cp.Problem(cp.Maximize(level[0] - level[1]), [*means, rng.uniform(1, 2, 4) @ x <= 3])


def matrix_variable(rng):
    X = cp.Variable((30, 30), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(symmetric(rng, 30) @ X)), [cp.diag(X) == 1, cp.sum(X) <= 20])


def sparse_inequality(rng):
    x = cp.Variable(41)
    slack = cp.diag(x[1:]) + x[0] * np.ones((40, 40)) - symmetric(rng, 40)
    return cp.Problem(cp.Minimize(cp.sum(x[1:]) + 10 * x[0]), [slack >> 0])


def wide_inequality(rng):
    points, share = rng.standard_normal((200, 3)), cp.Variable(200, nonneg=True)
    information = cp.reshape(np.einsum("ki,kj->ijk", points, points).reshape(9, -1) @ share, (3, 3), "C")
    return cp.Problem(cp.Minimize(cp.sum(share)), [information >> np.eye(3)])


def many_inequalities(rng):
    x = cp.Variable(30)
    blocks = [sum(x[j] * symmetric(rng, 3) for j in range(k, k + 2 + k % 3)) for k in range(26)]
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.abs(x) <= 5, *(block << np.eye(3) for block in blocks)])


CONIC = [robust_regression, maximum_entropy, power_cones]
SEMIDEFINITE = [matrix_variable, sparse_inequality, wide_inequality, many_inequalities]


def solve(problem, **options):
    return fp.solve(problem, algorithm="interior-point", **options)


@pytest.mark.parametrize("build", [linear_program, quadratic_program, dense_hinge, *CONIC, *SEMIDEFINITE])
def test_agrees_with_clarabel(build):
    problem = build(np.random.default_rng(0))
    expected = problem.solve(solver="CLARABEL")
    result = solve(problem, tol=1e-8)
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=2e-6, abs=2e-6)
    assert result.iterations <= 40
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in problem.constraints[:2])


@pytest.mark.parametrize("cost", [1e-4, 1e4])
def test_units_hardly_matter(cost):
    expected = solve(linear_program(np.random.default_rng(1)))
    rows, columns = (10 ** np.random.default_rng(2).uniform(-4, 4, size) for size in (60, 150))
    result = solve(linear_program(np.random.default_rng(1), rows, columns, cost), tol=1e-9)
    assert result.status == "optimal"
    assert result.value / cost == pytest.approx(expected.value, rel=1e-5)
    assert result.iterations <= 2 * expected.iterations


def test_huge_bounds_do_not_set_the_scale():
    problem = linear_program(np.random.default_rng(3))
    expected = solve(problem)
    result = solve(cp.Problem(problem.objective, [*problem.constraints, problem.variables()[0] <= 1e12]))
    assert result.value == pytest.approx(expected.value, rel=1e-6)
    assert result.iterations <= expected.iterations + 8


@pytest.mark.parametrize("build", [linear_program, matrix_variable, power_cones])
def test_an_objective_beyond_the_optimum_is_infeasible(build):
    problem = build(np.random.default_rng(4))
    best, objective = solve(problem).value, problem.objective
    margin = 1e-3 * (1 + abs(best))
    cut = (
        objective.expr <= best - margin
        if isinstance(objective, cp.Minimize)
        else objective.expr >= best + margin
    )
    assert solve(cp.Problem(objective, [*problem.constraints, cut])).status == "infeasible"


def test_a_large_dense_model_is_solved_past_single_precision():
    rng = np.random.default_rng(7)
    A, truth, x = rng.standard_normal((2500, 100)), rng.standard_normal(100), cp.Variable(100)
    outliers = 10 * rng.standard_normal(2500) * (rng.random(2500) < 0.1)
    result = solve(cp.Problem(cp.Minimize(cp.norm1(A @ x - A @ truth - outliers))), tol=1e-9)
    assert result.status == "optimal"
    assert result.iterations <= 15
    np.testing.assert_allclose(x.value, truth, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_cost_does_not_hide_infeasibility(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    A, B = rng.standard_normal((2, 9, 6))
    cost = 1e3 * cp.sum_squares(A @ x - 1) + cp.sum(cp.huber(B @ x)) + cp.sum(cp.logistic(x))
    result = solve(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 1, A[0] @ x >= 1.001 * np.linalg.norm(A[0])]))
    assert result.status == "infeasible"
    assert result.iterations <= 45


def test_unbounded():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.square(x[0]) - x[1]), [cp.norm(x[:2]) <= x[2] + 1])
    assert solve(problem).status == "unbounded"


def test_the_limit_gives_the_best_iterate():
    result = solve(linear_program(np.random.default_rng(5)), max_iter=3)
    assert (result.status, result.iterations) == ("user_limit", 3)


@pytest.mark.parametrize(
    ("build", "rooted", "modes", "method"),
    [
        (robust_regression, False, [], "bordered"),
        (maximum_entropy, False, [], "bordered"),
        (power_cones, False, [], "dense"),
        (matrix_variable, False, ["variable"], "dense"),
        (sparse_inequality, False, ["inequality"], "dense"),
        (sparse_inequality, True, ["inequality"], "dense"),
        (wide_inequality, False, ["kept"], "sparse"),
        (many_inequalities, False, ["inequality"], "dense"),
        (many_inequalities, True, ["inequality"], "dense"),
    ],
)
def test_each_way_of_solving_meets_the_step_equations(build, rooted, modes, method):
    rng = np.random.default_rng(6)
    conic = Expansion(Model(build(rng)).form).conic
    system, (m, n) = BlockSystem(conic, rooted), conic.G.shape
    assert ([block.mode for block in system.blocks], system.method) == (modes, method)
    for cone in conic.cones:
        cone.update(*(v + 0.02 * rng.standard_normal(v.size) for v in cone.centre()))
    system.factor(conic.curvature + 1e-7, conic.softness + 1e-7, False)
    r, s = conic.G.adjoint(rng.standard_normal(m)), conic.G.apply(rng.standard_normal(n))
    e, dz = system.solve(r, s)
    bottom = conic.G.apply(e) - conic.softness * dz
    for cone in conic.cones:
        bottom[cone.rows] -= cone.times(dz[cone.rows])
    np.testing.assert_allclose(conic.G.adjoint(dz) + StepEquations(conic).bend(e), r, atol=1e-4)
    np.testing.assert_allclose(bottom, s, atol=1e-4)


def test_step_cost_knows_what_is_dear():
    def cost(problem):
        return InteriorPoint(Model(problem).form).step_cost

    X, x = cp.Variable((100, 100), PSD=True), cp.Variable(1000)
    few_rows = cp.Problem(cp.Minimize(cp.sum(X)), [cp.diag(X) == 1])
    assert 30 * cost(few_rows) < cost(cp.Problem(cp.Minimize(cp.sum(cp.abs(X - 1)))))
    black_box = fp.matrix_free(aslinearoperator(sp.eye_array(1000)))
    assert cost(cp.Problem(cp.Minimize(cp.norm1(black_box @ x - 1)))) == math.inf


def test_zeros_in_a_dense_block_do_not_upset_the_scaling():
    rng = np.random.default_rng(0)
    W, gains = rng.random((300, 150)), rng.random(150)
    W[80:, 40:] = 0
    x, steps = cp.Variable(150), []
    for matrix in (W, sp.csr_array(W), np.triu(W)):
        problem = cp.Problem(cp.Maximize(gains @ x), [matrix @ x <= 1, x >= 0])
        result = fp.compile(problem, algorithm="interior-point").solve()
        assert result.status == "optimal"
        steps.append(result.iterations)
    assert max(steps) < 25
