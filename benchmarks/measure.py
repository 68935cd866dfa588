"""Runs one timed job in a process of its own, so that nothing is warm but the kernel cache."""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import blas

import fpmodel
from fpmodel.frontend.audit import violation

ACCURACY = 1e-4
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
PEERS: dict[str, Callable[[float], dict[str, Any]]] = {
    "PIQP": lambda tol: {f"eps_{name}": tol for name in ("abs", "rel", "duality_gap_abs", "duality_gap_rel")},
    "QOCO": lambda tol: {"abstol": tol, "reltol": tol},
    "SCS": lambda tol: {"eps_abs": tol, "eps_rel": tol},
    "CLARABEL": lambda tol: {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
    "OSQP": lambda tol: {"eps_abs": tol, "eps_rel": tol, "max_iter": 1_000_000},
    "HIGHS": lambda tol: {},
}


class Run(NamedTuple):
    seconds: float
    megabytes: float
    value: float
    violation: float
    algorithm: str

    def is_accurate(self, optimum: float) -> bool:
        return max(abs(self.value - optimum) / (1 + abs(optimum)), self.violation) <= ACCURACY


def in_child(job: Callable[[], Any], seconds: float) -> Any:
    """The job's result; None if it fails or runs out of time."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def work() -> None:
        warnings.simplefilter("ignore")
        try:
            sender.send(job())
        except (cp.SolverError, fpmodel.ModelError):  # it does not take this kind of problem
            sender.send(None)

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def restart_threads() -> None:
    """A fork ends BLAS's threads, and their restart would be charged to whoever first needs them."""
    square = np.ones((400, 400))
    blas.dgemm(1.0, square @ square, square)
    time.sleep(0.2)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def timed_solve(
    build: Callable[[], cp.Problem], solver: str, tol: float, seconds: float, **options: Any
) -> Run | None:
    """One solve of a freshly built problem, compilation included. None unless it ends `optimal`."""

    def job() -> Run | None:
        problem = build()
        restart_threads()
        began = time.perf_counter()
        if solver == "fpmodel":
            algorithm = fpmodel.solve(problem, tol=tol, **options).algorithm
        else:
            problem.solve(solver=solver, **PEERS[solver](tol))
            algorithm = solver
        taken, memory = time.perf_counter() - began, peak_megabytes()
        if problem.status != cp.OPTIMAL:
            return None
        constraints = problem.constraints + [
            part for variable in problem.variables() for part in variable.domain
        ]
        value = float(np.nan_to_num(problem.objective.value, nan=np.inf))
        return Run(taken, memory, value, violation(constraints), algorithm)

    return in_child(job, seconds + 0.5)


def accurate_solve(
    build: Callable[[], cp.Problem], solver: str, optimum: float, seconds: float, **options: Any
) -> Run | None:
    """The run at the loosest tolerance whose answer is accurate."""
    for tol in TOLERANCES[:1] if solver == "HIGHS" else TOLERANCES:
        run = timed_solve(build, solver, tol, seconds, **options)
        if run is None or run.is_accurate(optimum):
            return run
    return None
