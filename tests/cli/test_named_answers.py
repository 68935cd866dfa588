"""Answers by label, slacks and shadow prices, and models in the exchange formats."""

import csv
import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import fpmodel as fp
from fpmodel.cli import commands
from fpmodel.dsl import batch

TRANSPORT = """data stock = "plants.csv", labels="plant", column="stock"
data need = "towns.csv", labels="town", column="need"
data cost = "routes.csv", labels="plant"
variable ship[labels(stock), labels(need)] nonneg
let sent = sum(ship, axis=1)
minimize sum(cost * ship)
subject to
    supply: sent <= stock
    demand: sum(ship[:, t]) >= need[t] for t in labels(need)
"""


def write_tables(plants=("Hull", "York"), towns=("Elm", "Ash")):
    files = {
        "plants": [["plant", "stock"], [plants[0], 50], [plants[1], 30]],
        "towns": [["town", "need"], [towns[0], 40], [towns[1], 35]],
        "routes": [["plant", *towns[::-1]], [plants[1], 4, 1], [plants[0], 2, 3]],
    }
    for name, rows in files.items():
        with open(f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)


def answer(run, model, *arguments):
    code, out, err = run("solve", "model.fpm", "--json", *arguments, model=model)
    assert (code, err) == (0, "")
    return json.loads(out)


def test_text(run):
    write_tables()
    out = run("solve", "model.fpm", "--show", "sent", model=TRANSPORT).out
    assert out.split("\n\n", 1)[1].splitlines() == [
        *["ship", "        Elm  Ash", "  Hull   10   35", "  York   30    0", ""],
        *["sent", "  Hull  45", "  York  30", ""],
        "constraint        slack  shadow price",
        "supply      Hull      5             0",
        "            York      0            -2",
        "demand      Elm       0             3",
        "            Ash       0             2",
    ]


@pytest.mark.parametrize("least", [2, 100])
def test_json(run, monkeypatch, least):
    monkeypatch.setattr(batch, "LEAST_CONSTRAINTS", least)
    write_tables()
    found = answer(run, TRANSPORT, "--show", "sent")
    assert found["labels"] == {"ship": [["Hull", "York"], ["Elm", "Ash"]], "sent": [["Hull", "York"]]}
    assert found["variables"]["ship"][1][1] == 0 and found["shown"] == {"sent": pytest.approx([45, 30])}
    assert found["constraints"]["demand"] == {
        "slack": [0, 0],
        "shadow_price": pytest.approx([3, 2], abs=1e-4),
        "labels": [["Elm", "Ash"]],
    }
    assert list(found["duals"]) == ["supply", "demand[Elm]", "demand[Ash]"]
    assert_allclose(found["duals"]["supply"], [0, 2], atol=1e-4)


def test_labels_stay_text(run):
    plants, towns = ['=1+"a"', '"""+open("X","w")+"""\\'], ["-2\x1b[2J", "#N/A"]
    write_tables(plants, towns)
    for name in ("a.csv", "a.xlsx"):
        code, out, _ = run("solve", "model.fpm", "-o", name, "--show", "demand", model=TRANSPORT)
        assert code == 0 and "\x1b" not in out
    rows = list(csv.reader(Path("a.csv").read_text().splitlines()))
    assert rows[1][:3] == ["ship", "'" + plants[0], "'" + towns[0]]
    assert rows[-1][:2] == ["demand.shadow_price", "#N/A"] and float(rows[-1][3]) == pytest.approx(
        2, abs=1e-4
    )
    book = openpyxl.load_workbook("a.xlsx")
    assert (book["ship"]["A2"].value, book["ship"]["C1"].value, book["ship"]["C3"].value) == (
        plants[0],
        "#N/A",
        0,
    )
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    assert list(book["Constraints"].values)[1] == ("supply", plants[0], pytest.approx(5, abs=1e-4), 0)
    assert "\x1b" not in run("explain", "model.fpm").out
    assert run("emit", "model.fpm").code == 0
    printed = subprocess.run([sys.executable, "model_solver.py"], capture_output=True, check=True).stdout
    assert json.loads(printed)["value"] == pytest.approx(130, abs=1e-3) and not Path("X").exists()


@pytest.mark.parametrize(
    "objective", ["minimize sum_squares(x - [1, 2])", "maximize -sum_squares(x - [1, 2])"]
)
@pytest.mark.parametrize(
    "rule",
    [
        *("sum(x) <= 1 + more", "sum(x) >= 5 + more", "sum(x) == 1 + more", "5 <= sum(x) + more"),
        *("1 == sum(x) + more", "norm(x) <= 1 + more", "[[1, 1]] @ x == [1] * (x[:1] + more)"),
    ],
)
def test_a_price_is_the_change_for_more_on_the_right(run, objective, rule):
    model = f"data more = 0\nvariable x[2]\n{objective}\nsubject to rule: {rule}"
    base, raised = answer(run, model), answer(run, model, "--set", "more=1e-3", "--tol", "1e-9")
    rate = (raised["value"] - base["value"]) / 1e-3
    assert_allclose(base["constraints"]["rule"]["shadow_price"], rate, rtol=1e-2)


