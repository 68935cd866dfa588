"""Times fpmodel beside tools that are written for one model: scikit-learn, skglm and PyProximal."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.signal
from measure import ACCURACY, in_child, peak_megabytes
from models import features, scene, spikes

import fpmodel as fp

Fit = Callable[[float], Callable[[], Any]]  # from a tolerance to a job that returns the objective's value


def least_time(fit: Fit, optimum: float) -> float:
    """The median of five warm runs, at the loosest tolerance that is accurate."""
    for tol in 10.0 ** -np.arange(1, 9):
        if abs(fit(tol)()() - optimum) <= ACCURACY * (1 + abs(optimum)):
            break
    times = []
    for _ in range(5):
        job, began = fit(tol), time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def regressions() -> None:
    import skglm
    from sklearn import linear_model

    random = np.random.default_rng(0)
    A, B = features(random, 800, 4000), features(random, 2000, 800)
    b = A @ spikes(random, 4000, 0.02) + random.normal(size=800)
    labels = np.sign(B @ spikes(random, 800, 0.05) + random.logistic(size=2000))
    alpha = 0.02 * np.abs(b @ A).max() / 800

    def lasso(w: Any) -> Any:
        return cp.sum_squares(A @ w - b) / 1600 + alpha * cp.norm1(w)

    def logistic(w: Any) -> Any:
        return cp.sum(cp.logistic(-cp.multiply(labels, B @ w))) / 2000 + 0.01 * cp.norm1(w)

    lassos = {"scikit-learn": linear_model.Lasso, "skglm": skglm.Lasso}
    logistics = {
        "scikit-learn": partial(linear_model.LogisticRegression, l1_ratio=1, C=1 / 20, solver="liblinear"),
        "skglm": partial(skglm.SparseLogisticRegression, 0.01),
    }
    cases = [
        ("lasso, 800 × 4000", lasso, A, b, {name: partial(kind, alpha) for name, kind in lassos.items()}),
        ("ℓ1 logistic regression, 2000 × 800", logistic, B, labels, logistics),
    ]
    for title, cost, data, targets, peers in cases:
        optimum = fp.solve(cp.Problem(cp.Minimize(cost(cp.Variable(data.shape[1])))), tol=1e-9).value
        fits = {name: partial(_estimator_job, kind, cost, data, targets) for name, kind in peers.items()}
        fits = {"fpmodel": partial(_our_job, cost, data.shape[1]), **fits}
        print(
            f"{title}: " + ", ".join(f"{name} {least_time(fit, optimum):.3f} s" for name, fit in fits.items())
        )


def _our_job(cost: Any, size: int, tol: float) -> Callable[[], Any]:
    problem = cp.Problem(cp.Minimize(cost(cp.Variable(size))))
    return lambda: (fp.solve(problem, tol=tol), lambda: problem.objective.value)[1]


def _estimator_job(kind: Any, cost: Any, data: Any, targets: Any, tol: float) -> Callable[[], Any]:
    estimator = kind(tol=tol, fit_intercept=False)
    return lambda: (estimator.fit(data, targets), lambda: cost(cp.Constant(estimator.coef_.ravel())).value)[1]


class Deblurring:
    """Total-variation deblurring with a 15 × 15 Gaussian blur, given to both sides as a PyLops operator."""

    weight = 0.002

    def __init__(self, side: int) -> None:
        import pylops

        random, profile = np.random.default_rng(0), np.exp(-(np.arange(-7, 8) ** 2) / 8)
        kernel = np.outer(profile, profile) / profile.sum() ** 2
        self.shape = (side, side)
        self.blur = pylops.signalprocessing.Convolve2D(self.shape, kernel, offset=(7, 7))
        sharp = scene(random, side, side)
        self.blurred = scipy.signal.fftconvolve(sharp, kernel, "same") + 0.01 * random.normal(size=self.shape)

    def ours(self, tol: float) -> tuple[float, float, float, int]:
        began, X = time.perf_counter(), cp.Variable(self.shape)
        cost = 0.5 * cp.sum_squares(fp.matrix_free(self.blur) @ X - self.blurred) + self.weight * cp.tv(X)
        result = fp.solve(cp.Problem(cp.Minimize(cost)), tol=tol)
        return time.perf_counter() - began, peak_megabytes(), result.value, result.iterations

    def theirs(self, tau: float, share: float, goal: float, most: int) -> tuple[int, float]:
        """Steps and seconds to reach the goal. `share` of the dual step's budget goes to the blur."""
        import pylops
        import pyproximal
        from pyproximal.optimization.cls_primaldual import PrimalDual

        size, scale = self.blurred.size, np.sqrt((1 - share) / share / 8)
        inside = np.pad(np.ones((2, self.shape[0] - 1, self.shape[1] - 1)), ((0, 0), (0, 1), (0, 1)))
        gradient = pylops.Diagonal(scale * inside.ravel()) @ pylops.Gradient(self.shape, kind="forward")
        stacked = pylops.VStack([self.blur, gradient])
        parts = [pyproximal.L2(b=self.blurred.ravel()), pyproximal.L21(2, sigma=self.weight / scale)]
        cost, solver = pyproximal.VStack(parts, nn=[size, 2 * size]), PrimalDual()
        # The blur and the gradient act on opposite ends of the spectrum, so their norms do not add up.
        dual_step = share / max(share, 1 - share) / tau / 1.01
        state = solver.setup(
            pyproximal.Box(), cost, stacked, self.blurred.ravel(), tau, dual_step, niter=most
        )
        seconds = 0.0
        for step in range(1, most + 1):
            began = time.perf_counter()
            state = solver.step(*state)
            seconds += time.perf_counter() - began
            if step % 10 == 0 and cost(stacked @ state[0]) <= goal:
                break
        return step, seconds


def deblurring(side: int) -> None:
    small = Deblurring(128)
    best = small.ours(1e-6)[2]
    grid = [(tau, share) for tau in (1, 2, 4, 8, 16) for share in (1 / 9, 0.5)]
    tau, share = min(grid, key=lambda steps: small.theirs(*steps, best * (1 + ACCURACY), 800)[0])
    problem = Deblurring(side)
    seconds, megabytes, value, steps = in_child(partial(problem.ours, 1e-3), 3600)
    print(
        f"{side} × {side}: fpmodel {seconds:.1f} s, {megabytes:.0f} MB, {steps} steps, objective {value:.7g}"
    )
    steps, seconds = problem.theirs(tau, share, value, 2000)
    print(f"PyProximal (τ = {tau}, share {share:.2g}) to the same objective: {seconds:.1f} s, {steps} steps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["regressions", "deblurring"])
    parser.add_argument("--side", type=int, default=1024, help="of the blurred image")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.which == "regressions":
        regressions()
    else:
        deblurring(arguments.side)


if __name__ == "__main__":
    main()
