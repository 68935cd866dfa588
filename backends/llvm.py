"""Translates loops from a small part of Python to LLVM, which takes a tenth of the time that numba would.

The loops use integers, reals and flat arrays, of which `a[k:]` is a tail; `if`, `while`, and `for` over a
`range`, which falls only if its step is written with a minus. A name keeps its first type. No index or
dividend is negative, and what a loop writes never overlaps what else it is given.

A loop without a result is called through a table of 64-bit words: the address of `call_<name>`, then its
arguments. That routine returns where the next call is, so `run` follows a whole table until it gets zero.
"""

import ast
import struct
from typing import Any, NamedTuple

WHOLE, REAL, TRUTH, REALS, INDICES = "i64", "double", "i1", "reals", "indices"
_KINDS = {"int": WHOLE, "float": REAL, "bool": TRUTH, "None": "void", "Ints": INDICES, "Indices": INDICES}
_KINDS |= dict.fromkeys(("Reals", "Written", "Array"), REALS)
_ENTRIES = {REALS: REAL, INDICES: "i32"}
# For integers or truth values, and for reals.
_ARITHMETIC = {
    **{ast.Add: ("add nsw", "fadd"), ast.Sub: ("sub nsw", "fsub"), ast.Mult: ("mul nsw", "fmul")},
    **{ast.Div: ("", "fdiv"), ast.FloorDiv: ("udiv", ""), ast.Mod: ("urem", "")},
    **{ast.BitAnd: ("and", ""), ast.BitOr: ("or", "")},
}
_COMPARISONS = {
    **{ast.Lt: ("slt", "olt"), ast.LtE: ("sle", "ole"), ast.Gt: ("sgt", "ogt")},
    **{ast.GtE: ("sge", "oge"), ast.Eq: ("eq", "oeq"), ast.NotEq: ("ne", "une")},
}
_LIBRARY = {name: f"llvm.{name}.f64" for name in ("pow", "floor", "fabs", "sqrt", "exp", "log")}
_LIBRARY |= {"abs": "llvm.fabs.f64", "log1p": "log1p"}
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


def object_code(source: str, reorder: bool, llvm: Any, machine: Any) -> bytes:
    """If it may `reorder`, arithmetic is regrouped so that sums are vectorised."""
    loops = {node.name: node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)}
    functions = [_Function(loop, loops, reorder) for loop in loops.values()]
    declared = sorted(set().union(*(function.declared for function in functions)))
    module = llvm.parse_assembly("\n".join([*declared, *(f.text for f in functions), _CONTROL]))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # Most loops are short or wait for memory, so unrolling them would cost more than it saves.
    options.loop_unrolling = options.loop_interleaving = False
    options.loop_vectorization, options.slp_vectorization = True, not reorder
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _type(kind: str) -> str:
    return "ptr" if kind in _ENTRIES else kind


def _kinds(loop: Any) -> tuple[list[str], str]:
    return [_KINDS[arg.annotation.id] for arg in loop.args.args], _KINDS[ast.unparse(loop.returns)]


class _Value(NamedTuple):
    name: str
    kind: str

    def __str__(self) -> str:
        return f"{_type(self.kind)} {self.name}"


