"""Builds a Program from the operations that code performs on symbols."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import is_
from typing import Any

import numpy as np

from . import numpy_rules  # noqa: F401  (fills the symbols' tables)
from .language import RECORDER, Unrecordable
from .nodes import Block, Leave, Node, Program, computed, evaluate, work_of
from .patterns import Pattern
from .simplify import SIMPLIFIED, SIMPLIFIED_UNKNOWN, simplified
from .symbols import Symbol

_NAMERS = tuple(f"fpmodel.{part}" for part in ("algorithms", "driver", "functions", "compiler.record"))


class Recorder:
    """Folds constants and shares repeated work as it goes.

    Where Python itself needs a symbol's value, `guarded` and `assumed` say what is to be done.
    """

    def __init__(self) -> None:
        self.block = self._whole = Block("program")
        self.loops = 0
        self.inputs: dict[str, Node] = {}
        self.guards: list[Symbol] = []  # the program is right only where these hold
        self.contradictions: list[Symbol] = []
        self.data_names: dict[bytes, str] = {}
        self.prox_notes: dict[int, str] = {}  # by a function's id, a comment for its first prox
        self._named = False
        self._known: dict[Any, Node] = {}
        self._deciding = ""
        self._kept: list[tuple[Any, dict[str, Any]]] = []

    @contextmanager
    def recording(self, named: bool = False) -> Iterator["Recorder"]:
        """If `named`, arrays are called what the recorded code calls them."""
        token, profiler = RECORDER.set(self), sys.getprofile()
        self._named = named
        if named:
            sys.setprofile(self._take_names)
        try:
            with np.errstate(all="ignore"):
                yield self
        finally:
            if named:
                sys.setprofile(profiler)
            RECORDER.reset(token)

    def finish(self, outputs: dict[str, Any]) -> Program:
        cells: list[Node] = []
        for owner, before in self._kept:
            for name, held in before.items():
                self._moved(held, getattr(owner, name), cells)
        nodes = {name: self.node(value) for name, value in outputs.items()}
        return Program(self._whole, self.inputs, nodes, cells)

    def input(self, name: str, present: Any) -> Symbol:
        symbol = self.unknown(name, np.shape(present))
        symbol.node.value = np.array(present, dtype=float)
        return symbol

    def unknown(self, name: str, shape: tuple[int, ...]) -> Symbol:
        """An input without a present value."""
        node = self.inputs[name] = Node("input", (), shape, name, self._whole, False)
        node.name = name
        return Symbol(self, node)

    def keep(self, owner: Any, **first: Any) -> None:
        """Give the owner attributes that last from one run to the next, and begin with these values."""
        before = {name: self._cell(self.node(value), name) for name, value in first.items()}
        assert not any(name in earlier for _, earlier in self._kept for name in first), "names must differ"
        self._kept.append((owner, before))
        for name, cell in before.items():
            setattr(owner, name, Symbol(self, cell))

    def note(self, text: str) -> None:
        """A comment for whoever reads the program."""
        self.block.body.append(text)

    def label(self, value: Any, name: str) -> None:
        """Name a symbol, a constant array or a sparse matrix, unless it has a name."""
        if type(value) is Symbol and value.node.op != "constant":
            value.node.name = value.node.name or name
        elif self._named and type(value) is np.ndarray and value.size > 1:
            self.data_names.setdefault(data_key(value), name)
        elif self._named and type(pattern := getattr(value, "__dict__", {}).get("pattern")) is Pattern:
            pattern.name = pattern.name or name

    def _take_names(self, frame: Any, event: str, _: Any) -> None:
        """The recorded code's variables name what they hold. Arguments are the caller's to name."""
        if event == "call" and frame.f_code.co_name == "prox":
            self.block.body += filter(None, [self.prox_notes.pop(id(frame.f_locals.get("self")), None)])
        frame = frame.f_back if event == "call" else frame
        if event in ("call", "return") and frame.f_globals.get("__name__", "").startswith(_NAMERS):
            names, code = frame.f_locals, frame.f_code
            own = [item for item in names.items() if item[0] not in code.co_varnames[: code.co_argcount]]
            for name, value in [*getattr(names.get("self"), "__dict__", {}).items(), *own]:
                if (event == "return" or type(value) is Symbol) and name.strip("_").isidentifier():
                    self.label(value, name.strip("_"))

    def work(self) -> float:
        """About how many multiplications the present block is worth so far."""
        return float(sum(work_of(item) for item in self.block.body if type(item) is Node))

    def symbol(self, value: Any) -> Symbol:
        return Symbol(self, self.node(value))

    def settled(self, symbol: Symbol) -> Any:
        node = symbol.node
        return (node.value.copy() if node.shape else node.value[()]) if node.op == "constant" else symbol

    def node(self, value: Any) -> Node:
        if type(value) is Symbol:
            return value.node
        if type(value) is Node:
            return value
        if type(value) is float or type(value) is int:
            if (known := self._known.get(value)) is None:
                known = self._known[value] = self.filled(float(value), ())
            return known
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise Unrecordable(f"data of type {array.dtype}")
        truth = array.dtype.kind == "b"
        if array.size:
            first = array.item(0)
            if (
                not any(array.strides)
                or array.size == 1
                or (first == array.item(-1) and (array == first).all())
            ):
                return self.filled(float(first), array.shape, truth)
        node = Node("constant", (), array.shape, None, self._whole, truth)
        # Large data that is marked as never changing is shared.
        is_fixed = array.size > 1000 and array.flags.forc and not array.flags.writeable
        node.value = array.astype(bool if truth else float, copy=not is_fixed)
        return node

    def filled(self, value: float, shape: tuple[int, ...], truth: bool = False) -> Node:
        """A constant whose entries are all its detail, and take no memory."""
        node = Node("constant", (), shape, value if 0 not in shape else None, self._whole, truth)
        one = np.array(value, dtype=bool if truth else float)
        node.value = np.ndarray(shape, one.dtype, one, 0, (0,) * len(shape)) if shape else one
        return node

    def make(
        self, op: str, args: tuple[Node, ...], shape: tuple[int, ...], detail: Any = None, truth: bool = False
    ) -> Node:
        constants = 0
        for arg in args:
            if arg.op == "constant":
                constants += 1
            elif arg.block.closed:
                raise Unrecordable("a value is used outside the loop or branch that made it")
        if 0 in shape:
            return self.filled(0.0, shape, truth)
        if constants == len(args) and op not in ("factor", "solve"):
            return self.node(computed(op, detail, [arg.value for arg in args]))
        may_simplify = op in SIMPLIFIED if constants else op in SIMPLIFIED_UNKNOWN
        if may_simplify and (simpler := simplified(self, op, args, shape, truth)) is not None:
            return simpler
        key = (op, args, identity_of(detail))
        node = self._known.get(key)
        if node is None or node.block.closed:
            node = self._known[key] = Node(op, args, shape, detail, self.block, truth)
            self.block.body.append(node)
        return node

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Follow Python's choices at the present values, and have the program check that they still hold."""
        yield from self._deciding_by("guard")

    @contextmanager
    def assumed(self) -> Iterator[None]:
        """Follow them unchecked: for choices that can make an algorithm slow, but never its verdict wrong."""
        yield from self._deciding_by("assumption")

    def _deciding_by(self, way: str) -> Iterator[None]:
        before, self._deciding = self._deciding, way
        try:
            yield
        finally:
            self._deciding = before

    def decide(self, symbol: Symbol) -> Any:
        """The truth values that Python asks for."""
        node = symbol.node
        if node.op == "constant":
            return node.value.astype(bool)
        if not self._deciding:
            raise Unrecordable("Python branches on a value that is not known until the program runs")
        value = evaluate(node).astype(bool)
        if self._deciding == "guard":
            holds = symbol if node.truth else symbol != 0
            self.guards.append((holds if value.all() else holds == value).all())
        return value

    def rule_out(self, condition: Symbol) -> bool:
        self.contradictions.append(condition)
        return False

    def _cell(self, first: Node, name: str, block: Block | None = None) -> Node:
        cell = Node("cell", (first,), first.shape, None, block or self.block, first.truth)
        cell.name = name
        return cell

    def branch(self, condition: Symbol, owners: tuple[Any, ...]) -> Iterator[None]:
        if condition.node.op == "constant":
            yield from (None,) if condition.node.value else ()
            return
        before = [{name: _frozen(value) for name, value in vars(owner).items()} for owner in owners]
        outer, block = self.block, Block("branch", [Leave(condition.node)])
        self.block = block
        yield

        def merged(old: Any, new: Any, name: str) -> Any:
            if type(old) is _Several:
                parts = zip(old.parts, new, getattr(new, "_fields", [name] * len(new)), strict=True)
                return _like(new, [merged(*part) for part in parts])
            if old is new or (type(new) is Symbol and old is new.node):
                return new
            first, second = old if type(old) is Node else self.node(old), self.node(new)
            if _are_alike(first, second):
                return new
            shape = np.broadcast_shapes(first.shape, second.shape)
            self.block = outer
            cell = self._cell(self._spread(first, shape), name)
            cell.truth &= second.truth
            outer.body.append(cell)
            self.block = block
            block.moves.append((cell, self._spread(second, shape)))
            return Symbol(self, cell)

        for owner, olds in zip(owners, before, strict=True):
            for name, old in olds.items():
                setattr(owner, name, merged(old, getattr(owner, name), name))
        self.block, block.closed = outer, True
        outer.body.append(block)

    def loop(self, condition: Callable[[], Any], owners: tuple[Any, ...]) -> Iterator[None]:
        """If the body changes what was taken for a constant, it is recorded again with that as a variable."""
        outer, first = self.block, [dict(vars(owner)) for owner in owners]
        while True:
            before = [{name: self._held(value, name) for name, value in values.items()} for values in first]
            self.block = block = Block("loop")
            self.loops += 1
            self._hand_out(owners, before)
            block.body.append(Leave(self.node(condition())))
            yield
            cells: list[Node] = []
            steady = True
            for owner, values, olds in zip(owners, first, before, strict=True):
                for name, old in olds.items():
                    if (looser := self._moved(old, getattr(owner, name), cells)) is not old:
                        values[name], steady = self._thawed(looser, fresh=False), False
            self.block, self.loops, block.closed = outer, self.loops - 1, True
            if steady:
                break
        for cell in set(cells) - {cell for cell, _ in block.moves}:
            cell.op, cell.detail, cell.name = "reshape", cell.shape, ""  # it is just its first value
        outer.body.append(block)
        self._hand_out(owners, before)

    def _held(self, value: Any, name: str) -> Any:
        if type(value) is Symbol:
            self.block.body.append(self._cell(value.node, name))
            return self.block.body[-1]
        if isinstance(value, list | tuple):
            names = getattr(value, "_fields", [name] * len(value))
            return _Several(value, [self._held(*part) for part in zip(value, names, strict=True)])
        return value

    def _hand_out(self, owners: tuple[Any, ...], held: list[dict[str, Any]]) -> None:
        for owner, values in zip(owners, held, strict=True):
            for name, value in values.items():
                setattr(owner, name, self._thawed(value))

    def _moved(self, old: Any, new: Any, cells: list[Node]) -> Any:
        """Note the move. Returns `old`, or else what it should have been for the block to change it."""
        if type(old) is _Several:
            parts = [self._moved(*pair, cells) for pair in zip(old.parts, new, strict=True)]
            return old if all(map(is_, parts, old.parts)) else _Several(old.whole, parts)
        if type(old) is Node:
            cells.append(old)
            if (node := self.node(new)) is not old and not _are_alike(node, old.args[0]):
                self.block.moves.append((old, self._spread(node, old.shape)))
        elif old is not new and (type(new) is Symbol or not np.array_equal(old, new)):
            return self.symbol(np.broadcast_to(old, np.shape(new)))
        return old

    def _thawed(self, value: Any, fresh: bool = True) -> Any:
        """Symbols for what is held: the cells if `fresh`, and otherwise their first values."""
        if type(value) is _Several:
            return _like(value.whole, [self._thawed(part, fresh) for part in value.parts])
        if type(value) is Node:
            return Symbol(self, value if fresh and value.op == "cell" else value.args[0])
        return value

    def _spread(self, node: Node, shape: tuple[int, ...]) -> Node:
        if node.block.closed:
            raise Unrecordable("a value is used outside the loop or branch that made it")
        return node if node.shape == shape else self.make("broadcast", (node,), shape, shape, node.truth)


def data_key(array: Any) -> bytes:
    """Enough of an array to name it by."""
    return (
        array.dtype.char.encode()
        + (array if array.size < 1000 else array.flat[:: array.size // 500]).tobytes()
    )


class _Several:
    """A list or a tuple as it was when a block began."""

    def __init__(self, whole: Any, parts: list[Any]) -> None:
        self.whole, self.parts = whole, parts


def _are_alike(first: Node, second: Node) -> bool:
    constants = first.op == second.op == "constant" and first.shape == second.shape
    return first is second or (constants and first.detail is not None and first.detail == second.detail)


def _frozen(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return _Several(value, [_frozen(part) for part in value])
    return value.node if type(value) is Symbol else value


def _like(whole: Any, parts: list[Any]) -> Any:
    return whole._make(parts) if hasattr(whole, "_make") else type(whole)(parts)


def identity_of(detail: Any) -> Any:
    """A key that is equal for equal details. Nodes keep their details alive, so ids are not reused."""
    if detail is None or type(detail) is int:
        return detail
    if type(detail) is slice:
        return detail.start, detail.stop, detail.step
    if type(detail) is np.ndarray:
        return detail.shape, detail.dtype.char, detail.tobytes()
    return ("tuple", *map(identity_of, detail)) if type(detail) is tuple else ("id", id(detail))
