"""Small models that are solved many times. Each gives its problem, and every solve's values by parameter."""

import cvxpy as cp
import numpy as np

SOLVES = 300


def wandering(random, *shape):
    """Smooth noise of unit size, one array for each solve."""
    angles = np.arange(SOLVES).reshape(-1, *[1] * (len(shape) + 1)) * random.uniform(0.02, 0.3, (*shape, 4))
    return np.sin(angles + random.uniform(0, 7, (*shape, 4))).sum(axis=-1) / 2**0.5


def building_heat(random):
    """Predictive control of five rooms, with soft comfort limits and a cap on power."""
    leak = 0.85 * np.eye(5) + 0.04 * (np.eye(5, k=1) + np.eye(5, k=-1))
    start, outside = cp.Parameter(5, name="start"), cp.Parameter((1, 24), name="outside")
    warmth, heat = cp.Variable((5, 25), name="warmth"), cp.Variable((5, 24), nonneg=True, name="heat")
    moved = leak @ warmth[:, :-1] + heat + 0.07 * np.ones((5, 1)) @ outside
    cost = cp.sum(heat) + 4 * cp.sum_squares(cp.neg(warmth - 20)) + cp.sum_squares(cp.diff(heat, axis=1))
    constraints = [warmth[:, 0] == start, warmth[:, 1:] == moved, cp.sum(heat, axis=0) <= 8]
    weather = 6 + 5 * np.sin(np.arange(SOLVES + 24) * np.pi / 12)
    values = [
        {start: 20 + room, outside: weather[None, k : k + 24]} for k, room in enumerate(wandering(random, 5))
    ]
    return cp.Problem(cp.Minimize(cost), constraints), values


def grasp_forces(random):
    """Eight contacts hold a load, each inside its friction cone."""
    load, forces = cp.Parameter(6, name="load"), cp.Variable((8, 3), name="forces")
    grasp = random.standard_normal((6, 8, 3))
    grasp[:, :, 0] -= grasp[:, :, 0].mean(axis=1, keepdims=True)  # so that squeezing moves nothing
    constraints = [grasp.reshape(6, 24) @ cp.vec(forces, order="C") == load]
    constraints += [cp.norm(forces[:, 1:], axis=1) <= 0.6 * forces[:, 0]]
    return cp.Problem(cp.Minimize(cp.max(forces[:, 0])), constraints), [
        {load: w} for w in wandering(random, 6)
    ]


def moving_covariance(random):
    """Mean and variance of 40 assets, both estimated afresh each day."""
    mean, covariance = cp.Parameter(40, name="mean"), cp.Parameter((40, 40), PSD=True, name="covariance")
    w, returns = (
        cp.Variable(40, name="w"),
        random.standard_normal((SOLVES + 120, 40)) + wandering(random, 40)[0] / 9,
    )
    problem = cp.Problem(cp.Maximize(mean @ w - cp.quad_form(w, covariance)), [cp.sum(w) == 1, w >= 0])
    windows = (returns[k : k + 120] for k in range(SOLVES))
    return problem, [{mean: days.mean(axis=0), covariance: np.cov(days.T)} for days in windows]


def penalty_path(random):
    """Sparse logistic regression along a path of weights."""
    features = random.standard_normal((120, 25))
    labels = np.sign(features[:, :5].sum(axis=1) + random.standard_normal(120))
    weight, w = cp.Parameter(nonneg=True, name="weight"), cp.Variable(25, name="w")
    cost = cp.sum(cp.logistic(-(labels[:, None] * features) @ w)) + weight * cp.norm1(w)
    return cp.Problem(cp.Minimize(cost)), [{weight: value} for value in np.geomspace(20, 0.2, SOLVES)]


def depot_shipping(random):
    """A transport problem whose prices and demands move."""
    prices, demand = cp.Parameter((8, 15), name="prices"), cp.Parameter(15, name="demand")
    sent, base = cp.Variable((8, 15), nonneg=True, name="sent"), random.uniform(3, 9, (8, 15))
    constraints = [cp.sum(sent, axis=0) >= demand, cp.sum(sent, axis=1) <= 14]
    series = zip(wandering(random, 8, 15), wandering(random, 15), strict=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices, sent))), constraints)
    return problem, [{prices: base + 0.5 * p, demand: 5 + d} for p, d in series]


def limited_equaliser(random):
    """A filter that tracks a response, with limits that cvxpy states through graph forms."""
    wanted, taps = cp.Parameter(60, name="wanted"), cp.Variable(16, name="taps")
    response = np.cos(np.linspace(0, np.pi, 60)[:, None] * np.arange(16)) @ taps
    limits = [cp.norm1(taps) + cp.sum(cp.pos(cp.diff(taps))) <= 2.5]
    shapes = np.cos(np.linspace(0, np.pi, 60)[:, None] * np.arange(6) ** 1.5)
    problem = cp.Problem(cp.Minimize(cp.norm(response - wanted)), limits)
    return problem, [{wanted: shapes @ mix} for mix in wandering(random, 6)]


MODELS = {
    build.__name__: lambda build=build: build(np.random.default_rng(0))
    for build in (
        building_heat,
        grasp_forces,
        moving_covariance,
        penalty_path,
        depot_shipping,
        limited_equaliser,
    )
}
