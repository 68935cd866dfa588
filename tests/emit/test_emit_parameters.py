"""Emitted programs take new values of the parameters, wherever these sit."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from emit_tools import Elsewhere, assert_solves
from fpmodel_backends.emit import python_files
from parametric_models import GRAM, MODELS, RANDOM, A, C, Leaves, drawn

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def elsewhere():
    with Elsewhere() as interpreter:
        yield interpreter


@pytest.fixture(params=["short", "long"])
def either_form(request, monkeypatch):
    if request.param == "long":
        monkeypatch.setattr(python_files, "_recordings", lambda plan: ())


@pytest.mark.parametrize("name", MODELS)
def test_new_values_give_the_reference_answer(name, either_form, elsewhere, tmp_path):
    objective, *constraints = MODELS[name](Leaves())
    problem, random = cp.Problem(cp.Minimize(objective), constraints), np.random.default_rng(1)
    for parameter in problem.parameters():
        parameter.value = drawn(parameter, random, zeros=True)
    before = [np.copy(parameter.value) for parameter in problem.parameters()]
    fp.compile(problem).emit(tmp_path / "program.py")
    assert all(map(np.array_equal, before, (parameter.value for parameter in problem.parameters())))
    assert_solves(problem, elsewhere.solve(tmp_path / "program.py"))
    for zeros in (False, False, False, True):
        for parameter in problem.parameters():
            parameter.value = drawn(parameter, random, zeros)
        values = {parameter.name(): parameter.value for parameter in problem.parameters()}
        assert_solves(problem, elsewhere.solve(tmp_path / "program.py", **values))


def test_large_parameters(either_form, elsewhere, tmp_path):
    x, P = cp.Variable(120, name="x"), cp.Parameter((200, 120), name="P", value=np.zeros((200, 120)))
    p, lam = cp.Parameter(120, name="p", value=np.ones(120)), cp.Parameter(name="lam", value=1.0)
    S = sp.random_array((120, 120), density=0.02, rng=0)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(P @ (x - p) - 1) - cp.sum_squares((lam * S) @ x)))
    fp.compile(problem).emit(tmp_path / "program.py")
    P.value, p.value, lam.value = RANDOM.standard_normal(P.shape), RANDOM.standard_normal(120), -3.0
    assert_solves(problem, elsewhere.solve(tmp_path / "program.py", P=P.value, p=p.value, lam=-3))


def test_a_matrix_parameter_inside_a_linear_cost(elsewhere, tmp_path):
    x, P = cp.Variable(4, name="x"), cp.Parameter((300, 4), name="P", value=np.ones((300, 4)))
    y = cp.Parameter(300, name="y", value=np.ones(300))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(P @ x) - cp.multiply(y, P @ x)) + cp.sum_squares(x)))
    fp.compile(problem).emit(tmp_path / "program.py")
    P.value, y.value = RANDOM.standard_normal(P.shape), RANDOM.random(300)
    assert_solves(problem, elsewhere.solve(tmp_path / "program.py", P=P.value, y=y.value))


def test_duals_and_warm_starts(either_form, elsewhere, tmp_path):
    m, H = Leaves(), cp.Variable((3, 3), name="H", hermitian=True)
    m.s.value, m.c.value, m.p.value = 1.0, np.arange(8) * 1j, C
    target = GRAM[:3, :3] * [1, -1, 1] + 1j * np.tri(3)
    cost = m.near + cp.sum_squares(A @ m.z - m.c) + cp.sum_squares(H - target)
    constraints = [m.x >= m.p - 0.2, cp.sum_squares(m.x) <= 9 * m.s, cp.sum(m.z) == m.s, H >> 0, m.x[0] >= 2]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    fp.compile(problem, "douglas-rachford").emit(path := tmp_path / "program.py")
    m.s.value = 0.6
    cold, warm = (elsewhere.solve(path, s=0.6, tol=1e-8, warm_start=flag) for flag in (False, True))
    assert warm["iterations"] < cold["iterations"]
    assert_solves(problem, cold)
    for constraint, dual in zip(constraints, cold["duals"], strict=True):
        assert np.allclose(dual, constraint.dual_value, atol=2e-3)
    assert elsewhere.solve(path, time_limit=0)["status"] == "user_limit"


def test_bounds_and_sparsity_of_parameters_are_vetted(elsewhere, tmp_path):
    x, share = cp.Variable(3, name="x"), cp.Parameter(name="share", bounds=[0, 1], value=0.5)
    S = cp.Parameter((3, 3), name="S", sparsity=([0, 1], [1, 2]))
    S.value_sparse = sp.coo_array(([1.0, 2.0], ([0, 1], [1, 2])), (3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(S @ x - share) + cp.sum_squares(x)))
    fp.compile(problem).emit(path := tmp_path / "program.py")
    assert elsewhere.solve(path, share=1, S=np.eye(3, k=1))["value"] == pytest.approx(2, abs=1e-5)
    for keywords, message in [({"share": 2}, "within its bounds"), ({"S": np.eye(3)}, "sparsity pattern")]:
        with pytest.raises(ValueError, match=message):
            elsewhere.solve(path, **keywords)


def test_a_semidefinite_program_proves_that_there_is_no_solution(elsewhere, tmp_path):
    X, F = cp.Variable((5, 5), name="X", symmetric=True), cp.Parameter((5, 5), name="F", value=-np.eye(5))
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X >> np.eye(5), F.T @ X + X @ F << -np.eye(5)])
    fp.compile(problem).emit(path := tmp_path / "program.py")
    assert "def finish(" not in path.read_text(encoding="utf-8")
    for shift, status in [(3.0, "optimal"), (-1.0, "infeasible")]:
        F.value = A[:5] - shift * np.eye(5)
        assert_solves(problem, answer := elsewhere.solve(path, F=F.value))
        assert answer["status"] == status


def test_the_driver_stands_behind_a_lone_splitting_that_may_find_no_solution(elsewhere, tmp_path):
    X, total = cp.Variable((110, 110), name="X"), cp.Parameter(name="total", value=0.5)
    cost = cp.sum_squares(X - np.random.default_rng(0).random(X.shape)) + 0.05 * cp.tv(X)
    problem = cp.Problem(
        cp.Minimize(cost), [X >= 0, X[0, 0] + X[5, 5] + X[9, 1] == total, X[0, 0] + X[2, 2] <= 1]
    )
    fp.compile(problem).emit(path := tmp_path / "program.py")
    assert elsewhere.solve(path, total=1)["status"] == "optimal"
    assert elsewhere.solve(path, total=-1, tol=1e-4)["status"] == "infeasible"


def test_an_exponent_of_data_may_be_a_parameter(elsewhere, tmp_path):
    x, q = cp.Variable(2, name="x"), cp.Parameter(name="q", value=2.0)
    fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - cp.power([2, 3], q))))).emit(tmp_path / "program.py")
    assert np.allclose(elsewhere.solve(tmp_path / "program.py", q=3)["variables"]["x"], [8, 27])


def test_a_divisor_outside_its_domain_is_refused(elsewhere, tmp_path):
    cost = cp.quad_over_lin(cp.Variable(2) - 1, cp.Parameter(name="d", value=1.0))
    fp.compile(cp.Problem(cp.Minimize(cost))).emit(tmp_path / "program.py")
    with pytest.raises(ValueError, match=r"outside its domain, at these values of \['d'\]"):
        elsewhere.solve(tmp_path / "program.py", d=-1)


def test_scales_far_apart_keep_their_digits(elsewhere, tmp_path):
    x, p = cp.Variable(2, name="x"), cp.Parameter(name="p", value=1.0)
    cost = cp.sum_squares(x) / 2 + np.array([1e-9, 1e7]) @ x + p * (np.array([1e5, 1e-7]) @ x)
    fp.compile(cp.Problem(cp.Minimize(cost))).emit(tmp_path / "program.py")
    for value in (0.0, 1e15):
        found = elsewhere.solve(tmp_path / "program.py", p=value, tol=1e-9)["variables"]["x"]
        assert np.allclose(
            found, [-1e-9 - 1e5 * value, -1e7 - 1e-7 * value], rtol=1e-2 if not value else 1e-6, atol=0
        )


def test_infinite_bounds(either_form, elsewhere, tmp_path):
    m = Leaves()
    m.p.value, m.b.value = np.full(5, np.inf), np.ones(8)
    problem = cp.Problem(cp.Minimize(m.near), [m.x <= m.p, A @ m.x <= m.b])
    fp.compile(problem).emit(path := tmp_path / "program.py")
    answer = elsewhere.solve(path, p=[np.inf, -9, np.inf, np.inf, np.inf], b=np.full(8, np.inf), tol=1e-9)
    assert np.allclose(answer["variables"]["x"], np.where(np.arange(5) == 1, -9, C))
    assert elsewhere.solve(path, b=np.full(8, -np.inf))["status"] == "infeasible"


def test_bad_values_are_refused_by_name(either_form, elsewhere, tmp_path):
    m = Leaves()
    m.lam.value, m.p.value, m.Q.value, m.t.value = 1.0, C, GRAM, 2.0
    cost = m.lam * cp.norm1(m.x - m.p) + cp.quad_form(m.x, m.Q) + m.x[0] / m.t
    fp.compile(cp.Problem(cp.Minimize(cost))).emit(path := tmp_path / "program.py")
    for keywords, message in [
        ({"lambda": 1}, "Unknown parameter 'lambda'.*'lam'"),
        ({"lam": -1}, "'lam' must be nonnegative"),
        ({"lam": np.nan}, "'lam'.*NaN"),
        ({"lam": np.inf}, "not finite.*'lam'"),
        ({"lam": "1"}, "'lam' must hold numbers"),
        ({"lam": None}, "'lam' must hold numbers"),
        ({"lam": 1j}, "'lam' must hold numbers that are real"),
        ({"p": np.ones(4)}, r"'p' must have shape \(5,\)"),
        ({"p": [[1], [1, 2]]}, "'p' must have shape"),
        ({"Q": -GRAM}, "'Q' must be positive semidefinite"),
        ({"Q": np.tri(5)}, "'Q' must be symmetric"),
        ({"t": 0}, "not finite.*'t'"),
        ({"tol": 2}, "tol cannot be 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            elsewhere.solve(path, **keywords)


def test_what_cannot_stay_open_is_refused_by_name(tmp_path):
    m = Leaves()
    m.p.value, m.lam.value = C, 1.0
    scale = cp.Variable(nonneg=True)
    for cost in (
        cp.sum_largest(m.p, 2) * m.x[0],
        cp.perspective(cp.norm(m.x - m.p), scale),
    ):
        with pytest.raises(fp.ModelError, match="parameter 'p' left open"):
            fp.compile(cp.Problem(cp.Minimize(m.lam * m.near + cost))).emit(tmp_path / "program.py")
    assert not list(tmp_path.iterdir())


def test_names_stay_text(either_form, elsewhere, tmp_path):
    names = ['"""\nraise SystemExit #', "it's \\", "λ\r\u2028", "class", "tol", "data", "{0}", "\\N{x"]
    parameters = [cp.Parameter(name=name, value=1.0) for name in names]
    variables = [cp.Variable(name=name) for name in names]
    cost = sum(cp.abs(x - p) for x, p in zip(variables, parameters, strict=True))
    bound = (variables[0] + variables[1] <= 100).set_label("'''\n\"\"\"\\")
    fp.compile(cp.Problem(cp.Minimize(cost), [bound])).emit(path := tmp_path / "it's a prögram.py")
    answer = elsewhere.solve(path, **{name: 2.0 + k for k, name in enumerate(names)})
    assert list(answer["variables"]) == names
    assert np.allclose(list(answer["variables"].values()), 2.0 + np.arange(len(names)), atol=1e-4)
