"""The .fpm examples, and the code in the pages on the language and the command line."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from fpmodel.dsl import limits

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    found = re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)
    assert found
    return found


def column(file, at):
    return np.loadtxt(EXAMPLES / "data" / file, delimiter=",", skiprows=1, usecols=at)


def above_the_line(v):
    return np.mean(column("engel.csv", 1) > v["intercept"] + v["slope"] * column("engel.csv", 0))


# What each example's comment says of its answer.
CLAIMS = {
    "lasso": lambda v: np.count_nonzero(abs(v["x"]) > 1e-3) == 5,
    "changepoint": lambda v: list(column("nile.csv", 0)[:-1][np.diff(v["level"]) < -1]) == [1898],
    "quantile": lambda v: abs(above_the_line(v) - 0.1) < 0.01,
    "compromise": lambda v: abs(v["x"][:3].sum() - 0.4) < 1e-3,
    "heating": lambda v: v["power"][:7].mean() > 2 * v["power"][7:21].mean(),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.fpm")), ids=lambda path: path.stem)
def test_example(run, path):
    code, out, err = run("solve", path, "--check", "--json")
    answer = json.loads(out)
    assert (code, err, answer["check"]["ok"]) == (0, "", True)
    if path.stem in CLAIMS:
        assert CLAIMS[path.stem]({name: np.array(value) for name, value in answer["variables"].items()})


@pytest.mark.parametrize("model", blocks("language.md", "fpm"), ids=lambda model: model.split()[1])
def test_models_in_the_language_page(run, model):
    shutil.copytree(EXAMPLES / "data", "data")
    assert run("solve", "model.fpm", "--check", model=model).code == 0


def test_python_in_the_language_page(monkeypatch):
    monkeypatch.chdir(ROOT)
    for code in blocks("language.md", "python"):
        exec(code, {})


def test_the_error_in_the_language_page(run):
    err = run("solve", "model.fpm", model="parameter weight = 1\nvariable x\nminimize wieght * norm1(x)").err
    assert [err.removeprefix("error: ")] == blocks("language.md", "text")


def test_the_language_page_states_the_limits():
    sizes = [f"{size // 2**20:,} MB" for size in (limits.MODEL_BYTES, limits.TABLE_BYTES, limits.ARRAY_BYTES)]
    counts = [
        f"{count:,}" for count in (limits.LOOP_PASSES, limits.ENTRIES, limits.KEPT_ENTRIES, limits.OPERATIONS)
    ]
    for figure in [*sizes, *counts, f"{limits.NESTING} levels"]:
        assert f"| {figure} |" in page("language.md")


@pytest.mark.parametrize("line", "".join(blocks("command-line.md", "sh")).splitlines())
def test_commands_in_the_command_line_page(run, line):
    shutil.copytree(EXAMPLES, "examples")
    code, out, _ = run(*shlex.split(line)[1:])
    assert code == 0 and out


@pytest.mark.parametrize("command", ["solve", "explain", "emit", "compare"])
def test_the_command_line_page_has_every_option(run, capsys, command):
    with pytest.raises(SystemExit):
        run(command, "--help")
    options = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert options <= set(re.findall(r"--[a-z-]+", page("command-line.md")))
