"""`fpmodel run`."""

import re
import sys
from pathlib import Path

import pytest

LIBRARY = """
def fit(problem, **options):
    return problem.solve(**options)
"""
SCRIPT = """
import sys, threading, cvxpy as cp, numpy as np, run_library
x, p = cp.Variable(3), cp.Parameter()
problem = cp.Problem(cp.Minimize(cp.norm1(x - np.arange(3))), [cp.sum(x) >= p, x <= 5])
for p.value in (4, 6, 100):
    run_library.fit(problem, solver="CLARABEL")
p.value = 9
thread = threading.Thread(target=problem.solve, kwargs={"solver": "SCS", "max_iters": 2})
thread.start(), thread.join()
cp.Problem(cp.Minimize(n := cp.Variable(integer=True)), [n >= 0.5]).solve(solver="SCIPY")
print(__name__, sys.argv, problem.solver_stats.solver_name, round(x.value.sum(), 3))
"""

pytestmark = pytest.mark.filterwarnings("ignore:fpmodel leaves")


@pytest.fixture
def script(run):
    Path("run_library.py").write_text(LIBRARY)
    Path("script.py").write_text(SCRIPT)
    yield "script.py"
    sys.modules.pop("run_library", None)


def test_the_script_runs_unchanged_and_each_place_gets_a_row(run, script):
    before = sys.argv[:], sys.path[:]
    code, out, err = run("run", script, "--check", "-h")
    assert (code, out) == (0, "__main__ ['script.py', '--check', '-h'] fpmodel 9.0\n")
    assert re.search(r"script.py:6 via run_library:3 +3 +4 +3 .* 2 optimal, 1 infeasible +[\d.]+\n", err)
    assert re.search(r"script.py:10 +1 +1 +1 +left to cvxpy +optimal", err)
    assert "5 solves" in err and "speed-up" not in err and (sys.argv, sys.path) == before


def test_check_gives_the_speed_up_and_disagreements_and_keeps_our_answer(run, script):
    code, out, err = run("run", "--check", script)
    assert (code, out) == (0, "__main__ ['script.py'] fpmodel 9.0\n")
    assert re.search(r"run_library:3 .* CLARABEL +[\d.]+ +[\d.]+x +yes", err)
    assert re.search(r"disagreement in 1 of 1. The largest: (fpmodel optimal 6\S*, SCS|cvxpy raised)", err)


@pytest.mark.parametrize(
    ("source", "code", "message"),
    [
        ("import sys; sys.exit(7)", 7, ""),
        ("import sys; sys.exit()", 0, ""),
        ("import sys; sys.exit('No data.')", 1, "No data."),
        ("1 / 0", 1, "ZeroDivisionError"),
        ("def", 1, "SyntaxError"),
        ("raise KeyboardInterrupt", 130, "KeyboardInterrupt"),
    ],
)
def test_the_exit_code_is_the_scripts(run, source, code, message):
    Path("script.py").write_text(source)
    outcome = run("run", "script.py")
    assert outcome.code == code and message in outcome.err and "cli/run.py" not in outcome.err
    assert "solved no cvxpy problem" in outcome.err


@pytest.mark.parametrize(
    "arguments", [[], ["missing.py"], ["--tol", "5", "script.py"], ["--fast", "script.py"]]
)
def test_bad_input(run, script, arguments):
    outcome = run("run", *arguments)
    assert (outcome.code, outcome.out) == (2, "") and outcome.err.startswith("error: ")
