"""Keeps BLAS threads out of the way.

NumPy and SciPy each bring a pool whose idle threads spin. Alternating between the two was twice as slow
as one thread, and on a busy machine even one pool made small products ten times slower.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads the pool that is looked up below)
from threadpoolctl import ThreadpoolController

_POOLS = ThreadpoolController().select(user_api="blas").lib_controllers
_SECOND_POOLS = [pool for pool in _POOLS if "numpy" not in pool.filepath] if len(_POOLS) > 1 else []


def _set_threads(pool: Any, count: int) -> None:
    # After a fork OpenBLAS's setter starts its threads, whose spinning costs 40 ms. Its counter does not.
    if pool.internal_api == "openblas" and pool.threading_layer == "pthreads":
        try:
            ctypes.c_int.in_dll(pool.dynlib, "blas_cpu_number").value = count
        except ValueError:
            pass
        else:
            return
    pool.set_num_threads(count)


@contextmanager
def one_blas_pool(worthwhile: bool = True) -> Iterator[None]:
    """One thread for SciPy's pool; and for NumPy's too, unless its products are large enough for more."""
    pools = [(pool, pool.num_threads) for pool in (_SECOND_POOLS if worthwhile else _POOLS)]
    pools = [(pool, count) for pool, count in pools if count > 1]
    for pool, _ in pools:
        _set_threads(pool, 1)
    try:
        yield
    finally:
        for pool, count in pools:
            _set_threads(pool, count)
