import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from small_zoo import ZOO, assert_solved

import fpmodel as fp


def large_models():
    random = np.random.default_rng(0)
    A, x, X = random.normal(size=(200, 1000)), cp.Variable(1000), cp.Variable((80, 80))
    S, long = cp.Variable((120, 120), symmetric=True), cp.Variable(5000)
    signal = random.normal(size=5000)
    return {
        "lasso": (cp.sum_squares(A @ x - 1) + cp.norm1(x), []),
        "entropy": (-cp.sum(cp.entr(x)), [A[:20] @ x == A[:20].mean(axis=1), cp.sum(x) == 1]),
        "linear program": (cp.sum(x), [A @ x == 1, x >= 0]),
        "image": (cp.sum_squares(X - random.random(X.shape)) + cp.tv(X), []),
        "steps": (cp.sum_squares(long - signal) + cp.tv(long), []),
        "trend": (cp.sum_squares(long - signal) + cp.norm1(cp.diff(long, 2)), []),
        "precision": (cp.trace(S) - cp.log_det(S) + cp.norm1(S), []),
        "three norms": (cp.normNuc(X) + cp.norm1(X - 1) + cp.sum(cp.norm(X, 2, axis=0)), []),
    }


@pytest.mark.parametrize(
    ("name", "algorithm", "mapping"),
    [
        ("lasso", "forward-backward", "identity"),
        ("entropy", "douglas-rachford", "projection"),
        ("linear program", "interior-point", "projection"),
        ("image", "primal-dual", "landweber"),
        ("steps", "forward-backward", "identity"),
        ("trend", "interior-point", "projection"),
        ("precision", "douglas-rachford", "consensus"),
        ("three norms", "douglas-rachford", "consensus"),
    ],
)
def test_auto_follows_the_structure(name, algorithm, mapping):
    cost, constraints = large_models()[name]
    plan = fp.compile(cp.Problem(cp.Minimize(cost), constraints))
    assert (plan.algorithm, plan.mapping.name) == (algorithm, mapping)


@pytest.mark.parametrize("name", ZOO)
def test_the_printed_plan_fits_a_screen_and_says_why(name):
    plan = fp.compile(ZOO[name]())
    lines = str(plan).splitlines()
    assert len(lines) <= 28
    assert max(map(len, lines)) <= 100
    titles = [line[:12].strip() for line in lines if line[0] != " "]
    assert ("T" in titles) == (plan.algorithm in ("primal-dual", "douglas-rachford", "fm-hsdm"))
    assert ("step" in titles) == (plan.algorithm not in ("interior-point", "newton-multiplier"))
    assert [title for title in titles if title not in ("T", "step")] == [
        "variables",
        "smooth",
        "proxed",
        "affine set",
        "algorithm",
        "step sizes",
        "step cost",
        "runners-up",
    ]
    assert all(
        other in str(plan) for other in ("forward-backward", "fm-hsdm", "primal-dual", "douglas-rachford")
    )


def test_the_printed_plan_uses_the_users_names():
    rows = {line[:12].strip(): line[12:] for line in str(fp.compile(ZOO["lasso"]())).splitlines()}
    assert rows["variables"] == "x[50]"
    assert "sum_squares" in rows["smooth"]
    assert rows["proxed"].startswith("norm1(x)")


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"mapping": "hyperplane"}, r"15 rows, not one.*These do:.*projection"),
        ({"mapping": "fft"}, r"no map .* is a convolution"),
        (
            {"algorithm": "douglas-rachford", "mapping": "landweber"},
            r"needs a projection.*These do:.*resolvent",
        ),
        ({"algorithm": "primal_dual"}, r"Did you mean 'primal-dual'"),
        ({"mapping": "landwebber"}, r"Did you mean 'landweber'"),
        ({"backend": "nunpy"}, r"Did you mean 'numpy'"),
        ({"max_iters": 5}, r"Did you mean 'max_iter'"),
        ({"algorithm": "primal-dual", "alpha": 0.7}, r"takes no option 'alpha'"),
        ({"accelerate": "no"}, r"accelerate must be True or False"),
        ({"tol": 0}, r"tol must be"),
        ({"max_iter": 2.5}, r"max_iter must be"),
    ],
)
def test_a_choice_that_does_not_fit_is_refused(choice, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.solve(ZOO["basis_pursuit"](), **choice)


def test_a_stalling_first_stage_hands_over_to_newton():
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(60, 30)))[0]
    A = basis * np.geomspace(1, 1e-5, 30) @ np.linalg.qr(random.normal(size=(30, 30)))[0]
    x = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - random.normal(size=60))), [x >= -100])
    plan = fp.compile(problem)
    result = plan.solve(tol=1e-9)
    assert plan.algorithm == "forward-backward"
    assert result.algorithm in ("newton-multiplier", "interior-point")
    assert result.iterations < 2000
    assert_solved(problem, result)


def stages_run(problem, **options):
    """The plan, its result, and the names of the stages that its solves reach."""
    plan, reached = fp.compile(problem), []
    offered = plan.chooser.stages

    def watched(warm=False):
        for stage in offered(warm):
            reached.append(stage.name)
            yield stage

    plan.chooser.stages = watched
    return plan, plan.solve(**options), reached


def sparse_counts(random):
    paths = sp.random_array((2000, 700), density=0.03, rng=random).tocsr()
    x = cp.Variable(700, nonneg=True)
    counts = random.poisson(paths @ random.gamma(1, 3, 700) + 0.5)
    return cp.Problem(cp.Minimize(cp.sum(paths @ x) - counts @ cp.log(paths @ x + 0.5)))


def test_a_pilot_that_converges_is_kept_and_no_rival_is_priced():
    plan, result, reached = stages_run(sparse_counts(np.random.default_rng(0)), tol=1e-4)
    assert (result.status, set(reached)) == ("optimal", {"primal-dual"})
    assert "interior-point" not in plan.chooser._options


def stiff_fit(random):
    """Its pilot crawls, since a chain of second differences is ill-conditioned."""
    x, seen = cp.Variable(300, nonneg=True), 1 + random.random(300)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - seen) + 1e3 * cp.sum_squares(cp.diff(x, 2))))


def test_a_pilot_that_lags_hands_over_after_a_small_share_of_the_work():
    _, result, reached = stages_run(stiff_fit(np.random.default_rng(0)), tol=1e-9)
    assert reached[0] == "forward-backward" and result.status == "optimal"
    assert result.algorithm != reached[0] and result.iterations < 300


def test_a_plan_stops_retrying_a_pilot_that_keeps_failing():
    random = np.random.default_rng(0)
    plan, _, reached = stages_run(stiff_fit(random), tol=1e-9)
    pilots = 0
    for _ in range(12):
        reached.clear()
        plan.problem.variables()[0].value = random.random(300)
        assert plan.solve(tol=1e-9).status == "optimal"
        pilots += "forward-backward" in reached
    assert 1 <= pilots <= 3
