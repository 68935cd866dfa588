"""The time limit holds to within one call of a user's function, on a clock that only those calls move."""

import time

import cvxpy as cp
import numpy as np
import pytest
from fixed_point_zoo import to_ball

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

FUNCTIONS = {
    "linear": lambda v: np.convolve(np.pad(v, 1, "edge"), [0.25, 0.5, 0.25], "valid"),
    "not a projection": lambda v: to_ball(to_ball(v, 1.5 / np.sqrt(v.size))),
}


class Slow:
    """Each call takes one second."""

    def __init__(self, function, monkeypatch):
        self.function, self.calls = function, 0
        monkeypatch.setattr(time, "perf_counter", lambda: float(self.calls))

    def __call__(self, v):
        self.calls += 1
        return self.function(v)


def model(function, size):
    x, target = cp.Variable(size), np.random.default_rng(0).standard_normal(size)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [fp.fixed_point(fp.Operator(function), x)])


@pytest.mark.parametrize("algorithm", [None, "fixed-point-cuts", "hsdm", "km-incremental"])
@pytest.mark.parametrize("size", [150, 600])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_solving(name, size, algorithm, monkeypatch):
    for limit in (0, 3, 20, 45, 90, 170):
        slow = Slow(FUNCTIONS[name], monkeypatch)
        problem = model(slow, size)
        result = fp.solve(problem, algorithm=algorithm, time_limit=limit, verbose=limit == 20)
        assert slow.calls <= limit
        assert result.status == "optimal" or (result.status, slow.calls) == ("user_limit", limit)
        assert result.status == "optimal" or "time limit" in result.advice
        assert np.isfinite(problem.variables()[0].value).all()


def test_a_given_mapping_keeps_its_last_iterate(monkeypatch):
    rows = np.random.default_rng(0).standard_normal((20, 60)) / 15
    slow, x = Slow(lambda v: v - rows.T @ (rows @ v - 1), monkeypatch), cp.Variable(60)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [rows @ x == 1])
    for limit in range(0, 400, 57):
        before = slow.calls
        result = fp.solve(problem, mapping=fp.Operator(slow), time_limit=limit, tol=1e-12, warm_start=False)
        assert (result.status, slow.calls - before) == ("user_limit", limit)
    assert np.abs(rows @ x.value - 1).max() < 0.5


@pytest.mark.parametrize("name", FUNCTIONS)
def test_checking(name, monkeypatch):
    slow = Slow(FUNCTIONS[name], monkeypatch)
    problem = model(slow, 150)
    problem.variables()[0].value = np.zeros(150)
    for limit in (3, 60, 150):
        before = slow.calls
        check = fp.check(problem, time_limit=limit)
        assert slow.calls - before == limit and not check.ok and "time limit" in check.note


def test_a_callable_that_solves_a_model_gets_its_whole_answer(monkeypatch):
    statuses, clock = [], Slow(np.abs, monkeypatch)

    def solving(v):
        clock.calls += 1
        statuses.append(fp.solve(model(np.abs, 2)).status)
        return np.abs(v)

    assert fp.solve(model(solving, 2), time_limit=2).status == "user_limit"
    assert statuses == ["optimal"] * 2
