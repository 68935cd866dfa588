"""Inverse integration and unmixing, from Simões, "Algorithms based on operator-averaged operators"."""

import argparse

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

import fpmodel as fp

METHODS = {
    "Algorithm 1, Newton Λ": {"algorithm": "averaged-forward-backward", "average": "newton"},
    "Algorithm 2, Newton Λ": {"algorithm": "averaged-primal-dual", "average": "newton"},
    "Algorithm 3, Newton Λ": {"algorithm": "averaged-admm", "average": "newton"},
    "Algorithm 3, fixed Λ": {"algorithm": "averaged-admm", "average": "hessian"},
    "Condat (Λ = I)": {"algorithm": "averaged-primal-dual", "average": "scalar"},
    "ADMM": {"algorithm": "douglas-rachford", "accelerate": False},
    "auto": {},
}


def noisy(signal, decibels, random):
    noise = random.normal(size=signal.size)
    return signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) * 10 ** (-decibels / 20)


def inverse_integration(size, random):
    """Problem (5). The signal is a few narrow plateaus, of which the highest exceed the bounds."""
    truth, x = np.zeros(size), cp.Variable(size)
    for place, height in zip((0.1, 0.3, 0.45, 0.6, 0.85), (60, -90, 30, 55, -40), strict=True):
        truth[int(place * size) :][: max(size // 50, 1)] = height
    integral = np.tril(np.ones((size, size))) / size
    cost = cp.sum_squares(noisy(integral @ truth, 30, random) - integral @ x) + 3e-3 * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost), [x >= -80, x <= 52])


def unmixing(dictionary, random):
    """Problem (6), for one pixel made of five endmembers."""
    size = dictionary.shape[1]
    truth, a = np.zeros(size), cp.Variable(size)
    truth[random.choice(size, 5, replace=False)] = random.dirichlet(np.ones(5))
    pixel = noisy(dictionary @ truth, 40, random)
    weight = 1e-3 * np.abs(dictionary.T @ pixel).max()
    return cp.Problem(cp.Minimize(cp.sum_squares(pixel - dictionary @ a) + weight * cp.norm1(a)), [a >= 0])


def smooth_spectra(size, random):
    """Positive, smooth and alike, as minerals' spectra are."""
    bumps = gaussian_filter1d(random.normal(size=(size, size)), size / 40, axis=0)
    return 0.5 * np.exp(0.15 * bumps / bumps.std())


def main(quick, output):
    random, (length, bands, most) = np.random.default_rng(0), (20, 12, 10) if quick else (500, 224, 5000)
    problems = {
        "inverse integration": inverse_integration(length, random),
        "unmixing, Gaussian dictionary": unmixing(random.normal(size=(bands, bands)), random),
        "unmixing, coherent dictionary": unmixing(smooth_spectra(bands, random), random),
    }
    figure = Figure(figsize=(14, 8), layout="constrained")
    for (by_step, by_time), (title, problem) in zip(figure.subplots(2, 3).T, problems.items(), strict=True):
        x = problem.variables()[0]
        fp.solve(problem, tol=1e-10)
        solution = x.value
        for label, options in METHODS.items():
            result = fp.solve(problem, max_iter=most, warm_start=False, **options)
            rmse = np.sqrt(np.mean((x.value - solution) ** 2))
            print(f"{title:32}{label:24}{result.status:12}{result.iterations:7,} steps   RMSE {rmse:.0e}")
            steps, seconds, _, *residuals = np.array(result.history).T
            errors = np.maximum(np.minimum.accumulate(np.max(residuals, axis=0)), 1e-8)
            by_step.loglog(steps, errors, label=label)
            by_time.loglog(seconds, errors)
        by_step.set(title=title, xlabel="steps", ylabel="largest relative residual")
        by_time.set(xlabel="seconds", ylabel="largest relative residual")
    figure.legend(*by_step.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    figure.savefig(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and few steps")
    parser.add_argument("--output", default="simoes.png")
    main(**vars(parser.parse_args()))
