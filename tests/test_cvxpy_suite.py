"""cvxpy's own tests, run inside `fp.as_default()`.

A quick part always runs. With FPMODEL_CVXPY_SUITE=all, so do the files that docs/libraries.md counts.
"""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import cvxpy as cp

QUICK = ["attributes", "complex", "dgp2dcp", "dpp"]
ALL = [*QUICK, "problem", "atoms", "complex_dpp", "dgp", "dgp_dpp", "dqcp"]

EXPECTED_FAILURES = {
    "reads the data that cvxpy makes for a solver": {
        "test_sparse_parameter",
        "test_diag_parameter",
        "test_symmetric_parameter",
        "test_dpp_flags",
        "test_hermitian_param_efficient_representation",
    },
    "expects a solver's failure, statistics or citation": {
        "test_bibtex",
        "test_invalid_solvers",
        "test_solve_solver_path",
        "test_solver_error_raised_on_failure",
        "test_solver_stats",
        "test_qp_solver_not_allowed",
        "test_multiply_solver_failure_during_bisection",
        "test_psd_constraint_bug",
    },
    "expects a complaint about DPP": {"test_parameter", "test_ignore_dpp"},
    "has level sets that shrink to a point": {"test_dist_ratio_dqcp", "test_dist_ratio_verbose"},
    "expects dual values from an unbounded model": {"test_scalar_lp"},
    "has an objective that is an infinite constant": {"test_log_det_outside_positive_domain"},
}

IN_A_BLOCK = """
import sys, pytest, fpmodel
with fpmodel.as_default(time_limit=20):
    pytest.main(sys.argv[1:])
"""


def test_cvxpys_tests_pass_inside_a_block(tmp_path):
    names = ALL if os.environ.get("FPMODEL_CVXPY_SUITE") == "all" else QUICK
    files = [Path(cp.__file__).parent / "tests" / f"test_{name}.py" for name in names]
    command = [
        sys.executable,
        "-c",
        IN_A_BLOCK,
        "-q",
        "-p",
        "no:cacheprovider",
        "--junitxml=report.xml",
        *files,
    ]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    ran = [
        case
        for case in ElementTree.parse(tmp_path / "report.xml").iter("testcase")
        if case.find("skipped") is None
    ]
    failed = [case.get("name") for case in ran if {part.tag for part in case} & {"failure", "error"}]
    print(f"{len(ran) - len(failed)} of {len(ran)} pass")
    unexpected = {name.partition("[")[0] for name in failed}.difference(*EXPECTED_FAILURES.values())
    assert len(ran) > 150 and not unexpected, output[-5000:]
