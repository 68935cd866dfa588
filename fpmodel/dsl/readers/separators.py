"""Which character parts the cells of a text table."""

import re
import warnings
from pathlib import Path

from ...errors import ModelError
from .cells import header_key, is_amount, is_number, is_value
from .options import Options

# No cell holds a zero byte, so as a separator it leaves each line whole.
ONE_COLUMN = "\0"
_PAIR = re.compile(r"([-+−]?[0-9]+|[-+−]?[0-9]{1,3}(?:[.\s][0-9]{3})+)(?:,([0-9]+)([eE][-+]?[0-9]+)?)?")


def find_separator(lines: list[str], path: Path, options: Options) -> str:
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
        return ONE_COLUMN if _is_grouped_column(filled, path, options) else " "
    # Lines of a name and its numbers are no single column of numbers.
    named = [line.split() for line in sample if not is_amount(line.strip())]
    rows = sum(
        len(parts) > 1 and parts[0].isidentifier() and all(map(is_number, parts[1:])) for parts in named
    )
    if 2 * rows > len(sample) and not any("," in line for line in sample):
        return " "
    if options.decimal == "," and not any('"' in line for _, line in filled[-50:]):
        return ";"
    return ONE_COLUMN if _is_decimal_column(filled, path, options) else ","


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
