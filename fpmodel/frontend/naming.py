"""Short names for the user's expressions, for plans and messages."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

LONGEST = 70
DEEPEST = 40

# How tightly an operator binds, and so how tightly its operands must.
SUM, PRODUCT, POWER, TIGHT = range(4)
OPERATORS = {"multiply": "*", "MulExpression": "@", "DivExpression": "/"}
RELATIONS = {"Zero": "== 0", "NonNeg": ">= 0", "NonPos": "<= 0"}
FUNCTIONS = {
    "Sum": "sum",
    "Trace": "trace",
    "Prod": "prod",
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "diag_vec": "diag",
    "diag_mat": "diag",
    "SuppFuncAtom": "suppfunc",
}
STACKS = ("Hstack", "Vstack", "Concatenate")

# Text, or a node with the binding that its place asks for.
Token = str | tuple[Any, int]


def short_name(item: Any, longest: int = LONGEST) -> str:
    """An expression or constraint on one line, as a user writes it. Unnamed arrays show their shapes."""
    text = ""
    for part in _texts(item, SUM, 0):
        text += part
        if len(text) > 2 * longest:
            break
    text = " ".join(text.split())
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _texts(node: Any, binding: int, depth: int) -> Iterator[str]:
    """Lazily, so that a sum of 10,000 terms costs no more than its beginning."""
    own, tokens = _spelling(node) if depth < DEEPEST else (TIGHT, ["…"])
    for token in ["(", *tokens, ")"] if own < binding else tokens:
        yield from [token] if isinstance(token, str) else _texts(token[0], token[1], depth + 1)


def _kind(node: Any) -> str:
    return type(node).__name__.removesuffix("Approx")


def _bare(node: Any) -> Any:
    """Without the broadcasting, flattening and wrapping that cvxpy adds by itself."""
    while not getattr(node, "label", None):
        kind = _kind(node)
        flattens = kind == "reshape" and node.ndim == 1 and node.args[0].ndim <= 1
        if not (flattens or kind in ("Promote", "broadcast_to") or kind.endswith("_wrap")):
            break
        node = node.args[0]
    return node


def _number(node: Any) -> Any:
    """The value of an unnamed constant with one entry; otherwise None."""
    node = _bare(node)
    plain = isinstance(node, cp.Constant) and node._name is None and node.size == 1 and not node._sparse
    return node.value.item() + 0.0 if plain else None


def _call(name: str, args: list[Any], *settings: str) -> tuple[int, list[Token]]:
    tokens: list[Token] = [token for arg in args for token in (", ", (arg, SUM))]
    tokens = ["[", *tokens[1:], "]"] if name.capitalize() in STACKS else tokens[1:]
    return TIGHT, [f"{name}(", *tokens, *(f", {setting}" for setting in settings), ")"]


def _spelling(node: Any) -> tuple[int, list[Token]]:
    node = _bare(node)
    kind, args = _kind(node), getattr(node, "args", [])
    if label := getattr(node, "label", None):
        return TIGHT, [str(label)]
    if isinstance(node, cp.Constant) and node._name is None:
        if (number := _number(node)) is None:
            return TIGHT, [f"[{'×'.join(map(str, node.shape))}]"]
        return SUM if isinstance(number, complex) else PRODUCT if number < 0 else TIGHT, [f"{number:.4g}"]
    if kind == "MatrixFreeProduct":
        return _call(node._title, args)
    if not (args and type(node).__module__.startswith("cvxpy.")):
        return TIGHT, [node.name() if isinstance(node, cp.Expression) else str(node)]
    if isinstance(node, cp.Constraint):
        return _constraint(node, kind)
    if kind == "AddExpression":
        return _sum(args)
    if kind == "NegExpression":
        return PRODUCT, ["-", (args[0], PRODUCT)]
    if kind in OPERATORS:
        return PRODUCT, [(args[0], PRODUCT), f" {OPERATORS[kind]} ", (args[1], POWER)]
    if kind in ("index", "special_index"):
        return TIGHT, [(args[0], TIGHT), f"[{_key(node.get_data()[-1])}]"]
    if kind == "transpose" and node.axes is None:
        return TIGHT, [(args[0], TIGHT), ".T"]
    if kind == "PartialProblem":
        return _call("partial_optimize", [args[0].objective.expr])
    return _function(node, kind)


def _sum(terms: list[Any]) -> tuple[int, list[Token]]:
    tokens: list[Token] = []
    for term in map(_bare, terms[:LONGEST]):
        number = _number(term)
        if _kind(term) == "NegExpression" and tokens and not term.label:
            tokens += [" - ", (term.args[0], PRODUCT)] if _number(term.args[0]) != 0 else []
        elif isinstance(number, float) and number < 0 and tokens:
            tokens += [f" - {-number:.4g}"]
        elif number != 0:
            tokens += [" + "] * bool(tokens) + [(term, SUM)]
    return SUM, tokens or ["0"]


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = [key.start, key.stop] + [key.step] * (key.step is not None)
        return ":".join("" if end is None else str(end) for end in ends)
    if isinstance(key, list | np.ndarray):
        return str(np.asarray(key).tolist()) if np.size(key) <= 4 else "…"
    return "..." if key is Ellipsis else str(key)


def _exponent(value: Any) -> str:
    if isinstance(value, cp.Expression):
        return short_name(value)
    return f"{float(value) if isinstance(value, Fraction) else value:.4g}"


def _function(node: Any, kind: str) -> tuple[int, list[Token]]:
    args, axis = node.args, getattr(node, "axis", None)
    along = [f"axis={axis}"] * (axis is not None and args[0].ndim > 1)
    if kind == "Power":
        exponent = _exponent(node.p)
        if exponent in ("0.5", "-1"):
            return _call("sqrt" if exponent == "0.5" else "inv_pos", args)
        return POWER, [(args[0], TIGHT), f"**{exponent}"]
    if kind == "Pnorm":
        if node.p == 2 and _kind(args[0]) == "reshape" and args[0].ndim < args[0].args[0].ndim:
            return _call("norm", args[0].args, "'fro'")
        return _call("norm", args, *[_exponent(node.p)] * (node.p != 2), *along)
    if kind == "quad_over_lin" and _number(args[1]) == 1:
        return _call("sum_squares", args[:1], *along)
    if kind == "maximum" and len(args) == 2 and _number(args[1]) == 0:
        return _call("pos", args[:1])
    if kind == "huber":
        return _call(kind, [*args, node.M])
    if kind == "reshape":
        return _call("vec", args) if node.ndim == 1 else _call(kind, args, str(tuple(map(int, node.shape))))
    count = [_exponent(node.k)] if kind.endswith("sum_largest") else []
    return _call(
        kind.lower() if kind in STACKS else FUNCTIONS.get(kind, kind), args[:LONGEST], *count, *along
    )


def _constraint(node: Any, kind: str) -> tuple[int, list[Token]]:
    sides = [(arg, SUM) for arg in node.args]
    if kind == "Inequality":
        # cvxpy turns x >= 0 round. Data on the left is the sign of that.
        turned = node.args[0].is_constant() and not node.args[1].is_constant()
        return SUM, [sides[1], " >= ", sides[0]] if turned else [sides[0], " <= ", sides[1]]
    if kind == "Equality":
        return SUM, [sides[0], " == ", sides[1]]
    if kind == "PSD" or kind in RELATIONS:
        return SUM, [sides[0], " " + RELATIONS.get(kind, ">> 0")]
    return _call(kind, node.args)
