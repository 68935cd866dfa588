from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from small_zoo import ZOO

import fpmodel as fp


def test_a_right_answer_passes_and_the_users_values_stay():
    problem = ZOO["basis_pursuit"]()
    result = fp.solve(problem)
    x, dual = problem.variables()[0], problem.constraints[0].dual_value
    x.value = np.ones(40)
    check = fp.check(problem, result)
    assert check.ok and max(check.objective_error, check.violation, check.distance) < 1e-5
    assert (x.value == 1).all() and problem.constraints[0].dual_value is dual
    assert (problem.status, problem.value) == ("optimal", result.value)


def test_a_feasible_but_poor_answer_fails():
    problem = ZOO["lasso"]()
    result = fp.solve(problem)
    check = fp.check(problem, replace(result, variables={"x": np.zeros(50)}))
    assert not check.ok and check.objective_error > 0.1 and check.violation == 0
    assert "FAILED" in str(check)


def test_an_infeasible_answer_with_the_right_objective_fails():
    problem = ZOO["basis_pursuit"]()
    result = fp.solve(problem)
    check = fp.check(problem, replace(result, variables={"x": result.variables["x"][::-1]}))
    assert not check.ok and check.objective_error < 1e-5 and check.violation > 0.1


def test_a_misreported_value_fails():
    problem = ZOO["lasso"]()
    result = fp.solve(problem)
    assert not fp.check(problem, replace(result, value=result.value - 1)).ok


def test_statuses_without_a_solution_are_compared():
    x = cp.Variable()
    infeasible = cp.Problem(cp.Minimize(x), [x >= 1, x <= 0])
    result = fp.solve(infeasible)
    assert fp.check(infeasible, result).ok
    assert not fp.check(cp.Problem(cp.Minimize(x), [x >= 1]), result).ok


def test_graph_forms_that_read_values_are_checked_too():
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.cvar(x, 0.7)), [x >= 1])
    assert fp.check(problem, fp.solve(problem)).ok


def test_an_unsolved_problem_is_refused():
    with pytest.raises(fp.ModelError, match="no answer to check"):
        fp.check(ZOO["lasso"]())


def test_check_refuses_what_is_no_result_or_tolerance():
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1)))
    value = problem.solve(method="fpmodel")
    with pytest.raises(fp.ModelError, match="takes the result"):
        fp.check(problem, value)
    for tol in ("tight", -1, float("nan")):
        with pytest.raises(fp.ModelError, match="tol must be"):
            fp.check(problem, tol=tol)


def test_a_result_keeps_its_values_when_the_variable_is_edited():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)))
    result = fp.solve(problem)
    x.value[0] = 9
    assert fp.check(problem, result).ok


@pytest.mark.parametrize("inner", [False, True])
def test_a_check_that_runs_out_of_time_says_so(inner):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [fp.argmin(cp.abs(cp.sum(x) - 1)) if inner else x >= 1])
    result = fp.solve(problem)
    assert fp.check(problem, result, time_limit=60).ok
    late = fp.check(problem, result, time_limit=0)
    assert not late.ok and "within the time limit" in late.note
