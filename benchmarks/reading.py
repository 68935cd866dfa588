"""Measures reading: a large CSV file beside pandas, and long loops beside the same models with slices."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# Imports are left out of the time, but the peak of memory is the whole process's.
TIMED = """
import resource, time, {module}
began = time.perf_counter()
{work}
print(f"{{time.perf_counter() - began:.2f}} s, {{resource.getrusage(0).ru_maxrss / 2**20:.2f}} GB")
"""
HEAD = """let n = 20000
variable x[n + 1]
minimize sum_squares(x - sin(arange(n + 1) / 50))
subject to
"""
LOOPS = {
    "x[i + 1] - x[i] <= 0.01 for i in range(n)": "x[1:] - x[:-1] <= 0.01",
    "sum(x[i : i + 2]) <= 1 for i in range(n)": "x[1:] + x[:-1] <= 1",
}


def large_table(folder: Path) -> None:
    table, header = (
        np.random.default_rng(0).normal(size=(200_000, 50)),
        ",".join(f"c{at}" for at in range(50)),
    )
    np.savetxt(folder / "large.csv", table, "%.6f", ",", header=header, comments="")
    (folder / "large.fpm").write_text('data A = "large.csv"\nvariable x[50]\nminimize sum_squares(A @ x - 1)')
    readers = {"pandas": "pandas.read_csv('large.csv').to_numpy()", "fpmodel": "fpmodel.load('large.fpm')"}
    for module, work in readers.items():
        script = TIMED.format(module=f"pandas, {module}", work=work)
        runs = (
            subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True) for _ in range(5)
        )
        printed = sorted(runs, key=lambda run: float(run.split()[0]))[2]
        print(f"200,000 × 50 CSV, {module}: {printed.strip()}")


def loops(folder: Path) -> None:
    for line in (line for pair in LOOPS.items() for line in pair):
        (folder / "loop.fpm").write_text(f"{HEAD}rule: {line}")
        began = time.perf_counter()
        subprocess.check_output([sys.executable, "-m", "fpmodel.cli", "solve", "loop.fpm"], cwd=folder)
        print(f"{line}: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        large_table(Path(name))
        loops(Path(name))
