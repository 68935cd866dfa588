"""NumPy's functions on symbols, in terms of a Program's operations. `like` is any one of the symbols."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .patterns import Pattern
from .places import places
from .symbols import COMPOSITES, FUNCTIONS, Symbol


def _matmul(like: Symbol, first: Any, second: Any) -> Symbol:
    if hasattr(first, "tocsr"):
        pattern, values = Pattern.of(first)
        return pattern.product(values, second) if second.ndim == 1 else first.toarray() @ second
    if hasattr(second, "tocsr"):
        pattern, values = Pattern.of(second)
        return pattern.adjoint_product(values, first) if first.ndim == 1 else first @ second.toarray()
    if first.shape[-1] != second.shape[-2 if second.ndim > 1 else 0]:
        raise ValueError(f"Shapes {first.shape} and {second.shape} do not multiply.")
    if first.ndim + second.ndim <= 3:
        return like.made("matmul", (first, second), first.shape[:-1] + second.shape[1:])
    if second.ndim == 1:
        return (first * second).sum(-1)
    return (first[..., None] * second[..., None, :, :]).sum(-2)


def _concatenate(like: Symbol, parts: Any, axis: int = 0) -> Symbol:
    parts = [like.recorder.symbol(part) for part in parts]
    if parts[0].ndim > 1 and axis % parts[0].ndim:
        return _stacked(like, lambda numbered: np.concatenate(numbered, axis), parts)
    if parts[0].ndim == 1:
        nested = (p.node.args if p.node.op == "concatenate" else (p.node,) for p in parts)
        parts = [Symbol(like.recorder, node) for nodes in nested for node in nodes]
    parts = reduce(_appended, [part for part in parts if len(part)] or parts[:1], list[Symbol]())
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    truth = all(part.node.truth for part in parts)
    return parts[0] if len(parts) == 1 else like.made("concatenate", parts, shape, None, truth)


def _appended(parts: list[Symbol], part: Symbol) -> list[Symbol]:
    """Neighbouring constants, or slices of one vector, become one."""
    first, second = (parts or [part])[-1].node, part.node
    if parts and first.op == second.op == "constant" and first.detail == second.detail:
        return [*parts[:-1], part.recorder.symbol(np.concatenate([first.value, second.value]))]
    if (
        parts
        and first.op == second.op == "index"
        and first.args == second.args
        and len(first.args[0].shape) == 1
    ):
        left, right = first.detail, second.detail
        if type(left) is type(right) is slice and left.stop == right.start:
            return [*parts[:-1], Symbol(part.recorder, first.args[0])[left.start : right.stop].copy()]
    return [*parts, part]


def _stacked(like: Symbol, function: Callable[..., Any], parts: Any) -> Symbol:
    starts = np.cumsum([0, *map(np.size, parts)])
    order = function([places(np.shape(part)) + start for part, start in zip(parts, starts, strict=False)])
    return _concatenate(like, [np.ravel(part) for part in parts])[order]


def _bincount(like: Symbol, index: Any, weights: Symbol, minlength: int = 0) -> Symbol:
    size = int(max(minlength, index.max(initial=-1) + 1))
    if index.size == size and np.array_equal(index, places((size,))):
        return weights.copy()
    return like.made("bincount", (weights,), (size,), (index.copy(), size))


def _broadcast(like: Symbol, array: Symbol, shape: Any) -> Symbol:
    shape = np.broadcast_shapes(array.shape, shape)
    return (
        array.copy()
        if shape == array.shape
        else like.made("broadcast", (array,), shape, shape, array.node.truth)
    )


def _tile(like: Symbol, array: Symbol, copies: int) -> Symbol:
    return _broadcast(like, array, (copies, array.size)).ravel().copy() if copies > 1 else array.copy()


def _einsum(like: Symbol, subscripts: str, *operands: Any) -> Symbol:
    """Of two arrays whose letters are in the same order."""
    given, kept = subscripts.split("->")
    letters = max(given.split(","), key=len)
    first, second = (
        array.reshape([array.shape[own.index(a)] if a in own else 1 for a in letters])
        for own, array in zip(given.split(","), operands, strict=True)
    )
    return (first * second).sum([k for k, a in enumerate(letters) if a not in kept])


def _norm(like: Symbol, array: Symbol, order: float = 2, axis: int | None = None) -> Symbol:
    if array.ndim > 1 and axis is None:
        like.__array__()
    return abs(array).max(axis) if order == np.inf else (abs(array) ** order).sum(axis) ** (1 / order)


def _relative_entropy(like: Symbol, x: Any, y: Any) -> Any:
    return np.where((x < 0) | (y < 0), np.inf, np.where(x == 0, 0.0, x * np.log(x / y)))


COMPOSITES |= {
    "matmul": _matmul,
    "expm1": lambda _, a: np.where(abs(a) < 1e-5, a + 0.5 * a * a, np.exp(a) - 1.0),
    "square": lambda _, a: a * a,
    "reciprocal": lambda _, a: 1.0 / a,
    "copysign": lambda _, a, b: np.where(b < 0, -abs(a), abs(a)),
    "xlogy": lambda _, x, y: np.where(x == 0, 0.0, x * np.log(y)),
    "rel_entr": _relative_entropy,
}
FUNCTIONS |= {
    "where": lambda like, *args: like.elementwise("where", *args),
    "concatenate": _concatenate,
    "hstack": lambda like, parts: _stacked(like, np.hstack, parts),
    "vstack": lambda like, parts: _stacked(like, np.vstack, parts),
    "stack": lambda like, parts: _concatenate(like, parts).reshape(len(parts), *parts[0].shape).copy(),
    "bincount": _bincount,
    "broadcast_to": _broadcast,
    "tile": _tile,
    "einsum": _einsum,
    "norm": _norm,
    "sort": lambda _, a, axis=-1: a.along_columns("sort", axis),
    "solve": lambda like, a, b: like.made("dense_solve", (a, b), b.shape),
    "flatnonzero": lambda like, a: np.flatnonzero(like.recorder.decide(a)),
    "count_nonzero": lambda like, a: np.count_nonzero(like.recorder.decide(a)),
    "copyto": lambda _, target, source: target.__setitem__(slice(None), source),
    "zeros_like": lambda like, a: like.recorder.symbol(np.zeros(a.shape)),
    "shape": lambda _, a: a.shape,
    "ndim": lambda _, a: a.ndim,
    "size": lambda _, a: a.size,
    "iscomplexobj": lambda _, a: False,
}
