"""An answer as an Excel workbook: a summary, a sheet for each array, and one for the named constraints."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import IO, Any

import numpy as np

from ..errors import ModelError
from .answer import Answer, Table

_ROWS, _COLUMNS = 2**20, 2**14


def check_fits(name: str, shape: tuple[int, ...]) -> None:
    if (shape[0] if _is_grid(shape) else math.prod(shape)) >= _ROWS:
        raise ModelError(f"{name} needs more than the {_ROWS:,} rows of a sheet. Write .csv or .npz instead.")


def write_workbook(file: IO[bytes], summary: Mapping[str, Any], answer: Answer) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    tables = answer.variables | answer.shown
    numbers = {name: table for name, table in tables.items() if not table.values.ndim}
    facts = [("status", summary["status"]), ("objective", summary["value"])]
    _add_sheet(book, "Summary", [*facts, *((name, table.values.item()) for name, table in numbers.items())])
    for name, table in tables.items():
        check_fits(name, table.values.shape)
        if name not in numbers:
            _add_sheet(book, name[:28], _table_rows(name, table))
    if answer.constraints:
        check_fits(
            "The list of constraints", (sum(r.slack.values.size for r in answer.constraints.values()),)
        )
        _add_sheet(book, "Constraints", _constraint_rows(answer))
    book.save(file)


def _is_grid(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[1] < _COLUMNS


def _table_rows(name: str, table: Table) -> Iterator[Sequence[Any]]:
    keys = table.captions()
    if _is_grid(table.values.shape):
        yield [name, *keys[1]]
        yield from ([key, *row] for key, row in zip(keys[0], table.values.tolist(), strict=True))
        return
    yield [*("index" if axis is None else "label" for axis in table.axes), name]
    yield from (
        [*key, value] for key, value in zip(product(*keys), table.values.ravel().tolist(), strict=True)
    )


def _constraint_rows(answer: Answer) -> Iterator[Sequence[Any]]:
    width = max(report.slack.values.ndim for report in answer.constraints.values())
    yield ["constraint", *["label"] * width, "slack", "shadow price"]
    for name, (slack, price) in answer.constraints.items():
        figures = np.column_stack([slack.values.ravel(), price.values.ravel()]).tolist()
        for key, pair in zip(product(*slack.captions()), figures, strict=True):
            yield [name, *key, *[None] * (width - len(key)), *pair]


def _add_sheet(book: Any, title: str, rows: Iterable[Sequence[Any]]) -> None:
    from openpyxl.cell import WriteOnlyCell

    sheet = book.create_sheet(title)
    sheet.column_dimensions["A"].width = 20

    def cell(value: Any) -> Any:
        if isinstance(value, complex):
            value = f"{value.real!r}{value.imag:+}i"  # as Excel's own functions write it
        elif isinstance(value, float) and not math.isfinite(value):
            value = None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, re.sub("[\0-\x1f\ufffe\uffff]", "\ufffd", value))
        # Otherwise =A1 would be stored as a formula and #N/A as an error, or become one when edited.
        text.data_type, text.quotePrefix = "s", not value[:1].isalpha()
        return text

    for row in rows:
        sheet.append([cell(value) for value in row])
