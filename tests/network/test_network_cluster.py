"""Networks on a real Dask cluster of processes, which all these tests share."""

import os
import sys
import threading
import time
from functools import partial

import cvxpy as cp
import network_zoo as zoo
import numpy as np
import pytest

import fpmodel as fp

distributed = pytest.importorskip("distributed")
cloudpickle = pytest.importorskip("cloudpickle")

from fpmodel.network import cluster, hosts  # noqa: E402

# Workers need not be able to import the tests.
for module in (zoo, sys.modules[__name__]):
    cloudpickle.register_pickle_by_value(module)


@pytest.fixture(scope="module")
def shared_client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "processes": True}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=60)
    return shared_client


def logged(folder, kind, k):
    """An agent that notes which process builds it."""
    with open(folder / f"agent{k}", "a") as log:
        print(os.getpid(), file=log)
    return zoo.build(kind, 0, k)


def builders(folder, count):
    return [[int(pid) for pid in (folder / f"agent{k}").read_text().split()] for k in range(count)]


def residents():
    return (
        len(sys.modules["fpmodel.network.cluster"]._RESIDENTS)
        if "fpmodel.network.cluster" in sys.modules
        else 0
    )


def assert_solves(result, kind, count):
    value, x = zoo.pooled(kind, count)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(value, rel=3e-6)
    assert result.variables["x"] == pytest.approx(x, abs=3e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (zoo.mixed_roles, {}),
        (zoo.fixed_points, {"graph": zoo.ring(4)}),
        (zoo.logistic, {"graph": zoo.ring(4), "algorithm": "fm-hsdm"}),
    ],
)
def test_the_same_iterates_as_in_one_process(client, tmp_path, kind, options):
    there = fp.solve_network([partial(logged, tmp_path, kind, k) for k in range(4)], client=client, **options)
    here = fp.solve_network(zoo.agents(kind), **options)
    assert_solves(there, kind, 4)
    assert [p.value for p in there.history] == pytest.approx([p.value for p in here.history], rel=1e-12)
    assert there.variables["x"] == pytest.approx(here.variables["x"], abs=1e-12)
    assert "on 2 Dask workers" in str(there.plan)
    pids = builders(tmp_path, 4)
    assert all(len(built) == 1 for built in pids)
    assert {built[0] for built in pids} == set(client.run(os.getpid).values())
    assert not any(client.run(residents).values())


def test_the_ring(client):
    options = {"algorithm": "km-incremental", "graph": zoo.ring(3), "max_iter": 10}
    there = fp.solve_network(zoo.agents(zoo.fixed_points, 3), client=client, **options)
    here = fp.solve_network(zoo.agents(zoo.fixed_points, 3), **options)
    assert there.variables["x"] == pytest.approx(here.variables["x"], abs=1e-12)


def test_traffic_does_not_grow_with_the_data(client):
    def agent(rows, k):
        A, b = zoo.regression(np.random.default_rng(k), rows, 200)
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.Variable(200, name="x") - b)))

    options = {"client": client, "algorithm": "fm-hsdm", "max_iter": 4}
    few, many = (
        fp.solve_network([partial(agent, rows, k) for k in range(2)], **options) for rows in (300, 6000)
    )
    assert many.traffic.bytes == pytest.approx(few.traffic.bytes, rel=0.01)
    assert 0 < many.traffic.bytes / many.traffic.exchanges < 2 * 4 * 200 * 8


def test_variables_made_on_the_client_stay_apart_from_those_made_on_a_worker(client):
    def next_id():
        return cp.Variable().id

    x = cp.Variable(name="x", var_id=max(*client.run(next_id).values(), next_id()) + 1)

    def agent():
        private = [cp.Variable() for _ in range(3)]
        assert all(one.id > x.id for one in private)
        return cp.Problem(cp.Minimize(cp.square(x - 1) + cp.sum_squares(cp.hstack(private) - 5)))

    while next_id() <= x.id:
        pass
    assert fp.solve_network([agent, agent], client=client).variables["x"] == pytest.approx(1, abs=1e-5)


def test_errors_name_the_agent_and_leave_nothing_behind(client):
    def broken():
        raise FileNotFoundError("shard7.npy")

    lock = threading.Lock()
    for odd, message in (
        (broken, r"Agent 2 failed while building.*shard7\.npy"),
        (partial(zoo.build, zoo.covariance, 0, 0), r"shape \(3, 3\) in agent 2"),
        (lambda: lock, "agent 2 cannot be sent"),
    ):
        with pytest.raises(fp.ModelError, match=message):
            fp.solve_network([*zoo.agents(zoo.lasso, 2), odd], client=client)
    assert not any(client.run(residents).values())


