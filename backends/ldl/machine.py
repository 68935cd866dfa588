"""The loops as machine code."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, get_args

import numpy as np
from scipy.linalg import cython_blas

from ..native import loaded_object

_LOOPS = ("ordering.py", "symbolic.py", "numeric.py")
_GEMM = "fpmodel_dgemm"


def _gemm_address() -> int:
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if not (signature := name_of(capsule)).startswith(b"void (char *, char *, int *"):
        raise TypeError(f"SciPy's dgemm has an unknown signature, {signature}")
    return opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


@cache
def engine() -> Any:
    """Raises `NoKernel` where there can be no machine code."""
    *sources, translator = (
        (Path(__file__).parent / name).read_text("utf-8") for name in (*_LOOPS, "translate.py")
    )

    def compile_loops(llvm: Any, machine: Any) -> bytes:
        from .translate import translate

        module = llvm.parse_assembly(translate(sources, _GEMM))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        # Most of the loops are short, and unrolling them only adds to their overhead.
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return machine.emit_object(module)

    return loaded_object("".join(sources) + translator, compile_loops, lambda: {_GEMM: _gemm_address()})


@cache
def compiled(loop: Callable[..., None]) -> Callable[..., None]:
    kinds = [kind for name, kind in loop.__annotations__.items() if name != "return"]
    scalars: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
    entries = [None if kind in scalars else np.dtype(get_args(get_args(kind)[-1])[0]) for kind in kinds]
    signature = ctypes.CFUNCTYPE(None, *(scalars.get(kind, ctypes.c_void_p) for kind in kinds))
    function = signature(engine().get_function_address(loop.__name__))

    def run(*arguments: Any) -> None:
        function(
            *(a if entry is None else _address(a, entry) for a, entry in zip(arguments, entries, strict=True))
        )

    return run


def _address(array: np.ndarray, entry: np.dtype) -> int:
    if array.dtype != entry or not array.flags.c_contiguous:
        raise TypeError(f"the loop takes a contiguous array of {entry}")
    return array.ctypes.data
