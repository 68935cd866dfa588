"""Networks in one process, against the pooled problem."""

import time
from functools import partial

import cvxpy as cp
import network_zoo as zoo
import numpy as np
import pytest
import scipy.sparse as sp

import fpmodel as fp
from fpmodel.network import hosts, splitting
from fpmodel.network.agent import Agent


def assert_matches_pooled(result, kind, count, seed=0):
    value, x = zoo.pooled(kind, count, seed)
    assert result.status == cp.OPTIMAL
    assert max(result.residuals) <= 1e-6
    assert result.value == pytest.approx(value, rel=3e-6, abs=1e-9)
    assert list(result.variables) == ["x"]
    assert result.variables["x"].shape == x.shape
    assert np.abs(result.variables["x"] - x).max() <= 3e-4 * np.abs(x).max()


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_every_kind_of_agent_in_few_rounds(kind):
    result = fp.solve_network(zoo.agents(kind))
    assert_matches_pooled(result, kind, 4)
    assert result.iterations <= 250


@pytest.mark.parametrize(
    ("kind", "graph"),
    [
        (zoo.least_squares, [(0, 1), (1, 2), (2, 3), (3, 4)]),
        (zoo.balls, [(0, k) for k in range(1, 5)]),
        (zoo.mixed_roles, zoo.ring(5)),
        (zoo.covariance, zoo.ring(5)),
    ],
)
def test_graphs(kind, graph):
    result = fp.solve_network(zoo.agents(kind, 5, 1), graph=graph)
    assert_matches_pooled(result, kind, 5, 1)
    assert result.iterations <= 200


@pytest.mark.parametrize("graph", [None, zoo.ring(4)])
@pytest.mark.parametrize("kind", [zoo.logistic, zoo.uneven_columns, zoo.balls, zoo.low_rank, zoo.mixed_roles])
def test_fm_hsdm(kind, graph):
    result = fp.solve_network(zoo.agents(kind), graph=graph, algorithm="fm-hsdm")
    assert_matches_pooled(result, kind, 4)
    assert result.algorithm == "fm-hsdm"


def test_one_agent():
    assert_matches_pooled(fp.solve_network(zoo.agents(zoo.lasso, 1), graph=[]), zoo.lasso, 1)


def test_spellings_of_a_graph_give_the_same_iterates():
    agents, edges = zoo.agents(zoo.least_squares), [(0, 1), (1, 2), (2, 3)]
    matrix = np.eye(4, k=1) + np.eye(4, k=-1)
    spellings = [
        np.array(edges),
        iter(edges),
        matrix,
        matrix.tolist(),
        sp.csr_array(matrix + np.eye(4)),
        matrix > 0,
    ]
    expected = fp.solve_network(agents, graph=edges, max_iter=6).variables["x"]
    for graph in spellings:
        assert np.array_equal(fp.solve_network(agents, graph=graph, max_iter=6).variables["x"], expected)
    named = fp.solve_network(dict(zip("abcd", agents, strict=True)), graph=["ab", "bc", "cd"], max_iter=6)
    assert np.array_equal(named.variables["x"], expected)


def recorded(monkeypatch, method):
    """The list that will hold each point that the agents give."""
    points, original = [], getattr(Agent, method)

    def spy(*arguments):
        reply = original(*arguments)
        points.append(reply.point)
        return reply

    monkeypatch.setattr(Agent, method, spy)
    return points


def test_fm_hsdm_on_a_graph_is_pg_extra(monkeypatch):
    count, step, rounds = 5, 0.008, 40
    points = recorded(monkeypatch, "forward")
    options = {"algorithm": "fm-hsdm", "step_size": step, "accelerate": False, "max_iter": rounds + 1}
    result = fp.solve_network(zoo.agents(zoo.lasso, count), graph=[*zoo.ring(count), (0, 2)], **options)
    data = [zoo.regression(np.random.default_rng([0, k])) for k in range(count)]

    def gradient(X):
        return np.array([2 * A.T @ (A @ x - b) for (A, b), x in zip(data, X, strict=True)])

    def shrink(X):
        return np.sign(X) * np.maximum(np.abs(X) - 2 * step, 0)

    W = result.plan.mapping(np.eye(count))
    assert np.allclose(W, W.T) and np.allclose(W.sum(axis=1), 1) and np.linalg.eigvalsh(W)[0] > -1e-12
    assert W[0, 3] == W[1, 3] == W[1, 4] == W[2, 4] == 0
    lazy = (np.eye(count) + W) / 2
    iterates = [np.zeros((count, zoo.N))]
    half = W @ iterates[0] - step * gradient(iterates[0])
    for _ in range(rounds):
        iterates.append(shrink(half))
        old, new = iterates[-2:]
        half = half + W @ new - lazy @ old - step * (gradient(new) - gradient(old))
    assert np.abs(iterates[-1]).max() > 0.5
    assert np.abs(np.reshape(points, np.shape(iterates)) - iterates).max() < 1e-12


