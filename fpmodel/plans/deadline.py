"""The time limit of the solve or check under way, for work that is too deep inside it to be handed one."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_END: ContextVar[float] = ContextVar("end", default=math.inf)


class OutOfTime(Exception):
    """Whoever holds an iterate catches this, and gives the status `user_limit`."""


@contextmanager
def _ending_at(end: float) -> Iterator[None]:
    token = _END.set(end)
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """An outer limit that ends sooner stays in force."""
    with _ending_at(min(_END.get(), math.inf if seconds is None else time.perf_counter() + seconds)):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For one call of a user's function, which may itself solve a model and must get a whole answer."""
    keep_time()
    with _ending_at(math.inf):
        yield


def seconds_left() -> float | None:
    end = _END.get()
    return None if end == math.inf else max(end - time.perf_counter(), 0.0)


def keep_time() -> None:
    if seconds_left() == 0:
        raise OutOfTime
