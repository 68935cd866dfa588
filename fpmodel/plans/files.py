"""Writing files so that a reader never sees half of one, and where caches are kept."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import ModelError


def cache_folder() -> Path:
    if folder := os.environ.get("FPMODEL_CACHE_DIR"):
        return Path(folder)
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache")) / "fpmodel"


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """A file, UTF-8 text ("w") or binary ("wb"), that replaces `path` once the block ends without error."""
    options: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device must be written to, not replaced.
            with open(path, mode, **options) as file:
                yield file
            return
        target = Path(path).resolve()
        scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
        try:
            with open(scratch, mode.replace("w", "x"), **options) as file:
                yield file
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror or error}.") from error
