"""Builds a kernel's source together with its arguments, and runs it on one or more threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from fpmodel.linear.arrays import Array, Steps

from .native import ROUTINE, machine_code

# Handing work to a thread takes tens of microseconds, so each needs at least this many entries.
ENTRIES_PER_THREAD = 100_000


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(int(asked), cores)) if asked.isdigit() else cores


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="fpmodel")


class Kernel:
    """A loop over `first ≤ i < last`. No size or number is in its source, so one compilation serves all.

    Naming a value again under the same name rebinds it, and leaves the source as it is.
    """

    def __init__(self, length: int) -> None:
        self.lines: list[str] = []
        self._arrays: dict[str, Array] = {}
        self._integers = {"first": 0, "last": length}
        self._reals: dict[str, float] = {}
        self._threads = max(1, min(thread_count(), length // ENTRIES_PER_THREAD))

    def array(self, name: str, values: Array) -> str:
        self._arrays[name] = np.ascontiguousarray(values, dtype=float)
        return name

    def integer(self, name: str, value: int) -> str:
        self._integers[name] = int(value)
        return name

    def real(self, name: str, value: float) -> str:
        self._reals[name] = float(value)
        return name

    def entry(self, name: str, values: Steps) -> str:
        """The source for entry i of a vector, or of one number that stands for all entries."""
        return f"{self.array(name, values)}[i]" if isinstance(values, np.ndarray) else self.real(name, values)

    @property
    def source(self) -> str:
        given = [f"{name}: int" for name in self._integers] + [f"{name}: Reals" for name in self._arrays]
        unpacked = [f"{name} = reals[{k}]" for k, name in enumerate(self._reals)]
        body = "".join(f"    {line}\n" for line in unpacked + self.lines)
        return f"def kernel({', '.join(given)}, reals: Reals) -> None:\n{body}"

    def load(self) -> None:
        """Fix the arguments' places, and compile or fetch the code."""
        self._call = ROUTINE(machine_code(self.source, reorder=True)("call_kernel"))
        self.reals = np.array([*self._reals.values(), 0.0])
        addresses = [array.ctypes.data for array in (*self._arrays.values(), self.reals)]
        self._words = np.tile(np.array([0, *self._integers.values(), *addresses]), (self._threads, 1))
        ends = np.linspace(0, self._integers["last"], self._threads + 1).astype(np.int64)
        self._words[:, 1], self._words[:, 2] = ends[:-1], ends[1:]
        self._tables = [(row.ctypes.data,) for row in self._words]

    def __call__(self) -> None:
        others = [_pool(os.getpid()).submit(self._call, *tables) for tables in self._tables[1:]]
        try:
            self._call(*self._tables[0])
        finally:
            for other in others:
                other.result()
