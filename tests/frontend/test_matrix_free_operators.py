import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.signal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from small_zoo import assert_solved

import fpmodel as fp
from fpmodel.linear.implicit import BlackBox, Convolution


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize("algorithm", [None, "primal-dual", "douglas-rachford"])
def test_an_operator_gives_the_answer_of_its_matrix(wrap, algorithm):
    random = np.random.default_rng(0)
    A, b, x = random.normal(size=(15, 25)), random.normal(size=15), cp.Variable(25)
    plain = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(A @ x - b) <= 1]).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(fp.matrix_free(wrap(A)) @ x - b) <= 1])
    result = fp.solve(problem, algorithm=algorithm, warm_start=False)
    assert result.value == pytest.approx(plain, rel=1e-5)
    assert_solved(problem, result)


def test_a_large_operator_is_only_ever_multiplied():
    random, size, products = np.random.default_rng(0), 4096, []
    seen = np.sort(random.choice(size, 1000, replace=False))

    def forward(x):
        products.append(1)
        return scipy.fft.dct(x.ravel(), norm="ortho")[seen]

    def backward(y):
        return scipy.fft.idct(np.bincount(seen, y.ravel(), size), norm="ortho")

    truth, x = np.bincount(random.choice(size, 20), minlength=size) * 1.0, cp.Variable(size)
    sampling = fp.matrix_free(LinearOperator((1000, size), forward, backward, dtype=float))
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [sampling @ x == forward(truth)])
    plan = fp.compile(problem)
    assert (plan.solve().status, plan.mapping.name) == ("optimal", "landweber")
    assert "matrix-free" in str(plan) and len(products) < 1000
    np.testing.assert_allclose(x.value, truth, atol=1e-3)
    with pytest.raises(fp.ModelError, match="cannot be factorised"):
        fp.compile(problem, algorithm="douglas-rachford")


def test_a_wrong_or_missing_adjoint_is_named():
    A = np.random.default_rng(0).normal(size=(6, 6))
    with pytest.raises(fp.ModelError, match="adjoint of the operator FunctionOperator is wrong"):
        fp.matrix_free(pylops.FunctionOperator(A.dot, A.dot, 6, 6))
    with pytest.raises(fp.ModelError, match="has no adjoint"):
        fp.matrix_free(LinearOperator((6, 6), A.dot))


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("kernel_shape", [(2, 3), (5, 4), (7, 7)])
def test_convolve2d_equals_scipys(mode, kernel_shape):
    random = np.random.default_rng(0)
    kernel, X = random.normal(size=kernel_shape), cp.Variable((12, 9), value=random.normal(size=(12, 9)))
    expression, expected = fp.convolve2d(kernel, X, mode), scipy.signal.convolve2d(X.value, kernel, mode)
    np.testing.assert_allclose(expression.value, expected, atol=1e-12)
    matrix, y = expression.linear_map.sparse(), random.normal(size=expected.size)
    np.testing.assert_allclose(matrix @ X.value.ravel(), expected.ravel(), atol=1e-12)
    np.testing.assert_allclose(expression.linear_map.adjoint(y), y @ matrix, atol=1e-12)


def test_only_an_operator_that_is_a_convolution_becomes_one():
    random, X = np.random.default_rng(0), cp.Variable((100, 110))
    X.value = random.normal(size=X.shape)
    blur = pylops.signalprocessing.Convolve2D(X.shape, random.random((5, 7)), offset=(1, 4))
    faded = pylops.Diagonal(np.r_[0.5, np.ones(X.size - 1)]) @ blur
    for operator, kind in ((blur, Convolution), (faded, BlackBox)):
        expression = fp.matrix_free(operator) @ X
        assert type(expression.linear_map) is kind
        np.testing.assert_allclose(expression.value.ravel(), operator @ X.value.ravel(), atol=1e-11)
