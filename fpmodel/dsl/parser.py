"""Text to a parse tree, with syntax errors in the user's terms."""

import hashlib
import re
import sys
import unicodedata
import warnings
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path

import lark
from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from ..errors import ModelError, suggestion
from ..plans.files import atomic_write, cache_folder
from . import limits
from .readers.text import decodings, read_bytes
from .source import LocatedError, Source, printable

_CLOSERS = {"(": ")", "[": "]"}
_DECLARATIONS = ("data", "parameter", "variable", "let", "operator")
_RESERVED = ("for", "in", "if", "and", "or", "not")
_PLAIN = str.maketrans(
    {"≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "≠": "!="}
    | {"⪯": "<<", "≼": "<<", "⪰": ">>", "≽": ">>", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*"}
)
_CHARACTER_HINTS = {
    '"“”„‘’': "A string needs a closing quote on the same line.",
    "'": "A string needs a closing quote on the same line; a transpose is written A.T.",
    ";": "Write each statement on a line of its own, and a matrix as [[1, 2], [3, 4]].",
    "\\": "To continue a line, put the expression in brackets.",
    "|‖∥": "Write abs(x) or norm(x).",
    "{}": "Use ( ) to group and [ ] for lists and indices.",
    "∈": "Write 'in'.",
    "∑": "Write sum(... for i in range(n)).",
    "∞": "Write 'inf'.",
    "&": "Write each constraint on a line of its own.",
}


def parse_file(path: Path) -> tuple[Source, Tree]:
    """Read and parse a model file, in whichever encoding it was saved."""
    content = read_bytes(path, limits.MODEL_BYTES)
    declared = re.match(
        rb"[ \t]*#.*?coding[:=][ \t]*([-\w.]+)", content[:200].splitlines()[0] if content else b""
    )
    failures = []
    for text, assumed in decodings(content, path, declared[1].decode() if declared else None):
        source = Source(str(path), text)
        try:
            tree = parse(source)
        except LocatedError as error:
            failures.append(error)
            if re.sub("#.*", "", text).isascii():
                break
            continue
        if assumed and not re.sub("#.*", "", text).isascii():
            warnings.warn(
                f"{path} is not UTF-8 and was read as {assumed}. If its names come out wrong, "
                "save it as UTF-8 or start it with a line such as '# encoding: cp1251'.",
                stacklevel=2,
            )
        return source, tree
    raise failures[0]


def parse(source: Source, start: str = "start") -> Tree:
    """The tree of a whole model, or with start="expression" of one expression."""
    parser = _lark().parse_interactive(start=start)
    opened: list[Token] = []
    line: list[Token] = []
    try:
        for token in _lark().lex(source.text + "\n" * (start == "start")):
            if token.type == "_NL" and (opened or not line):
                continue
            if token.type in ("RELATION", "SIGN", "TIMES", "NUMBER"):
                token = token.update(value=token.translate(_PLAIN))
            elif line and token in _DECLARATIONS:
                token.type = "NAME"
            parser.feed_token(token)
            if token.type == "_NL":
                line = []
            else:
                line.append(token)
            if token in _CLOSERS:
                opened.append(token)
                if len(opened) > limits.NESTING:
                    raise _too_deep(source, token)
            elif token in _CLOSERS.values():
                opened.pop()
        if opened:
            raise source.error(opened[-1], f"This '{opened[-1]}' is never closed.")
        tree = parser.feed_eof()
    except UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        raise source.error_at(at, at + 1, _bad_character(source.text[at])) from None
    except UnexpectedToken as error:
        raise _bad_token(source, error.token, line, opened) from None
    _check_depth(source, tree)
    return tree


@cache
def _lark() -> Lark:
    grammar = files("fpmodel_grammar").joinpath("fpm.lark").read_text(encoding="utf-8")
    # Building its tables takes a fifth of a second, so they are cached.
    key = hashlib.sha256(f"{grammar} {lark.__version__} {sys.version}".encode()).hexdigest()[:32]
    path = cache_folder() / f"{key}.parser"
    with suppress(Exception), path.open("rb") as file:  # A damaged file can raise anything.
        return Lark.load(file)
    parser = Lark(
        grammar, parser="lalr", lexer="basic", start=["start", "expression"], propagate_positions=True
    )
    with suppress(OSError, ModelError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path, "wb") as saved:
            parser.save(saved)
    return parser


def _check_depth(source: Source, tree: Tree) -> None:
    # Signs, powers and loops nest without brackets. The start rule and the statement add two levels.
    pending = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        depth += len(node.children) if node.data == "loops" else 1
        if depth > limits.NESTING + 2 and not node.meta.empty:
            raise _too_deep(source, node)
        pending += [(child, depth) for child in node.children if isinstance(child, Tree)]


def _too_deep(source: Source, place: Token | Tree) -> LocatedError:
    return source.error(place, f"This is nested more than {limits.NESTING} deep, which is the limit.")


def _bad_character(character: str) -> str:
    hint = next((" " + text for group, text in _CHARACTER_HINTS.items() if character in group), "")
    plain = unicodedata.normalize("NFKC", character)
    if not hint and plain != character and plain.isascii():
        hint = f" Write '{plain}'."
    shown = f"'{character}'" if character.isprintable() else f"U+{ord(character):04X}"
    return f"Unexpected character {shown}.{hint}"


def _bad_token(source: Source, token: Token, line: list[Token], opened: list[Token]) -> LocatedError:
    if not line and token.type == "$END":
        return source.error_at(0, 0, "A value is missing.")
    if not line:
        return source.error(token, f"A line cannot start with '{token}'. " + _CHARACTER_HINTS["\\"])
    first, last = line[0], line[-1]
    if opened and token.line != last.line and token not in _CLOSERS.values():
        message = f"This '{opened[-1]}' is still open on line {token.line}. Is a '{_CLOSERS[opened[-1]]}'"
        return source.error(opened[-1], message + " or a comma missing?")
    if token.type in ("_NL", "$END"):
        more = " " + _CHARACTER_HINTS["\\"] if last.type in ("SIGN", "TIMES", "RELATION") else ""
        more = " Write '= value' after it." if first in ("let", "operator") and len(line) == 2 else more
        return source.error(last, f"The line ends too soon, after '{printable(last)}'.{more}")
    if len(line) == 1 and first.type == "NAME" and token.type in ("NAME", "NUMBER"):
        words = [*_DECLARATIONS, "minimize", "maximize", "subject to"]
        short = {"min": "minimize", "max": "maximize", "var": "variable", "st": "subject to"}
        if hint := suggestion(short.get(first.lower(), first.lower()), words):
            return source.error(first, f"'{first}' does not start a statement.{hint}")
    return source.error(token, f"Unexpected '{printable(token[:40])}'.{_hint(token, line, opened)}")


def _hint(token: Token, line: list[Token], opened: list[Token]) -> str:
    first, last = line[0], line[-1]
    ends_value = last.type in ("NAME", "NUMBER", "STRING") or last in _CLOSERS.values()
    if token in _CLOSERS.values() and (not opened or _CLOSERS[opened[-1]] != token):
        return f" The open bracket is '{opened[-1]}'." if opened else " No bracket is open."
    if token in _RESERVED and last in _DECLARATIONS:
        return " It is a word of the language; choose another name."
    if first == "variable" and not opened:
        return " Declare one variable a line, as in 'variable x[n] nonneg'; constraints follow 'subject to'."
    if token == "=" and first not in _DECLARATIONS:
        return " Write ==, <= or >= in a constraint, or 'let name = ...' to name a value."
    if token == "(" and len(line) > 1 and line[-2] == ".":
        return f" Functions are called by their bare names, as in {last}(x)."
    if last == "." and token.type == "TIMES":
        return f" Plain {token} already works entry by entry."
    if token == "," and not opened:
        return " Decimals take a point; each constraint takes its own line, and each loop its own 'for'."
    if ends_value and (token.type in ("NAME", "NUMBER") or token == "("):
        return " Is an operator such as * missing before it" + (", or a comma?" if opened else "?")
    return "" if ends_value else f" A name or value should follow '{last}'."
