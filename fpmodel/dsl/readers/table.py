"""Rows of cells to a matrix: finding the header, picking columns, and naming any cell that is wrong."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import ModelError, suggestion
from .. import limits
from ..source import printable
from .cells import Cell, header_key, is_missing, is_number, is_value, number
from .options import MissingColumn, Options

_TOTAL = re.compile(
    r"(?i)((grand |sub)?totals?|sum|summe|gesamt|totale|totaal|average|mean|合計|合计|итого):?"
)


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell != ""]


def read_table(rows: list[Row], name: str, options: Options) -> np.ndarray:
    """The matrix of numbers in the chosen columns."""
    dropped = options.without_rows or ()
    rows = [row for row in rows if row.number not in dropped and any(cell != "" for cell in row.cells)]
    header, body = _split(rows, name, options)
    if not body:
        raise ModelError(f"{name} has no rows of numbers.")
    table = _Table(name, header, body, options)
    columns = table.chosen_columns()
    table.check_layout(columns)
    return table.numbers(columns)


def _is_comment(row: Row) -> bool:
    first = str(row.cells[0])
    if not first.startswith("#") or is_missing(first):
        return False
    return first.startswith("# ") or not any(map(is_value, row.cells))


def _split(rows: list[Row], name: str, options: Options) -> tuple[Row | None, list[Row]]:
    """The header, if any, and the rows of data. Titles and comments above them are left out."""
    plain = [row for row in rows if not _is_comment(row)]
    widths = Counter(len(row.filled()) for row in plain[-50:])
    width = max(widths, key=lambda count: (widths[count], count), default=0)

    def is_title(row: Row) -> bool:
        first, *rest = (row.cells[column] for column in row.filled())
        return 1 + len(rest) < width and not is_value(first) and not any(map(is_number, rest))

    def after(header: Row) -> tuple[Row, list[Row]]:
        if header.cells[0] == "#" and options.separator == " ":  # As NumPy's savetxt writes it.
            header = Row(header.number, header.cells[1:])
        return header, [row for row in plain if row.number > header.number]

    wanted = set(map(header_key, options.headers))
    if wanted and options.header is not False:
        for row in rows[:100]:
            if wanted <= {header_key(cell) for cell in row.cells} and not (is_title(row) and width > 2):
                return after(row)
    titles = next((at for at, row in enumerate(plain) if not is_title(row)), len(plain))
    rest = plain[titles:]
    if not rest or options.header is False:
        return None, rest
    if options.header or not any(map(is_value, rest[0].cells)):
        # A title as wide as the table differs from the header only in its position.
        while not options.header and len(rest) > 1 and not any(map(is_value, rest[1].cells)):
            if rest[1].number == rest[0].number + 1:
                if width > 1:
                    break
                warnings.warn(
                    f"{name}, row {rest[1].number}, column {rest[1].filled()[0] + 1}: this text was taken "
                    f"for a header, under a title. To confirm that, add without_rows={rest[0].number}.",
                    stacklevel=2,
                )
            del rest[0]
        return after(rest[0])
    if titles and len(plain[titles - 1].filled()) > 1:
        return after(plain[titles - 1])
    return None, rest


def _counts_like_header(first: Row, second: Row) -> bool:
    """Whether the first row holds years or column numbers, above numbers of another kind."""
    values = {column: number(first.cell(column), ".") for column in first.filled()}
    counts = {column: value for column, value in values.items() if value is not None}
    if len(counts) < 2 or not all(count.is_integer() for count in counts.values()):
        return False
    start, steps = next(iter(counts.values())), set(np.diff(list(counts.values())))
    below = [number(second.cell(column), ".") for column in counts]
    if steps in ({1}, {-1}, {5}, {10}) and all(1800 < count < 2200 for count in counts.values()):
        return not all(value is not None and value.is_integer() and 1800 < value < 2200 for value in below)
    fractions = all(value is None or not value.is_integer() for value in below)
    return len(counts) > 2 and start == 0 and steps == {1} and fractions


def _shown(cell: Cell) -> str:
    text = printable(f"{cell:g}" if isinstance(cell, float) else cell)
    return text if len(text) <= 40 else text[:37] + "..."


@dataclass
class _Table:
    name: str
    header: Row | None
    body: list[Row]
    options: Options

    def error(self, row: Row, column: int, message: str) -> ModelError:
        title = _shown(self.header.cell(column)) if self.header and row is not self.header else ""
        title = f" ({title})" if title else ""
        return ModelError(f"{self.name}, row {row.number}, column {column + 1}{title}: {message}")

    def chosen_columns(self) -> list[int]:
        rows = [self.header, *self.body] if self.header else self.body
        width = max(len(row.cells) for row in rows)
        limits.check_entries((len(rows), width), f"The table in {self.name}")
        used = [column for column in range(width) if any(row.cell(column) != "" for row in rows)]
        # Without a header, a gap between columns may be a column whose values are missing.
        present = used if self.header else list(range(used[0], used[-1] + 1))
        picked = [self._find(column, present) for column in self.options.columns]
        dropped = {self._find(column, present) for column in self.options.without}
        if columns := [column for column in picked or present if column not in dropped]:
            return columns
        raise ModelError(f"No column of {self.name} is left.")

    def _find(self, column: str | int, present: list[int]) -> int:
        if isinstance(column, int):
            if not 1 <= column <= present[-1] + 1:
                raise ModelError(f"{self.name} has columns 1 to {present[-1] + 1}, so no column {column}.")
            return column - 1
        if not self.header:
            if len(present) == 1 and self.options.columns == (column,):
                return present[0]
            raise MissingColumn(
                f"{self.name} has no header, so no column '{_shown(column)}'. "
                "Add a header, or pick columns by position, counting from 1."
            )
        cells = self.header.cells
        found = [at for at, cell in enumerate(cells) if cell == column]
        found = found or [at for at, cell in enumerate(cells) if header_key(cell) == header_key(column)]
        if len(found) > 1:
            raise self.error(
                self.header, found[1], f"column {found[0] + 1} is called '{_shown(column)}' too."
            )
        if not found:
            names = [_shown(cell) for cell in cells if cell != ""]
            listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
            raise MissingColumn(
                f"{self.name} has no column '{_shown(column)}'. "
                f"Row {self.header.number} has: {listed}.{suggestion(column, names)}"
            )
        return found[0]

    def check_layout(self, columns: list[int]) -> None:
        """Refuse tables that would read without fault, but not as the numbers that were meant."""
        first, last = self.body[0], self.body[-1]
        if self.header:
            self._check_against(self.header, columns)
        elif self.options.header is None and len(self.body) > 1 and _counts_like_header(first, self.body[1]):
            message = (
                "this row counts upwards, like a header. Add header=True, or header=False if it is data."
            )
            raise self.error(first, columns[0], message)
        for column, cell in enumerate(last.cells if self.options.without_rows is None else ()):
            if _TOTAL.fullmatch(str(cell)):
                message = f"Add without_rows={last.number} to leave it out, or without_rows=[] to keep it."
                raise self.error(last, column, f"'{cell}' marks a row of totals. {message}")

    def _check_against(self, header: Row, columns: list[int]) -> None:
        width = header.filled()[-1] + 1
        for row in self.body:
            extra = next((at for at in range(width, len(row.cells)) if row.cells[at] != ""), None)
            # Cells of a workbook cannot slip into the wrong column, as those of a text file can.
            if self.options.separator and (extra is not None or len(row.cells) < width):
                count = len(row.cells) if extra is None else row.filled()[-1] + 1
                message = f"the row has {count} cells, but the header in row {header.number} has {width}."
                hint = f" If it is not data, add without_rows={row.number}." if extra is None else ""
                raise self.error(row, min(count, width), message + hint)
        for column in columns if not self.options.columns else ():
            if header.cell(column) == "":
                message = (
                    f"the column has no name, as row numbers often do. Name it, or add without={column + 1}."
                )
                raise self.error(header, column, message)

    def numbers(self, columns: list[int]) -> np.ndarray:
        decimal = self.options.decimal or self._decimal_mark(columns)
        matrix = np.empty((len(self.body), len(columns)))
        for at, row in enumerate(self.body):
            cells = [row.cell(column) for column in columns]
            if decimal == "." and _fill_plainly(matrix[at], cells):
                continue
            values = [number(cell, decimal) for cell in cells]
            if None in values:
                raise self._unreadable(row, columns[values.index(None)], decimal)
            matrix[at] = values
        return matrix

    def _decimal_mark(self, columns: list[int]) -> str:
        """The mark shown by the first cell that can be read only one way; chosen columns speak first."""
        doubtful: tuple[Row, int] | None = None
        others = sorted(set(range(len(self.body[0].cells))) - set(columns))
        for group in (columns, others):
            for row in self.body:
                for column in group:
                    cell = row.cell(column)
                    if isinstance(cell, float) or not ("." in cell or "," in cell or not cell.isascii()):
                        continue
                    point, comma = number(cell, "."), number(cell, ",")
                    if (point is None) != (comma is None):
                        return "." if comma is None else ","
                    # 1.234 is taken at its word, except in the files of countries that write 1.234,5.
                    if point != comma and group is columns and ("," in cell or self.options.separator == ";"):
                        doubtful = doubtful or (row, column)
            if not doubtful:
                return "."
        assert doubtful
        cell = doubtful[0].cell(doubtful[1])
        readings = f"{number(cell, '.'):g} or {number(cell, ','):g}"
        raise self.error(
            *doubtful, f'\'{cell}\' may be {readings}. Say which with decimal="." or decimal=",".'
        )

    def _unreadable(self, row: Row, column: int, decimal: str) -> ModelError:
        cell = row.cell(column)
        if is_number(cell):
            return self.error(
                row, column, f"'{cell}' does not use '{decimal}' as its decimal mark, as others do."
            )
        message = "the cell is empty." if cell == "" else f"'{_shown(cell)}' is not a number."
        if str(cell).startswith("="):
            message = "the formula has no saved result. Open the file in a spreadsheet and save it."
        elif len(self.body) > 1 and not any(is_number(other.cell(column)) for other in self.body):
            title = _shown(self.header.cell(column)) if self.header else ""
            pick = f'"{title}"' if title else column + 1
            message += "" if self.options.columns else f" To leave the column out, add without={pick}."
        elif row is self.body[0] and not self.header and cell != "":
            message += " If this row is the header, add header=True."
        elif not any(map(is_number, row.cells)):
            message += f" If this row is not data, add without_rows={row.number}."
        return self.error(row, column, message)


def _fill_plainly(target: np.ndarray, cells: list[Cell]) -> bool:
    """The quick way for a clean row. Python would also take 1_000 and nan, which a table may not hold."""
    try:
        target[:] = list(map(float, cells))
    except ValueError:
        return False
    return not np.isnan(target).any() and "_" not in "".join(map(str, cells))
