"""Subgradient projections and denoisers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
A, target = rng.standard_normal((15, 8)), 3 * rng.standard_normal(8)

# A function, a subgradient, and the function for cvxpy.
LEVELS = {
    "l1": (lambda v: np.abs(v).sum() - 1, np.sign, lambda x: cp.norm1(x) - 1),
    "ellipsoid": (
        lambda v: np.sum((A @ v) ** 2) - 4,
        lambda v: 2 * A.T @ A @ v,
        lambda x: cp.sum_squares(A @ x) - 4,
    ),
    "largest": (lambda v: (A @ v).max() - 1, lambda v: A[np.argmax(A @ v)], lambda x: cp.max(A @ x) - 1),
    "variation": (
        lambda v: np.abs(np.diff(v)).sum() - 2,
        lambda v: -np.diff(np.sign(np.diff(v)), prepend=0, append=0),
        lambda x: cp.tv(x) - 2,
    ),
}


def subgradient_projection(name, **declared):
    value, slope, _ = LEVELS[name]
    return fp.Operator(
        lambda v: v - value(v) / (slope(v) @ slope(v)) * slope(v) if value(v) > 0 else v, **declared
    )


@pytest.mark.parametrize("averaged", [None, 0.5])
@pytest.mark.parametrize("name", LEVELS)
def test_subgradient_projections(name, averaged):
    x, T = cp.Variable(8), subgradient_projection(name, quasi=True, averaged=averaged)
    goal = cp.Minimize(cp.sum_squares(x - target))
    best = cp.Problem(goal, [LEVELS[name][2](x) <= 0, x[0] >= 0.1]).solve(solver="CLARABEL")
    problem = cp.Problem(goal, [fp.fixed_point(T, x), x[0] >= 0.1])
    result = fp.solve(problem, warm_start=False)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-5))
    assert fp.check(problem, result).ok
    descent = fp.solve(problem, algorithm="hsdm", max_iter=2000, warm_start=False)
    assert descent.value == pytest.approx(best, rel=0.03)


def test_it_must_be_declared():
    x = cp.Variable(8)
    with pytest.raises(fp.ModelError, match="quasi=True"):
        fp.solve(cp.Problem(cp.Minimize(cp.sum(x)), [fp.fixed_point(subgradient_projection("largest"), x)]))
    assert "quasi-nonexpansive" in repr(subgradient_projection("l1", quasi=True) @ fp.project(x >= 0))


def test_parts_are_intersected_and_no_more_is_claimed():
    x, goal = cp.Variable(8), lambda x: cp.Minimize(cp.sum_squares(x - target))
    both = fp.average([subgradient_projection(name, quasi=True) for name in ("l1", "largest")])
    best = cp.Problem(goal(x), [cp.norm1(x) <= 1, A @ x <= 1, x >= 0]).solve(solver="CLARABEL")
    result = fp.solve(cp.Problem(goal(x), [fp.fixed_point(fp.project(x >= 0) @ both, x)]), warm_start=False)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=2e-5))
    apart = fp.project(x >= 1) @ subgradient_projection("l1", quasi=True)
    result = fp.solve(cp.Problem(goal(x), [fp.fixed_point(apart, x)]), max_iter=500)
    assert result.status == "infeasible_inaccurate" and "quasi-nonexpansive" in result.advice


SIDE = 48
CLEAN = np.kron(rng.random((4, 4)), np.ones((12, 12)))
SEEN = 1.0 * (rng.random((SIDE, SIDE)) < 0.5)
DAMAGED = SEEN * (CLEAN + 0.05 * rng.standard_normal((SIDE, SIDE)))


def inpainting(denoiser, loss=cp.sum_squares):
    X = cp.Variable((SIDE, SIDE))
    T = fp.Operator(denoiser, quasi=True)
    return X, cp.Problem(cp.Minimize(loss(cp.multiply(SEEN, X - DAMAGED)) / 2), [fp.fixed_point(T, X)])


def test_hybrid_descent_over_a_denoiser_is_the_written_iteration_and_little_more():
    calls, x = [], np.zeros((SIDE, SIDE))

    def denoiser(v):
        calls.append(1)
        return (v + ndimage.median_filter(v, 3)) / 2

    for n in range(100):
        x = denoiser(x - SEEN * (x - DAMAGED) / (n + 1) ** 0.6)
    X, problem = inpainting(denoiser)
    result = fp.solve(problem, algorithm="hsdm", mu=1, alpha=(1, 0.6), max_iter=100)
    np.testing.assert_allclose(X.value, x, atol=1e-12)
    assert len(calls) - 100 <= 120
    assert result.status == "user_limit" and "not shown to be optimal" in result.advice


@pytest.mark.parametrize(
    ("loss", "algorithm"), [(cp.sum_squares, "hsdm"), (cp.norm1, "incremental-subgradient")]
)
def test_a_denoiser_on_an_image_runs_with_no_algorithm_named(loss, algorithm):
    from skimage.restoration import denoise_tv_chambolle

    X, problem = inpainting(lambda v: denoise_tv_chambolle(v, weight=0.03), loss)
    result = fp.solve(problem, max_iter=60)
    assert (result.status, result.algorithm) == ("user_limit", algorithm)
    assert np.linalg.norm(X.value - CLEAN) < 0.25 * np.linalg.norm(DAMAGED - CLEAN)


def test_a_weak_denoiser_is_not_taken_for_the_identity():
    _, problem = inpainting(lambda v: v + 1e-7 * (ndimage.median_filter(v, 3) - v))
    assert fp.solve(problem, algorithm="hsdm", max_iter=100).status == "user_limit"


@pytest.mark.filterwarnings("error:hsdm may not")
def test_hybrid_descent_takes_objectives_that_are_merely_convex():
    x = cp.Variable(8)
    for cost in (cp.sum_squares(A[:3] @ x - 20), target @ x, cp.sum(cp.logistic(A @ x))):
        problem = cp.Problem(cp.Minimize(cost), [fp.fixed_point(fp.project(cp.norm(x - 0.3) <= 1), x)])
        best = fp.solve(problem).value
        assert fp.solve(problem, algorithm="hsdm", max_iter=500, warm_start=False).value == pytest.approx(
            best, 1e-3
        )
    with pytest.warns(UserWarning, match="squares a finite one"):
        fp.compile(problem, algorithm="hsdm", alpha=(1, 0.5))
