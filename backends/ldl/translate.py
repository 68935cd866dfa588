"""Translates the loops to LLVM. This takes under a second, where numba would keep a first solve waiting.

The loops keep to a small part of Python: integers, reals and flat arrays, of which `a[k:]` is a tail; `if`,
`while` and `for` over a rising `range`. A name keeps its first type. No index or dividend is negative.
"""

import ast
from typing import Any

from llvmlite import ir

WHOLE, REAL, SHORT, BYTE = ir.IntType(64), ir.DoubleType(), ir.IntType(32), ir.IntType(8)
TYPES = {
    "int": WHOLE,
    "float": REAL,
    "Ints": SHORT.as_pointer(),
    "Reals": REAL.as_pointer(),
}
# For integers, and for reals.
ARITHMETIC = {
    ast.Add: ("add", "fadd"),
    ast.Sub: ("sub", "fsub"),
    ast.Mult: ("mul", "fmul"),
    ast.Div: ("", "fdiv"),
    ast.FloorDiv: ("udiv", ""),
    ast.Mod: ("urem", ""),
}
COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


def translate(sources: list[str], gemm: str) -> str:
    """A module with each function of the sources. It calls the symbol `gemm` for `add_product`."""
    module = ir.Module()
    ir.Function(module, ir.FunctionType(ir.VoidType(), [BYTE.as_pointer()] * 13), gemm)
    for source in sources:
        for node in ast.parse(source).body:
            if isinstance(node, ast.FunctionDef):
                _Function(module, node, gemm)
    return str(module)


