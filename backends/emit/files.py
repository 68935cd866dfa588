"""Writes a plan as a standalone program, in the language that the file's suffix names."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fpmodel.errors import ModelError
from fpmodel.plans.files import atomic_write

from .c_files import write_c
from .python_files import python_program


def write_files(plan: Any, path: Path) -> None:
    """Write `path`, and beside it a C program's header or a Python program's `<stem>.data.npz`."""
    if not path.name or (os.path.exists(path) and not os.path.isfile(path)):
        raise ModelError(f"Cannot write {path}: it is not a file.")
    if path.suffix == ".c":
        write_c(plan, path)
        return
    data_path = path.resolve().with_name(path.resolve().stem + ".data.npz")
    written = python_program(plan, data_path.name)
    # Both files are complete before either is replaced, and a fingerprint ties them together.
    with atomic_write(path) as program:
        program.write(written[0])
        program.flush()
        with atomic_write(data_path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
            for key, array in written[1].items():
                with archive.open(key + ".npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
