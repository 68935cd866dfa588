"""Keeps NumPy's and SciPy's BLAS thread pools from fighting over the same cores."""

from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads the pool that is looked up below)
from threadpoolctl import ThreadpoolController

_POOLS = ThreadpoolController().select(user_api="blas").lib_controllers
_SECOND_POOLS = [pool for pool in _POOLS if "numpy" not in pool.filepath] if len(_POOLS) > 1 else []


@contextmanager
def one_blas_pool() -> Iterator[None]:
    """An idle pool's threads spin, which made alternating calls twice as slow as one thread."""
    before = [pool.num_threads for pool in _SECOND_POOLS]
    for pool in _SECOND_POOLS:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, threads in zip(_SECOND_POOLS, before, strict=True):
            pool.set_num_threads(threads)
