import numpy as np
import pytest
import scipy.sparse as sp

from fpmodel.linear.kkt import KKT, estimate
from fpmodel.linear.kkt_sparse import system_entries
from fpmodel.linear.ldl import Simplicial
from fpmodel.linear.matrix import Matrix
from fpmodel.linear.timings import Seconds


def scattered(rng, m, n, density):
    return sp.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal).tocsr()


def with_block(rng, m, n, height, width, order="C"):
    rows, columns = np.sort(rng.choice(m, height, False)), np.sort(rng.choice(n, width, False))
    sparse = scattered(rng, m, n, 0.01).toarray()
    sparse[np.ix_(rows, columns)] = 0
    block = np.asarray(rng.standard_normal((height, width)), order=order)
    return Matrix(sp.csr_array(sparse), block, rows, columns)


def band(rng, n, width):
    return sp.diags_array(rng.standard_normal(width), offsets=range(width), shape=(n - width + 1, n)).tocsr()


def grid(side):
    step = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side))
    return sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)], format="csr")


def transport(m, n):
    sums = [sp.kron(sp.eye_array(m), np.ones((1, n))), sp.kron(np.ones((1, m)), sp.eye_array(n))]
    return sp.vstack(sums, format="csr")


def epigraph(rng, m, n):
    """−t ≤ A x + c ≤ t: the t are private to their rows, and c is in all of them."""
    block = rng.standard_normal((m, n))
    sides = [[sp.csr_array((m, n)), sign * np.ones((m, 1)), -sp.eye_array(m)] for sign in (1, -1)]
    return Matrix(
        sp.block_array(sides, format="csr"), np.vstack([block, -block]), np.arange(2 * m), np.arange(n)
    )


def by_rows(matrix):
    return Matrix(matrix.sparse.tocsr(), matrix.block, matrix.rows, matrix.columns)


def test_private_unknowns_beside_a_dense_block_cost_little():
    rng = np.random.default_rng(0)
    small, large = (estimate(epigraph(rng, m, 50)) for m in (1000, 4000))
    assert large.method == "bordered" and large.factor_seconds < 5 * small.factor_seconds


def shortfall(rng, m, n):
    """A x + c ≤ t, and one long row that sums the t."""
    sides = [[sp.csr_array((m, n)), np.ones((m, 1)), -sp.eye_array(m)], [None, [[1.0]], np.ones((1, m))]]
    return Matrix(
        sp.block_array(sides, format="csr"), rng.standard_normal((m, n)), np.arange(m), np.arange(n)
    )


def test_one_long_row_beside_a_dense_block_is_a_small_correction():
    rng = np.random.default_rng(0)
    found, alone = estimate(shortfall(rng, 4000, 100)), estimate(with_block(rng, 4000, 100, 4000, 100))
    assert found.method == "bordered" and found.factor_seconds < 3 * alone.factor_seconds


def test_a_periodic_coupling_is_known_to_fill_little():
    days = np.arange(5000)
    yearly = sp.csr_array((np.ones(5000), (days, days % 365)))
    chain = band(np.random.default_rng(0), 5000, 2)
    A = Matrix(sp.block_array([[yearly, sp.eye_array(5000)], [None, chain]], format="csr"))
    assert estimate(A).method == "sparse" and estimate(A).factor_seconds < 0.03


@pytest.mark.parametrize("roll", [0, 12, 30])
def test_one_side_of_a_bipartite_graph_is_eliminated_wherever_it_lies(roll):
    rng, A = np.random.default_rng(0), Matrix(transport(30, 180)[np.roll(np.arange(210), -roll)])
    a, b, right = rng.uniform(1, 9, 5400), rng.uniform(1, 9, 210), rng.standard_normal(210)
    (system := KKT(A, None, "dense")).factor(a, b)
    x, y = system.solve(np.zeros(5400), right)
    np.testing.assert_allclose(np.r_[a * x + A.adjoint(y), A.apply(x) - b * y - right], 0, atol=1e-10)
    assert system._core.normal.uncoupled == 180


