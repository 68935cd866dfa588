"""Compiles a sequential loop that is written in plain Python on flat arrays and numbers."""

import inspect
import linecache
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .kernels import Kernel
from .native import NoKernel


@cache
def _preamble(loop: Callable[..., None]) -> str:
    """The loop's source, without the annotations, which name types that a kernel does not import."""
    code = loop.__code__  # `inspect.getsource` would take longer than loading the kernel does
    last = max(end or 0 for _, end, _, _ in code.co_positions())
    source = "".join(linecache.getlines(code.co_filename, loop.__globals__)[code.co_firstlineno - 1 : last])
    body = source[re.search(r"-> None:\n", source).end() :]  # type: ignore[union-attr]
    return f"@inlined\ndef loop({', '.join(inspect.signature(loop).parameters)}):\n{body}\n"


def compiled_loop(loop: Callable[..., None]) -> Callable[..., None]:
    """Arrays that the loop writes to must be contiguous and of type float64."""

    def run(*args: Any) -> None:
        kernel, names = Kernel(0), []
        for number, value in enumerate(args):
            whole = isinstance(value, int | np.integer)
            bind: Any = (
                kernel.array if isinstance(value, np.ndarray) else kernel.integer if whole else kernel.real
            )
            names.append(bind(f"argument{number}", value))
        kernel.preamble, kernel.lines = _preamble(loop), [f"loop({', '.join(names)})"]
        try:
            kernel.load()
        except NoKernel:
            loop(*args)
        else:
            kernel()

    return run
