"""Where a table's header is, and whether its first row of numbers may be one."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .cells import DATE, Cell, amount, header_key, is_amount, is_number, is_value, number, shown
from .grid import Row
from .options import Options

# What people call a column of names, rather than one of the things named.
_HEADING = re.compile(
    r"(?i)(product|item|name|label|id|code|sku|part|plant|factory|depot|warehouse|store|site|source|origin"
    r"|supplier|customer|from|town|city|region|country|location|food|ingredient|nutrient|material|resource"
    r"|machine|asset|category|type|month|week|year|day|date|time|period|zip|postcode"
    r"|hour|shift|quarter|size|age|grade|line|model|worker|employee|job|task|route|scenario|branch|shop|area|zone)s?"
    r"( ?(name|id|code))?( ?[/\\].*)?|.*\\.*"
)


def split(rows: list[Row], name: str, options: Options) -> tuple[Row | None, list[Row]]:
    """The header, if any, and the rows of data. Titles and comments above them are left out."""
    plain = [row for row in rows if not row.is_comment()]
    widths = Counter(len(row.filled()) for row in plain[-50:])
    width = max(widths, key=lambda count: (widths[count], count), default=0)

    def is_title(row: Row) -> bool:
        first, *rest = (row.cells[column] for column in row.filled())
        if 1 + len(rest) >= width or is_value(first) or any(map(is_number, rest)):
            return False
        return not _shares_units(row, [other for other in plain if other.number > row.number][:1])

    def after(header: Row) -> tuple[Row, list[Row]]:
        if header.cells[0] == "#" and options.separator == " ":  # As NumPy's savetxt writes it.
            header = Row(header.number, header.cells[1:])
        return header, [row for row in plain if row.number > header.number]

    wanted = set(map(header_key, options.headers))
    if wanted and options.header is not False:
        naming = [row for row in rows[:100] if wanted <= {header_key(cell) for cell in row.cells}]
        # A title may repeat a column's name, but a header may also leave a column of notes unnamed.
        for row in naming:
            if not (is_title(row) and width > 2) and not (
                len(row.filled()) < width and row is not naming[-1]
            ):
                return after(row)
    titles = next((at for at, row in enumerate(plain) if not is_title(row)), len(plain))
    rest = plain[titles:]
    if not rest:
        return None, rest
    if options.header is not False and (options.header or not _has_values(rest[0], rest[1:2])):
        # A title as wide as the table differs from the header only in its position.
        while not options.header and len(rest) > 1 and not _has_values(rest[1], rest[2:3] or rest[1:]):
            if rest[1].number == rest[0].number + 1:
                if width > 1 or any(len(row.filled()) > 1 for row in rest[2:]):
                    break
                warnings.warn(
                    f"{name}, row {rest[1].number}, column {rest[1].filled()[0] + 1}: this text was taken "
                    f"for a header, under a title. To confirm that, add without_rows={rest[0].number}.",
                    stacklevel=2,
                )
            del rest[0]
        header: Row | None = rest[0]
    else:
        named = options.header is not False and titles and len(plain[titles - 1].filled()) > 1
        header = plain[titles - 1] if named else None
    above, body = after(header) if header else (plain[titles - 1] if titles else None, rest)
    if above and body and not options.header and _is_like_data(above, body):
        if options.header is False and options.missing is not None:
            return None, plain
        warnings.warn(
            f"{name}, row {above.number}: '{shown(above.cells[above.filled()[0]])}' was taken for a "
            f"{'header' if header else 'title'}, but may start a row whose numbers are missing. Confirm it "
            f"with without_rows={above.number}, or keep it with header=False and missing=.",
            stacklevel=2,
        )
    return header and above, body


def _has_values(row: Row, below: Sequence[Row]) -> bool:
    return any(map(is_value, row.cells)) or _shares_units(row, below)


def _shares_units(row: Row, below: Sequence[Row]) -> bool:
    """USD 20 is data above USD 30, but a heading or a title above plain numbers."""
    cells = ((cell, other.cell(column)) for other in below for column, cell in enumerate(row.cells[:50]))
    return any(
        _unit(own) is not None and _unit(own) == _unit(under) and not is_number(under) for own, under in cells
    )


def _unit(cell: Cell) -> str | None:
    found = amount(cell, ".") or amount(cell, ",")
    return found.unit if found else None


def _is_like_data(row: Row, body: list[Row]) -> bool:
    """Whether a row that was left out touches the data, and has no heading over any column of numbers."""
    below = body[:50]
    if row.number + 1 != below[0].number:
        return False
    headings = [column for column in row.filled() if not is_value(row.cells[column])]
    return all(_holds_names(below, column) for column in headings)


def _holds_names(rows: Sequence[Row], column: int) -> bool:
    cells = [row.cell(column) for row in rows if row.cell(column) != ""]
    return 2 * sum(is_value(cell) or is_amount(cell) for cell in cells) < len(cells)


def counts_years(first: Row, second: Row) -> bool:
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


def header_sign(rows: Sequence[Row], read: Sequence[int], decimal: str) -> str | None:
    """What suggests that the first of these rows is a header of numbers, such as months or postcodes."""
    first, below = rows[0], rows[1:50]
    if not below:
        return None
    others = sorted(set(range(len(first.cells))) - set(read))[:50]
    for column in others:
        cell, under = first.cell(column), [row.cell(column) for row in below]
        if cell == "" and column < min(read) and "" not in under:
            return "its first cell is empty"
        if cell != "" and not is_value(cell) and all(map(is_amount, under)):
            return f"'{shown(cell)}' stands over numbers"
        if isinstance(cell, str) and _HEADING.fullmatch(cell) and cell not in under:
            return f"it has the heading '{shown(cell)}'"
    dressed = [
        column
        for column in read[:50]
        if _unit(first.cell(column)) not in (None, DATE) and not is_number(first.cell(column))
    ]
    if dressed and all(is_number(row.cell(column)) for row in below for column in dressed):
        return f"only it has cells like '{shown(first.cell(dressed[0]))}'"
    columns = [column for column in first.filled() if is_number(first.cell(column))][:200]
    if any(map(_is_padded, first.cells)) and not any(_is_padded(c) for row in below for c in row.cells):
        return "it has codes that start with 0"
    table = np.array([[_value(row.cell(column), decimal) for column in columns] for row in [first, *below]])
    named = any(_holds_names(below, column) for column in others)
    return _unlike_the_rest(table[0], table[1:], named) if columns else None


def _unlike_the_rest(top: np.ndarray, rest: np.ndarray, named: bool) -> str | None:
    """`named` says that the rows have names, in which case the columns are likely to have some too."""
    numbers = np.abs(rest[~np.isnan(rest)])
    if not numbers.size or np.any(top % 1 != 0) or np.any(top < 0) or len(set(top)) < top.size:
        return None
    fractions = bool(np.all(numbers % 1 != 0))
    steps = np.diff(top)
    # Months and weeks start again at 1, and 202412 is followed by 202501.
    if top.size > 1 and np.all((steps == 1) | ((top[1:] % 100 == 1) & np.isin(top[:-1] % 100, (12, 52, 53)))):
        apart = fractions or numbers.min() > 3 * top.max() or 3 * numbers.max() < top.min()
        alone = not any(len(set(np.diff(row))) == 1 for row in rest)
        if (top.size > 2 and (named or apart)) or (named and apart) or (top.size > 3 and alone):
            return "it counts upwards"
    digits = {len(f"{value:.0f}") for value in top}
    if max(digits) - min(digits) > 1 or min(digits) < 4 or not (named or top.size > 1):
        return None
    far = top.min() > (3 if named and top.size > 1 else 20) * numbers.max()
    return "its numbers look like codes or years" if far or (named and fractions) else None


def _is_padded(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(r"0\d+", cell))


def _value(cell: Cell, decimal: str) -> float:
    found = amount(cell, decimal)
    return np.nan if found is None else found.value
