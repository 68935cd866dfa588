"""Every continuous DCP atom, cone and attribute solves as it does with Clarabel, dual values included."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from reference_tools import GRAM, R, agree, dense, solved

from fpmodel.frontend.affine_atoms import AFFINE_RULES
from fpmodel.frontend.constraint_rules import CONSTRAINT_RULES

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::DeprecationWarning", "ignore::RuntimeWarning", "ignore::FutureWarning"
)


AXES = [{}, {"axis": 0}, {"axis": 1, "keepdims": True}]
# Each takes a 3 × 4 matrix, a vector of 3 and a symmetric 3 × 3 matrix, whose targets are in every domain.
ATOMS = {
    **{
        name: lambda X, x, S, name=name: getattr(cp, name)(X)
        for name in [
            "entr",
            "exp",
            "inv_pos",
            "log",
            "log1p",
            "logistic",
            "sqrt",
            "square",
            "loggamma",
            "log_normcdf",
            "normNuc",
        ]
    },
    **{
        name: lambda X, x, S, name=name: getattr(cp, name)(X - 1.2)
        for name in ["abs", "huber", "pos", "neg", "sigma_max", "tv"]
    },
    **{
        name: lambda X, x, S, name=name: getattr(cp, name)(S)
        for name in ["lambda_max", "lambda_min", "log_det", "tr_inv"]
    },
    **{
        f"{name} {axis}": lambda X, x, S, name=name, axis=axis: getattr(cp, name)(X - 1.2, **axis)
        for name in ["max", "min", "norm1", "norm_inf", "pnorm", "log_sum_exp", "sum_squares", "ptp", "std"]
        for axis in AXES
    },
    **{
        f"{name} {axis}": lambda X, x, S, name=name, axis=axis: getattr(cp, name)(X, 2, **axis)
        for name in ("sum_largest", "sum_smallest", "quad_over_lin")
        for axis in AXES[1:]
    },
    **{f"power {p}": lambda X, x, S, p=p: cp.power(x, p) for p in (-1.5, 0.3, 1, 1.5, 3, 4)},
    **{f"exact power {p}": lambda X, x, S, p=p: cp.power(x, p, approx=False) for p in (-1.5, 0.3, 2, 2.7)},
    **{f"pnorm {p}": lambda X, x, S, p=p: cp.pnorm(x, p) for p in (-1, 0.5, 1.5, 3)},
    **{f"exact pnorm {p}": lambda X, x, S, p=p: cp.pnorm(x, p, approx=False) for p in (0.5, 2, 2.7)},
    **{f"matrix norm {p}": lambda X, x, S, p=p: cp.norm(X - 1.2, p) for p in (1, "inf", "fro")},
    "max over two axes": lambda X, x, S: cp.max(cp.reshape(X, (2, 3, 2), order="C"), axis=(0, 2)),
    "max of abs": lambda X, x, S: cp.max(cp.abs(X - 1.2), axis=1),
    "maximum": lambda X, x, S: cp.maximum(X, x[:, None]),
    "maximum of three": lambda X, x, S: cp.maximum(X, x[0], 1.1),
    "minimum": lambda X, x, S: cp.minimum(1.2, X),
    "minimum of three": lambda X, x, S: cp.minimum(X, x[0], 1.5),
    "squared hinge": lambda X, x, S: cp.square(cp.pos(X - 1.2)) + cp.square(cp.neg(X - 1.3)),
    "squared norm": lambda X, x, S: cp.norm(X, axis=0) ** 2,
    "nested": lambda X, x, S: cp.norm(cp.abs(x) + cp.exp(x)) + cp.huber(cp.norm(x), 3) + cp.abs(-cp.norm1(X)),
    "xexp": lambda X, x, S: cp.xexp(cp.pos(x)),
    "scalene": lambda X, x, S: cp.scalene(X - 1.2, 2, 3),
    "kl_div": lambda X, x, S: cp.kl_div(X, x[0]) + cp.kl_div(X, 2.0) + cp.kl_div(np.arange(3), x)[0],
    "rel_entr": lambda X, x, S: cp.rel_entr(X, x[0]) + cp.rel_entr(X, 2.0) + cp.rel_entr(np.arange(3), x)[0],
    "geo_mean": lambda X, x, S: cp.geo_mean(x, [1, 2, 3]),
    "exact geo_mean": lambda X, x, S: cp.geo_mean(x, [1, 2, 3], approx=False),
    "geo_mean by rows": lambda X, x, S: cp.geo_mean(X, axis=1),
    "harmonic_mean": lambda X, x, S: cp.harmonic_mean(x),
    "inv_prod": lambda X, x, S: cp.inv_prod(x),
    "cummax": lambda X, x, S: cp.cummax(X, axis=1),
    "cvar": lambda X, x, S: cp.cvar(x, 0.5),
    "var": lambda X, x, S: cp.var(X),
    "dotsort": lambda X, x, S: cp.dotsort(X, R(5)),
    "sum_largest": lambda X, x, S: cp.sum_largest(X, 2.5),
    "mixed_norm": lambda X, x, S: cp.mixed_norm(X, 2, 1) + cp.mixed_norm(X, 1, "inf"),
    "tv of a line": lambda X, x, S: cp.tv(x),
    "quad_over_lin": lambda X, x, S: cp.quad_over_lin(X, x[0]),
    "quad_form": lambda X, x, S: cp.quad_form(2 * x + 1, GRAM) + cp.quad_form(X @ R(4), sp.csr_array(GRAM)),
    "concave quad_form": lambda X, x, S: cp.quad_form(x, -GRAM) + cp.quad_form(x[[0, 0, 1]], -np.eye(3)),
    "matrix_frac": lambda X, x, S: cp.matrix_frac(X, S) + cp.matrix_frac(x, GRAM),
    "lambda_max of a square": lambda X, x, S: cp.lambda_max(X[:, :3]),
    "lambda_sum_largest": lambda X, x, S: cp.lambda_sum_largest(S, 2) - cp.lambda_sum_smallest(S, 1),
    "von_neumann_entr": lambda X, x, S: cp.von_neumann_entr(S),
    "quantum_rel_entr": lambda X, x, S: cp.quantum_rel_entr(
        cp.symmetric_wrap(S[:2, :2]), cp.Constant(np.eye(2)), (3, 3)
    ),
    "long cumsum": lambda X, x, S: cp.norm(cp.cumsum(R(120, 3) @ x)) / 20,
}
NOT_DCP = {
    *[
        "And",
        "Not",
        "Or",
        "Xor",
        "Prod",
        "asinh",
        "atanh",
        "ceil",
        "condition_number",
        "cos",
        "cumprod",
        "dist_ratio",
        "eye_minus_inv",
        "floor",
    ],
    *[
        "gen_lambda_max",
        "gmatmul",
        "length",
        "normcdf",
        "one_minus_pos",
        "pf_eigenvalue",
        "sign",
        "sin",
        "sinh",
        "tan",
        "tanh",
    ],
}


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def leaves():
    return cp.Variable((3, 4)), cp.Variable(3), cp.Variable((3, 3), symmetric=True)


def test_no_atom_or_constraint_class_is_missed():
    bases = {
        "AffAtom",
        "AxisAtom",
        "BinaryOperator",
        "Elementwise",
        "UnaryOperator",
        "Wrap",
        "SymbolicQuadForm",
    }
    kinds = {k for k in subclasses(Atom) if k.__module__.startswith("cvxpy") and not inspect.isabstract(k)}
    kinds = {k for k in kinds if k.__name__ not in NOT_DCP | bases and "Logic" not in k.__name__}
    assert kinds - AFFINE_RULES.keys() - CANON_METHODS.keys() == set()
    met = {kind for make in ATOMS.values() for kind in make(*leaves()).atoms()}
    assert {kind.__name__ for kind in kinds - AFFINE_RULES.keys() - met} <= {"perspective", "SuppFuncAtom"}
    cones = {
        k.__name__ for k in subclasses(cp.Constraint) - CONSTRAINT_RULES.keys() if "cvxpy" in k.__module__
    }
    assert cones <= {"Constraint", "Cone", "FiniteSet", "SvecPSD"}


@pytest.mark.parametrize("place", ["objective", "constraint"])
@pytest.mark.parametrize("name", ATOMS)
def test_atom(name, place):
    variables, targets = leaves(), (1 + R(3, 4) ** 2 / 2, np.array([1.0, 1.5, 2.2]), GRAM)
    atom = ATOMS[name](*variables)
    sign = 1 if atom.is_convex() else -1
    distance = sum(cp.sum_squares(v - target) for v, target in zip(variables, targets, strict=True))
    if place == "objective":
        cost = cp.sum(cp.multiply(0.2 + R(*atom.shape) ** 2 / 4, atom))
        problem = cp.Problem(cp.Minimize(distance + cost) if sign > 0 else cp.Maximize(cost - distance))
    else:
        for variable, target in zip(variables, targets, strict=True):
            variable.value = target + 0.1 * sign
        limit = -(-atom).value + 0.02 * sign
        problem = cp.Problem(
            cp.Minimize(distance + cp.sum(variables[1])), [atom <= limit if sign > 0 else atom >= limit]
        )
        for variable in variables:
            variable.value = None
    # Ties leave those two without unique dual values.
    agree(problem, duals=name not in ("cummax", "minimum of three"))


ALPHA = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
CONSTRAINTS = {
    "equality": lambda X, x: [X[:2] == x[0], cp.sum(x) == 1],
    "fixed entries": lambda X, x: [2 * x[0] == 1, -X[0] == R(4)],
    "inequality": lambda X, x: [X + x[:, None] <= -0.2, cp.sum(x) >= 2],
    "bounds": lambda X, x: [X >= 0, X >= -1, -2 * x >= 0.1, X <= 0.5],
    "broadcast bound": lambda X, x: [x[0] >= np.array([1.0, 3.0, 2.0]), X[0] <= R(2, 4)],
    "three axes": lambda X, x: [cp.reshape(X, (2, 3, 2), order="F") + x[0] <= R(2, 3, 2)],
    "sparse side": lambda X, x: [sp.csr_array(R(3, 4) * (R(3, 4) > 1)) >= X],
    "signs": lambda X, x: [cp.NonNeg(X[0] + x[0]), cp.constraints.NonPos(X[1:] + 1), cp.Zero(x - X[:, 0])],
    "balls": lambda X, x: [cp.norm(X, axis=0) <= 0.3, cp.norm1(x) <= 0.2],
    "box balls": lambda X, x: [cp.norm_inf(X, axis=1) <= 0.3, cp.abs(x - 1) <= 0.2],
    "squared balls": lambda X, x: [cp.sum_squares(X) <= 2, cp.quad_over_lin(x, 3) <= 0.01],
    "norm below variable": lambda X, x: [cp.norm(X, axis=1) <= x],
    "SOC": lambda X, x: [cp.SOC(x[0], X[0]), cp.SOC(x[1:], X[1:], axis=1)],
    "SOC by columns": lambda X, x: [cp.SOC(X[0], X[1:]), cp.SOC(x[0], x[1] + 4)],
    "PSD": lambda X, x: [X[:, :3] >> cp.diag(x), X[:2, 2:] << -np.eye(2)],
    "PSD stack": lambda X, x: [cp.PSD(cp.reshape(X, (3, 2, 2), order="C"))],
    "ExpCone": lambda X, x: [cp.ExpCone(X[0], X[1], X[2]), cp.ExpCone(x[0], x[1], x[2])],
    "ExpCone of matrices": lambda X, x: [cp.ExpCone(*(X[k].reshape((2, 2), order="C") for k in range(3)))],
    "PowCone3D": lambda X, x: [cp.PowCone3D(X[0], X[1], X[2] + 2, [0.2, 0.4, 0.5, 0.9])],
    "PowCone3D of scalars": lambda X, x: [cp.PowCone3D(x[0], x[1], x[2] + 3, 0.3)],
    "PowCone3D of matrices": lambda X, x: [
        cp.PowCone3D(*(X[k].reshape((2, 2), order="C") + k for k in range(3)), ALPHA[:2])
    ],
    "PowConeND": lambda X, x: [cp.PowConeND(X[:, :2], x[:2] + 3, ALPHA)],
    "PowConeND by rows": lambda X, x: [cp.PowConeND(X[:2, :3], x[:2] + 3, ALPHA.T, axis=1)],
    "PowConeND of a vector": lambda X, x: [cp.PowConeND(x, X[0, 0] + 3, ALPHA[:, 0])],
    "RelEntrConeQuad": lambda X, x: [cp.constraints.RelEntrConeQuad(X[0] + 3, X[1] + 3, X[2], 3, 3)],
    "repeated": lambda X, x: [same := cp.sum(x) >= 5, same],
    "always true": lambda X, x: [cp.Constant(1.0) <= 2, 0 * x <= 1],
}


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraint(name, sense):
    X, x, _ = leaves()
    distance = cp.sum_squares(X - R(3, 4)) + cp.sum_squares(x - R(3))
    problem = cp.Problem(sense(distance if sense is cp.Minimize else -distance), CONSTRAINTS[name](X, x))
    agree(problem, duals="Quad" not in name and name != "repeated")


PATTERN = ([0, 2, 1], [1, 2, 0])
ATTRIBUTES = {
    **{
        name: {name: True}
        for name in [
            "nonneg",
            "nonpos",
            "pos",
            "neg",
            "symmetric",
            "PSD",
            "NSD",
            "diag",
            "complex",
            "imag",
            "hermitian",
        ]
    },
    "bounds": {"bounds": [-0.2, R(3, 3) ** 2]},
    "one bound": {"bounds": [None, 0.1]},
    "infinite bounds": {"bounds": [np.where(R(3, 3) > 0, -np.inf, 0.0), np.inf]},
    "parameter bounds": {"bounds": [cp.Parameter(value=-0.1), 2 * cp.Parameter((3, 3), value=R(3, 3) ** 2)]},
    "sign and bounds": {"nonneg": True, "bounds": [-1, 0.5]},
    "sparsity": {"sparsity": PATTERN},
    "sparsity and sign": {"sparsity": PATTERN, "nonneg": True},
    "symmetric and bounds": {"symmetric": True, "bounds": [-0.1, 0.3]},
}


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute(name, coupled):
    X, t = cp.Variable((3, 3), name="X", **ATTRIBUTES[name]), cp.Variable()
    target = R(3, 3) + 1j * R(3, 3).T ** 2 if X.is_complex() else R(3, 3)
    cost = cp.sum_squares(X - target) + 0.1 * cp.sum(cp.abs(X)) + cp.square(t - 1)
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(GRAM @ X, "fro") <= t] if coupled else [])
    solved(problem)
    stored = X.value if X.sparse_idx is None else X.value_sparse
    found = agree(problem).variables["X"]
    np.testing.assert_allclose(dense(stored), found, atol=1e-5)
    np.testing.assert_allclose(found, dense(X.value if X.sparse_idx is None else X.value_sparse), atol=2e-3)
    if X.sparse_idx is None and not X.parameters():
        np.testing.assert_allclose(dense(X.project(found)), found, atol=1e-13)


def test_complex_constraints():
    z, H = cp.Variable(3, complex=True), cp.Variable((3, 3), hermitian=True)
    target = R(3, 3) + 1j * R(3, 3).T ** 2
    cost = (
        cp.sum_squares(z - target[0]) + cp.sum_squares(H - target) + cp.lambda_max(H) + cp.quad_form(z, GRAM)
    )
    agree(
        cp.Problem(
            cp.Minimize(cost), [target[1:] @ z == 1j, cp.abs(z) <= 2, H >> 0, cp.real(cp.trace(H)) >= 3]
        )
    )
