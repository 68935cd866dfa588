"""A Λ that the user gives to the operator-averaged methods."""

import json
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 5)), 3 * rng.standard_normal(12)
STEP = 0.4 / np.linalg.norm(A, 2) ** 2
DIAGONAL, ROOT = rng.uniform(0.3, 1, 5), rng.standard_normal((5, 5))
MATRIX = np.linalg.inv(np.eye(5) + ROOT @ ROOT.T / 10)
x = cp.Variable(5, name="x")
LASSO = cp.Minimize(cp.sum_squares(A @ x - b) + 2 * cp.norm1(x))

# Each with the matrix that it means at step n from the point v.
GIVEN = {
    "number": (0.6, lambda n, v: 0.6 * np.eye(5)),
    "diagonal": (DIAGONAL, lambda n, v: np.diag(DIAGONAL)),
    "matrix": (MATRIX, lambda n, v: MATRIX),
    "nested lists": (MATRIX.tolist(), lambda n, v: MATRIX),
    "sparse": (sp.csr_array(MATRIX), lambda n, v: MATRIX),
    "matrix-free": (aslinearoperator(MATRIX), lambda n, v: MATRIX),
    "sequence": (
        [0.2, DIAGONAL, MATRIX],
        lambda n, v: [0.2 * np.eye(5), np.diag(DIAGONAL), MATRIX][min(n, 2)],
    ),
    "function of n": (lambda n: MATRIX * (n + 1) / (n + 2), lambda n, v: MATRIX * (n + 1) / (n + 2)),
    "function of x": (lambda n, v: np.where(v > 0, 1, 0.5), lambda n, v: np.diag(np.where(v > 0, 1, 0.5))),
}


@pytest.mark.parametrize("name", GIVEN)
def test_algorithm_1_takes_the_papers_steps(name):
    (given, meant), point = GIVEN[name], np.zeros(5)
    for n in range(5):
        half = point - 2 * STEP * A.T @ (A @ point - b)
        proxed = half - np.clip(half, -2 * STEP, 2 * STEP)
        point = point + meant(n, point) @ (proxed - point)
    plan = fp.compile(cp.Problem(LASSO), "averaged-forward-backward", average=given, step_size=STEP)
    plan.solve(max_iter=5, warm_start=False)
    np.testing.assert_allclose(x.value, proxed, atol=1e-12)
    assert "as given" in " ".join(str(plan).split())


@pytest.mark.parametrize("name", ["matrix", "sequence", "function of n"])
@pytest.mark.parametrize("algorithm", ["averaged-forward-backward", "averaged-primal-dual", "averaged-admm"])
def test_all_three_converge(algorithm, name):
    problem = cp.Problem(LASSO, [x >= -0.1])
    best = problem.solve(solver="CLARABEL")
    result = fp.solve(problem, algorithm=algorithm, average=GIVEN[name][0], warm_start=False)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": 2 * MATRIX}, r"eigenvalues in \(0, 1\]"),
        ({"average": -DIAGONAL}, r"eigenvalues in \(0, 1\]"),
        ({"average": np.triu(MATRIX)}, "symmetric"),
        ({"average": np.eye(4)}, "5 × 5"),
        ({"average": [0.5, "half"]}, "at n = 1"),
        ({"average": lambda n: 0.5 + n / 4}, "at n = 3"),
        ({"average": MATRIX, "metric": DIAGONAL}, "commute"),
        ({"average": MATRIX, "epsilon": 1.0}, "no part"),
    ],
)
def test_what_leaves_the_theorem_is_refused(options, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.solve(cp.Problem(LASSO), algorithm="averaged-forward-backward", warm_start=False, **options)


def test_emit(tmp_path):
    problem, path = cp.Problem(LASSO), tmp_path / "solver.py"
    fp.compile(problem, "averaged-forward-backward", average=[0.5, MATRIX]).emit(path)
    printed = subprocess.run([sys.executable, path], capture_output=True, check=True).stdout
    assert json.loads(printed)["value"] == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)
    with pytest.raises(fp.ModelError, match="function"):
        fp.compile(problem, "averaged-forward-backward", average=lambda n: 0.5).emit(path)
