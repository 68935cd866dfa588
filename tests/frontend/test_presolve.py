import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fpmodel as fp
from fpmodel.frontend.model import Model


def scattered(rng, m, n):
    columns = rng.random((m, n)).argsort(axis=1)[:, :4].ravel()
    return sp.csr_array((rng.standard_normal(4 * m), columns, 4 * np.arange(m + 1)), (m, n))


def named_residual(rng):
    x, r = cp.Variable(150), cp.Variable(140)
    named = r == rng.standard_normal((140, 150)) @ x - rng.standard_normal(140)
    return cp.Minimize(cp.sum_squares(r - 1) + 0.3 * cp.sum(r) + 5 * cp.norm1(x)), [named], 150


def named_exposures(rng):
    w, f, root = cp.Variable(900), cp.Variable(25), rng.standard_normal((25, 25))
    risk = cp.quad_form(f - 0.1, root @ root.T) + cp.sum_squares(w - 0.01)
    constraints = [rng.standard_normal((900, 25)).T @ w == f, cp.sum(w) == 1, w >= 0]
    return cp.Maximize(rng.random(900) @ w - risk), constraints, 900


def name_in_a_cone_and_a_logarithm(rng):
    x, v, m = cp.Variable(30), cp.Variable((2, 20)), cp.Variable(40)
    constraints = [cp.vec(v, order="C") == scattered(rng, 40, 30) @ x, cp.norm(v, axis=0) <= 0.5]
    constraints.append(m == abs(scattered(rng, 40, 30)) @ x + 2)
    return cp.Minimize(cp.sum_squares(x - 1) - cp.sum(cp.log(m))), constraints, 30


def magnitudes_by_hand(rng):
    x, t = cp.Variable(110), cp.Variable(200)
    miss = rng.standard_normal((200, 110)) @ x - rng.standard_normal(200)
    return cp.Minimize(rng.uniform(1, 2, 200) @ t + cp.sum_squares(x)), [t >= miss, -2 * t <= 2 * miss], 110


def magnitudes_below_a_variable(rng):
    x, t = cp.Variable(40), cp.Variable(40)
    return cp.Minimize(cp.sum(t) + cp.sum_squares(scattered(rng, 90, 40) @ x - 3)), [cp.abs(x) <= t], 40


def slacks_of_a_margin(rng):
    w, slack = cp.Variable(10), cp.Variable(60)
    margins = rng.standard_normal((60, 10)) @ w >= 1 - 3 * slack
    return cp.Minimize(cp.sum_squares(w) + cp.sum(slack)), [margins, slack >= 0.1], 10


def sales_under_two_caps(rng):
    x, sold, bonus = cp.Variable(30), cp.Variable(50), cp.Variable(25)
    caps = [sold <= scattered(rng, 50, 30) @ x, sold <= rng.random(50), bonus <= x[:25] - x[5:]]
    return cp.Maximize(cp.sum(sold) + cp.sum(bonus) - cp.sum_squares(x)), caps, 30


def norms_by_hand(rng):
    X, t = cp.Variable((3, 30)), cp.Variable(30)
    cost = rng.uniform(1, 2, 30) @ t + cp.sum_squares(X - rng.standard_normal((3, 30)))
    return cp.Minimize(cost), [cp.norm(X - 0.2, axis=0) <= t], 90


def fixed_entries_that_fix_others(rng):
    x = cp.Variable(100)
    constraints = [x[:25] == rng.random(25), 2 * x[25:50] + x[:25] == 1, scattered(rng, 30, 100) @ x <= 4]
    constraints.append(x[50:] - x[:50] <= 0.2)
    return cp.Minimize(cp.sum_squares(x - 2) + cp.sum(x)), constraints, 50


def repeated_and_implied_rows(rng):
    x, A = cp.Variable(40), scattered(rng, 30, 40) + sp.eye_array(30, 40) + sp.eye_array(30, 40, k=1)
    rows = [A @ x <= rng.random(30), 4 * A @ x <= 4 * rng.random(30), -2 * A @ x <= rng.random(30)]
    return (
        cp.Minimize(cp.sum_squares(x - 3 * rng.standard_normal(40))),
        [*rows, cp.diff(x) <= 2, cp.abs(x) <= 0.9],
        40,
    )


