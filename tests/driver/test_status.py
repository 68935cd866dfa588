from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from small_zoo import ZOO, assert_solved

import fpmodel as fp
from fpmodel.driver.certificates import Prover

GENERAL = [None, "douglas-rachford", "primal-dual", "fm-hsdm", "newton-multiplier", "interior-point"]


@pytest.mark.parametrize("name", ZOO)
def test_nine_digits_are_practical(name):
    problem = ZOO[name]()
    result = fp.solve(problem, tol=1e-9)
    assert_solved(problem, result)
    assert max(result.residuals) <= 1e-9


@pytest.mark.parametrize("algorithm", GENERAL)
def test_infeasibility_comes_with_a_certificate_and_the_culprits(algorithm):
    x = cp.Variable(4)
    floor, harmless, cap = x >= 1, x[0] - x[1] <= 5, cp.sum(x) <= 3
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [floor, harmless, cap])
    result = fp.solve(problem, algorithm=algorithm)
    assert (result.status, result.value, x.value) == ("infeasible", np.inf, None)
    assert [c.id for c in result.conflicts] == [floor.id, cap.id]
    np.testing.assert_allclose(
        floor.dual_value, cap.dual_value + harmless.dual_value * np.array([1, -1, 0, 0]), rtol=1e-4
    )
    assert cap.dual_value > 0


def test_contradictory_bounds_are_named():
    x = cp.Variable(3)
    low, other, high = x[1] >= 2, x[0] >= 0, x <= 1
    result = fp.solve(cp.Problem(cp.Minimize(cp.norm1(x)), [low, other, high]))
    assert [c.id for c in result.conflicts] == [low.id, high.id]


@pytest.mark.parametrize("algorithm", GENERAL)
def test_unboundedness_is_found(algorithm):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(x[0] + x[1] - cp.abs(x[2])), [x[0] - x[1] <= 1, x[1] + x[2] >= 0])
    result = fp.solve(problem, algorithm=algorithm)
    assert (result.status, result.value) == ("unbounded", np.inf)


@pytest.mark.parametrize("algorithm", GENERAL)
def test_a_falling_ray_without_a_feasible_point_is_not_unbounded(algorithm):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x[0]), [x[1] + x[2] >= 1, x[1] + x[2] <= 0.99])
    assert fp.solve(problem, algorithm=algorithm).status == "infeasible"


def traps():
    x, t = cp.Variable(2), cp.Variable()
    return {
        "a slight slope without end": cp.Problem(cp.Minimize(1e-8 * t + cp.sum_squares(x))),
        "a logarithm's slow fall": cp.Problem(cp.Maximize(cp.log(t))),
        "tiny rows that conflict": cp.Problem(
            cp.Minimize(0), [1e-8 * cp.sum(x) >= 1e-8, 1e-8 * cp.sum(x) <= 0]
        ),
        "a conflict beside a huge bound": cp.Problem(
            cp.Minimize(0), [cp.hstack([cp.sum(x), x[0] - x[1]]) <= np.array([0, 1e9]), cp.sum(x) >= 0.01]
        ),
    }


@pytest.mark.parametrize("algorithm", GENERAL)
@pytest.mark.parametrize("name", traps())
def test_models_without_a_solution_are_never_optimal(name, algorithm):
    assert fp.solve(traps()[name], algorithm=algorithm, max_iter=400).status != "optimal"


@pytest.mark.parametrize("algorithm", GENERAL)
def test_a_long_flat_valley_is_followed_to_its_end(algorithm):
    x = cp.Variable(2)
    problem = cp.Problem(
        cp.Minimize(cp.square(x[0] - x[1]) - 1e-7 * cp.sum(x)), [x <= 1e7, x[0] + 2 * x[1] >= 0]
    )
    result = fp.solve(problem, algorithm=algorithm, max_iter=2000)
    assert result.status == "optimal" or algorithm is not None
    assert result.status == "user_limit" or result.value == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize("algorithm", GENERAL)
@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 3}, {"time_limit": 0}])
def test_a_limit_returns_the_best_iterate_with_advice(algorithm, limit):
    problem = ZOO["denoising"]()
    result = fp.solve(problem, algorithm=algorithm, tol=1e-9, **limit)
    assert result.status == problem.status == "user_limit"
    assert result.iterations <= limit.get("max_iter", 50)
    assert next(iter(limit)) in result.advice
    assert np.isfinite(result.value) and max(result.residuals) > 1e-9
    assert result.value == pytest.approx(problem.objective.value)


@pytest.mark.parametrize("algorithm", GENERAL)
def test_ctrl_c_returns_the_best_iterate_and_the_solve_can_go_on(algorithm):
    def interrupt(progress):
        raise KeyboardInterrupt

    problem = ZOO["denoising"]()
    result = fp.solve(problem, algorithm=algorithm, callback=interrupt)
    assert result.status == "user_limit" and "Interrupted" in result.advice
    assert problem.variables()[0].value is not None
    assert_solved(problem, fp.solve(problem, algorithm=algorithm))


