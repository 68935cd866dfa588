"""Finds back ends through the entry-point group `fpmodel.backends`."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Protocol

from ..errors import ModelError, suggestion
from ..form.form import Form
from ..linear.arrays import Array
from ..linear.ldl import SUPERNODAL, Analysis

DEFAULT = "numpy"
# Unasked, these add nothing to a smaller model, and loading them would be a tenth of its solve.
_BUILT_IN, _FEWEST_ROWS = (DEFAULT, "numba"), 1000
_ENTRY_POINTS = {point.name: point for point in entry_points(group="fpmodel.backends")}


class Backend(Protocol):
    def prepare(self, algorithm: Any, form: Form, forced: bool) -> Any | None:
        """The algorithm to run in place of this one, or None where this back end has nothing to add.

        Unless `forced`, it should also decline work too small to repay its start-up.
        """
        ...

    def emit(self, plan: Any, path: Path) -> None: ...


@cache
def _loaded(name: str) -> Backend:
    return _ENTRY_POINTS[name].load()()


def find_backend(name: str) -> Backend:
    if not isinstance(name, str) or name not in _ENTRY_POINTS:
        known = ", ".join(sorted(_ENTRY_POINTS)) or "none, so install fpmodel again"
        raise ModelError(f"Unknown backend {name!r}.{suggestion(name, _ENTRY_POINTS)} Installed: {known}.")
    return _loaded(name)


def prepared(algorithm: Any, form: Form, forced: str | None) -> tuple[Any, str]:
    """The algorithm as a back end would run it, and that back end's name."""
    idle = _BUILT_IN if form.offset.size < _FEWEST_ROWS else ()
    for name in [forced] if forced else sorted(_ENTRY_POINTS.keys() - idle):
        if (faster := find_backend(name).prepare(algorithm, form, forced is not None)) is not None:
            return faster, name
    return algorithm, forced or DEFAULT


def _supernodal(size: int, near: Array, far: Array, wait: bool) -> Analysis | None:
    return import_module("fpmodel_backends.ldl.supernodal").analyse(size, near, far, wait)


SUPERNODAL.append(_supernodal)


def program_runner(forced: str | None, wait: bool) -> Callable[[Any], Any] | None:
    """What turns a lowered Program into machine code, if a back end has it ready or may `wait`."""
    for name in [forced] if forced else sorted(_ENTRY_POINTS):
        offer = getattr(find_backend(name), "program_runner", None)
        if offer and (runner := offer(wait)):
            return runner
    return None
