"""A plan follows its parameters without reading the model again."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from parametric_models import MODELS, Leaves, drawn

import fpmodel as fp
from fpmodel.frontend import model as models
from fpmodel.linear import ldl
from fpmodel.linear.composite import blocks_of
from fpmodel.linear.kkt import KKT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
RANDOM = np.random.default_rng(0)
TALL, KERNEL = RANDOM.standard_normal((220, 110)), RANDOM.random(40)
BAND = sp.csr_array(sp.diags_array([1.0, -2.0, 1.5], offsets=[0, 1, 3], shape=(107, 110)))


@pytest.fixture
def readings(monkeypatch):
    """The problems that have been read, with numbers or with symbols."""
    found, recognise = [], models.recognise
    monkeypatch.setattr(models, "recognise", lambda *args: found.append(args[0]) or recognise(*args))
    return found


def assert_right(problem, result):
    duals = [np.copy(constraint.dual_value) for constraint in problem.constraints]
    problem.solve(solver=cp.CLARABEL, ignore_dpp=True)
    assert result.status == problem.status.removesuffix("_inaccurate")
    assert np.isclose(result.value, problem.value, rtol=2e-5, atol=2e-5)
    return duals


@pytest.mark.parametrize("name", MODELS)
def test_parameters_anywhere(name, readings):
    objective, *constraints = MODELS[name](Leaves())
    problem, random = cp.Problem(cp.Minimize(objective), constraints), np.random.default_rng(1)
    followed, plan = [], None
    for zeros in (False, False, False, False, True, True, False):
        for parameter in problem.parameters():
            parameter.value = drawn(parameter, random, zeros)
        readings.clear()
        plan = plan or fp.compile(problem, backend="numpy")
        result = plan.solve()
        followed.append(problem not in readings or result.status != "optimal")
        assert_right(problem, result)
    assert followed[2] and followed[3]


def large():
    x, b = cp.Variable(110), cp.Parameter(220)
    w, lam, P = cp.Parameter(220, nonneg=True), cp.Parameter(nonneg=True), cp.Parameter((220, 110))
    X, Y, k = cp.Variable((50, 50)), cp.Parameter((50, 50)), cp.Parameter(40)
    z, Z, Q = cp.Variable(600), cp.Variable((110, 2)), cp.Parameter((110, 110), PSD=True)
    return {
        "dense": cp.sum_squares(TALL @ x - b) + lam * cp.norm1(x),
        "scaled rows": cp.sum_squares(cp.multiply(w, TALL @ (x - lam)) - b),
        "scaled columns": cp.sum_squares(TALL @ cp.multiply(w[:110], x) + lam * cp.hstack([x, x]) - b),
        "open dense": cp.sum_squares(P @ (x - lam) - b) + b @ (P @ x) / 9,
        "kronecker": cp.sum_squares(P @ (Z - lam) - 1) + cp.sum(cp.multiply(b[:, None], TALL @ Z)),
        "quadratic": lam * cp.quad_form(x, TALL.T @ TALL) + cp.quad_form(x - 1, Q),
        "stencil": cp.sum_squares(X - Y) + lam * cp.tv(X),
        "scaled stencil": cp.sum_squares(X - Y) + cp.norm1(lam * cp.diff(X)),
        "chain": cp.sum_squares(x - b[:110]) + lam * cp.tv(x),
        "convolution": cp.sum_squares(cp.convolve(KERNEL, z - lam) - 1) + cp.sum_squares(z),
        "open convolution": cp.sum_squares(cp.convolve(k, z - lam) - 1) + cp.sum_squares(z),
        "scaled sparse": cp.sum_squares((lam * BAND + BAND @ cp.diag(w[:110])) @ x - 1) + cp.sum_squares(x),
    }


@pytest.mark.parametrize("name", large())
def test_large_maps_keep_their_types(name, readings):
    problem, random = cp.Problem(cp.Minimize(large()[name])), np.random.default_rng(0)
    for _ in range(3):
        for parameter in problem.parameters():
            parameter.value = drawn(parameter, random, False) + 0.2 * parameter.is_nonneg()
        if not readings:
            plan = fp.compile(problem, backend="numpy")
        result = plan.solve()
    assert readings.count(problem) == 2
    fresh = fp.compile(problem, backend="numpy")
    assert result.status == "optimal" and result.value == pytest.approx(fresh.solve().value, rel=1e-5)

    def types(form):
        maps = [term.map for term in form.terms] + [form.quadratic] * bool(form.quadratic)
        return [sorted(block.map.describe() for block in blocks_of(part)) for part in maps]

    assert types(plan.form) == types(fresh.form)
    if name in ("dense", "scaled rows"):
        array = blocks_of(plan.form.terms[0].map)[0].map.array
        assert any(np.shares_memory(array, data.value) for data in problem.constants())


def test_only_what_a_parameter_reaches_is_made_again(readings):
    x, b, lam = cp.Variable(110), cp.Parameter(220), cp.Parameter(nonneg=True)
    b.value, lam.value = np.ones(220), 1.0
    plan = fp.compile(
        cp.Problem(cp.Minimize(cp.sum_squares(TALL @ x - b) + lam * cp.norm1(x))), backend="numpy"
    )
    assert len(readings) == 1
    for b.value, lam.value in [(TALL[:, 0], 2.0), (TALL[:, 1].copy(), 3.0)]:
        plan.solve()
    fit, scaling = plan.form.terms[0], plan.chooser.scaling
    lam.value = 4.0
    assert_right(plan.problem, plan.solve())
    assert plan.form.terms[0] is fit and plan.chooser.scaling is scaling
    b.value[3] += 5  # in place
    assert_right(plan.problem, plan.solve())
    assert len(readings) == 2


def test_a_factorisation_is_redone_only_for_a_new_matrix(monkeypatch):
    A, b, x = cp.Parameter((40, 120)), cp.Parameter(40), cp.Variable(120)
    A.value, b.value = RANDOM.standard_normal(A.shape), np.ones(40)
    plan = fp.compile(cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]), "douglas-rachford", backend="numpy")
    factor, calls, counts, scaling = KKT.factor, [], [], plan.chooser.scaling
    monkeypatch.setattr(KKT, "factor", lambda *args: (calls.append(1), factor(*args)))
    for column, changes in enumerate((False, True, False, False, True)):
        A.value = A.value + 0.1 * changes * RANDOM.standard_normal(A.shape)
        b.value = A.value[:, column] - A.value[:, 7]
        assert plan.solve().value == pytest.approx(2, abs=1e-4)
        counts.append(len(calls))
    assert counts == [1, 2, 2, 2, 3] and plan.chooser.scaling is scaling
    A.value = A.value * np.geomspace(1, 100, 120)
    assert_right(plan.problem, plan.solve())
    assert plan.chooser.scaling is not scaling


@pytest.mark.parametrize("algorithm", ["interior-point", "douglas-rachford"])
def test_an_ordering_is_found_once(algorithm, monkeypatch):
    links = sp.random_array((400, 900), density=0.004, rng=0) + sp.eye_array(400, 900)
    x, gains, b = (
        cp.Variable(900),
        cp.Parameter(900, value=np.ones(900)),
        cp.Parameter(400, value=np.ones(400)),
    )
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [links @ cp.multiply(gains, x) == b])
    analysed, calls, counts = ldl._analysed, [], []
    monkeypatch.setattr(ldl, "_analysed", lambda *args: calls.append(1) or analysed(*args))
    plan = fp.compile(problem, algorithm, backend="numpy")
    for _ in range(4):
        gains.value, b.value = 1 + 0.1 * RANDOM.random(900), 1 + RANDOM.random(400)
        assert_right(problem, plan.solve())
        counts.append(len(calls))
    assert 0 < counts[0] == counts[-1]


def test_sparse_parameters_stay_sparse(readings):
    size = 40_000
    pattern = np.arange(size), np.roll(np.arange(size), 1)
    S, lam, x = cp.Parameter((size, size), sparsity=pattern), cp.Parameter(), cp.Variable(size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares((lam * S).T @ x - 1) + cp.sum_squares(x)))
    for lam.value in (1.0, 2.0, -1.0):
        values = RANDOM.random(size) * (RANDOM.random(size) < 0.8)
        S.value_sparse = sp.coo_array((values, pattern), S.shape)
        assert fp.solve(problem).value == pytest.approx(np.sum(1 / (1 + (lam.value * values) ** 2)), rel=1e-5)
    assert len(readings) == 2


def test_a_sparse_value_may_change_its_pattern():
    S, x = cp.Parameter((30, 30)), cp.Variable(30)
    plan = None
    for seed, factor in [(0, 1), (0, 2), (0, 3), (1, 1), (2, 1), (2, 2)]:
        matrix = factor * sp.random_array((30, 30), density=0.1, rng=seed, format="csr")
        S.value = matrix if seed != 1 else matrix.toarray()
        plan = plan or fp.compile(
            cp.Problem(cp.Minimize(cp.sum_squares(S @ x - 1) + cp.sum_squares(x))), backend="numpy"
        )
        expected = np.linalg.solve(np.eye(30) + (matrix @ matrix.T).toarray(), np.ones(30)).sum()
        assert plan.solve().value == pytest.approx(expected, rel=1e-5)


def test_duals_follow_through_swings_of_feasibility():
    x, low, room = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    constraints = [x >= low, x <= 1, cp.sum_squares(x) <= room]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, -3, 2, 1])), constraints)
    plan = None
    for level, room.value in [
        (0, 2),
        (0.1, 2.5),
        (2, 2),
        (0.2, 2.2),
        (0.9, 1),
        (0, -1),
        (0.3, 1.9),
        (-5, 3),
    ]:
        low.value = np.full(4, float(level))
        plan = plan or fp.compile(problem, backend="numpy")
        duals = assert_right(problem, plan.solve(tol=1e-8))
        for dual, constraint in zip(duals, constraints, strict=True) if problem.status == "optimal" else ():
            assert np.allclose(dual, constraint.dual_value, atol=2e-3)


def test_a_scaled_variable_keeps_its_bound_whatever_the_sign(readings):
    x, scale = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    limit = cp.multiply(scale, x) <= 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(np.tri(3) @ x - [5, -5, 5])), [limit])
    plan = fp.compile(problem, "forward-backward", backend="numpy")
    for scale.value in np.array([[2.0, 1, 1], [1, -1, 3], [0, -2, 1], [1, 0, 0]]):
        (dual,) = assert_right(problem, plan.solve(tol=1e-8))
        assert np.allclose(dual, limit.dual_value, atol=1e-4)
    assert len(readings) == 2


def test_a_parameter_that_shapes_a_function_is_read_again_only_when_it_changes(readings):
    x, threshold, shift = cp.Variable(3), cp.Parameter(nonneg=True, value=1.0), cp.Parameter(value=0.0)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.huber(np.full(3, 9.0), threshold)) + cp.sum_squares(x - shift))
    )
    plan = fp.compile(problem, backend="numpy")
    for shift.value in (1.0, 2.0, 3.0):
        assert plan.solve().value == pytest.approx(3 * 17)
    assert len(readings) == 2
    for threshold.value in (2.0, 3.0, 4.0):
        assert plan.solve().value == pytest.approx(3 * (18 - threshold.value) * threshold.value)


def test_bad_values_are_refused_and_leave_the_plan_sound():
    x, b = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    plan = fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - b) + cp.norm1(x))), backend="numpy")
    for bad in (np.nan, np.inf):
        b.value = np.full(3, 2.0)
        assert plan.solve().value == pytest.approx(3 * 1.75)
        b.value[1] = bad
        with pytest.raises(fp.ModelError, match=r"NaN|Infinite"):
            plan.solve()


@pytest.mark.parametrize("relation", ["__eq__", "__le__"])
def test_coefficients_that_come_to_cancel_are_zero(relation):
    x, share = cp.Variable(2), cp.Parameter()
    row = getattr(0.1 * x + 0.2 * x, relation)(share * x)
    plan = None
    for share.value, expected in [(0.2, 2), (0.1, 2), (0.25, 2), (0.3, 0), (0.1, 2), (0.3, 0)]:
        plan = plan or fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [row]))
        result = plan.solve()
        assert result.status == "optimal" and result.value == pytest.approx(expected, abs=1e-5)