MODELS = [
    named_residual,
    named_exposures,
    name_in_a_cone_and_a_logarithm,
    magnitudes_by_hand,
    magnitudes_below_a_variable,
    slacks_of_a_margin,
    sales_under_two_caps,
    norms_by_hand,
    fixed_entries_that_fix_others,
    repeated_and_implied_rows,
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("build", MODELS)
def test_values_and_duals_come_back_from_the_smaller_model(build, seed):
    objective, constraints, size = build(np.random.default_rng(seed))
    problem = cp.Problem(objective, constraints)
    best = problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    expected = [np.copy(v.value) for v in problem.variables()] + [c.dual_value for c in constraints]
    plan = fp.compile(problem, algorithm="interior-point")
    result = plan.solve(tol=1e-9, warm_start=False)
    assert plan.form.size == size and "presolve" in str(plan)
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-7)
    assert result.history[-1].value == pytest.approx(best, rel=1e-6)
    found = [v.value for v in problem.variables()] + [c.dual_value for c in constraints]
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, atol=2e-4 * (1 + np.abs(other).max()))


def test_rows_that_repeat_or_cannot_bind_are_dropped():
    objective, constraints, _ = repeated_and_implied_rows(np.random.default_rng(0))
    assert Model(cp.Problem(objective, constraints), shrinks=True).form.offset.size == 30


def test_a_named_residual_is_solved_as_a_lasso():
    plan = fp.compile(cp.Problem(*named_residual(np.random.default_rng(0))[:2]))
    assert "forward-backward" in plan.applicable


def test_parameters_keep_the_model_as_stated():
    x, t, weight = cp.Variable(40), cp.Variable(40), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(weight * cp.sum(t) + cp.sum_squares(x - 1)), [t >= x, t >= -x])
    assert Model(problem, shrinks=True).form.size == 80


def test_a_conflict_is_proved_on_the_model_as_stated():
    x, r = cp.Variable(40, nonneg=True), cp.Variable(39)
    named, impossible = r == x[1:] + x[:-1], cp.sum(r) <= -1
    result = fp.compile(cp.Problem(cp.Minimize(cp.sum(x)), [named, impossible, x <= 5])).solve()
    assert result.status == "infeasible"
    assert {id(constraint) for constraint in result.conflicts} == {id(named), id(impossible)}


def test_a_second_solve_starts_from_the_first():
    problem = cp.Problem(*named_residual(np.random.default_rng(0))[:2])
    first = fp.compile(problem, algorithm="forward-backward").solve()
    again = fp.compile(problem, algorithm="forward-backward").solve()
    assert again.status == "optimal" and again.iterations < first.iterations / 2


@pytest.mark.parametrize("seed", range(30))
def test_any_reduction_of_a_random_program_keeps_the_optimality_conditions(seed, monkeypatch):
    monkeypatch.setattr("fpmodel.frontend.presolve.presolved.FEWEST", 1)
    rng = np.random.default_rng(seed)
    A = rng.integers(-2, 3, (16, 12)) * (rng.random((16, 12)) < 0.17)
    A, inside = np.vstack([A, -2 * A[:2]]), rng.integers(-2, 3, 12)
    xs = [cp.Variable(2) for _ in range(6)]
    x, cost, bends = cp.hstack(xs), rng.integers(-2, 3, 12), rng.integers(2, size=12) * (seed % 2)
    # Rows that hold at a point, with multipliers there that keep the cost bounded.
    rows = np.vstack([A, np.eye(12)[rng.random(12) < 0.3], -np.eye(12)[rng.random(12) < 0.3]])
    equal = rng.random(len(rows)) < 0.2
    sides = rows @ inside + ~equal * rng.integers(3, size=len(rows))
    cost = cost * bends - rng.integers(3, size=len(rows)) @ rows
    constraints = [rows[equal] @ x == sides[equal], rows[~equal] @ x <= sides[~equal]]
    problem = cp.Problem(cp.Minimize(cost @ x + bends @ cp.square(x - 1)), constraints)
    plan = fp.compile(problem)
    assert plan.solve(tol=1e-9).status == "optimal" and plan.model.presolved.reductions
    y, slack = np.zeros(len(rows)), sides - rows @ x.value
    y[equal], y[~equal] = (constraint.dual_value for constraint in constraints)
    np.testing.assert_allclose(cost + 2 * bends * (x.value - 1) + y @ rows, 0, atol=1e-6)
    assert min(slack.min(), y[~equal].min(), -np.abs(y * slack).max(), -np.abs(slack * equal).max()) > -1e-6
