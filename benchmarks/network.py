"""Measures fp.solve_network on a local Dask cluster.

python benchmarks/network.py data      ℓ1 logistic regression on 2 GB of rows in 8 files, on 1 and 2 workers
python benchmarks/network.py agents    rounds, bytes a round and overhead a round, for 2 to 64 agents
"""

import argparse
import resource
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from distributed import Client, LocalCluster

import fpmodel as fp

SHARDS = 8
BLOCK_ROWS = 4096
PENALTY = 0.005  # for each row
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def signed_rows(random: np.random.Generator, rows: int, features: int) -> np.ndarray:
    """Samples times their labels. Neighbouring features correlate, and one in ten matters."""
    weights = np.cos(np.arange(features)) * (np.arange(features) % 10 == 0) * np.sqrt(40 / features)
    samples = random.standard_normal((rows, features))
    samples[:, 1:] += 0.4 * samples[:, :-1]
    labels = np.sign(samples @ weights + random.logistic(size=rows))
    return samples * labels[:, None]


def write_shard(path: Path, seed: int, rows: int, features: int) -> None:
    random = np.random.default_rng(seed)
    shard = np.lib.format.open_memmap(path, "w+", float, (rows, features))
    for top in range(0, rows, BLOCK_ROWS):
        shard[top : top + BLOCK_ROWS] = signed_rows(random, min(BLOCK_ROWS, rows - top), features)
    shard.flush()


def classifier(rows: np.ndarray) -> cp.Problem:
    x = cp.Variable(rows.shape[1], name="x")
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-(rows @ x))) + PENALTY * len(rows) * cp.norm1(x)))


def file_agent(path: Path) -> cp.Problem:
    return classifier(np.asarray(np.load(path, mmap_mode="r")))  # cvxpy makes the one copy that is needed


def drawn_agent(seed: int, rows: int, features: int) -> cp.Problem:
    return classifier(signed_rows(np.random.default_rng(seed), rows, features))


def loss_and_gradient(path: Path, x: np.ndarray) -> tuple[float, np.ndarray]:
    rows = np.load(path, mmap_mode="r")
    margins = rows @ x
    return float(np.logaddexp(0, -margins).sum()), -(1 / (1 + np.exp(margins))) @ rows


@contextmanager
def cluster(workers: int) -> Iterator[Client]:
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, "env": ONE_THREAD}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as local, Client(local) as client:
        # Workers import their libraries before anything is timed.
        fp.solve_network([partial(drawn_agent, k, 50, 10) for k in range(2 * workers)], client=client)
        yield client


def peak_megabytes() -> float:
    """Of this process, which holds the client and the scheduler."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def overhead(result: Any) -> float:
    """Seconds a round, after building, in which the busiest worker is not computing."""
    traffic = result.traffic
    return (result.seconds - traffic.build_seconds - traffic.work_seconds) / result.iterations


def measure_data(gigabytes: float, features: int, repeats: int) -> None:
    rows = int(np.ceil(gigabytes * 1e9 / 8 / features / SHARDS))
    print(f"{SHARDS} files of {rows:,} × {features:,}: {SHARDS * rows * features * 8 / 1e9:.2f} GB")
    print(
        "| workers | status | rounds | loading | a round | overhead a round | in all |\n" + "|---" * 7 + "|"
    )
    seconds, solving = {}, {}  # of the last repeat
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"shard{k}.npy") for k in range(SHARDS)]
        for workers in (2, 1) * repeats:
            with cluster(workers) as client:
                if not paths[0].exists():
                    client.gather(client.map(write_shard, paths, range(SHARDS), rows=rows, features=features))
                result = fp.solve_network([partial(file_agent, path) for path in paths], client=client)
                x = result.variables["x"]
                parts = client.gather([client.submit(loss_and_gradient, path, x) for path in paths])
            seconds[workers], first, last = result.seconds, result.history[0], result.history[-2]
            solving[workers] = result.seconds - result.traffic.build_seconds
            a_round = (last.seconds - first.seconds) / (last.iteration - first.iteration)
            print(
                f"| {workers} | {result.status} | {result.iterations} | {result.traffic.build_seconds:.1f} s "
                f"| {1e3 * a_round:.0f} ms | {1e3 * overhead(result):.1f} ms | {result.seconds:.1f} s |"
            )
    # The pooled problem is too large for cvxpy's solvers, so NumPy checks the optimality conditions instead.
    weight, gradient = PENALTY * SHARDS * rows, sum(part[1] for part in parts)
    value = sum(part[0] for part in parts) + weight * np.abs(x).sum()
    moved = x - gradient / (SHARDS * rows)
    residual = np.abs(x - (moved - np.clip(moved, -PENALTY, PENALTY))).max()
    print(f"speed-up {seconds[1] / seconds[2]:.2f}× in all, {solving[1] / solving[2]:.2f}× after loading")
    print(f"client's peak memory {peak_megabytes():.0f} MB")
    print(f"value {result.value:.10g}; by NumPy {value:.10g}, with proximal gradient residual {residual:.1e}")
    print(result.plan)


def measure_agents(features: int, rows: int) -> None:
    print(f"{rows:,} × {features:,} in all, on 2 workers")
    print("| agents | graph | status | rounds | bytes a round | work a round | overhead a round |")
    print("|---" * 7 + "|")
    with cluster(2) as client:
        for name in ("none", "ring"):
            for count in (2, 4, 8, 16, 32, 64) if name == "none" else (4, 8, 16, 32, 64):
                agents = [partial(drawn_agent, k, rows // count, features) for k in range(count)]
                graph = [(k, (k + 1) % count) for k in range(count)] if name == "ring" else None
                result = fp.solve_network(agents, graph=graph, client=client, algorithm="fm-hsdm")
                traffic, rounds = result.traffic, result.iterations
                print(
                    f"| {count} | {name} | {result.status} | {rounds} | {traffic.bytes / rounds:,.0f} "
                    f"| {1e3 * traffic.work_seconds / rounds:.1f} ms | {1e3 * overhead(result):.1f} ms |"
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["data", "agents"])
    parser.add_argument("--gigabytes", type=float, default=2.0, help="for `data`")
    parser.add_argument("--repeats", type=int, default=2, help="for `data`; the first run meets cold memory")
    parser.add_argument("--rows", type=int, default=32_000, help="for `agents`")
    parser.add_argument("--features", type=int, default=500)
    arguments = parser.parse_args()
    if arguments.what == "data":
        measure_data(arguments.gigabytes, arguments.features, arguments.repeats)
    else:
        measure_agents(arguments.features, arguments.rows)


if __name__ == "__main__":
    main()
