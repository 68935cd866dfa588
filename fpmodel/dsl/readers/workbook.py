"""Excel workbooks."""

import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from openpyxl.worksheet.formula import ArrayFormula, DataTableFormula

from ...errors import ModelError, suggestion
from .. import limits
from .cells import Cell, header_key, is_number
from .options import Options
from .table import Row, read_table
from .text import check_archive

_EXCEL_ROWS = 2**20


def read_workbook(path: Path, options: Options) -> np.ndarray:
    check_archive(path, limits.ARRAY_BYTES)
    sheets = _sheets(path, options.sheet, results=False)
    if any(str(cell).startswith("=") for rows in sheets.values() for row in rows for cell in row.cells):
        # Read formulas first: one with no saved result would otherwise pass for an empty cell.
        for title, rows in _sheets(path, options.sheet, results=True).items():
            for row, computed in zip(sheets[title], rows, strict=True):
                for column, cell in enumerate(computed.cells):
                    if cell != "":
                        row.cells[column] = cell
    titles = [title for title, rows in sheets.items() if any(any(map(is_number, row.cells)) for row in rows)]
    wanted = {header_key(name) for name in options.headers}
    if len(titles) > 1 and wanted:
        matching = [
            t for t in titles if any(wanted <= set(map(header_key, r.cells)) for r in sheets[t][:100])
        ]
        titles = matching or titles
    if len(titles) > 1:
        raise ModelError(f'{path} has numbers on sheets {titles}. Choose one, as in sheet="{titles[0]}".')
    if not sheets:
        raise ModelError(f"{path} has no visible sheet.")
    title = (titles or list(sheets))[0]
    return read_table(sheets[title], f"{path}, sheet {title!r}", options)


def _sheets(path: Path, wanted: str | None, results: bool) -> dict[str, list[Row]]:
    with warnings.catch_warnings(), path.open("rb") as file:
        # openpyxl warns of styles and extensions that it drops, which do not affect values.
        warnings.simplefilter("ignore")
        with closing(
            openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
        ) as book:
            if wanted is None:
                chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            else:
                chosen = [sheet for sheet in book.worksheets if sheet.title.casefold() == wanted.casefold()]
                if not chosen:
                    hint = suggestion(wanted, book.sheetnames)
                    raise ModelError(f"{path} has no sheet {wanted!r}, only {book.sheetnames}.{hint}")
            return {sheet.title: _rows(sheet, path) for sheet in chosen}


def _rows(sheet: Any, path: Path) -> list[Row]:
    # Some programs record a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    rows, count = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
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
    if isinstance(value, ArrayFormula | DataTableFormula):
        return "="
    return "" if value is None else str(value).strip()
