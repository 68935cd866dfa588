"""A projection or prox beside a step along a monotone affine map."""

import cvxpy as cp
import numpy as np
import pytest
from fixed_point_zoo import to_simplex

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def game(seed, size=4):
    """Some strategies are listed twice, so the equilibria are a polytope."""
    rng = np.random.default_rng(seed)
    payoff = rng.standard_normal((size, size))
    payoff = np.c_[payoff, payoff[:, :2]]
    payoff = np.r_[payoff, payoff[:2]]
    k, z = len(payoff), cp.Variable(2 * len(payoff))
    mixed = [z >= 0, cp.sum(z[:k]) == 1, cp.sum(z[k:]) == 1]
    goal = cp.Minimize(cp.sum_squares(z - rng.random(2 * k)))
    cp.Problem(goal, [*mixed, cp.max(payoff.T @ z[:k]) <= cp.min(payoff @ z[k:])]).solve(solver="CLARABEL")
    return z, np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]]), mixed, goal, z.value


def both_simplices(v):
    return np.concatenate([to_simplex(half) for half in np.split(v, 2)])


SPELLINGS = {
    "stated": lambda z, M, mixed: fp.project(mixed) @ fp.Operator(z - 0.1 * M @ z),
    "a long step": lambda z, M, mixed: fp.project(mixed) @ fp.Operator(z - 1e3 * M @ z),
    "a step too short to expand": lambda z, M, mixed: fp.project(mixed) @ fp.Operator(z - 1e-6 * M @ z),
    "callable": lambda z, M, mixed: fp.project(mixed) @ fp.Operator(lambda v: v - 0.1 * M @ v),
    "relaxed": lambda z, M, mixed: fp.relax(fp.project(mixed) @ fp.relax(fp.Operator(z - M @ z), 0.3), 0.5),
    "one player at a time": lambda z, M, mixed: (
        fp.project(z[:6] >= 0, mixed[1]) @ fp.project(z[6:] >= 0, mixed[2]) @ fp.Operator(z - 0.1 * M @ z)
    ),
    "a black box": lambda z, M, mixed: (
        fp.Operator(both_simplices, averaged=0.5) @ fp.Operator(z - 0.3 * M @ z)
    ),
}


@pytest.mark.parametrize(
    ("spelling", "seed"), [(name, 0) for name in SPELLINGS] + [("stated", seed) for seed in range(1, 6)]
)
def test_selecting_among_a_games_equilibria(spelling, seed):
    z, M, mixed, goal, expected = game(seed, 4 if seed < 3 else 12)
    problem = cp.Problem(goal, [fp.fixed_point(SPELLINGS[spelling](z, M, mixed), z)])
    result = fp.solve(problem, warm_start=False)
    assert result.status == "optimal"
    np.testing.assert_allclose(z.value, expected, atol=1e-4)
    assert spelling == "a black box" or fp.check(problem, result).ok


OUTER = {
    "orthant": lambda z: fp.project(z >= 0),
    "box": lambda z: fp.project(cp.abs(z) <= 0.3),
    "ball": lambda z: fp.project(cp.norm(z) <= 0.5),
    "semidefinite": lambda z: fp.project(z[:4].reshape((2, 2), order="C") >> 0),
    "exponential": lambda z: fp.project(cp.sum(cp.exp(z)) <= 3),
    "l1": lambda z: fp.prox(cp.norm1(z), 0.7),
    "elastic": lambda z: fp.prox(cp.norm1(z) + cp.sum_squares(z), 0.7),
}


@pytest.mark.parametrize("step_last", [False, True])
@pytest.mark.parametrize("outer", OUTER)
def test_a_strongly_monotone_map_has_its_one_solution(outer, step_last):
    rng, z = np.random.default_rng(1), cp.Variable(6)
    skew, root = rng.standard_normal((2, 6, 6))
    step = fp.Operator(
        z - (skew - skew.T + root @ root.T / 3 + 0.1 * np.eye(6)) @ z + 2 * rng.standard_normal(6)
    )
    T = step @ OUTER[outer](z) if step_last else OUTER[outer](z) @ step
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum(z)), [fp.fixed_point(T, z)]))
    assert result.status == "optimal"
    np.testing.assert_allclose(T(z.value), z.value, atol=1e-4)


def test_traffic_on_routes_that_share_their_delays():
    """Routes 0 and 1 are one road, so only their sum is settled."""
    z, delays = cp.Variable(3), np.array([[2.0, 2, 1], [2, 2, 1], [0, 0, 3]])
    T = fp.project(z >= 0, cp.sum(z) == 4) @ fp.Operator(z - (delays @ z + [0, 0, 2]))
    assert fp.solve(cp.Problem(cp.Maximize(z[0]), [fp.fixed_point(T, z), z[1] >= 0.5])).status == "optimal"
    np.testing.assert_allclose(z.value, [2, 0.5, 1.5], atol=1e-5)


def test_no_equilibrium_is_infeasible():
    z = cp.Variable(2)
    T = fp.project(z >= 0) @ fp.Operator(z - np.array([[0, 1], [-1, 0]]) @ z + 1)
    assert fp.solve(cp.Problem(cp.Minimize(cp.sum(z)), [fp.fixed_point(T, z)])).status == "infeasible"


def test_what_need_not_be_convex_is_refused():
    z = cp.Variable(2)
    box, turn = fp.project(cp.abs(z) <= 1), fp.Operator(z - np.array([[0, 1], [-1, 0]]) @ z)
    for T, options, message in [
        (box @ fp.Operator(2 * z), {}, "nor a step along a monotone map"),
        (fp.average([box, turn]), {}, "not nonexpansive"),
        (box @ fp.project(cp.sum(z) <= 1) @ turn, {}, "not nonexpansive"),
        (box @ turn, {"algorithm": "hsdm"}, "not nonexpansive"),
    ]:
        with pytest.raises(fp.ModelError, match=message):
            fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(z)), [fp.fixed_point(T, z)]), **options)
