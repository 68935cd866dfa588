"""Keeps BLAS threads, the allocator and the garbage collector out of the way.

NumPy and SciPy each bring a pool whose idle threads spin. Alternating between the two was twice as slow
as one thread, and on a busy machine even one pool made small products ten times slower.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (loads the pool that is looked up below)
from threadpoolctl import ThreadpoolController

_POOLS = ThreadpoolController().select(user_api="blas").lib_controllers
_SECOND_POOLS = [pool for pool in _POOLS if "numpy" not in pool.filepath] if len(_POOLS) > 1 else []


@contextmanager
def one_blas_pool(worthwhile: bool = True) -> Iterator[None]:
    """One thread for SciPy's pool; and for NumPy's too, unless its products are large enough for more."""
    pools = [(pool, pool.num_threads) for pool in (_SECOND_POOLS if worthwhile else _POOLS)]
    pools = [(pool, count) for pool, count in pools if count > 1]
    for pool, _ in pools:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, count in pools:
            pool.set_num_threads(count)


@cache
def keep_freed_memory() -> None:
    """Until a large block has been freed, glibc returns arrays to the system, and faults them in again.

    That was a tenth of a mid-sized solve. The block is never touched, so it takes no memory.
    """
    np.empty(4_000_000)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Reading and recording make many small objects and no garbage, so collections would only rescan."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
