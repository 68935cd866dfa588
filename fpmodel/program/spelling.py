"""Spells a Program's operations as NumPy expressions."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .nodes import Node

# How tightly an expression binds.
CHOICE, COMPARISON, OR, AND, SUM, PRODUCT, UNARY, POWER, TIGHT = range(9)
_OPERATORS = {
    **{"add": ("+", SUM), "subtract": ("-", SUM), "multiply": ("*", PRODUCT), "divide": ("/", PRODUCT)},
    **{"remainder": ("%", PRODUCT), "matmul": ("@", PRODUCT), "power": ("**", POWER)},
    **{"logical_and": ("&", AND), "logical_or": ("|", OR), "less": ("<", COMPARISON)},
    **{"less_equal": ("<=", COMPARISON), "greater": (">", COMPARISON), "greater_equal": (">=", COMPARISON)},
    **{"equal": ("==", COMPARISON), "not_equal": ("!=", COMPARISON)},
}
_CALLS = {"absolute": "abs", "dense_solve": "np.linalg.solve", "sign": "np.sign", "log1p": "np.log1p"}
_CALLS |= {"isinf": "np.isinf", "isnan": "np.isnan", "exp": "np.exp", "log": "np.log"}
_NUMBER = re.compile(r"-?[0-9][0-9.e-]*")
_EXTREMES = {"maximum": "most", "minimum": "least"}
_TOLERANT = {*_OPERATORS, "where", "hypot", "maximum", "minimum"} - {
    "matmul"
}  # they broadcast their arguments


class Text(NamedTuple):
    code: str
    binding: int = TIGHT

    def at(self, binding: int) -> str:
        return self.code if self.binding >= binding else f"({self.code})"


def _short(value: float) -> list[str]:
    code = f"{value:.3g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return [code if float(code) == value and not 1e-4 <= abs(value) < 1e5 else repr(value)]


def literal(value: float, truth: bool = False) -> Text:
    value = float(value)
    if truth:
        return Text("np.True_" if value else "np.False_")
    code = "nan" if math.isnan(value) else min(repr(value + 0.0).removesuffix(".0"), *_short(value), key=len)
    return Text(code, UNARY if code.startswith("-") else TIGHT)


def _filtered(stencil: Any, array: str, forward: bool) -> Text:
    rows, n = [], stencil.length
    for k, taps in enumerate(stencil.taps.tolist()):
        terms = []
        for weight, at in zip(taps, (stencil.start + stencil.shifts).tolist(), strict=True):
            padded = f"np.pad({array}[{k * n}:{k * n + n}], ({at}, {stencil.width - at - n}))"
            terms += [f"{weight!r} * {f'{array}[{at}:{at + n}]' if forward else padded}"] * bool(weight)
        rows.append(" + ".join(terms) or f"zeros({n if forward else stencil.width})")
    return Text(f"join([{', '.join(rows)}])") if forward else Text(" + ".join(rows), SUM)


class Speller:
    """`stored(array)` gives the code for data, and `argument(node)` that for any other node.

    `spelled(thing, codes)` gives that for a call of a function, or for an object that is called.
    """

    def __init__(self, stored: Callable[[Any], str], argument: Callable[[Node], Text], spelled: Any) -> None:
        self.stored, self.argument, self.spelled = stored, argument, spelled

    def of(self, node: Node, loose: bool = False) -> Text:
        """If `loose`, a plain Python number may stand for a constant."""
        if node.op != "constant":
            return self.argument(node)
        if node.detail is None and node.shape:
            return Text(self.stored(node.value))
        one = literal(float(node.value) if node.detail is None else node.detail, node.truth)
        if loose or (not node.shape and (node.truth or one.code in ("inf", "nan"))):
            return one
        if not node.shape:
            return Text(f"real({one.code})")
        shape = node.shape[0] if len(node.shape) == 1 else node.shape
        one_code = one.code if node.truth or not one.code.lstrip("-").isdigit() else one.code + ".0"
        return Text(
            f"{'zeros' if one.code == '0' else 'ones'}({shape})"
            if one.code in ("0", "1")
            else f"np.full({shape}, {one_code})"
        )

    def operation(self, node: Node) -> Text:
        op, args = node.op, node.args
        if op == "object":
            return Text(self.spelled(node.detail, [self.of(arg).code for arg in args]))
        if op in _TOLERANT:
            whole = any(arg.op != "constant" and arg.shape == node.shape for arg in args)
            return self._elementwise(node, [self.of(arg, whole or not arg.shape) for arg in args])
        if op == "sqrt" and self.is_norm(node):
            return Text(f"norm({self.of(args[0].args[0]).code})")
        parts = [
            self.of(arg, op in ("put", "put_row", "broadcast") and k == len(args) - 1)
            for k, arg in enumerate(args)
        ]
        first, codes, detail = parts[0].at(TIGHT), [part.code for part in parts], node.detail
        match op:
            case "matmul" if len(args[0].shape) == 1 and len(args[1].shape) == 2:
                return Text(f"{parts[1].at(TIGHT)}.T @ {parts[0].at(UNARY)}", PRODUCT)
            case "matmul":
                return Text(f"{parts[0].at(PRODUCT)} @ {parts[1].at(UNARY)}", PRODUCT)
            case "negative":
                return Text(f"-{parts[0].at(UNARY)}" if not args[0].truth else f"-1.0 * {first}", UNARY)
            case "logical_not":
                return Text(f"~{parts[0].at(UNARY)}", UNARY)
            case "shown":
                return Text(detail[0].format(*(part.at(detail[2]) for part in parts)), detail[1])
            case "call" | "method":
                code = (
                    self.spelled(detail, codes)
                    if op == "call"
                    else f"{first}.{detail}({', '.join(codes[1:])})"
                )
                return Text(code if node.shape else f"real({code})")
            case "reshape":
                if node.shape == args[0].shape:
                    return parts[0]
                flat = len(detail) == 1 and args[0].shape
                return Text(
                    f"{first}.ravel()" if flat else f"{first}.reshape({', '.join(map(str, detail)) or ()})"
                )
            case "broadcast":
                return Text(f"np.full({detail[0] if len(detail) == 1 else detail}, {codes[0]})")
            case "transpose":
                return Text(f"{first}.T" if detail == (1, 0) else f"{first}.transpose{detail}")
            case "index":
                return Text(f"{first}[{self._key(detail, args[0])}]")
            case "put":
                key = self._key(detail, args[0])
                key = f"np.s_[{key}]" if ":" in key or "," in key else key
                return Text(f"put({codes[0]}, {key}, {codes[1]})")
            case "put_row":
                return Text(f"put({codes[0]}, int({codes[1]}), {codes[2]})")
            case "concatenate":
                return Text(f"join([{', '.join(codes)}])")
            case "sum" | "max" | "min" | "any" | "all":
                return Text(f"{first}.{op}({'' if detail is None else detail})")
            case "sort" | "cumsum":
                return Text(f"np.{op}({codes[0]}, 0)")
            case "bincount":
                return Text(f"np.bincount({self.stored(detail[0])}, {codes[0]}, {detail[1]})")
            case "maximum_at":
                return Text(f"raised({codes[0]}, {self.stored(detail)}, {codes[1]})")
            case "stencil" | "adjoint_stencil":
                return _filtered(detail, first, op == "stencil")
            case "matrix":
                places = self.stored(np.array([detail.rows, detail.columns]))
                return Text(f"sp.csr_array(({codes[0]}, {places}), {detail.shape})")
            case "factor":
                return Text(f"factorised({codes[0]}, {self.stored(np.array([detail.near, detail.far]))})")
            case "solve":
                return Text(f"{first}({codes[1]})")
        return Text(f"{_CALLS.get(op, op)}({', '.join(codes)})")

    @staticmethod
    def is_norm(node: Node) -> bool:
        inner = node.args[0]
        return node.op == "sqrt" and inner.op == "matmul" and inner.args[0] is inner.args[1]

    def _elementwise(self, node: Node, parts: list[Text]) -> Text:
        op, args = node.op, node.args
        if op == "where" and not args[0].shape and args[1].shape == args[2].shape:
            chosen, otherwise = self.of(args[1]), self.of(args[2])
            return Text(f"{chosen.at(COMPARISON)} if {parts[0].at(COMPARISON)} else {otherwise.code}", CHOICE)
        if op in _EXTREMES and not node.shape:
            name = _EXTREMES[op]
            nested = (
                arg.op == op and part.code.startswith(f"{name}(")
                for arg, part in zip(args, parts, strict=True)
            )
            codes = (
                part.code[len(name) + 1 : -1] if flat else part.code
                for part, flat in zip(parts, nested, strict=True)
            )
            return Text(f"{name}({', '.join(codes)})")
        if op == "minimum" and args[0].op == "maximum" and parts[0].code.startswith("maximum("):
            return Text(f"clip{parts[0].code[7:-1]}, {parts[1].code})")
        if op not in _OPERATORS:
            return Text(f"{op}({', '.join(part.code for part in parts)})")
        if op == "multiply" and args[0] is args[1] and not args[0].truth:
            return Text(f"{parts[0].at(TIGHT)}**2", POWER)
        sign, binding = _OPERATORS[op]
        if args[1].op == "constant" and _NUMBER.fullmatch(parts[1].code) and not args[0].truth:
            if binding == SUM and parts[1].binding == UNARY:
                sign, parts = "-" if op == "add" else "+", [parts[0], Text(parts[1].code[1:])]
            elif op == "multiply" and parts[0].binding > PRODUCT:
                parts = parts[::-1]
        left = parts[0].at(binding + (binding in (COMPARISON, POWER)))
        if binding in (SUM, PRODUCT) and args[0].truth and args[1].truth:
            left = f"1.0 * {parts[0].at(UNARY)}"
        return Text(f"{left} {sign} {parts[1].at(binding + 1)}", binding)

    def _key(self, key: Any, array: Node) -> str:
        if type(key) is tuple:
            return ", ".join(self._key(part, array) for part in key) or "()"
        if type(key) is slice:
            stop = None if len(array.shape) == 1 and key.stop == array.size and key.step is None else key.stop
            ends = [key.start or (None if key.step is None else key.start), stop, *filter(None, [key.step])]
            return ":".join("" if end is None else str(int(end)) for end in ends)
        return (
            self.stored(np.asarray(key))
            if isinstance(key, np.ndarray | list)
            else "..."
            if key is ...
            else str(key)
        )
