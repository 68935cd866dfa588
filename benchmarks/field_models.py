"""Sparse and irregular models from control, energy, networks, finance and signals, in raw units."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from models import grown, of_kind
from scipy.spatial import Delaunay


def roads(random: np.random.Generator, towns: int) -> tuple[Any, Any]:
    """The incidence matrix of a planar network, with a row for each link, and the links' lengths."""
    places = random.random((towns, 2))
    triangles = Delaunay(places).simplices
    links = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
    signs, rows = np.tile([1.0, -1.0], len(links)), np.arange(len(links)).repeat(2)
    incidence = sp.csr_array((signs, (rows, links.ravel())), (len(links), towns))
    return incidence, np.linalg.norm(incidence @ places, axis=1)


@of_kind("energy and networks")
def grid_dispatch_with_storage(random: np.random.Generator, size: float) -> cp.Problem:
    buses, hours = grown(size, 150, 48)
    lines, lengths = roads(random, buses)
    plants, stores = buses // 5, buses // 10
    angle, made = cp.Variable((buses, hours)), cp.Variable((plants, hours), nonneg=True)
    released = cp.Variable((stores, hours), bounds=[-40, 40])
    flow = sp.diags_array(30 / lengths) @ lines @ angle
    demand = np.outer(random.uniform(10, 50, buses), 1 + 0.4 * np.sin(np.arange(hours) / 3.8))
    supply = cp.vstack([made, released, np.zeros((buses - plants - stores, hours))])
    rules = [lines.T @ flow == supply - demand, angle[0] == 0, cp.abs(flow) <= 250, made <= 400]
    rules += [cp.abs(cp.cumsum(released, axis=1)) <= 120, cp.abs(cp.diff(made, axis=1)) <= 60]
    return cp.Problem(
        cp.Minimize(cp.sum(random.uniform(20, 60, plants) @ made) + cp.sum_squares(made) / 20), rules
    )


@of_kind("energy and networks")
def traffic_assignment(random: np.random.Generator, size: float) -> cp.Problem:
    towns, origins = grown(size, 300, 8)
    lines, lengths = roads(random, towns)
    arcs, minutes = sp.vstack([lines, -lines]).T, 60 * np.tile(lengths, 2)
    trips = random.uniform(0, 12, (towns, origins))
    trips[range(origins), range(origins)] -= trips.sum(axis=0)
    cars = cp.Variable((arcs.shape[1], origins), nonneg=True)
    load = cp.sum(cars, axis=1)
    return cp.Problem(cp.Minimize(minutes @ load + 27 * minutes @ (load / 900) ** 5), [arcs @ cars == trips])


@of_kind("energy and networks")
def fair_bandwidth(random: np.random.Generator, size: float) -> cp.Problem:
    links, users = round(1500 * size), round(9000 * size)
    hops = (random.integers(0, links, users)[:, None] + random.integers(0, 40, (users, 5))) % links
    routes = sp.csr_array((np.ones(hops.size), (hops.ravel(), np.arange(users).repeat(5))), (links, users))
    rate = cp.Variable(users)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(rate))), [routes @ rate <= random.uniform(100, 1000, links)])


