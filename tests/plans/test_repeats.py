"""Re-solves of small models are one call into machine code, and stay right whatever the parameters do."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from parametric_models import MODELS, Leaves, drawn

import fpmodel as fp
from fpmodel.plans import form_plan, repeats

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
NEEDS_THE_DRIVER = ("semidefinite", "complex", "sorted weights")


@pytest.fixture
def readings(monkeypatch):
    """Grows by one whenever a plan reads its model with numbers."""
    calls, model = [], form_plan.Model
    monkeypatch.setattr(form_plan, "Model", lambda *args: calls.append(1) or model(*args))
    return calls


def assert_as_clarabel(problem, result, duals=False):
    found = [np.copy(constraint.dual_value) for constraint in problem.constraints]
    value = problem.objective.value if result.status == "optimal" else result.value
    reference = cp.Problem(problem.objective, problem.constraints)
    reference.solve(solver=cp.CLARABEL, ignore_dpp=True)
    assert result.status == reference.status
    assert np.allclose([value, result.value], reference.value, rtol=2e-5, atol=2e-5)
    for constraint, dual in zip(problem.constraints if duals else (), found, strict=False):
        assert np.allclose(dual, constraint.dual_value, atol=2e-4)


def controller(horizon=12):
    now, limit = cp.Parameter(2, value=[1.0, 0.0]), cp.Parameter(nonneg=True, value=0.3)
    x, u = cp.Variable((2, horizon + 1)), cp.Variable(horizon)
    moved = np.array([[1, 0.5], [0, 1]]) @ x[:, :-1] + cp.outer(np.array([0.1, 0.5]), u)
    constraints = [x[:, 0] == now, x[:, 1:] == moved, cp.abs(u) <= limit, cp.cumsum(u) >= -0.5, x[0, -1] <= 2]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints), now, limit


@pytest.mark.parametrize("name", MODELS)
def test_new_values_are_solved_without_reading(name, readings):
    objective, *constraints = MODELS[name](Leaves())
    problem, random = cp.Problem(cp.Minimize(objective), constraints), np.random.default_rng(1)
    plan, unread = None, 0
    for zeros in (True, True, False, True, False, False):
        for parameter in problem.parameters():
            parameter.value = drawn(parameter, random, zeros)
        before = len(readings)
        plan = plan or fp.compile(problem, backend="numba")
        assert_as_clarabel(problem, plan.solve())
        unread += len(readings) == before
    assert unread or name in NEEDS_THE_DRIVER


def test_values_duals_and_swings_to_infeasible(readings):
    problem, now, limit = controller()
    plan = fp.compile(problem, backend="numba")
    for k in range(8):
        now.value[0] = 1 + 0.1 * k  # in place
        assert_as_clarabel(problem, plan.solve(tol=1e-9), duals=True)
    assert len(readings) == 1
    for state, status in [([30.0, 0.0], "infeasible"), ([0.0, 0.0], "optimal")] * 2:
        now.value = np.array(state)
        assert plan.solve().status == status
    now.value, limit.value = np.array([1.0, 0.0]), 0.0
    assert_as_clarabel(problem, plan.solve())
    now.value[1] = np.nan
    with pytest.raises(fp.ModelError, match="NaN"):
        plan.solve()


def test_answers_are_not_overwritten_by_the_next():
    problem, now, _ = controller()
    plan = fp.compile(problem, backend="numba")
    plan.solve()
    result, x = plan.solve(), problem.variables()[0]
    held, copy = x.value, x.value.copy()
    now.value = -now.value
    plan.solve()
    assert np.array_equal(held, copy) and np.array_equal(result.variables[x.name()], copy)


def test_interior_steps_finish_on_a_wide_cone():
    random, taps, wanted = np.random.default_rng(0), cp.Variable(16), cp.Parameter(60)
    waves = np.cos(np.linspace(0, np.pi, 60)[:, None] * np.arange(16))
    limit = cp.norm1(taps) + cp.sum(cp.pos(cp.diff(taps))) <= 2.5
    problem = cp.Problem(cp.Minimize(cp.norm(waves @ taps - wanted)), [limit])
    for _ in range(30):
        wanted.value = waves[:, :6] @ random.standard_normal(6) + 0.1 * random.standard_normal(60)
        assert fp.solve(problem, algorithm="interior-point").status == "optimal"
    assert repeats._LEDGER["served"] >= 27


def test_a_lasso_keeps_its_exact_zeros():
    random, x, weight = np.random.default_rng(0), cp.Variable(10), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(
        random.standard_normal((30, 10)) @ x - random.standard_normal(30)
    ) + weight * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost))
    for weight.value in (12, 10, 8):
        problem.solve(method="fpmodel")
        assert 0 < np.count_nonzero(x.value) < 8
    assert repeats._LEDGER["served"] == 2


def test_the_plan_learns_which_steps_finish():
    random, x = np.random.default_rng(0), cp.Variable(30)
    b, A = cp.Parameter(60, value=np.ones(60)), random.standard_normal((60, 30))
    for cost, winner in (
        (cp.sum_squares(A @ x - b), "douglas-rachford"),
        (cp.norm1(A @ x - b), "interior-point"),
    ):
        plan, results = fp.compile(cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1]), backend="numba"), []
        for _ in range(40):
            b.value = b.value + 0.05 * random.standard_normal(60)
            results.append(plan.solve())
        assert [result.algorithm for result in results[20:]].count(winner) >= 17
        assert np.median([result.iterations for result in results]) < 25


def test_data_that_outgrows_its_units_is_recorded_again():
    x, scale = cp.Variable(3), cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(cp.norm1(scale * x - [1, 2, 3]) + cp.sum_squares(scale * x)))
    plan = fp.compile(problem, backend="numba")
    for scale.value in (1, 1, 1e7, 1e7, 2e7, 1e-7, 1e-7, 2e-7, 1):
        assert np.isclose(plan.solve().value, 5.25, rtol=1e-5)
        assert np.allclose(scale.value * x.value, 0.5, atol=1e-2)


def test_a_bound_that_was_infinite_comes_to_hold():
    x, top = cp.Variable(3), cp.Parameter(3, value=np.full(3, np.inf))
    plan = fp.compile(
        cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x <= top, cp.norm(x) <= 9]), backend="numba"
    )
    for _ in range(4):
        plan.solve()
    top.value = np.array([np.inf, -2, np.inf])
    plan.solve()
    assert np.allclose(x.value, [1, -2, 1], atol=1e-3)


def test_a_few_solves_never_wait_for_the_compiler(monkeypatch):
    asked = []
    monkeypatch.setattr(repeats, "program_runner", lambda backend, wait: asked.append(wait))
    problem, *_ = controller()
    for _ in range(10):
        fp.solve(problem)
    assert asked[-2:] == [True] * 2 and not any(asked[:-2])


@pytest.mark.parametrize(("solves", "recorded"), [(1, 0), (2, 1)])
def test_problems_that_are_solved_once_or_twice_stop_being_recorded(solves, recorded):
    for _ in range(3):
        problem = controller(3)[0]
        for _ in range(solves):
            problem.solve(method="fpmodel")
    assert {"recorded": recorded, "served": recorded} == repeats._LEDGER


def test_memory_stays_flat():
    problem, now, _ = controller(4)
    plan, sizes = fp.compile(problem, backend="numba"), []
    for _ in range(3):
        plan.solve()
    tracemalloc.start()
    for _ in range(2):
        for k in range(500):
            now.value[0] = np.sin(k)
            plan.solve()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 4000


def test_separate_problems_solve_in_parallel_threads():
    def loop(model):
        problem, now, _ = model
        values = []
        for k in range(30):
            now.value = np.array([np.sin(k), 0.1])
            values.append(fp.solve(problem, backend="numba").value)
        return values

    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(loop, [controller() for _ in range(3)]))
    assert np.allclose(runs, loop(controller()), rtol=1e-9)
