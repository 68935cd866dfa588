"""CSV, TSV and other delimited text. The csv module splits the first lines, and pandas reads the rest."""

import csv
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import ModelError
from .. import limits
from .bulk import BulkReader, split_cells
from .cells import header_key, is_value
from .grid import Block, Grid, Row
from .options import Options, Reading
from .separators import find_separator
from .table import read_table
from .text import Decoder, check_file, decodings

TOP_BYTES = 2**16
TOP_LINES = 5
BLOCK_BYTES = 2**22
# pandas has a cost for each column of each block, so wide tables need larger blocks.
BLOCK_LINES = 2000
_OPEN_QUOTE = re.compile(r'"(?<![\w"]")[^"]*+(?:""[^"]*+)*+\Z')


def read_delimited(path: Path, options: Options) -> Reading:
    check_file(path, limits.TABLE_BYTES)
    file = _File(path, replace(options, encoding=_code_page(path, options)))
    grid = Grid(str(path), file.top(), file.whole, file.rest)
    reading = read_table(grid, file.options)
    names = [
        name for axis in reading.axes or () if axis and file.assumed for name in axis if not name.isascii()
    ]
    if names:
        warnings.warn(
            f"{path} is not UTF-8 and was read as {file.assumed}, which gives labels such as {names[0]!r}. "
            f'Confirm that with encoding="{file.assumed}", or name another code page.',
            stacklevel=2,
        )
    return reading


def _code_page(path: Path, options: Options) -> str | None:
    """The right code page is the one in which the file has the columns that the model names."""
    wanted = [header_key(name) for name in options.headers if not name.isascii()]
    if options.encoding or not wanted:
        return options.encoding
    with path.open("rb") as file:
        start = file.read(100_000)
        if Decoder(start, path, None).stated:
            return None
        readings = decodings(start + file.readline(), path)
    for at, (text, page) in enumerate(readings):
        if all(name in header_key(text) for name in wanted):
            return page if at else None
    return None


@dataclass
class _File:
    path: Path
    options: Options
    assumed: str | None = None
    _is_recoded: bool = False  # from anything but UTF-8
    _width: int = 0

    def top(self) -> list[Row]:
        lines = self._lines(next(self._pieces())[0], 1)
        separator = self.options.separator
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
            separator, lines[0] = separator or declared[1], ""
        separator = separator or find_separator(lines, self.path, self.options)
        self.options = replace(self.options, separator=separator)
        rows = self._rows(lines, 1)
        self._width = len(rows[-1].cells) if rows else 0
        return rows

    def whole(self, first: int, as_text: Collection[int], decimal: str) -> Block | None:
        """A long file from this line on, if pandas can take it as it is."""
        if (
            self._is_recoded
            or self.path.stat().st_size < TOP_BYTES
            or max(self._dropped(), default=0) >= first
        ):
            return None
        return self._reader(as_text, decimal).file(self.path, first - 1, self._width)

    def rest(self, as_text: Collection[int], decimal: str) -> Iterator[Block]:
        """What follows the top, piece by piece, so that an odd line slows only its own piece."""
        pieces, reader, dropped = self._pieces(), self._reader(as_text, decimal), self._dropped()
        next(pieces)
        for text, first, count in pieces:
            if any(first <= row < first + count for row in dropped):
                text = "\n".join(self._lines(text, first))
            if (block := reader.text(text, first, count)) is None:
                rows = self._rows(self._lines(text, first), first)
                block = Block.of([row for row in rows if not row.is_comment()], as_text, decimal)
            yield block

    def _reader(self, as_text: Collection[int], decimal: str) -> BulkReader:
        return BulkReader(self.options.separator or ",", decimal, as_text)

    def _dropped(self) -> list[int]:
        return [row for row in self.options.without_rows or () if isinstance(row, int)]

    def _pieces(self) -> Iterator[tuple[str, int, int]]:
        """The file in runs of whole rows, each with the number of its first line and its count of lines."""
        size, first, text = TOP_BYTES, 1, ""
        with self.path.open("rb") as file:
            decoder = Decoder(file.read(2000), self.path, self.options.encoding)
            file.seek(0)
            while True:
                content = file.read(size)
                final = len(content) < size
                text += decoder.text(content, final)
                self.assumed = self.assumed or decoder.assumed
                self._is_recoded = bool(self.assumed or decoder.stated)
                count = decoder.lines + 1 - first
                if not final and (count < TOP_LINES or _OPEN_QUOTE.search(text[-csv.field_size_limit() :])):
                    continue
                if text or first == 1:
                    yield text, first, count + (not text.endswith("\n"))
                if final:
                    return
                size = max(BLOCK_BYTES, BLOCK_LINES * len(text) // count)
                first, text = first + count, ""

    def _lines(self, text: str, first: int) -> list[str]:
        dropped = self.options.without_rows or ()
        return [
            "" if line.isspace() or line.startswith("```") or number in dropped else line
            for number, line in enumerate(text.split("\n"), first)
        ]

    def _rows(self, lines: list[str], first: int) -> list[Row]:
        # An unclosed quote swallows the rest of the file; a last line of our own shows whether one did.
        reader, rows, line = split_cells([*lines, "end"], self.options.separator or ","), list[Row](), first
        try:
            for cells in reader:
                if cells:
                    rows.append(Row(line, [cell.strip() for cell in cells]))
                line = reader.line_num + first
        except csv.Error as error:
            raise ModelError(f"{self.path}, row {line}: {error}. Is a quote left open?") from None
        last = rows.pop()
        if last.number < first + len(lines):
            place = f"{self.path}, row {last.number}, column {len(last.cells)}"
            raise ModelError(f"{place}: a quote is never closed.")
        if all(len(row.cells) == 1 for row in rows[-5:]):
            # In a single column, "" is how programs write a missing value, as distinct from an empty row.
            for row, below in zip(rows, [*rows[1:], None], strict=False):
                if row.cells == [""] and (below is None or below.cells == [""] or is_value(below.cells[0])):
                    row.cells[0] = self._missing_cell(row)
        return rows

    def _missing_cell(self, row: Row) -> str:
        if self.options.missing is None:
            remedy = f"Give it a value with missing=, or leave it out with without_rows={row.number}."
            raise ModelError(f"{self.path}, row {row.number}, column 1: the cell is empty. {remedy}")
        return "n/a"
