"""CSV, TSV and other delimited text, to rows of cells."""

import csv
import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ModelError
from .. import limits
from .cells import header_key, is_number, is_value
from .options import Options
from .table import Row, read_table
from .text import decodings, read_bytes

# No cell holds a zero byte, so as a separator it leaves each line whole.
_ONE_COLUMN = "\0"
_PAIR = re.compile(r"([-+−]?[0-9]+|[-+−]?[0-9]{1,3}(?:[.\s][0-9]{3})+)(?:,([0-9]+)([eE][-+]?[0-9]+)?)?")


def read_delimited(path: Path, options: Options) -> np.ndarray:
    lines = _text(path, options).split("\n")
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    for number, line in enumerate(lines):
        if line.isspace() or line.startswith("```") or number + 1 in (options.without_rows or ()):
            lines[number] = ""
    separator = separator or _separator(lines, path, options)
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    rows = _rows(lines, separator, path)
    return read_table(rows, str(path), replace(options, separator=separator))


def _text(path: Path, options: Options) -> str:
    readings = decodings(read_bytes(path, limits.TABLE_BYTES), path, options.encoding)
    first, assumed = next(readings)
    wanted = [header_key(name) for name in options.headers if not name.isascii()]
    if assumed and wanted:
        # The right code page is the one in which the file has the columns that the model names.
        for text in (first, *(text for text, _ in readings)):
            if all(name in header_key(text[:100_000]) for name in wanted):
                return text
    return first


def _rows(lines: list[str], separator: str, path: Path) -> list[Row]:
    # An unclosed quote swallows the rest of the file; a last line of our own shows whether one did.
    reader = csv.reader(io.StringIO("\n".join([*lines, "end"])), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if cells:
                rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{path}, row {line}: {error}. Is a quote left open?") from None
    last = rows.pop()
    if last.number <= len(lines):
        raise ModelError(f"{path}, row {last.number}, column {len(last.cells)}: a quote is never closed.")
    if all(len(row.cells) == 1 for row in rows[-5:]):
        # In a single column, "" is how programs write a missing value, as distinct from an empty row.
        for row, below in zip(rows, [*rows[1:], None], strict=False):
            if row.cells == [""] and (below is None or is_value(below.cells[0])):
                message = f"the cell is empty. If this row is not data, add without_rows={row.number}."
                raise ModelError(f"{path}, row {row.number}, column 1: {message}")
    return rows


def _separator(lines: list[str], path: Path, options: Options) -> str:
    filled = [(number, line) for number, line in enumerate(lines, 1) if line and not line.startswith("#")]
    # Titles come first, so the last lines show the table's own form.
    sample = [re.sub(r'"[^"]*"', "0", line) for _, line in filled[-50:]]
    sample = [line for line in sample if any(map(is_value, re.split(r"[\t;|, ]+", line)[:50]))] or sample

    def usual(test: list[bool]) -> bool:
        return 2 * sum(test) >= len(test) and any(test)

    for mark in "\t;|":
        if usual([mark in line.strip() and not re.search(f",{re.escape(mark)}", line) for line in sample]):
            return mark
    if usual([" " in line.strip() and all(map(is_number, line.split())) for line in sample]) and not any(
        re.search(r", |\d \d{3},", line) for line in sample
    ):
        return _ONE_COLUMN if _is_grouped_column(filled, path, options) else " "
    if options.decimal == "," and not any('"' in line for _, line in filled[-50:]):
        return ";"
    return _ONE_COLUMN if _is_decimal_column(filled, path, options) else ","


def _is_grouped_column(filled: list[tuple[int, str]], path: Path, options: Options) -> bool:
    """Whether lines such as 12 500 are one column with grouped thousands, rather than two columns."""
    start = next((at for at, (_, line) in enumerate(filled) if is_number(line.strip())), len(filled))
    spaced = [(number, line.strip()) for number, line in filled[start:] if " " in line.strip()]
    names = filled[start - 1][1].split() if start else []
    if not spaced or any(map(is_value, names)):
        return False
    if not all(is_number(line.strip()) for _, line in filled[start:]):
        return False
    named = len(names) == 1 and filled[start - 1][0] + 1 == filled[start][0]
    if list(map(header_key, options.headers)) == [header_key(" ".join(names))]:
        return True
    if options.headers and not named:
        return False
    single = named or any(re.search(" 0[0-9]", line) for _, line in spaced)
    number, line = spaced[0]
    warnings.warn(
        f"{path}, row {number}, column 1: '{line}' may be several columns, or have grouped thousands. "
        f"It was read as {'one column' if single else 'several columns'}. "
        'Say which on the data line, with separator=" " for several or separator=";" for one.',
        stacklevel=2,
    )
    return single


def _is_decimal_column(filled: list[tuple[int, str]], path: Path, options: Options) -> bool:
    """Whether lines such as 12,5 are one column with decimal commas, rather than two of whole numbers."""
    start = next(
        (at for at, (_, line) in enumerate(filled) if is_value(line.split(",")[0].strip())), len(filled)
    )
    pairs = []
    for number, line in filled[start:]:
        if not (match := _PAIR.fullmatch(line.strip())):
            return False
        if match[2]:
            pairs.append((number, match))
    above = re.sub(r'"[^"]*"', "name", filled[start - 1][1]) if start else ""
    if not pairs or options.decimal == "." or "," in above:
        return False
    widths = {len(match[2]) for _, match in pairs}
    padded = any(re.match("0[0-9]", match[2]) for _, match in pairs)
    named = bool(start) and filled[start - 1][0] + 1 == filled[start][0]
    if any(match[1] in ("-0", "−0") or match[3] for _, match in pairs) or (padded and len(widths) > 1):
        return True
    if len(widths) > 1 and any(match[2].endswith("0") for _, match in pairs) and not named:
        return False  # Decimals are written with a fixed number of places, or else without trailing zeros.
    if named and (options.headers or options.header):
        return True
    number, match = pairs[0]
    doubt = f"{path}, row {number}, column 1: '{match[0]}' may be two columns, or have a decimal comma."
    remedy = 'Say which on the data line, with separator="," or decimal=",".'
    if not named and (padded or max(widths) > 3):
        raise ModelError(f"{doubt} {remedy}")
    reading = "one column, as its header suggests" if named else "two columns, as is standard for CSV"
    warnings.warn(f"{doubt} It was read as {reading}. {remedy}", stacklevel=2)
    return named
