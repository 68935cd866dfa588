"""How the methods that run only when named appear in plans, messages and emitted programs."""

import runpy

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp

NAMED = ["fm-hsdm-iii", "averaged-forward-backward", "averaged-primal-dual", "averaged-admm", "polar-proximal"]
RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(9, 5)), RANDOM.normal(size=9)


def pinned_least_squares():
    x = cp.Variable(5, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.sum_squares(x)), [x[0] == 1])


def test_they_are_applicable_but_neither_chosen_nor_runners_up():
    plan = fp.compile(pinned_least_squares())
    assert set(NAMED) <= set(plan.applicable)
    assert not any(name in str(plan) for name in NAMED)


@pytest.mark.parametrize("name", NAMED)
def test_each_prints_its_plan_and_stops_honestly(name):
    problem = pinned_least_squares()
    plan = fp.compile(problem, name)
    assert f"{name} (as asked)" in str(plan) and plan.mapping(np.ones(plan.mapping.size)).ndim == 1
    assert plan.solve(max_iter=1).status == "user_limit"
    result = plan.solve()
    assert result.status == "optimal" and result.algorithm == name and fp.check(problem, result).ok


@pytest.mark.parametrize(
    ("typed", "meant"), [("km-incrementl", "km-incremental"), ("htcg", "htcgm"), ("polar", None), (3, None)]
)
def test_an_unknown_name_is_answered_with_every_papers_names(typed, meant):
    with pytest.raises(fp.ModelError, match=r"Unknown algorithm.*polar-proximal.*accelerated-hsdm") as error:
        fp.compile(pinned_least_squares(), typed)
    assert meant is None or f"Did you mean '{meant}'" in str(error.value)
