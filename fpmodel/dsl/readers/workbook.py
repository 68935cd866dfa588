"""Spreadsheets: .xlsx by openpyxl, which also shows formulas and errors, and other formats by calamine."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ...errors import ModelError, suggestion
from .. import limits
from .cells import Cell, as_label, header_key, is_amount, is_number
from .grid import Grid, Row
from .options import Options, Reading
from .table import read_table
from .text import check_archive

_EXCEL_ROWS = 2**20
_DAY = datetime.timedelta(days=1)
_DURATION = re.compile(r"PT(\d+)H(\d+)M([\d.]+)S")

Sheets = dict[str, list[Row]]


def read_xlsx(path: Path, options: Options) -> Reading:
    check_archive(path, limits.ARRAY_BYTES)
    sheets, formulas = _xlsx_sheets(path, options.sheet, results=False)
    if formulas:
        # Formulas were read first: one with no saved result would otherwise pass for an empty cell.
        unsure: tuple[Cell, ...] = ("", 0.0) if _awaits_calculation(path) else ("",)
        for title, rows in _xlsx_sheets(path, options.sheet, results=True)[0].items():
            for row, computed in zip(sheets[title], rows, strict=True):
                for column, cell in enumerate(computed.cells):
                    if cell not in unsure:
                        row.cells[column] = cell
    title = _choose(sheets, path, options)
    if options.labels:
        _repeat_merged(sheets[title], _merged_cells(path, title))
    return read_table(Grid(f"{path}, sheet {title!r}", sheets[title]), options)


def read_other_workbook(path: Path, options: Options) -> Reading:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    hides_errors = True
    if zipfile.is_zipfile(path):
        check_archive(path, limits.ARRAY_BYTES)
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():  # under the wrong extension
                return read_xlsx(path, options)
            if "content.xml" in archive.namelist():
                hides_errors = b"table:formula=" in archive.read("content.xml")
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        shown = {
            sheet.name: sheet.visible == SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }
        found = {title: book.get_sheet_by_name(title) for title in _wanted(shown, options.sheet, path)}
        sheets = {
            title: _rows(sheet.to_python(skip_empty_area=False), path) for title, sheet in found.items()
        }
        title = _choose(sheets, path, options)
        if options.labels:
            _repeat_merged(sheets[title], found[title].merged_cell_ranges or ())
    return read_table(Grid(f"{path}, sheet {title!r}", sheets[title], hides_errors=hides_errors), options)


def _wanted(visible: dict[str, bool], wanted: str | None, path: Path) -> list[str]:
    if wanted is None:
        return [title for title in visible if visible[title]]
    if chosen := [title for title in visible if title.casefold() == wanted.casefold()]:
        return chosen
    raise ModelError(f"{path} has no sheet {wanted!r}, only {list(visible)}.{suggestion(wanted, visible)}")


def _choose(sheets: Sheets, path: Path, options: Options) -> str:
    def having(test: Any) -> list[str]:
        return [title for title, rows in sheets.items() if any(any(map(test, row.cells)) for row in rows)]

    titles = having(is_number) or having(is_amount)
    if wanted := {header_key(name) for name in options.headers}:
        matching = [
            title
            for title, rows in sheets.items()
            if any(wanted <= set(map(header_key, row.cells)) for row in rows[:100])
        ]
        titles = [title for title in matching if title in titles] or matching or titles
    if len(titles) > 1:
        raise ModelError(f'{path} has numbers on sheets {titles}. Choose one, as in sheet="{titles[0]}".')
    if not sheets:
        raise ModelError(f"{path} has no visible sheet.")
    return (titles or list(sheets))[0]


def _xlsx_sheets(path: Path, wanted: str | None, results: bool) -> tuple[Sheets, bool]:
    """The sheets, and whether they have formulas."""
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as file:
        # openpyxl warns of styles and extensions that it drops, which do not affect values.
        warnings.simplefilter("ignore")
        with closing(
            openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
        ) as book:
            visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
            sheets = {title: _rows(_values(book[title]), path) for title in _wanted(visible, wanted, path)}
    cells = (cell for rows in sheets.values() for row in rows for cell in row.cells)
    return sheets, any(isinstance(cell, str) and cell.startswith("=") for cell in cells)


def _values(sheet: Any) -> Iterator[Sequence[Any]]:
    from openpyxl.utils import range_boundaries

    # Some programs record a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    spills: list[tuple[int, int, int]] = []  # the columns and the last row that an array formula fills
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        values = list(cells)
        for value in values:
            if hasattr(value, "ref"):
                left, _, right, bottom = range_boundaries(value.ref)
                spills.append((left - 1, right, bottom))
        spills = [spill for spill in spills if spill[2] >= number]
        for left, right, _ in spills:
            values[left:right] = ["="] * len(values[left:right])
        yield values


def _awaits_calculation(path: Path) -> bool:
    """Programs that cannot calculate store 0 for each formula, and ask the spreadsheet to do it."""
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        settings = b"".join(map(archive.read, parts))
    asks = re.search(rb"fullCalcOnLoad=.(1|true)", settings)
    # XlsxWriter does not ask in manual mode; its calcId gives it away.
    return bool(asks or (b'calcId="124519"' in settings and re.search(rb"calcOnSave=.(0|false)", settings)))


def _merged_cells(path: Path, title: str) -> Iterable[Any]:
    """openpyxl shows them only by loading every cell as an object."""
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")]
        if not any(b"mergeCell " in archive.read(name) for name in parts):
            return ()
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        ranges = openpyxl.load_workbook(file, keep_links=False)[title].merged_cells.ranges
    return [((r.min_row - 1, r.min_col - 1), (r.max_row - 1, r.max_col - 1)) for r in ranges]


def _repeat_merged(rows: list[Row], merged: Iterable[Any]) -> None:
    """A label that is merged down a column labels each of those rows."""
    by_place = {row.number - 1: row for row in rows if row.filled()}
    for (top, left), (bottom, right) in merged:
        for at in range(top + 1, bottom + 1) if left == right and top in by_place else ():
            if at in by_place and left < len(by_place[at].cells):
                by_place[at].cells[left] = by_place[top].cell(left)


def _rows(lines: Iterable[Sequence[Any]], path: Path) -> list[Row]:
    rows, count = [], 0
    for number, values in enumerate(lines, 1):
        count += len(values)
        limits.check_entries([count], f"The table in {path}")
        if number > _EXCEL_ROWS:
            raise ModelError(f"{path} has a row past the {_EXCEL_ROWS:,} that a sheet can hold.")
        if values:
            rows.append(Row(number, [_cell(value) for value in values]))
    return rows


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return as_label(str(value))
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    elif isinstance(value, str) and (parts := _DURATION.fullmatch(value)):  # as .ods holds over a day
        value = datetime.timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    return "" if value is None else str(value).strip()