def test_news_travels_one_edge_a_round(monkeypatch):
    def agent(target):
        return cp.Problem(cp.Minimize(cp.square(cp.Variable(name="x") - target)))

    points = recorded(monkeypatch, "resolve")
    agents = [partial(agent, float(k == 0)) for k in range(6)]
    fp.solve_network(agents, graph=[(k, k + 1) for k in range(5)], max_iter=5)
    assert np.array_equal(np.abs(np.reshape(points, (5, 6))) > 1e-12, np.tri(5, 6, dtype=bool))


def test_large_smooth_agents_take_gradient_steps_and_hand_over_if_slow(monkeypatch):
    def correlated(x, random, k):
        A, b = zoo.regression(random)
        return cp.Problem(cp.Minimize(cp.sum_squares((A + 300 * A[:, :1]) @ x - b) + 0.1 * cp.norm1(x)))

    monkeypatch.setattr(splitting, "COSTLY_GRADIENT", 0.0)
    for kind, finisher in ((zoo.logistic, "fm-hsdm"), (correlated, "douglas-rachford")):
        result = fp.solve_network(zoo.agents(kind))
        assert_matches_pooled(result, kind, 4)
        assert (result.plan.algorithm, result.algorithm) == ("fm-hsdm", finisher)


def stated(*makers):
    """Agents from functions of x that give an objective and constraints."""
    return [lambda make=make: cp.Problem(*make(cp.Variable(2, name="x"))) for make in makers]


def near(x, *constraints):
    return cp.Minimize(cp.sum_squares(x - 3)), list(constraints)


