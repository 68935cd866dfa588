import numpy as np
import pytest
import scipy.sparse as sp
from fpmodel_backends.ldl import supernodal

from fpmodel.linear import ldl
from fpmodel.linear.bordered import symmetric_factors
from fpmodel.linear.layout import Layout, Pattern

ENGINES = {"supernodal": supernodal.analyse, "qdldl": lambda *pattern: ldl.Simplicial(*pattern, np.inf)}


def quasi_definite(rng, size, links, hubs=0):
    """Entries from both triangles, some repeated, and the matrix that they add up to."""
    near, far = rng.integers(size, size=(2, links))
    for hub in range(hubs):
        near, far = np.append(near, np.full(size, hub)), np.append(far, np.arange(size))
    near, far = near[near != far], far[near != far]
    values = rng.standard_normal(near.size)
    half = sp.coo_array((values, (near, far)), (size, size)).toarray()
    signs = rng.choice([-1.0, 1.0], size)
    diagonal = signs * (0.1 + (np.abs(half + half.T) * (signs == signs[:, None])).sum(axis=1))
    own = np.arange(size)
    return np.r_[near, own], np.r_[far, own], np.r_[values, diagonal], half + half.T + np.diag(diagonal)


CASES = [(1, 0, 0), (40, 0, 0), (60, 50, 0), (200, 300, 0), (250, 400, 2), (330, 3000, 0), (130, 20_000, 0)]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES)
def test_factors_solve_the_system(engine, case):
    rng = np.random.default_rng(case)
    near, far, values, matrix = quasi_definite(rng, *case)
    factors, right = ENGINES[engine](case[0], near, far).factors(), rng.standard_normal(case[0])
    for scale in (1.0, -3.0):
        factors.factor(scale * values)
        np.testing.assert_allclose(scale * matrix @ factors.solve(right), right, atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_the_counts_are_those_of_the_elimination_itself(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 160))
    near, far, _, matrix = quasi_definite(rng, size, int(size * rng.uniform(0.3, 5)), seed % 3)
    plan = supernodal.analyse(size, near, far)
    assert sorted(plan.order) == list(range(size))
    filled, lengths = matrix[np.ix_(plan.order, plan.order)] != 0, []
    for k in range(size):
        below = k + 1 + np.flatnonzero(filled[k, k + 1 :])
        filled[np.ix_(below, below)] = True
        lengths.append(below.size)
    assert plan.counts[:2] == (sum(lengths), np.dot(lengths, lengths))


def test_the_order_is_about_as_good_as_qdldls():
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(13, 13))
    cube = sp.triu(sp.kronsum(line, sp.kronsum(line, line)), format="coo")
    own, other = (engine(13**3, cube.row, cube.col).counts.fill for engine in ENGINES.values())
    assert own < 1.15 * other


def test_the_rows_of_dense_data_share_panels():
    rng, own = np.random.default_rng(0), np.arange(1090)
    rows, columns = np.nonzero(rng.random((1000, 90)) < 0.95)
    near, far = np.r_[rows, own], np.r_[1000 + columns, own]
    values = np.r_[rng.standard_normal(rows.size), np.where(own < 1000, -1.0, 1.0)]
    plan, half = supernodal.analyse(1090, near, far), sp.csr_array((values, (near, far)))
    assert plan.panels < 100
    (factors := plan.factors()).factor(values)
    np.testing.assert_allclose((half + sp.triu(half, 1).T) @ factors.solve(np.ones(1090)), 1.0)


def test_two_threads_share_a_heavy_factorisation(monkeypatch):
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(18, 18))
    cube = sp.kronsum(line, sp.kronsum(line, line))
    upper = sp.triu(cube, format="coo")
    monkeypatch.setattr(supernodal, "thread_count", lambda: 2)
    plan = supernodal.analyse(18**3, upper.row, upper.col)
    assert set(plan.teams) == {0, 1, 2}
    factors, together = plan.factors(), supernodal.together

    def interrupted(jobs):
        together(jobs)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(supernodal, "together", interrupted)
        factors.factor(upper.data)
    for scale in (1.0, -3.0):
        factors.factor(scale * upper.data)
        np.testing.assert_allclose(scale * cube @ factors.solve(np.ones(18**3)), 1.0)


def test_the_loops_also_run_as_plain_python(monkeypatch):
    near, far, values, matrix = quasi_definite(np.random.default_rng(0), 70, 300)
    monkeypatch.setattr(supernodal, "compiled", lambda loop: loop)
    factors = supernodal.analyse(70, near, far).factors()
    factors.factor(values)
    np.testing.assert_allclose(matrix @ factors.solve(np.ones(70)), 1.0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pivot_that_cancels_in_a_later_factorisation_is_raised(engine):
    near, far = np.array([0, 0, 1, 2]), np.array([1, 0, 1, 2])
    factors = ENGINES[engine](3, near, far).factors()
    factors.factor(np.array([1.0, 2.0, 2.0, 5.0]))
    factors.factor(np.array([4.0, 4.0, 4.0, 2.0]))
    x = factors.solve(np.array([8.0, 8.0, 2.0]))
    np.testing.assert_allclose([x[0] + x[1], x[2]], [2.0, 1.0], rtol=1e-6)


def test_without_machine_code_qdldl_does_the_work(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    near, far, values, matrix = quasi_definite(np.random.default_rng(0), 500, 5000)
    analysis = ldl.analyse(500, near, far)
    assert isinstance(analysis, ldl.Simplicial) and analysis.is_exact
    bound = ldl.analyse(500, near, far, rival_seconds=1e-6)
    assert bound.counts.flops >= analysis.counts.flops
    factors = bound.factors()
    factors.factor(values)
    np.testing.assert_allclose(matrix @ factors.solve(np.ones(500)), 1.0)


@pytest.mark.parametrize("links", [0, 60, 200])
@pytest.mark.parametrize("seed", range(4))
def test_any_core_gives_the_same_solution(seed, links):
    rng = np.random.default_rng(seed)
    near, far, values, matrix = quasi_definite(rng, 150, links)
    positive = np.flatnonzero(matrix.diagonal() > 0)
    many, few = np.flatnonzero(matrix.diagonal() < 0)[: 15 * seed], positive[: 3 * seed]
    block = rng.standard_normal((many.size, few.size))
    matrix[np.ix_(many, few)] += block
    matrix[np.ix_(few, many)] += block.T
    core = rng.random(150) < 0.1
    core[few] = True
    layout = Layout(Pattern(150, near, far, many, few), core).analysed()
    factors = symmetric_factors(layout, values[:-150], block)
    factors.factor(values[-150:])
    np.testing.assert_allclose(matrix @ factors.solve(np.ones(150)), 1.0)
