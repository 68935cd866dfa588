"""Writes a lowered Program as C99: its scalar loops, its tables, and the calls."""

import ast
import math
from collections.abc import Iterator
from typing import Any

from fpmodel.program.lowering import Exit, Lowered, Section

from .scalar import INDICES, MATHEMATICS, REAL, REALS, TRUTH, WHOLE, WRITTEN, Loop, kind_of, with_callees

_LOCALS = {
    REAL: "double ",
    WHOLE: "int ",
    WRITTEN: "double *",
    REALS: "const double *",
    INDICES: "const int *",
}
_PARAMETERS = {**_LOCALS, WRITTEN: "double *restrict "}
_SIGNS: dict[Any, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "/", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.And: "&&", ast.Or: "||"},
}
_ARRAYS = ("w", "numbers", "indices")
WIDTH = 110
_PREAMBLE = """#include <math.h>

#ifdef __FAST_MATH__
#error "This code relies on NaN and infinity, so compile it without -ffast-math."
#endif
#ifdef __GNUC__
#define APART __attribute__((noinline))
#else
#define APART
#endif"""


def comment(text: str) -> str:
    """Plain ASCII that cannot end the comment, whatever the text holds."""
    text = text.replace("–", "-").replace("×", "x").replace("…", "...")
    text = text.encode("unicode_escape").decode("ascii")
    return "/* " + text.replace("*/", "* /").replace("/*", "/ *").replace("?", "? ").rstrip() + " */"


def program_text(lowered: Lowered) -> str:
    """Defines `reset(w)` and `run(w)`, where w is the workspace."""
    names = dict.fromkeys(call[0] for call in _calls([*lowered.reset, *lowered.body]))
    parts = [_function(loop) for loop in with_callees(list(names))]
    used = {
        word[0] for call in _calls([*lowered.reset, *lowered.body]) for word in call if type(word) is tuple
    }
    tables = (
        (1, "double", map(_real, lowered.constants.tolist())),
        (2, "int", map(str, lowered.indices.tolist())),
    )
    parts += [_table(f"static const {kind} {_ARRAYS[k]}[]", items) for k, kind, items in tables if k in used]
    for name, body in (("reset", lowered.reset), ("run", lowered.body)):
        parts.append(
            "\n".join(
                [f"static void {name}(double *w)", "{", "    (void)w;", *_indented(_section(body)), "}"]
            )
        )
    return "\n\n".join([_PREAMBLE, *parts])


def _calls(body: list[Any]) -> Iterator[tuple[Any, ...]]:
    for item in body:
        if type(item) is Section:
            yield from _calls(item.body)
        elif type(item) is tuple:
            yield item


def _indented(lines: Any) -> list[str]:
    return ["    " + line for line in lines]


def _real(value: float) -> str:
    if math.isfinite(value):
        return repr(value).removesuffix(".0") if 0 < abs(value) < 1e9 else repr(value)
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def _table(head: str, items: Iterator[str]) -> str:
    lines = ["   "]
    for item in items:
        if len(lines[-1]) + len(item) + 2 > WIDTH:
            lines.append("   ")
        lines[-1] += f" {item},"
    return "\n".join([f"{head} = {{", *lines, "};"])


def _section(body: list[Any]) -> Iterator[str]:
    for item in body:
        if type(item) is tuple:
            words = (f"{_ARRAYS[w[0]]} + {w[1]}" if type(w) is tuple else str(w) for w in item[1:])
            yield f"op_{item[0]}({', '.join(words)});"
        elif type(item) is Exit:
            yield f"if ({_ARRAYS[item.unless[0]]}[{item.unless[1]}] == 0) break;"
        elif type(item) is not Section:
            yield comment(item)
        elif item.repeats:
            yield from ["for (;;) {", *_indented(_section(item.body)), "}"]
        else:
            space, offset = item.body[0].unless
            yield from [f"if ({_ARRAYS[space]}[{offset}] != 0) {{", *_indented(_section(item.body[1:])), "}"]


