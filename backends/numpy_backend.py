"""Runs a plan as it is written, on NumPy and SciPy."""

from pathlib import Path
from typing import Any

from fpmodel.form.form import Form


class NumpyBackend:
    def prepare(self, algorithm: Any, form: Form, forced: bool) -> Any | None:
        return None

    def emit(self, plan: Any, path: Path) -> None:
        from .emit.files import write_files

        write_files(plan, path)
