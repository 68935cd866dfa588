"""Measures what surrounds the iterations: start-up, small models, paths, growth, and the fused kernels."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from fpmodel_backends import kernels
from measure import in_child, peak_megabytes, restart_threads, timed_solve
from models import MODELS, features, spikes

import fpmodel as fp
from fpmodel.driver.candidate import Start


def seconds_of(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def built(name: str, size: float = 1.0) -> cp.Problem:
    return MODELS[name](np.random.default_rng(0), size)


def start_up() -> None:
    script = "import cvxpy, time; t = time.perf_counter(); import fpmodel; print(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as folder:
        for title, writes in (("from source", "1"), ("from bytecode", "")):
            settings = {**os.environ, "PYTHONDONTWRITEBYTECODE": writes}
            settings |= {} if writes else {"PYTHONPYCACHEPREFIX": folder}
            times = [
                float(subprocess.check_output([sys.executable, "-c", script], env=settings)) for _ in range(5)
            ]
            print(f"import fpmodel, {title}: {statistics.median(times):.3f} s")
    for name in ("anisotropic_denoising", "inpainting", "fused_lasso"):
        with tempfile.TemporaryDirectory() as os.environ["FPMODEL_CACHE_DIR"]:
            cold, warm = (timed_solve(partial(built, name), "fpmodel", 1e-4, 60) for _ in range(2))
        del os.environ["FPMODEL_CACHE_DIR"]
        assert cold and warm
        print(f"{name}: an empty kernel cache costs {cold.seconds - warm.seconds:.2f} s more")


def small_models() -> None:
    ratios = []
    for name in MODELS:
        solvers = ({"method": "fpmodel"}, {"solver": "CLARABEL"})
        ours, theirs = (
            min(seconds_of(partial(built(name, 0.004).solve, **how)) for _ in range(3)) for how in solvers
        )
        ratios.append(ours / theirs)
    median = statistics.median(ratios)
    print(f"at size 0.004, fpmodel's time over Clarabel's: median {median:.2f}, most {max(ratios):.1f}")


def path() -> None:
    random = np.random.default_rng(0)
    A = features(random, 800, 4000)
    b = A @ spikes(random, 4000, 0.02) + random.normal(size=800)
    weights, parameter = np.abs(b @ A).max() * np.geomspace(1, 0.01, 50), cp.Parameter(nonneg=True)

    def lasso(weight: Any) -> Callable[[], Any]:
        x = cp.Variable(4000)
        return partial(
            fp.solve, cp.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - b) + weight * cp.norm1(x)))
        )

    fresh, again, along = sum(seconds_of(lasso(weight)) for weight in weights), lasso(parameter), 0.0
    for weight in weights:
        parameter.value = weight
        along += seconds_of(again)
    print(f"50 lasso weights: {along:.3f} s by a Parameter, {fresh:.3f} s afresh, {fresh / along:.1f}×")


def _compile_and_step(name: str, size: float) -> tuple[float, float, float]:
    problem, before = built(name, size), peak_megabytes()
    restart_threads()
    began = time.perf_counter()
    plan = fp.compile(problem)
    compiling, result = time.perf_counter() - began, plan.solve(tol=1e-3)
    return compiling, result.seconds / result.iterations, peak_megabytes() - before


def growth() -> None:
    for name in (
        "lasso",
        "text_classifier",
        "quantile_regression",
        "inpainting",
        "isotonic_regression",
        "predictive_control",
    ):
        one, ten = (in_child(partial(_compile_and_step, name, size), 600) for size in (1, 10))
        print(
            f"{name} at sizes 1 and 10: compile {one[0]:.3f}, {ten[0]:.3f} s; "
            f"a step {1e3 * one[1]:.2f}, {1e3 * ten[1]:.2f} ms; added memory {one[2]:.0f}, {ten[2]:.0f} MB"
        )
    for count in (2000, 20_000):
        x = cp.Variable(count + 1)
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(x - 1)), [x[i] + 2 * x[i + 1] <= i for i in range(count)]
        )
        print(f"{count} loop-built constraints: compile {seconds_of(partial(fp.compile, problem)):.2f} s")


def fused_kernels() -> None:
    for side in (256, 2048):
        X, step_seconds = cp.Variable((side, side)), []
        cost = cp.sum_squares(X - np.random.default_rng(0).random(X.shape)) + cp.tv(X)
        method = fp.compile(cp.Problem(cp.Minimize(cost))).chooser.first.algorithm
        for threads in ("1", "2"):
            os.environ["NUMBA_NUM_THREADS"], kernels.ENTRIES_PER_THREAD = threads, 1
            method.kernels.forget()
            state = method.begin(Start(np.zeros(X.size), None))
            step = partial(method.mix, state, state.copy(), 1)
            step_seconds.append(min(timeit.repeat(step, number=10, repeat=5)) / 10)
        # Reads x, y twice, both anchors, data, weights and the extrapolation; writes x, y and the last.
        traffic, source, target = 15 * 8 * X.size, np.ones(7 * X.size), np.ones(7 * X.size)
        copying = min(timeit.repeat(partial(np.copyto, target, source), number=10, repeat=5)) / 10
        one, two = step_seconds
        print(
            f"{side} × {side}: a step {1e3 * one:.2f} ms on one thread ({traffic / one / 1e9:.0f} GB/s), "
            f"{1e3 * two:.2f} ms on two ({traffic / two / 1e9:.0f} GB/s); "
            f"a copy {2 * source.nbytes / copying / 1e9:.0f} GB/s"
        )


def main() -> None:
    parts = {part.__name__: part for part in (start_up, growth, small_models, path, fused_kernels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="part", help=f"some of {', '.join(parts)}")
    names = parser.parse_args().names or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
