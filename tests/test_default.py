"""Solves that reach fpmodel through `problem.solve`."""

import subprocess
import sys
import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
from reference_tools import R

import fpmodel as fp


def fit():
    x = cp.Variable(8)
    return cp.Problem(cp.Minimize(cp.norm1(R(12, 8) @ x - R(12))), [cp.sum(x) == 1])


def solved(problem=None, *args, **options):
    problem = problem or fit()
    assert problem.solve(*args, **options) == problem.value
    return problem.solver_stats.solver_name, problem.status


OURS, THEIRS, CUT_SHORT = ("fpmodel", "optimal"), ("CLARABEL", "optimal"), ("fpmodel", "user_limit")


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((), {}),
        (("SCS", False, False), {"eps": 0.1, "max_iters": 1}),
        ((), {"solver": "OSQP", "max_iter": 1, "time_limit": 0, "tol": 5, "canon_backend": "SCIPY"}),
        ((), {"solver": "NOT_INSTALLED", "ignore_dpp": True}),
        ((), {"solver_path": ["SCS", ("OSQP", {"max_iter": 1})]}),
        ((), {"method": "fpmodel", "solver": "SCS"}),
    ],
)
def test_the_callers_solver_and_its_options_are_dropped(args, options):
    with fp.as_default():
        assert solved(None, *args, **options) == OURS


def test_blocks_nest_and_leave_cvxpy_as_it_was():
    before = dict(vars(cp.Problem))
    with fp.as_default(max_iter=1):
        with pytest.raises(KeyError), fp.as_default():
            assert solved() == OURS
            raise KeyError
        assert solved() == solved(method="fpmodel") == CUT_SHORT
        assert solved(method="fpmodel", max_iter=None) == OURS
    assert dict(vars(cp.Problem)) == before and solved() == THEIRS


def test_other_threads_keep_their_own_default():
    seen, entered, left = [], threading.Event(), threading.Event()

    def other():
        seen.append(solved())
        with fp.as_default():
            entered.set()
            left.wait(60)
            seen.append(solved())

    thread = threading.Thread(target=other)
    with fp.as_default(max_iter=1):
        thread.start()
        entered.wait(60)
    seen.append(solved())
    left.set()
    thread.join()
    assert seen == [THEIRS, THEIRS, OURS]


def test_what_fpmodel_cannot_take_goes_to_cvxpy_with_one_warning():
    n, x = cp.Variable(integer=True), cp.Variable()
    with fp.as_default(), pytest.warns(UserWarning, match="leaves this solve to cvxpy") as caught:
        for limit in (n >= 0.5, cp.FiniteSet(x, [1, 2])):
            assert solved(cp.Problem(cp.Minimize(limit.variables()[0]), [limit]), "SCIPY")[0] == "SCIPY"
        with pytest.raises(cp.DCPError, match="does not follow DCP rules"):
            cp.Problem(cp.Minimize(cp.sqrt(x))).solve()
        with pytest.raises(ValueError, match="only supported solver is SCS"):
            fit().solve(solver="OSQP", requires_grad=True)
        assert solved() == OURS
    assert [warning.filename for warning in caught if warning.category is UserWarning] == [__file__]


def test_a_check_inside_a_block_reaches_cvxpys_solvers(monkeypatch):
    problem = fit()
    with fp.as_default():
        problem.solve()
        monkeypatch.setattr("fpmodel.default.solve", lambda *_, **__: pytest.fail("checked against itself"))
        assert fp.check(problem).ok


def test_another_packages_method_runs_and_its_solves_are_taken(monkeypatch):
    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "outer", lambda problem: solved(solver="SCS"))
    with fp.as_default():
        assert fit().solve(method="outer") == OURS


@pytest.mark.parametrize("options", [{"tol": 2}, {"tolerance": 0.1}, {"algorithm": "?"}, {"backend": "?"}])
def test_bad_options_are_refused_on_entry(options):
    with pytest.raises(fp.ModelError), fp.as_default(**options):
        pytest.fail("entered")


def test_ctrl_c_ends_the_callers_loop():
    def interrupt(progress):
        raise KeyboardInterrupt

    with fp.as_default(callback=interrupt), pytest.raises(KeyboardInterrupt):
        fit().solve()


def test_the_method_takes_cvxpys_keywords():
    defaults = {"solver": None, "gp": False, "qcp": False, "requires_grad": False, "canon_backend": "CPP"}
    assert solved(method="fpmodel", **defaults) == solved(None, "SCS", method="fpmodel") == OURS
    with pytest.raises(cp.SolverError, match="requires_grad"):
        fit().solve(method="fpmodel", requires_grad=True)


def test_a_callers_enforce_dpp_still_raises():
    x, p = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(p * p * x), [x >= 1])
    with fp.as_default(), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isclose(problem.solve(), 4)
        with pytest.raises(cp.DPPError):
            problem.solve(enforce_dpp=True)


IMPORT = """
import sys, cvxpy
sys.path.insert(0, sys.argv[1])
before = dict(vars(cvxpy.Problem))
import fpmodel
assert dict(vars(cvxpy.Problem)) == before
"""


@pytest.mark.parametrize("version", ["1.6.0", cp.__version__])
def test_importing_patches_nothing_and_warns_of_an_overwritten_cvxpy(version, tmp_path):
    record = tmp_path / f"cvxpy_base-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: cvxpy-base\nVersion: {version}\n")
    run = subprocess.run([sys.executable, "-c", IMPORT, tmp_path], capture_output=True, text=True, check=True)
    assert ("pip uninstall -y cvxpy cvxpy-base" in run.stderr) == (version != cp.__version__)
