"""Numbers from the text of cells: decimal points or commas, grouped thousands, pasted minus signs."""

import re
import unicodedata

Cell = str | float

_MISSING = re.compile(
    r"(?i)n[./]?a\.?|nan|null|none|nil|missing|unknown|error|tbd|true|false|[-–—?.]+|#[\w/]+[!?]|#n/[av]|##+"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{thousands} '’])[0-9]{{3}}(?:(?P=mark)[0-9]{{3}})*"
    digits = rf"(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


_FORMATS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(cell: Cell, decimal: str) -> float | None:
    """The cell's value when `decimal` is the decimal mark, or None if it is then no number."""
    if isinstance(cell, float):
        return cell
    if not cell.isascii():
        # Only width and spacing are normalised: 10² must not become 102.
        cell = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or c > "\uff00" else c for c in cell)
        cell = cell.replace("−", "-").replace("–", "-")
    match = _FORMATS[decimal].fullmatch(cell)
    if not match:
        return None
    return float((cell.replace(match["mark"], "") if match["mark"] else cell).replace(",", "."))


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_missing(cell: Cell) -> bool:
    """Whether the cell says that there is no value, as n/a and #DIV/0! do."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_value(cell: Cell) -> bool:
    """Whether the cell is meant as a value, readable or not, and so is no title or column name."""
    if is_number(cell) or is_missing(cell):
        return True
    text = str(cell)
    if re.fullmatch(r"\S+ [-+]?\d+[.,]\d+|[-+]?\d+[.,]\d+ \S+", text):
        return True
    return bool(re.match(r"\W*\d|=", text)) and not re.search(r"[^\W\d]{3}", text)


def header_key(cell: Cell) -> str:
    """A column name, without the case, spacing and width that vary between copies of a file."""
    text = f"{cell:g}" if isinstance(cell, float) else cell
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold().lstrip("#"))
