"""The values of `data` and `parameter` lines: from the model, from a file, or from the caller."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import ModelError
from .labels import Axis, axes_of, labelled, listed
from .readers import ARCHIVES, TABLES, checked, read_data
from .readers.options import MissingColumn, Options, Reading
from .scope import Progress
from .values import known, leaves, shape_of, tidy, whole

FILE_OPTIONS = (
    *("column", "columns", "without", "without_rows", "header", "labels", "missing"),
    *("separator", "decimal", "encoding", "sheet", "name", "matrix"),
)


def file_option(key: str, value: Any) -> tuple[str, Any]:
    """An option as written, checked, as a field of `Options` and its value."""
    items = list(value) if isinstance(value, range | Axis) and len(value) < 10**6 else list(leaves(value))
    if key in ("column", "columns", "without", "labels"):
        picks = tuple(item if isinstance(item, str) else whole(item, "A column") for item in items)
        if not picks and key.startswith("column"):
            raise ModelError("The list of columns is empty.")
        return "columns" if key == "column" else key, picks
    if key == "without_rows":
        return key, frozenset(item if isinstance(item, str) else whole(item, "A row") for item in items)
    if key == "missing":
        if (
            isinstance(value, str)
            or shape_of(number := known(value, "'missing'"))
            or isinstance(number, complex)
        ):
            raise ModelError("'missing' takes the number that stands for a blank, as in missing=0.")
        return key, float(number)
    if key in ("header", "matrix"):
        if not isinstance(value, bool):
            raise ModelError(f"'{key}' is True or False.")
        return key, value
    if not isinstance(value, str):
        raise ModelError(f"'{key}' takes text in quotes.")
    if key == "separator":
        value = "\t" if value in ("\\t", "tab") else value
        if len(value) != 1 or value == '"':
            raise ModelError('A separator is one character, or "tab".')
    if key == "decimal" and value not in (".", ","):
        raise ModelError('The decimal mark is "." or ",".')
    return key, value


class _Order(NamedTuple):
    """How a file orders some names."""

    keys: list[str]
    names: Sequence[str]
    table: str
    decides: bool  # which numbers meet


class Inputs:
    """Reads what declarations ask for, and remembers the files."""

    def __init__(self, folder: Path, progress: Progress) -> None:
        self.folder, self.progress = folder, progress
        self.files: list[Path] = []
        self._tables = 0
        self._uncompared: list[Reading] = []
        self._orders: dict[frozenset[str], list[_Order]] = {}

    def stated(self, value: Any, options: Options) -> Any:
        """The value after `=` in the model; text is a path from the model's folder."""
        if not isinstance(value, str):
            if options.labels is not None:
                raise ModelError(
                    'labels= names a column of a file. For a list, write data d[["a", "b"]] = [1, 2].'
                )
            return labelled(tidy(checked(known(value, "This value"), options.declared)), axes_of(value))
        path = self.folder / value
        if "\\" in value and not os.path.exists(path):
            path = self.folder / value.replace("\\", "/")
        kind = path.suffix.lower()
        if (kind not in TABLES and (options.columns or options.without or options.labels is not None)) or (
            options.name and kind not in ARCHIVES
        ):
            raise ModelError(
                "Only tables have columns and labels, and only .npz and .mat files have named arrays."
            )
        return self._read(path, options)

    def given(self, value: Any, options: Options) -> Any:
        """A value from the caller; text is a path, with any columns or the array's name after a colon."""
        name = f"The value given for {options.declared}"
        if (pandas := sys.modules.get("pandas")) and isinstance(value, pandas.Series | pandas.DataFrame):
            from .readers.frames import read_frame

            reading = read_frame(value, options)
            self._note(reading._replace(table=options.declared))
            return labelled(tidy(checked(reading.values, name)), reading.axes or ())
        if not isinstance(value, str | os.PathLike):
            return tidy(checked(value, name, options.missing))
        text = os.path.expanduser(value)
        file, colon, picked = text.rpartition(":")
        if os.path.exists(text) or not colon or not Path(file).suffix:
            try:
                return self._read(Path(text), options)
            except MissingColumn as error:
                raise ModelError(
                    f"{error} Give '{text}:NAME' for another column, or '{text}:' for all."
                ) from None
        columns = tuple(int(c) if c.isdecimal() else c for c in map(str.strip, picked.split(",")) if c)
        return self._read(Path(file), replace(options, columns=columns, without=(), name=picked or None))

    def _read(self, path: Path, options: Options) -> Any:
        self.files.append(path)
        self.progress(f"Reading {path.name}")
        reading = read_data(path, options)
        self._note(reading)
        return labelled(tidy(reading.values), reading.axes or ())

    def _note(self, reading: Reading) -> None:
        self._tables += 1
        self._uncompared.append(reading._replace(values=None))
        # While there is only one table, there is nothing to compare it with.
        while self._uncompared and self._tables > 1:
            self._compare_orders(self._uncompared.pop(0))

    def _compare_orders(self, reading: Reading) -> None:
        """Warn of tables that are joined by position, although their names say that they should not be."""
        found = [(names, True) for names in reading.unused]
        for names, by_position in found + [(axis.names, False) for axis in reading.axes or () if axis]:
            keys = list(dict.fromkeys(name.casefold() for name in names))
            # A column in which names repeat may be no more than a category.
            order = _Order(keys, names, reading.table, by_position and len(keys) == len(names))
            earlier = self._orders.setdefault(frozenset(keys), [])
            for other in earlier:
                if (order.decides or other.decides) and other.table != order.table and other.keys != keys:
                    warnings.warn(
                        f"{other.table} and {order.table} hold the same names in different orders "
                        f"({listed(other.names, 3)}; {listed(names, 3)}), but their numbers are joined by "
                        'position. To join them by name, add labels="COLUMN" to both data lines.',
                        stacklevel=2,
                    )
                    break
            earlier.append(order)
