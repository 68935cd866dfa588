"""From a list of agents to a result."""

import math
import sys
import time
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import cvxpy as cp

from ..driver.candidate import Progress, Residuals
from ..driver.driver import inaccurate_bound
from ..errors import ModelError, suggestion
from ..fixedpoint.options import Options
from ..plans.base import Settings
from ..plans.deadline import OutOfTime
from ..plans.progress import Display
from .evidence import Settled
from .hosts import Hosts
from .messages import Profile
from .report import NetworkPlan, NetworkResult, explained
from .ring import RING_METHODS, Ring
from .session import ADVICE, Session
from .splitting import SPLITTINGS, Splitting, natural_steps, read_options
from .topology import read_graph


def solve_agents(
    agents: Any,
    shared: str,
    graph: Any,
    client: Any,
    algorithm: Any,
    settings: Settings,
    given: dict[str, Any],
) -> NetworkResult:
    began = time.perf_counter()
    if not isinstance(shared, str):
        raise ModelError(f"shared must be the name of a variable, not {type(shared).__name__}.")
    functions = _functions(agents)
    labels = [f"agent {key!r}" for key in functions]
    mapping = read_graph(graph, list(functions), labels)
    algorithm, known = None if algorithm == "auto" else algorithm, (*SPLITTINGS, *RING_METHODS)
    if algorithm is not None and algorithm not in known:
        raise ModelError(
            f"Unknown algorithm {algorithm!r} for a network.{suggestion(algorithm, known)} "
            f"Choose from: {', '.join(known)}."
        )
    on_ring = algorithm in RING_METHODS
    options = (
        Options(algorithm, RING_METHODS[algorithm], given) if on_ring else read_options(algorithm, given)
    )
    hosts = _hosts(list(functions.values()), labels, shared, client)
    try:
        hosts.open(math.inf if settings.time_limit is None else began + settings.time_limit)
        profiles = hosts.ask_all("profile")
        _require_one_shape(profiles, hosts)
        sense = _sense(profiles, labels)
        method: Splitting | Ring = (Ring if on_ring else Splitting)(
            hosts, profiles, mapping, algorithm, options
        )
        plan = explained(hosts, profiles, mapping, method)
        if not settings.verbose:
            return _run(method, Session(hosts, settings, natural_steps(profiles), sense, began), plan)
        print(plan)
        display = Display(sys.stdout)

        def show(progress: Progress) -> object:
            display(progress)
            return settings.callback is not None and settings.callback(progress)

        try:
            shown = settings._replace(callback=show)
            result = _run(method, Session(hosts, shown, natural_steps(profiles), sense, began), plan)
        finally:
            display.close()
        print(result)
        return result
    except OutOfTime:
        advice = f"The time limit came before the agents were ready{hosts.hindrance()}. Raise time_limit."
        plan = NetworkPlan(algorithm or "auto", mapping, advice)
        facts = cp.USER_LIMIT, math.nan, 0, time.perf_counter() - began, plan.algorithm
        return NetworkResult(
            *facts, Residuals(*[math.inf] * 3), advice=advice, plan=plan, traffic=hosts.traffic
        )
    finally:
        hosts.close()


def _functions(agents: Any) -> dict[Hashable, Any]:
    if not isinstance(agents, Iterable) or isinstance(agents, str):
        raise ModelError(f"agents must be a list or a dict of functions, not {type(agents).__name__}.")
    functions = dict(agents) if isinstance(agents, Mapping) else dict(enumerate(agents))
    if not functions:
        raise ModelError("A network needs at least one agent.")
    for key, function in functions.items():
        if not callable(function):
            raise ModelError(
                f"Agent {key!r} is a {type(function).__name__}. Each agent must be a function with no "
                "arguments that loads its data and returns a cvxpy Problem."
            )
    return functions


def _hosts(functions: list[Any], labels: list[str], shared: str, client: Any) -> Hosts:
    if client is None:
        return Hosts(functions, labels, shared)
    try:
        from .cluster import ClusterHosts
    except ImportError as error:
        raise ModelError(f"A client needs Dask: pip install 'fpmodel[dask]' ({error}).") from error
    return ClusterHosts(functions, labels, shared, client)


def _require_one_shape(profiles: list[Profile], hosts: Hosts) -> None:
    shapes = [profile.shape for profile in profiles]
    usual = max(dict.fromkeys(shapes), key=shapes.count)
    for label, shape in zip(hosts.labels, shapes, strict=True):
        if shape != usual:
            raise ModelError(
                f"The shared variable {hosts.shared} has shape {shape} in {label}, but shape {usual} in "
                f"{hosts.labels[shapes.index(usual)]}."
            )


def _sense(profiles: list[Profile], labels: list[str]) -> float:
    """An objective of zero goes with either sense."""
    voters = [k for k, profile in enumerate(profiles) if profile.constant != 0] or [0]
    for k in voters:
        if profiles[k].maximises != profiles[voters[0]].maximises:
            up, down = (k, voters[0]) if profiles[k].maximises else (voters[0], k)
            raise ModelError(
                f"The objectives cannot be added: {labels[up]} maximises and {labels[down]} minimises. "
                "Write Maximize(f) as Minimize(-f)."
            )
    return -1.0 if profiles[voters[0]].maximises else 1.0


def _run(method: Splitting | Ring, session: Session, plan: NetworkPlan) -> NetworkResult:
    shape, variables = method.profiles[0].shape, {}
    try:
        status, advice = _ending(method, session)
        value = session.sense * session.best.value
        variables = {session.hosts.shared: session.best.point.reshape(shape)}
    except Settled as end:
        status, advice = end.status, end.advice
        value = session.sense * (-math.inf if status.startswith(cp.UNBOUNDED) else math.inf)
    seconds = time.perf_counter() - session.began
    facts = status, float(value), session.rounds, seconds, method.algorithm, session.best.residuals
    return NetworkResult(*facts, session.history, variables, advice, plan=plan, traffic=session.hosts.traffic)


def _ending(method: Splitting | Ring, session: Session) -> tuple[str, str]:
    try:
        if method.run(session):
            exact = all(profile.exact for profile in method.profiles)
            return (cp.OPTIMAL, "") if exact else (cp.OPTIMAL_INACCURATE, ADVICE["inexact"])
        if session.history:
            session.best = session.referee.inspected(session.best, session.tol)
    except KeyboardInterrupt:
        session.reason = "interrupted"
    except OutOfTime:
        session.reason = "time"
        if hindrance := session.hosts.hindrance():
            return cp.USER_LIMIT, f"The time limit came first{hindrance}."
    tol = session.tol
    gave_up = session.reason == "stalled" or (
        session.reason == "iterations" and session.settings.max_iter is None
    )
    close = gave_up and session.best.error <= inaccurate_bound(tol)
    slow = " Diminishing steps gain digits slowly; the default algorithm's are constant." * isinstance(
        method, Ring
    )
    return cp.OPTIMAL_INACCURATE if close else cp.USER_LIMIT, ADVICE[session.reason] + slow
