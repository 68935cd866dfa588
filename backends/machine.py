"""Runs a lowered Program as one call into machine code, which holds no sizes or data."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from fpmodel.program.lowering import Exit, Lowered, Section

from . import native
from .scalar import whole_source


def is_ready(wait: bool) -> bool:
    """Whether the loops are loaded now. They are compiled for that only if it may `wait`."""
    with suppress(native.NoKernel):
        return (wait or native.is_stored(whole_source())) and bool(_routines().run)
    return False


class _Routines(dict[str, int]):
    def __init__(self) -> None:
        self.address_of = native.machine_code(whole_source())
        self.run = native.ROUTINE(self.address_of("run"))

    def __missing__(self, name: str) -> int:
        address = self[name] = self.address_of(f"call_{name}")
        assert address, name
        return address


_routines = cache(_Routines)


class Machine:
    """Write to `work` at the inputs' places, `run`, and read the outputs. Other threads go on meanwhile."""

    def __init__(self, lowered: Lowered) -> None:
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
