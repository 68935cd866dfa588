"""Compiles loops to machine code, and keeps that on disk. LLVM is imported only when it is needed."""

import contextlib
import ctypes
import hashlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from fpmodel.errors import ModelError
from fpmodel.plans.files import atomic_write, cache_folder

from . import elf

# Every routine takes the address of its table.
ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
DIGEST_SIZE = 32
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part")


class NoKernel(Exception):
    """Machine code cannot be had, so NumPy must do the work."""


_failures: list[Exception] = []
_loaded: dict[str, Callable[[str], int]] = {}
_LOADING = threading.RLock()


def kernels_work() -> bool:
    """False where compiling is switched off, or has failed in this process."""
    return not _failures and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


def machine_code(
    source: str, reorder: bool = False, outside: Callable[[], dict[str, int]] = dict
) -> Callable[[str], int]:
    """Gives the addresses of this source's routines, by name. `outside` gives those of what it calls."""
    with _or_no_kernel():
        if source not in _loaded:
            code = _read(path := _path(source, reorder))
            if code is None:
                _write(path, code := _compiled(source, reorder))
            found = elf.load(code, outside())
            _loaded[source] = found.__getitem__ if found else _linked(code, outside())
        return _loaded[source]


def is_stored(source: str, reorder: bool = False) -> bool:
    with _or_no_kernel():
        return source in _loaded or _path(source, reorder).exists()


@contextlib.contextmanager
def _or_no_kernel() -> Iterator[None]:
    if not kernels_work():
        raise NoKernel
    try:
        with _LOADING:
            yield
    except Exception as error:  # a broken llvmlite can raise anything
        _failures.append(error)
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warnings.warn(f"Compiling failed, so fpmodel uses NumPy, which is slower. {cause}", stacklevel=2)
        raise NoKernel from error


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def _machine() -> Any:
    llvm = _llvm()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    if "+avx2" in features:  # their gathers and scatters are slower than plain loads and stores
        features += ",+prefer-no-gather,+prefer-no-scatter"
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def _compiled(source: str, reorder: bool) -> bytes:
    from .llvm import object_code

    return object_code(source, reorder, _llvm(), _machine())


def _linked(code: bytes, outside: dict[str, int]) -> Callable[[str], int]:
    llvm = _llvm()
    for name, address in outside.items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()

    def address_of(name: str) -> int:
        with _LOADING:
            return engine.get_function_address(name)

    return address_of


def _processor() -> str:
    """Machines may share a cache, and not their instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        first = file.read(8192).split("\n\n")[0].splitlines()
        facts = [line for line in first if line.startswith(_PROCESSOR_FACTS)]
        if any(line.startswith(("flags", "Features")) for line in facts):
            return "".join(facts)
    return _llvm().get_host_cpu_name() + _llvm().get_host_cpu_features().flatten()


@cache
def _setting() -> bytes:
    """What machine code depends on besides its source."""
    here = Path(__file__)
    return (
        f"{sys.platform} {_processor()}".encode() + here.read_bytes() + here.with_name("llvm.py").read_bytes()
    )


def _path(source: str, reorder: bool) -> Path:
    digest = hashlib.sha256(_setting() + f"{reorder} {source}".encode()).hexdigest()
    return cache_folder() / f"{digest[:32]}.kernel"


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
