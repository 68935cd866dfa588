"""Emitted C compiles cleanly, holds all its memory in the workspace, and gives the plan's answers."""

import ctypes
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from parametric_models import MODELS, A, B, Leaves, drawn
from program_tools import compile_c

import fpmodel as fp
from fpmodel.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
STATUSES = ["optimal", "unfinished", "infeasible", "unbounded", "infeasible_or_unbounded", "invalid"]
CALLER = """#include "solver.h"
static solver_workspace workspace;
void begin(void) { solver_init(&workspace); }
int run(const void *parameters, void *variables, int max_iter, double *facts) {
    int status;
    workspace.max_iter = max_iter;
    status = solver_solve(&workspace, parameters, variables);
    facts[0] = workspace.value;
    facts[1] = workspace.iterations;
    return status;
}
"""


class Solver:
    def __init__(self, problem, folder):
        self.problem, self.plan = problem, fp.compile(problem)
        self.plan.emit(folder / "solver.c")
        (folder / "caller.c").write_text(CALLER)
        compile_c(folder, "-shared", "-fPIC", "solver.c", "caller.c", "-o", "solver.so")
        self.library = ctypes.CDLL(str(folder / "solver.so"))
        self.library.begin()

    def solve(self, max_iter=20_000):
        given = np.concatenate([np.ravel(p.value) for p in self.plan.model.parameters], dtype=float)
        variables, facts = self.problem.variables(), np.zeros(2)
        found = np.zeros(sum(variable.size for variable in variables))
        status = self.library.run(given.ctypes, found.ctypes, max_iter, facts.ctypes)
        for variable, part in zip(
            variables, np.split(found, np.cumsum([v.size for v in variables])), strict=False
        ):
            variable.save_value(part.reshape(variable.shape))
        return STATUSES[status], *facts


def elementwise(m):
    costs = cp.logistic(A @ m.x - m.b), cp.exp(m.x), -m.lam * cp.log(m.x + 3), cp.abs(m.x - m.p) ** 1.5
    return [sum(map(cp.sum, costs)), cp.sum(cp.power(m.x + 3, 3)) <= 200]


@pytest.mark.parametrize(
    "name", ["linear program", "balls", "open quadratic", "quadratic bound", "Huber and hinge", "elementwise"]
)
def test_it_follows_the_parameters(name, tmp_path):
    objective, *constraints = (MODELS | {"elementwise": elementwise})[name](Leaves())
    problem, random = cp.Problem(cp.Minimize(objective), constraints), np.random.default_rng(1)
    solver = None
    for zeros in (True, False, False, True, False):
        for parameter in problem.parameters():
            parameter.value = drawn(parameter, random, zeros)
        solver = solver or Solver(problem, tmp_path)
        status, value, _ = solver.solve()
        attained = problem.objective.value
        assert status != "optimal" or all(np.max(c.violation()) < 1e-3 for c in constraints)
        problem.solve(solver=cp.CLARABEL, ignore_dpp=True)
        assert status == problem.status
        assert status != "optimal" or np.allclose([value, attained], problem.value, rtol=5e-5, atol=5e-5)


def lasso():
    m = Leaves()
    m.b.value, m.lam.value = B, 1.0
    return m, cp.Problem(cp.Minimize(cp.sum_squares(A @ m.x - m.b) + m.lam * cp.norm1(m.x)), [m.x <= 0.2])


def test_limits_bad_values_and_warm_starts(tmp_path):
    m, problem = lasso()
    solver = Solver(problem, tmp_path)
    assert solver.solve(max_iter=2)[::2] == ("unfinished", 2)
    assert solver.solve(max_iter=-1)[0] == "invalid"
    solver.library.begin()
    _, value, cold = solver.solve()
    for bad in (np.nan, np.inf, -1.0):
        m.lam._value = np.array(bad)
        assert solver.solve()[0] == "invalid"
    m.lam.value = 1.0
    runs = [solver.solve() for _ in range(3)]
    assert all(status == "optimal" and np.isclose(again, value) for status, again, _ in runs)
    assert min(steps for *_, steps in runs) < cold
    symbols = subprocess.check_output(["nm", "solver.so"], cwd=tmp_path, text=True)
    assert "alloc" not in symbols and "printf" not in symbols


def test_any_names_compile_and_run_under_the_sanitisers(tmp_path):
    names = ["int", "a b", "a_b", "*/ #error ??/", "λ\n", "2x", "NAN", "_Bool"]
    parameters = [cp.Parameter(name=name, value=1.0) for name in names]
    X = cp.Variable((2, 4), name="double")
    cost = cp.sum(cp.norm(X - cp.reshape(cp.hstack(parameters), (2, 4), order="C"), axis=0))
    fp.compile(cp.Problem(cp.Minimize(cost), [cp.norm1(X) <= 100])).emit(tmp_path / "my-2.c")
    header = (tmp_path / "my-2.h").read_text(encoding="ascii")
    assert "double a_b_; /* named 'a b'" in header and "double a_b;" in header
    (tmp_path / "main.c").write_text(
        """#include <math.h>
        #include "my-2.h"
        static my_2_workspace workspace;
        int main(void) {
            my_2_parameters parameters = {0, 1, 2, 3, 4, 5, 6, 7};
            my_2_variables variables;
            my_2_init(&workspace);
            for (int k = 0; k < 4; k++) {
                parameters.int_ = k;
                if (my_2_solve(&workspace, &parameters, &variables) != MY_2_OPTIMAL) return 1;
                if (fabs(variables.double_[0] - k) + fabs(variables.double_[6] - 6) > 1e-3) return 2;
            }
            return 0;
        }
        """
    )
    compile_c(
        tmp_path,
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        "my-2.c",
        "main.c",
        "-o",
        "main",
    )
    assert subprocess.run([tmp_path / "main"], env={"ASAN_OPTIONS": "detect_leaks=0"}).returncode == 0


def test_what_it_cannot_hold_is_refused_by_name(tmp_path):
    X, z = cp.Variable((3, 3), name="X", symmetric=True), cp.Variable(complex=True)
    for problem, message in [
        (cp.Problem(cp.Minimize(cp.normNuc(X - 1))), r"normNuc\(X - 1\)"),
        (cp.Problem(cp.Minimize(cp.trace(X)), [X >> 0]), "X >> 0"),
        (cp.Problem(cp.Minimize(cp.abs(z - 1j))), "complex"),
    ]:
        with pytest.raises(fp.ModelError, match=f"Cannot emit C.*{message}"):
            fp.compile(problem).emit(tmp_path / "solver.c")
    assert not list(tmp_path.iterdir())


def test_the_command_line_writes_c(tmp_path):
    assert main(["emit", "examples/portfolio.fpm", str(tmp_path / "portfolio.c")]) == 0
    compile_c(tmp_path, "-fsyntax-only", "portfolio.c")


def test_the_controller_example_moves_its_crane_alike_in_python_and_c(tmp_path):
    example = Path("examples/controller").resolve()
    printed = subprocess.check_output([sys.executable, example / "controller.py", tmp_path], text=True)
    compile_c(tmp_path, "-I.", example / "main.c", "crane.c", "-o", "crane")
    for line in (printed.splitlines()[0], subprocess.check_output([tmp_path / "crane"], text=True)):
        words = line.split()
        assert abs(float(words[1])) < 0.01 and np.isclose(float(words[-1]), 0.9, atol=1e-3)
    assert (tmp_path / "crane.png").stat().st_size > 10_000
