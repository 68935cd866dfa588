"""The scripts with fixed-point constraints, in their quick mode, and the code in the manual's page."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", ["iiduka_incremental", "iiduka_accelerated"])
def test_script(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path / "plot.png")])
    runpy.run_path(str(ROOT / "examples" / "papers" / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert len(re.findall(r"^auto .* optimal\b", printed, re.MULTILINE)) == 2
    assert "nan" not in printed
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_denoiser_restores_the_photograph(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["denoiser", "--quick", "--output", str(tmp_path / "pictures.png")])
    with pytest.warns(UserWarning, match="not shown to be optimal"):
        runpy.run_path(str(ROOT / "examples" / "denoiser.py"), run_name="__main__")
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before + 14
    assert (tmp_path / "pictures.png").read_bytes().startswith(b"\x89PNG")


def test_the_page_on_fixed_points_prints_what_it_says(capsys):
    page = (ROOT / "docs" / "fixed-point.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
