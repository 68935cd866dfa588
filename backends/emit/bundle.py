"""Gathers the source that a piece of code needs, down to single methods and table entries."""

import ast
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from .source import Module, Symbol, attribute_names, load, uses

OWN_PACKAGES = ("fpmodel", __name__.partition(".")[0])
WEAK, FULL = 1, 2


class Bundle(NamedTuple):
    imports: str
    front: str  # the code that was given
    library: str  # what it needs, module by module


def own_class(instance: Any) -> type:
    """The nearest class of fpmodel itself, of which a back end may have made a faster subclass."""
    return next(
        kind for kind in type(instance).__mro__ if kind.__module__.startswith(("fpmodel.", __package__))
    )


def bundle(front: str, needed: list[Any], taken: set[str]) -> Bundle:
    """`front` may mention the classes and functions in `needed`. The library gives way to `taken` names."""
    root = Module("", front)
    root.imports = {thing.__name__: [Symbol(thing.__module__, thing.__name__)] for thing in needed}
    return _Shaker(root, taken).bundle()


def _is_own(module: str) -> bool:
    return module.partition(".")[0] in ("", *OWN_PACKAGES)


class _Part(NamedTuple):
    """A member of a class, or a table's entry for a class."""

    module: Module
    nodes: list[ast.AST]
    owner: Symbol
    method: str | None