CONFLICTS = {
    "bounds": (lambda x: near(x, x >= 1), lambda x: near(x, x[0] <= 0)),
    "narrowly": (lambda x: near(x, cp.sum(x) >= 1.001), lambda x: near(x, cp.sum(x) <= 1)),
    "small numbers": (lambda x: near(x / 1e-7, x >= 2e-7), lambda x: near(x / 1e-7, x <= 1e-7)),
    "beside a large entry": (lambda x: near(x, x[0] == 1e7, x[1] >= 1), lambda x: near(x, x[1] <= 0.5)),
    "balls": (lambda x: near(x, cp.norm(x - 2) <= 1), lambda x: near(x, cp.norm(x + 1) <= 2)),
    "private": (
        lambda x: (cp.Minimize(w := cp.Variable()), [cp.norm1(x) <= w, w <= 1]),
        lambda x: near(x, x[0] + 2 * x[1] >= 5),
    ),
    "domain": (lambda x: (cp.Minimize(-cp.sum(cp.log(x))),), lambda x: near(x, x[0] <= -1)),
    "fixed points": (
        lambda x: near(x, fp.fixed_point(fp.project(cp.norm(x) <= 1), x)),
        lambda x: near(x, fp.fixed_point(fp.Operator(lambda v: np.maximum(v, 2), 0.5), x)),
    ),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_agents_that_exclude_each_other(name):
    result = fp.solve_network(stated(*CONFLICTS[name], lambda x: (cp.Minimize(cp.norm1(x)),)))
    assert (result.status, result.value, result.variables) == (cp.INFEASIBLE, np.inf, {})
    assert "agent 0, agent 1 together" in result.advice


@pytest.mark.parametrize("algorithm", ["douglas-rachford", "fm-hsdm", "km-incremental"])
def test_three_agents_that_agree_only_in_pairs(algorithm):
    makers = lambda x: near(x, x[0] >= 1), lambda x: near(x, x[1] >= 1), lambda x: near(x, cp.sum(x) <= 1)
    assert fp.solve_network(stated(*makers), graph=zoo.ring(3), algorithm=algorithm).status == cp.INFEASIBLE


@pytest.mark.parametrize("algorithm", ["douglas-rachford", "fm-hsdm"])
def test_an_agent_that_is_infeasible_alone(algorithm):
    result = fp.solve_network(stated(near, lambda x: near(x, x >= 1, x[1] <= 0)), algorithm=algorithm)
    assert result.status == cp.INFEASIBLE
    assert "agent 1 alone" in result.advice


def test_sets_that_meet_far_away_are_not_called_infeasible():
    agents = stated(lambda x: near(x, x[1] >= 1), lambda x: near(x, x[1] <= 1e-3 * x[0]))
    result = fp.solve_network(agents)
    assert result.status == cp.OPTIMAL
    assert result.variables["x"] == pytest.approx([1000, 1], rel=1e-5)


def test_unbounded():
    falling = stated(
        lambda x: (cp.Minimize(-x[0]), [x[1] >= 0]), lambda x: (cp.Minimize(cp.abs(x[0] - x[1])),)
    )
    privately = stated(near, lambda x: (cp.Minimize(x[0] + cp.Variable()),))
    for agents in (falling, privately):
        result = fp.solve_network(agents)
        assert (result.status, result.value, result.variables) == (cp.UNBOUNDED, -np.inf, {})


def test_a_distant_solution_is_not_called_unbounded():
    result = fp.solve_network(
        stated(lambda x: (cp.Minimize(-cp.sum(x)),), lambda x: (cp.Minimize(0), [x <= 1e9]))
    )
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(-2e9, rel=1e-6)


def test_the_value_and_the_constraints_hold_at_the_shared_point():
    steep = stated(
        lambda x: (cp.Minimize(1e4 * cp.abs(x[0] - 1)), [1e4 * (x[0] - 2 * x[1]) >= 0]),
        near,
        lambda x: (cp.Minimize(0), [x >= 0]),
    )
    result = fp.solve_network(steep)
    x = result.variables["x"]
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(1e4 * abs(x[0] - 1) + np.sum((x - 3) ** 2), rel=1e-12)
    assert result.value == pytest.approx(10.25, rel=2e-6)
    assert 1e4 * (x[0] - 2 * x[1]) >= -2e-6


def test_large_slopes_that_cancel_do_not_hide_a_small_one():
    result = fp.solve_network(
        stated(
            lambda x: (cp.Minimize(1e7 * cp.sum(x)), [cp.abs(x) <= 5]),
            lambda x: (cp.Minimize(-1e7 * cp.sum(x)), [cp.abs(x) <= 5]),
            lambda x: (cp.Minimize(cp.norm1(x - 2)),),
        ),
        max_iter=400,
    )
    assert result.status != cp.OPTIMAL or result.variables["x"] == pytest.approx([2, 2], abs=1e-5)


def test_attributes_that_only_one_agent_declares():
    target = np.array([[1.0, 4.0], [0.0, -3.0]])

    def agent(**attributes):
        return cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable((2, 2), name="S", **attributes) - target)))

    for algorithm in ("douglas-rachford", "fm-hsdm"):
        agents = [partial(agent, symmetric=True), partial(agent, nonneg=True)]
        S = fp.solve_network(agents, shared="S", algorithm=algorithm).variables["S"]
        assert pytest.approx(np.array([[1, 2], [2, 0]]), abs=1e-5) == S
        assert S.min() >= 0


def test_each_agent_is_built_once():
    built = []
    agents = [lambda k=k: built.append(k) or zoo.build(zoo.mixed_roles, 0, k) for k in range(3)]
    assert fp.solve_network(agents).status == cp.OPTIMAL
    assert built == [0, 1, 2]


