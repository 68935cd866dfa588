"""Compiles kernel source with numba, and keeps the machine code on disk.

Importing and warming numba takes about half a second, more than many whole solves. A cached kernel
is therefore loaded through llvmlite alone.
"""

import contextlib
import ctypes
import hashlib
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from fpmodel.errors import ModelError
from fpmodel.plans.files import atomic_write, cache_folder

# Every kernel takes a table of arrays, a table of integers and a table of reals.
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
# Bounds may be infinite, so the flags that assume finite numbers stay off.
FAST_MATH = {"contract", "arcp", "nsz", "reassoc"}
DIGEST_SIZE = 32


class NoKernel(Exception):
    """Machine code cannot be had, so NumPy must do the work."""


_failures: list[Exception] = []


def kernels_work() -> bool:
    """False where numba is switched off, or has failed in this process."""
    return not _failures and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@cache
def _target() -> tuple[Any, Any, str]:
    """llvmlite, a target machine's maker, and what machine code depends on besides its source."""
    import llvmlite
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())

    def machine() -> Any:
        return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)

    return llvm, machine, f"{llvmlite.__version__} {sys.platform} {cpu} {features}"


@contextlib.contextmanager
def _or_no_kernel() -> Iterator[None]:
    if not kernels_work():
        raise NoKernel
    try:
        yield
    except Exception as error:  # a broken numba or llvmlite can raise anything
        _failures.append(error)
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warnings.warn(f"numba failed, so fpmodel uses NumPy, which is slower. {cause}", stacklevel=2)
        raise NoKernel from error


@cache
def kernel(source: str) -> Any:
    """The function `kernel(arrays, integers, reals)` of this source, taking three addresses."""
    with _or_no_kernel():
        llvm, machine, _ = _target()
        stored = _read(path := _path(source))
        if stored is None:
            compiled = _compiled(source)
            module = llvm.parse_assembly(compiled.inspect_llvm())
            if any(part.is_declaration and not part.name.startswith("llvm.") for part in module.functions):
                return _Loaded(compiled.address, compiled)  # it needs numba's runtime, so it cannot be stored
            stored = compiled.native_name.encode() + b"\n" + machine().emit_object(module)
            _write(path, stored)
        name, code = stored.split(b"\n", 1)
        engine = _engine(code)
        return _Loaded(engine.get_function_address(name.decode()), engine)


def loaded_object(
    source: str, build: Callable[[Any, Any], bytes], symbols: Callable[[], dict[str, int]]
) -> Any:
    """An engine that holds what `build` makes of the source, given llvmlite and a target machine."""
    with _or_no_kernel():
        llvm, machine, _ = _target()
        code = _read(path := _path(source))
        if code is None:
            _write(path, code := build(llvm, machine()))
        for name, address in symbols().items():
            llvm.add_symbol(name, address)
        return _engine(code)


def is_stored(source: str) -> bool:
    # An empty cache is told without the time that importing llvmlite takes.
    with _or_no_kernel():
        return any(cache_folder().glob("*.kernel")) and _path(source).exists()


def _path(source: str) -> Path:
    return cache_folder() / f"{hashlib.sha256((_target()[2] + source).encode()).hexdigest()[:32]}.kernel"


def _engine(code: bytes) -> Any:
    llvm, machine, _ = _target()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


class _Loaded:
    def __init__(self, address: int, owner: Any) -> None:
        self.call, self._owner = SIGNATURE(address), owner  # the owner keeps the code in memory


def _compiled(source: str) -> Any:
    import numba

    namespace: dict[str, Any] = {"sqrt": math.sqrt, "inlined": numba.njit(inline="always")}
    exec(source, namespace)  # generated here from fixed fragments; it never holds a user's text
    reals = numba.types.CPointer(numba.float64)
    signature = numba.void(numba.types.CPointer(reals), numba.types.CPointer(numba.int64), reals)
    return numba.cfunc(signature, error_model="numpy", fastmath=FAST_MATH)(namespace["kernel"])


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, stored = content[:DIGEST_SIZE], content[DIGEST_SIZE:]
    return stored if hashlib.sha256(stored).digest() == digest else None


def _write(path: Path, stored: bytes) -> None:
    # Without a writable cache every process compiles for itself, which is slower but no error.
    with contextlib.suppress(OSError, ModelError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(path, "wb") as file:
            file.write(hashlib.sha256(stored).digest() + stored)
