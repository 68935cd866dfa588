"""A grid of cells to numbers: picking columns, and naming any cell that is wrong."""

import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ...errors import ModelError, suggestion
from .. import limits
from .cells import DATE, Cell, amount, as_label, header_key, is_amount, is_blank, is_value, shown
from .grid import Block, Grid, Row
from .header import counts_years, header_sign, split
from .keys import Keys
from .options import MissingColumn, Options, Reading
from .totals import find_totals

# A cell, after its row's number and its column.
_Placed = tuple[int, int, Cell]


def read_table(grid: Grid, options: Options) -> Reading:
    """The numbers in the chosen columns, with their labels."""
    table = _Table(grid, options)
    table.check_header()
    values, fault = table.numbers()
    table.check_totals(values)
    table.check_rows()
    if fault:
        raise fault
    reading = table.labelled(values) if options.labels is not None else table.unlabelled(values)
    return reading._replace(table=grid.name)


class _Table:
    def __init__(self, grid: Grid, options: Options) -> None:
        self.grid, self.name, self.options = grid, grid.name, options
        dropped = options.without_rows or ()
        rows = [row for row in grid.top if row.number not in dropped and row.filled()]
        self.header, self.top = split(rows, self.name, options)
        if options.labels and not self.header and options.header is None and len(self.top) > 1:
            corner = self._find(options.labels[0])
            if self.top[0].cell(corner) == "":  # No row of data lacks its label.
                self.header = self.top.pop(0)
        if not self.top:
            raise ModelError(f"{self.name} has no rows of numbers.")
        self.keys = [self._find(column) for column in options.labels or ()]
        anywhere = self._top_cells(range(len(self.top[0].cells)))
        guess = options.decimal or _settled(anywhere) or ("," if options.separator == ";" else ".")
        self.body = self._body(guess)
        self.columns = self._chosen_columns()
        self.decimal = options.decimal or self._decimal_mark() or guess
        if self.decimal != guess:
            self.body = self._body(self.decimal)

    def place(self, row: int, column: int) -> str:
        title = shown(self.header.cell(column)) if self.header and row != self.header.number else ""
        return f"{self.name}, row {row}, column {column + 1}" + (f" ({title})" if title else "")

    def error(self, row: int, column: int, message: str) -> ModelError:
        return ModelError(f"{self.place(row, column)}: {message}")

    def warn(self, row: int, column: int, message: str) -> None:
        warnings.warn(f"{self.place(row, column)}: {message}", stacklevel=2)

    def _body(self, decimal: str) -> Block:
        top = Block.of(self.top, self.keys, decimal)
        as_text = {*self.keys, *(at for at, cells in top.texts.items() if not all(map(is_blank, cells)))}
        body = self.grid.whole(self.top[0].number, as_text, decimal)
        body = body or Block.joined([top, *self.grid.rest(as_text, decimal)])
        limits.check_entries(body.values.shape, f"The table in {self.name}")
        if np.isnan(body.values[:, 0]).any():  # Otherwise no row is empty.
            body = body.where(np.asarray(body.filled().any(axis=1)))
        if self.header and (short := len(self.header.cells) - body.values.shape[1]) > 0:
            body.values = np.pad(body.values, ((0, 0), (0, short)), constant_values=np.nan)
        self.left_out = {row for row in self.options.without_rows or () if isinstance(row, int)}
        for name in sorted(row for row in self.options.without_rows or () if isinstance(row, str)):
            named = np.zeros(body.rows.size, dtype=bool)
            for cells in body.texts.values():
                named |= [cell.casefold() == name.casefold() for cell in cells]
            if not named.any():
                warnings.warn(f"{self.name} has no row '{shown(name)}' to leave out.", stacklevel=2)
            self.left_out |= set(body.rows[named].tolist())
            body = body.where(~named)
        if not body.rows.size:
            raise ModelError(f"No row of {self.name} is left.")
        self.top = [row for row in self.top if row.number not in self.left_out] or [body.row(0)]
        return body

    def _chosen_columns(self) -> list[int]:
        full = len(self.body.row(0).filled()) == self.body.values.shape[1]
        used = self.body.row(0).filled() if full else np.flatnonzero(self.body.filled().any(axis=0)).tolist()
        # Without a header, a gap between columns may be a column whose values are missing.
        present = sorted({*used, *self.header.filled()}) if self.header else range(used[0], used[-1] + 1)
        self.is_one_column = len(present) == 1
        for column in self.options.columns + self.options.without + (self.options.labels or ()):
            if isinstance(column, int) and not 1 <= column <= present[-1] + 1:
                raise ModelError(f"{self.name} has columns 1 to {present[-1] + 1}, so no column {column}.")
        others = [column for column in present if column not in self.keys]
        if not self.header and len(others) == len(self.options.columns) == 1 and self.options.headers:
            return others  # The only column there is, whatever the model calls it.
        picked = [self._find(column) for column in self.options.columns]
        dropped = {self._find(column) for column in self.options.without}
        if columns := [column for column in picked or others if column not in dropped]:
            return columns
        raise ModelError(f"No column of numbers is left in {self.name}.")

    def _find(self, column: str | int) -> int:
        if isinstance(column, int):
            return column - 1
        if not self.header:
            raise MissingColumn(
                f"{self.name} has no header, so no column '{shown(column)}'. "
                "Add a header, or pick columns by position, counting from 1."
            )
        cells = self.header.cells
        found = [at for at, cell in enumerate(cells) if cell == column]
        found = found or [at for at, cell in enumerate(cells) if header_key(cell) == header_key(column)]
        if len(found) > 1:
            message = f"column {found[0] + 1} is called '{shown(column)}' too."
            raise self.error(self.header.number, found[1], message)
        if not found:
            names = [shown(cell) for cell in cells if cell != ""]
            listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
            raise MissingColumn(
                f"{self.name} has no column '{shown(column)}'. "
                f"Row {self.header.number} has: {listed}.{suggestion(column, names)}"
            )
        return found[0]

    def check_header(self) -> None:
        """Stop a header of numbers from being read as data."""
        first, remedy = self.top[0].number, "Add header=True, or header=False if it is data."
        if self.header or self.options.header is not None or len(self.top) < 2:
            return
        if counts_years(*self.top[:2]):
            raise self.error(first, self.columns[0], f"this row counts upwards, like a header. {remedy}")
        if sign := header_sign(self.top, self.columns, self.decimal):
            if self.options.labels is not None:
                raise self.error(first, self.columns[0], f"this row may be a header: {sign}. {remedy}")
            self.warn(first, self.columns[0], f"this row was read as data, but {sign}. {remedy}")

    def check_rows(self) -> None:
        if not self.header:
            return
        width, body = self.header.filled()[-1] + 1, self.body
        # Cells of a workbook cannot slip into the wrong column, as those of a text file can.
        if self.options.separator:
            long = body.filled()[:, width:].any(axis=1) if body.values.shape[1] > width else False
            for at in np.flatnonzero(long | (body.lengths < width))[:1]:
                row, short = body.row(at), body.lengths[at] < width
                count = body.lengths[at] if short else row.filled()[-1] + 1
                message = (
                    f"the row has {count} cells, but the header in row {self.header.number} has {width}."
                )
                hint = f" If it is not data, add without_rows={row.number}." if short else ""
                raise self.error(row.number, min(count, width), message + hint)
        for column in self.columns if not self.options.columns else ():
            if self.header.cell(column) == "":
                remedy = f"Name it, or add without={column + 1} or labels={column + 1}."
                message = f"the column has no name, as row numbers often do. {remedy}"
                raise self.error(self.header.number, column, message)

    def check_totals(self, values: np.ndarray) -> None:
        names = {column: cells for column, cells in self.body.texts.items() if column not in self.columns}
        stated = self.options.without_rows
        totals = list(find_totals(names, values)) if stated != frozenset() else []
        # Whoever lists rows to leave out has looked at the table, so is told only of the clear cases.
        totals = [total for total in totals if stated is None or total.adds_up or total.is_bare]
        if totals:
            rows = sorted({*self.left_out, *(int(self.body.rows[total.at]) for total in totals)})
            listed = (
                rows[0] if len(rows) == 1 else str(rows[:20]).replace("]", ", ...]" if rows[20:] else "]")
            )
            remedy = f"Add without_rows={listed} to leave it out, or without_rows=[] to keep every row."
            sure = [t for t in totals if t.adds_up or (t.is_bare and t.at == len(values) - 1)]
            total = (sure or totals)[0]
            column = next(column for column, cells in names.items() if cells[total.at] == total.name)
            row, title = int(self.body.rows[total.at]), f"'{shown(total.name)}'" if total.name else "the gap"
            if sure and total.name and stated is None:
                raise self.error(row, column, f"{title} marks a row of totals. {remedy}")
            self.warn(row, column, f"{title} may mark a row of totals, but it was read as data. {remedy}")
        if self.header and not self.options.columns and len(self.columns) > 2:
            titles = np.array([as_label(self.header.cell(column)) for column in self.columns], dtype=object)
            for total in find_totals({0: titles}, values.T):
                if total.name and (total.adds_up or total.is_bare):
                    remedy = f'Add without="{shown(total.name)}", or list the columns to read with columns=.'
                    message = f"'{shown(total.name)}' may head a column of totals, but it was read as data."
                    self.warn(self.header.number, self.columns[total.at], f"{message} {remedy}")

    def numbers(self) -> tuple[np.ndarray, ModelError | None]:
        """The chosen columns, with NaN for each cell that has no number, and the error for the first such."""
        body = self.body
        every = self.columns == list(range(body.values.shape[1])) and not body.texts
        values = body.values if every and self.options.missing is None else body.values[:, self.columns]
        faulty, fault = np.zeros(values.shape, dtype=bool), None
        for at, column in enumerate(self.columns):
            if column in body.texts:
                mixed = self._read_text(column, values[:, at], faulty[:, at])
                fault = fault or mixed
        if self.options.missing is None:
            faulty = np.isnan(values)
        if faulty.any():
            at, place = divmod(int(np.argmax(faulty)), len(self.columns))
            fault = self._unreadable(at, self.columns[place], values[:, place])
        return values, fault

    def _read_text(self, column: int, values: np.ndarray, faulty: np.ndarray) -> ModelError | None:
        """Fill in a column's cells of text. Returns the error if some are dates and others are not."""
        cells = self.body.texts[column]
        plain = ~np.isnan(values)
        units = {"": int(np.argmax(plain))} if plain.any() else {}  # the first row with each
        read = {cell: amount(cell, self.decimal) for cell in set(cells)}
        for at in np.flatnonzero(cells != "").tolist():
            if found := read[cells[at]]:
                values[at] = found.value
                units.setdefault(found.unit, at)
            else:
                faulty[at] = not is_blank(cells[at])
        if DATE in units and len(units) > 1:
            row, cell = int(self.body.rows[units[DATE]]), shown(cells[units.pop(DATE)])
            message = f"'{cell}' is a date, not a number as in row {self.body.rows[min(units.values())]}."
            hint = " If this row is the header, add header=True." * (
                row == self.top[0].number and not self.header
            )
            return self.error(row, column, message + hint)
        if DATE in units and not self.options.columns and len(self.columns) > 1:
            remedy = "Leave them out with without=, label by them with labels=, or confirm with columns=."
            self.warn(
                int(self.body.rows[units[DATE]]), column, f"the dates were read as numbers of days. {remedy}"
            )
        if len(currencies := [unit for unit in units if unit]) > 1:
            message = f"amounts in {currencies[0]} and in {currencies[1]} were read as one currency."
            self.warn(int(self.body.rows[units[currencies[1]]]), column, message)
        return None

    def _unreadable(self, at: int, column: int, read: np.ndarray) -> ModelError:
        row = self.body.row(at)
        cell = row.cell(column)
        message = "the cell is empty." if cell == "" else f"'{shown(cell)}' is not a number."
        if is_amount(cell):
            message = f"'{cell}' does not use '{self.decimal}' as its decimal mark, as others do."
        elif str(cell).startswith("="):
            message = "the formula has no saved result. Recalculate the file in a spreadsheet and save it."
        elif re.fullmatch(r"\d\d?([-/.])\w{1,9}\1\d\d(\d\d)?( .*)?", str(cell)):
            message += " Dates are read only in the order year, month, day, as in 2024-01-31."
        elif len(read) > 1 and np.isnan(read).all():
            title = shown(self.header.cell(column)) if self.header else ""
            pick = f'"{title}"' if title else column + 1
            hint = f" To leave the column out, add without={pick}; to name rows by it, labels={pick}."
            message += "" if self.options.columns else hint
        elif at == 0 and not self.header and cell != "":
            message += " If this row is the header, add header=True."
        elif not any(map(is_amount, row.cells)):
            message += f" If this row is not data, add without_rows={row.number}."
        if is_blank(cell):
            message += " To give such cells a value, add missing=0 or another number."
        return self.error(row.number, column, message)

    def _top_cells(self, columns: Iterable[int]) -> Iterator[_Placed]:
        columns = [column for column in columns if column not in self.keys]
        return ((row.number, column, row.cell(column)) for row in self.top for column in columns)

    def _cells(self, columns: list[int]) -> Iterator[_Placed]:
        """Those that may show a decimal mark: the first rows', and then any that are not plain numbers."""
        below = (
            (row, column, cell)
            for column in columns
            if column in self.body.texts and column not in self.keys
            for row, cell in zip(self.body.rows.tolist(), self.body.texts[column], strict=True)
        )
        return chain(self._top_cells(columns), below)

    def _decimal_mark(self) -> str | None:
        """The mark shown by the first cell that can be read only one way; chosen columns speak first."""
        if mark := _settled(self._cells(self.columns)):
            return mark
        for row, column, cell in self._cells(self.columns):
            if not _has_mark(cell) or not (point := amount(cell, ".")) or not (comma := amount(cell, ",")):
                continue
            if point == comma:
                continue
            # 1.234 is taken at its word, except in the files of countries that write 1.234,5.
            if self.options.separator != ";" and "," not in str(cell) and "€" not in str(cell):
                continue
            others = sorted(set(range(self.body.values.shape[1])) - set(self.columns))
            if mark := _settled(self._cells(others)):
                return mark
            if re.match(r"[-(]?[$£¥₹]", str(cell)) and self.options.separator != ";":
                return "."
            message = f"'{cell}' may be {point.value:g} or {comma.value:g}."
            raise self.error(row, column, f'{message} Say which with decimal="." or decimal=",".')
        return "." if any("." in str(cell) for _, _, cell in self._top_cells(self.columns)) else None

    def _filled(self, values: np.ndarray) -> np.ndarray:
        """With `missing` for the blanks. In a single column, an empty row between others is then one too."""
        rows, missing = self.body.rows, self.options.missing
        gaps = np.zeros(0, dtype=int)
        if self.is_one_column and (missing is not None or self.grid.hides_errors):
            other = [*self.left_out, *(row.number for row in self.grid.top if row.filled())]
            gaps = np.setdiff1d(np.arange(rows[0], rows[-1]), np.union1d(rows, other))
        if self.grid.hides_errors and (gaps.size or np.isnan(values).any()):
            at, place = (0, 0) if gaps.size else np.argwhere(np.isnan(values))[0]
            message = (
                "the cell was taken as empty, but in this format an error such as #DIV/0! looks the same."
            )
            self.warn(gaps[0] if gaps.size else rows[at], self.columns[place], f"{message} Save it as .xlsx.")
        if missing is None:
            return values
        if self.body.values.shape[1] > 2 and self.options.without_rows is None:
            lone = np.flatnonzero((self.body.filled().sum(axis=1) == 1) & np.isnan(values).all(axis=1))
            for at in [at for at in lone[:100] if not any(map(is_value, self.body.row(at).cells))][:1]:
                remedy = (
                    f"If it is a heading or a note, add without_rows={rows[at]}; if not, without_rows=[]."
                )
                self.warn(rows[at], self.columns[0], f"the row has no numbers, but was filled in. {remedy}")
        values[np.isnan(values)] = missing
        return np.insert(values, np.searchsorted(rows, gaps), missing, axis=0) if gaps.size else values

    def unlabelled(self, values: np.ndarray) -> Reading:
        body, unread = self.body, sorted(set(range(self.body.values.shape[1])) - set(self.columns))
        names = [body.texts[column].tolist() for column in unread if column in body.texts]
        if len(names) > 1:
            names.append([", ".join(parts) for parts in zip(*names, strict=True)])
        if unread[:1] == [0] and 0 not in body.texts and np.all(body.values[:, 0] % 1 == 0):
            names.append([f"{code:.0f}" for code in body.values[:, 0].tolist()])
        if self.header:
            names.append([as_label(self.header.cell(column)) for column in self.columns])
        return Reading(self._filled(values), None, names)

    def labelled(self, values: np.ndarray) -> Reading:
        if not self.header and not self.keys:
            raise ModelError(f"{self.name} has no header to give labels. If row 1 is one, add header=True.")
        keys = Keys(self.options, lambda at, key: self.place(int(self.body.rows[at]), self.keys[key]))
        header: Row | None = self.header
        titles = [as_label(header.cell(column)) for column in self.columns] if header else None
        cells = [list(map(as_label, self.body.text_column(key))) for key in self.keys]
        return keys.arranged(self._filled(values), cells, titles, self.name)


def _has_mark(cell: Cell) -> bool:
    return isinstance(cell, str) and ("." in cell or "," in cell or not cell.isascii())


def _settled(cells: Iterable[_Placed]) -> str | None:
    for _, _, cell in cells:
        if _has_mark(cell) and ((point := amount(cell, ".")) is None) != (amount(cell, ",") is None):
            return "," if point is None else "."
    return None
