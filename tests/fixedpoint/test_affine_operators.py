"""Affine operators of any norm and size, as constraints and as the mapping of FM-HSDM."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import fft, ndimage
from threadpoolctl import threadpool_limits

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SIDE = 24
rng = np.random.default_rng(0)
IMAGE, SEEN = rng.standard_normal((SIDE, SIDE)), 1.0 * (rng.random((SIDE, SIDE)) < 0.6)
ORDER, SHUFFLE = np.add.outer(np.arange(SIDE), np.arange(SIDE)), rng.permutation(SIDE * SIDE)
GAIN = np.where(ORDER < 10, 1, np.exp(-(ORDER - 9) / 20))
SIGNS, SHIFT = rng.choice([-1.0, 1.0], (SIDE, SIDE)), rng.standard_normal((SIDE, SIDE))


def low_pass(v):
    return fft.idctn(GAIN * fft.dctn(v, norm="ortho"), norm="ortho")


def scrambled(v):
    return SIGNS * low_pass(SIGNS * v)


def weighted_mean(v):
    """Its rows sum to 1 and its columns do not, so its norm is above 1."""
    return ndimage.uniform_filter(np.exp(SHIFT) * v, 5) / ndimage.uniform_filter(np.exp(SHIFT), 5)


# Each with what the plan says of it.
FILTERS = {
    "low-pass": (low_pass, "cosine transform"),
    "periodic": (lambda v: np.roll(v, 8, axis=1), "Fourier transform"),
    "no transform": (scrambled, "minimal residuals"),
    "with an offset": (lambda v: scrambled(v - SHIFT) + SHIFT, "minimal residuals"),
    "a projection": (lambda v: SIGNS * (SIGNS * v + (SIGNS * v).T) / 2, "one application"),
    "not symmetric": (np.rot90, "by Krylov steps"),
    "a blur": (lambda v: ndimage.gaussian_filter(v, 1), "dimension 1"),
    "a weighted mean": (weighted_mean, "dimension 1"),
    "a contraction": (lambda v: 0.9 * scrambled(v) + SHIFT, "dimension 0"),
}


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, v):
        self.calls += 1
        return self.function(v)


@cache
@threadpool_limits.wrap(1)
def fixed_points(function):
    """One of them, and a basis of their differences."""
    offset = function(np.zeros((SIDE, SIDE))).ravel()
    units = np.eye(SIDE * SIDE)
    matrix = units - np.array([function(unit.reshape(SIDE, SIDE)).ravel() - offset for unit in units]).T
    left, gains, rows = np.linalg.svd(matrix)
    moved = gains > 1e-10
    return rows[moved].T @ (left[:, moved].T @ offset / gains[moved]), rows[~moved].T


def plain_text(plan):
    return " ".join(str(plan).split())


@pytest.mark.parametrize("name", FILTERS)
@threadpool_limits.wrap(1)
def test_inpainting_over_a_linear_callable(name):
    function, said = FILTERS[name]
    point, basis = fixed_points(function)
    seen, X, counted = SEEN.ravel(), cp.Variable((SIDE, SIDE)), Counted(function)
    weights = np.r_[seen, np.full(seen.size, 0.1)][:, None] * np.vstack([basis, basis])
    best = point + basis @ np.linalg.lstsq(weights, np.r_[seen * (IMAGE.ravel() - point), -0.1 * point])[0]
    cost = cp.sum_squares(cp.multiply(SEEN, X - IMAGE)) + 0.01 * cp.sum_squares(X)
    plan = fp.compile(cp.Problem(cp.Minimize(cost), [fp.fixed_point(fp.Operator(counted), X)]))
    assert plan.solve().status == "optimal"
    np.testing.assert_allclose(X.value.ravel(), best, atol=3e-5)
    assert counted.calls < (100 if name in ("low-pass", "periodic", "a projection") else 1500)
    assert said in plain_text(plan)


@pytest.mark.parametrize("name", ["low-pass", "no transform", "a weighted mean"])
def test_any_model_over_a_linear_callable(name):
    function, (point, basis) = FILTERS[name][0], fixed_points(FILTERS[name][0])
    X, mixture = cp.Variable((SIDE, SIDE)), cp.Variable(basis.shape[1])
    goal, limits = cp.Minimize(cp.sum(cp.huber(X - IMAGE, 0.5))), [X <= 0.5, X[0, 0] + X[5, 5] == 0.2]
    best = cp.Problem(goal, [*limits, X.flatten("C") == point + basis @ mixture]).solve(solver="CLARABEL")
    duals = limits[1].dual_value
    problem = cp.Problem(goal, [*limits, fp.fixed_point(fp.Operator(function), X)])
    result = fp.solve(problem, warm_start=False)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-5))
    assert limits[1].dual_value == pytest.approx(duals, rel=1e-2)


def test_a_linear_callable_on_an_expression_and_beside_free_variables():
    X, level = cp.Variable((SIDE, SIDE)), cp.Variable()
    cost = cp.sum_squares(X - IMAGE) + cp.square(level - 3)
    result = fp.solve(cp.Problem(cp.Minimize(cost), [fp.fixed_point(fp.Operator(np.transpose), X - SHIFT)]))
    assert (result.status, level.value) == ("optimal", pytest.approx(3, abs=1e-4))
    np.testing.assert_allclose(X.value, SHIFT + (IMAGE - SHIFT + (IMAGE - SHIFT).T) / 2, atol=1e-4)


@pytest.mark.parametrize("function", [low_pass, scrambled, np.rot90])
def test_a_large_affine_callable_with_no_solution(function):
    X = cp.Variable((SIDE, SIDE))
    drifting = fp.fixed_point(fp.Operator(lambda v: function(v) + SHIFT), X)
    assert fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(X)), [drifting])).status == "infeasible"
    endless = cp.Problem(cp.Maximize(cp.vdot(SHIFT, X)), [fp.fixed_point(fp.Operator(function), X)])
    assert fp.solve(endless, max_iter=2000).status.startswith("unbounded")


def test_a_large_callable_is_written_out_for_what_needs_a_matrix(tmp_path):
    X = cp.Variable((SIDE, SIDE))
    problem = cp.Problem(cp.Minimize(cp.norm1(X - IMAGE)), [fp.fixed_point(fp.Operator(np.transpose), X)])
    result = fp.solve(problem, algorithm="interior-point")
    assert (result.status, result.value) == ("optimal", pytest.approx(np.abs(IMAGE - IMAGE.T).sum() / 2))
    assert fp.check(problem, result).ok
    fp.compile(problem).emit(tmp_path / "solver.py")
    assert (tmp_path / "solver.py").exists()


def chain(size):
    jumps = sp.random_array((size, size), density=6 / size, rng=size) + sp.eye_array(size, k=1)
    jumps = sp.csr_array(jumps + sp.coo_array(([1.0], ([size - 1], [0])), (size, size)))
    return sp.csr_array(sp.diags_array(1 / jumps.sum(axis=1)) @ jumps).T


@pytest.mark.parametrize("size", [40, 700])
@pytest.mark.parametrize("stated", [True, False])
def test_a_markov_chain(size, stated):
    forward, x = chain(size), cp.Variable(size)
    T = fp.Operator(forward @ x) if stated else fp.Operator(lambda v: forward @ v)
    result = fp.solve(cp.Problem(cp.Minimize(0), [fp.fixed_point(T, x), cp.sum(x) == 1]))
    expected = np.linalg.solve(np.eye(size) - forward.toarray() + 1, np.ones(size))
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("algorithm", [None, "hsdm"])
def test_affine_operators_that_expand(algorithm):
    x = cp.Variable(3)
    T = fp.relax(fp.Operator(np.array([[3.0, 1, 0], [0, 1, 0], [0, 0, -7]]) @ x + [2, 0, 8]), 5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [fp.fixed_point(T, x)])
    assert fp.solve(problem, algorithm=algorithm).status == "optimal"
    np.testing.assert_allclose(x.value, [-0.8, -0.4, 1], atol=1e-5)
    assert T.averaged is None and "may expand" in repr(T) and fp.check(problem).ok


@pytest.mark.parametrize("algorithm", ["fixed-point-cuts", "hsdm"])
def test_methods_that_need_nonexpansiveness_refuse_a_callable_without_it(algorithm):
    x = cp.Variable(3)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - 1)), [fp.fixed_point(fp.Operator(lambda v: 1.001 * v), x)]
    )
    with pytest.raises(fp.ModelError, match="not nonexpansive"):
        fp.solve(problem, algorithm=algorithm)
    assert fp.solve(problem).value == pytest.approx(3)


A, b, target = rng.standard_normal((8, 20)), rng.standard_normal(8), rng.standard_normal(20)
RHO = np.linalg.norm(A, 2) ** 2
x = cp.Variable(20, name="x")
COSTS = {
    "quadratic": cp.sum_squares(A[:, ::-1] @ x - 1) + cp.sum_squares(x - target),
    "sparse": cp.norm1(x),
    "composite": cp.sum_squares(x - target) + cp.norm1(cp.diff(x)),
}


def landweber(v):
    return v - A.T @ (A @ v - b) / RHO


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("stated", ["equalities", "fixed point", "with more rows", "expression"])
def test_a_given_mapping(cost, stated):
    T = fp.Operator(landweber(x) if stated == "expression" else landweber)
    more = [cp.sum(x) == 1, x[0] == 0.5, x[1] + x[2] <= 0] * (stated == "with more rows")
    equalities = A @ x == b
    best = cp.Problem(cp.Minimize(COSTS[cost]), [equalities, *more]).solve(solver="CLARABEL")
    duals, constraint = equalities.dual_value, fp.fixed_point(T, x) if stated == "fixed point" else equalities
    plan = fp.compile(cp.Problem(cp.Minimize(COSTS[cost]), [constraint, *more]), mapping=T)
    result = plan.solve(warm_start=False)
    assert (result.status, result.algorithm, plan.mapping.name) == ("optimal", "fm-hsdm", "operator")
    assert result.value == pytest.approx(best, rel=1e-5) and "only applied" in plain_text(plan)
    np.testing.assert_allclose(equalities.dual_value, duals, atol=1e-3)


def test_a_given_mapping_gives_the_papers_iterates():
    T, step = fp.Operator(landweber, averaged=0.5), 0.4
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2 + cp.norm1(x)), [A @ x == b])
    earlier = np.zeros(20)
    half = (landweber(earlier) + earlier) / 2 - step * (earlier - target)
    for steps in range(1, 6):
        point = half - np.clip(half, -step, step)
        plan = fp.compile(problem, "fm-hsdm", T, accelerate=False, step_size=step, smooth="all")
        plan.solve(max_iter=steps, warm_start=False)
        np.testing.assert_allclose(x.value, point, atol=1e-12)
        half += landweber(point) - (landweber(earlier) + earlier) / 2 - step * (point - earlier)
        earlier = point
    np.testing.assert_allclose(plan.mapping(target), landweber(target), atol=1e-12)


def test_a_given_mapping_on_several_variables_and_one_that_is_not_symmetric():
    u, v = cp.Variable(3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - 1) + cp.norm1(v - [0, 2, 5])), [u == v])
    assert fp.solve(problem, mapping=fp.Operator(lambda z: (z + np.roll(z, 3)) / 2)).status == "optimal"
    np.testing.assert_allclose(v.value, [0.5, 1.5, 1.5], atol=1e-4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.diff(x) == 0])
    assert fp.solve(problem, mapping=fp.Operator(lambda z: (z + np.roll(z, 1)) / 2)).status == "optimal"
    np.testing.assert_allclose(x.value, target.mean(), atol=1e-5)


@pytest.mark.parametrize(
    ("mapping", "options", "message"),
    [
        (fp.Operator(np.abs), {}, "must be affine"),
        (fp.Operator(lambda v: 2 * landweber(v) - v), {}, r"firmly nonexpansive.*relax"),
        (fp.Operator(lambda v: np.roll(v, 1)), {}, "firmly nonexpansive"),
        (fp.Operator(lambda v: landweber(v) + A[0] / RHO), {}, "fixes fewer points"),
        (fp.Operator(lambda v: (landweber(v) + v - v.mean()) / 2), {}, "fixes fewer points"),
        (fp.Operator(cp.Variable(4) / 2), {}, r"acts on shape \(4,\)"),
        (landweber, {}, r"Operator\(...\)"),
        (fp.Operator(landweber), {"algorithm": "douglas-rachford"}, "Only fm-hsdm"),
        (fp.Operator(landweber), {"metric": "diagonal"}, "identity"),
    ],
)
def test_bad_mappings(mapping, options, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.compile(cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]), mapping=mapping, **options)


def test_a_given_mapping_is_not_emitted(tmp_path):
    plan = fp.compile(cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]), mapping=fp.Operator(landweber))
    with pytest.raises(fp.ModelError, match="calls Operator"):
        plan.emit(tmp_path / "solver.py")
