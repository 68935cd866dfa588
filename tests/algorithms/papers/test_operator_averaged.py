"""Algorithms 1 to 3 of Simões, "Algorithms based on operator-averaged operators"."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fpmodel as fp
from fpmodel.algorithms.papers.derivatives import prox_derivative
from fpmodel.driver.candidate import Start

RANDOM = np.random.default_rng(1)
H, Y = RANDOM.normal(size=(14, 8)), 3 * RANDOM.normal(size=14)
L, R, X0 = RANDOM.normal(size=(5, 8)), RANDOM.normal(size=5), RANDOM.uniform(-0.3, 0.3, 8)
HESSIAN, EYE = H.T @ H, np.eye(8)
LIPSCHITZ = np.linalg.norm(HESSIAN, 2)


def gradient(x):
    return H.T @ (H @ x - Y)


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def lasso(x):
    return cp.sum_squares(H @ x - Y) / 2 + cp.norm1(x)


def method_of(problem, algorithm, **options):
    method = fp.compile(problem, algorithm, **options).chooser.first.algorithm
    return getattr(method, "inner", method)


def states(method, x0, count):
    return np.array(list(islice(method.states(Start(x0, None)), count)))


def hessian_average(epsilon, metric=1.0):
    return epsilon * np.linalg.inv(metric * HESSIAN.T + epsilon * EYE).T


def test_algorithm_1_with_a_fixed_hessian():
    step, average, x, expected = 1.8 / LIPSCHITZ, 0.9 * hessian_average(20), X0, []
    for _ in range(30):
        x = x + average @ (shrink(x - step * gradient(x), step) - x)
        expected.append(x)
    options = {"step_size": step, "epsilon": 20, "relaxation": 0.9, "metric": "identity"}
    method = method_of(cp.Problem(cp.Minimize(lasso(cp.Variable(8)))), "averaged-forward-backward", **options)
    assert np.allclose(states(method, X0, 30), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("average", ["scalar", "hessian"])
def test_algorithm_1_with_a_variable_metric(average):
    metrics, steps = list(np.random.default_rng(2).uniform(0.3, 1, (4, 8))), [1 / LIPSCHITZ, 1.5 / LIPSCHITZ]
    x, expected = X0, []
    for k in range(20):
        u, step = metrics[min(k, 3)], steps[min(k, 1)]
        operator = 0.8 * (hessian_average(5, u) if average == "hessian" else EYE)
        x = x + operator @ (shrink(x - step * u * gradient(x), step * u) - x)
        expected.append(x)
    options = {"step_size": steps, "metric": metrics, "relaxation": 0.8, "average": average}
    options |= {"epsilon": 5} if average == "hessian" else {}
    method = method_of(cp.Problem(cp.Minimize(lasso(cp.Variable(8)))), "averaged-forward-backward", **options)
    assert np.allclose(states(method, X0, 20), expected, rtol=0, atol=1e-10)


def newton_step(x, slope, hessian, step):
    """x + Λ(p − x), where Λ inverts the B-differential of x − p."""
    half = x - step * slope
    differential = EYE - (np.abs(half) > step)[:, None] * (EYE - step * hessian)
    return x + np.linalg.solve(differential, shrink(half, step) - x)


def test_algorithm_1_takes_safeguarded_semismooth_newton_steps():
    variable, step = cp.Variable(8), 0.9 / LIPSCHITZ
    problem = cp.Problem(cp.Minimize(lasso(variable)))
    problem.solve(solver="CLARABEL")

    def envelope(x):
        p = shrink(x - step * gradient(x), step)
        model = np.sum((H @ x - Y) ** 2) / 2 + gradient(x) @ (p - x) + np.sum((p - x) ** 2) / (2 * step)
        return model + np.abs(p).sum()

    x = x0 = variable.value + X0
    expected = []
    for _ in range(10):
        p, trial = shrink(x - step * gradient(x), step), newton_step(x, gradient(x), HESSIAN, step)
        while envelope(trial) > envelope(x) - 0.1 * np.sum((p - x) ** 2) / (4 * step) + 1e-12:
            trial = (trial + p) / 2
        expected.append(x := trial)
    options = {"average": "newton", "step_size": step, "metric": "identity"}
    method = method_of(problem, "averaged-forward-backward", **options)
    assert np.allclose(states(method, x0, 10), expected, rtol=0, atol=1e-6)
    assert np.allclose(x, variable.value, atol=1e-5)


def test_the_safeguard_converges_where_pure_newton_steps_do_not():
    random, variable = np.random.default_rng(0), cp.Variable(30)
    h, y = random.normal(size=(10, 30)), random.normal(size=10)
    assert np.linalg.matrix_rank(h.T @ h) < 30  # so the first B-differential has no inverse
    problem = cp.Problem(cp.Minimize(cp.sum_squares(h @ variable - y) + 0.01 * cp.norm1(variable)))
    result = fp.solve(problem, algorithm="averaged-forward-backward", average="newton")
    assert result.status == "optimal" and result.iterations < 500 and fp.check(problem, result).ok


@pytest.mark.parametrize("average", ["hessian", "scalar"])
def test_algorithm_2_with_an_infimal_convolution(average):
    """h = ‖·‖₁ and l = 2‖·‖², so prox h* clips and ∇l*(d) = d/4."""
    tau, sigma, z = 0.8 / LIPSCHITZ, 0.3, np.arange(8.0) / 8
    operator = 0.9 * (hessian_average(30) if average == "hessian" else EYE)
    x, d, expected = X0, np.zeros(5), []
    for _ in range(40):
        q = np.clip(d + sigma * (L @ x - d / 4 - R), -1, 1)
        p = shrink(x - tau * (L.T @ (2 * q - d) + gradient(x) - z), tau)
        x, d = x + operator @ (p - x), d + 0.7 * (q - d)
        expected.append(np.concatenate([x, np.zeros(5), d]))
    v, w = cp.Variable(8), cp.Variable(5)
    problem = cp.Problem(cp.Minimize(lasso(v) - z @ v + cp.norm1(L @ v - R - w) + 2 * cp.sum_squares(w)))
    options = {"step_size": tau, "dual_step": sigma, "relaxation": 0.9, "dual_relaxation": 0.7}
    options |= {"average": average, "metric": "identity"} | ({"epsilon": 30} if average == "hessian" else {})
    method = method_of(problem, "averaged-primal-dual", **options)
    assert np.allclose(states(method, np.append(X0, np.zeros(5)), 40), expected, rtol=0, atol=1e-10)
    plan = fp.compile(problem, "averaged-primal-dual", **options)
    assert "5 entries are minimised out" in " ".join(str(plan).split())
    assert fp.check(problem, plan.solve()).ok


def test_algorithm_2_with_variable_metrics():
    metrics, sigmas = list(np.random.default_rng(2).uniform(0.3, 1, (3, 8))), [0.1, 0.2, 0.25, 0.3]
    tau, x, d, expected = 0.8 / LIPSCHITZ, X0, np.zeros(5), []
    v = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(lasso(v)), [L @ v <= R])
    options = {
        "step_size": tau,
        "dual_step": sigmas,
        "metric": [{v: u} for u in metrics],
        "average": "scalar",
    }
    method = method_of(problem, "averaged-primal-dual", **options)
    for k in range(30):
        u, u_d = tau * metrics[min(k, 2)], sigmas[min(k, 3)] * method.row_metric
        q = np.maximum(d + u_d * (L @ x - R), 0)
        x, d = shrink(x - u * (L.T @ (2 * q - d) + gradient(x)), u), q
        expected.append(x)
    assert np.allclose(states(method, X0, 30)[:, :8], expected, rtol=0, atol=1e-10)


def test_algorithm_2_takes_a_newton_step_in_both_variables():
    """With equalities R is affine, so one step solves the optimality conditions."""
    v = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(H @ v - Y) / 2), [L @ v == R])
    solution = np.linalg.solve(np.block([[HESSIAN, L.T], [L, np.zeros((5, 5))]]), np.append(H.T @ Y, R))
    method = method_of(problem, "averaged-primal-dual", average="newton")
    assert np.allclose(states(method, 3 * solution[:8] + 10 * X0, 2)[-1], solution, atol=1e-6)


@pytest.mark.parametrize("average", ["hessian", "newton"])
def test_algorithm_3(average):
    tau, gamma, variable = 0.7 / LIPSCHITZ, 8.0, cp.Variable(8)
    problem = cp.Problem(cp.Minimize(lasso(variable)), [variable >= -0.3, variable <= 0.4])
    fp.solve(cp.Problem(problem.objective))
    x = x0 = variable.value
    v, expected = np.clip(x, -0.3, 0.4), []
    d = x - v
    for _ in range(25):
        slope = gradient(x) + gamma * (x - v + d)
        if average == "newton":
            x = newton_step(x, slope, HESSIAN + gamma * EYE, tau)
        else:
            x = x + hessian_average(30) @ (shrink(x - tau * slope, tau) - x)
        v = np.clip(x + d, -0.3, 0.4)
        d = d + x - v
        expected.append(x)
    options = {"step_size": tau, "penalty": gamma, "metric": "identity", "average": average}
    method = method_of(
        problem, "averaged-admm", **options, **({"epsilon": 30} if average == "hessian" else {})
    )
    assert np.allclose(states(method, x0, 25)[:, :8], expected, rtol=0, atol=1e-7)


def test_the_defaults_meet_the_theorems():
    x, w, scales = cp.Variable(8), cp.Variable(5), 10 ** np.linspace(-1, 1, 8)
    fit = cp.sum_squares(H * scales @ x - Y) / 2
    hessian = scales[:, None] * HESSIAN * scales
    method = method_of(cp.Problem(cp.Minimize(fit + cp.norm1(x))), "averaged-forward-backward")
    states(method, X0, 1)
    roots = np.sqrt(method.steps)
    assert np.linalg.norm(roots[:, None] * hessian * roots, 2) < 2
    average = np.array([method.averaged(roots * unit, 0 * unit) / roots for unit in EYE])
    assert (
        np.allclose(average, average.T)
        and 0 < min(np.linalg.eigvalsh(average)) < np.linalg.norm(average, 2) <= 1
    )

    cost = fit + cp.norm1(L @ x - w) + cp.sum_squares(w) / 20
    method = method_of(cp.Problem(cp.Minimize(cost)), "averaged-primal-dual")
    for _ in islice(method.states(Start(np.zeros(13), None)), 70):
        roots, row_roots = np.sqrt(method.steps[:8]), np.sqrt(method.row_steps)
        steepest = max(np.linalg.norm(roots[:, None] * hessian * roots, 2), 10 * method.row_steps.max())
        assert 1 - np.linalg.norm(row_roots[:, None] * L * roots, 2) > steepest / 2


def zoo():
    x, w = cp.Variable(8), cp.Variable(5)
    fit, free = cp.sum_squares(H @ x - Y), cp.sum_squares(fp.matrix_free(aslinearoperator(H)) @ x - Y)
    yield fit + cp.norm1(x), [x >= -0.2, x <= 0.3]
    yield free + cp.norm(x), []
    yield fit, [x >= 0, cp.sum(x) == 1]
    yield cp.sum(cp.logistic(H @ x)) + cp.norm(x - 1), [cp.norm(x) <= 1]
    yield cp.log_sum_exp(H @ x) + cp.quad_form(x, HESSIAN) + cp.tv(x) - x[0], []
    yield cp.sum(cp.huber(H @ x - Y)) + cp.norm(L @ x - w) + cp.sum_squares(w) + cp.norm1(w), [w <= 0.1]


@pytest.mark.parametrize("average", ["hessian", "newton"])
@pytest.mark.parametrize("algorithm", ["averaged-forward-backward", "averaged-primal-dual", "averaged-admm"])
def test_they_solve_the_models_that_they_fit(algorithm, average):
    solved = 0
    for cost, constraints in zoo():
        problem = cp.Problem(cp.Minimize(cost), constraints)
        if algorithm not in fp.compile(problem).applicable:
            with pytest.raises(
                fp.ModelError, match=r"does not fit this model: .* These do: .*averaged-primal-dual"
            ):
                fp.compile(problem, algorithm)
            continue
        result = fp.solve(problem, algorithm=algorithm, average=average, warm_start=False)
        assert result.status == "optimal" and result.algorithm == algorithm and fp.check(problem, result).ok
        assert result.iterations < (150 if average == "newton" else 5000)
        solved += 1
    assert solved >= 4


def test_plain_steps_take_over_from_an_average_that_makes_no_progress():
    x = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(lasso(x)), [L @ x <= R])
    plan = fp.compile(problem, "averaged-primal-dual", epsilon=1e-9, step_size=0.5 / LIPSCHITZ)
    result = plan.solve(max_iter=20_000)
    assert result.status == "optimal" and fp.check(plan.problem, result).ok


def test_prox_derivatives_match_differences():
    random = np.random.default_rng(0)
    for cost, constraints in islice(zoo(), 3):
        method = method_of(cp.Problem(cp.Minimize(cost), constraints), "averaged-forward-backward")
        method.choose(0)
        v, direction = 0.2 * random.normal(size=(2, 8))
        difference = (method.g.prox(v + 1e-7 * direction) - method.g.prox(v)) / 1e-7
        assert difference.any() and np.allclose(
            prox_derivative(method.g, v)(direction), difference, atol=1e-5
        )


@pytest.mark.parametrize("average", ["hessian", "newton"])
def test_models_without_a_solution_get_their_status(average):
    x, options = cp.Variable(8), {"algorithm": "averaged-primal-dual", "average": average}
    assert (
        fp.solve(cp.Problem(cp.Minimize(lasso(x)), [L @ x >= 1, L[0] @ x <= 0]), **options).status
        == "infeasible"
    )
    assert fp.solve(cp.Problem(cp.Minimize(cp.sum(x)), [L @ x >= 1]), **options).status == "unbounded"


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        ("averaged-forward-backward", {"step_size": 2.1 / LIPSCHITZ, "metric": "identity"}, "2/L"),
        ("averaged-forward-backward", {"step_size": [1e-3, 9.0]}, "At step 2"),
        ("averaged-forward-backward", {"relaxation": 1.2}, r"relaxation in \(0, 1\]"),
        ("averaged-forward-backward", {"average": "Newton"}, "Did you mean 'newton'"),
        ("averaged-forward-backward", {"average": "newton", "epsilon": 1}, "no part"),
        ("averaged-forward-backward", {"metric": np.ones(3)}, "shape"),
        ("averaged-forward-backward", {"metric": -np.ones(8)}, "positive"),
        ("averaged-forward-backward", {"metric": {cp.Variable(8): np.ones(8)}}, "no real variable"),
        ("averaged-forward-backward", {"mapping": "projection"}, "These do: identity"),
        ("averaged-primal-dual", {"step_size": 1e-3, "dual_step": 1e4}, "too long"),
        ("averaged-primal-dual", {"step_size": 10}, "too long"),
        ("averaged-admm", {"penalty": 0}, "penalty in"),
        ("averaged-admm", {"dual_step": 1}, "goes with algorithm='averaged-primal-dual'"),
        (None, {"average": "newton"}, "goes with algorithm='averaged-forward-backward'"),
    ],
)
def test_what_leaves_the_theorems_is_refused(algorithm, options, message):
    x = cp.Variable(8)
    with pytest.raises(fp.ModelError, match=message):
        fp.compile(cp.Problem(cp.Minimize(lasso(x)), [x >= 0]), algorithm, **options)
