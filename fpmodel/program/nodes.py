"""A Program as data: array operations in single assignment, in bounded loops and branches."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from .language import Callee, Unrecordable, unrecorded


class Node:
    """One array. `detail` is what the operation knows beforehand: an index, an axis or a pattern.

    A "cell" begins as its argument, and takes a new value at the end of the block that moves it.
    """

    __slots__ = ("args", "block", "detail", "name", "op", "shape", "size", "truth", "value")

    def __init__(
        self, op: str, args: tuple["Node", ...], shape: tuple[int, ...], detail: Any, block: Any, truth: bool
    ) -> None:
        self.op, self.args, self.shape, self.detail, self.block = op, args, shape, detail, block
        self.size, self.truth = math.prod(shape), truth
        self.value: Any = None  # at the parameters' present values, once that has been asked
        self.name = ""


@dataclass(eq=False, repr=False)
class Block:
    """A "loop", a "branch" or the whole "program". It is left at `Leave` unless that condition holds."""

    kind: str
    body: list[Any] = field(default_factory=list)  # nodes, blocks, notes, and one Leave
    moves: list[tuple[Node, Node]] = field(default_factory=list)  # cells and their new values, all at once
    closed: bool = False


@dataclass(eq=False, repr=False)
class Leave:
    unless: Node


@dataclass(eq=False, repr=False)
class Program:
    """The outermost block's cells keep their values from one run to the next."""

    block: Block
    inputs: dict[str, Node]
    outputs: dict[str, Node]
    kept: list[Node]

    def live(self, operands: Callable[[Node], tuple[Node, ...]] = attrgetter("args")) -> set[Node]:
        """The nodes that some output depends on."""
        blocks = list(blocks_in(self.block))
        moved = {cell: new for block in blocks for cell, new in block.moves}
        waiting = [item.unless for block in blocks for item in block.body if type(item) is Leave]
        waiting += self.outputs.values()
        found: set[Node] = set()
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += operands(node)
                if node in moved:
                    waiting.append(moved[node])
        return found


def blocks_in(block: Block) -> Iterator[Block]:
    yield block
    for item in block.body:
        if type(item) is Block:
            yield from blocks_in(item)


def work_of(node: Node) -> float:
    """In multiplications of a sparse product. Dense loops are vectorised, and any call costs some."""
    if node.op == "factor":
        return 0.5 * node.detail.work + 6 * node.size + 10 * node.detail.size
    if node.op == "solve":
        return 2 * node.detail.entries + 10 * node.size
    if node.op in ("product", "adjoint_product"):
        return node.args[0].size + 3 * node.size
    if node.op in ("stencil", "adjoint_stencil"):
        return 0.4 * (node.detail.entries + node.size)
    if node.op == "sort":
        return 5 * node.size * math.log2(node.shape[0] + 1)
    each = 15.0 if node.op in ("exp", "log", "log1p", "power") else 0.4
    return 0.0 if node.op in ("cell", "reshape") else 6 + each * max(node.size, node.args[0].size)


def put(array: Any, key: Any, value: Any) -> Any:
    array = np.array(array, dtype=np.result_type(array, value))
    array[key] = value
    return array


def _raised(array: Any, index: Any, values: Any) -> Any:
    array = np.array(array, dtype=float)
    np.maximum.at(array, index, values)
    return array


def _called(callee: Callee, *args: Any) -> Any:
    with unrecorded():
        return callee.function(*(arg if np.ndim(arg) else float(arg) for arg in args))


# What each operation means, given its detail and its arguments. Any other is the ufunc of that name.
MEANINGS: dict[str, Callable[..., Any]] = {
    "where": lambda _, *args: np.where(*args),
    "reshape": lambda shape, a: np.reshape(a, shape),
    "broadcast": lambda shape, a: np.broadcast_to(a, shape),
    "transpose": lambda axes, a: np.transpose(a, axes),
    "index": lambda key, a: a[key],
    "put": lambda key, a, value: put(a, key, value),
    "put_row": lambda _, a, row, value: put(a, int(row), value),
    "concatenate": lambda _, *parts: np.concatenate(parts),
    "sum": lambda axis, a: np.sum(a, axis),
    "max": lambda axis, a: np.max(a, axis),
    "min": lambda axis, a: np.min(a, axis),
    "any": lambda _, a: np.any(a),
    "all": lambda _, a: np.all(a),
    "sort": lambda _, a: np.sort(a, 0),
    "cumsum": lambda _, a: np.cumsum(a, 0),
    "bincount": lambda detail, a: np.bincount(detail[0], a, detail[1]),
    "maximum_at": lambda index, a, values: _raised(a, index, values),
    "product": lambda pattern, values, x: pattern.matrix(values) @ x,
    "adjoint_product": lambda pattern, values, y: y @ pattern.matrix(values),
    "stencil": lambda stencil, x: stencil.apply(x),
    "adjoint_stencil": lambda stencil, y: stencil.adjoint(y),
    "dense_solve": lambda _, a, b: np.linalg.solve(a, b),
    "call": _called,
}


def computed(op: str, detail: Any, args: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        return np.asarray(MEANINGS[op](detail, *args) if op in MEANINGS else getattr(np, op)(*args))


def evaluate(node: Node) -> Any:
    """At the inputs' present values. Nothing is computed twice."""
    waiting = [node]
    while waiting:
        top = waiting[-1]
        if top.value is not None:
            waiting.pop()
        elif top.op in ("cell", "input", "factor"):
            raise Unrecordable("a choice depends on a value that changes during the solve")
        elif unknown := [arg for arg in top.args if arg.value is None]:
            waiting += unknown
        else:
            top.value = computed(top.op, top.detail, [arg.value for arg in top.args])
    return node.value
