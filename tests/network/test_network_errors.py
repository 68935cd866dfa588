"""Bad networks get an error that names the cause and the agent."""

import subprocess
import sys

import cvxpy as cp
import network_zoo as zoo
import numpy as np
import pytest

import fpmodel as fp


def agent(shape=3, name="x", sense=cp.Minimize, **attributes):
    return lambda: cp.Problem(sense(cp.sum(cp.Variable(shape, name=name, **attributes))))


def raises():
    raise FileNotFoundError("shard7.npy")


def twins():
    return cp.Problem(cp.Minimize(cp.norm(cp.Variable(3, name="x") - cp.Variable(3, name="x"))))


def concave():
    return cp.Problem(cp.Minimize(-cp.norm(cp.Variable(3, name="x"))))


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (raises, r"Agent 1 failed while building.*FileNotFoundError: shard7\.npy"),
        (lambda: None, "Agent 1 .* must return a cvxpy Problem, not NoneType"),
        (agent()(), "Agent 1 is a Problem"),
        (agent(4), r"shape \(4,\) in agent 1, but shape \(3,\) in agent 0"),
        (agent((3, 1)), r"shape \(3, 1\) in agent 1"),
        (agent(name="xx"), "Agent 1 .* no variable named 'x'. Did you mean 'xx'"),
        (twins, "Agent 1 .* 2 different variables named 'x'"),
        (concave, "Agent 1 .* Not convex"),
        (agent(integer=True), "Agent 1 .* real, continuous"),
        (agent(sense=cp.Maximize), "agent 1 maximises and agent 0 minimises"),
    ],
)
def test_a_bad_agent(odd, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.solve_network([agent(), odd, agent()])


def test_agents_in_a_dict_go_by_their_keys():
    with pytest.raises(fp.ModelError, match="Agent 'Oslo' failed") as caught:
        fp.solve_network({"Lima": agent(), "Oslo": raises})
    assert isinstance(caught.value.__cause__, FileNotFoundError)


def test_an_agent_that_raises_during_the_solve():
    armed = []

    def clip(v):
        if armed:
            raise OSError("the sensor went away")
        return np.minimum(v, 0.1)

    def boxed():
        x = cp.Variable(zoo.N, name="x")
        return cp.Problem(cp.Minimize(0), [fp.fixed_point(fp.Operator(clip, 0.5), x)])

    with pytest.raises(fp.ModelError, match=r"Agent 2 failed during the solve.*the sensor went away"):
        fp.solve_network([*zoo.agents(zoo.lasso, 2), boxed], callback=armed.append)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": [(0, 1), (1, 2)]}, "disconnected: no path joins agent 0 to agent 3"),
        ({"graph": np.eye(4)}, "disconnected"),
        ({"graph": []}, "disconnected"),
        ({"graph": [(0, 1), (1, 4)]}, r"edge \(1, 4\) names the agent 4"),
        ({"graph": [(0, 1), (1, -1)]}, "names the agent -1"),
        ({"graph": [(0, 1), (1, 2, 3)]}, "must be a pair"),
        ({"graph": np.ones((3, 3))}, "4×4 adjacency matrix"),
        ({"graph": np.eye(4, k=1)}, r"symmetric, but has an edge at \[0, 1\]"),
        ({"graph": -np.ones((4, 4))}, "not negative"),
        ({"graph": 7}, "not int"),
        ({"shared": cp.Variable(3)}, "name of a variable"),
        ({"client": "a string"}, "client"),
        ({"algorithm": "fm-hsd"}, "Did you mean 'fm-hsdm'"),
        ({"stepsize": 1}, "Did you mean 'step_size'"),
        ({"step_size": -1}, "positive number"),
        ({"accelerate": "no"}, "True or False"),
        ({"tol": 0}, "tol must be"),
        ({"algorithm": "fm-hsdm", "alpha": 0.2}, "alpha in"),
        ({"algorithm": "fm-hsdm", "step_size": 10}, "0 < step_size <"),
        (
            {"algorithm": "km-incremental", "graph": [(0, 1), (1, 2), (2, 3)]},
            "no edge from agent 3 to agent 0",
        ),
        ({"algorithm": "parallel-subgradient", "graph": zoo.ring(4)}, "takes no graph"),
    ],
)
def test_a_bad_option(options, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.solve_network(zoo.agents(zoo.lasso), **options)


@pytest.mark.parametrize("agents", [[], agent(), "model.fpm"])
def test_no_list_of_agents(agents):
    with pytest.raises(fp.ModelError, match="agent"):
        fp.solve_network(agents)


def test_the_ring_refuses_private_variables():
    with pytest.raises(fp.ModelError, match="does not fit agent 0: it has private variables"):
        fp.solve_network(zoo.agents(zoo.svm_with_private_offsets), algorithm="km-incremental")


def test_dask_is_needed_only_for_a_client():
    program = """
import sys
sys.modules["distributed"] = sys.modules["dask"] = None
import cvxpy as cp, fpmodel as fp
agents = [lambda: cp.Problem(cp.Minimize(cp.square(cp.Variable(name="x") - 1)))]
print(fp.solve_network(agents).status)
try:
    fp.solve_network(agents, client=object())
except fp.ModelError as error:
    print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert printed.startswith("optimal\n") and "fpmodel[dask]" in printed
