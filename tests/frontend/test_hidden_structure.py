import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fpmodel as fp
from fpmodel.frontend.model import Model
from fpmodel.functions.cones import SecondOrderCone
from fpmodel.linear.composite import Product, densified
from fpmodel.linear.implicit import Stencil
from fpmodel.linear.maps import Dense, Kronecker, Sparse


def test_stacked_differences_become_stencils():
    step, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(49, 50)), sp.eye_array(50)
    D, rng = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)]), np.random.default_rng(0)
    u, weights, point = cp.Variable(2500), rng.random(4900), rng.standard_normal(2500)
    form = Model(cp.Problem(cp.Minimize(weights @ cp.abs(D @ u - 1)))).form
    assert [type(term.map) for term in form.terms] == [Stencil, Stencil]
    value = sum(term.function.value(term.map.apply(point) + term.offset) for term in form.terms)
    assert value == pytest.approx(weights @ np.abs(D @ point - 1))


@pytest.mark.parametrize("product", ["V diag(w) V'", "A X B"])
def test_matrix_products_are_written_out_without_kronecker_factors(product):
    rng = np.random.default_rng(0)
    V = rng.standard_normal((20, 600 if "diag" in product else 45))
    x = cp.Variable(600) if "diag" in product else cp.Variable((45, 45))
    expression = V @ (cp.diag(x) if "diag" in product else x) @ V.T
    tracemalloc.start()
    matrix = Model(cp.Problem(cp.Minimize(cp.norm1(expression)))).form.matrix
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    x.value = rng.standard_normal(x.shape)
    np.testing.assert_allclose(matrix.apply(x.value.ravel()), expression.value.ravel(), atol=1e-9)
    assert peak < 12 * 8 * 400 * x.size


@pytest.mark.parametrize("sparse", [False, True])
def test_a_kronecker_map_multiplies_a_matrix(sparse):
    rng = np.random.default_rng(0)
    outer, inner = Kronecker(rng.standard_normal((3, 4)), 2, 5), rng.standard_normal((40, 6))
    product = Product(outer, Sparse(sp.csr_array(inner)) if sparse else Dense(inner))
    np.testing.assert_allclose(product.dense(), outer.dense() @ inner)


def test_a_dense_block_is_found_among_sparse_rows_and_columns():
    block = np.random.default_rng(0).standard_normal((300, 50))
    matrix = sp.block_array([[None, sp.eye_array(300)], [block, sp.eye_array(300)]], format="csr")
    found = densified(Sparse(matrix))
    assert found.describe() == "dense + sparse"
    np.testing.assert_array_equal(found.dense(), matrix.toarray())


@pytest.mark.parametrize("spelling", range(4))
def test_a_norm_in_a_sum_is_one_cone_with_the_right_dual(spelling):
    rng = np.random.default_rng(spelling)
    X = cp.Variable((3, 4))
    norms, total = cp.norm(X - 0.1, axis=0), cp.norm(X[0])
    constraint = [
        X[0] >= 0.5 * norms,
        X[1] + norms * 3 + 1 <= np.arange(2, 6),
        cp.sum(X[1]) + total + cp.norm(X[2]) <= 1,
        2 * total + X[1] <= 1,
    ][spelling]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 3 * rng.standard_normal((3, 4)))), [constraint])
    best, dual = problem.solve(solver="CLARABEL"), constraint.dual_value
    plan = fp.compile(problem)
    assert plan.solve(tol=1e-8).value == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(constraint.dual_value, dual, atol=2e-3)
    assert spelling > 1 or [type(term.function) for term in plan.form.terms] == [SecondOrderCone]


def test_many_narrow_cones_beside_a_wide_one():
    rng = np.random.default_rng(0)
    X, targets = cp.Variable((2, 400)), rng.standard_normal((2, 400))
    cost = cp.sum(cp.norm(X - targets, axis=0)) + 0.7 * cp.sum(cp.norm(cp.diff(X, axis=1), axis=0))
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(X[0]) <= 3])
    best = problem.solve(solver="CLARABEL")
    result = fp.compile(problem, algorithm="interior-point").solve(tol=1e-8)
    assert result.status == "optimal" and result.iterations < 30
    assert result.value == pytest.approx(best, rel=1e-7)


def test_many_short_running_sums_stay_sparse():
    X = cp.Variable((60, 40))
    form = Model(cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), [cp.cumsum(X, axis=0) <= 5])).form
    assert form.matrix.sparse.nnz + form.matrix.block.size <= 4 * X.size
