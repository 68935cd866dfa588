"""The commands, as a user runs them."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpmodel.cli import commands
from fpmodel.plans.reference import Check

NEAREST = """
data target = [3, 1, -2]
parameter total = 1
variable x[3] nonneg
minimize sum_squares(x - target)
subject to
    budget: sum(x) == total
"""
LASSO = Path(__file__).parents[2] / "examples" / "lasso.fpm"


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_solve_shows_the_answer_and_is_otherwise_quiet(run):
    code, out, err = run("solve", "model.fpm", "--check", model=NEAREST)
    assert (code, err) == (0, "")
    assert "optimal" in out and "x = [1 0 0]" in out and "check passed" in out


def test_json_with_data_and_set(run):
    Path("t.csv").write_text("day;aim\nMon;0,5\nTue;1,5\nWed;-9\n")
    code, out, _ = run(
        *["solve", "model.fpm", "--json", "--check", "--data", "target=t.csv:aim", "--set", "total=2*2"],
        model=NEAREST,
    )
    answer = strict_json(out)
    assert (code, answer["status"], answer["check"]["ok"]) == (0, "optimal", True)
    assert answer["value"] == pytest.approx(83, rel=1e-5)
    assert_allclose(answer["variables"]["x"], [1.5, 2.5, 0], atol=1e-4)
    assert answer["duals"]["budget"] == pytest.approx(-2, abs=1e-3)


def test_output_files_agree(run):
    model = "variable file\nvariable Ü[2, 2]\nminimize square(file + 1) + sum_squares(Ü - [[1, 2], [3, 4]])"
    for name in ("a.csv", "a.json", "a.npz"):
        assert run("solve", "model.fpm", "--output", name, model=model).code == 0
    with np.load("a.npz") as arrays:
        for variables in (arrays, strict_json(Path("a.json").read_text())["variables"]):
            assert_allclose(variables["file"], -1, atol=1e-5)
            assert_allclose(variables["Ü"], [[1, 2], [3, 4]], atol=1e-5)
    header, *rows = csv.reader(Path("a.csv").read_text(encoding="utf-8-sig").splitlines())
    assert header == ["variable", "row", "column", "value"]
    assert [row[:3] for row in rows[:3]] == [["file", "", ""], ["Ü", "0", "0"], ["Ü", "0", "1"]]
    assert_allclose([float(row[3]) for row in rows], [-1, 1, 2, 3, 4], atol=1e-5)
    assert sorted(os.listdir()) == ["a.csv", "a.json", "a.npz", "model.fpm"]


def test_complex_and_diagonal_variables(run):
    np.save("c.npy", [1 + 2j, -1j])
    model = 'data c = "c.npy"\nvariable z[2] complex\nvariable D[2, 2] diag\n'
    model += "minimize sum_squares(z - c) + sum_squares(D - 1)"
    variables = strict_json(run("solve", "model.fpm", "--json", model=model).out)["variables"]
    assert_allclose(variables["z"]["imag"], [2, -1], atol=1e-4)
    assert_allclose(variables["D"], np.eye(2), atol=1e-4)
    assert "1+2j" in run("solve", "model.fpm", "-o", "z.csv").out
    assert Path("z.csv").read_text().startswith("variable,row,column,value,imaginary\n")


def test_an_infeasible_model_names_its_conflict(run):
    Path("old.csv").write_text("kept")
    code, out, err = run("solve", "model.fpm", "--json", "--set", "total=-1", "-o", "old.csv", model=NEAREST)
    answer = strict_json(out)
    assert (code, answer["status"], answer["value"], answer["variables"]) == (1, "infeasible", None, {})
    assert "budget" in answer["conflicts"]
    assert "no values" in err and Path("old.csv").read_text() == "kept"


def test_a_limit_exits_with_one(run):
    code, out, _ = run("solve", LASSO, "--algorithm", "primal-dual", "--max-iter", "1", "--json")
    assert (code, strict_json(out)["status"], strict_json(out)["algorithm"]) == (
        1,
        "user_limit",
        "primal-dual",
    )


def test_a_failed_check_exits_with_one(run, monkeypatch):
    monkeypatch.setattr(
        commands, "check", lambda problem, result, **__: Check(False, 0.5, 0, 1, 2, "CLARABEL")
    )
    code, out, _ = run("solve", "model.fpm", "--check", model=NEAREST)
    assert code == 1 and "FAILED" in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "A command is needed"),
        ("slove model.fpm", "Did you mean 'solve'?"),
        ("model.fpm", "fpmodel solve model.fpm"),
        ("solve", "MODEL"),
        ("solve modle.fpm", "Did you mean 'model.fpm'?"),
        ("solve t.csv", "t.csv:1:"),
        ("solve model.fpm --chekc", "Did you mean '--check'?"),
        ("solve model.fpm --set total", "'=' and a value"),
        ("solve model.fpm --set totl=1", "Did you mean 'total'?"),
        ("solve model.fpm --set total=0,5", "Decimals take a point"),
        ("solve model.fpm --set total=1 --set total=2", "twice"),
        ("solve model.fpm --set total=1 target=2", "its own --set"),
        ("solve model.fpm --set target=t.csv", "--data target=t.csv"),
        ("solve model.fpm --set target=[1,2]", "(3,) and (2,)"),
        ("solve model.fpm --data target=absent.csv", "There is no file absent.csv"),
        ("solve model.fpm --tol 0", "not a positive number"),
        ("solve model.fpm --time-limit nan", "not a positive number"),
        ("solve model.fpm --algorithm fm-hsmd", "fm-hsdm"),
        ("solve model.fpm --mapping nonsense", "nonsense"),
        ("solve model.fpm --output a.doc", ".csv, .json or .npz"),
        ("solve model.fpm --output absent/a.csv", "no folder absent"),
        ("solve model.fpm --data target=t.csv --output t.csv", "will not be overwritten"),
        ("solve model.fpm --plot a.doc", ".png"),
        ("emit model.fpm model.fpm", "ends in .py"),
    ],
)
def test_bad_input_exits_with_two(run, arguments, words):
    Path("t.csv").write_text("1,2,3")
    code, out, err = run(*arguments.split(), model=NEAREST)
    assert (code, out) == (2, "")
    assert err.startswith("error: ") and words in err


def test_bad_input_as_json(run):
    code, out, _ = run("solve", "model.fpm", "--json", model="minimize y")
    assert (code, strict_json(out)["status"]) == (2, "bad_input")
    assert "Unknown name 'y'" in strict_json(out)["error"]


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(run):
    Path("t.csv").write_text("aim\n1,5\n2,5\n3,5")
    code, _, err = run("solve", "model.fpm", "--data", "target=t.csv", model=NEAREST)
    assert code == 0 and err.startswith("warning: t.csv, row 2") and err.count("\n") == 1


def test_explain_uses_the_models_names(run):
    code, out, _ = run("explain", "model.fpm", "--algorithm", "douglas-rachford", model=NEAREST)
    assert code == 0 and "budget" in out and "douglas-rachford" in out


def test_an_emitted_program_gives_the_same_answer_and_runs_no_text(run):
    """Names that mean something to Python, and text that would close a string."""
    sprung = '"""+str(open(chr(88),chr(119)))+"""'
    model = f"""
        let note = '{sprung}'
        data np = [3, 1, -2]
        parameter lambda = 1
        variable import[3]
        minimize sum_squares(import - np[:len([note, '{sprung}', 0])]) + lambda * norm1(import)
        subject to
            exec: import <= [2, 2, # {sprung}
                2]
    """
    assert run("emit", "model.fpm", model=model).code == 0
    printed = subprocess.run(
        [sys.executable, "model_solver.py"], capture_output=True, text=True, check=True
    ).stdout
    assert_allclose(json.loads(printed)["variables"]["import"], [2, 0.5, -1.5], atol=1e-4)
    assert not Path("X").exists()


def test_compare(run):
    code, out, _ = run("compare", LASSO, "--json", "--time-limit", "2")
    race = strict_json(out)
    solved = {row["method"]: row["value"] for row in race["runs"] if row["status"] == "optimal"}
    assert code == 0 and {race["chosen"], "douglas-rachford", "CLARABEL"} <= set(solved)
    assert_allclose(list(solved.values()), solved["CLARABEL"], rtol=1e-3)
    assert Path("lasso-compare.png").read_bytes().startswith(b"\x89PNG")


def test_compare_says_which_solvers_cannot_take_a_model(run):
    model = "variable x[2]\nminimize sum_squares(x)\nsubject to x in Fix(project(sum(x) >= 2))"
    code, out, _ = run("compare", "model.fpm", "--no-plot", "--time-limit", "0.05", model=model)
    assert code == 0 and "CLARABEL: It cannot take" in out
    assert os.listdir() == ["model.fpm"]


def test_the_program_itself_on_a_console_without_unicode():
    command = [sys.executable, "-m", "fpmodel.cli", "explain", str(LASSO), "--algorithm", "fm-hsdm"]
    done = subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, "PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "fm-hsdm" in done.stdout
