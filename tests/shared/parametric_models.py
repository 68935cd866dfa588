"""Small models with parameters wherever these can sit."""

import cvxpy as cp
import numpy as np

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.standard_normal((8, 5)), RANDOM.standard_normal(8), RANDOM.standard_normal(5)
GRAM = A.T @ A


class Leaves:
    def __init__(self):
        self.x, self.X = cp.Variable(5, name="x"), cp.Variable((3, 3), name="X", symmetric=True)
        self.lam, self.mu = cp.Parameter(name="lam", nonneg=True), cp.Parameter(name="mu", nonneg=True)
        self.s, self.t = cp.Parameter(name="s", pos=True), cp.Parameter(name="t")
        self.down = cp.Parameter(name="down", nonpos=True)
        self.p, self.b = cp.Parameter(5, name="p"), cp.Parameter(8, name="b")
        self.w, self.v = cp.Parameter(5, name="w", nonneg=True), cp.Parameter(5, name="v", pos=True)
        self.P, self.F = cp.Parameter((8, 5), name="P"), cp.Parameter((5, 5), name="F")
        self.Q, self.S = (
            cp.Parameter((5, 5), name="Q", PSD=True),
            cp.Parameter((3, 3), name="S", symmetric=True),
        )
        self.z, self.c = cp.Variable(5, name="z", complex=True), cp.Parameter(8, name="c", complex=True)
        self.fit, self.near = cp.sum_squares(A @ self.x - B), cp.sum_squares(self.x - C)


def drawn(parameter, random, zeros):
    value = random.standard_normal(parameter.shape)
    if parameter.is_complex():
        value = value + 1j * random.standard_normal(parameter.shape)
    if parameter.attributes["pos"]:
        return np.exp(value)
    if parameter.attributes["PSD"]:
        return value[:, zeros:] @ value[:, zeros:].T
    if parameter.attributes["symmetric"]:
        return value + value.T
    if zeros:
        value = value * (random.random(parameter.shape) < 0.6 * bool(parameter.shape))
    return np.abs(value) if parameter.is_nonneg() else -np.abs(value) if parameter.is_nonpos() else value


def recurrence(m):
    state, cost = m.p, 0
    for k in range(5):
        state = 0.4 * m.F @ state + C * m.x[k]
        cost += cp.sum_squares(state)
    return [cost + m.near]


MODELS = {
    "lasso": lambda m: [cp.sum_squares(m.P @ m.x - m.b) + m.lam * cp.norm1(m.x)],
    "elastic net": lambda m: [m.fit + m.lam * (m.mu * cp.norm1(m.x) + cp.sum_squares(m.x))],
    "reciprocal": lambda m: [m.fit / (2 * m.s**2) + cp.norm1(m.x / m.v) + cp.quad_over_lin(m.x, m.s)],
    "repeated factor": lambda m: [m.near + cp.norm(m.x) * m.lam * m.lam * m.mu + m.t * m.t],
    "weighted offset": lambda m: [m.lam * cp.sum_squares(cp.multiply(m.w, m.x - m.p)) + m.fit],
    "matrix on offset": lambda m: [cp.norm(m.P @ (m.x - m.p) - B) + cp.norm1(A @ (m.x + m.t)) + m.near],
    "pulled back": lambda m: [m.lam * (B @ (m.P @ m.x)) + cp.sum(m.F.T @ m.x) + m.near],
    "bounds": lambda m: [m.fit, m.x >= 0, m.x >= m.t * m.p, m.x <= m.w + 1],
    "signed scale": lambda m: [m.near, cp.multiply(m.p, m.x) <= m.t, cp.abs(m.x) <= 4],
    "variable bounds": lambda m: [cp.sum_squares(A @ cp.Variable(5, name="y", bounds=[-m.w, m.s]) - B)],
    "balls": lambda m: [
        m.fit,
        cp.norm(m.x) <= m.s,
        cp.norm1(m.x - 0.01 * m.p) <= m.t + 1,
        cp.abs(m.x) <= m.v,
    ],
    "squared ball": lambda m: [m.p @ m.x, cp.sum_squares(m.x - m.p) <= m.t + 0.5],
    "simplex": lambda m: [m.lam * cp.quad_form(m.x, GRAM) - m.p @ m.x, cp.sum(m.x) == m.t, m.x >= 0],
    "open quadratic": lambda m: [cp.quad_form(m.x - m.p, m.Q) + cp.quad_form(m.x + m.p, GRAM)],
    "linear program": lambda m: [m.p @ m.x, m.P @ m.x <= m.b + 1],
    "row by row": lambda m: [m.near, *(m.P[k] @ m.x <= 2 * m.b[k] + 2 for k in range(8))],
    "total variation": lambda m: [cp.sum_squares(m.x - m.p) + m.lam * cp.tv(m.x) + cp.norm1(m.t * m.x)],
    "Huber and hinge": lambda m: [cp.sum(cp.huber(A @ m.x - B, m.s)) + m.w @ cp.maximum(m.x, m.p) + m.near],
    "divergence": lambda m: [cp.sum(cp.kl_div(m.x, m.v)) + m.lam * cp.sum(cp.rel_entr(m.w, m.x)), m.x >= 0.1],
    "nonpositive weight": lambda m: [m.near + m.down * cp.sum(cp.sqrt(m.x + 5)) - m.down * cp.norm(m.x, 3)],
    "functions of data": lambda m: [
        m.fit + cp.norm(m.p) * cp.norm1(m.x - cp.pos(m.p)) + cp.exp(m.t) * m.x[0]
    ],
    "semidefinite": lambda m: [cp.trace(m.S @ m.X) + m.lam * cp.norm1(m.X), m.X >> 0, cp.trace(m.X) == m.s],
    "complex": lambda m: [cp.sum_squares((A + 1j * m.P) @ m.z - m.c) + m.lam * cp.norm1(m.z)],
    "sorted weights": lambda m: [m.near + cp.dotsort(m.x, m.p)],
    "recurrence": recurrence,
    "quadratic bound": lambda m: [m.near, cp.quad_form(m.x - 0.1 * m.p, m.Q) <= 1],
    "kernel": lambda m: [
        cp.sum_squares(cp.convolve(m.p, m.x) - 1) + cp.norm1(cp.kron(m.S, m.X) - 1) + m.near
    ],
    "spectra of data": lambda m: [
        m.fit + (cp.normNuc(m.P) + cp.sigma_max(m.P)) * cp.norm1(m.x) / 20 + cp.lambda_max(m.S) * m.x[0]
    ],
    "diagonal": lambda m: [
        cp.sum_squares(A @ cp.diag(m.w) @ m.x - B) + cp.norm1(cp.diag(m.p) @ m.x) + m.near
    ],
}
