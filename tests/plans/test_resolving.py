import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from small_zoo import ZOO, assert_solved

import fpmodel as fp
from fpmodel.linear.kkt import KKT
from fpmodel.linear.maps import Dense

ALGORITHMS = [None, "douglas-rachford", "primal-dual", "fm-hsdm", "newton-multiplier"]


def parametrised():
    random = np.random.default_rng(0)
    x, A = cp.Variable(12), cp.Parameter((8, 12), value=random.normal(size=(8, 12)))
    b, weight = cp.Parameter(8, value=random.normal(size=8)), cp.Parameter(nonneg=True, value=0.5)
    cap, ridge = cp.Parameter(value=0.3), cp.Parameter(nonneg=True, value=1.0)
    cost = cp.norm1(A @ x - b) + weight * cp.norm2(x) + ridge * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [x <= cap, x >= -1, cp.sum(x) == 1]), A, b, weight, cap, ridge


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_change_of_parameters_stays_right(algorithm):
    problem, A, b, weight, cap, ridge = parametrised()
    changes = [
        (b, b.value + 0.1),
        (weight, 0.0),
        (ridge, 5.0),
        (ridge, 0.0),
        (weight, 2.0),
        (A, 2 * A.value[::-1]),
    ]
    for parameter, value in [*changes, (cap, np.inf), (cap, 0.2)]:
        parameter.value = value
        assert_solved(problem, fp.solve(problem, algorithm=algorithm))
    cap.value = 0.01
    assert fp.solve(problem, algorithm=algorithm).status == "infeasible"
    cap.value = 0.2
    b.value[0] += 3  # in place
    assert_solved(problem, fp.solve(problem, algorithm=algorithm))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_small_change_takes_fewer_steps(algorithm):
    problem, _, b, *_ = parametrised()
    cold = fp.solve(problem, algorithm=algorithm, backend="numpy")
    b.value = b.value * 1.0001
    assert fp.solve(problem, algorithm=algorithm, backend="numpy").iterations < cold.iterations


def test_a_new_right_hand_side_reuses_the_factorisation(monkeypatch):
    random = np.random.default_rng(0)
    A, x, b = random.normal(size=(40, 120)), cp.Variable(120), cp.Parameter(40)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b])
    factor, calls = KKT.factor, []
    monkeypatch.setattr(KKT, "factor", lambda *args: (calls.append(1), factor(*args)))
    for column in range(3):
        b.value = A[:, column] - A[:, 7]
        value = problem.solve(method="fpmodel", algorithm="douglas-rachford", backend="numpy")
        assert value == pytest.approx(2, abs=1e-4)
    assert len(calls) == 1


def test_a_path_of_weights_passes_over_the_data_about_once_a_weight(monkeypatch):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(150, 2000)), random.normal(size=150)
    x, weight = cp.Variable(2000), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - b) + weight * cp.norm1(x)))
    adjoint, passes = Dense.adjoint, []
    monkeypatch.setattr(
        Dense, "adjoint", lambda self, y: (passes.append(self.shape == A.shape), adjoint(self, y))[1]
    )
    for weight.value in np.abs(b @ A).max() * np.geomspace(1, 0.4, 12):
        assert fp.solve(problem).status == "optimal"
        assert np.abs((b - A @ x.value) @ A).max() <= weight.value * (1 + 1e-4)
    assert sum(passes) <= 20


@pytest.mark.parametrize("name", ["lasso", "least_squares_in_a_ball"])
def test_a_value_in_a_variable_is_the_start(name):
    solved, fresh = ZOO[name](), ZOO[name]()
    cold = fp.solve(solved, tol=1e-9)
    fresh.variables()[0].value = solved.variables()[0].value
    assert fp.solve(fresh, max_iter=0).value == pytest.approx(cold.value, rel=1e-7)
    assert fp.solve(fresh, max_iter=0, warm_start=False).value != pytest.approx(cold.value, rel=1e-3)


def test_a_parameter_that_cvxpy_does_not_list_is_followed():
    x, y, shift = cp.Variable(2), cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    problem = cp.Problem(cp.Minimize(cp.suppfunc(y, [cp.norm(y) <= 1])(x - shift) + cp.sum_squares(x)))
    assert fp.solve(problem).value == pytest.approx(np.sqrt(2) - 0.25)
    shift.value = 5 * np.ones(2)
    assert fp.solve(problem).value == pytest.approx(np.sqrt(50) - 0.25)


def test_options_that_hold_arrays_can_be_given_twice():
    problem = ZOO["lasso"]()
    for scale in (1.0, 1.0, 2.0):
        metric = {problem.variables()[0]: np.full(50, scale)}
        assert fp.solve(problem, algorithm="averaged-forward-backward", metric=metric).status == "optimal"


def test_the_applicable_algorithms_follow_the_parameters():
    x, weight = cp.Variable(4), cp.Parameter(nonneg=True, value=1.0)
    plan = fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + weight * cp.norm1(np.tri(4) @ x))))
    assert "forward-backward" not in plan.applicable
    weight.value = 0.0
    assert "forward-backward" in plan.applicable


def test_a_cold_start_repeats_exactly():
    plan = fp.compile(ZOO["denoising"](), algorithm="primal-dual")
    first, second = plan.solve(warm_start=False), plan.solve(warm_start=False)
    assert (first.iterations, first.value) == (second.iterations, second.value)


def test_a_solved_problem_can_be_copied_and_pickled():
    problem = ZOO["basis_pursuit"]()
    value = problem.solve(method="fpmodel", enforce_dpp=True)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert twin.solve(method="fpmodel") == pytest.approx(value, abs=1e-5)
