"""NumPy, Matrix Market and MATLAB files. None is ever unpickled."""

import io
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import ModelError, suggestion
from .. import limits
from .options import Options
from .text import check_archive, decodings, read_bytes

_REAL = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity|nan))"
_CONVERT_MATLAB = """
import sys, numpy, scipy.io, scipy.sparse
source, name, target = sys.argv[1:]
value = scipy.io.loadmat(source, variable_names=[name], appendmat=False)[name]
if scipy.sparse.issparse(value):
    scipy.sparse.save_npz(target, value, compressed=False)
else:
    numpy.savez(target, value)
"""


def read_npy(path: Path, options: Options) -> np.ndarray:
    with path.open("rb") as file:
        return _array(file, path)


def read_npz(path: Path, options: Options) -> Any:
    check_archive(path, limits.ARRAY_BYTES)
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        if {"format", "shape", "data"} <= set(members):
            with archive.open(members["shape"]) as file:
                _check_sides(_array(file, path), path)
            matrix = sp.load_npz(path)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return matrix
        with archive.open(members[_choose(list(members), path, options)]) as file:
            return _array(file, path)


def read_matrix_market(path: Path, options: Options) -> Any:
    text, _ = next(decodings(read_bytes(path, limits.ARRAY_BYTES), path, options.encoding))
    content = (text.strip() + "\n").encode()
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    limits.check_entries([entries], str(path))
    _check_sides((rows, columns), path)
    if not rows or not columns or (symmetry != "general" and rows != columns):
        raise ModelError(f"{path} declares a {symmetry} matrix of {rows} × {columns}, which cannot be used.")
    # SciPy stops at the first character it does not expect, and so would read 1,5 as 1.
    values = {"pattern": [], "complex": [_REAL] * 2, "real": [_REAL], "double": [_REAL]}.get(
        field, ["-?[0-9]+"]
    )
    entry = re.compile(r"[ \t]+".join(["[0-9]+"] * 2 * (layout == "coordinate") + values))
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in "%"]
    for number, line in lines[1:]:
        if not entry.fullmatch(line):
            raise ModelError(
                f"{path}, row {number}: {line[:40]!r} is not an entry of a {field} {layout} matrix."
            )
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if len(lines) - 1 != entries:
        raise ModelError(f"{path} declares {entries} entries but has {len(lines) - 1}.")
    return scipy.io.mmread(io.BytesIO(content))


def read_matlab(path: Path, options: Options) -> Any:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ModelError(f"{path} is in MATLAB's HDF5 format. Save it again with save(..., '-v7').")
        contents = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        name = _choose(list(contents), path, options)
        shape, kind = contents[name]
        if kind in ("cell", "struct", "object", "char", "function", "opaque"):
            raise ModelError(f"{name!r} in {path} is a MATLAB {kind}, not an array of numbers.")
        # A sparse matrix of truth values is listed as logical, like a dense one. The copy is checked again.
        if kind in ("sparse", "logical"):
            _check_sides(shape, path)
        else:
            limits.check_entries(shape, str(path))
    # SciPy's reader crashes the interpreter on some damaged files, so it gets an interpreter of its own.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.npz")
        command = [sys.executable, "-P", "-c", _CONVERT_MATLAB, str(path), name, str(copy)]
        if subprocess.run(command, capture_output=True).returncode:
            raise ModelError(f"Cannot read {name!r} from {path}: the file is damaged.")
        value = read_npz(copy, Options())
    # MATLAB stores a number as a 1 × 1 matrix.
    return value[0, 0] if value.shape == (1, 1) and not options.matrix else value


def _array(file: IO[bytes], path: Path) -> np.ndarray:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )
    if dtype.kind not in "biufc":
        raise ModelError(f"{path} holds {'Python objects' if dtype.hasobject else dtype}, not plain numbers.")
    limits.check_entries(shape, str(path))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _check_sides(shape: Any, path: Path) -> None:
    for side in shape:
        limits.check_entries([side], f"One side of the matrix in {path}")


def _choose(names: list[str], path: Path, options: Options) -> str:
    wanted = options.name or options.declared
    if wanted in names:
        return wanted
    if len(names) == 1 and not options.name:
        return names[0]
    hint = suggestion(wanted, names) or ' Choose one with name="...".'
    raise ModelError(f"{path} has no array {wanted!r}, only {names}.{hint}")
