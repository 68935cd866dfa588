"""Runs a Program on large arrays: fused passes in machine code, and NumPy or Python between them."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count, groupby
from typing import Any

import numpy as np

from fpmodel.linear.arrays import Array
from fpmodel.linear.timings import COMPILED_KERNEL
from fpmodel.program.fusion import Call, Pass, can_overwrite, fused
from fpmodel.program.language import Unrecordable
from fpmodel.program.nodes import Block, Leave, Node, Program, blocks_in, computed

from .kernels import Kernel

# In seconds. Cached kernels count too, so that the cache never changes how a model is solved.
LONGEST_COMPILATION = 1.2

Spare = dict[tuple[int, int], Array]  # by size and number; programs that never run at once may share it
Step = Callable[[], Any]


class Passes:
    """Give it inputs with `set`, which holds them by reference, and then `run`.

    `alike` names inputs whose entries are all equal. `into` pairs outputs with inputs that they replace in
    place, and that are contiguous and overlap no other input.
    """

    def __init__(self, program: Program, alike: set[str], into: dict[str, str], spare: Spare) -> None:
        self.program, self._spare = program, spare
        self._alike = {program.inputs[name] for name in alike}
        self._live = program.live()
        self.inputs = [
            name for name, node in program.inputs.items() if node in self._live or name in into.values()
        ]
        self._kernels: list[Kernel] = []
        self._slots: dict[Node, int] = {}
        self._arrays: list[Any] = [None]
        self._addresses = np.zeros(64, dtype=np.int64)
        self._passing: set[int] = set()  # the slots to empty after a run
        blocks = list(blocks_in(program.block))
        self._results = {*program.outputs.values(), *(new for block in blocks for _, new in block.moves)}
        self._results |= {item.unless for block in blocks for item in block.body if type(item) is Leave}
        self._uses = Counter(arg for node in self._live for arg in node.args)
        self._into = {program.outputs[output]: program.inputs[name] for output, name in into.items()}
        for cell in program.kept:
            self._bind(self._slot(cell), cell.args[0].value)
        self._is_straight = len(blocks) == 1 and not program.kept
        *self._steps, self._keep = self._block(program.block)
        self._outputs = {name: (self._slot(node), node) for name, node in program.outputs.items()}
        self._inputs = {name: self._slot(node) for name, node in program.inputs.items()}
        sources = {kernel.source for kernel in self._kernels}
        if sum(COMPILED_KERNEL.of(source.count("\n")) for source in sources) > LONGEST_COMPILATION:
            raise Unrecordable("its kernels would take too long to compile")
        for kernel in self._kernels:
            kernel.load()

    def set(self, name: str, value: Any, lasting: bool = False) -> None:
        """Unless it is `lasting`, an array is let go after the next run."""
        slot = self._inputs[name]
        if getattr(value, "ndim", 0):
            self._bind(slot, value)
            if not lasting:
                self._passing.add(slot)
        elif self._arrays[slot] is None:
            self._bind(slot, np.array([value], dtype=float))
        else:
            self._arrays[slot][0] = value

    def run(self) -> dict[str, Array]:
        try:
            for step in self._steps:
                step()
            arrays, found = self._arrays, {}
            for name, (slot, node) in self._outputs.items():
                if node not in self._into:
                    is_own = node.op not in ("input", "constant", "cell")
                    found[name] = (arrays[slot] if is_own else arrays[slot].copy()).reshape(node.shape)
            for new, old in self._into.items():
                if self._slots[new] != self._slots[old]:
                    np.copyto(arrays[self._slots[old]], arrays[self._slots[new]])
            self._keep()
            return found
        finally:
            while self._passing:
                self._arrays[self._passing.pop()] = None

    def _slot(self, node: Node, whole: bool = True) -> int:
        """Unless the `whole` is wanted, one entry of a constant may stand for all."""
        if node not in self._slots:
            slot = self._slots[node] = len(self._arrays)
            self._arrays.append(None)
            if slot == self._addresses.size:
                self._addresses = np.resize(self._addresses, 2 * slot)
        slot = self._slots[node]
        if node.op in ("constant", "stored") and node.value is not None:
            if whole or node.detail is None:
                self._bind(slot, node.value)
            elif self._arrays[slot] is None:
                self._bind(slot, node.detail)
        return slot

    def _bind(self, slot: int, value: Any) -> None:
        array = self._arrays[slot] = np.ascontiguousarray(value, dtype=float).ravel()
        self._addresses[slot] = array.ctypes.data

    def _block(self, block: Block) -> list[Step]:
        """Each step gives None, or else whether to go on."""
        items = [i for i in block.body if type(i) in (Block, Leave) or (type(i) is Node and i in self._live)]
        steps: list[Step] = []
        for is_plain, run in groupby(items, lambda item: type(item) is Node and item.op != "cell"):
            if is_plain:
                steps += self._straight(list(run))
                continue
            for item in run:
                if type(item) is Node:
                    steps.append(partial(self._move, [(self._slot(item), self._slot(item.args[0]))]))
                elif type(item) is Leave:
                    steps.append(partial(self._holds, self._slot(item.unless)))
                else:
                    steps.append(partial(self._enter, self._block(item), item.kind == "loop"))
        moves = [(self._slot(cell), self._slot(new)) for cell, new in block.moves if cell in self._live]
        return [*steps, partial(self._move, moves)]

    def _holds(self, slot: int) -> bool:
        return bool(self._arrays[slot][0])

    def _enter(self, steps: list[Step], repeats: bool) -> None:
        while all(step() is not False for step in steps) and repeats:
            pass

    def _move(self, moves: list[tuple[int, int]]) -> None:
        # A copy, since a kept cell outlasts the inputs and outputs that it may be given.
        for slot, array in [(cell, self._arrays[new].copy()) for cell, new in moves]:
            self._bind(slot, array)

    def _straight(self, nodes: list[Node]) -> list[Step]:
        inside = Counter(arg for node in nodes for arg in node.args)
        results = [node for node in nodes if node in self._results or inside[node] < self._uses[node]]
        plan = fused(nodes, results, self._alike)
        for new, old in self._into.items():
            if self._is_straight and old not in self._results and can_overwrite(plan, old, new):
                self._slots[new] = self._slot(old)
        last = {array: step for step in plan for array in _read_by(step)}
        passing = set(nodes).difference(results)
        held: dict[Node, tuple[int, int]] = {}
        steps: list[Step] = []
        for step in plan:
            for store in step.stores if isinstance(step, Pass) else ():
                if (array := store.array) in self._slots:
                    continue
                if array in results:
                    steps.append(partial(self._allocate, self._slot(array), array.size))
                else:
                    keys = ((array.size, k) for k in count())
                    held[array] = key = next(key for key in keys if key not in held.values())
                    self._bind(self._slot(array), self._spare.setdefault(key, np.empty(array.size)))
            if isinstance(step, Pass):
                self._kernels.append(Kernel(step, partial(self._slot, whole=False)))
                steps.append(partial(self._pass, self._kernels[-1]))
            elif step.node.op in ("factor", "solve"):
                raise Unrecordable("a recorded factorisation runs only as scalar loops")
            else:
                args = [(self._slot(a), slice(k, k + math.prod(shape)), shape) for a, k, shape in step.args]
                steps.append(partial(self._call, self._slot(step.node), step, args))
            for array in _read_by(step):
                if last[array] is step and not held.pop(array, None) and array in passing:
                    steps.append(partial(self._arrays.__setitem__, self._slots[array], None))
        return steps

    def _allocate(self, slot: int, size: int) -> None:
        self._bind(slot, np.empty(size))
        self._passing.add(slot)

    def _pass(self, kernel: Kernel) -> None:
        kernel(self._addresses)

    def _call(self, slot: int, call: Call, places: list[tuple[int, slice, tuple[int, ...]]]) -> None:
        args = [self._arrays[place][part].reshape(shape) for place, part, shape in places]
        found = computed(call.node.op, call.node.detail, args)
        if found.size != call.node.size:
            raise ValueError(f"{call.node.op} gave {found.size} entries in place of {call.node.size}.")
        # A result may be a view of an argument, whose memory is used again.
        self._bind(slot, found.copy() if any(np.may_share_memory(found, arg) for arg in args) else found)
        self._passing.add(slot)


def _read_by(step: Pass | Call) -> list[Node]:
    arrays = [read.array for read in step.reads()] if isinstance(step, Pass) else [a for a, _, _ in step.args]
    return list(dict.fromkeys(arrays))
