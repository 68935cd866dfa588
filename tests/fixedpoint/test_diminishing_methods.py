"""Iiduka's methods, iterate by iterate against their recursions in plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from fixed_point_zoo import to_ball, units

import fpmodel as fp
from fpmodel.fixedpoint.methods import PAPER_METHODS

STEPS, SIZE = 12, 6
rng = np.random.default_rng(0)
START, diagonal, linear = rng.uniform(0, 1, SIZE), np.arange(1.0, SIZE + 1), rng.standard_normal(SIZE)
centre = 2 * np.eye(SIZE)[0]
weights, targets = rng.uniform(0.1, 1, (3, SIZE)), rng.uniform(-3, 3, (3, SIZE))
normals, anchors = units(rng, 3, SIZE), rng.uniform(-1, 1, (3, SIZE))


def iterates(problem, **options):
    seen, (x,) = [], problem.variables()
    fp.solve(
        problem,
        max_iter=STEPS,
        check_every=1,
        start=START,
        callback=lambda _: seen.append(x.value),
        **options,
    )
    return np.array(seen)


def smooth_model():
    x = cp.Variable(SIZE)
    T = fp.project(cp.norm(x) <= 2) @ fp.project(cp.norm(x - centre) <= 1)
    return cp.Problem(cp.Minimize(0.5 * diagonal @ cp.square(x) + linear @ x), [fp.fixed_point(T, x)])


def gradient(x):
    return diagonal * x + linear


def N(x):
    return to_ball(to_ball(x, centre), radius=2)


@pytest.mark.parametrize(
    ("name", "options", "first", "second"),
    [
        ("hsdm", {}, 0, 0),
        ("hcgm", {"delta": (0.9, 0.1)}, 0.9, 0),
        ("htcgm", {"delta1": (0.9, 0.1), "delta2": lambda n: 0.4 / (n + 1) ** 0.1}, 0.9, 0.4),
    ],
)
def test_hybrid_descent(name, options, first, second):
    x, d, expected = START, -gradient(START), []
    for n in range(STEPS):
        x = N(x + 0.05 / np.sqrt(n + 1) * d)
        d = -gradient(x) + (first * d - second * gradient(x)) / (n + 1) ** 0.1
        expected.append(x)
    found = iterates(smooth_model(), algorithm=name, mu=0.05, alpha=(1, 0.5), **options)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_accelerated_hsdm():
    x, df, expected = START, -gradient(START), []
    dN = N(x + 0.05 * df) - (x + 0.05 * df)
    for n in range(STEPS):
        y = to_ball(x + 0.05 / np.sqrt(n + 1) * df, radius=1.5)
        dN = N(y) - y + dN / (n + 1) + 0.5 * (N(y) - y) / (n + 1)
        x = to_ball(y + 0.8 * dN, radius=1.5)
        df = -gradient(x) + (df - 0.3 * gradient(x)) / (n + 1) ** 0.01
        expected.append(x)
    sequences = {
        "alpha": (1, 0.5),
        "beta1": (1, 1),
        "beta2": (0.5, 1),
        "delta1": (1, 0.01),
        "delta2": (0.3, 0.01),
    }
    found = iterates(smooth_model(), algorithm="accelerated-hsdm", mu=0.05, gamma=0.8, bound=1.5, **sequences)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("formula", ["FR", "PRP", "HS", "DY"])
def test_conjugate_gradient_formulas(formula):
    x, d, expected = START, -gradient(START), []
    for n in range(STEPS):
        old, x = gradient(x), N(x + 0.05 / np.sqrt(n + 1) * d)
        g = gradient(x)
        u, v = d @ (g - 1.02 * old), g @ (g - 1.03 * old)
        d = (
            -g
            + {"FR": g @ g / (old @ old), "PRP": v / (old @ old), "HS": v / u, "DY": g @ g / u}[formula] * d
        )
        expected.append(x)
    options = {"mu": 0.05, "alpha": (1, 0.5), "formula": formula, "eta": 0.02, "kappa": 0.03}
    with pytest.warns(UserWarning, match="may not converge"):
        np.testing.assert_allclose(
            iterates(smooth_model(), algorithm="hcgm", **options), expected, atol=1e-10
        )


@pytest.mark.parametrize(
    ("name", "order"),
    [(name, order) for name in PAPER_METHODS[4:7] for order in ("cyclic", "shuffled")]
    + [(PAPER_METHODS[7], None)],
)
def test_incremental_methods(name, order):
    def T(i, x):
        return (x + to_ball(x - max(normals[i] @ x + 0.1, 0) * normals[i])) / 2

    def prox(i, x, gamma):
        return targets[i] + np.sign(x - targets[i]) * np.maximum(
            np.abs(x - targets[i]) - gamma * weights[i], 0
        )

    def descend(i, x, gamma):
        return x - gamma * weights[i] * np.sign(x - targets[i])

    x, expected, shuffler = START, [], np.random.default_rng(5)
    for n in range(STEPS):
        gamma, alpha = 0.3 / (n + 1) ** 0.25, 0.2 / (n + 1) ** 0.5
        for i in shuffler.permutation(3) if order == "shuffled" else range(3) if order else ():
            if name == "halpern-incremental":
                x = to_ball(alpha * anchors[i] + (1 - alpha) * T(i, prox(i, x, gamma)))
            else:
                x = to_ball(
                    0.4 * x + 0.6 * T(i, (prox if name == "km-incremental" else descend)(i, x, gamma))
                )
        if not order:
            x = np.mean([to_ball(0.4 * x + 0.6 * T(i, descend(i, x, gamma))) for i in range(3)], axis=0)
        expected.append(x)

    z = cp.Variable(SIZE)
    ball = fp.project(cp.norm(z) <= 1)
    problem = cp.Problem(
        cp.Minimize(sum(w @ cp.abs(z - t) for w, t in zip(weights, targets, strict=True))),
        [fp.fixed_point(ball @ fp.project(normal @ z <= -0.1), z) for normal in normals],
    )
    options = {"alpha": (0.2, 0.5), "anchors": anchors} if name == "halpern-incremental" else {"alpha": 0.4}
    options |= {"order": order, "seed": 5} if order else {}
    found = iterates(problem, algorithm=name, gamma=(0.3, 0.25), bound=ball, **options)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.filterwarnings("error", "ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PAPER_METHODS)
def test_defaults_converge_with_every_kind_of_constraint(name):
    X, t, u = cp.Variable((2, 2)), cp.Variable(nonneg=True), cp.Variable(2)
    constraints = [
        cp.sum(X) <= 1 + t,
        fp.fixed_point(fp.Operator(np.transpose), X),
        fp.fixed_point(fp.project(cp.norm(u) <= 1), X[0] + 0.5),
        fp.argmin(cp.square(X[1, 1] - 1)),
    ]
    problem = cp.Problem(
        cp.Maximize(-cp.sum_squares(X - np.array([[1, 2], [0, 3]])) - cp.square(t + 1)), constraints
    )
    best = fp.solve(problem).value
    result = fp.solve(problem, algorithm=name, max_iter=1000, warm_start=False)
    assert (result.status, result.algorithm, result.iterations) == ("user_limit", name, 1000)
    assert result.value == pytest.approx(best, rel=0.05)
    assert result.history[-1].value == pytest.approx(result.value)
    assert name in str(fp.compile(problem, algorithm=name))


@pytest.mark.parametrize("name", PAPER_METHODS)
def test_optimal_needs_evidence(name):
    """Steps so short that nothing moves prove nothing, and a loose tolerance that is met is met truly."""
    x = cp.Variable(SIZE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3 * linear)), [cp.norm(x) <= 1])
    short = {"mu": 1e-12} if name in PAPER_METHODS[:4] else {"gamma": (1e-12, 0.25)}
    assert fp.solve(problem, algorithm=name, max_iter=100, **short).status == "user_limit"
    result = fp.solve(problem, algorithm=name, tol=1e-3)
    assert result.status == "optimal"
    assert fp.check(problem, result, tol=3e-3).ok


@pytest.mark.parametrize("name", ["hsdm", "km-incremental"])
def test_no_common_fixed_point(name):
    x = cp.Variable(2)
    for constraints in ([x >= 1, x <= 0], [fp.fixed_point(fp.Operator(lambda v: v + 1), x)]):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
        assert fp.solve(problem, algorithm=name, max_iter=50).status == "infeasible"


@pytest.mark.parametrize("name", PAPER_METHODS[4:])
def test_each_user_has_a_bound_of_its_own(name):
    """The steps are too short to matter, so a round applies just the bounds."""
    z = cp.Variable(SIZE)
    problem = cp.Problem(cp.Minimize(cp.norm1(z - 9) + cp.norm1(z - 7)), [z >= -9])
    options = {"gamma": (1e-13, 0.25), "bound": [fp.project(z <= 0.3), 0.5]}
    first = np.minimum(START, 0.3)
    expected = (first + to_ball(START, radius=0.5)) / 2 if "parallel" in name else to_ball(first, radius=0.5)
    np.testing.assert_allclose(iterates(problem, algorithm=name, **options)[0], expected, atol=1e-4)
    with pytest.raises(fp.ModelError, match="each of the 2 users"):
        fp.solve(problem, algorithm=name, bound=[1.0, 2.0, 3.0])


def test_a_start_for_several_variables():
    x, t = cp.Variable(2, name="x"), cp.Variable(name="t")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(t)), [x >= t])
    fp.solve(problem, algorithm="hsdm", start=[np.array([1.0, 2.0]), 3.0], max_iter=0)
    assert (x.value.tolist(), t.value) == ([1, 2], 3)
    with pytest.raises(fp.ModelError, match="list of arrays, for x, t"):
        fp.solve(problem, algorithm="hsdm", start=np.ones(3))


def test_failed_assumptions_are_refused():
    x = cp.Variable(3)
    for name, cost, message in [
        ("hsdm", cp.sum_squares(x) + cp.norm1(x), "Lipschitz gradient.*km-incremental"),
        ("accelerated-hsdm", cp.sum_squares(x[:2]), "strongly convex"),
        ("hcgm", cp.sum_squares(np.ones((5, 3)) @ x), "strongly convex"),
        ("km-incremental", -cp.sum(cp.entr(x)), "finite everywhere"),
    ]:
        with pytest.raises(fp.ModelError, match=message):
            fp.compile(cp.Problem(cp.Minimize(cost), [x >= 0]), algorithm=name)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hsdm", {"alfa": 0.1}, "Did you mean 'alpha'"),
        ("hsdm", {"mu": -1}, "positive"),
        ("hsdm", {"alpha": 2}, r"\(0, 1\]"),
        ("hsdm", {"alpha": "fast"}, "a pair"),
        ("hsdm", {"alpha": lambda n: 0.5 - n}, "at n = 1"),
        ("hsdm", {"start": np.ones(2)}, "shape"),
        ("hsdm", {"mapping": "projection"}, "no mapping"),
        ("hcgm", {"formula": "XY"}, "FR, PRP, HS, DY"),
        ("hcgm", {"eta": 0.1}, "with `formula`"),
        ("km-incremental", {"order": "backwards"}, "cyclic, shuffled"),
        ("halpern-incremental", {"anchors": [START]}, "each of the 2 users"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.solve(smooth_model(), algorithm=name, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hsdm", {"alpha": 0.5}),
        ("hsdm", {"mu": 1.0}),
        ("htcgm", {"delta1": 0.5}),
        ("accelerated-hsdm", {"beta1": (1, 0.1)}),
        ("halpern-incremental", {"gamma": (1, 0.6)}),
        ("km-incremental", {"gamma": (1, 2)}),
    ],
)
def test_options_outside_the_theorem_warn(name, options):
    with pytest.warns(UserWarning, match="may not converge"):
        assert "guarantee   none" in str(fp.compile(smooth_model(), algorithm=name, **options))
