"""Small models of the kinds that each algorithm is meant for."""

import cvxpy as cp
import numpy as np

import fpmodel as fp

ZOO = {}


def model(build):
    ZOO[build.__name__] = lambda: build(np.random.default_rng(0))
    return build


def reference_value(problem):
    return cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL")


def assert_solved(problem, result):
    assert result.status == "optimal"
    check = fp.check(problem, result, tol=2e-5)
    assert check.ok, check


@model
def lasso(random):
    A, x = random.normal(size=(30, 50)), cp.Variable(50, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - random.normal(size=30)) + 2 * cp.norm1(x)))


@model
def boxed_logistic(random):
    A, x = random.normal(size=(60, 8)), cp.Variable(8)
    cost = cp.sum(cp.logistic(A @ x - 1)) + cp.norm1(x - 0.3) + cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [x >= -0.1, x <= 0.2])


@model
def portfolio(random):
    F, w = random.normal(size=(20, 12)), cp.Variable(12, nonneg=True)
    return cp.Problem(cp.Maximize(random.normal(size=12) @ w - cp.quad_form(w, F.T @ F)), [cp.sum(w) == 1])


@model
def row_budgets(random):
    X = cp.Variable((6, 9), bounds=[0, 0.4])
    cost = cp.sum(cp.huber(random.normal(size=(5, 6)) @ X - 3 * random.normal(size=(5, 9))))
    return cp.Problem(cp.Minimize(cost), [cp.sum(X, axis=1) <= np.linspace(0.5, 3, 6)])


@model
def basis_pursuit(random):
    A, x = random.normal(size=(15, 40)), cp.Variable(40, name="x")
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A[:, :3].sum(axis=1)])


@model
def denoising(random):
    X = cp.Variable((9, 11))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - random.random((9, 11))) + 0.3 * cp.tv(X)), [X >= 0.2])


@model
def fused_steps(random):
    x = cp.Variable(40)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(x - random.normal(size=40).cumsum()) + 2 * cp.tv(x)), [x <= 1]
    )


@model
def robust_pca(random):
    L, S = cp.Variable((6, 7)), cp.Variable((6, 7))
    return cp.Problem(cp.Minimize(cp.normNuc(L) + 0.4 * cp.norm1(S)), [random.normal(size=(6, 7)) == L + S])


@model
def precision_matrix(random):
    X, S = cp.Variable((5, 5), PSD=True), np.cov(random.normal(size=(5, 20)))
    return cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X) - 0.1 * cp.sum(cp.abs(X))))


@model
def capped_entropy(random):
    A, p = random.normal(size=(3, 20)), cp.Variable(20)
    return cp.Problem(
        cp.Maximize(cp.sum(cp.entr(p))), [A @ p == A.mean(axis=1) + 0.1, cp.sum(p) == 1, p <= 0.06]
    )


@model
def least_squares_in_a_ball(random):
    A, x = random.normal(size=(20, 10)), cp.Variable(10)
    constraints = [cp.norm(x - 0.1) <= 0.5, random.normal(size=(2, 10)) @ x == 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 3 * random.normal(size=20))), constraints)