def _function(loop: Loop) -> str:
    parameters = ", ".join(_PARAMETERS[loop.kinds[name]] + name for name in loop.parameters)
    variables = [
        f"{_LOCALS[kind]}{name};" for name, kind in loop.kinds.items() if name not in loop.parameters
    ]
    # Inlining a thousand calls would take minutes to compile, and gain nothing.
    head = f"static {'inline' if loop.name in _HELPERS else 'APART'} {_LOCALS.get(loop.returns, 'void ')}"
    return "\n".join(
        [f"{head}op_{loop.name}({parameters})", "{", *_indented([*variables, *_block(loop.body, loop)]), "}"]
    )


_HELPERS = {
    "unbroken",
    "inner",
    "add_multiple",
    "sparse_inner",
    "add_sparse_multiple",
    "larger",
    "safe_pivot",
}


def _block(body: list[ast.stmt], loop: Loop) -> Iterator[str]:
    for node in body:
        match node:
            case ast.Assign([target], value):
                yield f"{_text(target, loop)} = {_text(value, loop)};"
            case ast.AugAssign(target, op, value):
                yield f"{_text(target, loop)} {_SIGNS[type(op)]}= {_text(value, loop)};"
            case ast.For(ast.Name(name), ast.Call(_, ends), inner) if type(ends[-1]) is not ast.IfExp:
                first = _text(ends[0], loop) if len(ends) > 1 else "0"
                yield f"for ({name} = {first}; {name} < {_text(ends[-1], loop)}; {name}++) {{"
                yield from [*_indented(_block(inner, loop)), "}"]
            case ast.While(condition, inner):
                yield from [f"while ({_text(condition, loop)}) {{", *_indented(_block(inner, loop)), "}"]
            case ast.If(condition, inner, otherwise):
                yield from [f"if ({_text(condition, loop)}) {{", *_indented(_block(inner, loop))]
                yield from ["} else {", *_indented(_block(otherwise, loop)), "}"] if otherwise else ["}"]
            case ast.Return(value) if value:
                yield f"return {_text(value, loop)};"
            case ast.Expr(value):
                yield f"{_text(value, loop)};"
            case _:
                raise NotImplementedError(ast.unparse(node))


def _text(node: ast.expr, loop: Loop) -> str:
    def part(inner: ast.expr) -> str:
        compound = isinstance(inner, ast.BinOp | ast.Compare | ast.BoolOp | ast.IfExp | ast.UnaryOp)
        return f"({_text(inner, loop)})" if compound else _text(inner, loop)

    match node:
        case ast.Constant(value):
            return repr(value)
        case ast.Name(name):
            return name
        case ast.Subscript(array, ast.Slice(start)) if start:
            return f"{part(array)} + {part(start)}"
        case ast.Subscript(array, index):
            return f"{part(array)}[{_text(index, loop)}]"
        case ast.UnaryOp(ast.USub(), operand):
            return f"-{part(operand)}"
        case ast.BinOp(left, op, right):
            assert not (isinstance(op, ast.Div) and kind_of(node, loop.kinds) in (WHOLE, TRUTH))
            return f"{part(left)} {_SIGNS[type(op)]} {part(right)}"
        case ast.Compare(left, [comparison], [right]):
            return f"{part(left)} {_SIGNS[type(comparison)]} {part(right)}"
        case ast.BoolOp(connective, values):
            return f" {_SIGNS[type(connective)]} ".join(map(part, values))
        case ast.IfExp(condition, chosen, otherwise):
            return f"{part(condition)} ? {part(chosen)} : {part(otherwise)}"
        case ast.Call(ast.Name("int"), [arg]):
            return f"(int){part(arg)}"
        case ast.Call(ast.Name(name), args):
            return f"{'op_' * (name not in MATHEMATICS)}{name}({', '.join(_text(arg, loop) for arg in args)})"
    raise NotImplementedError(ast.unparse(node))
