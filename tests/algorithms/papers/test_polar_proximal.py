"""The polar prox, P⁴A and GP⁴A, against Lindstrom's definitions and Example 1."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.algorithms.papers.form_prox import FormProx
from fpmodel.algorithms.papers.polar import PerspectivePolarProx, PolarProx

RANDOM = np.random.default_rng(4)
A, B, C = RANDOM.normal(size=(6, 4)), RANDOM.normal(size=6), RANDOM.normal(size=4)


def prox_of(cost, constraints=()):
    plan = fp.compile(cp.Problem(cp.Minimize(cost), list(constraints)))
    return FormProx(plan.form, plan.chooser.scaling)


def by_definition(gauge, z, alpha):
    """The polar prox and the envelope; `gauge` gives an expression and its domain."""
    u = cp.Variable(z.size)
    height, domain = gauge(u)
    problem = cp.Problem(cp.Minimize(cp.maximum(height, cp.norm(z - u) / alpha)), domain)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return u.value, problem.value


def example_1(u):
    return 4 * cp.norm(u, "inf"), [u[0] <= -u[1] / 4]


def test_example_1_shows_that_the_iteration_is_no_cutter():
    polar = PolarProx(prox_of(*example_1(cp.Variable(2))), 1.0)
    fixed, start = np.array([-1 / 20, 1]), np.array([2.0, 1])
    assert np.allclose(polar(fixed).point, [-1 / 20, 1 / 5], atol=1e-8)
    assert polar(fixed).envelope == pytest.approx(4 / 5)
    assert np.allclose(polar(start).point, [-2 / 17, 8 / 17], atol=1e-8)
    moved = np.array([polar(start).point[0], 1])
    assert (fixed - moved) @ (start - moved) > 0


def test_example_1_as_a_model_runs_the_gauge_algorithm():
    z = cp.Variable(2)
    cost, domain = example_1(z)
    plan = fp.compile(cp.Problem(cp.Minimize(cost), [*domain, z[1] == 1]), "polar-proximal")
    state, shadow = next(plan.chooser.first.algorithm.states(np.array([2.0, 1])))
    assert "GP⁴A" in str(plan) and np.allclose([state, shadow], [[-2 / 17, 1], [-2 / 17, 8 / 17]], atol=1e-8)
    result = plan.solve()
    assert (
        result.status == "optimal" and result.value == pytest.approx(4) and fp.check(plan.problem, result).ok
    )


@pytest.mark.parametrize("alpha", [0.3, 1.0, 20.0])
@pytest.mark.parametrize(
    "gauge",
    [
        lambda u: (cp.norm(u, "inf"), []),
        lambda u: (cp.sum(cp.pos(u)), []),
        lambda u: (cp.norm1(u), [u >= 0]),
        lambda u: (cp.norm(A @ u), []),
    ],
)
def test_the_polar_prox_and_envelope_meet_their_definition(gauge, alpha):
    polar = PolarProx(prox_of(*gauge(cp.Variable(4))), alpha)
    for z in (C, -3 * C[::-1]):
        point, envelope = by_definition(gauge, z, alpha)
        assert np.allclose(polar(z).point, point, atol=1e-4) and polar(z).envelope == pytest.approx(
            envelope, 1e-6
        )


# Each objective, with its perspective.
OBJECTIVES = [
    (lambda x: (cp.norm(x - C) + 2, []), lambda u: (cp.norm(u[:4] - u[4] * C) + 2 * u[4], [u[4] >= 0])),
    (
        lambda x: (cp.sum_squares(x - C) + 1, []),
        lambda u: (cp.quad_over_lin(u[:4] - u[4] * C, u[4]) + u[4], []),
    ),
    (lambda x: (cp.norm1(x), [x >= 1]), lambda u: (cp.norm1(u[:4]), [u[:4] >= u[4], u[4] >= 0])),
    (lambda x: (cp.norm(A @ x - B), []), lambda u: (cp.norm(A @ u[:4] - u[4] * B), [u[4] >= 0])),
]


@pytest.mark.parametrize(("alpha", "gamma"), [(1.0, 0.0), (0.4, 0.5)])
@pytest.mark.parametrize(("objective", "perspective"), OBJECTIVES)
def test_p4a_is_the_papers_iteration(objective, perspective, alpha, gamma):
    cost, constraints = objective(cp.Variable(4))
    plan = fp.compile(cp.Problem(cp.Minimize(cost), constraints), "polar-proximal", alpha=alpha, gamma=gamma)
    method = plan.chooser.first.algorithm
    z = method.begin(np.full(4, 2.0))
    for state, shadow in islice(method.states(np.full(4, 2.0)), 4):
        expected = by_definition(perspective, z, alpha)[0]
        z = (1 - gamma) * np.append(expected[:4], 1) + gamma * z
        assert np.allclose(shadow, expected, atol=2e-4) and np.allclose(state, z, atol=2e-4)


def test_the_polar_prox_of_a_perspective_may_land_on_its_recession_function():
    z, (objective, perspective) = np.append(-30 * C, 1.0), OBJECTIVES[0]
    point = PerspectivePolarProx(prox_of(*objective(cp.Variable(4))), 1.0)(z).point
    assert np.allclose(point, by_definition(perspective, z, 1.0)[0], atol=1e-3) and point[-1] < 1e-9


@pytest.mark.parametrize("least", [0.0, 0.5, 3.0])
def test_the_shadows_tend_to_the_limits_of_theorem_6_1(least):
    x = cp.Variable(4)
    plan = fp.compile(cp.Problem(cp.Minimize(cp.norm(x - C) + least)), "polar-proximal", gamma=0.3)
    states, shadows = map(np.array, zip(*islice(plan.chooser.first.algorithm.states(-C), 300), strict=True))
    assert np.all(np.diff(np.linalg.norm(states - np.append(C / (1 + least), 1), axis=1)) < 1e-12)
    assert np.allclose(shadows[-1], np.append(C, 1) / (1 + least), atol=1e-7)
    assert plan.solve().status == "optimal" and np.allclose(x.value, C, atol=1e-4)


def test_gp4a_is_the_papers_iteration_on_any_hyperplane():
    x, z = cp.Variable(4), C / (C @ C) * 2
    plan = fp.compile(cp.Problem(cp.Minimize(cp.norm(A @ x, 1)), [C @ x == 2]), "polar-proximal", gamma=0.25)
    for state, _ in islice(plan.chooser.first.algorithm.states(np.zeros(4)), 4):
        shadow = by_definition(lambda u: (cp.norm(A @ u, 1), []), z, 1.0)[0]
        z = 0.75 * (shadow - (C @ shadow - 2) / (C @ C) * C) + 0.25 * z
        assert np.allclose(state, z, atol=2e-4)
    assert fp.check(plan.problem, plan.solve()).ok
    dual = plan.problem.constraints[0].dual_value
    assert dual == pytest.approx(-plan.problem.value / 2, 1e-4)


def test_it_solves_constrained_models_and_maximisations():
    x = cp.Variable(4)
    for problem in (
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x)), [C @ x >= 1]),
        cp.Problem(cp.Maximize(-cp.norm1(x - C) - 1), [x >= 0]),
        cp.Problem(cp.Minimize(np.abs(C) @ x), [x >= 0, cp.sum(x) == 1, x <= 0.6]),
    ):
        result = fp.solve(problem, algorithm="polar-proximal", warm_start=False)
        assert result.status == "optimal" and fp.check(problem, result).ok


def test_an_empty_domain_is_infeasible():
    x = cp.Variable(4)
    for problem in (
        cp.Problem(cp.Minimize(cp.sum_squares(x)), [C @ x >= 1, 2 * C @ x <= 0]),
        cp.Problem(cp.Minimize(cp.norm(x)), [x <= 0, cp.sum(x) == 1]),
    ):
        assert fp.solve(problem, algorithm="polar-proximal").status == "infeasible"


@pytest.mark.parametrize(
    ("constant", "options", "message"),
    [
        (-1, {}, "never to be negative.*These do: forward-backward"),
        (1, {"gamma": 1}, r"gamma in \[0, 1\)"),
        (1, {"alpha": 0}, "alpha in"),
        (1, {"mapping": "projection"}, "polar prox in place of T"),
    ],
)
def test_what_leaves_the_theorem_is_refused(constant, options, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.compile(
            cp.Problem(cp.Minimize(cp.norm(cp.Variable(4) - C) + constant)), "polar-proximal", **options
        )
