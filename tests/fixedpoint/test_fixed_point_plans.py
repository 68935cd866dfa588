"""Models with fixed-point constraints, from statement to checked answer."""

import json
import subprocess
import sys
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from fixed_point_zoo import BLACK_BOXES, RESOLVED, to_ball, to_simplex

import fpmodel as fp
from fpmodel.frontend.audit import violation

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

y = np.array([2.0, -1.0, 0.5, 3.0])


def nearest(x, *constraints):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), list(constraints))


@pytest.fixture
def x():
    return cp.Variable(4, name="x")


@pytest.mark.parametrize("name", [*RESOLVED, *BLACK_BOXES])
def test_agrees_with_the_plain_model(name):
    problem, plain = (RESOLVED | BLACK_BOXES)[name](np.random.default_rng(1))
    optimum = plain.solve(solver="CLARABEL")
    with mock.patch.object(
        SolvingChain, "solve_via_data", side_effect=AssertionError("used cvxpy's solvers")
    ):
        result = fp.solve(problem, warm_start=False)
    assert result.status == problem.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=2e-5, abs=2e-5)
    assert violation(plain.constraints) < 2e-5
    assert (result.algorithm == "fixed-point-cuts") == (name in BLACK_BOXES)
    assert fp.check(problem, result).ok


@pytest.mark.parametrize(
    ("name", "conclusion"),
    [
        ("sets_that_meet", "intersection"),
        ("balls_that_touch", "only touch"),
        ("half_space_beyond_a_ball", "no common fixed point"),
        ("polyhedra_apart", "do not meet"),
        ("projected_gradient", "minimisers"),
        ("largest_median", "inner optimum"),
        ("low_pass_filter", "affine"),
        ("monotone_fit", "black box"),
    ],
)
def test_the_plan_says_what_it_concluded(name, conclusion):
    plan = fp.compile((RESOLVED | BLACK_BOXES)[name](np.random.default_rng(1))[0])
    assert conclusion in " ".join(str(plan).split())
    assert plan.algorithm in plan.applicable
    assert plan.mapping(np.ones(plan.mapping.size)).shape == (plan.mapping.size,)


def test_compiling_leaves_the_variables_alone(x):
    x.value = y
    str(fp.compile(nearest(x, fp.argmin(cp.norm1(x[:2]), [x >= 1]))))
    np.testing.assert_array_equal(x.value, y)


@pytest.mark.parametrize("opaque", [False, True])
def test_ordinary_constraints_get_dual_values(x, opaque):
    T = fp.Operator(np.abs) if opaque else fp.project(x >= 0) @ fp.project(x <= 9)
    budget, ball = cp.sum(x) <= 2, cp.SOC(cp.Constant(9.0), x)
    nearest(x, fp.fixed_point(T, x), budget, ball).solve(method="fpmodel")
    np.testing.assert_allclose(x.value, [0.5, 0, 0, 1.5], atol=1e-5)
    assert budget.dual_value == pytest.approx(3, abs=1e-4)
    np.testing.assert_allclose(ball.dual_value[1].ravel(), np.zeros(4), atol=1e-4)


def test_parameters_are_followed_through_every_stage(x):
    level, cap = cp.Parameter(), cp.Parameter()
    T = fp.project(x[0] <= 0) @ fp.project(x[0] >= level)
    problem = nearest(x, fp.fixed_point(T, x), fp.fixed_point(fp.project(x[3] <= cap), x))
    plan = fp.compile(problem)
    for level.value, cap.value, first in [(1.0, 1.0, 0), (-5.0, 2.0, 0), (-5.0, 0.0, 0)]:
        plan.solve()
        np.testing.assert_allclose(x.value, [first, -1, 0.5, cap.value], atol=1e-6)
    target = cp.Parameter()
    plan = fp.compile(nearest(x, fp.argmin(cp.abs(x[1] - target), [x[1] <= 1])))
    for target.value in (0.5, 4.0):
        plan.solve()
        assert x.value[1] == pytest.approx(min(target.value, 1), abs=1e-6)


def test_a_callable_may_change_between_solves(x):
    centre = np.zeros(4)
    plan = fp.compile(nearest(x, fp.fixed_point(fp.Operator(lambda v: (v + centre) / 2), x)))
    for centre[:] in (1.0, 7.0):
        assert plan.solve().status == "optimal"
        np.testing.assert_allclose(x.value, centre, atol=1e-6)


def test_a_box_that_only_looks_affine_is_caught_at_the_solution(x):
    """It differs from the identity only beside a plane far from the origin, which the answer crosses."""
    T = fp.Operator(lambda v: np.r_[np.clip(v[0], -1e13, 1e13), v[1:]])
    problem = cp.Problem(cp.Minimize(cp.norm1(x - [2e13, 0, 0, 0])), [fp.fixed_point(T, x)])
    result = fp.solve(problem, max_iter=500)
    assert result.algorithm == "fixed-point-cuts"
    assert result.status != "optimal" or x.value[0] == pytest.approx(1e13)


