"""What a `data` line may say about its file, and what a reader gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...errors import ModelError
from ..labels import Axes


class MissingColumn(ModelError):
    """A table lacks a column that the options name."""


@dataclass(frozen=True)
class Options:
    """Columns are given by header, or by position; positions and rows count from 1, as in a spreadsheet."""

    declared: str = ""  # The data's name in the model, looked for in files that hold several arrays.
    columns: tuple[str | int, ...] = ()
    without: tuple[str | int, ...] = ()
    without_rows: frozenset[str | int] | None = None
    labels: tuple[str | int, ...] | None = None  # With none listed, only the header gives labels.
    missing: float | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    name: str | None = None
    matrix: bool = False

    @property
    def headers(self) -> list[str]:
        """The column names that the file is expected to have."""
        named = self.columns + self.without + (self.labels or ())
        return [column for column in named if isinstance(column, str)]


class Reading(NamedTuple):
    values: Any
    axes: Axes | None = None  # None unless labels were asked for
    unused: Sequence[Sequence[str]] = ()  # names along an axis that was read by position
    table: str = ""  # the file, and any sheet, for messages
