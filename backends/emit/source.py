"""A module's top-level definitions, and the global names that each of them uses."""

import ast
import importlib.util
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

FUNCTIONS = (ast.FunctionDef, ast.Lambda)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Symbol(NamedTuple):
    """A name in a module. With no name, the module itself."""

    module: str
    name: str


class Use(NamedTuple):
    node: ast.Name
    weak: bool  # in an annotation or an isinstance test, where a class needs no methods


class Module:
    def __init__(self, name: str, text: str) -> None:
        self.name, self.tree = name, ast.parse(text)
        self.lines = [line.encode() for line in text.split("\n")]  # the AST counts columns in bytes
        self.imports: dict[str, list[Symbol]] = {}  # several only for `import a.b` and `import a.c`
        self.definitions: dict[str, list[ast.stmt]] = {}
        self.statements: list[ast.stmt] = []
        for statement in self.tree.body:
            if isinstance(statement, ast.Import | ast.ImportFrom):
                self._import(statement)
            elif not is_docstring(statement):
                self.statements.append(statement)
                # A statement that binds nothing, like TABLE[key] = value, belongs to what it changes.
                changed = (use.node.id for use in _uses(statement) if use.node.id in self.definitions)
                for bound in bound_names(statement) or list(changed):
                    self.definitions.setdefault(bound, []).append(statement)

    def _import(self, statement: ast.Import | ast.ImportFrom) -> None:
        for alias in statement.names:
            if isinstance(statement, ast.Import):
                local = alias.asname or alias.name.partition(".")[0]
                self.imports.setdefault(local, []).append(Symbol(alias.name, ""))
                continue
            relative = "." * statement.level + (statement.module or "")
            origin = importlib.util.resolve_name(relative, self.name.rpartition(".")[0])
            everything = alias.name == "*"
            for name in [*load(origin).imports, *load(origin).definitions] if everything else [alias.name]:
                self.imports[alias.asname or name] = [Symbol(origin, name)]

    def is_only_tested_for(self, statement: ast.stmt) -> bool:
        """Whether it makes a private tuple of classes that nothing uses but `isinstance`."""
        names = bound_names(statement)
        if not (
            isinstance(getattr(statement, "value", None), ast.Tuple)
            and len(names) == 1
            and names[0][0] == "_"
        ):
            return False
        others = (use for other in self.statements if other is not statement for use in uses(other))
        return all(use.weak for use in others if use.node.id == names[0])

    def first_line(self, node: ast.stmt | ast.expr) -> int:
        """Counted from 0, with the node's decorators and the comments just above."""
        line = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])]) - 1
        while line and self.lines[line - 1].lstrip().startswith(b"#"):
            line -= 1
        return line


@cache
def load(name: str) -> Module:
    spec = importlib.util.find_spec(name)
    assert spec and spec.origin, f"no source for {name}"
    return Module(name, Path(spec.origin).read_text(encoding="utf-8"))


def is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def bound_names(node: ast.AST) -> list[str]:
    """What a statement binds in the scope that it stands in."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    if isinstance(node, ast.Name):
        return [node.id] if isinstance(node.ctx, ast.Store) else []
    if isinstance(node, ast.alias):
        return [node.asname or node.name.partition(".")[0]]
    if isinstance(node, (ast.Lambda, *COMPREHENSIONS)):
        return [part.target.id for part in ast.walk(node) if isinstance(part, ast.NamedExpr)]
    own = [node.name] if isinstance(node, ast.ExceptHandler) and node.name else []
    return own + [name for child in ast.iter_child_nodes(node) for name in bound_names(child)]


@lru_cache(maxsize=10_000)
def uses(node: ast.AST) -> list[Use]:
    """Every mention of a name that is not local to a function."""
    return list(_uses(node))


@lru_cache(maxsize=10_000)
def attribute_names(node: ast.AST) -> set[str]:
    """With the strings, which getattr may be given. An attribute of `self` has a dot in front."""
    names, method = set(), isinstance(node, ast.FunctionDef) and node.col_offset > 0
    for part in ast.walk(node):
        if isinstance(part, ast.Attribute):
            names.add("." * (method and getattr(part.value, "id", "") == "self") + part.attr)
        elif isinstance(part, ast.Constant) and isinstance(part.value, str):
            names.add(part.value)
        elif isinstance(part, ast.ImportFrom) and part.level:
            raise ImportError(f"{part.module} is imported inside a function, so it cannot be bundled")
    return names


def _uses(node: ast.AST, local: frozenset[str] = frozenset(), weak: bool = False) -> Iterator[Use]:
    if isinstance(node, ast.Name):
        if node.id not in local:
            yield Use(node, weak)
        return
    inner = local
    if isinstance(node, FUNCTIONS):
        arguments = [part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)]
        body = node.body if isinstance(node.body, list) else []
        inner = local.union(arguments, *map(bound_names, body))
    elif isinstance(node, COMPREHENSIONS):
        local = inner = local.union(*(bound_names(loop.target) for loop in node.generators))
    tested = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
    for field, value in ast.iter_fields(node):
        for place, child in enumerate(value if isinstance(value, list) else [value]):
            if isinstance(child, ast.AST):
                passive = field in ("annotation", "returns") or (tested and (field, place) == ("args", 1))
                yield from _uses(child, inner if field == "body" else local, weak or passive)