def test_a_worker_without_fpmodel_says_so(client):
    def hide(hidden):
        modules = sys.modules
        if hidden:
            modules["hidden"], modules["fpmodel.network.cluster"] = (
                modules.get("fpmodel.network.cluster"),
                None,
            )
        elif (module := modules.pop("hidden")) is None:
            del modules["fpmodel.network.cluster"]
        else:
            modules["fpmodel.network.cluster"] = module

    client.run(hide, True)
    try:
        with pytest.raises(fp.ModelError, match="needs this version of fpmodel"):
            fp.solve_network(zoo.agents(zoo.lasso, 2), client=client)
    finally:
        client.run(hide, False)


def set_status(name, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = False  # or the next look at its memory resumes it
    dask_worker.status = distributed.Status[name]


@pytest.fixture
def pause(client):
    yield lambda workers=None: client.run(set_status, "paused", workers=workers)
    client.run(set_status, "running")


def test_paused_workers(client, pause, monkeypatch):
    agents, (first, _) = zoo.agents(zoo.lasso), client.nthreads()
    monkeypatch.setattr(hosts, "GRACE_SECONDS", 0.0)
    pause([first])
    assert "on 1 Dask worker" in str(fp.solve_network(agents, client=client, max_iter=1).plan)
    pause()
    result = fp.solve_network(agents, client=client, time_limit=0.1)
    assert (result.status, result.variables) == (cp.USER_LIMIT, {}) and "paused" in str(result)
    monkeypatch.setattr(cluster, "WAIT_SECONDS", 0.1)
    with pytest.raises(fp.ModelError, match="paused for lack of memory"):
        fp.solve_network(agents, client=client)


def test_a_worker_that_pauses_between_rounds(client, pause):
    def callback(progress):
        pause()

    result = fp.solve_network(zoo.agents(zoo.lasso), client=client, time_limit=1, callback=callback)
    assert result.status == cp.USER_LIMIT and "paused" in result.advice


def test_agents_leave_with_their_client(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as passing:
        abandoned = cluster.ClusterHosts(zoo.agents(zoo.lasso, 2), ["a", "b"], "x", passing)
        abandoned.open()
        assert list(client.run(residents).values()) == [1, 1]
    for _ in range(200):
        if not (left := any(client.run(residents).values())):
            break
        time.sleep(0.05)
    assert not left


def test_an_adaptive_cluster_starts_from_no_workers():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "processes": False}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, protocol="tcp", **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        local.adapt(minimum=0, maximum=1, interval="100ms")
        result = fp.solve_network(
            zoo.agents(zoo.lasso, 2), client=client, max_iter=2, callback=lambda _: time.sleep(0.5)
        )
    assert (result.iterations, result.traffic.rebuilt) == (2, 0)


def test_a_worker_killed_between_rounds(client, tmp_path):
    def kill(progress):
        if progress.iteration == 5:
            os.kill(builders(tmp_path, 4)[0][0], 9)

    agents = [partial(logged, tmp_path, zoo.mixed_roles, k) for k in range(4)]
    result = fp.solve_network(agents, graph=zoo.ring(4), client=client, callback=kill)
    assert_solves(result, zoo.mixed_roles, 4)
    assert result.traffic.rebuilt == 2
    assert [len(set(built)) for built in builders(tmp_path, 4)] == [2, 1, 2, 1]


def test_a_worker_that_dies_inside_a_round(client, tmp_path):
    fuse = tmp_path / "fuse"

    def clip(v):
        if fuse.exists():
            fuse.unlink()
            os._exit(1)
        return np.minimum(v, 1.0)

    def boxed():
        x = cp.Variable(2, name="x")
        return cp.Problem(cp.Minimize(cp.sum_squares(x)), [fp.fixed_point(fp.Operator(clip, 0.5), x)])

    def plain():
        return cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2, name="x") - np.array([1.0, 6.0]))))

    result = fp.solve_network(
        [plain, boxed], client=client, callback=lambda p: p.iteration == 2 and fuse.touch()
    )
    assert (result.status, result.traffic.rebuilt) == (cp.OPTIMAL, 1)
    assert result.variables["x"] == pytest.approx([0.5, 1.0], abs=1e-5)


def test_an_agent_that_always_kills_its_worker_is_named(client, monkeypatch):
    monkeypatch.setattr(cluster, "MOST_LOSSES", 2)
    with pytest.raises(fp.ModelError, match="2 workers in a row died under agent 1"):
        fp.solve_network([*zoo.agents(zoo.lasso, 1), partial(os._exit, 1)], client=client)