@pytest.mark.parametrize("scale", [1e-8, 1e6])
def test_the_units_of_the_objective_do_not_matter(x, scale):
    problem = cp.Problem(
        cp.Minimize(scale * cp.sum_squares(x - y)), [fp.fixed_point(fp.Operator(to_ball), x)]
    )
    assert fp.solve(problem).status == "optimal"
    np.testing.assert_allclose(x.value, to_ball(y), atol=1e-5)


def test_a_small_residual_is_no_evidence(x):
    result = fp.solve(
        nearest(x, fp.fixed_point(fp.Operator(lambda v: v - 1e-7 * np.maximum(v, 0)), x)), max_iter=10
    )
    assert result.status != "optimal" or x.value.max() < 1e-4


def test_a_box_in_single_precision(x):
    T = fp.Operator(lambda v: to_ball(v).astype(np.float32), averaged=0.5)
    assert fp.solve(nearest(x, fp.fixed_point(T, x))).status.startswith("optimal")
    np.testing.assert_allclose(x.value, to_ball(y), atol=1e-4)


NO_SOLUTION = {
    "translation": lambda x: [fp.fixed_point(fp.Operator(x + 1), x)],
    "black-box translation": lambda x: [fp.fixed_point(fp.Operator(lambda v: v + 1), x)],
    "nonlinear drift": lambda x: [fp.fixed_point(fp.Operator(lambda v: np.maximum(v, 0) + 0.1), x)],
    "drift along a set": lambda x: [fp.fixed_point(fp.project(x >= 0) @ fp.Operator(x + 1), x)],
    "unbounded descent": lambda x: [fp.fixed_point(fp.project(x <= 0) @ fp.gradient_step(cp.sum(x), 1), x)],
    "empty set": lambda x: [fp.fixed_point(fp.project(x >= 1, x <= 0) @ fp.project(x >= 0), x)],
    "unbounded inner problem": lambda x: [fp.argmin(cp.sum(x))],
    "separable labels": lambda x: [fp.fixed_point(fp.gradient_step(cp.sum(cp.logistic(x[:2] - x[2:]))), x)],
    "inner bound not attained": lambda x: [fp.argmin(cp.exp(x[0]) + cp.square(x[1]))],
    "infeasible inner problem": lambda x: [fp.argmin(cp.norm(x), [x >= 1, cp.sum(x) <= 0])],
    "excluded by a constraint": lambda x: [fp.argmin(cp.abs(x[0])), x >= 1],
    "box excluded by a constraint": lambda x: [fp.fixed_point(fp.Operator(to_ball), x), cp.sum(x) >= 3],
    "two boxes apart": lambda x: [
        fp.fixed_point(fp.Operator(f), x) for f in (to_simplex, lambda v: -np.abs(v))
    ],
}


@pytest.mark.parametrize("name", NO_SOLUTION)
def test_no_fixed_point_is_infeasible(x, name):
    problem = nearest(x, *NO_SOLUTION[name](x))
    result = fp.solve(problem)
    assert (result.status, problem.value, x.value) == ("infeasible", np.inf, None)
    assert result.advice and str(fp.compile(problem))
    assert fp.check(problem, result).ok


def test_conflicts_name_the_users_constraints(x):
    constraints = [x[1] <= 5, x[0] >= 1, fp.argmin(cp.abs(x[0]))]
    assert [one.id for one in fp.solve(nearest(x, *constraints)).conflicts] == [c.id for c in constraints[1:]]


@pytest.mark.parametrize("T", [lambda x: fp.project(x >= 0), lambda x: fp.Operator(np.abs)])
def test_unbounded(x, T):
    assert fp.solve(cp.Problem(cp.Maximize(cp.sum(x)), [fp.fixed_point(T(x), x)])).status.startswith(
        "unbounded"
    )


def stretch_when_far(v):
    return np.where(v > 5000, 2 * v - 5000, np.maximum(v, 0))


@pytest.mark.parametrize("algorithm", [None, "km-incremental", "hsdm"])
@pytest.mark.parametrize(
    ("function", "averaged", "message"),
    [
        (lambda v: v * np.nan, None, "NaN"),
        (lambda v: 1.001 * np.abs(v), None, "not nonexpansive"),
        (lambda v: np.tanh(v) * [1, 1, 1, 1.2], None, "not nonexpansive"),
        (lambda v: -v, 0.5, "not 0.5-averaged"),
        (lambda v: v[:2], None, r"shape \(2,\)"),
        (stretch_when_far, None, "not nonexpansive"),
    ],
)
def test_a_bad_callable_is_caught(x, function, averaged, message, algorithm):
    T = fp.Operator(function, averaged)
    with pytest.raises(fp.ModelError, match=message):
        fp.solve(
            cp.Problem(cp.Minimize(cp.sum_squares(x - 1e4)), [fp.fixed_point(T, x)]), algorithm=algorithm
        )