class _Function:
    def __init__(self, module: ir.Module, node: Any, gemm: str) -> None:
        kinds = [TYPES[argument.annotation.id] for argument in node.args.args]
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), node.name)
        self.module, self.gemm = module, module.get_global(gemm)
        self.entry, body = ir.IRBuilder(function.append_basic_block()), function.append_basic_block()
        self.code = ir.IRBuilder(body)
        self.names: dict[str, Any] = {}
        for argument, value in zip(node.args.args, function.args, strict=True):
            if value.type.is_pointer:
                value.add_attribute("noalias")
            self.assign(ast.Name(argument.arg), value)
        self.run(node.body[1:] if ast.get_docstring(node) else node.body)
        self.code.ret_void()
        self.entry.branch(body)

    def run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                    for target, value in zip(targets, list(map(self.value, values)), strict=True):
                        self.assign(target, value)
                case ast.Assign([target], value):
                    self.assign(target, self.value(value))
                case ast.AugAssign(target, operator, value):
                    self.assign(target, self.value(ast.BinOp(target, operator, value)))
                case ast.If(test, body, otherwise):
                    with self.code.if_else(self.truth(test)) as branches:
                        for branch, part in zip(branches, (body, otherwise), strict=True):
                            with branch:
                                self.run(part)
                case ast.While(test, body, []):
                    head, inside, after = (self.code.append_basic_block() for _ in range(3))
                    self.code.branch(head)
                    self.code.position_at_end(head)
                    self.code.cbranch(self.truth(test), inside, after)
                    self.code.position_at_end(inside)
                    self.run(body)
                    self.code.branch(head)
                    self.code.position_at_end(after)
                case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                    count, end = (ast.Name(f"{name} {statement.lineno}") for name in ("count", "end"))
                    self.assign(count, self.value(limits[0]) if limits[1:] else WHOLE(0))
                    self.assign(end, self.value(limits[:2][-1]))
                    step = ast.AugAssign(count, ast.Add(), limits[2] if limits[2:] else ast.Constant(1))
                    test = ast.Compare(count, [ast.Lt()], [end])
                    self.run([ast.While(test, [ast.Assign([target], count), *body, step], [])])
                case ast.Expr(ast.Call(ast.Name("add_product"), arguments)):
                    self.add_product(*map(self.value, arguments))
                case _:
                    raise SyntaxError(f"cannot translate {ast.unparse(statement)}")

    def assign(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Name):
            if target.id not in self.names:
                self.names[target.id] = self.entry.alloca(value.type)
            self.code.store(value, self.names[target.id])
        else:
            place = self.address(target.value, target.slice)
            self.code.store(self.code.trunc(value, SHORT) if place.type == TYPES["Ints"] else value, place)

    def address(self, array: ast.expr, index: ast.expr) -> Any:
        return self.code.gep(self.value(array), [self.value(index)], inbounds=True)

    def truth(self, node: ast.expr) -> Any:
        value = self.value(node)
        return value if value.type == ir.IntType(1) else self.compare("!=", value, WHOLE(0))

    def real(self, value: Any) -> Any:
        return value if value.type == REAL else self.code.sitofp(value, REAL)

    def compare(self, sign: str, left: Any, right: Any) -> Any:
        if REAL in (left.type, right.type):
            return self.code.fcmp_ordered(sign, self.real(left), self.real(right))
        return self.code.icmp_signed(sign, left, right)

    def value(self, node: ast.expr) -> Any:
        code = self.code
        match node:
            case ast.Constant(number):
                return REAL(number) if isinstance(number, float) else WHOLE(number)
            case ast.Name(name):
                return code.load(self.names[name])
            case ast.Subscript(array, ast.Slice(ast.expr() as index, None, None)):
                return self.address(array, index)
            case ast.Subscript(array, index):
                entry = code.load(self.address(array, index))
                return code.sext(entry, WHOLE) if entry.type == SHORT else entry
            case ast.UnaryOp(ast.USub(), operand):
                return self.value(ast.BinOp(ast.Constant(0), ast.Sub(), operand))
            case ast.BinOp(first, operator, second):
                left, right, (whole, real) = self.value(first), self.value(second), ARITHMETIC[type(operator)]
                if whole and REAL not in (left.type, right.type):
                    return getattr(code, whole)(left, right, flags=() if whole[0] == "u" else ("nsw",))
                # Sums may be reordered, so that they are vectorised.
                return getattr(code, real)(self.real(left), self.real(right), flags=("contract", "reassoc"))
            case ast.Compare(first, [sign], [second]):
                return self.compare(COMPARISONS[type(sign)], self.value(first), self.value(second))
            case ast.Compare(first, [sign, *signs], [second, *others]):
                parts: list[ast.expr] = [
                    ast.Compare(first, [sign], [second]),
                    ast.Compare(second, signs, others),
                ]
                return self.value(ast.BoolOp(ast.And(), parts))
            case ast.BoolOp(operator, [first, *others]):
                settled = ast.Name(f"truth {id(node)}")
                self.assign(settled, truth := self.truth(first))
                with code.if_then(truth if isinstance(operator, ast.And) else code.not_(truth)):
                    self.assign(
                        settled, self.truth(ast.BoolOp(operator, others) if others[1:] else others[0])
                    )
                return code.load(self.names.pop(settled.id))
            case ast.IfExp(test, first, second):
                chosen = ast.Name(f"choice {id(node)}")
                self.run([ast.If(test, [ast.Assign([chosen], first)], [ast.Assign([chosen], second)])])
                return code.load(self.names.pop(chosen.id))
            case ast.Call(ast.Name("min" | "max" as name), arguments):
                best, *rivals = map(self.value, arguments)
                for rival in rivals:
                    best = code.select(self.compare("<" if name == "min" else ">", rival, best), rival, best)
                return best
            case ast.Call(ast.Name("abs"), [argument]):
                return code.call(self.module.declare_intrinsic("llvm.fabs", [REAL]), [self.value(argument)])
            case ast.Call(ast.Name("float"), [argument]):
                return self.real(self.value(argument))
        raise SyntaxError(f"cannot translate {ast.unparse(node)}")

    def add_product(self, *values: Any) -> None:
        tall, wide, depth, A, a_stride, B, kept, C, c_stride = values
        plain, transposed = BYTE(ord("N")), BYTE(ord("T"))
        arguments = []
        for value in plain, transposed, tall, wide, depth, REAL(1.0), A, a_stride, B, wide, kept, C, c_stride:
            if not value.type.is_pointer:  # Fortran takes everything by reference
                number = self.code.trunc(value, SHORT) if value.type == WHOLE else value
                self.code.store(number, value := self.entry.alloca(number.type))
            arguments.append(self.code.bitcast(value, BYTE.as_pointer()))
        self.code.call(self.gemm, arguments)
