"""Symbols: arrays that record what NumPy is asked to do with them."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from .language import Symbolic, Unrecordable
from .nodes import Node, evaluate
from .places import hollow, places, run_of, run_start

COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
TESTS = COMPARISONS | {"logical_and", "logical_or", "logical_not", "isfinite", "isinf", "isnan"}
ARITHMETIC = {"add", "subtract", "multiply", "divide", "power", "remainder", "maximum", "minimum"}
ARITHMETIC |= {"negative", "absolute", "sign", "sqrt", "hypot", "exp", "log", "log1p"}
_SYNONYMS = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
# By name, NumPy's other ufuncs and its functions. `numpy_rules` fills these in.
COMPOSITES: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[str, Callable[..., Any]] = {}
METHODS = {"sum", "mean", "max", "min", "any", "all", "cumsum", "clip", "reshape", "ravel", "transpose"}
REARRANGEMENTS = {"repeat", "take", "moveaxis", "diagonal", "swapaxes", "flip", "squeeze", "expand_dims"}


def _binary(op: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if type(other) is not Symbol and getattr(type(other), "__array_ufunc__", True) is None:
            return NotImplemented
        return self.elementwise(op, other, self) if reflected else self.elementwise(op, self, other)

    return method


def _in_place(op: str) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        result = self.elementwise(op, self, other)
        if not self.shape:
            return result  # numbers are values, which other names may share
        self.write(result.node)
        return self

    return method


class Symbol(Symbolic):
    """A handle on a Node. Writing to it, or to a view of it, points it to a new Node."""

    __slots__ = ("_base", "_key", "_loops", "_node", "_seen", "recorder")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, recorder: Any, node: Node) -> None:
        self.recorder, self._node, self._loops = recorder, node, recorder.loops
        self._base: Symbol | None = None
        self._seen: Node | None = None  # the base's node when this view was last up to date
        self._key: Any = None  # which view of the base this is; None for a change of shape

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Code tells an array of steps from a single one by isinstance.
        return np.ndarray if self._node.shape else Symbol

    @property
    def node(self) -> Node:
        if self._base is not None and self._base.node is not self._seen:
            fresh = self._base.reshape(self.shape) if self._key is None else self._base[self._key]
            self._node, self._seen = fresh._node, self._base.node
        return self._node

    def write(self, node: Node) -> None:
        if self._base is None:
            if self._loops < self.recorder.loops:
                raise Unrecordable("a loop writes to an array that it does not carry")
            self._node = node
        elif self._key is None:
            self._base.write(Symbol(self.recorder, node).reshape(self._base.shape).node)
        else:
            self._base[self._key] = Symbol(self.recorder, node)

    def made(
        self, op: str, args: Any, shape: tuple[int, ...], detail: Any = None, truth: bool = False
    ) -> Any:
        recorder = self.recorder
        return Symbol(recorder, recorder.make(op, tuple(map(recorder.node, args)), shape, detail, truth))

    def elementwise(self, op: str, *args: Any) -> "Symbol":
        recorder = self.recorder
        shape: tuple[int, ...] = ()
        nodes = tuple([arg.node if type(arg) is Symbol else recorder.node(arg) for arg in args])
        for node in nodes:
            if node.shape and node.shape != shape:
                shape = np.broadcast_shapes(shape, node.shape) if shape else node.shape
        truth = op in TESTS or (op == "where" and nodes[1].truth and nodes[2].truth)
        if (
            op == "power"
            and nodes[1].op == "constant"
            and nodes[1].detail in (0.5, 2.0)
            and not nodes[1].shape
        ):
            op, nodes = ("sqrt", nodes[:1]) if nodes[1].detail == 0.5 else ("multiply", nodes[:1] * 2)
        return Symbol(recorder, recorder.make(op, nodes, shape, None, truth))

    def _view(self, view: "Symbol", key: Any) -> "Symbol":
        view._base, view._key, view._seen = self, key, self.node
        return view

    @property
    def shape(self) -> tuple[int, ...]:
        return self._node.shape

    @property
    def size(self) -> int:
        return self._node.size

    @property
    def ndim(self) -> int:
        return len(self._node.shape)

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if self._node.truth else float)

    @property
    def present(self) -> Any:
        """The value at the parameters' present values."""
        return evaluate(self.node).copy()[()]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.recorder.decide(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        raise Unrecordable("a library asks for numbers that are not known until the program runs")

    def __float__(self) -> float:
        return float(self.node.value) if self.node.op == "constant" else self.__array__()

    def _plain(self, key: Any) -> Any:
        if type(key) is Symbol:
            return self.recorder.decide(key) if key.node.truth else key.__array__()
        if type(key) is tuple:
            return tuple(map(self._plain, key)) if {Symbol, np.ndarray} & set(map(type, key)) else key
        return key.copy() if type(key) is np.ndarray else int(key) if isinstance(key, np.integer) else key

    def __getitem__(self, key: Any) -> Any:
        node = self.node
        if run := run_of(key, node.shape):
            return self._view(self._run(node, run), key)
        key = self._plain(key)
        picked = places(self.shape)[key]
        if picked.ndim == self.ndim == 1 and picked.size and type(key) is not tuple:
            part = self._entries(node, picked)
        elif type(key) is tuple and not key:
            part = self.copy()
        else:
            part = self.made("index", (self,), picked.shape, key, node.truth)
        parts = key if type(key) is tuple else (key,)
        return part if not picked.shape or np.ndarray in map(type, parts) else self._view(part, key)

    def _entries(self, node: Node, picked: Any) -> "Symbol":
        """Of a vector, straight from where they first were, and as a slice if they can be."""
        if node.op == "index" and len(node.args[0].shape) == 1:
            node, picked = node.args[0], places(node.args[0].shape)[node.detail][picked]
        if node.op == "bincount" and node.args[0].size == 1 and (picked == node.detail[0]).all():
            return FUNCTIONS["broadcast_to"](self, Symbol(self.recorder, node.args[0]).item(), picked.shape)
        if (first := run_start(picked)) is not None:
            return self._run(node, range(first, first + picked.size))
        return self.made("index", (node,), picked.shape, np.array(picked), node.truth)

    def _run(self, node: Node, run: range) -> "Symbol":
        if len(run) == node.size:
            return Symbol(self.recorder, node)
        if node.op == "index" and (outer := run_of(node.detail, node.args[0].shape)):
            return self._run(node.args[0], outer[run.start : run.stop])
        if node.op == "index" and len(node.args[0].shape) == 1:
            return self._entries(node, places(node.shape)[run.start : run.stop])
        if node.op == "concatenate":
            return FUNCTIONS["concatenate"](self, self._pieces(node, run.start, run.stop))
        return self.made("index", (node,), (len(run),), slice(run.start, run.stop), node.truth)

    def _pieces(self, node: Node, start: int, stop: int) -> list["Symbol"]:
        """Of a vector, between two places."""
        found = []
        for part in node.args if node.op == "concatenate" else (node,):
            if max(start, 0) < min(stop, part.size):
                found.append(self._run(part, range(max(start, 0), min(stop, part.size))))
            start, stop = start - part.size, stop - part.size
        return found

    def __setitem__(self, key: Any, value: Any) -> None:
        if (
            type(value) is Symbol
            and value._base is self
            and type(key) is not np.ndarray
            and value._key is key
        ):
            return  # the second half of `a[key] += b`
        if type(key) is Symbol and not key.shape:
            self.write(self.made("put_row", (self, key, value), self.shape).node)
        elif type(key) is Symbol and not np.shape(value):
            self.write(self.elementwise("where", key, value, self).node)
        else:
            if not (run := run_of(key, self.shape)):
                picked = places(self.shape)[key := self._plain(key)]
                if not picked.size:
                    return
                first = run_start(picked) if picked.ndim == self.ndim == 1 else None
                run = range(0) if first is None else range(first, first + picked.size)
            node = self.node
            # A vector that is filled piece by piece is those pieces, end to end.
            pieced = node.op in ("constant", "concatenate") or len(run) == node.size
            if run and pieced and np.shape(value) == (len(run),):
                parts = [*self._pieces(node, 0, run.start), value, *self._pieces(node, run.stop, node.size)]
                self.write(FUNCTIONS["concatenate"](self, parts).node)
            else:
                self.write(self.made("put", (self, value), self.shape, key, node.truth).node)

    def copy(self) -> "Symbol":
        return Symbol(self.recorder, self.node)

    def astype(self, kind: Any, copy: bool = True) -> "Symbol":
        if kind is not float:
            self.__array__()
        return self * 1.0

    def item(self) -> "Symbol":
        return self.reshape(()).copy()

    def reshape(self, *shape: Any, order: str = "C") -> "Symbol":
        shape = hollow(self.shape).reshape(*shape).shape
        if order == "F":
            return self.T.reshape(shape[::-1]).T
        source = self.node.args[0] if self.node.op == "reshape" else self.node
        if source.shape != shape:
            source = self.recorder.make("reshape", (source,), shape, shape, source.truth)
        return self._view(Symbol(self.recorder, source), None)

    def ravel(self, order: str = "C") -> "Symbol":
        return self.reshape(-1, order=order)

    def transpose(self, axes: Any = None) -> "Symbol":
        axes = tuple(range(self.ndim))[::-1] if axes is None else tuple(axes)
        if axes == tuple(range(self.ndim)):
            return self
        return self.made("transpose", (self,), tuple(self.shape[a] for a in axes), axes, self._node.truth)

    T = property(transpose)

    def rearranged(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> "Symbol":
        """By a function that only moves entries about."""
        return self.ravel()[np.array(function(places(self.shape), *args, **keywords))]

    def repeat(self, *args: Any, **keywords: Any) -> "Symbol":
        return self.rearranged(np.repeat, *args, **keywords)

    def diagonal(self) -> "Symbol":
        return self.rearranged(np.diagonal)

    def _reduced(self, op: str, axis: Any, keepdims: bool = False) -> "Symbol":
        axes = tuple(range(self.ndim)) if axis is None else tuple(int(a) % self.ndim for a in np.ravel(axis))
        rest = tuple(a for a in range(self.ndim) if a not in axes)
        shape = tuple(self.shape[a] for a in rest)
        if self.size == math.prod(shape):
            result = (self * 1.0).reshape(shape).copy()
        elif math.prod(shape) == 1:
            result = self.made(op, (self,), ()).reshape(shape).copy()
        else:
            columns = self.transpose(axes + rest).reshape(-1, math.prod(shape))
            result = self.made(op, (columns,), columns.shape[1:], 0).reshape(shape).copy()
        return (
            result.reshape([1 if a in axes else n for a, n in enumerate(self.shape)]) if keepdims else result
        )

    def sum(self, axis: Any = None, keepdims: bool = False) -> "Symbol":
        return self._reduced("sum", axis, keepdims)

    def mean(self, axis: Any = None) -> "Symbol":
        total = self.sum(axis)
        return total / (self.size // total.size)

    def max(self, axis: Any = None, keepdims: bool = False, initial: Any = None) -> Any:
        if initial is None:
            return self._reduced("max", axis, keepdims)
        return np.maximum(self.max(axis, keepdims), initial) if self.size else initial

    def min(self, axis: Any = None, keepdims: bool = False, initial: Any = None) -> Any:
        if initial is None:
            return self._reduced("min", axis, keepdims)
        return np.minimum(self.min(axis, keepdims), initial) if self.size else initial

    def any(self) -> Any:
        """Of numbers, this asks whether work can be skipped, which a symbol never allows."""
        if self.node.op == "constant":
            return self.node.value.any()
        return (
            (self.copy() if not self.shape else self.made("any", (self,), (), None, True))
            if self.node.truth
            else True
        )

    def all(self) -> Any:
        if self.node.op == "constant":
            return self.node.value.all()
        return (
            self.copy() if self.node.truth and not self.shape else self.made("all", (self,), (), None, True)
        )

    def along_columns(self, op: str, axis: int | None) -> "Symbol":
        if axis is None or self.ndim == 1:
            return self.made(op, (self.ravel(),), (self.size,))
        if axis % self.ndim:
            return self.T.along_columns(op, 0).T if self.ndim == 2 else self.__array__()
        return self.made(op, (self,), self.shape)

    def cumsum(self, axis: int | None = None) -> "Symbol":
        return self.along_columns("cumsum", axis)

    def clip(self, lower: Any, upper: Any) -> Any:
        return np.minimum(np.maximum(self, lower), upper)

    def __matmul__(self, other: Any) -> Any:
        refuses = getattr(type(other), "__array_ufunc__", True) is None
        return NotImplemented if refuses else COMPOSITES["matmul"](self, self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return COMPOSITES["matmul"](self, other, self)

    def __neg__(self) -> "Symbol":
        return self.elementwise("negative", self)

    def __abs__(self) -> "Symbol":
        return self.elementwise("absolute", self)

    def __invert__(self) -> "Symbol":
        node = self.node
        if node.op == "logical_not" and node.args[0].truth:
            return Symbol(self.recorder, node.args[0])
        return self.elementwise("logical_not", self)

    __add__, __radd__, __iadd__ = _binary("add"), _binary("add", True), _in_place("add")
    __sub__, __rsub__, __isub__ = _binary("subtract"), _binary("subtract", True), _in_place("subtract")
    __mul__, __rmul__, __imul__ = _binary("multiply"), _binary("multiply", True), _in_place("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _binary("divide"), _binary("divide", True), _in_place("divide")
    __pow__, __rpow__, __mod__ = _binary("power"), _binary("power", True), _binary("remainder")
    __and__, __rand__ = _binary("logical_and"), _binary("logical_and", True)
    __or__, __ror__ = _binary("logical_or"), _binary("logical_or", True)
    __lt__, __le__, __gt__, __ge__ = map(_binary, ("less", "less_equal", "greater", "greater_equal"))
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")  # type: ignore[assignment]

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, out: Any = None, **keywords: Any) -> Any:
        op = _SYNONYMS.get(ufunc.__name__, ufunc.__name__)
        target = args[0] if method == "at" else out[0] if out else None
        if type(target) is np.ndarray and not target.size:
            return target
        if keywords or (target is not None and type(target) is not Symbol):
            raise Unrecordable(f"np.{op} writes a symbol into a plain array")
        if method == "at" and op in ("maximum", "minimum"):
            sign = 1.0 if op == "maximum" else -1.0
            parts = (sign * args[0], np.broadcast_to(sign * args[2], args[1].shape))
            result = (
                sign * self.made("maximum_at", parts, args[0].shape, args[1]) if args[1].size else args[0]
            )
        elif method == "__call__" and (op in TESTS or op in ARITHMETIC):
            result = self.elementwise(op, *args)
        elif method == "__call__" and op in COMPOSITES:
            result = COMPOSITES[op](self, *args)
        else:
            raise Unrecordable(f"np.{op} has no counterpart in a program")
        if target is None:
            return result
        target.write(result.node)
        return target

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        name = function.__name__
        if name in METHODS:
            return getattr(self.recorder.symbol(args[0]), name)(*args[1:], **keywords)
        if name in REARRANGEMENTS:
            return self.rearranged(function, *args[1:], **keywords)
        if name not in FUNCTIONS:
            raise Unrecordable(f"np.{name} has no counterpart in a program")
        return FUNCTIONS[name](self, *args, **keywords)


def all_of(conditions: list[Any]) -> Any:
    return reduce(np.logical_and, conditions, True)


def present(value: Any) -> Any:
    return value.present if type(value) is Symbol else value