@of_kind("control and design")
def racing_line(random: np.random.Generator, size: float) -> cp.Problem:
    turn = np.linspace(0, 2 * np.pi, round(4000 * size), endpoint=False)
    radius = 600 + sum(60 / k * np.sin(k * turn + random.uniform(0, 6)) for k in range(2, 9))
    middle = radius[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
    line, each = cp.Variable(middle.shape), np.arange(turn.size)
    bend = line[each - 1] - 2 * line + line[(each + 1) % turn.size]
    return cp.Problem(cp.Minimize(1e4 * cp.sum_squares(bend)), [cp.norm(line - middle, axis=1) <= 6])


@of_kind("control and design")
def truss_layout(random: np.random.Generator, size: float) -> cp.Problem:
    wide, high = grown(size, 40, 16)
    joints = np.indices((wide, high)).reshape(2, -1).T.astype(float)
    near, far = np.nonzero(np.triu(np.abs(joints[:, None] - joints).max(axis=2) <= 3, 1))
    lengths = np.linalg.norm(span := joints[far] - joints[near], axis=1)
    rows = np.column_stack([2 * near, 2 * near + 1, 2 * far, 2 * far + 1]).ravel()
    cosines = (np.hstack([-span, span]) / lengths[:, None]).ravel()
    balance = sp.csr_array((cosines, (rows, np.arange(near.size).repeat(4))))[2 * high :]
    loads = np.zeros(balance.shape[0])
    loads[1 :: 2 * high] = -random.uniform(5, 20, wide - 1)
    force = cp.Variable(near.size)
    return cp.Problem(cp.Minimize(lengths @ cp.abs(force)), [balance @ force == loads])


@of_kind("control and design")
def common_lyapunov_function(random: np.random.Generator, size: float) -> cp.Problem:
    (order,) = grown(size**0.5, 26)
    plant = random.normal(size=(order, order)) / order**0.5 - 1.5 * np.eye(order)
    modes = [plant + 0.03 * random.normal(size=plant.shape) for _ in range(5)]
    P, identity = cp.Variable((order, order), symmetric=True), np.eye(order)
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0, *(A.T @ P + P @ A << -identity for A in modes)])


@of_kind("finance and planning")
def drawdown_limited_portfolio(random: np.random.Generator, size: float) -> cp.Problem:
    days, assets = grown(size, 2500, 100)
    returns = 0.01 * random.standard_t(5, (days, assets)) + 0.006 * random.normal(size=(days, 1)) + 4e-4
    w, peak = cp.Variable(assets, nonneg=True), cp.Variable(days)
    wealth = np.cumsum(returns, axis=0) @ w
    rules = [peak >= wealth, peak[1:] >= peak[:-1], cp.mean(peak - wealth) <= 0.08, cp.sum(w) == 1, w <= 0.1]
    return cp.Problem(cp.Maximize(252 * returns.mean(axis=0) @ w), rules)


@of_kind("finance and planning")
def order_execution(random: np.random.Generator, size: float) -> cp.Problem:
    slots, stocks = grown(size, 78, 150)
    order, volume = random.uniform(2e4, 2e5, stocks), random.uniform(1e4, 5e4, (slots, stocks))
    traded = cp.Variable((slots, stocks), nonneg=True)
    left = order - cp.cumsum(traded, axis=0)
    impact = cp.sum(cp.multiply(0.2 / np.sqrt(volume), traded**1.5))
    return cp.Problem(cp.Minimize(impact + 2e-7 * cp.sum_squares(left)), [left[-1] == 0])


@of_kind("finance and planning")
def production_plan(random: np.random.Generator, size: float) -> cp.Problem:
    goods, weeks = grown(size, 250, 52)
    made, stock = cp.Variable((goods, weeks), nonneg=True), cp.Variable((goods, weeks + 1), nonneg=True)
    demand = random.gamma(3, 40, (goods, weeks)) * (1 + 0.5 * np.sin(np.arange(weeks) / 8))
    hours = random.uniform(0.5, 2, (12, goods)) * (random.random((12, goods)) < 0.25)
    overtime = cp.pos(hours @ made - (hours @ demand).mean(axis=1, keepdims=True))
    rules = [stock[:, 0] == 0, stock[:, 1:] == stock[:, :-1] + made - demand]
    return cp.Problem(
        cp.Minimize(cp.sum(random.uniform(0.1, 1, goods) @ stock) + 4 * cp.sum(overtime)), rules
    )


@of_kind("signals")
def weekly_load_pattern(random: np.random.Generator, size: float) -> cp.Problem:
    hours = np.arange(round(8760 * size))
    load = (
        900
        + 150 * np.sin(hours * np.pi / 12)
        + 80 * np.cos(hours / 1400)
        + 20 * random.standard_t(3, hours.size)
    )
    week, trend = cp.Variable(168), cp.Variable(hours.size)
    misfit = cp.sum(cp.huber(load - week[hours % 168] - trend, 30))
    return cp.Problem(cp.Minimize(misfit + 3e4 * cp.norm1(cp.diff(trend, 2))), [cp.sum(week) == 0])