@pytest.mark.parametrize("shape", [epigraph, shortfall])
def test_a_rough_factorisation_of_a_bordered_system_has_half_the_digits(shape):
    rng = np.random.default_rng(0)
    A = shape(rng, 1500, 130)
    (m, n), system = A.shape, KKT(A)
    assert system.method == "bordered" and system.can_be_rough
    a, b, r, s = rng.uniform(1, 9, n), rng.uniform(1, 9, m), rng.standard_normal(n), rng.standard_normal(m)
    for rough, accuracy in ((True, 1e-3), (False, 1e-10)):
        system.factor(a, b, rough)
        x, y = system.solve(r, s)
        np.testing.assert_allclose(
            np.r_[a * x + A.adjoint(y), A.apply(x) - b * y], np.r_[r, s], atol=accuracy
        )


@pytest.mark.parametrize("shape", ["long rows", "running sums", "grid", "shortfall", "epigraph", "transport"])
def test_no_route_is_counted_much_dearer_than_qdldl_on_the_whole_system(shape):
    rng = np.random.default_rng(0)
    A = {
        "long rows": lambda: Matrix(sp.vstack([band(rng, 3000, 3), rng.random((4, 3000))], format="csr")),
        "running sums": lambda: Matrix(sp.hstack([band(rng, 3000, 2), sp.eye_array(2999)], format="csr")),
        "grid": lambda: Matrix(grid(50)),
        "shortfall": lambda: shortfall(rng, 1000, 40),
        "epigraph": lambda: epigraph(rng, 1000, 40),
        "transport": lambda: Matrix(transport(60, 70)),
    }[shape]()
    whole = Simplicial(*system_entries(A, None)[0].written_out()[:3], np.inf).counts.seconds
    assert Seconds(*estimate(A)[1:]).step < 1.5 * whole.step


def test_a_system_reuses_the_analysis_of_its_estimate(monkeypatch):
    A = Matrix(grid(40))
    estimate(A)
    monkeypatch.delattr("fpmodel.linear.kkt.cheapest_route")
    first, second = KKT(A), KKT(A)
    for system, weight in ((first, 1.0), (second, 2.0)):
        system.factor(np.full(1600, weight), np.ones(A.shape[0]))
    for system, weight in ((first, 1.0), (second, 2.0)):
        np.testing.assert_allclose(system.solve(np.ones(1600), np.zeros(A.shape[0]))[0], 1 / weight)


SHAPES = {
    "shortfall": lambda rng: shortfall(rng, 400, 30),
    "shortfall's dual": lambda rng: by_rows(shortfall(rng, 400, 30).transposed),
    "epigraph": lambda rng: epigraph(rng, 90, 12),
    "epigraph's dual": lambda rng: by_rows(epigraph(rng, 90, 12).transposed),
    "tiny": lambda rng: Matrix(scattered(rng, 4, 6, 0.5)),
    "no rows": lambda rng: Matrix(sp.csr_array((0, 150))),
    "no entries": lambda rng: Matrix(sp.csr_array((90, 70))),
    "forest": lambda rng: Matrix(scattered(rng, 200, 200, 0.004)),
    "wide": lambda rng: Matrix(scattered(rng, 60, 300, 0.04)),
    "tall": lambda rng: Matrix(scattered(rng, 300, 60, 0.1)),
    "tall block": lambda rng: with_block(rng, 200, 90, 150, 30),
    "wide block": lambda rng: with_block(rng, 90, 200, 30, 150, "F"),
    "narrow band": lambda rng: Matrix(band(rng, 200, 3)),
    "broad band": lambda rng: Matrix(band(rng, 200, 25)),
    "shuffled band": lambda rng: Matrix(band(rng, 200, 15)[rng.permutation(186)][:, rng.permutation(200)]),
    "slacks": lambda rng: Matrix(sp.hstack([band(rng, 150, 3), sp.eye_array(148)], format="csr")),
    "dependent rows": lambda rng: Matrix(transport(14, 17)),
    "grid": lambda rng: Matrix(grid(12)),
}


