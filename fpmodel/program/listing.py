"""Lists a Program as Python, with the recorded code's names and few temporaries."""

import builtins
import keyword
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from .nodes import Block, Leave, Node, Program, blocks_in
from .spelling import Speller, Text
from .tidying import read_in, tidy

WIDTH = 110
_LOOK_BACK = 12
_LONG_LIST = 6  # of arguments, which is wrapped rather than given temporaries
# The notes that open the method's step, and that may stand inside it.
_STEP, _INSIDE_STEP = "The step", "The prox"
RESERVED = {"np", "sp", "d", "memory", "zeros", "where", "maximum", "minimum", "sqrt", "norm", "join", "put"}
RESERVED |= {
    "most",
    "clip",
    "least",
    "ones",
    "nan",
    "hypot",
    "real",
    "inf",
    "isfinite",
    "raised",
    "factorised",
    *keyword.kwlist,
    *vars(builtins),
}


@dataclass(eq=False)
class _Line:
    """Assigns each source to its target: a node's own operation, or a copy. With a body it is a test."""

    pairs: list[tuple[Node, Node]] = field(default_factory=list)
    test: Node | None = None
    kind: str = ""
    body: list[Any] = field(default_factory=list)


class Listing:
    """Nodes that are used once are written where they are used. A cell shares its variable where it can."""

    def __init__(
        self,
        program: Program,
        stored: Callable[[Any], str],
        given: dict[Node, str],
        named: bool = False,
        spelled: Any = None,
    ) -> None:
        """`given` has the code for the inputs and the kept cells. If `named`, every name gets a line."""
        self.program, self.given, self.named = program, given, named
        tidy(program)
        self.live = program.live(self._operands)
        self.speller = Speller(stored, self._argument, spelled)
        self.variable: dict[Node, Node] = {
            node: node for node in (*given, *program.kept)
        }  # to its group's first
        self.names: dict[Node, str] = {}
        self.depths: dict[Block, int] = {}
        self._count_uses()
        self.unread = set().union(*map(_unread_cells, blocks_in(program.block)))
        self.in_step: dict[
            Node, None
        ] = {}  # what the first step assigns, which gets a line and a name of its own
        self._steps = 0  # 1 while the first is being listed, and 2 after it
        self.statements = self._statements(program.block, 1)
        self._share_variables()
        self._choose_names()

    def lines(self) -> list[str]:
        return list(self._lines(self.statements, 1))

    def code(self, node: Node) -> str:
        return self.speller.of(node).code

    def _count_uses(self) -> None:
        self.users: dict[Node, list[Block | None]] = defaultdict(list)
        for node in self.live:
            for arg in dict.fromkeys(node.args) if node.op == "multiply" else self._operands(node):
                self.users[arg].append(node.block)
        for block in blocks_in(self.program.block):
            for node in [new for cell, new in block.moves if cell in self.live]:
                self.users[node].append(None)
            for item in block.body:
                if type(item) is Leave:
                    self.users[item.unless].append(block if block.kind == "loop" else item.unless.block)
        for node in self.program.outputs.values():
            self.users[node].append(None)

    @staticmethod
    def _operands(node: Node) -> tuple[Node, ...]:
        return node.args[0].args[:1] if node.op == "sqrt" and Speller.is_norm(node) else node.args

    def _argument(self, node: Node) -> Text:
        if node in self.variable:
            first = self.variable[node]
            return Text(self.given.get(first) or self.names.get(first) or node.name or "part00")
        return self.speller.operation(node)

    def _statements(self, block: Block, depth: int) -> list[Any]:
        found: list[Any] = []
        self.depths[block] = depth
        for item in block.body:
            if type(item) is Node and item in self.live:
                found += (lines := self._assignments(item, block, WIDTH - 4 * depth))
                self.in_step |= {line.pairs[0][0]: None for line in lines if self._steps == 1}
            elif type(item) is Leave:
                found.append(_Line(test=item.unless, kind="leave"))
            elif type(item) is Block:
                found.append(_Line(kind=item.kind, body=self._statements(item, depth + 1)))
            elif type(item) is str:
                found.append(item)
                if self._steps < 2 and not item.startswith(_INSIDE_STEP):
                    self._steps = 2 * self._steps or int(item.startswith(_STEP))
        moves = [(cell, new) for cell, new in block.moves if cell in self.live]
        self.in_step |= {cell: None for cell, _ in moves if self._steps == 1}
        return [*found, _Line(moves, kind="copy")]

    def _assignments(self, node: Node, block: Block, room: int) -> list[_Line]:
        if node.op == "cell":
            self.variable[node] = node
            return [_Line([(node, node.args[0])], kind="copy")]
        if node.op == "object":
            self.variable[node] = node
            return [_Line([(node, node)])]
        found = []
        while (
            len(node.args) < _LONG_LIST
            and len(self.speller.operation(node).code) > room - len(node.name or "part00") - 4
        ):
            inner = [arg for arg in self._operands(node) if arg not in self.variable and arg.op != "constant"]
            inner = [arg for arg in inner if self.users[arg] == [block]]
            if not inner:
                break
            longest = max(inner, key=lambda arg: len(self.speller.operation(arg).code))
            self.variable[longest] = longest
            found.append(_Line([(longest, longest)]))
        users, code = self.users[node], self.speller.operation(node).code
        is_view = (
            node.op in ("reshape", "index", "negative") and node.args[0] in self.variable and len(code) < 24
        )
        is_alias = node.op == "reshape" and node.shape == node.args[0].shape and node.args[0].op == "constant"
        wanted = self.named and node.name
        if (
            wanted
            or node.op == "matrix"
            or len(node.args) >= _LONG_LIST
            or not (users == [block] or is_alias or (is_view and None not in users))
        ):
            self.variable[node] = node
            found.append(_Line([(node, node)]))
        return found

    def _reads(self, node: Node, itself: bool = False) -> set[Node]:
        if node in self.variable and not itself:
            return {node}
        return set().union(*(self._reads(arg) for arg in self._operands(node))) if node.args else set()

    def _share_variables(self) -> None:
        clashes: dict[Node, set[Node]] = defaultdict(set)
        copies: list[tuple[Node, Node]] = []
        # Only what is copied to or from can share a variable.
        cells = [(node, node.args[0]) for node in self.variable if node.op == "cell"]
        copied = set().union(
            *cells, *(pair for block in blocks_in(self.program.block) for pair in block.moves)
        )

        def before(lines: list[Any], needed: set[Node], leaving: set[Node]) -> set[Node]:
            """What must be held at the start of these lines."""
            for line in reversed(lines):
                if type(line) is str:
                    continue
                if line.test:
                    needed = needed | leaving | self._reads(line.test)
                elif line.kind == "branch":
                    needed = before(line.body, needed, needed)
                elif line.kind == "loop":
                    needed = before(line.body, before(line.body, set(), needed), needed)
                elif line.pairs:
                    targets = {target for target, _ in line.pairs}
                    for target, source in (pair for pair in line.pairs if pair[0] in copied):
                        copies.append((target, source))
                        for other in (needed | targets) & copied - {target, source}:
                            clashes[target].add(other)
                            clashes[other].add(target)
                    reads = (self._reads(source, source is target) for target, source in line.pairs)
                    needed = (needed - targets).union(*reads)
            return needed

        last = set().union(*map(self._reads, self.program.outputs.values()))
        before(self.statements, last | set(self.program.kept), set())
        groups = {node: {node} for node in self.variable}
        for target, source in copies:
            if source not in self.variable or source.op == "input":
                continue
            first, second = self.variable[source], self.variable[target]
            ours, theirs = groups[first], groups[second]
            both_given = first in self.given and second in self.given
            if first is not second and not both_given and not any(clashes[node] & theirs for node in ours):
                head = (
                    first
                    if first in self.given or (first.op == "cell" and second not in self.given)
                    else second
                )
                groups[head] = ours | theirs
                self.variable |= dict.fromkeys(groups[head], head)

    def _choose_names(self) -> None:
        taken, counts = RESERVED | set(self.given.values()), Counter[str]()
        # The step's lasting variables have the first choice, and then its others.
        ordered = sorted(self.variable, key=lambda node: (node not in self.in_step, node.op != "cell"))
        for node in [*sorted((n for n in ordered if n in self.in_step), key=self._depth), *ordered]:
            if (first := self.variable[node]) not in self.names and first not in self.given:
                stem = name = re.sub(r"\W", "_", first.name or node.name or "t", flags=re.ASCII)
                name = f"new_{stem}" if name in taken and node in self.in_step and node.op == "cell" else name
                while name in taken or name == "t":
                    counts[stem] += 1
                    name = f"{stem}{'_' * stem[-1].isdigit()}{counts[stem] + (stem != 't')}"
                self.names[first] = name
                taken.add(name)

    def _depth(self, node: Node) -> int:
        return self.depths[self.variable[node].block]

    def _lines(self, statements: list[Any], depth: int) -> Iterator[str]:
        indent = "    " * depth
        rows = _Rows(indent, 0 if self.named else _LOOK_BACK)
        for line, following in pairwise(list[Any]([*statements, None])):
            if type(line) is str and type(following) is str and not following.startswith(_INSIDE_STEP):
                continue
            if type(line) is not str and not line.body and not line.test:
                pairs = [
                    (t, s) for t, s in line.pairs if t is s or self.variable.get(s) is not self.variable[t]
                ]
                pairs = [(t, s) for t, s in pairs if not (t in self.unread and s is t.args[0])]
                rows.reach = 0 if self.named or any(t in self.in_step for t, _ in pairs) else _LOOK_BACK
                rows.add_together([self._assignment(*pair) for pair in pairs])
                continue
            yield from rows.taken()
            if type(line) is str:
                text = "".join(c if c.isprintable() else " " for c in line)
                yield from (
                    f"{indent}# {part}" for part in textwrap.wrap(text, max(WIDTH - len(indent) - 2, 40))
                )
            elif line.test:
                yield from [f"{indent}if not {self.speller.of(line.test).at(1)}:", f"{indent}    break"]
            elif type(line.body[0]) is _Line and line.body[0].test:
                yield f"{indent}{'while' if line.kind == 'loop' else 'if'} {self.code(line.body[0].test)}:"
                yield from list(self._lines(line.body[1:], depth + 1)) or [f"{indent}    pass"]
            else:
                yield f"{indent}while True:"
                yield from self._lines(line.body, depth + 1)
        yield from rows.taken()

    def _assignment(self, target: Node, source: Node) -> "_Assignment":
        text = self.speller.operation(source) if target is source else self.speller.of(source)
        reads = {self.variable[node] for node in self._reads(source, source is target)}
        return _Assignment(self.code(target), text, reads, self.variable[target], target in self.in_step)


