"""Affine expressions become typed maps that agree with cvxpy, with their adjoints and with their matrices."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fpmodel as fp
from fpmodel.frontend.affine_atoms import AFFINE_RULES, dense
from fpmodel.frontend.assemble import assemble, pulled_back
from fpmodel.frontend.model import Model
from fpmodel.frontend.reader import Reader
from fpmodel.linear.composite import Blocks, Product, blocks_of
from fpmodel.linear.explicit import explicit
from fpmodel.linear.implicit import BlackBox, Convolution, Stencil
from fpmodel.linear.maps import Dense, Gather, Kronecker, Sparse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")


def R(*shape):
    return np.random.default_rng([7, *shape]).standard_normal(shape)


def S(*shape, kind=sp.csr_array):
    return kind(R(*shape) * (R(*shape) > 0.3))


def V(*shape, **attributes):
    return cp.Variable(shape, **attributes)


def close(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-9 * (1 + np.abs(second).max(initial=0)))


def check_map(linear_map, random):
    height, width = linear_map.shape
    x, y = random.standard_normal(width), random.standard_normal(height)
    x.flags.writeable = y.flags.writeable = False
    matrix = linear_map.sparse()
    assert matrix.shape == (height, width)
    close(linear_map.apply(x), matrix @ x)
    close(linear_map.adjoint(y), matrix.T @ y)
    close(linear_map.dense() @ x, matrix @ x)
    twice = explicit([linear_map, linear_map], width)
    close(twice.apply(x), np.tile(matrix @ x, 2))
    close(twice.adjoint(np.tile(y, 2)), 2 * matrix.T @ y)
    for share in (0.1, 0.6):
        columns = np.union1d(np.flatnonzero(random.random(width) < share), [width - 1])
        if (narrow := linear_map.restricted(columns)) is not None:
            close(narrow.apply(x[columns]), matrix[:, columns] @ x[columns])
            close(narrow.adjoint(y), (matrix.T @ y)[columns])
    for squares in (linear_map.row_squares(np.ones(width)), linear_map.column_squares(np.ones(height))):
        assert np.isfinite(squares).all() and (squares >= 0).all()


def checked(expression):
    """The expression's map, once it has been held against cvxpy's value."""
    random, reader = np.random.default_rng(0), Reader(lambda *_: pytest.fail("a graph form was used"), {})
    affine = reader.affine(expression)
    width = max(reader.columns.size, 1)
    linear_map, x = assemble(affine, reader.columns, width), random.standard_normal(width)
    for variable in expression.variables():
        variable.save_value(reader.columns.slots[variable.id].read(x))
    value = expression.value
    value = value.toarray() if sp.issparse(value) else np.asarray(value)
    close(linear_map.apply(x) + affine.offsets(), value.reshape(expression.shape).ravel())
    check_map(linear_map, random)
    weights = random.standard_normal(affine.size)
    close(np.bincount(*pulled_back(affine, weights, reader.columns), width), linear_map.adjoint(weights))
    return linear_map


SMALL = {
    "add": lambda: V(3, 4) + V(4) - V(3, 1) + V() + R(2, 1, 4),
    "add sparse": lambda: V(3, 4) + S(3, 4) - S(3, 4, kind=sp.coo_matrix),
    "multiply": lambda: cp.multiply(R(3, 1), V(4) + 1) + cp.multiply(V(2, 1, 1), R(4)),
    "multiply sparse": lambda: cp.multiply(S(3, 4), V(3, 4) - 2) + V() * S(3, 4),
    "multiply Fortran": lambda: cp.multiply(np.asfortranarray(R(3, 4)), V(3, 4)),
    "multiply broadcast data": lambda: cp.multiply(np.broadcast_to(R(4), (3, 4)), V(3, 4)),
    "divide": lambda: (V(3, 4) + 1) / R(4) + V(3, 4) / 3 + V() / R(3, 4),
    "integers": lambda: np.arange(12).reshape(3, 4) @ V(4) / np.array([1, 2, 3]) + np.ones(3, dtype=bool),
    "small integers": lambda: (
        sp.csr_array(np.full((2, 2), 100, dtype=np.int8)) @ (np.full((2, 2), 200, np.uint8) @ V(2))
    ),
    "single precision": lambda: R(3, 4).astype(np.float32) @ V(4),
    "inner": lambda: R(4) @ (V(4) + 1) + V(4) @ R(4),
    "vector by matrix": lambda: R(3) @ V(3, 4) + V(4, 2) @ R(2) + V(2) @ R(2, 4),
    "both sides": lambda: R(2, 3) @ (V(3, 4) + R(3, 4)) @ R(4, 5),
    "sparse sides": lambda: S(2, 3, kind=sp.csc_matrix) @ (V(3, 4) + 1) @ S(4, 5, kind=sp.dia_array),
    "sparse data products": lambda: (S(4, 3).T @ cp.Constant(S(4, 4)) * 2 - S(3, 4)).T @ V(3),
    "stack by matrix": lambda: R(2, 3) @ (V(5, 3, 4) + 1) @ R(4, 2),
    "matrix by stack": lambda: R(5, 2, 3) @ (V(3, 4) + 1) + V(2, 3) @ R(5, 3, 4),
    "stack by stack": lambda: R(5, 1, 2, 3) @ V(2, 3, 4) + V(1, 2, 2, 3) @ R(5, 1, 3, 4),
    "sum": lambda: cp.sum(V(2, 3, 4) + 1, axis=(0, 2)) + cp.sum(V(3, 2), axis=-1) + cp.sum(V(2, 2)),
    "sum keepdims": lambda: cp.sum(V(2, 3, 4), axis=1, keepdims=True) + cp.sum(V(2, 2), keepdims=True),
    "mean": lambda: cp.mean(V(3, 4), axis=0),
    "slices": lambda: (V(4, 5) + R(4, 5))[::-2, 1:4] + V(3, 4, 5)[1, :2, -3:],
    "fancy": lambda: V(4, 5)[[0, 0, 3], [1, 1, 2]] + (R(6, 2) @ V(2))[np.arange(6) % 2 == 0],
    "new axis": lambda: V(3)[:, None] + V(2, 4, 3)[..., 0][None, 0],
    "mask": lambda: V(3, 4)[R(3, 4) > 0],
    "reshape": lambda: (
        cp.reshape(V(2, 3, 4) + R(2, 3, 4), (4, 6), order="F") + V(24).reshape((4, -1), order="C")
    ),
    "vec": lambda: cp.vec(V(2, 3), order="F") + V(2, 3).flatten(order="C") + cp.squeeze(V(1, 6, 1)),
    "transpose": lambda: V(2, 3, 4).T + cp.transpose(V(3, 4, 2), (1, 0, 2)) + cp.swapaxes(V(4, 2, 3), 1, 2),
    "moveaxis": lambda: cp.moveaxis(V(2, 3, 4), [0], [2]) + cp.broadcast_to(V(4, 1), (3, 4, 2)),
    "diag": lambda: cp.diag(V(3) + 1) + cp.diag(V(2), 1) + cp.diag(V(1), -2),
    "diagonal": lambda: cp.diag(V(3, 3) + R(3, 3)) + cp.diag(V(4, 4), 1) + cp.diag(V(5, 5), -2),
    "triangle": lambda: cp.vec_to_upper_tri(cp.upper_tri(V(4, 4) + R(4, 4)), strict=True),
    "trace": lambda: cp.trace(V(3, 3) + 1) + cp.trace(R(3, 4) @ V(4, 3)),
    "partial trace": lambda: cp.partial_trace(cp.partial_transpose(V(6, 6), (2, 3), 1), (2, 3), 0),
    "kron": lambda: cp.kron(R(2, 3), V(3, 2) + 1) + cp.kron(V(3, 2), R(2, 3)) + cp.kron(S(3, 3), V(2, 2)),
    "outer": lambda: cp.outer(V(3), R(4)) + cp.vdot(R(2, 2), V(2, 2)),
    "convolve": lambda: cp.convolve(R(3), V(5) + 1) + cp.conv(R(6), V(2)),
    "cumsum": lambda: (
        cp.cumsum(V(2, 3, 4) + 1, axis=1) + cp.cumsum(V(3, 4), axis=-1) + cp.cumsum(V(2, 2), None)
    ),
    "diff": lambda: cp.diff(V(5, 3), 2) + cp.diff(V(3, 4), axis=1),
    "hstack": lambda: cp.hstack([V(2, 3), R(2, 2), R(2, 1) + V()]) + cp.hstack([V(), 2.0, V(4)]),
    "vstack": lambda: cp.vstack([V(3), R(2, 3), R(1, 2) @ V(2, 3)]),
    "concatenate": lambda: (
        cp.concatenate([V(2, 1, 3), V(2, 2, 3) + 1], axis=1) + cp.stack([V(3), R(3), V(3)], 1)
    ),
    "concatenate flat": lambda: cp.concatenate([V(2, 3), V(2) + 1], axis=None),
    "bmat": lambda: cp.bmat([[V(2, 2), R(2, 1)], [R(1, 2), V(1, 1)]]),
    "einsum": lambda: cp.einsum("ijk,kl->lij", V(2, 3, 4), R(4, 2)) + cp.einsum("ii->i", V(3, 3)),
    "real parts": lambda: cp.real(V(3)) + cp.imag(V(3)) + cp.conj(V(3)),
    "wraps": lambda: cp.psd_wrap(V(2, 2)) + cp.atoms.affine.wraps.nonneg_wrap(V(2)),
    "attributes": lambda: V(3, 3, symmetric=True) + V(2, 3, 3, PSD=True) + V(3, 3, diag=True),
    "cancelling": lambda: (x := V(3)) - x + 0 * V(3),
    "many terms": lambda: sum(R(k + 1)[0] * V(30) for k in range(30)),
    "black box": lambda: fp.matrix_free(aslinearoperator(R(4, 3))) @ (V(3, 2) + 1),
}
LARGE = {
    "dense": (lambda: R(150, 140) @ V(140) - 1, Dense),
    "dense, Fortran order": (lambda: V(150) @ R(150, 140), Dense),
    "dense, strided": (lambda: R(300, 140)[::2] @ V(140), Dense),
    "Kronecker": (lambda: R(30, 28) @ (V(28, 25) + 1), Kronecker),
    "Kronecker, right": (lambda: V(26, 28) @ R(28, 30), Kronecker),
    "convolution": (lambda: cp.convolve(R(60), V(400) + 1), Convolution),
    "convolution, 2-D": (lambda: fp.convolve2d(R(5, 6), V(28, 30) + 1, "same"), Convolution),
    "product": (lambda: R(150, 140) @ (R(140, 160) @ (V(160) + 1) - 2), Product),
    "scaled columns": (lambda: R(150, 140) @ cp.multiply(R(140), V(140)), Product),
    "some rows": (lambda: (R(150, 140) @ V(140))[[3, 3, 7]], Product),
    "reversed columns": (lambda: R(150, 140) @ V(200)[170:30:-1], Blocks),
    "blocks": (lambda: cp.multiply(R(150), R(150, 140) @ V(140)) + V() + 2 * (R(150, 141) @ V(141)), Blocks),
    "used twice": (lambda: cp.hstack([y := R(150, 140) @ V(140), V(3), -y[::-1]]), Blocks),
    "transposed result": (lambda: (R(30, 28) @ V(28, 25)).T, Blocks),
    "symmetric argument": (lambda: R(30, 28) @ V(28, 28, symmetric=True), Product),
    "constant argument": (lambda: R(150, 140) @ (cp.imag(V(140)) + 1), None),
    "mostly zero": (lambda: np.eye(150, k=1) @ V(150), Gather),
    "sparse": (lambda: S(150, 140) @ V(140), Sparse),
    "black box": (lambda: fp.matrix_free(aslinearoperator(R(40, 30))) @ V(5, 6), BlackBox),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_expression(name):
    checked(SMALL[name]())


@pytest.mark.parametrize("name", LARGE)
def test_large_operands_keep_their_type(name):
    make, kind = LARGE[name]
    linear_map = checked(make())
    assert kind is None or type(linear_map) is kind


def test_every_rule_is_exercised():
    met = {kind for make in SMALL.values() for kind in make().atoms()}
    assert {kind.__name__ for kind in AFFINE_RULES.keys() - met if "wrap" not in kind.__name__} == set()


def test_sparse_matrices_multiply_stacks():
    # cvxpy cannot evaluate this product itself.
    X = V(5, 3, 4)
    sparse, full = (
        Model(cp.Problem(cp.Minimize(cp.norm1(f(S(2, 3)) @ X @ f(S(4, 2)))))) for f in (sp.csr_array, dense)
    )
    close(sparse.form.terms[0].map.dense(), full.form.terms[0].map.dense())


@pytest.mark.parametrize("order", "CF")
def test_dense_data_is_not_copied(order):
    data, x = cp.Constant(np.array(R(150, 140), order=order)), V(140)
    form = Model(cp.Problem(cp.Minimize(cp.norm1(2 * (data @ x) + V() - 1)))).form
    arrays = [
        block.map.array for term in form.terms for block in blocks_of(term.map) if type(block.map) is Dense
    ]
    assert any(np.shares_memory(array, data.value) for array in arrays)


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("kernel", [(1, 1), (2, 3), (4, 5)])
def test_convolve2d_is_scipys(mode, kernel):
    image = V(6, 5)
    checked(expression := fp.convolve2d(R(*kernel), image, mode))
    close(expression.value, scipy.signal.convolve2d(image.value, R(*kernel), mode))


@pytest.mark.parametrize(
    "make",
    [
        lambda: cp.tv(V(50, 47)),
        lambda: cp.tv(V(40, 37), V(40, 37)),
        lambda: cp.norm1(cp.diff(V(2500), 2) - R(2498)),
        lambda: cp.sum(cp.huber(cp.diff(V(50, 47), axis=1) + 1, 0.5)),
        lambda: cp.sum(cp.multiply(R(49, 47) ** 2, cp.pos(cp.diff(V(50, 47))))) + cp.sum(V(3)),
    ],
)
def test_stencils_keep_the_value(make):
    problem, random = cp.Problem(cp.Minimize(make())), np.random.default_rng(0)
    model = Model(problem)
    form, x = model.form, random.standard_normal(model.form.size)
    for variable in problem.variables():
        variable.value = model.unpack(x)[variable.id]
    values = [term.function.value(term.map.apply(x) + term.offset) for term in form.terms]
    close(sum(values) + form.linear @ x + form.constant, problem.objective.value)
    if len(problem.variables()) == 1:
        assert type(form.terms[0].map) is Stencil
    check_map(form.terms[0].map, random)


def random_step(e, pool, random):
    def data(*shape):
        return random.standard_normal(shape)

    def side():
        return int(random.choice([1, 2, 5, 30] if e.size < 900 else [1, 3]))

    axis, order = int(random.integers(max(e.ndim, 1))), str(random.choice(["C", "F"]))
    flat, other = cp.vec(e, order=order), cp.vec(pool[random.integers(len(pool))], order="C")
    steps = [
        lambda: -e / 2 + data(*e.shape),
        lambda: cp.multiply(data(*e.shape[1:]), e),
        lambda: e + cp.reshape(other[random.integers(other.size, size=e.size)], e.shape, order=order),
        lambda: cp.hstack([flat, 1.0, other]),
        lambda: flat[random.permutation(e.size)[: max(1, e.size // 2)]],
        lambda: data(int(min(25_000 / e.size + 1, 200)), e.size) @ flat,
        lambda: sp.random_array((side(), e.size), density=0.3, rng=random) @ flat,
        lambda: cp.convolve(data(side()), flat),
        lambda: cp.reshape(flat, (next(k for k in (6, 5, 3, 2, 1) if e.size % k == 0), -1), order=order),
    ]
    if e.ndim:
        steps += [
            lambda: cp.sum(e, axis=axis, keepdims=bool(random.integers(2))),
            lambda: cp.transpose(e, tuple(random.permutation(e.ndim).tolist())),
            lambda: e[(slice(None),) * axis + (slice(None, None, int(random.choice([-1, 2]))),)],
            lambda: cp.concatenate([e, 2 * e], axis=axis) if e.size < 900 else e,
            lambda: cp.cumsum(e, axis=axis) if e.shape[axis] <= 100 else e,
        ]
    if e.ndim > 1:
        steps += [lambda: data(side(), e.shape[-2]) @ e, lambda: e @ data(e.shape[-1], side())] * 2
    return steps[random.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(150))
def test_random_compositions(seed):
    random = np.random.default_rng(seed)
    shapes = [(), (4,), (3, 1), (2, 3, 4), (160,), (28, 28)]
    pool = [V(*shapes[k]) for k in random.integers(len(shapes), size=2)]
    for _ in range(random.integers(2, 7)):
        step = random_step(pool[-1], pool, random)
        pool += [step] if step.size < 2500 else []
    checked(pool[-1])
