"""Bad input is refused before any iterating, in the user's words, and the user's arrays stay as they are."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fpmodel as fp
from fpmodel.compiler.catalogue import RECIPES
from fpmodel.frontend.naming import short_name

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
x, t, X = cp.Variable(3, name="x"), cp.Variable(name="t"), cp.Variable((3, 3), name="X")
A = cp.Constant(np.arange(6.0).reshape(2, 3), name="A")
NAN, INF = np.array([1, np.nan, 2]), np.array([1, np.inf, 2])


def big(bad):
    matrix = np.ones((400, 300))
    matrix[7, 9] = bad
    return matrix @ cp.Variable(300, name="y")


BAD = {
    "concave cost": (lambda: [cp.sum(cp.sqrt(x))], r"sum\(sqrt\(x\)\) is concave"),
    "product": (lambda: [cp.norm(x) + t * t], r"t \* t, in norm\(x\) \+ t \* t.*square\(x\)"),
    "quotient": (lambda: [1 / t], r"1 / t.*inv_pos"),
    "root of squares": (lambda: [cp.sqrt(cp.sum_squares(x) + 1)], r"sqrt\(sum_squares\(x\) \+ 1\).*norm"),
    "log of sum": (lambda: [cp.log(cp.sum(cp.exp(x)))], "log_sum_exp"),
    "entropy": (lambda: [x @ cp.log(x)], "entr"),
    "unsigned weight": (
        lambda: [cp.Parameter(name="lam", value=1) * cp.norm1(x)],
        r"lam \* norm1\(x\).*nonneg",
    ),
    "indefinite": (lambda: [cp.quad_form(x, np.diag([1.0, -1, 1]))], r"quad_form\(x, .*not semidefinite"),
    "curved equality": (lambda: [t, cp.norm(x) == 1], r"norm\(x\) == 1, norm\(x\) is convex"),
    "wrong way": (lambda: [t, cp.norm(x) >= 1], r"norm\(x\) >= 1"),
    "not DCP at all": (lambda: [cp.ceil(t)], r"ceil\(t\)"),
    "integer": (lambda: [cp.Variable(name="n", integer=True)], "n is integer"),
    "some boolean": (lambda: [cp.sum(cp.Variable(3, name="n", boolean=[(0,)]))], "n is integer or boolean"),
    "finite set": (lambda: [t, cp.FiniteSet(t, [1, 2])], r"FiniteSet\(.*t"),
    "no value": (lambda: [cp.norm(x - cp.Parameter(3, name="p"))], "p has no value"),
    "no value in a bound": (lambda: [cp.Variable(bounds=[cp.Parameter(name="p"), 1])], "p has no value"),
    "no value in Huber": (lambda: [cp.huber(t, cp.Parameter(name="p", nonneg=True))], "p has no value"),
    "NaN offset": (lambda: [cp.norm(x - NAN)], r"NaN at \[1\].*x"),
    "NaN cost": (lambda: [NAN @ x], "NaN.*x"),
    "NaN side": (lambda: [t, x <= NAN], "NaN.*x"),
    "NaN weight": (lambda: [np.nan * cp.norm(x)], "NaN"),
    "NaN weights": (lambda: [NAN @ cp.abs(x)], "NaN"),
    "NaN sparse": (lambda: [t, sp.csr_array(np.diag(NAN)) @ x == 1], "NaN.*x"),
    "NaN large": (lambda: [cp.norm(big(np.nan))], r"NaN at \[7, 9\].*y"),
    "NaN quadratic": (lambda: [cp.quad_form(x, cp.psd_wrap(np.diag(NAN)))], "NaN"),
    "NaN complex": (lambda: [cp.norm(x - 1j * NAN)], "NaN"),
    "NaN with no weight": (lambda: [0 * cp.norm(x - NAN)], "NaN"),
    "NaN from data": (lambda: [cp.norm(x - cp.log(-np.ones(3)))], r"log\(.*NaN"),
    "NaN from infinities": (lambda: [t, x + INF <= INF], "(NaN|Infinite).*x"),
    "infinite offset": (lambda: [cp.norm(x - INF)], r"Infinite data in norm\(x"),
    "infinite equality": (lambda: [t, x == INF], "Infinite data in x =="),
    "infinite cost": (lambda: [INF @ x], "nfinite.*x"),
    "infinite constant": (lambda: [t + np.inf], "Infinite data in the objective"),
    "infinite sparse": (lambda: [t, sp.csr_array(np.diag(INF)) @ x <= 1], "nfinite.*x"),
    "infinite large": (lambda: [cp.norm(big(np.inf))], "nfinite.*y"),
    "infinite stack": (lambda: [cp.sum(np.tile(INF, (2, 3, 1)) @ X)], "nfinite.*X"),
    "infinite threshold": (lambda: [cp.huber(t, np.inf) + t * np.inf], "nfinite.*t"),
    "overflow": (lambda: [cp.norm(1e200 * (1e200 * x) - 1)], "nfinite|overflow"),
    "overflowing cost": (lambda: [1e200 * (1e200 * t)], "Infinite data in the objective"),
    "zero divisor": (lambda: [cp.quad_over_lin(x, 0)], r"division by zero, in quad_over_lin\(x, 0\)"),
    "unsigned xexp": (lambda: [cp.xexp(t)], "xexp needs .* nonnegative"),
    "division by zero": (lambda: [cp.norm(x / np.arange(3))], r"division by zero, in x / "),
}


@pytest.mark.parametrize("name", BAD)
def test_refused_when_compiling(name):
    make, message = BAD[name]
    objective, *constraints = make()
    with pytest.raises(fp.ModelError, match=message):
        fp.compile(cp.Problem(cp.Minimize(objective), constraints))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"toll": 1e-3}, "Unknown option 'toll'. Did you mean 'tol'"),
        ({"algorithm": "fm_hsdm"}, "Did you mean 'fm-hsdm'"),
        ({"mapping": "projecton"}, "Did you mean 'projection'"),
        ({"backend": "numpi"}, "Did you mean 'numpy'"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 1.5}, "max_iter must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fp.ModelError, match=message):
        cp.Problem(cp.Minimize(cp.norm(x))).solve(method="fpmodel", **options)


def test_a_parameter_that_loses_its_value_is_refused_at_the_next_solve():
    p = cp.Parameter(3, name="p", value=np.ones(3))
    plan = fp.compile(cp.Problem(cp.Minimize(cp.norm(cp.Variable(3) - p))))
    for spoil, message in [
        (lambda: p.value.fill(np.nan), "p holds NaN"),
        (lambda: p.save_value(None), "p has no"),
    ]:
        spoil()
        with pytest.raises(fp.ModelError, match=message):
            plan.solve()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.matrix_free(np.eye(3)), "matvec"),
        (lambda: fp.matrix_free(LinearOperator((3, 3), np.cumsum, dtype=float)), "no adjoint"),
        (lambda: fp.matrix_free(LinearOperator((3, 3), np.cumsum, np.cumsum, dtype=float)), "adjoint.*wrong"),
        (lambda: fp.matrix_free(aslinearoperator(np.eye(4))) @ x, r"cannot act on shape \(3,\)"),
        (lambda: fp.convolve2d(np.diag(NAN), X), "finite"),
        (lambda: fp.convolve2d(np.eye(4), X, "valid"), "larger than the image"),
    ],
)
def test_bad_operators(make, message):
    with pytest.raises(fp.ModelError, match=message):
        make()


@pytest.mark.parametrize("algorithm", [None, *(name for name in RECIPES if name != "forward-backward")])
def test_the_users_arrays_are_never_written_to(algorithm):
    random, y = np.random.default_rng(0), cp.Variable(150)
    # Unsorted, with a repeated entry and a stored zero: all that SciPy would tidy in place.
    untidy = sp.csr_array(([1.0, 2.0, 0.0, 3.0, 1.0], [5, 1, 2, 5, 0], [0, 4, 5]), (2, 150))
    wide, side, start = random.standard_normal((160, 150)), random.random(160), random.random(150)
    gram, bound = wide.T @ wide, np.ones(150)
    arrays = [untidy.data, untidy.indices, untidy.indptr, wide, side, start, gram, bound]
    y.value = start
    cost = (
        cp.sum_squares(wide @ y - cp.Parameter(160, value=side)) + cp.quad_form(y, gram) + bound @ cp.abs(y)
    )
    problem = cp.Problem(cp.Minimize(cost), [untidy @ y == 1, y <= bound])
    before = [array.copy() for array in arrays]
    fp.solve(problem, algorithm=algorithm, max_iter=20)
    assert all(map(np.array_equal, arrays, before)) and all(array.flags.writeable for array in arrays)


SPELLINGS = [
    "sum_squares(A @ x - 1) + 0.5 * norm1(x)",
    "norm(x[1:] - x[:-1]) <= t",
    "-(t + 1) - (x[0] - t) / 2",
    "x >= 0",
    "X.T @ (2 * x) == x[::-1]",
    "X >> 0",
    "norm(X, 'fro') + norm(x, 3) + sum(norm(X, axis=1))",
    "(t - 1)**2 + sqrt(t) + inv_pos(t) + t**1.5",
    "sum(huber(x, 2)) + max(pos(x)) + sum_largest(x, 2)",
    "hstack([x, t])[[0, 2]]",
    "trace(diag(x) - X)",
    "SOC(t, x)",
    "log_det(X) + geo_mean(x) + sum(kl_div(x, t))",
]


@pytest.mark.parametrize("text", SPELLINGS)
def test_expressions_print_as_they_were_written(text):
    assert short_name(eval(text, {**vars(cp), "x": x, "t": t, "X": X, "A": A})) == text


def test_names_are_short_whatever_the_expression():
    deep = t
    for _ in range(200):
        deep = 2 * cp.abs(deep)
    assert len(short_name(deep)) <= 70 and len(short_name(cp.hstack([t] * 5000), 30)) <= 30
    assert short_name(np.ones((40, 3)) @ x <= np.ones(40)) == "[40×3] @ x <= [40]"
    assert short_name(2 * cp.norm(x).set_label("risk") + t) == "2 * risk + t"


def test_the_plan_reads_in_the_users_names():
    lam = cp.Parameter(name="lam", nonneg=True, value=1.0)
    budget = (cp.sum(x) == 1).set_label("budget")
    text = str(
        fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) + lam * cp.norm1(x)), [budget, x >= 0]))
    )
    assert all(part in text for part in ("sum_squares(A @ x - 1)", "norm1(x)", "budget", "x >= 0"))
    assert text.count("\n") < 24 and max(map(len, text.splitlines())) <= 100
