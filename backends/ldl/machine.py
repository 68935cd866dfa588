"""The loops as machine code."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path

from scipy.linalg import cython_blas

from ..loops import routine
from ..native import is_stored, machine_code

_LOOPS = ("ordering.py", "symbolic.py", "numeric.py")


def _gemm_address() -> int:
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if not (signature := name_of(capsule)).startswith(b"void (char *, char *, int *"):
        raise TypeError(f"SciPy's dgemm has an unknown signature, {signature}")
    return opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


@cache
def compiled(loop: Callable[..., None]) -> Callable[..., None]:
    """Raises `NoKernel` where there can be no machine code."""
    return routine(loop, _code())


def is_ready() -> bool:
    return is_stored(_source(), reorder=True)


@cache
def _source() -> str:
    return "".join((Path(__file__).parent / name).read_text("utf-8") for name in _LOOPS)


@cache
def _code() -> Callable[[str], int]:
    # Sums may be reordered, so that they are vectorised.
    return machine_code(_source(), reorder=True, outside=lambda: {"fpmodel_dgemm": _gemm_address()})
