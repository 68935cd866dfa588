"""Answers as JSON, CSV, npz and xlsx."""

import csv
import json
import math
import zipfile
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ModelError
from ..plans.files import atomic_write
from .answer import Answer, Table
from .spreadsheet import write_workbook

_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def output_format(path: Path) -> str:
    kind = path.suffix.lower()
    if kind not in (".csv", ".xlsx", ".json", ".npz"):
        raise ModelError(f"--output writes .xlsx, .csv, .json or .npz, which {path} is not.")
    return kind


def write_answer(path: Path, summary: Mapping[str, Any], answer: Answer) -> None:
    kind, tables = output_format(path), answer.variables | answer.shown
    with atomic_write(path, "w" if kind in (".json", ".csv") else "wb") as file:
        if kind == ".json":
            file.write(to_json(summary) + "\n")
        elif kind == ".csv":
            _write_csv(file, tables)
        elif kind == ".xlsx":
            write_workbook(file, summary, answer)
        else:
            # np.savez would take variables called "file" and "allow_pickle" for its own keywords.
            with zipfile.ZipFile(file, "w") as archive:
                for name, table in tables.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, table.values, allow_pickle=False)


def to_json(value: Any) -> str:
    """Strict JSON: what is infinite or undefined becomes null."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if np.iscomplexobj(array):
            return {"real": _plain(array.real), "imag": _plain(array.imag)}
        return array.tolist() if np.isfinite(array).all() else _plain(array.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_csv(file: Any, tables: Mapping[str, Table]) -> None:
    """One row an entry. A name starts with a letter, so no spreadsheet takes it for a formula."""
    axes = max([1, *(table.values.ndim for table in tables.values())])
    indices = (
        ["index"] if axes == 1 else ["row", "column"] if axes == 2 else [f"index{a}" for a in range(axes)]
    )
    imaginary = any(np.iscomplexobj(table.values) for table in tables.values())
    labels = (label for table in tables.values() for axis in table.axes if axis for label in axis)
    if not all(text.isascii() for text in (*tables, *labels)):
        file.write("\ufeff")  # Without the mark, Excel reads UTF-8 as a legacy code page.
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["variable", *indices, "value", *["imaginary"] * imaginary])
    for name, table in tables.items():
        blanks = [""] * (axes - table.values.ndim)
        keys = product(*(map(_as_text, axis) for axis in table.captions()))
        for key, entry in zip(keys, table.values.ravel().tolist(), strict=True):
            writer.writerow([name, *key, *blanks, entry.real + 0.0, *[entry.imag] * imaginary])


def _as_text(key: str | int) -> str | int:
    """An apostrophe tells a spreadsheet that what follows is no formula."""
    return f"'{key}" if isinstance(key, str) and key.startswith(_FORMULA_STARTS) else key
