"""Writes the scalar loops in LLVM's language, with a dispatcher that runs a table of calls to them.

A table holds 64-bit words: a routine's address, then its arguments. Each routine returns where the next
call is, and zero at the end. So the code holds no sizes or data, and serves every program.
"""

import ast
import struct
from typing import Any

from .scalar import (
    INDICES,
    MATHEMATICS,
    REAL,
    REALS,
    TRUTH,
    WHOLE,
    WRITTEN,
    Loop,
    elementwise_names,
    kind_of,
    loop_named,
    with_callees,
    written_names,
)

_TYPES = {REAL: "double", WHOLE: "i64", TRUTH: "i1", WRITTEN: "ptr", REALS: "ptr", INDICES: "ptr"}
_ARITHMETIC = {
    REAL: {ast.Add: "fadd contract", ast.Sub: "fsub contract", ast.Mult: "fmul contract", ast.Div: "fdiv"},
    WHOLE: {
        ast.Add: "add nsw",
        ast.Sub: "sub nsw",
        ast.Mult: "mul nsw",
        ast.FloorDiv: "sdiv",
        ast.Mod: "srem",
    },
    TRUTH: {ast.BitAnd: "and", ast.BitOr: "or"},
}
_COMPARISONS = {
    ast.Lt: ("olt", "slt"),
    ast.LtE: ("ole", "sle"),
    ast.Gt: ("ogt", "sgt"),
    ast.GtE: ("oge", "sge"),
    ast.Eq: ("oeq", "eq"),
    ast.NotEq: ("une", "ne"),
}
_CONTROL = """
define void @run(ptr %table) {
entry:
  br label %call
call:
  %at = phi ptr [%table, %entry], [%next, %call]
  %routine = load ptr, ptr %at
  %next = call ptr %routine(ptr %at)
  %ended = icmp eq ptr %next, null
  br i1 %ended, label %end, label %call
end:
  ret void
}
define ptr @call_jump(ptr %at) {
  %word = getelementptr i64, ptr %at, i64 1
  %target = load ptr, ptr %word
  ret ptr %target
}
define ptr @call_jump_unless(ptr %at) {
  %first = getelementptr i64, ptr %at, i64 1
  %second = getelementptr i64, ptr %at, i64 2
  %onward = getelementptr i64, ptr %at, i64 3
  %target = load ptr, ptr %first
  %place = load ptr, ptr %second
  %condition = load double, ptr %place
  %holds = fcmp une double %condition, 0.0
  %next = select i1 %holds, ptr %onward, ptr %target
  ret ptr %next
}
"""


def compiled(llvm: Any, machine: Any) -> bytes:
    module = llvm.parse_assembly(_module_text())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # The loops are short, so unrolling them would cost more than it saves.
    options.loop_unrolling = options.loop_interleaving = False
    options.loop_vectorization = options.slp_vectorization = True
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _module_text() -> str:
    names = [name for name in written_names() + elementwise_names() if not loop_named(name).returns]
    declared = [
        f"declare double @{_library_name(name)}({', '.join(['double'] * count)})"
        for name, count in MATHEMATICS.items()
    ]
    bodies = [_Function(loop).text for loop in with_callees(names)]
    routines = [
        _routine(loop_named(name)) for name in names if REAL not in _parameter_kinds(loop_named(name))
    ]
    return "\n".join([*declared, *bodies, *routines, _CONTROL])


def _library_name(name: str) -> str:
    return name if name == "log1p" else f"llvm.{name}.f64"


def _parameter_kinds(loop: Loop) -> list[str]:
    return [loop.kinds[name] for name in loop.parameters]


def _routine(loop: Loop) -> str:
    lines, types = [f"define ptr @call_{loop.name}(ptr %at) {{"], [_TYPES[k] for k in _parameter_kinds(loop)]
    for k, kind in enumerate(types):
        lines += [f"%p{k} = getelementptr i64, ptr %at, i64 {k + 1}", f"%a{k} = load {kind}, ptr %p{k}"]
    lines.append(f"call void @loop.{loop.name}({', '.join(f'{kind} %a{k}' for k, kind in enumerate(types))})")
    return "\n".join(
        [*lines, f"%next = getelementptr i64, ptr %at, i64 {len(types) + 1}", "ret ptr %next", "}"]
    )


