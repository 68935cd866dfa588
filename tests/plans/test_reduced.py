"""Geometric and quasiconvex programs."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DGPError, DQCPError
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import fpmodel as fp
from fpmodel.plans import bisection


@pytest.fixture(autouse=True)
def without_cvxpys_solvers(monkeypatch):
    monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *_, **__: pytest.fail("cvxpy solved it"))


def test_a_geometric_program_follows_its_parameters():
    x, y = cp.Variable(pos=True, name="x"), cp.Variable(pos=True)
    budget, power = cp.Parameter(pos=True), cp.Parameter(value=1.0)
    for side in (budget, budget**power):  # the second breaks the DPP rules
        problem = cp.Problem(cp.Maximize(x * y), [limit := x + y <= side])
        for budget.value in (4.0, 10.0):
            result = fp.solve(problem, gp=True)
            assert result.value == problem.value == pytest.approx(budget.value**2 / 4, rel=1e-5)
            assert result.variables["x"] == x.value == pytest.approx(budget.value / 2, rel=1e-2)
            assert limit.dual_value == pytest.approx(2, rel=1e-3)
            assert result.history[-1].value == pytest.approx(result.value, rel=1e-4)


def test_a_geometric_program_with_no_solution():
    x = cp.Variable(pos=True)
    limits = [x <= 1, x <= 7, x >= 2]
    result = fp.solve(cp.Problem(cp.Minimize(x), limits), gp=True)
    assert (result.status, result.value, result.conflicts) == ("infeasible", np.inf, [limits[0], limits[2]])
    result = fp.solve(cp.Problem(cp.Minimize(x), [x <= 1]), gp=True)
    assert (result.status, result.value) == ("unbounded", 0)


x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
QUASICONVEX = {
    "ratio": (2, cp.Minimize(x / y), [x == 12, y <= 6], {}),
    "product": (6, cp.Maximize(x * y), [x <= 2, y <= 3], {"high": 100}),
    "step": (16, cp.Maximize(cp.ceil(x)), [x <= 15.8], {}),
    "whole step": (17, cp.Maximize(cp.ceil(x)), [x <= 17], {}),
    "convex already": (1, cp.Minimize(x), [x >= 1], {"low": 0}),
}


@pytest.mark.parametrize("name", QUASICONVEX)
def test_a_quasiconvex_program(name):
    value, objective, constraints, options = QUASICONVEX[name]
    problem = cp.Problem(objective, constraints)
    assert problem.solve(method="fpmodel", qcp=True, tol=1e-4, **options) == pytest.approx(value, rel=3e-4)
    assert problem.status == "optimal" and objective.value == problem.value


def ratio():
    return cp.Problem(*QUASICONVEX["ratio"][1:3])


def test_a_quasiconvex_program_with_no_solution():
    assert fp.solve(cp.Problem(cp.Minimize(x / y), [x + y <= -1]), qcp=True).status == "infeasible"


@pytest.mark.parametrize("limit", [{"max_iter": 20}, {"time_limit": 0}, {"callback": lambda _: True}])
def test_limits_hold_for_the_whole_bisection(limit):
    result = fp.solve(ratio(), qcp=True, **limit)
    assert result.status == "user_limit" and result.iterations <= 20


def test_undecided_levels_are_not_taken_for_proof(monkeypatch):
    solve = bisection._Search._solve

    def unsure(*args):
        return {"infeasible": "user_limit"}.get(status := solve(*args), status)

    monkeypatch.setattr(bisection._Search, "_solve", unsure)
    result = fp.solve(ratio(), qcp=True, tol=0.01)
    assert result.status == "user_limit" and result.value >= 2 - 1e-3


def test_a_point_without_its_levels_value_is_not_optimal():
    problem = cp.Problem(cp.Minimize(x / y), [x == 2 * y, y <= 1])  # 0 / 0 is in every level set
    result = fp.solve(problem, qcp=True, tol=1e-4)
    assert result.status != "optimal" or result.value == pytest.approx(2, rel=1e-3)


def test_refusals():
    z = cp.Variable()
    for kind, options in ((DGPError, {"gp": True}), (DQCPError, {"qcp": True})):
        with pytest.raises(kind, match=r"rules: "):
            fp.solve(cp.Problem(cp.Minimize(cp.square(z) - cp.abs(z))), **options)
    with pytest.raises(fp.ModelError, match="At most one"):
        fp.solve(ratio(), gp=True, qcp=True)
    with pytest.raises(fp.ModelError, match="Unknown option 'steps'"):
        fp.solve(ratio(), qcp=True, steps=3)
