import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from small_zoo import ZOO, assert_solved

import fpmodel as fp
from fpmodel.algorithms.splitting.working_set import WorkingSets

UNCOUPLED = ["lasso", "boxed_logistic", "portfolio", "row_budgets", "fused_steps"]
# About three times what each takes on its slowest model.
MOST_STEPS = {"forward-backward": 600, "douglas-rachford": 1000, "primal-dual": 3000, "fm-hsdm": 6000}


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.parametrize("algorithm", MOST_STEPS)
def test_each_algorithm_solves_what_it_accepts(algorithm, name):
    problem = ZOO[name]()
    if algorithm == "forward-backward" and name not in UNCOUPLED:
        with pytest.raises(fp.ModelError, match=r"coupling is left.*These do:.*douglas-rachford"):
            fp.compile(problem, algorithm=algorithm)
        return
    result = fp.solve(problem, algorithm=algorithm)
    assert_solved(problem, result)
    assert result.algorithm == algorithm
    assert result.iterations <= MOST_STEPS[algorithm]


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        (algorithm, name)
        for name in ZOO
        if name not in ("lasso", "precision_matrix", "basis_pursuit")  # no constraints, or no unique duals
        for algorithm in [None, *MOST_STEPS]
        if algorithm != "forward-backward" or name in UNCOUPLED
    ],
)
def test_dual_values_agree_with_clarabel(algorithm, name):
    problem = ZOO[name]()
    problem.solve(method="fpmodel", algorithm=algorithm, tol=1e-7, max_iter=20_000)
    ours = [np.array(constraint.dual_value) for constraint in problem.constraints]
    problem.solve(solver="CLARABEL")
    if name in ("denoising", "fused_steps"):  # a flat stretch at its bound may share the multiplier at will
        assert ours[0].sum() == pytest.approx(problem.constraints[0].dual_value.sum(), abs=1e-3)
        return
    for value, constraint in zip(ours, problem.constraints, strict=True):
        np.testing.assert_allclose(value, constraint.dual_value, atol=2e-3)


@pytest.mark.parametrize("mapping", ["landweber", "averaged-projections", "projection", "resolvent", "fft"])
@pytest.mark.parametrize("algorithm", [None, "fm-hsdm", "primal-dual"])
def test_a_forced_mapping_is_used_and_reaches_the_optimum(algorithm, mapping):
    problem = ZOO["denoising"]()
    plan = fp.compile(problem, algorithm=algorithm, mapping=mapping)
    assert plan.mapping.name == mapping
    assert_solved(problem, plan.solve())


@pytest.mark.parametrize("algorithm", MOST_STEPS)
def test_acceleration_saves_steps(algorithm):
    plain = fp.solve(ZOO["lasso"](), algorithm=algorithm, accelerate=False)
    quick = fp.solve(ZOO["lasso"](), algorithm=algorithm)
    assert plain.status == quick.status == "optimal"
    assert quick.iterations < plain.iterations


def sparse_solutions():
    random = np.random.default_rng(1)
    A, b = random.normal(size=(120, 1500)), random.normal(size=120)
    S = sp.random_array((300, 3000), density=0.05, rng=random)
    x, z, c = cp.Variable(1500), cp.Variable(3000), cp.Variable()
    groups = cp.sum(cp.norm(x.reshape((300, 5), order="C"), 2, axis=1))
    return {
        "intercept": cp.sum_squares(A @ x + c - b) + 25 * cp.norm1(x),
        "groups": cp.sum_squares(A @ x - b) + 50 * groups,
        "logistic": cp.sum(cp.logistic(cp.multiply(np.sign(b), A @ x))) + 8 * cp.norm1(x),
        "sparse": cp.sum_squares(S @ z - random.normal(size=300)) + 8 * cp.norm1(z) + cp.sum_squares(z),
    }


@pytest.mark.parametrize("name", ["intercept", "groups", "logistic", "sparse"])
def test_working_sets_reach_the_answer_of_full_steps(name):
    problem = cp.Problem(cp.Minimize(sparse_solutions()[name]))
    plan = fp.compile(problem)
    assert isinstance(plan.chooser.first.algorithm, WorkingSets)
    result = plan.solve(tol=1e-8)
    plain = fp.solve(problem, algorithm="forward-backward", accelerate=False, warm_start=False)
    assert result.status == plain.status == "optimal"
    assert result.value == pytest.approx(plain.value, rel=1e-7)
    assert len(result.history) <= 10