@pytest.mark.parametrize("options", [{}, {"solver": "SCS"}, {"qcp": True}, {"gp": True}, {"nlp": True}])
def test_cvxpys_solvers_refuse(x, options):
    errors = (cp.DCPError, cp.DGPError, cp.error.DQCPError, cp.error.DNLPError)
    for constraint in (fp.fixed_point(fp.project(x >= 0), x), fp.argmin(cp.norm(x))):
        with pytest.raises(errors):
            nearest(x, constraint).solve(**options)


def test_forced_choices(x):
    resolved, opaque = (
        nearest(x, fp.argmin(cp.square(cp.sum(x)))),
        nearest(x, fp.fixed_point(fp.Operator(np.abs), x)),
    )
    result = fp.solve(resolved, algorithm="fm-hsdm")
    assert (result.status, result.algorithm) == ("optimal", "fm-hsdm")
    np.testing.assert_allclose(x.value, y - y.mean(), atol=1e-5)
    flipped = nearest(x, fp.fixed_point(fp.Operator(np.flip), x))
    assert fp.solve(flipped, algorithm="fixed-point-cuts").algorithm == "fixed-point-cuts"
    np.testing.assert_allclose(x.value, (y + y[::-1]) / 2, atol=1e-5)
    for problem, options, message in [
        (opaque, {"algorithm": "fm-hsdm"}, "black box.*fixed-point-cuts"),
        (opaque, {"max_itr": 5}, "Did you mean 'max_iter'"),
        (resolved, {"max_itr": 5}, "Did you mean 'max_iter'"),
        (resolved, {"algorithm": "fixed-point-cuts"}, "has none"),
        (resolved, {"algorithm": "km-incremntal"}, "Did you mean 'km-incremental'"),
    ]:
        with pytest.raises(fp.ModelError, match=message):
            fp.compile(problem, **options)


@pytest.mark.parametrize("name", ["monotone_fit", "optimal_face_of_an_lp"])
@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 2}, {"time_limit": 0}, {"callback": bool}])
def test_limits(name, limit):
    problem = (RESOLVED | BLACK_BOXES)[name](np.random.default_rng(1))[0]
    plan = fp.compile(problem)
    result = plan.solve(**limit)
    assert result.status == "user_limit" and result.advice and result.iterations <= limit.get("max_iter", 50)
    assert plan.solve().status == "optimal"


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: fp.fixed_point(fp.project(x >= 0) @ fp.project(x[0] <= -1), x),
        lambda x: fp.argmin(cp.abs(x[0]), [x >= 0]),
        lambda x: fp.fixed_point(fp.Operator(lambda v: np.maximum(v, 0) * [0.5, 1, 1, 1]), x),
    ],
)
def test_check_fails_wrong_and_infeasible_answers(x, constraint):
    problem = nearest(x, constraint(x))
    for point, ok in [([0, 0, 0.5, 3], True), ([0, 0, 1, 3], False), ([0, -1, 0.5, 2], False)]:
        x.value = np.array(point, dtype=float)
        assert fp.check(problem).ok == ok
        np.testing.assert_array_equal(x.value, point)


def test_check_says_when_it_has_no_reference(x):
    problem = nearest(x, fp.fixed_point(fp.Operator(to_ball), x))
    assert "no reference for a black box" in str(fp.check(problem, fp.solve(problem)))


def test_emit(x, tmp_path):
    constraints = [fp.argmin(cp.abs(x[0] - 1) + cp.abs(x[0] + 1)), fp.fixed_point(fp.Operator(np.flip), x)]
    fp.compile(nearest(x, *constraints)).emit(tmp_path / "solver.py")
    assert x.value is None
    printed = subprocess.run([sys.executable, tmp_path / "solver.py"], capture_output=True, check=True).stdout
    np.testing.assert_allclose(json.loads(printed)["variables"]["x"], [1, -0.25, -0.25, 1], atol=1e-5)


def test_emit_says_what_prevents_it(x, tmp_path):
    target = cp.Parameter(name="target", value=1.0)
    for constraint, options, message in [
        (fp.argmin(cp.abs(x[0] - target)), {}, "depend on target"),
        (fp.fixed_point(fp.Operator(np.abs), x), {}, "calls Operator"),
        (x >= 0, {"algorithm": "hsdm"}, "calls the model's operators"),
    ]:
        with pytest.raises(fp.ModelError, match=message):
            fp.compile(nearest(x, constraint), **options).emit(tmp_path / "solver.py")
    assert not list(tmp_path.iterdir())