class _Function:
    """Every variable lives on the stack; the optimiser moves them to registers."""

    def __init__(self, loop: ast.FunctionDef, loops: dict[str, ast.FunctionDef], reorder: bool) -> None:
        self.loops, self.flags, self.count = loops, "contract" + " reassoc" * reorder, 0
        self.lines: list[str] = []
        self.variables: dict[str, str] = {}
        self.declared: set[str] = set()
        self.exits: list[tuple[str, str]] = []  # for `continue` and `break`
        kinds, self.result = _kinds(loop)
        for k, (arg, kind) in enumerate(zip(loop.args.args, kinds, strict=True)):
            self.assign(ast.Name(arg.arg), _Value(f"%a.{k}", kind))
        self.run(loop.body[ast.get_docstring(loop) is not None :])
        given = [f"{_type(kind)}{' noalias' * (kind in _ENTRIES)} %a.{k}" for k, kind in enumerate(kinds)]
        lines = [f"define internal {self.result} @loop.{loop.name}({', '.join(given)}) alwaysinline {{"]
        lines += [f'%"{name}" = alloca {_type(kind)}' for name, kind in self.variables.items()]
        lines += [*self.lines, "ret void\n}" if self.result == "void" else "}"]
        if self.result == "void":
            lines.append(f"define ptr @call_{loop.name}(ptr %at) {{")
            for k, kind in enumerate(kinds):
                lines.append(f"%p.{k} = getelementptr i64, ptr %at, i64 {k + 1}")
                lines.append(f"%a.{k} = load {_type(kind)}, ptr %p.{k}")
            lines.append(f"call void @loop.{loop.name}({', '.join(given)})")
            lines += [f"%next = getelementptr i64, ptr %at, i64 {len(kinds) + 1}", "ret ptr %next", "}"]
        self.text = "\n".join(lines)

    def made(self, instruction: str, kind: str) -> _Value:
        self.lines.append(f"%{(name := self.fresh())} = {instruction}")
        return _Value(f"%{name}", kind)

    def fresh(self) -> str:
        self.count += 1
        return f"v.{self.count}"

    def run(self, statements: list[Any]) -> None:
        for statement in statements:
            match statement:
                case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                    for target, found in zip(targets, list(map(self.value, values)), strict=True):
                        self.assign(target, found)
                case ast.Assign([target], value):
                    self.assign(target, self.value(value))
                case ast.AugAssign(target, operator, value):
                    self.assign(target, self.value(ast.BinOp(target, operator, value)))
                case ast.If(test, body, otherwise):
                    yes, no, after = self.fresh(), self.fresh(), self.fresh()
                    self.jump(test, yes, no)
                    for label, part in ((yes, body), (no, otherwise)):
                        self.lines.append(f"{label}:")
                        self.run(part)
                        self.lines.append(f"br label %{after}")
                    self.lines.append(f"{after}:")
                case ast.While(test, body, []):
                    self.repeat(test, body, [])
                case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                    count, end = ast.Name(self.fresh()), ast.Name(self.fresh())
                    self.assign(count, self.value(limits[0] if limits[1:] else ast.Constant(0)))
                    self.assign(end, self.value(limits[:2][-1]))
                    step = ast.AugAssign(count, ast.Add(), limits[2] if limits[2:] else ast.Constant(1))
                    falls = type(step.value) is ast.UnaryOp
                    going = ast.Compare(count, [ast.Gt() if falls else ast.Lt()], [end])
                    self.repeat(going, [ast.Assign([target], count), *body], [step])
                case ast.Continue() | ast.Break():
                    self.lines.append(f"br label %{self.exits[-1][type(statement) is ast.Break]}")
                    self.lines.append(f"{self.fresh()}:")
                case ast.Return(ast.expr() as value):
                    self.lines.append(f"ret {self.converted(self.value(value), self.result)}")
                case ast.Expr(ast.Call(ast.Name("add_product"), arguments)):
                    self.add_product(*map(self.value, arguments))
                case ast.Expr(ast.Call(ast.Name(name), arguments)):
                    self.lines.append(self.call(name, arguments))
                case _:
                    raise SyntaxError(f"cannot translate {ast.unparse(statement)}")

    def repeat(self, test: ast.expr, body: list[Any], step: list[Any]) -> None:
        top, inside, onward, after = (self.fresh() for _ in range(4))
        self.lines += [f"br label %{top}", f"{top}:"]
        self.jump(test, inside, after)
        self.lines.append(f"{inside}:")
        self.exits.append((onward, after))
        self.run(body)
        self.exits.pop()
        self.lines += [f"br label %{onward}", f"{onward}:"]
        self.run(step)
        self.lines += [f"br label %{top}", f"{after}:"]

    def jump(self, test: ast.expr, yes: str, no: str) -> None:
        match test:
            case ast.Compare(first, [sign, *signs], [second, *others]) if signs:
                halves: list[Any] = [ast.Compare(first, [sign], [second]), ast.Compare(second, signs, others)]
                self.jump(ast.BoolOp(ast.And(), halves), yes, no)
            case ast.BoolOp(connective, [*earlier, last]):
                for part in earlier:
                    onward = self.fresh()
                    self.jump(part, *((onward, no) if isinstance(connective, ast.And) else (yes, onward)))
                    self.lines.append(f"{onward}:")
                self.jump(last, yes, no)
            case _:
                value = self.value(test)
                truth = value if value.kind == TRUTH else self.compare(ast.NotEq, value, _Value("0", WHOLE))
                self.lines.append(f"br {truth}, label %{yes}, label %{no}")

    def assign(self, target: Any, value: _Value) -> None:
        if isinstance(target, ast.Name):
            place, kind = f'ptr %"{target.id}"', self.variables.setdefault(target.id, value.kind)
        else:
            address = self.address(target.value, target.slice)
            place, kind = str(address), _ENTRIES[address.kind]
        self.lines.append(f"store {self.converted(value, kind)}, {place}")

    def converted(self, value: _Value, kind: str) -> _Value:
        if value.kind == kind:
            return value
        ways = {(WHOLE, REAL): "sitofp", (TRUTH, REAL): "uitofp", (WHOLE, "i32"): "trunc"}
        ways |= {(TRUTH, WHOLE): "zext", (TRUTH, "i32"): "zext", ("i32", WHOLE): "sext"}
        return self.made(f"{ways[value.kind, kind]} {value} to {kind}", kind)

    def alike(self, *values: _Value) -> list[_Value]:
        kinds = [value.kind for value in values]
        kind = REAL if REAL in kinds else WHOLE if WHOLE in kinds else kinds[0]
        return [self.converted(value, kind) for value in values]

    def address(self, array: ast.expr, index: ast.expr) -> _Value:
        start = self.value(array)
        offset = self.value(index)
        return self.made(f"getelementptr inbounds {_ENTRIES[start.kind]}, {start}, {offset}", start.kind)

    def compare(self, sign: type, left: _Value, right: _Value) -> _Value:
        (left, right), (whole, real) = self.alike(left, right), _COMPARISONS[sign]  # type: ignore[index]
        test = f"fcmp {real}" if left.kind == REAL else f"icmp {whole}"
        return self.made(f"{test} {left}, {right.name}", TRUTH)

    def call(self, name: str, arguments: list[ast.expr]) -> str:
        kinds, result = _kinds(self.loops[name])
        given = (self.converted(self.value(arg), kind) for arg, kind in zip(arguments, kinds, strict=True))
        return f"call {result} @loop.{name}({', '.join(map(str, given))})"

    def value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(float(number)):
                return _Value("0x" + struct.pack(">d", number).hex(), REAL)
            case ast.Constant(int(number)):
                return _Value(str(int(number)), _KINDS[type(number).__name__])
            case ast.Name(name):
                return self.made(f'load {_type(self.variables[name])}, ptr %"{name}"', self.variables[name])
            case ast.Subscript(array, ast.Slice(ast.expr() as index, None, None)):
                return self.address(array, index)
            case ast.Subscript(array, index):
                address = self.address(array, index)
                entry = self.made(f"load {_ENTRIES[address.kind]}, {address}", _ENTRIES[address.kind])
                return entry if entry.kind == REAL else self.converted(entry, WHOLE)
            case ast.UnaryOp(ast.USub(), operand):
                value = self.value(operand)
                negated = f"fneg {value}" if value.kind == REAL else f"sub nsw i64 0, {value.name}"
                return self.made(negated, value.kind)
            case ast.BinOp(first, operator, second):
                left, right = self.alike(self.value(first), self.value(second))
                whole, real = _ARITHMETIC[type(operator)]
                if whole and left.kind != REAL:
                    return self.made(f"{whole} {left}, {right.name}", left.kind)
                left, right = self.converted(left, REAL), self.converted(right, REAL)
                return self.made(f"{real} {self.flags} {left}, {right.name}", REAL)
            case ast.Compare(first, [sign], [second]):
                return self.compare(type(sign), self.value(first), self.value(second))
            case ast.Compare() | ast.BoolOp():
                return self.value(ast.IfExp(node, ast.Constant(True), ast.Constant(False)))
            case ast.IfExp(test, first, second):
                chosen = ast.Name(self.fresh())
                self.run([ast.If(test, [ast.Assign([chosen], first)], [ast.Assign([chosen], second)])])
                return self.value(chosen)
            case ast.Call(ast.Name(name), arguments) if name in self.loops:
                return self.made(self.call(name, arguments), _kinds(self.loops[name])[1])
            case ast.Call(ast.Name(name), arguments):
                return self.built_in(name, self.alike(*map(self.value, arguments)))
        raise SyntaxError(f"cannot translate {ast.unparse(node)}")

    def built_in(self, name: str, values: list[_Value]) -> _Value:
        best, *others = values
        if name in ("min", "max"):
            for rival in others:
                is_better = self.compare(ast.Lt if name == "min" else ast.Gt, rival, best)
                best = self.made(f"select {is_better}, {rival}, {best}", best.kind)
            return best
        if name == "int":
            return self.made(f"fptosi {best} to i64", WHOLE)
        if name == "float":
            return self.converted(best, REAL)
        self.declared.add(f"declare double @{_LIBRARY[name]}({', '.join([REAL] * len(values))})")
        given = ", ".join(str(self.converted(value, REAL)) for value in values)
        return self.made(f"call double @{_LIBRARY[name]}({given})", REAL)

    def add_product(self, *values: _Value) -> None:
        """A call of the symbol `fpmodel_dgemm`. Fortran takes everything by reference."""
        tall, wide, depth, A, a_stride, B, kept, C, c_stride = values
        plain, transposed = (_Value(str(ord(letter)), "i8") for letter in "NT")
        one, arguments = self.value(ast.Constant(1.0)), []
        for value in plain, transposed, tall, wide, depth, one, A, a_stride, B, wide, kept, C, c_stride:
            if value.kind != REALS:
                cell = ast.Name(self.fresh())
                self.assign(cell, self.converted(value, "i32") if value.kind == WHOLE else value)
                value = _Value(f'%"{cell.id}"', REALS)
            arguments.append(str(value))
        self.declared.add(f"declare void @fpmodel_dgemm({', '.join(['ptr'] * len(arguments))})")
        self.lines.append(f"call void @fpmodel_dgemm({', '.join(arguments)})")
