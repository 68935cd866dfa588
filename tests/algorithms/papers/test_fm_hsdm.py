"""FM-HSDM against recursions (13), (46), (47) and (48) of Slavakis and Yamada."""

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.driver.candidate import Start

RANDOM = np.random.default_rng(0)
H, Y = RANDOM.normal(size=(12, 8)), RANDOM.normal(size=12)
A, B, X0 = RANDOM.normal(size=(3, 8)), RANDOM.normal(size=3), RANDOM.normal(size=8)
LIPSCHITZ = np.linalg.norm(H, 2) ** 2


def gradient(x):
    return H.T @ (H @ x - Y)


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def recursion(t, grad, prox, alpha, step, x, count, third=False):
    def t_alpha(x):
        return alpha * t(x) + (1 - alpha) * x

    def slope(x):
        return grad(t_alpha(x) if third else x)

    half = t_alpha(x) - step * slope(x)
    for _ in range(count):
        following = prox(half, step)
        half = half - (t_alpha(x) - step * slope(x)) + (t(following) - step * slope(following))
        x = following
        yield x


def method_of(plan):
    method = plan.chooser.first.algorithm
    return getattr(method, "inner", method)


def iterates(plan, x0, count):
    """In the scaled variables, which T acts on."""
    method = method_of(plan)
    state = method.begin(Start(x0, None))
    for age in range(count):
        method.mix(state, state.copy(), age)
        yield state[: method.size] / np.sqrt(method.set.steps)


def compiled(fitted, rough, algorithm="fm-hsdm", **options):
    x = cp.Variable(8)
    cost = (cp.sum_squares(H @ x - Y) / 2 if fitted else 0) + (cp.norm1(x) if rough else 0)
    options = {"accelerate": False, **options} if algorithm == "fm-hsdm" else options
    return fp.compile(cp.Problem(cp.Minimize(cost), [A @ x == B]), algorithm, metric="identity", **options)


@pytest.mark.parametrize("mapping", ["projection", "landweber", "row-projections", "normal-projections"])
@pytest.mark.parametrize("alpha", [0.5, 0.8])
@pytest.mark.parametrize(
    ("smooth", "rough"), [(True, True), (True, False), (False, True)], ids=["13", "46", "47"]
)
def test_it_is_the_papers_recursion(smooth, rough, alpha, mapping):
    step = 1.9 * (1 - alpha) / LIPSCHITZ if smooth else 0.7
    plan = compiled(smooth, rough, mapping=mapping, alpha=alpha, step_size=step)
    grad, prox = gradient if smooth else np.zeros_like, shrink if rough else lambda v, _: v
    expected = list(recursion(plan.mapping, grad, prox, alpha, step, X0, 40))
    assert np.allclose(list(iterates(plan, X0, 40)), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("mapping", ["projection", "landweber"])
@pytest.mark.parametrize("alpha", [0.5, 0.7])
def test_the_third_variant_is_recursion_48(alpha, mapping):
    step = 1.9 * (1 - alpha) ** 2 / LIPSCHITZ
    plan = compiled(True, False, "fm-hsdm-iii", mapping=mapping, alpha=alpha, step_size=step)
    expected = list(recursion(plan.mapping, gradient, lambda v, _: v, alpha, step, X0, 40, third=True))
    assert np.allclose(list(iterates(plan, X0, 40)), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("smooth", "step"), [("all", 0.099), ("none", 100.0)])
def test_problem_65_runs_on_three_copies_as_in_the_paper(smooth, step):
    p, unit, x = np.linspace(1, 10, 8), np.eye(8)[0], cp.Variable(8)
    problem = cp.Problem(cp.Minimize(p @ x**2 / 2), [cp.norm(x - 2 * unit) <= 1, cp.norm(x) <= 2])
    plan = fp.compile(problem, "fm-hsdm", smooth=smooth, step_size=step, accelerate=False)

    def ball(v, centre, radius):
        return centre + (v - centre) * radius / max(np.linalg.norm(v - centre), radius)

    def prox(v, step):
        first = v[0] if smooth == "all" else v[0] / (1 + step * p)
        return np.array([first, ball(v[1], 2 * unit, 1), ball(v[2], 0, 2)])

    def grad(v):
        return np.array([p * v[0] * (smooth == "all"), 0 * p, 0 * p])

    expected = recursion(lambda v: np.tile(v.mean(0), (3, 1)), grad, prox, 0.5, step, np.tile(X0, (3, 1)), 30)
    assert plan.mapping.name == "consensus"
    assert np.allclose([z[:8] for z in iterates(plan, X0, 30)], [v[0] for v in expected], rtol=0, atol=1e-10)
    assert fp.check(problem, plan.solve()).ok


@pytest.mark.parametrize("mapping", ["projection", "landweber", "sandwich"])
@pytest.mark.parametrize("alpha", [0.5, 0.75])
def test_the_iterates_are_fejer_monotone_in_the_theta_norm(alpha, mapping):
    plan = compiled(True, True, mapping=mapping, alpha=alpha)
    t, xs = plan.mapping, np.array(list(iterates(plan, X0, 6000)))
    assert fp.check(plan.problem, plan.solve()).ok
    assert np.allclose(xs[-1], plan.problem.variables()[0].value, atol=1e-4)
    q = np.array([t(unit) - t(np.zeros(8)) for unit in np.eye(8)])
    values, vectors = np.linalg.eigh(np.eye(8) - q)
    root = vectors * np.sqrt(np.where(values > 1e-9, values, 0)) @ vectors.T
    vs = (1 - alpha) * np.cumsum((xs - np.linalg.lstsq(A, B)[0]) @ root, axis=0)
    dx, dv = xs - xs[-1], vs - vs[-1]
    theta = np.sum(dx @ (alpha * q + (1 - alpha) * np.eye(8)) * dx, axis=1) + np.sum(dv**2, axis=1) / (
        1 - alpha
    )
    assert np.all(np.diff(theta[1:]) <= 1e-10) and theta[300] < theta[1] / 100


@pytest.mark.parametrize(
    ("algorithm", "options", "power"),
    [("fm-hsdm", {}, 1), ("fm-hsdm", {"accelerate": False, "alpha": 0.9}, 1), ("fm-hsdm-iii", {}, 2)],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_meet_the_theorem_throughout_a_run(algorithm, options, power, seed):
    random, x = np.random.default_rng(seed), cp.Variable(90)
    h, a = random.normal(size=(120, 90)) * 10 ** random.uniform(-1, 1, 90), random.normal(size=(9, 90))
    plan = fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(h @ x - 1)), [a @ x == 1]), algorithm, **options)
    method, steps = method_of(plan), []
    plan.solve(max_iter=300, callback=lambda _: steps.append(method.step_size))
    lipschitz = 2 * np.linalg.norm(h * np.sqrt(method.set.x_steps), 2) ** 2
    assert 0.5 <= method.alpha < 1 and 0 < max(steps) < 2 * (1 - method.alpha) ** power / lipschitz


