"""Runs a lowered Program as one call into machine code."""

import ctypes
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fpmodel.program import loops
from fpmodel.program.lowering import Exit, Lowered, Section

from . import native

_LOADING = threading.Lock()


@cache
def _sources() -> str:
    here = Path(__file__)
    files = Path(loops.__file__), here.with_name("scalar.py"), here.with_name("llvm.py")
    return "".join(file.read_text(encoding="utf-8") for file in files)


def is_ready(wait: bool) -> bool:
    """Whether the loops are loaded now. They are compiled for that only if it may `wait`."""
    with _LOADING, suppress(native.NoKernel):
        return bool(_routines.cache_info().currsize or wait or native.is_stored(_sources())) and bool(
            _routines().run
        )
    return False


class _Routines(dict[str, int]):
    def __init__(self) -> None:
        self.engine = native.loaded_object(_sources(), self._compiled, dict)
        self.run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.engine.get_function_address("run"))

    @staticmethod
    def _compiled(llvm: Any, machine: Any) -> bytes:
        from .llvm import compiled

        return compiled(llvm, machine)

    def __missing__(self, name: str) -> int:
        with _LOADING:
            address = self[name] = self.engine.get_function_address(f"call_{name}")
        assert address, name
        return address


_routines = cache(_Routines)


class Machine:
    """Write to `work` at the inputs' places, `run`, and read the outputs. Other threads go on meanwhile."""

    def __init__(self, lowered: Lowered) -> None:
        with _LOADING:
            self._routines = _routines()
        self.lowered, self.work = lowered, np.zeros(lowered.work_size)
        self._arrays = [(a.ctypes.data, a.itemsize) for a in (self.work, lowered.constants, lowered.indices)]
        self._tables = [self._table(lowered.reset), self._table(lowered.body)]
        self._start = self._tables[1].ctypes.data
        self.reset()

    def reset(self) -> None:
        self._routines.run(self._tables[0].ctypes.data)

    def run(self) -> None:
        self._routines.run(self._start)

    def _table(self, body: list[Any]) -> Any:
        words: list[int] = []
        targets: list[int] = []  # which words hold a place in the table itself
        routines, arrays = self._routines, self._arrays

        def add(section: Section) -> None:
            top, exits = len(words), []
            for item in section.body:
                if type(item) is tuple:
                    words.append(routines[item[0]])
                    for word in item[1:]:
                        if type(word) is tuple:
                            address, width = arrays[word[0]]
                            word = address + width * word[1]
                        words.append(word)
                elif type(item) is Exit:
                    exits.append(len(words) + 1)
                    address, width = arrays[item.unless[0]]
                    words.extend((routines["jump_unless"], 0, address + width * item.unless[1]))
                elif type(item) is Section:
                    add(item)
            if section.repeats:
                words.extend((routines["jump"], top))
                targets.append(len(words) - 1)
            for place in exits:
                words[place] = len(words)
            targets.extend(exits)

        add(Section(False, body))
        table = np.array([*words, routines["jump"], 0], dtype=np.int64)
        table[targets] = 8 * table[targets] + table.ctypes.data
        return table
