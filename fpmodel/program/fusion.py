"""Fuses array operations into few passes over memory. What does not fuse stays a call of NumPy.

An array is cut into pieces, in each of which entry i is one formula. Only some arrays are ever stored: the
results, and those that a stencil or a call reads. Pieces that share work are found in the same pass.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from .loops import FORMULAS, MIRRORED
from .nodes import Node
from .places import run_of, view_start

MOST_PIECES, DEEPEST = 16, 100
# NumPy has vector instructions for these, where a compiled loop would call the C library for each entry.
_LEFT_TO_NUMPY = {"exp", "log", "log1p", "power"}
_POINTWISE = {*FORMULAS, *MIRRORED, "broadcast"}
_COLUMNS = {"sum": "add", "max": "maximum", "min": "minimum"}


@dataclass(eq=False, repr=False, slots=True)
class Entry:
    """A formula in i. A "read" is `array[start + i]`, a "single" `array[start]`; zero outside `within`."""

    op: str
    args: tuple["Entry", ...]
    level: int  # how many passes or calls must come before it, one after another
    varies: bool
    array: Any = None
    start: int = 0
    within: tuple[int, int] | None = None


class Store(NamedTuple):
    entry: Entry
    array: Node
    start: int


@dataclass(eq=False, repr=False)
class Pass:
    length: int
    stores: list[Store]
    entries: list[Entry] = field(default_factory=list)  # each after those that it uses
    earlier: dict[Entry, Entry] = field(default_factory=dict)  # the reads of those that a pass before stored

    def reads(self) -> list[Entry]:
        return [read for entry in self.entries if (read := self.earlier.get(entry, entry)).array]


class Call(NamedTuple):
    """Finds the node with NumPy. Each argument lies in a stored array, from some place on."""

    node: Node
    args: list[tuple[Node, int, tuple[int, ...]]]


def fused(nodes: list[Node], results: list[Node], alike: set[Node]) -> list[Pass | Call]:
    """For operations without loops or branches. Of the arrays in `alike`, one entry stands for all."""
    return _Fusion(nodes, results, alike).steps()


def can_overwrite(steps: list[Pass | Call], old: Node, new: Node) -> bool:
    """Whether the steps may store one array where another is: if no entry is read after it is replaced."""
    gone: list[tuple[int, int]] = []
    for step in steps:
        if isinstance(step, Call):
            if step.node is new or (gone and any(array is old for array, _, _ in step.args)):
                return False
            continue
        going = [(s.start, s.start + step.length) for s in step.stores if s.array is new]
        for read in step.reads():
            low, high = (read.start + end for end in read.within or (0, step.length if read.varies else 1))
            in_step = (low, high) in going and read.varies and not read.within
            if read.array is old and any(a < high and low < b for a, b in gone + going * (not in_step)):
                return False
        gone += going
    return bool(gone)


def _array(shape: tuple[int, ...]) -> Node:
    return Node("stored", (), shape, None, None, False)


class _Fusion:
    def __init__(self, nodes: list[Node], results: list[Node], alike: set[Node]) -> None:
        self.alike = set(alike)
        self.cuts: dict[Node, set[int]] = {}  # of the nodes that have formulas
        self.ready: dict[Node, int] = {}  # of the stored ones, the level at which they can be read
        self.stores: list[tuple[Store, int]] = []
        self.calls: list[tuple[int, Call]] = []
        self.known: dict[Any, Entry] = {}
        depths: dict[Node, int] = {}
        for node in nodes:
            cuts, depth = self._cuts(node), 1 + max(depths.get(arg, 0) for arg in node.args)
            if cuts is not None and len(cuts) < MOST_PIECES and depth < DEEPEST:
                self.cuts[node], depths[node] = cuts, depth
                if node.op in _POINTWISE | {"index", "reshape"} and all(map(self._is_alike, node.args)):
                    self.alike.add(node)
            else:
                self._call(node)
        for node in results:
            self._store(node)

    def _is_alike(self, node: Node) -> bool:
        return node.size == 1 or node in self.alike or (node.op == "constant" and node.detail is not None)

    def _cuts(self, node: Node) -> set[int] | None:
        """Where the node's formula changes. None if it has none."""
        op, first, size = node.op, node.args[0], node.size
        inner = [self.cuts.get(arg, set()) for arg in node.args]
        if op in _POINTWISE:
            found: set[int] = set()
            for arg, cuts in zip(node.args, inner, strict=True):
                if arg.size not in (1, size):  # only whole rows repeat
                    row = tuple(n for n in arg.shape if n > 1)
                    if size > MOST_PIECES * arg.size or {arg.shape[-len(row) :], node.shape[-len(row) :]} != {
                        row
                    }:
                        return None
                    cuts = {top + cut for top in range(0, size, arg.size) for cut in (0, *cuts)} - {0}
                found |= cuts
            return None if op in _LEFT_TO_NUMPY and not all(map(self._is_alike, node.args)) else found
        if (start := view_start(node)) is not None:
            return {cut - start for cut in inner[0] if 0 < cut - start < size}
        if op == "concatenate":
            found, top = set(), 0
            for arg, cuts in zip(node.args, inner, strict=True):
                found |= {top + cut for cut in (0, *cuts)}
                top += arg.size
            return found - {0}
        if op == "put" and (span := run_of(node.detail, node.shape)):
            kept = {cut for cut in inner[0] if cut not in span}
            return (kept | {span.start + cut for cut in (0, len(span), *inner[1])}) - {0, size}
        if op in _COLUMNS and node.shape and first.shape[0] <= MOST_PIECES:
            return {cut % size for cut in inner[0]} - {0}
        if op == "stencil":
            return set(range(node.detail.length, size, node.detail.length))
        return set() if op == "adjoint_stencil" else None

    def _made(self, op: str, *args: Entry) -> Entry:
        if (entry := self.known.get((op, args))) is None:
            level, varies = max(arg.level for arg in args), any(arg.varies for arg in args)
            entry = self.known[op, args] = Entry(op, args, level, varies)
        return entry

    def _read(self, array: Node, start: int, within: tuple[int, int] | None = None) -> Entry:
        single = self._is_alike(array)
        key = (array, 0 if single else start, within)
        if key not in self.known:
            varies, level = not single or bool(within), self.ready.get(array, 0)
            self.known[key] = Entry("single" if single else "read", (), level, varies, *key)
        return self.known[key]

    def _entry(self, node: Node, start: int) -> Entry:
        """The formula of the piece that begins at this place."""
        if node not in self.cuts:
            return self._read(node, start)
        if (node, start) not in self.known:
            self.known[node, start] = self._formula(node, start)
        return self.known[node, start]

    def _formula(self, node: Node, start: int) -> Entry:
        op, first = node.op, node.args[0]
        if op in _POINTWISE:
            args = [self._spread(arg, start, node.size) for arg in node.args]
            if op == "divide" and args[0].varies and not args[1].varies:
                return self._made("multiply", args[0], self._made("reciprocal", args[1]))
            if op in MIRRORED:
                op, args = MIRRORED[op], args[::-1]
            return args[0] if op == "broadcast" else self._made(op, *args)
        if op in ("index", "reshape"):
            return self._entry(first, start + (view_start(node) or 0))
        if op == "concatenate":
            for arg in node.args:
                if start < arg.size:
                    return self._entry(arg, start)
                start -= arg.size
        if op == "put":
            span = run_of(node.detail, node.shape)
            if start in span:
                return self._spread(node.args[1], start - span.start, len(span))
            return self._entry(first, start)
        if op in _COLUMNS:
            return self._folded(
                _COLUMNS[op], [self._entry(first, k) for k in range(start, first.size, node.size)]
            )
        return self._stencil(node, start)

    def _spread(self, node: Node, start: int, size: int) -> Entry:
        entry = self._entry(node, start % node.size)
        if node.size == 1 < size and entry.varies:  # one entry of a vector, which must not move on with i
            self._store(node)
            return self._read(node, 0)
        return entry

    def _stencil(self, node: Node, start: int) -> Entry:
        stencil, (array, offset), terms = node.detail, self._place(node.args[0]), []
        taps, length = _array(stencil.taps.shape), stencil.length
        taps.value = stencil.taps
        for row in [start // length] if node.op == "stencil" else range(len(stencil.taps)):
            for tap in stencil.taps[row].nonzero()[0].tolist() or [0]:
                shift = int(stencil.start + stencil.shifts[tap])
                if node.op == "stencil":
                    read = self._read(array, offset + shift + start % length)
                else:
                    low = shift - start
                    read = self._read(array, offset + row * length - low, (low, low + length))
                weight = Entry("single", (), 0, False, taps, row * len(stencil.shifts) + tap)
                terms.append(self._made("multiply", weight, read))
        return self._folded("add", terms)

    def _folded(self, op: str, entries: list[Entry]) -> Entry:
        return self._made(op, self._folded(op, entries[:-1]), entries[-1]) if entries[1:] else entries[0]

    def _store(self, node: Node) -> None:
        if node in self.cuts and node not in self.ready:
            pieces = pairwise([0, *sorted(self.cuts[node]), node.size])
            stores = [(Store(self._entry(node, start), node, start), stop - start) for start, stop in pieces]
            self.stores += stores
            self.ready[node] = 1 + max(store.entry.level for store, _ in stores)

    def _place(self, node: Node) -> tuple[Node, int]:
        """The stored array that holds the node, and where."""
        offset = 0
        while node in self.cuts and (start := view_start(node)) is not None:
            node, offset = node.args[0], offset + start
        self._store(node)
        return node, offset

    def _call(self, node: Node) -> None:
        places = [(*self._place(arg), arg.shape) for arg in node.args]
        level = max(self.ready.get(array, 0) for array, _, _ in places)
        self.calls.append((level, Call(node, places)))
        self.ready[node] = level + 1

    def steps(self) -> list[Pass | Call]:
        levels: dict[int, list[tuple[Store, int]]] = defaultdict(list)
        for item in self.stores:
            levels[item[0].entry.level].append(item)
        found: list[Pass | Call] = []
        homes: dict[tuple[Entry, int], Pass] = {}  # the first pass to find each formula, for each length
        for level in range(max(self.ready.values(), default=0)):
            found += [call for at, call in self.calls if at == level]
            passes = [self._pass(*group, homes) for group in _sharing(levels[level], homes)]
            for step in passes:
                homes |= {(e, step.length): step for e in step.entries if (e, step.length) not in homes}
            found += passes
        return found

    def _pass(self, length: int, stores: list[Store], homes: dict[tuple[Entry, int], Pass]) -> Pass:
        step = Pass(length, stores)
        step.entries = _needed([store.entry for store in stores], length, homes)
        for entry in step.entries:
            if _is_found(entry, length, homes):
                home = homes[entry, length]
                store = next((s for s in home.stores if s.entry is entry), None)
                if store is None:
                    home.stores.append(store := Store(entry, _array((length,)), 0))
                step.earlier[entry] = Entry("read", (), 0, True, store.array, store.start)
        return step


def _is_found(entry: Entry, length: int, homes: dict[tuple[Entry, int], Pass]) -> bool:
    return entry.varies and bool(entry.args) and (entry, length) in homes


def _needed(roots: list[Entry], length: int, homes: dict[tuple[Entry, int], Pass]) -> list[Entry]:
    found: dict[Entry, None] = {}

    def visit(entry: Entry) -> None:
        if entry not in found:
            for arg in () if _is_found(entry, length, homes) else entry.args:
                visit(arg)
            found[entry] = None

    for root in roots:
        visit(root)
    return list(found)


def _sharing(stores: list[tuple[Store, int]], homes: Any) -> list[tuple[int, list[Store]]]:
    """In groups that have work in common. Equal lengths alone do not count, as they come about by chance."""
    groups: list[tuple[int, list[Store], set[Entry]]] = []
    for store, length in stores:
        work = {entry for entry in _needed([store.entry], length, homes) if entry.varies and entry.args}
        linked = [group for group in groups if group[0] == length and not work.isdisjoint(group[2])]
        groups = [group for group in groups if not any(group is other for other in linked)]
        members = [member for group in linked for member in group[1]]
        groups.append((length, [*members, store], work.union(*(group[2] for group in linked))))
    return [(length, members) for length, members, _ in groups]
