"""Operators: their values, their averagedness, and bad input."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp

rng = np.random.default_rng(0)
A, b, a = rng.standard_normal((4, 6)), rng.standard_normal(4), rng.standard_normal(6)
x, X, S = cp.Variable(6, name="x"), cp.Variable((3, 4)), cp.Variable((4, 4), symmetric=True)
square, bounded = cp.Variable((4, 4)), cp.Variable(6, bounds=[0, 0.4])

# Each with whether it has a closed form.
SETS = {
    "box": ([x >= -0.3, x <= a**2], True),
    "ball": ([cp.norm(x - a) <= 0.5], True),
    "squared ball": ([cp.sum_squares(2 * x - a) <= 0.5], True),
    "l1 ball": ([cp.norm1(x) <= 1], True),
    "half-space": ([a @ x >= 9], True),
    "affine set with a repeated row": ([A @ x == b, A[0] @ x == b[0], x[0] == 1], True),
    "simplex": ([x >= 0, cp.sum(x) == 1], True),
    "attributes": ([cp.sum(bounded) >= 2], True),
    "cone": ([cp.norm(x[1:]) <= x[0]], True),
    "column sums": ([cp.sum(X, axis=0) == 1], True),
    "row norms": ([cp.norm(X, axis=1) <= 1], True),
    "semidefinite": ([S >> 0], True),
    "semidefinite part": ([square >> 0], True),
    "ball in a box": ([cp.norm(x) <= 1, x >= 0.1], False),
    "polyhedron": ([A @ x <= b], False),
    "exponential": ([cp.log_sum_exp(x) <= 1], False),
    "corner of a box": ([x <= 1, cp.sum(x) >= 6], False),
}
COSTS = {
    "weighted l1": a**2 @ cp.abs(x - a) + cp.sum_squares(x),
    "least squares": cp.sum_squares(A @ x - b) + a @ x,
    "norm": cp.norm(x - a),
    "nuclear": cp.normNuc(X),
    "log-det": -cp.log_det(S),
    "coupled": cp.norm1(A @ x) + cp.max(x),
}
SMOOTH = {
    "least squares": cp.sum_squares(A @ x - b),
    "quadratic": cp.quad_form(x, A.T @ A) + a @ x,
    "logistic": cp.sum(cp.logistic(A @ x)),
    "huber": cp.sum(cp.huber(A @ x - b, 0.5)) + cp.log_sum_exp(x),
    "matrix": cp.sum_squares(A[:2, :3] @ X - 1),
}


def minimiser(variable, cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-11)
    value, variable.value = variable.value, None
    return value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", SETS)
def test_projection(name):
    constraints, explicit = SETS[name]
    variable, T = constraints[0].variables()[0], fp.project(*constraints)
    for point in 2 * np.random.default_rng(1).standard_normal((2, *variable.shape)):
        expected = minimiser(variable, cp.sum_squares(variable - point), constraints)
        np.testing.assert_allclose(T(point), expected, atol=3e-5)
    assert (T.averaged, T.oracle.is_explicit, variable.value) == (0.5, explicit, None)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", COSTS)
def test_prox(name):
    variable = COSTS[name].variables()[0]
    point = 2 * np.random.default_rng(2).standard_normal(variable.shape)
    expected = minimiser(variable, COSTS[name] + cp.sum_squares(variable - point) / 0.6)
    np.testing.assert_allclose(fp.prox(COSTS[name], 0.3)(point), expected, atol=3e-5)


@pytest.mark.parametrize("name", SMOOTH)
def test_gradient_step(name):
    variable = SMOOTH[name].variables()[0]
    variable.value = point = np.random.default_rng(3).standard_normal(variable.shape)
    slope = SMOOTH[name].grad[variable].toarray().reshape(variable.shape, order="F")
    variable.value = None
    np.testing.assert_allclose(fp.gradient_step(SMOOTH[name], 0.01)(point), point - 0.01 * slope)


def test_combinations_apply_in_the_written_order():
    low, double = fp.project(x >= 1), fp.Operator(-0.5 * x)
    np.testing.assert_allclose((low @ double)(a), np.maximum(-a / 2, 1))
    np.testing.assert_allclose(fp.average([low, double])(a), np.maximum(a, 1) / 2 - a / 4)
    np.testing.assert_allclose(fp.average([low, double], [0.2, 0.8])(a), 0.2 * np.maximum(a, 1) - 0.4 * a)
    np.testing.assert_allclose(fp.relax(low, 2)(a), 2 * np.maximum(a, 1) - a)


def test_averagedness_is_reported_and_true():
    P, Q, lipschitz = fp.project(cp.norm(x) <= 1), fp.project(a @ x >= 2), 2 * np.linalg.norm(A, 2) ** 2
    shift = np.roll(np.eye(6), 1, axis=0)
    expected = [
        (P @ Q, 2 / 3),
        (P @ Q @ P, 3 / 4),
        (fp.average([P, P @ Q], [0.25, 0.75]), 5 / 8),
        (fp.relax(P, 0.5), 1 / 4),
        (fp.relax(P, 2), None),
        (fp.gradient_step(SMOOTH["least squares"], 1.5 / lipschitz), 3 / 4),
        (fp.gradient_step(SMOOTH["least squares"], 2 / lipschitz), None),
        (fp.gradient_step(SMOOTH["least squares"]), 1 / 2),
        (fp.Operator(shift @ x + a), None),
        (fp.Operator(0.7 * x + 0.3 * shift @ x), 0.3),
        (fp.Operator(np.sort) @ P, None),
        (fp.average([fp.Operator(np.sort), P]), 3 / 4),
    ]
    for T, alpha in expected:
        assert isinstance(T, fp.Operator)
        assert T.averaged == pytest.approx(alpha)
        for u, v in 3 * rng.standard_normal((20, 2, 6)):
            rest = T(u) - T(v) - (1 - (alpha or 1)) * (u - v)
            assert np.linalg.norm(rest) <= (alpha or 1) * np.linalg.norm(u - v) + 1e-9


def test_large_operators_get_their_constants_by_lanczos():
    z = cp.Variable(600)
    assert fp.gradient_step(cp.sum_squares(cp.diff(z)), 0.125).averaged == pytest.approx(0.5, abs=1e-3)
    assert fp.Operator((z + z[::-1]) / 2).averaged == 0.5


def test_operators_follow_their_parameters():
    radius, weight = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(nonneg=True, value=1.0)
    ball, descent = fp.project(cp.norm(x) <= radius), fp.gradient_step(weight * cp.sum_squares(x), 0.25)
    assert (np.linalg.norm(ball(9 * a)), descent(a)[0]) == pytest.approx((1, a[0] / 2))
    radius.value, weight.value = 2.0, 2.0
    assert (np.linalg.norm(ball(9 * a)), descent(a)[0]) == pytest.approx((2, 0))


def test_convexity_that_rests_on_a_sign():
    z = cp.Variable(3, nonneg=True)
    np.testing.assert_allclose(fp.prox(cp.square(cp.max(z)), 0.5)([4, 1, -1]), [2, 1, 0], atol=1e-6)


def test_a_callable_may_write_to_its_argument():
    point = a.copy()
    image = fp.Operator(lambda v: np.maximum(v, 0, out=v))(point)
    assert (point == a).all() and (image == np.maximum(a, 0)).all()


def test_a_used_operator_can_be_pickled():
    T = fp.project(cp.norm(x) <= 1) @ fp.gradient_step(SMOOTH["logistic"])
    np.testing.assert_array_equal(T(a), pickle.loads(pickle.dumps(T))(a))


box = fp.project(x >= 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fp.gradient_step(cp.sum_squares(x), 1.01), "at most 2/L = 1"),
        (lambda: fp.gradient_step(cp.norm1(x), 0.1), "Lipschitz"),
        (lambda: fp.gradient_step(cp.sum(cp.exp(x)), 0.1), "Lipschitz"),
        (lambda: fp.prox(cp.norm1(x), 0), "positive"),
        (lambda: fp.prox(cp.norm1(x), np.nan), "positive"),
        (lambda: fp.prox(-cp.norm1(x)), "concave"),
        (lambda: fp.prox(cp.abs(x)), "scalar"),
        (lambda: fp.prox(3), "expression"),
        (lambda: fp.project(), "exactly one variable"),
        (lambda: fp.project(x >= 0, X >= 0), "exactly one variable"),
        (lambda: fp.project(cp.norm(x) >= 1), "convex"),
        (lambda: fp.project(x), "constraints"),
        (lambda: fp.project(cp.Variable(2, integer=True) >= 0), "continuous"),
        (lambda: fp.project(fp.fixed_point(box, x)), "ordinary"),
        (lambda: fp.project(x >= 1, x <= 0)(a), "empty"),
        (lambda: fp.project(x >= 1, cp.sum(x) <= 0)(a), "empty"),
        (lambda: fp.average([box, box], [1.5, -0.5]), "negative"),
        (lambda: fp.average([box, box], [0.5, 0.6]), "sum to 1.1"),
        (lambda: fp.average([box, box], [1.0]), "2 operators"),
        (lambda: fp.average([box, box], box), "list of numbers"),
        (lambda: fp.average([]), "at least one"),
        (lambda: fp.average([x >= 0]), "project"),
        (lambda: fp.average([box, fp.project(X >= 0)]), r"\(6,\).*\(3, 4\)"),
        (lambda: box @ fp.project(X >= 0), r"\(6,\).*\(3, 4\)"),
        (lambda: np.eye(6) @ box, "takes operators"),
        (lambda: fp.relax(box, 2.1), "at most 2"),
        (lambda: fp.relax(fp.Operator(np.sort), 1.1), "at most 1"),
        (lambda: fp.relax(box, 0), "positive"),
        (lambda: fp.Operator(1.01 * x, averaged=0.9), "not 0.9-averaged"),
        (lambda: fp.Operator(np.sort, quasi="yes"), "True or False"),
        (lambda: fp.Operator(-x, averaged=0.5), "not 0.5-averaged"),
        (lambda: fp.Operator(A @ x), r"\(4,\).*\(6,\)"),
        (lambda: fp.Operator(cp.abs(x)), "affine"),
        (lambda: fp.Operator(np.eye(6)), "callable"),
        (lambda: fp.Operator(np.sort, averaged=1.5), r"\(0, 1\]"),
        (lambda: fp.Operator(np.diff)(a), r"returned shape \(5,\)"),
        (lambda: fp.Operator(lambda v: None)(a), "real numbers"),
        (lambda: fp.Operator(np.fft.fft)(a), "complex"),
        (lambda: fp.Operator(lambda v: A.T @ v)(a), "failed on an array of shape"),
        (lambda: box(b), r"\(6,\).*\(4,\)"),
        (lambda: box(a * np.nan), "NaN"),
        (lambda: box(x), "fixed_point"),
        (lambda: fp.fixed_point(box, X), r"\(6,\).*\(3, 4\)"),
        (lambda: fp.fixed_point(box, cp.abs(x)), "affine"),
        (lambda: fp.fixed_point(np.sort, x), "Operator"),
        (lambda: fp.argmin(-cp.norm(x)), "concave"),
        (lambda: fp.argmin(cp.sum(x), [cp.norm(x) == 1]), "affine"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(fp.ModelError, match=message):
        build()
