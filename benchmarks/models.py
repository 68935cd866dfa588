"""The benchmark's models, written as a cvxpy user would write them.

Each takes a random generator and a factor that multiplies the amount of data.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.sparse as sp

Builder = Callable[[np.random.Generator, float], cp.Problem]
MODELS: dict[str, Builder] = {}
KINDS: dict[str, str] = {}


def of_kind(kind: str) -> Callable[[Builder], Builder]:
    def register(build: Builder) -> Builder:
        MODELS[build.__name__], KINDS[build.__name__] = build, kind
        return build

    return register


def grown(size: float, *sides: int) -> list[int]:
    return [max(2, round(side * size ** (1 / len(sides)))) for side in sides]


def features(random: np.random.Generator, rows: int, columns: int) -> Any:
    """Columns that share ten factors, in units that differ about tenfold."""
    shared = random.normal(size=(rows, 10)) @ random.normal(size=(10, columns)) / 5
    return (random.normal(size=(rows, columns)) + shared) * random.lognormal(0, 0.6, columns)


def spikes(random: np.random.Generator, length: int, share: float) -> Any:
    return random.normal(size=length) * (random.permutation(length) < max(1, share * length))


def scene(random: np.random.Generator, rows: int, columns: int) -> Any:
    """Flat patches on a gentle gradient, between 0 and 1."""
    field = scipy.ndimage.gaussian_filter(random.normal(size=(rows, columns)), rows / 20)
    patches = np.digitize(field, np.quantile(field, [0.2, 0.5, 0.8])) / 4
    return patches + np.linspace(0, 0.25, columns)


@of_kind("regressions")
def lasso(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 700, 3500)
    A = features(random, m, n)
    b = A @ spikes(random, n, 0.02) + random.normal(size=m)
    x, intercept = cp.Variable(n), cp.Variable()
    weight = 0.03 * np.abs(b @ A).max() / m
    return cp.Problem(cp.Minimize(cp.sum((A @ x + intercept - b) ** 2) / (2 * m) + weight * cp.norm(x, 1)))


@of_kind("regressions")
def nonnegative_least_squares(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 1500, 700)
    A = np.abs(features(random, m, n))
    x = cp.Variable(n)
    b = A @ np.abs(spikes(random, n, 0.1)) + random.normal(size=m)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])


@of_kind("regressions")
def text_classifier(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = round(4000 * size), round(8000 * size)
    A = sp.csr_array(
        (random.random(25 * m), (np.repeat(np.arange(m), 25), random.integers(0, n, 25 * m))), (m, n)
    )
    labels = np.where(A @ spikes(random, n, 0.1) + 0.3 * random.normal(size=m) > 0, 1.0, -1.0)
    w = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(labels, A @ w))) + 0.7 * cp.norm1(w)))


@of_kind("regressions")
def softmax_regression(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 1500, 80)
    A = features(random, m, n)
    classes = np.eye(5)[(A @ random.normal(size=(n, 5)) / 4 + random.gumbel(size=(m, 5))).argmax(axis=1)]
    W = cp.Variable((n, 5))
    loss = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(classes, A @ W))
    return cp.Problem(cp.Minimize(loss + cp.sum_squares(W)))


@of_kind("regressions")
def poisson_regression(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 3000, 200)
    A = features(random, m, n)
    counts = random.poisson(np.exp(A @ spikes(random, n, 0.1) / 10))
    w = cp.Variable(n)
    return cp.Problem(cp.Maximize(counts @ (A @ w) - cp.sum(cp.exp(A @ w)) - 20 * cp.norm1(w)))


@of_kind("regressions")
def huber_regression(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 4000, 250)
    A = features(random, m, n)
    x = cp.Variable(n)
    return cp.Problem(
        cp.Minimize(cp.sum(cp.huber(A @ x - A @ random.normal(size=n) - random.standard_t(1.5, m))))
    )


@of_kind("regressions")
def quantile_regression(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 4000, 150)
    A = features(random, m, n)
    x, intercept = cp.Variable(n), cp.Variable()
    error = A @ random.normal(size=n) + random.exponential(size=m) - A @ x - intercept
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.9 * error, -0.1 * error))))


@of_kind("regressions")
def sparse_svm(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 1500, 400)
    A = features(random, m, n)
    labels = np.sign(A @ spikes(random, n, 0.1) + random.normal(size=m))
    w, offset = cp.Variable(n), cp.Variable()
    return cp.Problem(
        cp.Minimize(cp.mean(cp.pos(1 - cp.multiply(labels, A @ w - offset))) + 0.01 * cp.norm1(w))
    )


@of_kind("regressions")
def kernel_svm_dual(random: np.random.Generator, size: float) -> cp.Problem:
    n, _ = grown(size, 1200, 1200)
    points = random.normal(size=(n, 6))
    labels = np.sign(points[:, 0] * points[:, 1] + 0.3 * random.normal(size=n))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 4) * np.outer(labels, labels)
    a = cp.Variable(n)
    value = cp.sum(a) - 0.5 * cp.quad_form(a, cp.psd_wrap(kernel))
    return cp.Problem(cp.Maximize(value), [a >= 0, a <= 3, labels @ a == 0])


@of_kind("regressions")
def multitask_lasso(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 150, 600)
    A = features(random, m, n)
    B = A @ (spikes(random, n, 0.03)[:, None] * random.normal(size=(n, 8))) + random.normal(size=(m, 8))
    X = cp.Variable((n, 8))
    weight = 0.05 * np.linalg.norm(A.T @ B, axis=1).max()
    return cp.Problem(cp.Minimize(0.5 * cp.norm(A @ X - B, "fro") ** 2 + weight * cp.mixed_norm(X, 2, 1)))


@of_kind("regressions")
def fused_lasso(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 400, 2000)
    A = random.normal(size=(m, n))
    b = A @ np.repeat(spikes(random, n // 40 + 1, 0.2), 40)[:n] + random.normal(size=m)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - b) + 20 * cp.norm1(x) + 100 * cp.tv(x)))


@of_kind("regressions")
def noisy_compressed_sensing(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 400, 2000)
    A = random.normal(size=(m, n)) / np.sqrt(m)
    b = A @ spikes(random, n, 0.02) + 0.01 * random.normal(size=m)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(A @ x - b) <= 0.01 * np.sqrt(m)])


@of_kind("regressions")
def minimax_fit(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 3000, 120)
    A = features(random, m, n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm_inf(A @ x - A @ random.normal(size=n) - random.uniform(-1, 1, m))))


@of_kind("images")
def anisotropic_denoising(random: np.random.Generator, size: float) -> cp.Problem:
    image = scene(random, *grown(size, 200, 300))
    X = cp.Variable(image.shape)
    edges = cp.sum(cp.abs(cp.diff(X, axis=0))) + cp.sum(cp.abs(cp.diff(X, axis=1)))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X - image - 0.1 * random.normal(size=image.shape)) + 0.15 * edges)
    )


@of_kind("images")
def impulse_noise_removal(random: np.random.Generator, size: float) -> cp.Problem:
    image = 255 * scene(random, *grown(size, 220, 220))
    spoiled = np.where(random.random(image.shape) < 0.2, 255 * random.integers(0, 2, image.shape), image)
    X = cp.Variable(image.shape)
    return cp.Problem(cp.Minimize(cp.tv(X) + 1.3 * cp.sum(cp.abs(X - spoiled))))


@of_kind("images")
def inpainting(random: np.random.Generator, size: float) -> cp.Problem:
    image = 255 * scene(random, *grown(size, 220, 220))
    seen = random.random(image.shape) < 0.4
    X = cp.Variable(image.shape, bounds=[0, 255])
    return cp.Problem(cp.Minimize(cp.tv(X)), [X[seen] == image[seen]])


@of_kind("signals")
def seismic_deconvolution(random: np.random.Generator, size: float) -> cp.Problem:
    n, t = round(8000 * size), np.linspace(-4, 4, 101)
    wavelet = (1 - t**2) * np.exp(-(t**2) / 2)
    trace = np.convolve(wavelet, spikes(random, n, 0.01)) + 0.05 * random.normal(size=n + 100)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(cp.convolve(wavelet, x) - trace) + 0.6 * cp.norm1(x)))


@of_kind("signals")
def isotonic_regression(random: np.random.Generator, size: float) -> cp.Problem:
    n = round(30000 * size)
    x = cp.Variable(n)
    data = np.log1p(np.linspace(0, 50, n)) + random.normal(size=n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - data)), [cp.diff(x) >= 0])


@of_kind("signals")
def graph_denoising(random: np.random.Generator, size: float) -> cp.Problem:
    n = round(5000 * size)
    tails = np.repeat(np.arange(n), 4)
    heads = (
        np.where(
            random.random(4 * n) < 0.9, tails + random.integers(1, 30, 4 * n), random.integers(0, n, 4 * n)
        )
        % n
    )
    x = cp.Variable(n)
    data = np.repeat(random.normal(size=n // 250 + 1), 250)[:n] + 0.5 * random.normal(size=n)
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x - data) + 0.2 * cp.norm1(x[tails] - x[heads])))


@of_kind("matrices")
def matrix_completion(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 110, 90)
    ratings = random.normal(size=(m, 4)) @ random.normal(size=(4, n))
    seen = random.random((m, n)) < 0.4
    X = cp.Variable((m, n))
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [cp.multiply(seen, X - ratings) == 0])


@of_kind("matrices")
def nearest_correlation(random: np.random.Generator, size: float) -> cp.Problem:
    n, _ = grown(size, 150, 150)
    noise = random.uniform(-0.3, 0.3, (n, n))
    estimate = np.corrcoef(features(random, n // 2, n).T) + noise + noise.T
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - estimate)), [X >> 0, cp.diag(X) == 1])


@of_kind("matrices")
def sparse_precision(random: np.random.Generator, size: float) -> cp.Problem:
    n, _ = grown(size, 90, 90)
    covariance = np.cov(features(random, 4 * n, n).T)
    X = cp.Variable((n, n), symmetric=True)
    penalty = cp.sum(cp.abs(cp.multiply(1 - np.eye(n), X)))
    return cp.Problem(cp.Minimize(cp.trace(covariance @ X) - cp.log_det(X) + 0.15 * penalty))


@of_kind("finance and planning")
def markowitz(random: np.random.Generator, size: float) -> cp.Problem:
    n, _ = grown(size, 1200, 1200)
    covariance = np.cov(0.05 * features(random, 2 * n, n).T)
    w = cp.Variable(n, nonneg=True)
    utility = random.normal(0.04, 0.02, n) @ w - 30 * cp.quad_form(w, cp.psd_wrap(covariance))
    return cp.Problem(cp.Maximize(100 * utility), [cp.sum(w) == 1])


@of_kind("finance and planning")
def expected_shortfall(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 3000, 200)
    returns = features(random, m, n) + random.uniform(0, 0.3, n)
    w, level = cp.Variable(n), cp.Variable()
    shortfall = level + cp.sum(cp.pos(-returns @ w - level)) / (0.05 * m)
    return cp.Problem(cp.Minimize(shortfall), [w >= 0, cp.sum(w) == 1, returns.mean(axis=0) @ w >= 0.2])


@of_kind("finance and planning")
def survey_weights(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 60, 15000)
    traits, prior = random.random((m, n)) < 0.3, random.uniform(0.5, 2, n)
    w = cp.Variable(n)
    targets = traits @ (prior * random.lognormal(0, 1, n))
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior))), [traits @ w == targets])


@of_kind("energy and networks")
def entropic_transport(random: np.random.Generator, size: float) -> cp.Problem:
    m, n = grown(size, 150, 200)
    cost = np.linalg.norm(random.random((m, 1, 2)) - random.random((1, n, 2)), axis=2)
    P = cp.Variable((m, n))
    total = cp.sum(cp.multiply(cost, P)) - 0.05 * cp.sum(cp.entr(P))
    return cp.Problem(cp.Minimize(total), [P @ np.ones(n) == n, P.T @ np.ones(m) == m])


@of_kind("energy and networks")
def network_flow(random: np.random.Generator, size: float) -> cp.Problem:
    side, _ = grown(size, 90, 90)
    step = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    arcs = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)]).T
    incidence = sp.hstack([arcs, -arcs], format="csr")
    flow = cp.Variable(incidence.shape[1], bounds=[0, 3])
    supply = incidence @ (random.random(flow.size) * (random.random(flow.size) < 0.3))
    return cp.Problem(cp.Minimize(random.uniform(1, 10, flow.size) @ flow), [incidence @ flow == supply])


@of_kind("control and design")
def predictive_control(random: np.random.Generator, size: float) -> cp.Problem:
    states, inputs, horizon = 24, 8, round(250 * size)
    A, B = (
        0.99 * np.linalg.qr(random.normal(size=(states, states)))[0],
        0.2 * random.normal(size=(states, inputs)),
    )
    Q = np.cov(random.normal(size=(states, 3 * states)))
    x, u = cp.Variable((horizon + 1, states)), cp.Variable((horizon, inputs))
    cost = sum(cp.quad_form(x[t + 1], Q) + 0.5 * cp.sum_squares(u[t]) for t in range(horizon))
    dynamics = [x[t + 1] == A @ x[t] + B @ u[t] for t in range(horizon)]
    return cp.Problem(
        cp.Minimize(cost), [x[0] == 10 * random.normal(size=states), *dynamics, cp.abs(u) <= 0.5]
    )
