"""Answers as JSON, CSV and npz."""

import csv
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from ..plans.files import atomic_write

Arrays = Mapping[str, np.ndarray]


def output_format(path: Path) -> str:
    kind = path.suffix.lower()
    if kind not in (".csv", ".json", ".npz"):
        raise ModelError(f"--output writes .csv, .json or .npz, which {path} is not.")
    return kind


def write_answer(path: Path, summary: Mapping[str, Any], variables: Arrays) -> None:
    kind = output_format(path)
    with atomic_write(path, "wb" if kind == ".npz" else "w") as file:
        if kind == ".json":
            file.write(to_json(summary) + "\n")
        elif kind == ".csv":
            _write_csv(file, variables)
        else:
            # np.savez would take variables called "file" and "allow_pickle" for its own keywords.
            with zipfile.ZipFile(file, "w") as archive:
                for name, value in variables.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, value, allow_pickle=False)


def to_json(value: Any) -> str:
    """Strict JSON: what is infinite or undefined becomes null."""
    return json.dumps(_plain(value), allow_nan=False)


def as_array(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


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


def _write_csv(file: Any, variables: Arrays) -> None:
    """One row an entry. A name starts with a letter, so no spreadsheet takes it for a formula."""
    axes = max([1, *(value.ndim for value in variables.values())])
    indices = (
        ["index"] if axes == 1 else ["row", "column"] if axes == 2 else [f"index{a}" for a in range(axes)]
    )
    imaginary = any(np.iscomplexobj(value) for value in variables.values())
    if not all(name.isascii() for name in variables):
        file.write("\ufeff")  # Without the mark, Excel reads UTF-8 as a legacy code page.
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["variable", *indices, "value", *["imaginary"] * imaginary])
    for name, value in variables.items():
        blanks = [""] * (axes - value.ndim)
        for index, entry in zip(np.ndindex(value.shape), value.ravel().tolist(), strict=True):
            writer.writerow([name, *index, *blanks, entry.real + 0.0, *[entry.imag] * imaginary])
