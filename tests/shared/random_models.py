"""Random DCP models, in two sets of units."""

import warnings

import cvxpy as cp
import numpy as np

COSTS = [
    cp.sum_squares,
    cp.norm1,
    cp.norm2,
    cp.norm_inf,
    cp.max,
    cp.log_sum_exp,
    cp.tv,
    cp.sum,
    lambda u: cp.sum(cp.huber(u, 0.7)),
    lambda u: cp.sum(cp.pos(u)),
    lambda u: cp.sum(cp.logistic(u)),
    lambda u: cp.sum(cp.exp(u / 3)),
    lambda u: cp.sum(cp.square(cp.neg(u))),
    lambda u: cp.sum_largest(u, 2),
    lambda u: -cp.sum(cp.log(u + 4)),
    lambda u: -cp.sum(cp.entr(u + 4)),
    lambda u: -cp.sum(cp.sqrt(u + 4)),
    lambda u: cp.sum(cp.inv_pos(u + 4)),
    lambda u: cp.pnorm(u, 3),
    lambda u: cp.square(cp.norm1(u)) / 5,
    lambda u: cp.quad_form(u, np.eye(u.size) + 1),
    lambda u: cp.normNuc(cp.vstack([u[1:], u[:-1]])),
    lambda u: cp.lambda_max(cp.diag(u) + 1),
]
# Each gives two sides, and whether they are to be equal.
CONSTRAINTS = [
    lambda u: (u[:2], 0.3, True),
    lambda u: (cp.sum(u), 1.0, True),
    lambda u: (u, 0.5, False),
    lambda u: (-u, 0.1, False),
    lambda u: (cp.abs(u), 1.5, False),
    lambda u: (cp.norm2(u), 2.0, False),
    lambda u: (cp.norm1(u), 4.0, False),
    lambda u: (cp.sum_squares(u), 5.0, False),
    lambda u: (cp.norm2(u[1:]), u[0] + 3, False),
    lambda u: (cp.log_sum_exp(u), 2.5, False),
    lambda u: (-cp.geo_mean(u + 3), -2.0, False),
]


def random_model(seed, decades=(0, 0), shift=0.0):
    """The model, and the factor on its objective.

    Variables, rows and objective are rescaled by powers of ten between `decades`, and each variable's origin
    is moved by up to `shift` times its size.
    """
    random, units = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    size = int(random.integers(3, 10))

    def unit(*shape):
        return 10 ** units.uniform(*decades, shape or None)

    scales = unit(size) if seed % 2 else np.full(size, unit())
    x = cp.multiply(1 / scales, cp.Variable(size))
    x = x - shift * units.uniform(-1, 1, size) if shift else x

    def argument():
        if random.random() < 0.4:
            return x - random.normal(size=size) * random.integers(2)
        rows = int(random.integers(3, 12))
        return random.normal(size=(rows, size)) * (random.random((rows, size)) < 0.7) @ x + random.normal(
            size=rows
        )

    costs = [
        random.uniform(0.2, 2) * COSTS[random.integers(len(COSTS))](argument())
        for _ in range(random.integers(1, 4))
    ]
    constraints = []
    for _ in range(random.integers(0, 4)):
        left, right, equal = CONSTRAINTS[random.integers(len(CONSTRAINTS))](argument())
        factor = unit()
        left, right = (factor * left, factor * right) if any(decades) else (left, right)
        constraints.append(left == right if equal else left <= right)
    factor = unit()
    return cp.Problem(cp.Minimize(factor * sum(costs)), constraints), factor


def reference(seed):
    """The plain model as Clarabel solves it; None if the optimum is not attained, or Clarabel is unsure."""
    plain, _ = random_model(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            plain.solve(solver="CLARABEL")
            if plain.status == "unbounded":  # which Clarabel also says of some infeasible models
                feasibility = cp.Problem(cp.Minimize(0 * plain.objective.expr), plain.constraints)
                feasibility.solve(solver="CLARABEL")
                plain = plain if feasibility.status == "optimal" else feasibility
        except cp.SolverError:
            return None
    far = plain.status == "optimal" and np.abs(plain.variables()[0].value).max() > 1e3
    return plain if plain.status in ("optimal", "infeasible", "unbounded") and not far else None