class _Function:
    """Every variable lives on the stack; the optimiser moves them to registers."""

    def __init__(self, loop: Loop) -> None:
        self.kinds, self.returns, self.count = loop.kinds, loop.returns, 0
        parameters = ", ".join(
            f"{_TYPES[kind]}{' noalias' * (kind == WRITTEN)} %{name}.given"
            for name, kind in zip(loop.parameters, _parameter_kinds(loop), strict=True)
        )
        result = _TYPES.get(loop.returns, "void")
        self.lines = [f"define internal {result} @loop.{loop.name}({parameters}) alwaysinline {{"]
        self.lines += [f"%{name} = alloca {_TYPES[kind]}" for name, kind in self.kinds.items()]
        self.lines += [f"store {_TYPES[self.kinds[p]]} %{p}.given, ptr %{p}" for p in loop.parameters]
        self.statements(loop.body)
        self.text = "\n".join([*self.lines, "}" if loop.returns else "ret void\n}"])

    def value(self, instruction: str) -> str:
        self.count += 1
        self.lines.append(f"%v.{self.count} = {instruction}")
        return f"%v.{self.count}"

    def labels(self, count: int) -> list[str]:
        self.count += count
        return [f"l.{self.count - k}" for k in range(count)]

    def statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            self.statement(statement)

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([target], value):
                kind = kind_of(target, self.kinds)
                self.lines.append(f"store {_TYPES[kind]} {self.of(value, kind)}, ptr {self.address(target)}")
            case ast.AugAssign(target, op, value):
                self.statement(ast.Assign([target], ast.BinOp(target, op, value)))
            case ast.For(ast.Name(name) as counter, ast.Call(_, ends), body):
                self.statement(ast.Assign([counter], ends[0] if len(ends) > 1 else ast.Constant(0)))
                end, (test, inside, after) = self.of(ends[-1], WHOLE), self.labels(3)
                self.lines += [f"br label %{test}", f"{test}:"]
                going = self.value(f"icmp slt i64 {self.value(f'load i64, ptr %{name}')}, {end}")
                self.lines += [f"br i1 {going}, label %{inside}, label %{after}", f"{inside}:"]
                self.statements([*body, ast.AugAssign(counter, ast.Add(), ast.Constant(1))])
                self.lines += [f"br label %{test}", f"{after}:"]
            case ast.While(condition, body):
                test, inside, after = self.labels(3)
                self.lines += [f"br label %{test}", f"{test}:"]
                self.jump(condition, inside, after)
                self.lines.append(f"{inside}:")
                self.statements(body)
                self.lines += [f"br label %{test}", f"{after}:"]
            case ast.If(condition, body, otherwise):
                yes, no, after = self.labels(3)
                self.jump(condition, yes, no)
                for label, part in ((yes, body), (no, otherwise)):
                    self.lines.append(f"{label}:")
                    self.statements(part)
                    self.lines.append(f"br label %{after}")
                self.lines.append(f"{after}:")
            case ast.Return(value) if value:
                self.lines.append(f"ret {_TYPES[self.returns]} {self.of(value, self.returns)}")
            case ast.Expr(ast.Call(ast.Name(name), args)):
                self.lines.append(f"call void @loop.{name}({self.arguments(name, args)})")
            case _:
                raise NotImplementedError(ast.unparse(node))

    def jump(self, condition: ast.expr, yes: str, no: str) -> None:
        if not isinstance(condition, ast.BoolOp):
            self.lines.append(f"br i1 {self.of(condition, TRUTH)}, label %{yes}, label %{no}")
            return
        for part in condition.values[:-1]:
            (onward,) = self.labels(1)
            self.jump(part, *((onward, no) if isinstance(condition.op, ast.And) else (yes, onward)))
            self.lines.append(f"{onward}:")
        self.jump(condition.values[-1], yes, no)

    def arguments(self, callee: str, args: list[ast.expr]) -> str:
        kinds = _parameter_kinds(loop_named(callee))
        return ", ".join(
            f"{_TYPES[kind]} {self.of(arg, kind)}" for arg, kind in zip(args, kinds, strict=True)
        )

    def address(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name):
            return f"%{node.id}"
        assert isinstance(node, ast.Subscript)
        index = node.slice.lower if isinstance(node.slice, ast.Slice) else node.slice
        assert index is not None
        entry = "i32" if kind_of(node.value, self.kinds) == INDICES else "double"
        return self.value(f"getelementptr inbounds {entry}, ptr {self.of(node.value)}, i64 {self.of(index)}")

    def of(self, node: ast.expr, wanted: str = "") -> str:
        kind = kind_of(node, self.kinds)
        value = self.expression(node, kind)
        if wanted == REAL != kind:
            return self.value(f"{'uitofp' if kind == TRUTH else 'sitofp'} {_TYPES[kind]} {value} to double")
        return value

    def expression(self, node: ast.expr, kind: str) -> str:
        match node:
            case ast.Constant(value):
                return "0x" + struct.pack(">d", value).hex() if kind == REAL else str(value)
            case ast.Subscript(_, ast.Slice()):
                return self.address(node)
            case ast.Subscript() if kind == WHOLE:
                return self.value(f"sext i32 {self.value(f'load i32, ptr {self.address(node)}')} to i64")
            case ast.Name() | ast.Subscript():
                return self.value(f"load {_TYPES[kind]}, ptr {self.address(node)}")
            case ast.UnaryOp(ast.USub(), operand):
                return self.value(f"{'fneg double' if kind == REAL else 'sub i64 0,'} {self.of(operand)}")
            case ast.BinOp(left, op, right):
                operands = f"{self.of(left, kind)}, {self.of(right, kind)}"
                return self.value(f"{_ARITHMETIC[kind][type(op)]} {_TYPES[kind]} {operands}")
            case ast.Compare(left, [comparison], [right]):
                common = kind_of(ast.BinOp(left, ast.Sub(), right), self.kinds)
                real, whole = _COMPARISONS[type(comparison)]
                test = f"fcmp {real} double" if common == REAL else f"icmp {whole} i64"
                return self.value(f"{test} {self.of(left, common)}, {self.of(right, common)}")
            case ast.IfExp(condition, chosen, otherwise):
                sides = ", ".join(f"{_TYPES[kind]} {self.of(side, kind)}" for side in (chosen, otherwise))
                return self.value(f"select i1 {self.of(condition)}, {sides}")
            case ast.Call(ast.Name("int"), [arg]):
                return self.value(f"fptosi double {self.of(arg)} to i64")
            case ast.Call(ast.Name(name), args) if name in MATHEMATICS:
                operands = ", ".join(f"double {self.of(arg, REAL)}" for arg in args)
                return self.value(f"call double @{_library_name(name)}({operands})")
            case ast.Call(ast.Name(name), args):
                return self.value(f"call {_TYPES[kind]} @loop.{name}({self.arguments(name, args)})")
        raise NotImplementedError(ast.unparse(node))