@pytest.mark.parametrize("options", [{"algorithm": "fm-hsdm-iii"}, {"algorithm": "fm-hsdm", "smooth": "all"}])
def test_a_pinned_variable_serves_as_the_hyperplane_of_problem_66(options):
    p, x, level = np.linspace(1, 10, 8), cp.Variable(8), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(p @ x**2), [x[0] == level])
    plan = fp.compile(problem, mapping="hyperplane", **options)
    assert "x" not in str(plan).split("proxed")[1].split("affine set")[0] and "1 row" in str(plan)
    for level.value in (1.0, 3.0):
        x.value = X0
        assert plan.solve(tol=1e-8).status == "optimal"
        assert np.allclose(x.value, level.value * np.eye(8)[0], atol=1e-5)
        assert problem.constraints[0].dual_value == pytest.approx(-2 * level.value)
    assert plan.solve().iterations == 1


@pytest.mark.parametrize(
    ("rough", "algorithm", "options", "message"),
    [
        (
            True,
            "fm-hsdm-iii",
            {},
            r"only Lipschitz gradients and equalities.*piecewise linear.*These do: .*fm-hsdm",
        ),
        (False, "fm-hsdm-iii", {"step_size": 0.51 / LIPSCHITZ}, r"2\(1 − α\)²/L"),
        (False, "fm-hsdm-iii", {"accelerate": True}, "takes no option"),
        (True, "fm-hsdm", {"step_size": 1.01 / LIPSCHITZ}, "step_size <"),
        (True, "fm-hsdm", {"step_size": float("nan")}, "step_size in"),
        (True, "fm-hsdm", {"alpha": 0.4}, r"alpha in \[0.5, 1\)"),
        (True, "fm-hsdm", {"alpha": "half"}, "alpha in"),
        (True, "fm-hsdm", {"smooth": "al"}, "Did you mean 'all'"),
    ],
)
def test_what_leaves_the_theorem_is_refused(rough, algorithm, options, message):
    with pytest.raises(fp.ModelError, match=message):
        compiled(True, rough, algorithm, **options)


def test_the_papers_step_is_accepted_at_full_size():
    p, x = np.append(np.random.default_rng(0).uniform(1, 10, 9999), 10), cp.Variable(10_000)
    problem = cp.Problem(cp.Minimize(p @ x**2 / 2), [cp.norm(x) <= 2])
    assert "λ = 0.099;" in str(fp.compile(problem, "fm-hsdm", smooth="all", step_size=0.099))
