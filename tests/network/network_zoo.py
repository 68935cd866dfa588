"""Networks of many kinds, and their pooled problems solved by cvxpy.

A kind is a function of the shared variable, a random generator and the agent's place, which gives a problem.
"""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np

import fpmodel as fp

N = 8


def truth(size=N):
    return np.cos(np.arange(size)) * (np.arange(size) % 3 > 0)


def regression(random, rows=12, size=N):
    A = random.standard_normal((rows, size))
    return A, A @ truth(size) + 0.3 * random.standard_normal(rows)


def least_squares(x, random, k):
    A, b = regression(random, 4)  # no agent alone determines x
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))


def lasso(x, random, k):
    A, b = regression(random, 12, x.size)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 2 * cp.norm1(x)))


def logistic(x, random, k):
    A, b = regression(random, 40)
    margins = (np.sign(b + random.standard_normal(40))[:, None] * A) @ x
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) + cp.norm1(x)))


def uneven_columns(x, random, k):
    A, b = regression(random)
    return cp.Problem(cp.Minimize(cp.sum_squares((A * np.logspace(-2, 3, N)) @ x - b) + cp.norm1(x)))


def uneven_agents(x, random, k):
    A, b = regression(random, 5)
    return cp.Problem(cp.Minimize(10.0 ** (k % 4 - 1) * cp.sum_squares(A @ x - b)), [x <= 0.6 + 0.1 * k])


def svm_with_private_offsets(x, random, k):
    A, b = regression(random, 20)
    offset, slack = cp.Variable(name="offset"), cp.Variable(20, nonneg=True)
    labels = np.sign(b + random.standard_normal(20))
    margins = cp.multiply(labels, A @ x + offset)
    return cp.Problem(cp.Minimize(cp.sum(slack) + 0.5 * cp.sum_squares(x)), [margins >= 1 - slack])


def least_deviations(x, random, k):
    A, b = regression(random)
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))


def two_stage_program(x, random, k):
    recourse = cp.Variable(5, nonneg=True)
    supply, demand = random.uniform(0, 1, (5, N)), random.uniform(1, 3, 5)
    cost = random.uniform(0.5, 1, N) @ x + random.uniform(1, 3, 5) @ recourse
    return cp.Problem(cp.Minimize(cost), [supply @ x + recourse >= demand, x >= 0])


def balls(x, random, k):
    centre = random.standard_normal(N)
    return cp.Problem(cp.Minimize(random.standard_normal(N) @ x), [cp.norm(x - centre) <= 4.5])


def mixed_roles(x, random, k):
    A, b = regression(random)
    if k == 0:
        return cp.Problem(cp.Minimize(0), [cp.sum(x) == 1, x >= -0.2])
    if k == 1:
        return cp.Problem(cp.Minimize(3 * cp.norm(x) + cp.tv(x)))
    if k == 2:
        return cp.Problem(cp.Minimize(cp.norm_inf(A @ x - b)), [A[:3] @ x <= 0.1])
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b))))


def utilities(x, random, k):
    gains, uses = random.uniform(0.1, 1, (3, N)), random.uniform(0.1, 1, (2, N))
    utility = cp.sum(cp.log(gains @ x)) + (cp.sum(cp.entr(x)) if k == 0 else 0)
    return cp.Problem(cp.Maximize(utility), [uses @ x <= 1])


def low_rank(X, random, k):
    A = random.standard_normal((5, X.shape[0]))
    B = A @ np.outer(truth(X.shape[0]), np.arange(X.shape[1])) + 0.3 * random.standard_normal((5, X.shape[1]))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B) + 2 * cp.normNuc(X)))


def covariance(X, random, k):
    target = random.standard_normal(X.shape)
    demands = [X >> 0, X == X.T] if k == 0 else [cp.trace(X) == 1] if k == 1 else []
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), demands)


def small_numbers(x, random, k):
    A, b = regression(random)
    return cp.Problem(cp.Minimize(1e-6 * cp.sum_squares(A @ x - b)), [x >= -0.5])


def large_numbers(x, random, k):
    A, b = regression(random)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1e4 * b)), [cp.sum(x) <= 100.0 * k])


def scalar(x, random, k):
    return cp.Problem(cp.Minimize(cp.abs(x - random.standard_normal()) + 0.1 * cp.exp(x)))


def fixed_points(x, random, k, pooled=False):
    normal, centre = random.standard_normal(N), 0.2 * random.standard_normal(N)
    sets = [normal @ x <= 0.1, cp.norm(x - centre) <= 1.2]
    demands = sets if pooled else [fp.fixed_point(fp.project(sets[0]) @ fp.project(sets[1]), x)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1 - random.standard_normal(N))), demands)


def black_boxes(x, random, k, pooled=False):
    top = random.uniform(0.5, 2, N)
    box = fp.Operator(lambda v: np.minimum(v, top), averaged=0.5)
    demands = [x <= top] if pooled else [fp.fixed_point(box, x)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1 - random.standard_normal(N))), demands)


def bilevel(x, random, k, pooled=False):
    A, b = regression(random, 1)
    demands = [A @ x == b] if pooled else [fp.argmin(cp.sum_squares(A @ x - b))]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.norm1(x)), demands)


SHAPES = {low_rank: (4, 3), covariance: (3, 3), scalar: ()}
IMPLICIT = [fixed_points, black_boxes, bilevel]
KINDS = [
    *(least_squares, lasso, logistic, uneven_columns, uneven_agents, svm_with_private_offsets),
    *(least_deviations, two_stage_program, balls, mixed_roles, utilities, low_rank, covariance),
    *(small_numbers, large_numbers, scalar, *IMPLICIT),
]


def build(kind, seed, k):
    return kind(cp.Variable(SHAPES.get(kind, N), name="x"), np.random.default_rng([seed, k]), k)


def agents(kind, count=4, seed=0):
    return [partial(build, kind, seed, k) for k in range(count)]


def pooled(kind, count=4, seed=0):
    """The optimal value and shared variable."""
    x = cp.Variable(SHAPES.get(kind, N))
    stated = partial(kind, pooled=True) if kind in IMPLICIT else kind
    problems = [stated(x, np.random.default_rng([seed, k]), k) for k in range(count)]
    total = sum(problems[1:], problems[0])
    scale = {small_numbers: 1e6, large_numbers: 1e-8}.get(
        kind, 1.0
    )  # Clarabel's tolerances suit sizes near 1
    total = cp.Problem(total.objective * scale, total.constraints)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # ten digits are more than is needed
        total.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert total.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return total.value / scale, x.value


def ring(count):
    return [(k, (k + 1) % count) for k in range(count)]
