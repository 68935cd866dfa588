"""Numbers from the text of cells: decimal marks, grouped thousands, money, percentages and dates."""

import datetime
import re
import unicodedata
from typing import NamedTuple

from ..labels import label_text
from ..source import printable

Cell = str | float

DATE = "date"
# Days are counted as spreadsheets count them, so a date is the same number however its cell is formatted.
DAY_ZERO = datetime.datetime(1899, 12, 30)

_BLANK = re.compile(r"(?i)n[./]?a\.?|nan|(?-i:NaT)|<na>|null|none|nil|missing|unknown|tbd|[-–—?.]+|#n/[av]")
_FAULT = re.compile(r"(?i)error|true|false|#[\w/]+[!?]|##+|err:\d+")
_CURRENCY = (
    r"(?:US|[ACRS]|AU|CA|HK|MX|NT|NZ)?[$＄]|[£¥¢฿\u20a0-\u20c0￡￥円元]|zł|Kč|Ft|[kK]r\.?|Rs\.?|руб\.?|"
    "USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|KRW|HKD|SGD"
)
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−–])?\s*(?P<before>{_CURRENCY})?\s*(?P<inner>\()?(?P<digits>[^()]+?)"
    rf"(?(inner)\))\s*(?P<after>[%％]|{_CURRENCY})?(?(open)\))"
)
_ISO_DATE = re.compile(r"(\d{4})([-/])(\d\d?)(?:\2(\d\d?)([T ]\d.*)?)?", re.ASCII)


class Amount(NamedTuple):
    value: float
    unit: str = ""  # DATE, or a currency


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


def amount(cell: Cell, decimal: str) -> Amount | None:
    """The value of a number, a sum of money, a percentage or a date; None for anything else."""
    if (value := number(cell, decimal)) is not None:
        return Amount(value)
    if date := _ISO_DATE.fullmatch(str(cell)):
        year, mark, month, day, time = date.groups()
        if not day and (mark == "/" or len(month) < 2):
            return None
        try:
            moment = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}{time or ''}")
        except ValueError:
            return None
        since = moment.replace(tzinfo=None) - DAY_ZERO - (moment.utcoffset() or datetime.timedelta())
        return Amount(since / datetime.timedelta(days=1), DATE)
    if len(str(cell)) > 80 or not (match := _DRESSED.fullmatch(str(cell))):
        return None
    unit, digits = match["before"] or match["after"] or "", match["digits"].strip()
    percent = unit in ("%", "％")
    # Accounts write a loss in brackets, and nothing as a dash.
    value = 0.0 if unit and not percent and digits in ("-", "–", "—") else number(digits, decimal)
    signs = [match["open"], match["inner"], match["sign"], digits[0] in "-+−–" and len(digits) > 1]
    if value is None or (match["before"] and match["after"]) or sum(map(bool, signs)) > 1:
        return None
    if not (unit or match["open"] or match["inner"]):
        return None
    value = -value if any(signs[:3]) and match["sign"] != "+" else value
    # Dividing by 100 would make 1.1% differ from 0.011 in the last digit.
    return Amount(float(f"{value / 100:.15g}")) if percent else Amount(value, unit)


def is_amount(cell: Cell) -> bool:
    return amount(cell, ".") is not None or amount(cell, ",") is not None


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_blank(cell: Cell) -> bool:
    """Whether the cell is empty or says so, as n/a does."""
    return isinstance(cell, str) and (not cell or bool(_BLANK.fullmatch(cell)))


def is_missing(cell: Cell) -> bool:
    """Whether the cell says that there is no value, as n/a and #DIV/0! do."""
    return isinstance(cell, str) and bool(_BLANK.fullmatch(cell) or _FAULT.fullmatch(cell))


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
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", as_label(cell)).casefold().lstrip("#"))


def as_label(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else label_text(cell).removesuffix(" 00:00:00")


def shown(cell: Cell) -> str:
    text = printable(as_label(cell))
    return text if len(text) <= 40 else text[:37] + "..."
