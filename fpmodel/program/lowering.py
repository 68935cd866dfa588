"""Lowers a Program to calls of scalar loops on one workspace. Machine code and C are both made from this."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .language import Unrecordable
from .ldl_loops import PADDING
from .loops import FORMULAS, MIRRORED
from .nodes import Block, Leave, Node, Program
from .places import places, run_start, view_start

WORK, CONSTANTS, INDICES = range(3)
Place = tuple[int, int]  # one of those three arrays, and an offset in it
Call = tuple[Any, ...]  # a loop's name, then places and whole numbers


class Section(NamedTuple):
    """Calls, notes, inner sections, and one `Exit`."""

    repeats: bool
    body: list[Any]


class Exit(NamedTuple):
    unless: Place


@dataclass(eq=False, repr=False)
class Lowered:
    """The inputs lie end to end at the start of the workspace, and the outputs after them."""

    inputs: dict[str, slice] = field(default_factory=dict)
    outputs: dict[str, slice] = field(default_factory=dict)
    reset: list[Any] = field(default_factory=list)  # run once, before the first run
    body: list[Any] = field(default_factory=list)
    work_size: int = 0
    constants: Any = None
    indices: Any = None


def lower(program: Program) -> Lowered:
    return _Lowering(program).lowered


class _Lowering:
    def __init__(self, program: Program) -> None:
        self.live, self.lowered = program.live(), Lowered()
        self.place: dict[Node, Place] = {}
        self.owner: dict[Node, tuple[Node, int]] = {}  # for a view: whose memory it is, and the offset
        self.last_use: dict[Node, Any] = {}
        self.last_in_turn: dict[Node, Any] = {}  # for a loop's cell, within the loop
        self.free: dict[int, list[int]] = defaultdict(list)
        self.pools: dict[int, tuple[dict[bytes, int], list[Any]]] = {CONSTANTS: ({}, []), INDICES: ({}, [])}
        self.pool_sizes = {CONSTANTS: 0, INDICES: 0}
        self.scratch: list[tuple[int, int]] = []
        lowered = self.lowered
        for slots, nodes in ((lowered.inputs, program.inputs), (lowered.outputs, program.outputs)):
            for name, node in nodes.items():
                slots[name] = slice(start := self._fresh(node.size)[1], start + node.size)
        self.place = {node: (WORK, lowered.inputs[name].start) for name, node in program.inputs.items()}
        self.calls = lowered.reset
        for cell in program.kept:
            self.place[cell] = self._fresh(cell.size)
            self._copy(self.place[cell], cell.args[0], cell.size)
        self._follow(program.block, {})
        for node in (*program.outputs.values(), *program.inputs.values(), *program.kept):
            self.last_use.pop(self._root(node), None)
        self.dying: dict[Any, list[Node]] = defaultdict(list)
        for node, item in self.last_use.items():
            self.dying[item].append(node)
        self.calls = lowered.body
        self._statements(program.block)
        for name, node in program.outputs.items():
            self._copy((WORK, lowered.outputs[name].start), node, node.size)
        self._move(program.block)
        lowered.constants = np.concatenate([*self.pools[CONSTANTS][1], np.zeros(1)])
        lowered.indices = np.concatenate([*self.pools[INDICES][1], np.zeros(1, dtype=np.int32)])

    def _root(self, node: Node) -> Node:
        return self.owner[node][0] if node in self.owner else node

    def _follow(self, block: Block, inside: dict[Block, Any]) -> None:
        """Find the views, and each array's last use: the item of its own block that holds that use."""

        def use(node: Node, item: Any) -> None:
            root = self._root(node)
            if root.op != "constant":
                self.last_use[root] = inside.get(root.block, item)
                if root in cells:
                    self.last_in_turn[root] = item
                elif root in self.last_in_turn and root.block in inside:
                    self.last_in_turn[root] = None  # an inner block reads it

        cells = {cell for cell, _ in block.moves} if block.kind == "loop" else set()
        for item in block.body:
            if type(item) is Node and item in self.live:
                if (offset := view_start(item)) is not None:
                    root, start = self.owner.get(item.args[0], (item.args[0], 0))
                    self.owner[item] = root, start + offset
                else:
                    for arg in item.args:
                        use(arg, item)
            elif type(item) is Leave:
                use(item.unless, item)
            elif type(item) is Block:
                self._follow(item, {**inside, block: item})
        for cell, new in block.moves:
            if cell in self.live:
                use(new, (block, "end"))
                self.last_use[cell] = inside.get(cell.block)

    def _fresh(self, size: int) -> Place:
        if self.free[size]:
            return WORK, self.free[size].pop()
        self.lowered.work_size += size
        return WORK, self.lowered.work_size - size

    def _temporary(self, size: int) -> Place:
        place = self._fresh(size)
        self.scratch.append((size, place[1]))
        return place

    def _release(self, item: Any) -> None:
        for node in self.dying.pop(item, ()):
            if self.last_use[node] is not None and item is not None:
                self.free[node.size].append(self.place[node][1])
        while self.scratch:
            size, offset = self.scratch.pop()
            self.free[size].append(offset)

    def _pooled(self, space: int, array: Any) -> Place:
        array = np.ascontiguousarray(array, dtype=float if space == CONSTANTS else np.int32).ravel()
        known, parts = self.pools[space]
        offset = known.setdefault(array.tobytes(), self.pool_sizes[space])
        if offset == self.pool_sizes[space]:
            parts.append(array)
            self.pool_sizes[space] += array.size
        return space, offset

    def _at(self, node: Node) -> Place:
        if (place := self.place.get(node)) is None:
            root, offset = self.owner.get(node, (node, 0))
            space, start = self._pooled(CONSTANTS, node.value) if root is node else self._at(root)
            place = self.place[node] = space, start + offset
        return place

    def _single(self, node: Node) -> Place | None:
        """Where its one value is, if all its entries are alike."""
        if node.size == 1:
            return self._at(node)
        return (
            self._pooled(CONSTANTS, node.detail)
            if node.op == "constant" and node.detail is not None
            else None
        )

    def _spread(self, node: Node, shape: tuple[int, ...], size: int) -> Place:
        if node.size == size:
            return self._at(node)
        out = self._temporary(size)
        self._gather(out, node, np.broadcast_to(places(node.shape), shape))
        return out

    def _gather(self, out: Place, node: Node, picked: Any) -> None:
        if (single := self._single(node)) is not None:
            self.calls.append(("fill", out, single, picked.size))
        else:
            self.calls.append(("gather", out, self._at(node), self._pooled(INDICES, picked), picked.size))

    def _copy(self, out: Place, node: Node, size: int) -> None:
        if size and (single := self._single(node)) is not None:
            self.calls.append(("fill", out, single, size))
        elif size:
            self.calls.append(("copy", out, self._at(node), size))

    def _statements(self, block: Block) -> None:
        for item in block.body:
            if type(item) is Node:
                if item not in self.live or item in self.owner:
                    continue
                self._node(item, block)
            elif type(item) is Leave:
                self.calls.append(Exit(self._at(item.unless)))
            elif type(item) is Block:
                outer, self.calls = self.calls, []
                self._statements(item)
                self._move(item)
                outer.append(Section(item.kind == "loop", self.calls))
                self.calls = outer
            else:
                self.calls.append(item)
            self._release(item)

    def _move(self, block: Block) -> None:
        moves = [(cell, new) for cell, new in block.moves if cell in self.live]
        moves = [
            (cell, new) for cell, new in moves if new.op == "constant" or self._at(new) != self.place[cell]
        ]
        cells, spare = {cell for cell, _ in moves}, {}
        for cell, new in moves:
            if self._root(new) in cells:  # which another move may overwrite first
                spare[cell] = self._temporary(cell.size)
                self._copy(spare[cell], new, cell.size)
        for cell, new in moves:
            if cell in spare:
                self.calls.append(("copy", self.place[cell], spare[cell], cell.size))
            else:
                self._copy(self.place[cell], new, cell.size)
        self._release((block, "end"))

    def _inherited(self, node: Node, block: Block) -> Place:
        """Memory that holds the first argument, and may be written to: its own, if nothing reads it later."""
        source, others = node.args[0], [self._root(arg) for arg in node.args[1:]]
        if source not in self.owner and source not in others:
            if self.last_use.get(source) is node:
                self.last_use[source] = None
                return self.place[source]
            if self.last_in_turn.get(source) is node and (source, node) in block.moves:
                self.last_use[node] = None
                return self.place[source]
        out = self._fresh(node.size)
        self._copy(out, source, node.size)
        return out

    def _node(self, node: Node, block: Block) -> None:
        op, args, size = node.op, node.args, node.size
        if op in ("cell", "put", "put_row", "maximum_at"):
            self.place[node] = self._inherited(node, block)
            self._write(node, self.place[node])
            return
        out = self.place[node] = self._fresh(size)
        if op in MIRRORED:
            op, args = MIRRORED[op], args[::-1]
        if op in FORMULAS:
            self._elementwise(op, args, node, out)
        elif op in ("index", "broadcast", "transpose"):
            numbered, detail = places(args[0].shape), node.detail
            moved = np.broadcast_to if op == "broadcast" else np.transpose
            self._gather(out, args[0], numbered[detail] if op == "index" else moved(numbered, detail))
        elif op == "concatenate":
            start = out[1]
            for arg in args:
                self._copy((WORK, start), arg, arg.size)
                start += arg.size
        elif op in ("stencil", "adjoint_stencil"):
            self._stencil(node, out)
        else:
            self.calls.append(self._call(node, out, [self._at(arg) for arg in args]))

    def _elementwise(self, op: str, args: tuple[Node, ...], node: Node, out: Place) -> None:
        size, way = node.size, ""
        operands: list[Place] = []
        for arg in args:
            # Each loop takes at least one vector.
            is_vector = (
                size == 1 or (arg.size == size and arg.op != "constant") or way == "s" * (len(args) - 1)
            )
            single = None if is_vector else self._single(arg)
            way += "s" if single else "v"
            operands.append(single or self._spread(arg, node.shape, size))
        self.calls.append((f"{op}_{way}", out, *operands, size))

    def _stencil(self, node: Node, out: Place) -> None:
        stencil, (space, start) = node.detail, self._at(node.args[0])
        self.calls.append(("fill", out, self._pooled(CONSTANTS, 0.0), node.size))
        for row, tap in np.argwhere(stencil.taps).tolist():
            ends = row * stencil.length, int(stencil.start + stencil.shifts[tap])
            target, source = ends if node.op == "stencil" else ends[::-1]
            operands = self._pooled(CONSTANTS, stencil.taps[row, tap]), (space, start + source)
            self.calls.append(("add_scaled", (WORK, out[1] + target), *operands, stencil.length))

    def _write(self, node: Node, out: Place) -> None:
        op, value = node.op, node.args[-1]
        if op == "put_row":
            height, width = node.shape[0], node.size // node.shape[0]
            row = self._spread(value, node.shape[1:], width)
            self.calls.append(("put_row", out, self._at(node.args[1]), row, height, width))
        elif op != "cell":
            picked = places(node.shape)[node.detail]
            if op == "put" and value.size in (1, picked.size) and (start := run_start(picked)) is not None:
                self._copy((WORK, out[1] + start), value, picked.size)
            else:
                operands = self._spread(value, picked.shape, picked.size), self._pooled(INDICES, picked)
                self.calls.append(("scatter" if op == "put" else "scatter_max", out, *operands, picked.size))

    def _call(self, node: Node, out: Place, at: list[Place]) -> Call:
        op, first, size, detail = node.op, node.args[0], node.size, node.detail
        if op == "call":
            raise Unrecordable(f"{detail.name} is a call to Python, which has no scalar loops")
        if op == "sum":
            return ("total", out, *at, first.size) if size == 1 else ("column_sums", out, *at, *first.shape)
        if op in ("any", "all"):
            return "more_than", out, *at, first.size, 0 if op == "any" else first.size - 1
        if op in ("max", "min"):
            name, sizes = ("extreme", [first.size]) if size == 1 else ("column_extremes", first.shape)
            return name, out, *at, *sizes, 1 if op == "max" else -1
        if op in ("sort", "cumsum"):
            name = "column_sort" if op == "sort" else "column_cumsums"
            return name, out, *at, node.shape[0], size // node.shape[0]
        if op == "bincount":
            self.calls.append(("fill", out, self._pooled(CONSTANTS, 0.0), size))
            return "scatter_add", out, *at, self._pooled(INDICES, detail[0]), first.size
        if op == "matmul":
            if len(node.args[1].shape) == 2:
                return "times_matrix", out, *at, *node.args[1].shape
            return "matrix_times", out, *at, size, first.shape[-1]
        if op in ("product", "adjoint_product"):
            tables = (
                self._pooled(INDICES, t)
                for t in (detail.starts, detail.rows, detail.columns, detail.stretches)
            )
            name = "sparse_times" if op == "product" else "times_sparse"
            return name, out, *at, *tables, detail.stretches.size // 2, size
        if op == "dense_solve":
            return op, out, self._temporary(size * size), *at, size
        work, known = self._temporary(detail.size), detail.tables
        if op == "factor":
            names = ["slots", "targets", "starts", "rows", "columns", "row_groups", "groups", "row_entries"]
            at = [self._temporary(detail.size + PADDING), self._temporary(detail.size), *at]
        else:
            names = ["order", "starts", "rows", "columns", "tails"]
        tables = (self._pooled(INDICES, known[name]) for name in names)
        return (
            f"ldl_{op}",
            out,
            work,
            *at,
            *tables,
            *[first.size] * (op == "factor"),
            known["singles"],
            detail.size,
        )
