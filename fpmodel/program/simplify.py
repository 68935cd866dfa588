"""Identities that spare a Program needless operations. They may lose a NaN, but never make one."""

from typing import Any

import numpy as np

from .nodes import Node

# For operands of these values, an operation gives its other operand.
_NEUTRAL = {
    "add": 0.0,
    "multiply": 1.0,
    "maximum": -np.inf,
    "minimum": np.inf,
    "logical_or": 0.0,
    "logical_and": 1.0,
}
_NEUTRAL_ON_THE_RIGHT = {**_NEUTRAL, "subtract": 0.0, "divide": 1.0, "power": 1.0}
# And for these, that same value.
_ABSORBING = {"multiply": 0.0, "logical_and": 0.0, "logical_or": 1.0, "minimum": -np.inf, "maximum": np.inf}
_ABSORBING |= {"matmul": 0.0, "product": 0.0, "adjoint_product": 0.0}
SIMPLIFIED = {*_NEUTRAL_ON_THE_RIGHT, *_ABSORBING, "where", "negative", "absolute", "hypot"}
SIMPLIFIED_UNKNOWN = {"where", "negative", "absolute", "add", "subtract"}  # even without a constant operand


def _is_nonnegative(node: Node) -> bool:
    if node.op == "maximum":
        return any(map(_is_nonnegative, node.args))
    return node.op in ("sqrt", "absolute", "hypot") or (
        node.op == "constant" and node.detail is not None and node.detail >= 0
    )


def simplified(
    recorder: Any, op: str, args: tuple[Node, ...], shape: tuple[int, ...], truth: bool
) -> Node | None:
    first, last = args[0], args[-1]
    values = [arg.detail if arg.op == "constant" else None for arg in args]
    kept = None
    if op == "where":
        kept = args[1] if args[1] is last or values[0] else last if values[0] == 0 else None
    elif op in ("negative", "absolute"):
        if op == first.op == "negative":
            kept = first.args[0]
        elif op == "absolute" and _is_nonnegative(first):
            kept = first
    elif op == "hypot" and 0.0 in values:
        kept = recorder.make("absolute", (args[values[0] == 0],), shape)
    elif op in _ABSORBING and _ABSORBING[op] in values:
        return recorder.filled(_ABSORBING[op], shape, truth)
    elif op == "divide" and values[0] == 0:
        return recorder.filled(0.0, shape)
    elif op in _NEUTRAL_ON_THE_RIGHT and values[1] == _NEUTRAL_ON_THE_RIGHT[op]:
        kept = first
    elif op in _NEUTRAL and values[0] == _NEUTRAL[op]:
        kept = last
    elif op in ("maximum", "minimum") and 0.0 in values and _is_nonnegative(args[values[0] == 0]):
        kept = args[(values[0] == 0) == (op == "maximum")]
    elif op in ("add", "subtract") and last.op == "negative":
        return recorder.make("subtract" if op == "add" else "add", (first, last.args[0]), shape)
    elif (op == "subtract" and values[0] == 0) or (op == "multiply" and -1.0 in values):
        other = first if values[1] == -1 and op == "multiply" else last
        kept = None if other.truth else recorder.make("negative", (other,), other.shape)
    if kept is None or kept.truth != truth:
        return None
    return kept if kept.shape == shape else recorder.make("broadcast", (kept,), shape, shape, truth)
