"""How the methods that run only when named appear in plans, messages and emitted programs."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp
from fpmodel.compiler.paper_mappings import ALL_MAPPINGS, MAPPING_SETTINGS
from fpmodel.compiler.paper_recipes import ALL_RECIPES

NAMED = [
    "fm-hsdm-iii",
    "averaged-forward-backward",
    "averaged-primal-dual",
    "averaged-admm",
    "polar-proximal",
]
ROOT = Path(__file__).parents[3]
RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(9, 5)), RANDOM.normal(size=9)


def pinned_least_squares():
    x = cp.Variable(5, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.sum_squares(x)), [x[0] == 1])


def test_they_are_applicable_but_neither_chosen_nor_runners_up():
    plan = fp.compile(pinned_least_squares())
    assert set(NAMED) <= set(plan.applicable)
    assert not any(name in str(plan) for name in NAMED)


@pytest.mark.parametrize("name", NAMED)
def test_each_prints_its_plan_and_stops_honestly(name):
    problem = pinned_least_squares()
    plan = fp.compile(problem, name)
    assert f"{name} (as asked)" in str(plan) and plan.mapping(np.ones(plan.mapping.size)).ndim == 1
    assert plan.solve(max_iter=1).status == "user_limit"
    result = plan.solve()
    assert result.status == "optimal" and result.algorithm == name and fp.check(problem, result).ok


@pytest.mark.parametrize(
    ("typed", "meant"), [("km-incrementl", "km-incremental"), ("htcg", "htcgm"), ("polar", None), (3, None)]
)
def test_an_unknown_name_is_answered_with_every_papers_names(typed, meant):
    with pytest.raises(fp.ModelError, match=r"Unknown algorithm.*polar-proximal.*accelerated-hsdm") as error:
        fp.compile(pinned_least_squares(), typed)
    assert meant is None or f"Did you mean '{meant}'" in str(error.value)


RUN_ALL = """
import json, runpy, sys
sys.modules.update(fpmodel=None, cvxpy=None)
answers = [runpy.run_path(path)["solve"](**keywords) for path, keywords in json.loads(sys.argv[1])]
print(json.dumps([[answer["status"], answer["value"]] for answer in answers]))
"""


def emitted_cases():
    x, w, weight = (
        cp.Variable(5, name="x"),
        cp.Variable(9, name="w"),
        cp.Parameter(nonneg=True, name="t", value=1),
    )
    fit = cp.sum_squares(A @ x - B)
    boxed = cp.Problem(cp.Minimize(fit + weight * cp.norm1(x)), [x >= -0.1])
    rows = cp.Problem(cp.Minimize(weight * cp.norm1(x)), [A[:2] @ x == B[:2], A[2] @ x == 1])
    yield pinned_least_squares(), {"algorithm": "fm-hsdm-iii", "alpha": 0.6}
    yield pinned_least_squares(), {"algorithm": "fm-hsdm", "smooth": "all", "mapping": "landweber", "mu": 0.9}
    yield boxed, {"algorithm": "averaged-forward-backward", "metric": [np.arange(1.0, 6), "diagonal"]}
    yield boxed, {"algorithm": "averaged-admm", "average": "newton", "penalty": 2.0}
    yield (
        cp.Problem(cp.Minimize(cp.norm1(A @ x - B - w) + cp.sum_squares(w))),
        {"algorithm": "averaged-primal-dual"},
    )
    yield cp.Problem(cp.Minimize(cp.norm(x - B[:5]) + weight)), {"algorithm": "polar-proximal", "gamma": 0.2}
    yield cp.Problem(cp.Minimize(cp.norm(A @ x)), [B[:5] @ x == 1]), {"algorithm": "polar-proximal"}
    yield rows, {"mapping": "average", "weights": [0.3, 0.7]}
    yield rows, {"mapping": "constrained-projections"}
    inner = fp.argmin(cp.sum_squares(A[:2] @ x - B[:2]), [cp.sum(x) == 1])
    yield cp.Problem(cp.Minimize(cp.norm1(x)), [inner]), {"mapping": "kkt-resolvent", "gamma": 50}


def test_emitted_programs_give_the_plans_answers(tmp_path):
    calls, values = [], []
    for number, (problem, options) in enumerate(emitted_cases()):
        plan, path = fp.compile(problem, **options), tmp_path / f"program_{number}.py"
        plan.emit(path)
        for parameter in problem.parameters():
            parameter.value = 1.5 * parameter.value
        calls.append(
            (str(path), {parameter.name(): float(parameter.value) for parameter in problem.parameters()})
        )
        values.append(plan.solve().value)
    run = subprocess.run([sys.executable, "-c", RUN_ALL, json.dumps(calls)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == [["optimal", pytest.approx(value, rel=2e-5)] for value in values]


def test_the_manual_names_every_algorithm_mapping_and_option():
    page = (ROOT / "docs" / "algorithms.md").read_text()
    options = [name for recipe in ALL_RECIPES.values() for name in recipe.settings]
    options += [name for names in MAPPING_SETTINGS.values() for name in names]
    assert [name for name in [*ALL_RECIPES, *ALL_MAPPINGS, *options] if f"`{name}`" not in page] == []


@pytest.mark.parametrize(("name", "lines"), [("slavakis_yamada", 18), ("simoes", 21), ("lindstrom", 15)])
def test_the_experiments_run_in_quick_mode(name, lines, tmp_path, monkeypatch, capsys):
    picture = tmp_path / "figure.png"
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(picture)])
    runpy.run_path(str(ROOT / "examples" / "papers" / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) == lines and any("auto" in line for line in printed)
    assert picture.read_bytes().startswith(b"\x89PNG")
