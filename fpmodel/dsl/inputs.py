"""The values of `data` and `parameter` lines: from the model, from a file, or from the caller."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ModelError
from .readers import ARCHIVES, TABLES, checked, read_data
from .readers.options import MissingColumn, Options
from .values import known, leaves, tidy, whole

FILE_OPTIONS = (
    *("column", "columns", "without", "without_rows", "header"),
    *("separator", "decimal", "encoding", "sheet", "name", "matrix"),
)


def file_option(key: str, value: Any) -> tuple[str, Any]:
    """An option as written, checked, as a field of `Options` and its value."""
    items = list(value) if isinstance(value, range) and len(value) < 10**6 else list(leaves(value))
    if key in ("column", "columns", "without"):
        picks = tuple(item if isinstance(item, str) else whole(item, "A column") for item in items)
        if not picks and key != "without":
            raise ModelError("The list of columns is empty.")
        return "without" if key == "without" else "columns", picks
    if key == "without_rows":
        return key, frozenset(whole(item, "A row") for item in items)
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


class Inputs:
    """Reads what declarations ask for, and remembers the files."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: list[Path] = []

    def stated(self, value: Any, options: Options) -> Any:
        """The value after `=` in the model; text is a path from the model's folder."""
        if not isinstance(value, str):
            return tidy(checked(known(value, "This value"), options.declared))
        path = self.folder / value
        if "\\" in value and not os.path.exists(path):
            path = self.folder / value.replace("\\", "/")
        kind = path.suffix.lower()
        if (kind not in TABLES and (options.columns or options.without)) or (
            options.name and kind not in ARCHIVES
        ):
            raise ModelError(
                "Only tables have columns to pick, and only .npz and .mat files have named arrays."
            )
        return self._read(path, options)

    def given(self, value: Any, options: Options) -> Any:
        """A value from the caller; text is a path, with any columns or the array's name after a colon."""
        if not isinstance(value, str | os.PathLike):
            return tidy(checked(value, f"The value given for {options.declared}"))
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
        return tidy(read_data(path, options))
