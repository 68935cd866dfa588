"""pandas objects, with their labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import ModelError
from ..labels import Axis
from .cells import DATE, DAY_ZERO, amount, as_label, header_key, is_blank
from .keys import Keys
from .options import Options, Reading


def read_frame(given: pd.Series | pd.DataFrame, options: Options) -> Reading:
    """The index and the columns give labels. Options pick columns by name, where the frame has them."""
    name = f"The value given for {options.declared}"
    is_vector = isinstance(given, pd.Series)
    frame = given.to_frame() if is_vector else given
    if keys := _named(frame.columns, options.labels or ()):
        frame = frame.set_index(keys)
    elif 1 < len(levels := _named(frame.index.names, options.labels or ())) == frame.index.nlevels:
        frame = frame.reorder_levels(levels)
    whole = frame
    if picked := _named(frame.columns, options.columns):
        frame = frame[picked]
    frame = frame.drop(
        columns=[key for column in options.without for key in _named(frame.columns, (column,))]
    )
    if 0 in frame.shape:
        raise ModelError(f"{name} is empty: its shape is {frame.shape}.")
    values = np.column_stack([_numbers(frame.iloc[:, at], name) for at in range(frame.shape[1])])
    if (blank := np.isnan(values)).any():
        if options.missing is None:
            row, column = np.argwhere(blank)[0]
            place = f"row {frame.index[row]!r}" + ("" if is_vector else f", column {frame.columns[column]!r}")
            raise ModelError(f"{name}, {place}: the value is missing. Add missing= to its line in the model.")
        values[blank] = options.missing
    as_vector = is_vector or ((keys or picked or options.labels) and not options.matrix)
    cells = [list(map(_label, frame.index.get_level_values(at))) for at in range(frame.index.nlevels)]
    titles = None if _is_unnamed(frame.columns) else list(map(_label, frame.columns))
    if not keys and _is_unnamed(frame.index, required=bool(options.labels)):
        across = Axis(tuple(titles), options.declared) if titles and len(set(titles)) == len(titles) else None
        single = as_vector and values.shape[1] == 1
        # The rows join by position, whatever the index or a dropped column of names says.
        dropped = [column for key, column in whole.items() if key not in frame and column.dtype.kind == "O"]
        unused = [list(map(_label, column)) for column in dropped] or cells
        return Reading(values[:, 0], (None,), unused) if single else Reading(values, (None, across), unused)
    arrange = Keys(replace(options, matrix=not as_vector), lambda at, key: f"{name}, row {at + 1}").arranged
    return arrange(values, cells, titles, name)


def _is_unnamed(index: pd.Index, required: bool = False) -> bool:
    """Whether the index only counts, as by default, or cannot tell the rows apart."""
    counts = index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))
    return counts or not (index.is_unique or required or index.nlevels > 1)


def _named(columns: Any, wanted: tuple[str | int, ...]) -> list[Any]:
    """The wanted ones among these columns, if they are all there."""
    present = {header_key(_label(column)): column for column in columns}
    keys = [header_key(column) if isinstance(column, str) else None for column in wanted]
    return [present[key] for key in keys if key] if all(key in present for key in keys) else []


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_label, key))
    if pd.isna(key):
        return ""
    return as_label(float(key) if isinstance(key, float) else str(key))


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    kind = column.dtype.kind
    if kind == "c":
        return column.to_numpy()
    if kind == "M":
        column = (column.dt.tz_convert(None) if column.dt.tz else column).dt.as_unit("us") - DAY_ZERO
    if kind in "biufmM":
        return (column / pd.Timedelta(days=1) if kind in "mM" else column).to_numpy(float, na_value=np.nan)
    values = np.full(len(column), np.nan)
    for at, cell in enumerate(column):
        if not pd.isna(cell) and not is_blank(str(cell)):
            found = amount(float(cell) if isinstance(cell, int | float) else str(cell), ".")
            # Text could have either decimal mark, which pandas was told when it read the file.
            if found is None or (
                isinstance(cell, str) and "," in cell and found.unit not in (DATE, "$", "£")
            ):
                raise ModelError(
                    f"{name} must hold numbers only, but column {column.name!r} has {cell!r}. "
                    "To label the rows by it, use set_index."
                )
            values[at] = found.value
    return values
