"""Calls loops that are written in plain Python, on flat arrays and numbers, as machine code."""

import linecache
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, get_args

import numpy as np

from .native import ROUTINE, NoKernel, machine_code


def routine(loop: Callable[..., None], address_of: Callable[[str], int]) -> Callable[..., None]:
    """The loop's counterpart in some machine code. Arrays must be contiguous, and of the annotated type."""
    kinds = [kind for name, kind in loop.__annotations__.items() if name != "return"]
    entries = [None if kind in (int, float) else _entry(kind) for kind in kinds]
    table = struct.Struct("8x" + "".join("d" if kind is float else "q" for kind in kinds)).pack
    function = ROUTINE(address_of(f"call_{loop.__name__}"))

    def run(*arguments: Any) -> None:
        pairs = zip(arguments, entries, strict=True)
        function(table(*(a if entry is None else _address(a, entry) for a, entry in pairs)))

    return run


def _entry(annotation: Any) -> np.dtype:
    return np.dtype(np.int32 if get_args(get_args(annotation)[-1])[0] is np.int32 else float)


def _address(array: np.ndarray, entry: np.dtype) -> int:
    if array.dtype != entry or not array.flags.c_contiguous:
        raise TypeError(f"the loop takes a contiguous array of {entry}")
    return array.ctypes.data


@cache
def _alone(loop: Callable[..., None]) -> Callable[..., None]:
    code = loop.__code__  # `inspect.getsource` would take longer than loading the machine code does
    last = max(end or 0 for _, end, _, _ in code.co_positions())
    lines = linecache.getlines(code.co_filename, loop.__globals__)[code.co_firstlineno - 1 : last]
    return routine(loop, machine_code("".join(lines)))


def compiled_loop(loop: Callable[..., None]) -> Callable[..., None]:
    """It is compiled when first called, or else runs as it is."""

    def run(*arguments: Any) -> None:
        with suppress(NoKernel):
            return _alone(loop)(*arguments)
        return loop(*arguments)

    return run
