"""The Newton multiplier method, on Forms with planted solutions and on users' models."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from function_cases import CASES
from scipy.sparse.linalg import aslinearoperator

import fpmodel as fp
from fpmodel.algorithms.newton.envelopes import Envelope, as_ramp
from fpmodel.algorithms.newton.factors import ActiveFactor, DenseFactor, FixedFactor
from fpmodel.algorithms.newton.method import NewtonMultiplier
from fpmodel.algorithms.newton.penalty import Penalty
from fpmodel.algorithms.newton.sides import DualSide, PrimalSide, dual_split
from fpmodel.compiler.scale import equilibrate
from fpmodel.driver.candidate import Start
from fpmodel.driver.driver import Driver, Limits, Stage
from fpmodel.form.form import Form, Term
from fpmodel.functions.piecewise import Square
from fpmodel.functions.sets import Zero
from fpmodel.linear.maps import Dense, Gather, Sparse

NEWTON = {"algorithm": "newton-multiplier"}
RAMPS = [name for name, case in CASES.items() if as_ramp(case[0])]
SHAPES = ["tall", "wide", "own", "own, shifted"]


def planted(name, shape, seed=0):
    """A Form and its optimal value. The function acts through a tall or wide matrix, or on x itself."""
    random, function = np.random.default_rng(seed), CASES[name][0]
    size = {"tall": 5, "wide": 2 * function.size + 8}.get(shape, function.size + 4)
    x, linear, terms = random.standard_normal(size), np.zeros(size), []
    lower, upper, curvature = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size)
    lower[-1], upper[-2], lower[-3], upper[-3], curvature[-3:] = x[-1], x[-2], x[-3] - 1, x[-3] + 1, 0.5
    linear[-2:] = -0.7, 0.3
    selection = Gather(slice(0, function.size), 1.0, size)
    first = selection if "own" in shape else Dense(random.standard_normal((function.size, size)))
    rows = Sparse(sp.csr_array(random.standard_normal((2, size))))
    value = 0.0
    for h, linear_map in ((function, first), (Zero(2, 1), rows)):
        v = 2 * random.standard_normal(h.size)
        u = h.prox(v, 1.0)
        if linear_map is selection and shape == "own":
            x[: h.size] = u
        terms.append(Term(h, linear_map, u - linear_map.apply(x)))
        linear -= linear_map.adjoint(v - u)
        value += h.value(u)
    linear -= curvature * x
    return Form(linear, curvature, None, lower, upper, 0.0, terms), value + linear @ x + curvature @ x**2 / 2


def run(form, tol, start=None):
    scaling = equilibrate(form)
    stage = Stage("newton-multiplier", NewtonMultiplier(form, scaling), 500)
    return Driver(form, scaling, Limits(tol)).run([stage], start or Start(np.zeros(form.size), None))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", CASES)
def test_planted_solutions_are_found_to_nine_digits(name, shape):
    form, value = planted(name, shape)
    outcome = run(form, 1e-9)
    assert outcome.status == "optimal" and outcome.iterations <= 150
    assert outcome.verdict.value == pytest.approx(value, rel=1e-7, abs=1e-7)
    again = run(form, 1e-7, Start(outcome.best.x, outcome.best.y))
    assert again.status == "optimal" and again.iterations <= 2


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", CASES)
def test_every_candidate_is_in_bounds_with_a_subgradient(name, shape):
    """The driver takes these on trust."""
    form, _ = planted(name, shape)
    method = NewtonMultiplier(form, equilibrate(form))
    for limit in (1, 5):
        *_, candidate = method.iterate(Start(np.clip(0.0, form.lower, form.upper), None), 1e-6, limit)
        assert candidate.steps == limit
        assert (form.lower <= candidate.x).all() and (candidate.x <= form.upper).all()
        for term, rows in zip(form.terms, form.slices, strict=True):
            u, y = candidate.u[rows], candidate.y[rows]
            np.testing.assert_allclose(term.function.prox(u + y, 1.0), u, atol=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", CASES)
def test_factorisations_invert_the_derivative_of_the_gradient(name, shape):
    form, _ = planted(name, shape)
    own = dual_split(form)
    free = replace(form, lower=np.full(form.size, -np.inf), upper=np.full(form.size, np.inf))
    side = PrimalSide(free) if own is None else DualSide(form, own)
    form, penalty, random = side.form, Penalty(side.pieces), np.random.default_rng(1)
    rows = form.offset.size
    stiffness = [np.tile(random.uniform(0.5, 2, t.function.count), t.function.width) for t in form.terms]
    penalty.centre(2 * random.standard_normal(rows), np.zeros(rows), np.concatenate(stiffness))
    curvature = penalty.curvature(np.zeros(rows), penalty.multipliers(np.zeros(rows)))
    diagonal, x = random.uniform(0.5, 2, form.size), random.standard_normal(form.size)
    change = 1e-7 * form.apply(x)
    right = diagonal * x + form.adjoint(penalty.multipliers(change) - penalty.multipliers(-change)) / 2e-7
    for kind in [DenseFactor, ActiveFactor] + [FixedFactor] * (not curvature.coupled):
        factor = kind(form)
        factor.factor(diagonal, curvature)
        np.testing.assert_allclose(factor.solve(right), x, atol=1e-5)


@pytest.mark.parametrize("copies", [1, 400])
@pytest.mark.parametrize("name", RAMPS)
def test_ramps_are_envelopes_and_their_line_search_is_exact(name, copies):
    random = np.random.default_rng(2)
    function = CASES[name][0].take(np.tile(np.arange(6), copies))
    size = function.size
    image, move, change = random.standard_normal((3, size))
    stiffness = random.uniform(0.5, 2, size) if name != "square" else np.full(size, 1e8)
    ramps = Penalty([(size, as_ramp(function))])
    ramps.centre(image, np.zeros(size), stiffness)
    y, (u, expected) = ramps.multipliers(move), Envelope(function).pair(image + move, stiffness)
    np.testing.assert_allclose(y, expected, atol=1e-6, rtol=1e-6)
    np.testing.assert_allclose(ramps.arguments(move, y), u, atol=1e-6)
    for descent in (0.01 * size, 100.0 * size):
        step, reached = ramps.search(move, y, change, descent, 0.02 * size)
        np.testing.assert_allclose(reached, ramps.multipliers(move + step * change))
        assert 0.02 * size * step + change @ (reached - y) == pytest.approx(descent)


def test_a_form_with_no_rows():
    far = np.full(2, np.inf)
    square = Dense(np.array([[2.0, 1.0], [1.0, 2.0]]))
    outcome = run(Form(np.array([-3.0, 0.0]), np.zeros(2), square, -far, far, 0.0, []), 1e-10)
    np.testing.assert_allclose(outcome.best.x, [2.0, -1.0], atol=1e-8)


def test_few_active_rows_of_a_wide_dense_matrix():
    random = np.random.default_rng(3)
    matrix, far = random.standard_normal((20, 200)), np.full(200, np.inf)
    term = Term(Square(20, 1, np.ones(20)), Dense(matrix), np.zeros(20))
    form = Form(np.zeros(200), np.zeros(200), None, -far, far, 0.0, [term])
    penalty, x = Penalty(PrimalSide(form).pieces), random.standard_normal(200)
    penalty.centre(np.zeros(20), np.zeros(20), np.ones(20))
    factor = DenseFactor(form)
    factor.factor(np.full(200, 0.5), penalty.curvature(np.zeros(20), np.zeros(20)))
    assert factor.cholesky.shape == (20, 20)
    np.testing.assert_allclose(factor.solve(0.5 * x + 2 * matrix.T @ (matrix @ x)), x, atol=1e-9)


def test_lasso_takes_few_steps_and_gives_exact_zeros():
    random = np.random.default_rng(4)
    matrix = random.standard_normal((120, 500))
    x = cp.Variable(500)
    fit = cp.sum_squares(matrix @ x - matrix[:, :8].sum(axis=1))
    problem = cp.Problem(cp.Minimize(fit + 20 * cp.norm1(x)))
    result = fp.solve(problem, tol=1e-9, **NEWTON)
    assert result.status == "optimal" and result.iterations <= 25
    assert np.count_nonzero(x.value) <= 20
    assert result.value == pytest.approx(problem.solve("CLARABEL"), rel=1e-7)


def test_a_black_box_is_solved_by_conjugate_gradients():
    random = np.random.default_rng(5)
    matrix = sp.random_array((700, 600), density=0.01, rng=random).tocsr() + sp.eye_array(700, 600)
    target, x = random.standard_normal(700), cp.Variable(600, nonneg=True)
    boxed = cp.Problem(cp.Minimize(cp.sum(cp.huber(fp.matrix_free(aslinearoperator(matrix)) @ x - target))))
    result = fp.solve(boxed, tol=1e-8, **NEWTON)
    assert result.status == "optimal"
    plain = cp.Problem(cp.Minimize(cp.sum(cp.huber(matrix @ x - target))))
    assert result.value == pytest.approx(plain.solve("CLARABEL"), rel=1e-6)


@pytest.mark.parametrize("rows", [3, 30])
@pytest.mark.parametrize("curved", [False, True])
def test_infeasible_and_unbounded_models_are_certified(rows, curved):
    random = np.random.default_rng(6)
    matrix, x = random.random((rows, 12)), cp.Variable(12)
    extra = [cp.norm(x[1:3]) <= x[0]] if curved else []
    infeasible = cp.Problem(cp.Minimize(cp.sum(x)), [matrix @ x <= -1, x >= 0, *extra])
    assert fp.solve(infeasible, **NEWTON).status == "infeasible"
    unbounded = cp.Problem(cp.Maximize(cp.sum(x)), [matrix @ x >= 1, x >= 0, *extra])
    assert fp.solve(unbounded, **NEWTON).status == "unbounded"


def test_an_unreachable_tolerance_ends_the_run():
    form, value = planted("exp cone", "tall")
    outcome = run(form, 1e-30)
    assert outcome.reason == "stalled" and outcome.iterations < 300
    assert outcome.verdict.value == pytest.approx(value, abs=1e-9)