def test_limits_and_the_callback():
    agents = zoo.agents(zoo.least_squares)
    for limit, rounds in (({"max_iter": 3}, 3), ({"max_iter": 0}, 0), ({"time_limit": 0}, 0)):
        result = fp.solve_network(agents, **limit)
        assert (result.status, result.iterations, len(result.history)) == (cp.USER_LIMIT, rounds, rounds)
    stopped = fp.solve_network(agents, callback=lambda progress: progress.iteration == 4)
    assert (stopped.status, stopped.iterations) == (cp.USER_LIMIT, 4)

    def interrupt(progress):
        raise KeyboardInterrupt

    assert "Interrupted" in fp.solve_network(agents, callback=interrupt).advice


def test_a_tight_tolerance():
    result = fp.solve_network(zoo.agents(zoo.lasso), tol=1e-10)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(zoo.pooled(zoo.lasso)[0], rel=1e-9)


def test_the_plan_is_explained(capsys):
    result = fp.solve_network(
        zoo.agents(zoo.svm_with_private_offsets), graph=zoo.ring(4), max_iter=2, verbose=True
    )
    text = " ".join(str(result.plan).split())
    for part in (
        "4, in this process",
        "x[8] is shared; 84 other entries",
        "4 edges",
        "douglas-rachford",
        "λ",
    ):
        assert part in text
    shown = capsys.readouterr().out
    assert str(result.plan) in shown and "4 agents, T = mixing" in shown


RING_METHODS = ["halpern-incremental", "km-incremental", "incremental-subgradient", "parallel-subgradient"]


def ring_user(x, random, k, pooled=False):
    demand = random.standard_normal(zoo.N) @ x <= 0.1
    demands = [demand] if pooled else [fp.fixed_point(fp.project(demand), x)]
    return cp.Problem(
        cp.Minimize(cp.sum_squares(x - 1 - random.standard_normal(zoo.N)) + cp.norm1(x)), demands
    )


@pytest.mark.parametrize("algorithm", RING_METHODS)
def test_the_ring_approaches_the_solution_without_claiming_it(algorithm):
    value, x = zoo.pooled(partial(ring_user, pooled=True), 3)
    result = fp.solve_network(zoo.agents(ring_user, 3), algorithm=algorithm, max_iter=600)
    assert (result.status, result.algorithm) == (cp.USER_LIMIT, algorithm)
    assert result.value == pytest.approx(value, rel=2e-2)
    assert np.abs(result.variables["x"] - x).max() < 0.05


def test_the_ring_earns_a_loose_tolerance():
    result = fp.solve_network(zoo.agents(ring_user, 3), algorithm="km-incremental", tol=2e-2)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(zoo.pooled(partial(ring_user, pooled=True), 3)[0], rel=2e-2)


def test_the_ring_follows_the_papers_steps_in_the_graphs_order():
    targets, tops = [3.0, -1.0, 2.0, -5.0], [2.0, 1.5, 0.05, 4.0]

    def agent(k):
        x = cp.Variable(name="x")
        return cp.Problem(cp.Minimize(cp.abs(x - targets[k])), [x <= tops[k]])

    options = {"algorithm": "km-incremental", "gamma": (0.7, 1), "alpha": 0.4, "max_iter": 7}
    result = fp.solve_network(
        [partial(agent, k) for k in range(4)], graph=[(0, 2), (2, 1), (1, 3), (3, 0)], **options
    )
    x = 0.0
    for n in range(7):
        for k in (0, 2, 1, 3):
            x = 0.4 * x + 0.6 * min(x + np.clip(targets[k] - x, -0.7 / (n + 1), 0.7 / (n + 1)), tops[k])
    assert result.history[-1].iteration == 7
    assert result.variables["x"] == pytest.approx(x, abs=1e-12)


def test_the_value_survives_squares_with_a_distant_centre():
    def agent(shift):
        return cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(3, name="x") - 1e8 - shift)))

    result = fp.solve_network([lambda: agent(0), lambda: agent(np.array([1, -2, 3.0]))])
    assert result.status == "optimal" and result.value == pytest.approx(7, abs=1e-4)


def test_the_time_limit_holds_while_agents_are_built(monkeypatch):
    built = []
    monkeypatch.setattr(hosts, "GRACE_SECONDS", 0.05)

    def slow():
        built.append(time.sleep(0.1))
        return zoo.build(zoo.lasso, 0, 0)

    result = fp.solve_network([slow] * 5, time_limit=0)
    assert (result.status, result.variables) == (cp.USER_LIMIT, {}) and len(built) <= 1
