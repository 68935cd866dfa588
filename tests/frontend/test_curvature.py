import warnings

import cvxpy as cp
import numpy as np

from fpmodel.frontend.curvature import is_plainly_convex

X, SIGNED = cp.Variable(2), cp.Parameter(value=1.0)
WRAPPERS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: 2 * a,
    lambda a, b: a / -3,
    lambda a, b: a * SIGNED,
    lambda a, b: cp.multiply(a, b),
    lambda a, b: np.array([[1.0, 2.0], [3.0, 4.0]]) @ a,
    lambda a, b: a @ np.array([[1.0, -2.0], [3.0, 4.0]]),
    lambda a, b: cp.hstack([a[0], cp.sum(b)]),
    lambda a, b: cp.abs(a),
    lambda a, b: cp.norm(a) + b,
    lambda a, b: cp.pnorm(a, 0.5) + b,
    lambda a, b: cp.sum_squares(a) - b,
    cp.maximum,
    cp.minimum,
]


def grown(rng, depth):
    if not depth or rng.random() < 0.3:
        return X
    return WRAPPERS[rng.integers(len(WRAPPERS))](grown(rng, depth - 1), grown(rng, depth - 1))


def test_a_quick_yes_is_always_cvxpys_answer():
    rng, passed = np.random.default_rng(0), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(300):
            left, right = grown(rng, 3), grown(rng, 2)
            for item in (left <= right, left == right, cp.Minimize(left[0]), cp.Maximize(left[0])):
                if is_plainly_convex(item, {}):
                    passed += 1
                    assert item.is_dcp(), item
    assert passed > 300
