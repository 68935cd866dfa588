"""Every mapping is in Slavakis and Yamada's class, and those of their appendix follow its formulas."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import fpmodel as fp
from fpmodel.compiler.paper_mappings import ALL_MAPPINGS, SADDLE_MAPPINGS


def affine_parts(mapping):
    shift = mapping(np.zeros(mapping.size))
    return np.array([mapping(unit) - shift for unit in np.eye(mapping.size)]).T, shift


def scaled_system(mapping):
    """A and b, on the vectors that T takes."""
    rows, scales = mapping.set, np.sqrt(mapping.set.steps)
    b = -rows.residual(np.zeros(rows.size))
    return np.array([rows.residual(unit * scales) + b for unit in np.eye(rows.size)]).T, b


def dependent_rows(random, height, width, rank):
    return random.normal(size=(height, rank)) @ random.normal(size=(rank, width))


def models(seed):
    random, x = np.random.default_rng(seed), cp.Variable(12)
    point, cost = random.normal(size=12), cp.norm1(x)
    full, dependent = random.normal(size=(5, 12)), dependent_rows(random, 7, 12, 3)
    tall = dependent_rows(random, 20, 12, 6)
    uneven = dependent * 10 ** random.uniform(-2, 2, (7, 1)) * 10 ** random.uniform(-1, 1, 12)
    for matrix in (full[:1], full, dependent, tall, uneven, np.vstack([full, full[:2], np.zeros(12)])):
        yield cp.Problem(cp.Minimize(cost), [matrix @ x == matrix @ point])
    yield cp.Problem(cp.Minimize(cost))
    yield cp.Problem(cp.Minimize(cost + cp.norm(x - 1) + cp.norm(x[:5], "inf")))
    both = [full @ x == full @ point, dependent @ x == dependent @ point, tall @ x <= 1]
    yield cp.Problem(cp.Minimize(cp.norm(full @ x - 1)), both)
    yield cp.Problem(cp.Minimize(cp.norm(cp.diff(x, 2)) + cost), [cp.sum(x) == 1, 2 * cp.sum(x) == 2])
    yield cp.Problem(cp.Minimize(cp.norm(cp.convolve(random.normal(size=3), x) - 1) + cost))
    signal, image = cp.Variable(70), cp.Variable((8, 9))
    yield cp.Problem(cp.Minimize(cp.norm1(cp.diff(signal, 2)) + cp.norm1(signal)))
    yield cp.Problem(cp.Minimize(cp.tv(image) + cp.sum_squares(image - 1)))
    for matrix in (full, dependent):
        inner = fp.argmin(cp.sum_squares(tall @ x - random.normal(size=20)), [matrix @ x == matrix @ point])
        yield cp.Problem(cp.Minimize(cost), [inner])


def fitting_plans(name, seed, **options):
    for problem in models(seed):
        if any(not one.is_dcp() for one in problem.constraints) == (name in SADDLE_MAPPINGS):
            try:
                yield fp.compile(problem, algorithm="fm-hsdm", mapping=name, **options)
            except fp.ModelError as error:
                assert "does not fit" in str(error)


VARIANTS = [
    *((name, {}) for name in ALL_MAPPINGS),
    ("landweber", {"mu": 0.6}),
    ("resolvent", {"gamma": 0.3}),
    ("average", {"parts": ["landweber", "projection", "row-projections"], "weights": [0.2, 0.3, 0.5]}),
    ("sandwich", {"parts": ["row-projections", "landweber", "averaged-projections"]}),
]


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_q_is_symmetric_between_zero_and_one_and_fixes_the_affine_set(name, options):
    mappings = [plan.mapping for seed in range(2) for plan in fitting_plans(name, seed, **options)]
    assert mappings
    for mapping in mappings:
        assert mapping.name == name and mapping.describe() and mapping.cost > 0
        (q, shift), (a, b) = affine_parts(mapping), scaled_system(mapping)
        assert np.abs(q - q.T).max() < 1e-6
        values = np.linalg.eigvalsh((q + q.T) / 2)
        assert values[0] > -1e-6 and values[-1] < 1 + 1e-6
        if not b.size:
            assert np.array_equal(q, np.eye(mapping.size))
            continue
        lengths = np.linalg.norm(a, axis=1) + 1e-300
        a, b = a / lengths[:, None], b / lengths
        solution, along = np.linalg.lstsq(a, b, rcond=1e-10)[0], scipy.linalg.null_space(a, 1e-10)
        assert np.allclose(q @ solution + shift, solution, atol=1e-6)
        assert np.allclose(q @ along, along, atol=1e-6)
        # Every direction that leaves the set shrinks, so there is no other fixed point.
        across = scipy.linalg.orth(a.T, 1e-10)
        assert np.linalg.eigvalsh(across.T @ (np.eye(mapping.size) - q) @ across)[0] > 1e-13


RANDOM = np.random.default_rng(3)
A, A0 = dependent_rows(RANDOM, 6, 8, 4), RANDOM.normal(size=(2, 8))
B, B0 = RANDOM.normal(size=6), RANDOM.normal(size=2)  # A x = B has no solution


def euclidean(constraints, x, mapping, **options):
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), constraints)
    return fp.compile(problem, algorithm="fm-hsdm", mapping=mapping, metric="identity", **options).mapping


def onto(a, b):
    a = np.atleast_2d(a)
    return lambda z: z - np.linalg.pinv(a) @ (a @ z - b)


def mean_of_planes(a, b, weights, relaxation):
    return lambda z: (
        (1 - relaxation) * z
        + relaxation * sum(w * onto(row, level)(z) for w, row, level in zip(weights, a, b, strict=True))
    )


def landweber(a, b, mu, rho):
    return lambda z: z - mu / rho * a.T @ (a @ z - b)


def resolvent(a, b, gamma):
    return lambda z: np.linalg.solve(np.eye(z.size) + gamma * a.T @ a, z + gamma * a.T @ b)


def assert_same(mapping, formula):
    for z in np.random.default_rng(0).normal(size=(3, mapping.size)):
        assert np.allclose(mapping(z), formula(z), atol=1e-6)


def test_a1_averages_the_copies():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.norm1(x) + cp.norm(x) + cp.norm(x, "inf")))
    mapping = fp.compile(problem, algorithm="fm-hsdm", mapping="consensus").mapping
    assert_same(mapping, lambda z: np.tile(z.reshape(3, 4).mean(axis=0), 3))


def test_a2_projects_onto_the_hyperplane():
    x = cp.Variable(8)
    assert_same(euclidean([A0[0] @ x == 2], x, "hyperplane"), onto(A0[0], 2))


G, C = A.T @ A, A.T @ B
NORMS, SHARES = (A**2).sum(axis=1) / (A**2).sum(), np.arange(1, 9) / 36
A4 = [
    ("landweber", {"mu": 0.7, "rho": 500}, landweber(A, B, 0.7, 500)),
    ("landweber", {}, landweber(A, B, 1, np.linalg.norm(A, 2) ** 2)),
    ("pseudoinverse", {}, onto(A, B)),
    ("gram-pseudoinverse", {}, lambda z: z - G @ np.linalg.pinv(G) @ z + np.linalg.pinv(G) @ C),
    ("resolvent", {"gamma": 0.4}, resolvent(A, B, 0.4)),
    ("row-projections", {"beta": 0.8}, mean_of_planes(A, B, NORMS, 0.8)),
    ("normal-projections", {"theta": 0.9, "weights": SHARES}, mean_of_planes(G, C, SHARES, 0.9)),
]


@pytest.mark.parametrize(("name", "options", "formula"), A4)
def test_a4_fixes_the_least_squares_solutions_of_an_inconsistent_system(name, options, formula):
    x = cp.Variable(8)
    assert_same(euclidean([fp.argmin(cp.sum_squares(A @ x - B))], x, name, **options), formula)


L, E = np.block([[G, A0.T], [A0, np.zeros((2, 2))]]), np.concatenate([C, B0])
P_K = onto(A0, B0)
A6 = [
    ("kkt-landweber", {"mu": 0.5, "rho": 1e5}, landweber(L, E, 0.5, 1e5)),
    ("kkt-pseudoinverse", {}, onto(L, E)),
    ("kkt-resolvent", {"gamma": 2.0}, resolvent(L, E, 2.0)),
    ("kkt-projections", {"theta": 0.6}, mean_of_planes(L, E, np.full(10, 0.1), 0.6)),
    ("constrained-projections", {"beta": 0.7}, lambda z: P_K(mean_of_planes(A, B, NORMS, 0.7)(P_K(z)))),
]


@pytest.mark.parametrize(("name", "options", "formula"), A6)
def test_a6_fixes_the_constrained_least_squares_solutions(name, options, formula):
    x = cp.Variable(8)
    inner = fp.argmin(cp.sum_squares(A @ x - B), [A0 @ x == B0])
    assert_same(euclidean([inner], x, name, **options), formula)


def test_proposition_2_10_combines_the_constraints_projections():
    x, blocks = cp.Variable(8), [(A0, B0), (A[:2], B[:2]), (A[2:3], B[2:3])]
    constraints, (p0, p1, p2) = [a @ x == b for a, b in blocks], [onto(a, b) for a, b in blocks]
    mean = euclidean(constraints, x, "average", weights=[0.5, 0.3, 0.2])
    assert_same(mean, lambda z: 0.5 * p0(z) + 0.3 * p1(z) + 0.2 * p2(z))
    assert_same(euclidean(constraints, x, "sandwich"), lambda z: p2(p1(p0(p1(p2(z))))))


def test_proposition_2_10_combines_named_mappings():
    x, a, b = cp.Variable(8), A[:3], B[:3]
    t0, t1 = (euclidean([a @ x == b], x, name) for name in ("row-projections", "landweber"))
    parts = ["row-projections", "landweber"]
    assert_same(euclidean([a @ x == b], x, "average", parts=parts), lambda z: (t0(z) + t1(z)) / 2)
    assert_same(euclidean([a @ x == b], x, "sandwich", parts=parts), lambda z: t1(t0(t1(z))))


EVEN = scipy.linalg.orth(A) @ scipy.linalg.orth(A.T).T  # well conditioned, as these mappings square that


@pytest.mark.parametrize(
    "name", [*SADDLE_MAPPINGS, "constrained-projections", "normal-projections", "sandwich"]
)
def test_the_best_constrained_least_squares_solution_is_found(name):
    x, target, a = cp.Variable(8, name="x"), cp.Parameter(6, value=B), EVEN
    bound, a0 = x[0] <= 0.1, scipy.linalg.null_space(A)[:, :2].T + a[:2] / 2
    inner = fp.argmin(cp.sum_squares(a @ x - target), [a0 @ x == B0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [inner, bound])
    plan = fp.compile(problem, mapping=name)
    for target.value in (B, -B):
        result = plan.solve(max_iter=10_000)
        assert result.status == problem.status == "optimal" and list(result.variables) == ["x"]
        assert bound.dual_value is not None and fp.check(problem, result).ok
    assert name in str(plan)


def test_conflicting_rows_are_proved_infeasible():
    x = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == B])
    for name in ("pseudoinverse", "gram-pseudoinverse", "row-projections", "average", "sandwich"):
        assert fp.solve(problem, mapping=name).status == "infeasible"
    assert fp.solve(problem, mapping="normal-projections", max_iter=500).status in (
        "infeasible",
        "user_limit",
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mapping": "landweber", "mu": 1.5}, r"mu in \(0, 1\]"),
        ({"mapping": "landweber", "rho": 1e-3}, "rho ≥"),
        ({"mapping": "resolvent", "gamma": "big"}, "gamma in"),
        ({"mapping": "normal-projections", "weights": np.ones(8)}, "sum to 1"),
        ({"mapping": "normal-projections", "weights": [1.0]}, "shape"),
        ({"mapping": "average", "parts": ["landwebber"]}, "Did you mean 'landweber'"),
        ({"mapping": "average", "parts": "landweber"}, "list"),
        ({"mapping": "sandwich", "parts": ["hyperplane"]}, "2 rows, not one. These do: .*pseudoinverse"),
        ({"mapping": "kkt-resolvent"}, "argmin.*use 'resolvent'"),
        ({"mapping": "projection", "beta": 0.5}, "goes with mapping='row-projections'"),
        ({"mapping": "pseudoinverse", "algorithm": "douglas-rachford"}, "does not fit"),
    ],
)
def test_bad_mapping_options_are_refused(options, message):
    x = cp.Variable(8)
    with pytest.raises(fp.ModelError, match=message):
        fp.compile(cp.Problem(cp.Minimize(cp.norm1(x)), [A0 @ x == B0]), **options)