def _unread_cells(block: Block) -> set[Node]:
    """Those whose first values nothing reads, since their loop surely runs and only writes them."""
    if block.kind != "loop":
        return set()
    test = next(item.unless for item in block.body if type(item) is Leave)
    cell = test.args[0] if test.op == "logical_not" else test
    if cell.op != "cell" or cell.block is block or cell not in dict(block.moves):
        return set()
    if cell.args[0].op != "constant" or bool(cell.args[0].value) != (cell is test):
        return set()
    return {moved for moved, _ in block.moves} - read_in(block)


class _Assignment(NamedTuple):
    name: str
    text: Text
    reads: set[Node]
    written: Node
    is_alone: bool  # on its line


class _Rows:
    """Puts short assignments side by side, in one of the last few lines that they do not depend on."""

    def __init__(self, indent: str, reach: int) -> None:
        self.indent, self.reach = indent, reach
        self.rows: list[list[_Assignment]] = []

    def add_together(self, items: list[_Assignment]) -> None:
        """They all read the values from before any of them."""
        while free := [a for a in items if not any(a.written in b.reads for b in items if b is not a)]:
            self._add(free[0])
            items = [a for a in items if a is not free[0]]
        self.rows += [items] if items else []

    def _add(self, new: _Assignment) -> None:
        chosen = None
        for row in self.rows[: -self.reach - 1 : -1]:
            if row[0].is_alone:
                break
            if any(old.written in new.reads or old.written is new.written for old in row):
                break
            line = self._line([*row, new])
            chosen = row if len(line) <= WIDTH and "\n" not in line else chosen
            if any(new.written in old.reads for old in row):
                break
        if chosen is None:
            self.rows.append([new])
        else:
            chosen.append(new)

    def _line(self, row: list[_Assignment]) -> str:
        codes = (item.text.at(len(row) > 1) for item in row)
        return f"{self.indent}{', '.join(item.name for item in row)} = {', '.join(codes)}"

    def taken(self) -> list[str]:
        rows, self.rows = self.rows, []
        return [line for row in rows for line in _wrapped(self._line(row), self.indent)]


def _wrapped(line: str, indent: str) -> list[str]:
    """Broken after commas inside brackets, if it is too long."""
    if "\n" in line:
        return line.replace("\n", "\n" + indent).split("\n")
    lines, depth = [""], 0
    for piece in line.split(", "):
        if depth and len(lines[-1]) + len(piece) + 1 > WIDTH:
            lines[-1:] = lines[-1].rstrip(), indent + "    "
        lines[-1] += piece + ", "
        depth += sum(map(piece.count, "([")) - sum(map(piece.count, ")]"))
    return [*lines[:-1], lines[-1][:-2]]
