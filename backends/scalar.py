"""The scalar loops as one source, and as the typed syntax trees that C is written from."""

import ast
import re
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

from fpmodel.program import ldl_loops, loops

REAL, WHOLE, TRUTH = "float", "int", "bool"
WRITTEN, REALS, INDICES = "Written", "Reals", "Indices"
MATHEMATICS = {"pow", "floor", "fabs", "sqrt", "exp", "log", "log1p"}


class Loop(NamedTuple):
    name: str
    parameters: list[str]
    kinds: dict[str, str]  # of the parameters, and then of the local variables
    body: list[ast.stmt]
    returns: str  # the kind of its result, if it has one
    callees: list[str]


@cache
def whole_source() -> str:
    """Every loop. An elementwise one's name tells whether each operand is a vector or a single number."""
    names = [
        f"{op}_{''.join(way)}"
        for op, formula in loops.FORMULAS.items()
        for way in product("vs", repeat=len(_operands(formula)))
        if "v" in way
    ]
    written = (Path(str(module.__file__)).read_text("utf-8") for module in (loops, ldl_loops))
    return "\n".join([*written, *map(_elementwise_source, names)])


def _operands(formula: str) -> list[str]:
    return sorted(set(re.findall(r"\b[abc]\b", formula)))


def _elementwise_source(name: str) -> str:
    op, way = name.rsplit("_", 1)
    operands = _operands(loops.FORMULAS[op])
    parameters = ", ".join(f"{x}_at: Reals" for x in operands)
    reads = "; ".join(f"{x} = {x}_at[{'i' if w == 'v' else 0}]" for x, w in zip(operands, way, strict=True))
    head = f"def {name}(out: Written, {parameters}, n: int) -> None:"
    return f"{head}\n for i in range(n):\n  {reads}\n  out[i] = {loops.FORMULAS[op]}"


@cache
def _written() -> dict[str, ast.FunctionDef]:
    return {f.name: f for f in ast.parse(whole_source()).body if isinstance(f, ast.FunctionDef)}


@cache
def loop_named(name: str) -> Loop:
    tree = _written()[name]
    assert tree.returns
    kinds = {arg.arg: ast.unparse(arg.annotation or tree) for arg in tree.args.args}
    parameters, body = list(kinds), tree.body[ast.get_docstring(tree) is not None :]
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.For | ast.Assign)]
    for node in sorted(nodes, key=lambda node: (node.lineno, node.col_offset)):
        target = node.target if isinstance(node, ast.For) else node.targets[0]
        if isinstance(target, ast.Name) and target.id not in kinds:
            kinds[target.id] = WHOLE if isinstance(node, ast.For) else kind_of(node.value, kinds)
    called = (ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call))
    callees = [callee for callee in dict.fromkeys(called) if callee in _written()]
    return Loop(name, parameters, kinds, body, ast.unparse(tree.returns).replace("None", ""), callees)


def with_callees(names: list[str]) -> list[Loop]:
    """Each after those that it calls."""
    found: dict[str, Loop] = {}
    for name in names:
        loop = loop_named(name)
        found |= {callee.name: callee for callee in with_callees(loop.callees)} | {name: loop}
    return list(found.values())


def kind_of(node: ast.expr, kinds: dict[str, str]) -> str:
    match node:
        case ast.Constant(value):
            return type(value).__name__
        case ast.Name(name):
            return kinds[name]
        case ast.Subscript(array, ast.Slice()):
            return kind_of(array, kinds)
        case ast.Subscript(array):
            return WHOLE if kind_of(array, kinds) == INDICES else REAL
        case ast.Compare() | ast.BoolOp() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return TRUTH
        case ast.BinOp(left, _, right) | ast.IfExp(_, left, right):
            return WHOLE if kind_of(left, kinds) == kind_of(right, kinds) == WHOLE else REAL
        case ast.UnaryOp(_, operand):
            return kind_of(operand, kinds)
        case ast.Call(ast.Name(name)):
            return WHOLE if name == "int" else REAL if name in MATHEMATICS else loop_named(name).returns
    raise NotImplementedError(ast.unparse(node))
