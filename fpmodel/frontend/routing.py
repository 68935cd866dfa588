"""Takes over the solves that would go to cvxpy's solvers, for a while and in one thread.

The hook is on `Problem._solve`, where `Problem.solve` goes unless a method is named. So other packages'
methods still run, and their own solves are taken over in turn.
"""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import cvxpy as cp

_POSITIONAL = list(inspect.signature(cp.Problem._solve).parameters)[1:-1]


class Call(NamedTuple):
    """The arguments of one `problem.solve`."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def named(self) -> dict[str, Any]:
        return dict(zip(_POSITIONAL, self.args, strict=False)) | self.kwargs


Handler = Callable[[Any, Call], Any]

_in_this_thread: ContextVar[Handler | None] = ContextVar("fpmodel_handler")
_in_every_thread: list[Handler] = []


class _Hook:
    """In place while any thread needs it."""

    def __init__(self) -> None:
        self._lock, self._users, self.own_solve = threading.Lock(), 0, cp.Problem._solve

    def __enter__(self) -> None:
        with self._lock:
            if not self._users and cp.Problem._solve is not _dispatch:
                self.own_solve, cp.Problem._solve = cp.Problem._solve, _dispatch
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                cp.Problem._solve = self.own_solve


_hook = _Hook()


def _dispatch(problem: Any, *args: Any, **kwargs: Any) -> Any:
    if handler := current_handler():
        return handler(problem, Call(args, kwargs))
    return _hook.own_solve(problem, *args, **kwargs)


def current_handler() -> Handler | None:
    return _in_this_thread.get(_in_every_thread[-1] if _in_every_thread else None)


@contextmanager
def _handled_by(handler: Handler | None) -> Iterator[None]:
    token = _in_this_thread.set(handler)
    try:
        yield
    finally:
        _in_this_thread.reset(token)


@contextmanager
def routed_to(handler: Handler) -> Iterator[None]:
    with _hook, _handled_by(handler):
        yield


@contextmanager
def every_thread_routed_to(handler: Handler) -> Iterator[None]:
    with _hook:
        _in_every_thread.append(handler)
        try:
            yield
        finally:
            _in_every_thread.remove(handler)


@contextmanager
def cvxpys_own_solvers() -> Iterator[None]:
    with _handled_by(None):
        yield


def solve_by_cvxpy(problem: Any, call: Call) -> Any:
    with cvxpys_own_solvers():
        return cp.Problem._solve(problem, *call.args, **call.kwargs)
