"""What a `data` line may say about its file."""

from dataclasses import dataclass

from ...errors import ModelError


class MissingColumn(ModelError):
    """A table lacks a column that the options name."""


@dataclass(frozen=True)
class Options:
    """Columns are given by header, or by position; positions and rows count from 1, as in a spreadsheet."""

    declared: str = ""  # The data's name in the model, looked for in files that hold several arrays.
    columns: tuple[str | int, ...] = ()
    without: tuple[str | int, ...] = ()
    without_rows: frozenset[int] | None = None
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
        return [column for column in self.columns + self.without if isinstance(column, str)]