class _Shaker:
    """A class that is only tested for keeps no methods. Any other keeps those whose names are mentioned."""

    def __init__(self, root: Module, taken: set[str]) -> None:
        self.root, self.taken = root, taken
        self.levels: dict[Symbol, int] = {}
        self.outside: dict[Symbol, set[str]] = {}  # what is imported, and under which names
        self.mentioned: set[str] = set()
        self.kept: set[ast.AST] = set()
        self.own_mentions: dict[Symbol, set[str]] = defaultdict(set)  # by class
        self.lineages: dict[Symbol, set[Symbol]] = {}  # each class in use, with its bases
        self.waiting: list[_Part] = []
        for name in root.definitions:
            self._need(Symbol("", name), FULL)
        while ready := [part for part in self.waiting if self._is_due(part)]:
            for part in ready:
                self.kept.add(part.nodes[0])
                self._follow(part.module, part.nodes)
                self.own_mentions[part.owner] |= attribute_names(part.nodes[0])
            self.waiting = [part for part in self.waiting if part.nodes[0] not in self.kept]
        self.names = self._final_names()

    def _module(self, name: str) -> Module:
        return load(name) if name else self.root

    def _is_due(self, part: _Part) -> bool:
        if part.method is None:
            return self.levels.get(part.owner) == FULL
        if part.method in self.mentioned or part.method.startswith("__"):
            return True
        relatives = (kind for line in self.lineages.values() if part.owner in line for kind in line)
        return any("." + part.method in self.own_mentions[kind] for kind in relatives)

    def _resolve(self, module: Module, name: str) -> list[Symbol]:
        """Where a global name is defined; nowhere for a built-in."""
        if name in module.definitions:
            return [Symbol(module.name, name)]
        found = module.imports.get(name, [])
        if found and _is_own(found[0].module):
            return self._resolve(load(found[0].module), found[0].name)
        return found

    def _need(self, symbol: Symbol, level: int) -> None:
        module = self._module(symbol.module)
        statements = module.definitions[symbol.name]
        level = level if isinstance(statements[0], ast.ClassDef) else FULL
        if self.levels.get(symbol, 0) >= level:
            return
        self.levels[symbol] = level
        for statement in statements:
            self.kept.add(statement)
            if not isinstance(statement, ast.ClassDef):
                self._keep_statement(module, statement)
            elif level == WEAK:
                self._follow(module, [*statement.bases], weak=True)
            else:
                self._follow(module, [*statement.bases, *statement.keywords, *statement.decorator_list])
                bases = (
                    s for b in statement.bases for u in uses(b) for s in self._resolve(module, u.node.id)
                )
                self.lineages[symbol] = {symbol}.union(*(self.lineages.get(base, ()) for base in bases))
                for member in statement.body:
                    method = member.name if isinstance(member, ast.FunctionDef) else None
                    self.waiting.append(_Part(module, [member], symbol, method))
                    if method is None:
                        read = (use.node for use in uses(member) if isinstance(use.node.ctx, ast.Load))
                        self.mentioned.update(name.id for name in read)

    def _keep_statement(self, module: Module, statement: ast.stmt) -> None:
        entries = self._table(module, statement)
        if not entries:
            self._follow(module, [statement], module.is_only_tested_for(statement))
            return
        self._follow(module, [statement.annotation] if isinstance(statement, ast.AnnAssign) else [], True)
        self.waiting += [_Part(module, [key, value], symbol, None) for key, value, symbol in entries]

    def _table(self, module: Module, statement: ast.stmt) -> list[tuple[ast.Name, ast.expr, Symbol]]:
        """The entries of a dict whose keys are classes, each on lines of its own."""
        table = getattr(statement, "value", None)
        if not isinstance(table, ast.Dict):
            return []
        entries, line = [], table.lineno
        for key, value in zip(table.keys, table.values, strict=True):
            if not isinstance(key, ast.Name) or key.lineno <= line or value.end_lineno == table.end_lineno:
                return []
            found, line = self._resolve(module, key.id), value.end_lineno or 0
            if not (found and _is_own(found[0].module) and self._is_class(found[0])):
                return []
            entries.append((key, value, found[0]))
        return entries

    def _is_class(self, symbol: Symbol) -> bool:
        return isinstance(self._module(symbol.module).definitions[symbol.name][0], ast.ClassDef)

    def _follow(self, module: Module, nodes: list[ast.AST], weak: bool = False) -> None:
        for node in nodes:
            self.mentioned |= attribute_names(node)
            for use in uses(node):
                for symbol in self._resolve(module, use.node.id):
                    if _is_own(symbol.module):
                        self._need(symbol, WEAK if weak or use.weak else FULL)
                    else:
                        self.outside.setdefault(symbol, set()).add(symbol.name or use.node.id)

    def _final_names(self) -> dict[Symbol, str]:
        """A name that two modules use for different things gets the second one's name in front."""
        names: dict[Symbol, str] = {}
        taken = {name for symbol, local in self.outside.items() if not symbol.name for name in local}
        taken |= self.taken - set(self.root.definitions)
        imported = sorted(symbol for symbol in self.outside if symbol.name)
        for symbol in sorted([*imported, *self.levels], key=lambda symbol: bool(symbol.module)):
            name, stem = symbol.name, symbol.name.lstrip("_")
            if name in taken:
                name = f"{name.removesuffix(stem)}{symbol.module.rpartition('.')[2]}_{stem}"
                while name in taken or self._occurs(name):
                    name += "_"
            taken.add(name)
            names[symbol] = name
        return names

    def _occurs(self, name: str) -> bool:
        modules = {self._module(symbol.module) for symbol in self.levels}
        return any(name.encode() in line for module in modules for line in module.lines)

    def bundle(self) -> Bundle:
        order: dict[str, None] = {}
        self._visit(self.root, order, set())
        sections = []
        for module in (load(name) for name in order if name):
            if text := self._text(module):
                title = (ast.get_docstring(module.tree) or module.name).split("\n")
                sections.append("\n".join(["# " + "─" * 100, *(f"# {t}".rstrip() for t in title), "", text]))
        return Bundle(self._imports(), self._text(self.root), "\n\n\n".join(sections))

    def _visit(self, module: Module, order: dict[str, None], seen: set[str]) -> None:
        """Python's own order of execution, among the modules that have something kept."""
        seen.add(module.name)
        for name in module.imports:
            found = self._resolve(module, name)
            if found and found[0] in self.levels and found[0].module not in seen:
                self._visit(load(found[0].module), order, seen)
        order[module.name] = None

    def _imports(self) -> str:
        plain, named = [], dict[str, list[str]]()
        for (module, name), local in sorted(self.outside.items()):
            if name:
                final = self.names[Symbol(module, name)]
                named.setdefault(module, []).append(name if final == name else f"{name} as {final}")
                continue
            for alias in sorted(local):
                plain.append(f"import {module}" + f" as {alias}" * (alias != module.partition(".")[0]))
        lines = plain + [f"from {module} import {', '.join(names)}" for module, names in named.items()]
        third = [line for line in lines if re.match(r"\w+ (numpy|scipy)", line)]
        return "\n".join([*(line for line in lines if line not in third), "", *third])

    def _text(self, module: Module) -> str:
        lines, text, previous = self._renamed(module), "", None
        for statement in module.statements:
            if statement not in self.kept:
                continue
            block = b"\n".join(self._statement_lines(module, statement, lines)).decode()
            spaced = any(isinstance(s, ast.FunctionDef | ast.ClassDef) for s in (statement, previous))
            text += ("" if previous is None else "\n\n\n" if spaced else "\n") + block
            previous = statement
        return text

    def _renamed(self, module: Module) -> list[bytes]:
        lines, edits = list(module.lines), []
        found = ((name, self._resolve(module, name)) for name in [*module.definitions, *module.imports])
        new = {
            name: self.names[own[0]] for name, own in found if own and self.names.get(own[0], name) != name
        }
        if not new:
            return lines
        for statement in (statement for statement in module.statements if statement in self.kept):
            fields = {id(getattr(m, "target", None)) for m in getattr(statement, "body", [])}
            for node in (use.node for use in uses(statement) if id(use.node) not in fields):
                if node.id in new:
                    edits.append((node.lineno - 1, node.col_offset, node.id))
            if isinstance(statement, ast.FunctionDef | ast.ClassDef) and statement.name in new:
                line = statement.lineno - 1
                edits.append((line, lines[line].index(f" {statement.name}".encode()) + 1, statement.name))
        for line, column, old in sorted(edits, reverse=True):
            lines[line] = lines[line][:column] + new[old].encode() + lines[line][column + len(old.encode()) :]
        return lines

    def _statement_lines(self, module: Module, statement: ast.stmt, lines: list[bytes]) -> Iterator[bytes]:
        first, dropped = module.first_line(statement), set[int]()
        if not isinstance(statement, ast.ClassDef):
            for key, value, _ in self._table(module, statement):
                if key not in self.kept:
                    dropped.update(range(module.first_line(key), value.end_lineno or 0))
            yield from (lines[n] for n in range(first, statement.end_lineno or 0) if n not in dropped)
            return
        members = [member for member in statement.body if member in self.kept]
        unused = self.levels[Symbol(module.name, statement.name)] == WEAK
        yield from lines[statement.lineno - 1 if unused else first : module.first_line(statement.body[0])]
        if not members:
            yield b'    """This plan makes none."""' if unused else b"    pass"
        for member in members:
            start = module.first_line(member)
            if member is not members[0] and not lines[start - 1].strip():
                yield b""
            yield from lines[start : member.end_lineno]
