"""A model's text, and errors that point into it."""

import unicodedata
from dataclasses import dataclass
from typing import Any

from ..errors import ModelError

_WINDOW = 100


class LocatedError(ModelError):
    """An error whose message already shows its place in the model file."""


@dataclass(frozen=True)
class Source:
    """Text with "\\n" line ends, and the name to call it by."""

    name: str
    text: str

    def quote(self, node: Any) -> str:
        """The text of a token or a parse tree."""
        start, end = _span(node)
        return self.text[start:end]

    def error(self, node: Any, message: str) -> LocatedError:
        """An error that underlines a token or a parse tree."""
        return self.error_at(*_span(node), message)

    def error_at(self, start: int, end: int, message: str) -> LocatedError:
        """An error that underlines text[start:end], as far as it lies on one line."""
        number = self.text.count("\n", 0, start) + 1
        first = self.text.rfind("\n", 0, start) + 1
        line = self.text[first:].partition("\n")[0]
        column = start - first
        left = 0 if len(line) <= _WINDOW else max(0, column - _WINDOW // 2)
        right = left + _WINDOW
        before = ("..." if left else "") + printable(line[left:column])
        marked = printable(line[column : min(end - first, right)])
        after = printable(line[min(end - first, right) : right]) + ("..." if len(line) > right else "")
        gutter = " " * len(str(number))
        return LocatedError(
            f"{self.name}:{number}:{column + 1}: {printable(message)}\n"
            f"  {number} | {(before + marked + after).rstrip()}\n"
            f"  {gutter} | {' ' * display_width(before)}{'^' * max(1, display_width(marked))}"
        )


def printable(text: str) -> str:
    """Text from a file, without the control codes that a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def _span(node: Any) -> tuple[int, int]:
    place = getattr(node, "meta", node)
    return place.start_pos, place.end_pos


def display_width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )
