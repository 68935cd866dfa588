"""Models with fixed-point constraints, each beside a plain cvxpy problem that has the same answer."""

import cvxpy as cp
import numpy as np
from scipy.optimize import isotonic_regression

import fpmodel as fp

RESOLVED, BLACK_BOXES = {}, {}


def resolved(build):
    RESOLVED[build.__name__] = build
    return build


def black_box(build):
    BLACK_BOXES[build.__name__] = build
    return build


def pair(goal, constraints, plain):
    goal = goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal)
    return cp.Problem(goal, constraints), cp.Problem(goal, plain)


def units(rng, m, n):
    rows = rng.standard_normal((m, n))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def low_rank(rng, m, n, rank):
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def exactly(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def iterated(function, start, steps=5000):
    for _ in range(steps):
        start = function(start)
    return start


def to_ball(v, centre=0.0, radius=1.0):
    return centre + (v - centre) * radius / max(np.linalg.norm(v - centre), radius)


def to_simplex(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((ordered.cumsum() - 1) / np.arange(1, v.size + 1)), 0)


def to_semidefinite(matrix):
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


@resolved
def sets_that_meet(rng):
    x, a = cp.Variable(40), units(rng, 1, 40)[0]
    sets = [cp.norm(x) <= 2, a @ x >= 1, cp.norm1(x) <= 8]
    T = fp.project(sets[0]) @ fp.average([fp.project(sets[1]), fp.project(sets[2])], [0.3, 0.7])
    return pair(cp.Maximize(rng.standard_normal(40) @ x), [fp.fixed_point(T, x)], sets)


@resolved
def polyhedra_with_no_closed_form(rng):
    x, A, B = cp.Variable(12), rng.standard_normal((8, 12)), rng.standard_normal((8, 12))
    sets = [A @ x <= 1, B @ x <= -1]
    T = fp.project(sets[0]) @ fp.project(sets[1])
    return pair(cp.sum_squares(x - 3), [fp.fixed_point(T, x)], sets)


@resolved
def polyhedra_apart(rng):
    x, A = cp.Variable(12), rng.standard_normal((8, 11))
    T = fp.project(x[0] <= 0, A[:4] @ x[1:] <= 1) @ fp.project(x[0] >= 2, A[4:] @ x[1:] <= 1)
    return pair(cp.sum_squares(x - 3), [fp.fixed_point(T, x)], [x[0] == 0, A @ x[1:] <= 1])


@resolved
def boxes_apart_in_some_entries(rng):
    x, low = cp.Variable(60), rng.uniform(-1, 2, 60)
    T = fp.project(x >= 0, x <= 1) @ fp.project(x >= low, x <= low + 0.5)
    plain = [x >= np.clip(low, 0, 1), x <= np.clip(low + 0.5, 0, 1)]
    return pair(cp.norm1(x - rng.standard_normal(60)), [fp.fixed_point(T, x)], plain)


@resolved
def half_space_beyond_a_ball(rng):
    x, a = cp.Variable(25), units(rng, 1, 25)[0]
    T = fp.project(a @ x >= 3) @ fp.project(cp.sum_squares(x) <= 1)
    return pair(rng.standard_normal(25) @ x, [fp.fixed_point(T, x)], [x == 3 * a])


@resolved
def balls_that_touch(rng):
    x, a = cp.Variable(20), units(rng, 1, 20)[0]
    T = fp.project(cp.norm(x) <= 1) @ fp.project(cp.norm(x - 3 * a) <= 2)
    return pair(cp.sum_squares(x - rng.standard_normal(20)), [fp.fixed_point(T, x)], [x == a])


@resolved
def cycle_of_three_cylinders(rng):
    """No function has these fixed points for minimisers."""
    x, centres = cp.Variable(6), 4 * np.eye(3) + rng.uniform(0, 1, (3, 3))
    first, second, third = (fp.project(cp.norm(x[:3] - centre) <= 1) for centre in centres)
    end = iterated(
        lambda v: to_ball(to_ball(to_ball(v, centres[2]), centres[1]), centres[0]), np.zeros(3), 200
    )
    constraints = [fp.fixed_point(first @ second @ third, x), cp.sum(x) <= 1]
    return pair(cp.norm(x - 2), constraints, [x[:3] == end, cp.sum(x) <= 1])


@resolved
def inconsistent_hyperplanes(rng):
    x, A, b = cp.Variable(20), low_rank(rng, 15, 20, 6), rng.standard_normal(15)
    lengths = np.linalg.norm(A, axis=1)
    T = fp.average([fp.project(A[k] @ x == b[k]) for k in range(15)])
    fitted = np.linalg.lstsq(A / lengths[:, None], b / lengths, rcond=1e-10)[0]
    return pair(cp.norm1(x - 1), [fp.fixed_point(T, x)], [A[:6] @ x == A[:6] @ fitted])


@resolved
def two_compromises(rng):
    x, (a, c) = cp.Variable(30), units(rng, 2, 30)
    S = fp.average([fp.project(a @ x <= -1), fp.project(a @ x >= 3)], [0.25, 0.75])
    T = fp.relax(fp.project(c @ x <= 0) @ fp.project(c @ x >= 1), 1.2)
    goal = cp.sum(cp.huber(x - rng.standard_normal(30)))
    return pair(goal, [fp.fixed_point(S, x), fp.fixed_point(T, x)], [a @ x == 2, c @ x == 0])


@resolved
def nearest_correlation(rng):
    X, G = cp.Variable((8, 8), symmetric=True), rng.standard_normal((8, 8))
    sets = [X >> 0, cp.diag(X) == 1]
    T = fp.project(sets[0]) @ fp.project(sets[1])
    return pair(cp.sum_squares(X - G - G.T), [fp.fixed_point(T, X)], sets)


@resolved
def semidefinite_cone_apart(rng):
    X, G = cp.Variable((5, 5), symmetric=True), rng.standard_normal((5, 5))
    T = fp.project(X >> 0) @ fp.project(X[0, 0] == -1)
    return pair(cp.sum_squares(X - G - G.T), [fp.fixed_point(T, X)], [X[0] == 0, X[1:, 1:] >> 0])


@resolved
def faces_that_share_only_the_origin(rng):
    """Every constant of the last stage is a rounding error, and they contradict one another."""
    X = cp.Variable((6, 6), symmetric=True)
    T = fp.project(X >> 0) @ fp.project(cp.trace(X) <= -1)
    return pair(cp.sum_squares(X - rng.standard_normal()), [fp.fixed_point(T, X)], [X == 0])


@resolved
def doubly_stochastic(rng):
    X = cp.Variable((6, 6))
    sets = [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1, X >= 0]
    T = fp.average([fp.project(one) for one in sets])
    return pair(cp.sum_squares(X - rng.standard_normal((6, 6))), [fp.fixed_point(T, X)], sets)


@resolved
def fixed_point_of_an_expression(rng):
    x, u, A = cp.Variable(12), cp.Variable(4), rng.standard_normal((4, 12))
    T = fp.project(u >= 0) @ fp.project(u[0] <= -1)
    return pair(cp.norm1(x), [fp.fixed_point(T, A @ x - 1)], [A[0] @ x == 1, A[1:] @ x >= 1])


@resolved
def affine_operator(rng):
    x, basis = cp.Variable(20), np.linalg.qr(rng.standard_normal((20, 20)))[0]
    Q = basis * np.r_[np.ones(8), rng.uniform(-1, 0.999, 12)] @ basis.T
    point = rng.standard_normal(20)
    T = fp.Operator(Q @ x + (point - Q @ point))
    return pair(cp.norm1(x), [fp.fixed_point(T, x)], [basis[:, 8:].T @ (x - point) == 0])


@resolved
def two_reflections_fix_everything(rng):
    x, y = cp.Variable(5), rng.standard_normal(5)
    T = fp.project(x <= 0.5) @ fp.Operator(-x) @ fp.Operator(-x)
    return pair(cp.sum_squares(x - y), [fp.fixed_point(T, x)], [x <= 0.5])


@resolved
def projected_gradient(rng):
    x, A, b = cp.Variable(30), rng.standard_normal((10, 30)) + 1, 3 * rng.standard_normal(10)
    exactly(cp.sum_squares(A @ x - b), [x >= 0, x <= 0.3])
    T = fp.project(x >= 0, x <= 0.3) @ fp.gradient_step(cp.sum_squares(A @ x - b))
    plain = [x >= 0, x <= 0.3, A @ x == A @ x.value]
    return pair(cp.sum_squares(x - 1), [fp.fixed_point(T, x)], plain)


@resolved
def gradient_after_prox(rng):
    x, half, B, b = cp.Variable(12), cp.Variable(6), rng.standard_normal((20, 6)), rng.standard_normal(20)
    A = np.hstack([B, B])
    exactly(0.5 * cp.sum_squares(B @ half - b) + 2 * cp.norm1(half))
    step = 1 / np.linalg.norm(A, 2) ** 2
    T = fp.gradient_step(0.5 * cp.sum_squares(A @ x - b), step) @ fp.prox(2 * cp.norm1(x), step)
    shift = step * A.T @ (B @ half.value - b)
    shares = cp.Variable(6, bounds=[0, 1])
    lasso = cp.hstack([cp.multiply(shares, half.value), cp.multiply(1 - shares, half.value)])
    exactly(goal := cp.sum_squares(x - 0.1 * rng.standard_normal(12)), [x == lasso - shift])
    return pair(goal, [fp.fixed_point(T, x)], [x == x.value])


@resolved
def logistic_fit(rng):
    x, A, labels = cp.Variable(12), low_rank(rng, 80, 12, 4), rng.choice([-1.0, 1.0], 80)
    loss = cp.sum(cp.logistic(cp.multiply(-labels, A @ x)))
    exactly(loss)
    return pair(cp.norm1(x), [fp.fixed_point(fp.gradient_step(loss), x)], [A[:4] @ x == A[:4] @ x.value])


@resolved
def optimal_face_of_an_lp(rng):
    X, costs = cp.Variable((6, 6), nonneg=True), rng.integers(1, 4, (6, 6))
    flows, cost = [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1], cp.sum(cp.multiply(costs, X))
    best = round(exactly(cost, flows))
    goal = cp.sum_squares(X - rng.uniform(0, 1, (6, 6)))
    return pair(goal, [fp.argmin(cost, flows)], [*flows, cost <= best])


@resolved
def least_absolute_deviations(rng):
    x, A, b = cp.Variable(15), low_rank(rng, 30, 15, 5), rng.standard_normal(30)
    exactly(cp.norm1(A @ x - b))
    return pair(cp.norm(x - 1), [fp.argmin(cp.norm1(A @ x - b))], [A[:5] @ x == A[:5] @ x.value])


@resolved
def largest_median(rng):
    t, data = cp.Variable(), np.sort(rng.standard_normal(10))
    return pair(cp.Maximize(t), [fp.argmin(cp.sum(cp.abs(t - data)))], [t <= data[5]])


@resolved
def unsquared_residual(rng):
    x, A, b = cp.Variable(15), low_rank(rng, 30, 15, 5), rng.standard_normal(30)
    fitted = np.linalg.lstsq(A, b, rcond=1e-10)[0]
    return pair(cp.norm1(x - 1), [fp.argmin(cp.norm(A @ x - b))], [A[:5] @ x == A[:5] @ fitted])


@resolved
def huber_with_a_flat_bottom(rng):
    x, y = cp.Variable(8), 3 * rng.standard_normal(8)
    inner = cp.sum(cp.huber(x - 3)) + cp.sum(cp.huber(x + 3))
    return pair(cp.sum_squares(x - y), [fp.argmin(inner)], [cp.abs(x) <= 2])


@resolved
def squared_hinge_with_zero_loss(rng):
    x, A = cp.Variable(10), rng.standard_normal((7, 10))
    return pair(cp.sum_squares(x), [fp.argmin(cp.sum_squares(cp.pos(1 - A @ x)))], [A @ x >= 1])


@resolved
def zero_weights(rng):
    x, weights = cp.Variable(6), np.array([1, 0, 2, 0, 0, 3.0])
    inner = weights @ cp.square(x - 1)
    return pair(cp.sum_squares(x - rng.standard_normal(6)), [fp.argmin(inner)], [x[weights > 0] == 1])


@resolved
def repeated_groups(rng):
    x, B, b, half = cp.Variable(6), rng.standard_normal((10, 3)), 5 * rng.standard_normal(10), cp.Variable(3)
    exactly(cp.sum_squares(B @ half - b) + cp.norm(half))
    inner = cp.sum_squares(B @ (x[:3] + x[3:]) - b) + cp.norm(x[:3]) + cp.norm(x[3:])
    goal = 3 * cp.sum_squares(x[:3]) + cp.sum_squares(x[3:])
    return pair(goal, [fp.argmin(inner)], [x == np.r_[half.value / 4, 3 * half.value / 4]])


@resolved
def maximisers_on_a_cylinder(rng):
    x, y, c = cp.Variable(5), cp.Variable(3), units(rng, 1, 5)[0]
    inner = fp.argmin(cp.Maximize(1e-4 * c @ x), [cp.norm(x) <= 2, cp.sum(y) <= c @ x])
    return pair(cp.sum_squares(y - 3) + cp.sum(x), [inner], [x == 2 * c, cp.sum(y) <= 2])


@resolved
def optimal_face_of_an_sdp(rng):
    X, basis = cp.Variable((5, 5), PSD=True), np.linalg.qr(rng.standard_normal((5, 5)))[0]
    inner = fp.argmin(cp.trace(basis * [1, 1, 1, 2, 3] @ basis.T @ X), [cp.trace(X) == 1])
    plain = [cp.trace(X) == 1, X @ basis[:, 3:] == 0]
    return pair(cp.sum_squares(X - rng.standard_normal((5, 5))), [inner], plain)


@resolved
def exponential_constraint_inside(rng):
    x, shares = cp.Variable(6), rng.dirichlet(np.ones(4) * 5)
    inner = fp.argmin(cp.Maximize(shares @ x[:4]), [cp.sum(cp.exp(x[:4])) <= 1, cp.exp(x[4]) <= 2])
    return pair(cp.sum_squares(x - 1), [inner], [x[:4] == np.log(shares), x[4] <= np.log(2)])


@resolved
def three_levels(rng):
    x, y = cp.Variable(6), rng.standard_normal(6)
    first = fp.argmin(-x[0] - x[1], [cp.abs(x) <= 1])
    second = fp.argmin(cp.abs(cp.sum(x) - 5), [first])
    plain = [cp.abs(x) <= 1, x[:2] == 1, cp.sum(x) == 5]
    return pair(cp.sum_squares(x - y), [second], plain)


@resolved
def log_sum_exp_level(rng):
    x, shares = cp.Variable(5), rng.dirichlet(np.ones(5) * 5)
    inner = cp.log_sum_exp(x) - shares @ x
    return pair(cp.sum_squares(x), [fp.argmin(inner)], [cp.diff(x - np.log(shares)) == 0])


@resolved
def shift_inside_a_box(rng):
    x, y = cp.Variable((6, 6)), rng.standard_normal((6, 6))
    T = fp.project(cp.abs(x) <= 0.3) @ fp.Operator(np.transpose)
    return pair(cp.sum(cp.abs(x - y)), [fp.fixed_point(T, x)], [x == x.T, cp.abs(x) <= 0.3])


@resolved
def low_pass_filter(rng):
    x, y, kept = cp.Variable(64), rng.standard_normal(64), np.arange(33) < 6
    T = fp.Operator(lambda v: np.fft.irfft(np.fft.rfft(v) * np.where(kept, 1, 0.9)))
    high = np.fft.rfft(np.eye(64), axis=0)[~kept]
    return pair(cp.norm1(x - y), [fp.fixed_point(T, x)], [high.real @ x == 0, high.imag[:-1] @ x == 0])


@black_box
def monotone_fit(rng):
    x, y = cp.Variable(40), np.linspace(-1, 2, 40) + 0.5 * rng.standard_normal(40)
    T = fp.Operator(lambda v: isotonic_regression(v).x, averaged=0.5)
    return pair(cp.norm1(x - y), [fp.fixed_point(T, x), x <= 1.5], [cp.diff(x) >= 0, x <= 1.5])


@black_box
def undeclared_simplex(rng):
    x, A, b = cp.Variable(30), rng.standard_normal((20, 30)), rng.standard_normal(20)
    constraints = [fp.fixed_point(fp.Operator(to_simplex), x)]
    return pair(cp.sum_squares(A @ x - b), constraints, [x >= 0, cp.sum(x) == 1])


@black_box
def reflection_in_a_ball(rng):
    x, T = cp.Variable(30), fp.Operator(lambda v: 2 * to_ball(v) - v)
    goal = cp.Maximize(rng.standard_normal(30) @ x)
    return pair(goal, [fp.fixed_point(T, x), x >= -0.1], [cp.norm(x) <= 1, x >= -0.1])


@black_box
def semidefinite_box(rng):
    X, G = cp.Variable((6, 6)), rng.standard_normal((6, 6))
    constraints = [fp.fixed_point(fp.Operator(to_semidefinite, averaged=0.5), X), cp.diag(X) == 1]
    return pair(cp.sum_squares(X - G), constraints, [X == X.T, X >> 0, cp.diag(X) == 1])


@black_box
def hidden_composition(rng):
    x, a = cp.Variable(30), units(rng, 1, 30)[0]
    T = fp.Operator(lambda v: to_ball(np.clip(v - max(a @ v + 0.3, 0) * a, -0.25, 0.25)))
    plain = [cp.norm(x) <= 1, cp.abs(x) <= 0.25, a @ x <= -0.3]
    return pair(cp.sum_squares(x - rng.standard_normal(30)), [fp.fixed_point(T, x)], plain)


@black_box
def hidden_mean_of_half_spaces(rng):
    x, A, b = cp.Variable(20), units(rng, 30, 20), rng.uniform(0, 1, 30)
    T = fp.Operator(lambda v: v - np.maximum(A @ v - b, 0) @ A / 30, averaged=0.5)
    return pair(cp.norm1(x - 2 * rng.standard_normal(20)), [fp.fixed_point(T, x)], [A @ x <= b])


@black_box
def hidden_projected_gradient(rng):
    x, A = cp.Variable(20), rng.standard_normal((6, 20))
    b, step = A @ rng.uniform(0, 1, 20), 1 / np.linalg.norm(A, 2) ** 2
    T = fp.Operator(lambda v: np.maximum(v - step * A.T @ (A @ v - b), 0))
    return pair(cp.sum_squares(x - rng.standard_normal(20)), [fp.fixed_point(T, x)], [x >= 0, A @ x == b])


@black_box
def hidden_lens(rng):
    x, a = cp.Variable(60), units(rng, 1, 60)[0]
    T = fp.Operator(lambda v: to_ball(to_ball(v, 1.5 * a)), averaged=2 / 3)
    plain = [cp.norm(x) <= 1, cp.norm(x - 1.5 * a) <= 1]
    return pair(cp.norm1(x - rng.standard_normal(60)), [fp.fixed_point(T, x)], plain)


@black_box
def sorting(rng):
    x, y = cp.Variable(20), np.linspace(0, 1, 20) + 0.3 * rng.standard_normal(20)
    return pair(cp.sum_squares(x - y), [fp.fixed_point(fp.Operator(np.sort), x)], [cp.diff(x) >= 0])


@black_box
def contraction(rng):
    x, b = cp.Variable(10), rng.standard_normal(10)
    function = lambda v: 0.9 * np.tanh(np.roll(v, 1)) + b  # noqa: E731
    return pair(cp.norm1(x), [fp.fixed_point(fp.Operator(function), x)], [x == iterated(function, b, 400)])


@black_box
def two_boxes_and_a_coupled_cost(rng):
    x, y = cp.Variable(15), np.linspace(-1, 1, 15) + 0.5 * rng.standard_normal(15)
    rising = fp.Operator(lambda v: isotonic_regression(v).x, averaged=0.5)
    constraints = [fp.fixed_point(rising, x), fp.fixed_point(fp.Operator(to_ball, averaged=0.5), x)]
    goal = cp.sum_squares(x - y) + 0.1 * cp.norm1(cp.diff(x, 2))
    return pair(goal, constraints, [cp.diff(x) >= 0, cp.norm(x) <= 1])


@black_box
def box_apart_from_a_known_set(rng):
    x, y = cp.Variable(10), 2 * rng.standard_normal(10)
    T = fp.project(x[0] >= 3) @ fp.Operator(lambda v: np.clip(v, -1, 1), averaged=0.5)
    return pair(cp.sum_squares(x - y), [fp.fixed_point(T, x)], [x[0] == 3, cp.abs(x[1:]) <= 1])
