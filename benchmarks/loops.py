"""Times 300 solves of small models with changing parameters, beside the quickest of cvxpy's solvers.

A time is the whole loop in a fresh process, with its first solve and the setting of the values. Each solver
gets the loosest tolerance at which all objective values are within 1e-4 of Clarabel's at 1e-8.
"""

import argparse
import multiprocessing
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
from loop_models import MODELS
from measure import restart_threads

import fpmodel  # noqa: F401  (registers the solve method)

OPTIONS = {
    "fpmodel": ("tol",),
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "OSQP": ("eps_abs", "eps_rel"),
    "SCS": ("eps_abs", "eps_rel"),
    "PIQP": ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"),
}


def loop(name: str, solver: str, tol: float) -> tuple[list[float], list[float]]:
    """Each solve's seconds and objective value; none if the solver does not take the model."""
    warnings.simplefilter("ignore")
    options = dict.fromkeys(OPTIONS[solver], tol) | {"method" if solver == "fpmodel" else "solver": solver}
    (problem, updates), seconds, values = MODELS[name](), [], []
    restart_threads()
    for update in updates:
        began = time.perf_counter()
        for parameter, value in update.items():
            parameter.value = value
        try:
            values.append(problem.solve(warm_start=True, **options))
        except cp.SolverError:
            return [], []
        seconds.append(time.perf_counter() - began)
    return seconds, values


def apart(*arguments: object) -> tuple[list[float], list[float]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(loop, *arguments).result()


def accurate(name: str, solver: str, optima: list[float]) -> list[float]:
    for tol in (1e-4, 1e-5, 1e-6):
        seconds, values = apart(name, solver, tol)
        if not values or np.allclose(values, optima, rtol=1e-4, atol=1e-4):
            return seconds
    return []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only these, of {', '.join(MODELS)}")
    names = parser.parse_args().names or list(MODELS)
    apart(names[0], "fpmodel", 1e-4)  # fills the cache of machine code
    print("| model | fpmodel: all, median | quickest peer: all, median | speed-up |\n|---|---|---|---|")
    for name in names:
        optima = apart(name, "CLARABEL", 1e-8)[1]
        ours = accurate(name, "fpmodel", optima)
        peers = {solver: accurate(name, solver, optima) for solver in OPTIONS if solver != "fpmodel"}
        best = min(filter(peers.get, peers), key=lambda solver: sum(peers[solver]))
        cells = [f"{sum(run):.2f} s, {1e3 * statistics.median(run):.2f} ms" for run in (ours, peers[best])]
        print(
            f"| {name} | {cells[0]} | {best} {cells[1]} | {sum(peers[best]) / sum(ours):.1f}× |", flush=True
        )


if __name__ == "__main__":
    main()
