"""Data files to arrays, by the file's extension."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import ModelError
from .. import limits
from ..source import printable
from .options import Options, Reading
from .text import check_file

TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", "", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
ARCHIVES = (".npz", ".mat")
_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".pbm", ".webp")

# Modules are imported when needed, since openpyxl, Pillow and scipy.io are slow to load.
_READERS = {
    **dict.fromkeys(TABLES, ("delimited", "read_delimited")),
    **dict.fromkeys((".xlsx", ".xlsm"), ("workbook", "read_xlsx")),
    **dict.fromkeys((".xls", ".xlsb", ".ods"), ("workbook", "read_other_workbook")),
    **dict.fromkeys(_IMAGES, ("images", "read_image")),
    ".npy": ("arrays", "read_npy"),
    ".npz": ("arrays", "read_npz"),
    ".mtx": ("arrays", "read_matrix_market"),
    ".mat": ("arrays", "read_matlab"),
}


def read_data(path: Path, options: Options) -> Reading:
    """The numbers in a file, dense or sparse. Without labels, a single row or column is a vector."""
    check_file(path, limits.ARRAY_BYTES)
    kind = path.suffix.lower()
    if kind not in _READERS:
        raise ModelError(
            f"Cannot read {kind} files, such as {path}. "
            "Save it as .csv, .tsv, .xlsx, .ods, .npy, .npz, .mtx, .mat or a greyscale image."
        )
    module, function = _READERS[kind]
    reader: Callable[[Path, Options], Any] = getattr(import_module(f".{module}", __name__), function)
    try:
        found = reader(path, options)
        reading = found if isinstance(found, Reading) else Reading(found)
        value = checked(reading.values, str(path), options.missing)
    except (ModelError, Warning, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Libraries report a damaged file in any way, Rust's by a panic.
        cause = printable(str(error))[:200].rstrip(".") or type(error).__name__
        raise ModelError(f"Cannot read {path} as a {kind or 'text'} file: {cause}.") from None
    if value.ndim == 2 and 1 in value.shape and not options.matrix and reading.axes is None:
        value = (value.toarray() if sp.issparse(value) else value).ravel()
    return reading._replace(values=value)


def checked(value: Any, name: str, missing: float | None = None) -> Any:
    """An array or sparse matrix of floating-point numbers, in which NaN is `missing` or an error."""
    sparse = sp.issparse(value) and value.ndim == 2
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries.")
    try:
        array: Any = (
            sp.coo_array(value) if sparse else np.asarray(value.toarray() if sp.issparse(value) else value)
        )
    except ValueError:
        raise ModelError(f"The rows of {name} differ in length.") from None
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{name} must hold numbers only.")
    if 0 in array.shape:
        raise ModelError(f"{name} is empty: its shape is {array.shape}.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    undefined = np.isnan(array.data if sparse else array)
    if undefined.any() and missing is not None:
        array = array.copy()
        (array.data if sparse else array)[undefined] = missing
    elif undefined.any():
        first = np.argmax(undefined)
        at = [axis[first] for axis in array.coords] if sparse else np.unravel_index(first, array.shape)
        words = ("row", "column") if len(at) <= 2 else ["position"] * len(at)
        place = "".join(f", {word} {index + 1}" for word, index in zip(words, at, strict=False))
        raise ModelError(f"{name}{place}: the value is NaN, not a number.")
    return sp.csr_array(array) if sparse else array