@pytest.mark.parametrize("algorithm", GENERAL)
def test_the_callback_sees_each_check_and_can_stop_the_run(algorithm):
    seen = []
    result = fp.solve(ZOO["precision_matrix"](), algorithm=algorithm, callback=seen.append)
    assert seen == result.history and len(seen) > 1
    assert seen[-1].value == pytest.approx(result.value, rel=1e-6)
    stopped = fp.solve(ZOO["precision_matrix"](), algorithm=algorithm, callback=lambda progress: True)
    assert (stopped.status, len(stopped.history)) == ("user_limit", 1)


@pytest.mark.parametrize("algorithm", GENERAL)
def test_overflow_is_not_success(algorithm):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [x[0] + x[1] >= 4000])
    assert fp.solve(problem, algorithm=algorithm, max_iter=300).status != "optimal"


def test_a_budget_far_below_the_data_is_met():
    x = cp.Variable(4)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - 0.35)), [cp.abs(x) <= 1e-8, cp.abs(cp.sum(x[:2])) <= 1e-8]
    )
    assert fp.solve(problem).status == "optimal"
    np.testing.assert_allclose(x.value, [5e-9, 5e-9, 1e-8, 1e-8], rtol=1e-4)


def test_rounding_where_zero_was_meant_is_no_conflict():
    X = cp.Variable((3, 3))
    result = fp.solve(cp.Problem(cp.Minimize(cp.norm1(X - 1)), [X == 1e-22, cp.trace(X) == 0]))
    assert (result.status, result.value) == ("optimal", pytest.approx(9))


def test_verbose_prints_the_plan_the_progress_and_the_result(capsys):
    fp.solve(ZOO["lasso"](), verbose=True)
    printed = capsys.readouterr().out
    assert printed.index("runners-up") < printed.index("objective") < printed.index("optimal")


@pytest.mark.parametrize("centre", [1e6 + 0.1, 1e8, 1e9])
def test_the_value_survives_squares_with_a_distant_centre(centre):
    x, c = cp.Variable(3), np.array([1, -2, 3.0])
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - centre - c)), [x <= centre]))
    assert result.status == "optimal" and result.value == pytest.approx(10, abs=1e-5)


@pytest.mark.parametrize("barrier", [lambda x: -cp.log(x), lambda x: -cp.log(2 * x + 0.3), cp.inv_pos])
def test_a_barrier_with_a_weight_of_zero_has_a_value(barrier):
    x = cp.Variable(3)
    cost = cp.sum_squares(x - np.array([1, -2, 3.0])) + np.array([1, 0, 1]) @ barrier(x)
    result = fp.solve(cp.Problem(cp.Minimize(cost)))
    plain = cp.Minimize(cp.sum_squares(x - np.array([1, -2, 3.0])) + cp.sum(barrier(x[::2])))
    expected = cp.Problem(plain, barrier(x).domain).solve(solver=cp.CLARABEL)
    assert result.status == "optimal" and result.value == pytest.approx(expected, rel=1e-5)


def test_conflicts_are_not_pruned_past_the_time_limit(monkeypatch):
    x = cp.Variable(3)
    constraints = [x[0] >= 1, cp.sum(x) <= 0, x[1:] >= 0, cp.norm(x) <= 0.5]
    plan = fp.compile(cp.Problem(cp.Minimize(0), constraints))
    monkeypatch.setattr("fpmodel.compiler.conflicts.time", SimpleNamespace(perf_counter=lambda: 1e18))
    monkeypatch.setattr("fpmodel.compiler.conflicts._still_in_conflict", lambda *_: pytest.fail("too late"))
    result = plan.solve(time_limit=60)
    assert result.status == "infeasible" and len(result.conflicts) > 1


def test_the_rounding_left_by_projecting_a_ray_proves_nothing():
    x, y = cp.Variable(8), cp.Variable()
    plan = fp.compile(cp.Problem(cp.Minimize(cp.quad_over_lin(x - 1, y)), [y >= 1, y <= 2]))
    prover, rng = Prover(plan.form, plan.chooser.scaling), np.random.default_rng(0)
    for _ in range(200):
        inside_the_cone = np.concatenate([rng.random(2) + 0.1, np.zeros(8)])
        assert prover.infeasibility(inside_the_cone) is None


def test_an_unstable_plant_is_proved_so_although_its_certificate_has_low_rank():
    steps = []
    for seed in range(8):
        A, P = np.random.default_rng(seed).standard_normal((6, 6)), cp.Variable((6, 6), symmetric=True)
        A -= (np.linalg.eigvals(A).real.max() - 0.5) * np.eye(6)
        problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> np.eye(6), A.T @ P + P @ A << -np.eye(6)])
        result = fp.solve(problem, algorithm="interior-point")
        assert result.status == "infeasible"
        steps.append(result.iterations)
    assert np.median(steps) <= 25