def test_prices_where_more_constraints_bind_than_need_to(run):
    write_tables()
    # York's stock just covers Elm, and Hull's just covers Ash.
    prices = answer(run, TRANSPORT, "--set", "stock=[35, 40]")["constraints"]
    assert prices["demand"]["shadow_price"] == [None, None]
    assert prices["supply"]["shadow_price"] == [0, 0]
    prices = answer(run, TRANSPORT, "--set", "stock=[50, 40]")["constraints"]
    assert_allclose(prices["demand"]["shadow_price"], [3, 2], atol=1e-3)
    assert prices["supply"]["shadow_price"] == [0, 0]


def test_chains_ragged_loops_and_cones(run):
    model = """variable x[3]\nvariable X[2, 2] symmetric\nminimize sum(x) + trace(X)\nsubject to
        box: 1 <= x <= 4
        steps: x[:i] <= 5 for i in range(1, 3)\nfloor: X >> eye(2)\ncone: SOC(x[0] + 9, x)"""
    found = answer(run, model)["constraints"]
    assert list(found) == ["box, part 1", "box, part 2", "steps[1]", "steps[2]", "floor"]
    assert (found["box, part 2"]["slack"], found["steps[2]"]["slack"]) == ([3, 3, 3], [4, 4])
    assert_allclose(found["floor"]["shadow_price"], np.eye(2), atol=1e-4)


def test_a_conflict_in_a_long_loop_names_its_pass(run):
    model = "variable x[200]\nsubject to\nlow: x[i] >= i for i in range(200)\ncap: x[150] <= 3"
    assert json.loads(run("solve", "model.fpm", "--json", model=model).out)["conflicts"] == [
        "low[150]",
        "cap",
    ]


@pytest.mark.parametrize(("name", "words"), [("snet", "Did you mean 'sent'"), ("T", "an operator")])
def test_what_cannot_be_shown(run, name, words):
    write_tables()
    code, _, err = run(
        "solve", "model.fpm", "--show", name, model=TRANSPORT + "operator T = project(ship >= 0)"
    )
    assert code == 2 and words in err


@pytest.mark.filterwarnings("default")
def test_the_command_never_promises_to_continue(run, monkeypatch):
    def interrupt(progress):
        raise KeyboardInterrupt

    write_tables()
    limited = run("solve", "model.fpm", "--max-iter", "1", model=TRANSPORT)
    monkeypatch.setattr(commands, "_run", lambda plan, arguments: plan.solve(callback=interrupt))
    interrupted = run("solve", "model.fpm")
    assert "Raise --max-iter" in limited.out and "Interrupted" in interrupted.out
    assert not any(word in str(limited + interrupted) for word in ("continues", "again", "starts here"))


QPS = """NAME          SMALL
OBJSENSE
    MAX
ROWS
 N  gain
 L  room
 G  least
COLUMNS
    tea       gain      8   room   1
    tea       least     1
    =rum      gain      6   room   1
RHS
    rhs       room      3   least  1
    rhs       gain      -5
RANGES
    range     least     1
BOUNDS
 UP bound     =rum      10
QUADOBJ
    tea       tea       -2
    tea       =rum      -1
    =rum      =rum      -4
ENDATA
"""
LP = "Maximize\n gain: 3 tea + 2 rum\nSubject To\n room: tea + rum <= 4\n mix: tea - rum = 1\n{}End\n"


@pytest.mark.parametrize("name", ["a.qps", "A.MPS", "a.mps.gz"])
def test_a_quadratic_program(run, name):
    Path(name).write_bytes(gzip.compress(QPS.encode()) if name.endswith("gz") else QPS.encode("utf-8-sig"))
    found = json.loads(run("solve", name, "--json", "--check").out)
    assert found["value"] == pytest.approx(19) and found["check"]["ok"]
    assert found["labels"] == {"x": [["tea", "=rum"]]}
    assert_allclose(found["variables"]["x"], [2, 1], atol=2e-3)
    assert found["constraints"]["at_most"]["labels"] == [["room", "least"]]


def test_a_linear_program(run):
    Path("a.lp").write_text(LP.format(""))
    prices = json.loads(run("solve", "a.lp", "--json").out)["constraints"]
    assert_allclose(
        [prices[name]["shadow_price"] for name in ("at_most", "equal")], [[2.5], [0.5]], atol=1e-4
    )
    assert "algorithm" in run("explain", "a.lp").out
    assert run("compare", "a.lp", "--no-plot", "--time-limit", "0.05").code == 0
    assert fp.solve(fp.load("a.lp")).value == pytest.approx(10.5)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (
            "a.lp",
            LP.format("General\n rum\n"),
            "integer or semi-continuous variables, which are not supported: 'rum'",
        ),
        ("a.lp", "1,2,3\n", "Cannot read a.lp in the LP format"),
        ("a.mps", QPS[:150], "Cannot read a.mps in the MPS format"),
        ("a.mps", QPS.replace("8   room", "8   rom"), '"rom" in COLUMNS section is not defined'),
        ("a.qps", QPS.replace("MAX", "MIN"), "Not convex"),
    ],
    ids=["integer", "table", "cut short", "mistyped", "not convex"],
)
def test_exchange_files_that_are_refused(run, name, content, words):
    Path(name).write_text(content)
    code, _, err = run("solve", name)
    assert code == 2 and words in err
