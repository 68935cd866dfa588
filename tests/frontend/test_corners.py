"""Corners of cvxpy's language: single entries, perspectives, subclasses, hidden parameters, foreign ids."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.sum import Sum
from cvxpy.lin_ops import lin_utils
from reference_tools import GRAM, R, agree, solved

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:fpmodel")


def expect(value, objective, *constraints):
    result = solved(cp.Problem(objective, list(constraints)))
    assert (result.status, result.value) == ("optimal", pytest.approx(value, abs=1e-5))


SINGLE_ENTRIES = {
    "norm": cp.norm2,
    "norm_inf": cp.norm_inf,
    "max": cp.max,
    "min": lambda X: -cp.min(X),
    "log_sum_exp": cp.log_sum_exp,
    "sum_largest": lambda X: cp.sum_largest(X, 0.5),
    "nuclear": cp.normNuc,
    "sigma_max": cp.sigma_max,
    "lambda_max": cp.lambda_max,
    "lambda_min": lambda X: -cp.lambda_min(X),
    "log_det": lambda X: -cp.log_det(X),
    "rows": lambda X: cp.sum(cp.norm(cp.vstack([X, 2 - X]), axis=1)),
}


@pytest.mark.parametrize("name", SINGLE_ENTRIES)
@pytest.mark.parametrize("bounds", [(3, 5), (-4, 0.25), None])
def test_grouped_function_of_one_entry(name, bounds):
    X = cp.Variable((1, 1))
    cost = 2 * SINGLE_ENTRIES[name](X)
    limits = [bounds[0] <= X, bounds[1] >= X] if bounds else []
    agree(cp.Problem(cp.Minimize(cost if bounds else cost + cp.sum_squares(X - 2)), limits))


@pytest.mark.parametrize(
    "limit",
    [
        lambda X: X - 1 >> 0,
        lambda X: cp.norm2(X + 1) <= 0.5,
        lambda X: cp.norm1(X + 1) <= 0.5,
        lambda X: cp.sum_squares(X + 1) <= 0.5,
    ],
)
def test_set_of_one_entry(limit):
    X = cp.Variable((1, 1))
    agree(cp.Problem(cp.Minimize(cp.sum_squares(X + 3)), [limit(X)]))


PERSPECTIVES = {
    "lambda_max": (cp.lambda_max, GRAM),
    "log_det": (lambda X: -cp.log_det(X + np.eye(3)), GRAM),
    "nuclear": (lambda X: cp.normNuc(X - 1), R(3, 2)),
    "two cones": (lambda X: cp.sum(cp.norm(X - 1, axis=0)), R(3, 2)),
    "exponentials": (lambda x: cp.log_sum_exp(x) + 1, R(3)),
    "power cone": (lambda x: cp.sum(cp.power(x, 1.7, approx=False)), R(3) ** 2),
    "quadratic": (lambda x: cp.quad_form(x - 1, GRAM), R(3)),
    "concave": (lambda x: cp.sum(cp.log(x + 1)), R(3) ** 2),
    "parameter": (lambda x: cp.exp(cp.Parameter(value=0.5)) * cp.norm(x - 1), R(3)),
}


@pytest.mark.parametrize("name", PERSPECTIVES)
def test_perspective(name):
    function, point = PERSPECTIVES[name]
    x, s = cp.Variable(point.shape), cp.Variable(nonneg=True)
    goal = (cp.Minimize if function(x).is_convex() else cp.Maximize)(cp.perspective(function(x), s))
    expect(2 * function(cp.Constant(point / 2)).value, goal, x == point, s == 2)


def test_perspective_of_variables_with_attributes():
    X, s = cp.Variable((2, 2), PSD=True), cp.Variable(nonneg=True)
    expect(2, cp.Minimize(cp.perspective(cp.trace(X), s)), X[0, 1] == 1, s == 2)
    x = cp.Variable(bounds=[1, 5])
    agree(cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s)), [s == 2]), duals=False)


@pytest.mark.parametrize("base", [Sum, cp.norm1, cp.max, cp.exp, cp.abs, cp.log_sum_exp, Hstack])
def test_subclass_of_an_atom(base):
    def problem(kind):
        x = cp.Variable(3)
        cost = cp.sum(kind(x)) + cp.sum_squares(x - R(3))
        return cp.Problem(cp.Minimize(cost), [kind(x - 1) <= 2])

    assert solved(problem(type("Own", (base,), {}))).value == pytest.approx(solved(problem(base)).value)


def test_subclass_of_a_constraint():
    x = cp.Variable(2)
    limit = type("Own", (cp.constraints.Inequality,), {})(cp.Constant(np.ones(2)), x)
    expect(2, cp.Minimize(cp.sum_squares(x)), limit)
    assert limit.dual_value == pytest.approx([2, 2], abs=1e-4)


def test_subclass_with_another_meaning_is_not_taken_for_its_base():
    class Doubled(cp.norm1):
        def numeric(self, values):
            return 2 * super().numeric(values)

    with pytest.raises(fp.ModelError, match="no convex graph form"):
        fp.solve(cp.Problem(cp.Minimize(Doubled(cp.Variable(2) - 1))))


def test_affine_atom_of_the_users_own():
    class Turned(AffAtom):
        def numeric(self, values):
            return -values[0].T

        def shape_from_args(self):
            return self.args[0].shape[::-1]

        def graph_implementation(self, args, shape, data=None):
            return lin_utils.neg_expr(lin_utils.transpose(args[0])), []

    X = cp.Variable((2, 3))
    expect(0, cp.Minimize(cp.sum_squares(Turned(X + 1) - R(3, 2))))
    assert X.value == pytest.approx(-R(3, 2).T - 1, abs=1e-4)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    "excess",
    [
        lambda u: cp.maximum(-cp.log(u), u - 100),
        lambda u: cp.max(1 - cp.sqrt(u)),
        lambda u: cp.sum_largest(-cp.log(u), 1),
        lambda u: cp.norm_inf(cp.power(u, -0.5)) - 1,
        lambda u: cp.abs(cp.power(u, -0.5)) - 1,
    ],
)
def test_last_point_outside_the_new_domain(excess, warm):
    x, p = cp.Variable(2), cp.Parameter(2, value=np.zeros(2))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [excess(x - p) <= 0])
    assert fp.solve(problem).value == pytest.approx(2, abs=1e-4)
    p.value = np.array([12.0, 0.0])
    result = fp.solve(problem, warm_start=warm)
    assert (result.status, result.value) == ("optimal", pytest.approx(14, abs=1e-4))


HIDING_PLACES = {
    "cone": lambda x, p: [-x[2], cp.PowCone3D(x[0], x[1], x[2], p), x[0] <= 1, x[1] <= 4],
    "perspective": lambda x, p: [
        cp.perspective(cp.sum_squares(x - p), s := cp.Variable(nonneg=True)),
        s == 2,
        x == 0,
    ],
    "support": lambda x, p: [cp.suppfunc(y := cp.Variable(3), [cp.norm(y) <= 1])(x - p), x == 0],
    "bound": lambda x, p: [cp.Variable(bounds=[p, 1])],
    "threshold": lambda x, p: [cp.sum(cp.huber(x, p)), x == 3],
    "indicator": lambda x, p: [cp.sum(x) + cp.transforms.indicator([x >= p])],
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in HIDING_PLACES for kind in ("real", "complex", "fixed point")]
    + [("cone", "argmin"), ("bound", "argmin")],
)
def test_parameter_that_cvxpy_does_not_list(name, kind):
    def problem(p):
        cost, *constraints = HIDING_PLACES[name](cp.Variable(3), p)
        if kind == "complex":
            cost += cp.abs(cp.Variable(complex=True) - 1j)
        if kind == "fixed point":
            constraints.append(fp.fixed_point(fp.Operator(lambda v: v / 2, 0.5), cp.Variable(2)))
        if kind == "argmin":
            cost, constraints = cost + 1, [fp.argmin(cost, constraints)]
        return cp.Problem(cp.Minimize(cost), constraints)

    p = cp.Parameter(value=0.3, pos=True, name="p")
    kept = problem(p)
    first = fp.solve(kept).value
    p.value = 0.7
    second = fp.solve(problem(cp.Parameter(value=0.7, pos=True))).value
    assert fp.solve(kept).value == pytest.approx(second, abs=1e-4) and abs(first - second) > 0.1
    p.value = None
    with pytest.raises(fp.ModelError, match="p has no value"):
        fp.solve(kept)


@pytest.mark.parametrize("kind", ["real", "complex", "fixed point"])
def test_ids_from_another_process(kind, monkeypatch):
    first = lin_utils.ID_COUNTER.count
    x, z = cp.Variable(3), cp.Variable(3, complex=kind == "complex")
    constraints = [cp.sum(x) <= 1, cp.norm(z - 1) <= 1]
    if kind == "fixed point":
        constraints.append(fp.argmin(cp.sum_squares(z - 1)))
    problem = cp.Problem(cp.Maximize(np.array([1, 2, 3]) @ cp.sqrt(x) - cp.norm(z - 1)), constraints)
    monkeypatch.setattr(lin_utils.ID_COUNTER, "count", first)
    result = fp.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(14**0.5, abs=1e-4))


def test_two_variables_with_one_id():
    x = cp.Variable(2, name="x")
    again, other = pickle.loads(pickle.dumps(x)), cp.Variable(3, name="y", var_id=x.id)
    expect(2, cp.Minimize(cp.sum(x)), again >= 1)
    with pytest.raises(fp.ModelError, match=r"x of shape .* y of shape .* same id.*deepcopy"):
        fp.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, other >= 1]))
    expect(2, cp.Minimize(cp.sum(x)), x >= 1, copy.deepcopy(other) >= 1)


def test_atom_whose_value_has_another_shape_than_it_declares():
    X, sides = cp.Variable((3, 3)), np.array([[1.0], [4.0], [9.0]])
    expect(4**2 + 3**2 + 2**2, cp.Minimize(cp.sum_squares(X - 5)), cp.square(cp.upper_tri(X)) <= sides)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.sqrt(cp.upper_tri(X) + sides))), [X <= 0])
    assert solved(problem).value == pytest.approx(6, abs=1e-5)


def test_structure_of_a_complex_variable():
    target = R(3, 3) + 1j
    X = cp.Variable((3, 3), complex=True, sparsity=([0, 1], [1, 2]))
    rest = np.sum(np.abs(target) ** 2) - abs(target[0, 1]) ** 2 - abs(target[1, 2]) ** 2
    expect(rest**0.5, cp.Minimize(cp.norm(X - target, "fro")))
    X = cp.Variable((3, 3), complex=True, diag=True)
    with pytest.warns(UserWarning, match="cvxpy ignores diag=True"):
        agree(cp.Problem(cp.Minimize(cp.sum_squares(X - target) + cp.norm(X, "fro"))))


def test_empty_and_constant_constraints():
    x = cp.Variable(2, nonneg=True)
    empty = [x[:0] >= 0, x[:0] == 1]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, True, *empty])
    assert isinstance(problem.solve(method="fpmodel"), np.floating)
    assert [constraint.dual_value.shape for constraint in empty] == [(0,), (0,)]
    assert solved(cp.Problem(cp.Minimize(cp.Variable(nonneg=True)), [False])).status == "infeasible"


def test_imaginary_data_times_imaginary_data_is_real():
    x = cp.Variable()
    expect(-1, cp.Minimize(x * 1j * 1j), x <= 1)