def quadratic(rng, n, kind):
    if kind == "none":
        return None
    if kind == "diagonal":
        return sp.diags_array(rng.random(n)).tocsr()
    root = scattered(rng, n // 2, n, 2 / n)
    return root.T @ root if kind == "sparse" else (root.T @ root).toarray()


@pytest.mark.parametrize("method", [None, "dense", "banded", "sparse"])
@pytest.mark.parametrize("kind", ["none", "diagonal", "sparse", "dense"])
@pytest.mark.parametrize("shape", SHAPES)
def test_agrees_with_a_dense_solve(shape, kind, method):
    rng = np.random.default_rng(0)
    A = SHAPES[shape](rng)
    m, n = A.shape
    P = quadratic(rng, n, kind)
    system = KKT(A, P, method)
    full = np.zeros((n, n)) if P is None else sp.csr_array(P).toarray()
    for _ in range(2):
        a, b = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-2, 2, m)
        right = rng.standard_normal(n + m)
        system.factor(a, b)
        matrix = np.block([[full + np.diag(a), A.dense().T], [A.dense(), -np.diag(b)]])
        found = np.concatenate(system.solve(right[:n], right[n:]))
        np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-8)


@pytest.mark.parametrize("method", ["dense", "banded", "sparse"])
def test_dependent_equalities_with_almost_no_regularisation(method):
    rng = np.random.default_rng(1)
    A = Matrix(transport(14, 17))
    target = A.apply(rng.random(A.shape[1]))
    system = KKT(A, None, method)
    system.factor(np.ones(A.shape[1]), np.full(A.shape[0], 1e-13))
    x, _ = system.solve(np.zeros(A.shape[1]), target)
    np.testing.assert_allclose(A.apply(x), target, atol=1e-6)


def test_the_choice_follows_the_structure():
    rng = np.random.default_rng(2)
    assert estimate(Matrix(transport(100, 100))).method == "dense"
    assert estimate(with_block(rng, 900, 100, 900, 90)).method == "dense"
    assert estimate(Matrix(band(rng, 5000, 30))).method == "banded"
    bordered = sp.vstack([band(rng, 5000, 3), np.ones((1, 5000))], format="csr")
    assert estimate(Matrix(bordered)).method != "dense"


def test_a_random_graph_is_known_to_fill_more_than_a_grid():
    mesh = grid(100)
    tangle = scattered(np.random.default_rng(3), *mesh.shape, 4 / mesh.shape[1])
    assert estimate(Matrix(tangle)).factor_seconds > 10 * estimate(Matrix(mesh)).factor_seconds


@pytest.mark.parametrize("A", [Matrix(transport(120, 130)), Matrix(band(np.random.default_rng(4), 400, 25))])
def test_refactorising_with_only_some_weights_changed(A):
    rng = np.random.default_rng(5)
    m, n = A.shape
    system, a, b = KKT(A), np.ones(n), np.ones(m)
    for changed in (slice(0), slice(0, None, 5), slice(0, None, 5), slice(None)):
        for diagonal in (a, b):
            diagonal[changed] *= 3
        r, s = rng.standard_normal(n), rng.standard_normal(m)
        system.factor(a, b)
        x, y = system.solve(r, s)
        np.testing.assert_allclose(a * x + A.adjoint(y), r, atol=1e-9)
        np.testing.assert_allclose(A.apply(x) - b * y, s, atol=1e-9)


def test_a_rough_factorisation_is_not_reused_for_an_exact_one():
    rng = np.random.default_rng(6)
    A = with_block(rng, 1500, 130, 1500, 130)
    system, r, errors = KKT(A), rng.standard_normal(130), []
    for rough in (True, False):
        system.factor(np.ones(130), np.ones(1500), rough)
        x, y = system.solve(r, np.zeros(1500))
        errors.append(np.abs(x + A.adjoint(y) - r).max())
    assert errors[1] < 1e-12 < errors[0] < 1e-4
