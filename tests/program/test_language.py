"""Array code gives the same numbers when it is run, compiled to machine code, or listed as Python."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from function_cases import CASES
from program_tools import BACK_ENDS, recorded

from fpmodel.linear.entries import OrderedKKT, entries_of
from fpmodel.linear.implicit import Stencil
from fpmodel.linear.maps import Sparse
from fpmodel.program.language import Unrecordable, call, greatest, repeat, select, variable, when, zeros
from fpmodel.program.lowering import lower
from fpmodel.program.nodes import evaluate

RANDOM = np.random.default_rng(0)
M, INDEX = RANDOM.standard_normal((5, 12)), RANDOM.integers(12, size=20)
STENCIL = Stencil(np.array([[1.0, -2.0, 0.0], [0.5, 0.0, 3.0]]), np.array([0, 1, 4]), 1, 6, 12)
# Short rows, long ones, and long ones without gaps.
S = sp.csr_array(RANDOM.standard_normal((9, 12)) * (RANDOM.random((9, 12)) < [[0.2], [0.8], [1.0]] * 3))


def written_through_views(v):
    out = zeros(16)
    out[2:14] = v
    part = out[4:10]
    part *= 3
    square = out.reshape(4, 4)
    square[1] -= v[:4]
    out[INDEX[:1]] += 5
    return np.concatenate([out, part, square.T.ravel()])


def swapped_in_a_loop(v):
    run = SimpleNamespace(a=v, b=v[::-1], count=0, total=0.0)
    for _ in repeat(lambda: run.count < 3 + (v[0] > 0), run):
        run.a, run.b, run.count = run.b, run.a + run.b, run.count + 1
        for _ in when(run.a.sum() > 0, run):
            run.total = run.total + run.a.max()
    return np.concatenate([run.a, run.b]) + run.total


def rows_by_number(v):
    run = SimpleNamespace(rows=zeros(3, 12), count=variable(0))
    for _ in repeat(lambda: run.count < 5, run):
        run.rows[run.count % 3] = v * run.count + run.rows.sum(axis=0)
        run.count = run.count + 1
    return run.rows


def in_pieces(v):
    rows = np.concatenate([v[:2] * v[5], 1 + v[2:], np.exp(v[:6])]).reshape(3, 6)
    out = (rows / np.sqrt((rows * rows).sum(axis=0)) - rows.min(axis=0)).ravel()
    out[4:9] = v[7]
    return out + np.log(1 + out * out)


def raised(v):
    out = variable(np.full(12, -0.5))
    np.maximum.at(out, INDEX[:12], v)
    return out


CODE = {
    "arithmetic": lambda v: (
        np.where(v > 0, np.sqrt(abs(v)) ** 3, -v / (1 + np.exp(v))) + np.log1p(v * v) * np.sign(v)
    ),
    "truth": lambda v: 1.0 * ((v > 0) & ~(v >= 1) | (v == v[3])) + (v > 9).any() + 2 * np.isfinite(v).all(),
    "reductions": lambda v: v.reshape(3, 4).max(axis=0) * v.reshape(4, 3).sum(axis=1) - v.min() + v @ v,
    "sorting": lambda v: np.sort(np.tile(v, 4).reshape(-1, 2), axis=0)[::-1].cumsum(axis=0),
    "indexing": lambda v: np.bincount(INDEX, v[INDEX], 14)[2:] + v[::-1] + v.reshape(3, 4).T.ravel(),
    "products": lambda v: (M @ v) @ M + (v @ S.T) @ S + (v.reshape(3, 4) @ M[:4, :4]).ravel(),
    "solving": lambda v: np.linalg.solve(M @ M.T + np.eye(5) * (v @ v), v[:5]),
    "choices": lambda v: select(v[0] > 0, v, 2 * v) * greatest(v[1], v[2], 0.1),
    "stencil": lambda v: STENCIL.adjoint(np.maximum(STENCIL.apply(2 * v), 0.1)) - v,
    "pieces": in_pieces,
    "views": written_through_views,
    "loop": swapped_in_a_loop,
    "rows": rows_by_number,
    "scattering": raised,
}


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("name", CODE)
def test_every_back_end_computes_what_numpy_does(name, back_end):
    run = BACK_ENDS[back_end](recorded(CODE[name], 12))
    for v in np.random.default_rng(1).standard_normal((4, 12)):
        assert np.allclose(run(v), np.ravel(CODE[name](v.copy())), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("back_end", ["machine", "c", "python"])
@pytest.mark.parametrize("density", [0.1, 0.3, 0.5, 1.0, "banded"])
def test_a_recorded_factorisation_solves(back_end, density):
    G = sp.random_array((30, 14), density=1.0 if density == "banded" else density, rng=0, format="csr")
    G = sp.csr_array(sp.triu(sp.tril(G, 2), -16)) if density == "banded" else G

    def solved(v):
        system = OrderedKKT(entries_of(Sparse(G)), None)
        system.factor(v[:14] ** 2 + 0.1, v[14:] ** 2 + 0.1)
        return np.concatenate(system.solve(v[:14], v[14:]))

    v = np.random.default_rng(2).standard_normal(44)
    whole = np.diag((v**2 + 0.1) * np.repeat([1, -1], [14, 30]))
    whole[14:, :14], whole[:14, 14:] = G.toarray(), G.toarray().T
    assert np.allclose(whole @ BACK_ENDS[back_end](recorded(solved, 44))(v), v, atol=1e-10)


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_extremes_notice_any_entry(back_end, odd):
    def both(v):
        rows = v.reshape(3, 5)
        return np.concatenate([v.max().reshape(1), v.min().reshape(1), rows.max(axis=0), rows.min(axis=0)])

    run = BACK_ENDS[back_end](recorded(both, 15))
    for place in range(15):
        v = np.where(np.arange(15) == place, odd, np.sin(np.arange(15.0)))
        np.testing.assert_array_equal(run(v), both(v))


@pytest.mark.parametrize("back_end", ["machine", "passes"])
@pytest.mark.parametrize("name", CASES)
def test_a_recorded_prox_is_the_prox(name, back_end):
    function = CASES[name][0]
    if not function.recordable:
        with pytest.raises((Unrecordable, AttributeError, TypeError)):
            recorded(lambda v: function.prox(v, 0.7), function.size)
        return
    run = BACK_ENDS[back_end](recorded(lambda v: function.prox(v, 0.7), function.size))
    for v in 3 * np.random.default_rng(1).standard_normal((3, function.size)):
        with np.errstate(all="ignore"):
            assert np.allclose(run(v), function.prox(v, 0.7), rtol=1e-9, atol=1e-9)


def test_a_call_is_evaluated_whole_and_has_no_scalar_loops():
    def spectrum(entries, shift):
        assert type(shift) is float
        return np.linalg.eigvalsh(entries.reshape(3, 3)) + shift

    def code(v):
        return 2 * call(spectrum, v + np.eye(3).ravel(), 0.5, shape=(3,), name="the spectrum")

    program = recorded(code, 9)
    assert np.allclose(code(np.ones(9)), [3, 3, 9])
    assert np.allclose(evaluate(program.outputs["out"]), [3, 3, 9])
    assert np.allclose(BACK_ENDS["passes"](program)(np.ones(9)), [3, 3, 9])
    with pytest.raises(Unrecordable, match="the spectrum is a call"):
        lower(program)


def escaped_from_a_branch(v):
    for _ in when(v[0] > 0):
        doubled = 2 * v
    return doubled + 1


def not_carried(v):
    total, run = zeros(12), SimpleNamespace(count=0)
    for _ in repeat(lambda: run.count < 2, run):
        total += v
        run.count += 1
    return total


@pytest.mark.parametrize(
    "code",
    [
        lambda v: v if v[0] > 0 else -v,
        lambda v: v * float(v[0]),
        lambda v: np.asarray(v),
        lambda v: np.add(v, 1, out=np.zeros(12)),
        escaped_from_a_branch,
        not_carried,
    ],
)
def test_what_would_fix_a_value_unseen_is_refused(code):
    with pytest.raises(Unrecordable):
        recorded(code, 12)
