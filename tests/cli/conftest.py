from pathlib import Path
from typing import NamedTuple

import pytest

from fpmodel.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, after writing `model` there as model.fpm."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, model=None):
        if model is not None:
            Path("model.fpm").write_text(model, encoding="utf-8")
        return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run
