"""Writes a fused pass as a loop, and runs it on one or more threads."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from fpmodel.linear.arrays import Array
from fpmodel.program.fusion import Entry, Pass
from fpmodel.program.loops import FORMULAS
from fpmodel.program.nodes import Node

from .native import ROUTINE, machine_code
from .threads import thread_count, together

# Handing work to a thread takes tens of microseconds, so each needs at least this many entries.
ENTRIES_PER_THREAD = 100_000
_FORMULAS = {
    op: re.sub(r"\b([abc])\b", lambda letter: f"{{{'abc'.index(letter[1])}}}", formula)
    for op, formula in {**FORMULAS, "reciprocal": "1.0 / a"}.items()
}


class Kernel:
    """No size or number is in its source, so one compilation serves all models of a shape.

    `slot` gives an array's place in a table of addresses, whose first entry is zero.
    """

    def __init__(self, step: Pass, slot: Callable[[Node], int]) -> None:
        self._step, self._slot = step, slot
        self._pointers: dict[tuple[int, int], str] = {}  # by slot and offset
        self._spans: dict[tuple[int, int], str] = {}
        self.source = self._source()
        count, rows = max(1, min(thread_count(), step.length // ENTRIES_PER_THREAD)), []
        for thread in range(count):
            first, last = (step.length * k // count for k in (thread, thread + 1))
            begin = min(max([first, *(low for low, _ in self._spans)]), last)
            end = max(min([last, *(high for _, high in self._spans)]), begin)
            numbers = [0, first, begin, end, last, *(k for span in self._spans for k in span)]
            rows.append(numbers + [8 * offset for _, offset in self._pointers])
        self._offsets = np.array(rows, dtype=np.int64)
        self._slots = np.array([0] * len(numbers) + [place for place, _ in self._pointers])
        self._words = self._offsets.copy()

    def load(self) -> None:
        call = ROUTINE(machine_code(self.source)("call_kernel"))
        self._shares = [partial(call, row.ctypes.data) for row in self._words]

    def __call__(self, addresses: Array) -> None:
        np.add(self._offsets, addresses[self._slots], self._words)
        together(self._shares)

    def _pointer(self, array: Node, start: int) -> str:
        return self._pointers.setdefault((self._slot(array), start), f"p{len(self._pointers)}")

    def _source(self) -> str:
        names: dict[Entry, str] = {}
        opening, inner, border = [], [], []
        for own in self._step.entries:
            name, entry = names.setdefault(own, f"v{len(names)}"), self._step.earlier.get(own, own)
            if entry.array:
                line = (
                    f"{name} = {self._pointer(entry.array, entry.start)}[{'i' if entry.op == 'read' else 0}]"
                )
            else:
                line = f"{name} = float({_FORMULAS[entry.op].format(*(names[arg] for arg in entry.args))})"
            if not entry.varies:
                opening.append(line)
                continue
            inner.append(line)
            if entry.within:
                span = self._spans.setdefault(entry.within, str(len(self._spans)))
                line += f" if low{span} <= i < high{span} else 0.0"
            border.append(line)
        for entry, array, start in self._step.stores:
            line = f"{self._pointer(array, start)}[i] = {names[entry]}"
            inner.append(line)
            border.append(line)
        lines = [*opening, "for i in range(begin, end):", *_indented(inner)]
        if self._spans:  # the interior needs no tests, so it vectorises; the two borders share one loop
            lines.append("for k in range(first, last - (end - begin)):")
            lines += _indented(["i = k if k < begin else k + (end - begin)", *border])
        ends = (f"{end}{span}" for span in self._spans.values() for end in ("low", "high"))
        given = [f"{name}: int" for name in ("first", "begin", "end", "last", *ends)]
        given += [f"{name}: Reals" for name in self._pointers.values()]
        return "\n".join([f"def kernel({', '.join(given)}) -> None:", *_indented(lines)])


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
