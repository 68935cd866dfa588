"""Warnings, errors and verdicts are those that code written for cvxpy's own solvers expects."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError, ParameterError, SolverError
from reference_tools import R

import fpmodel as fp


def fit():
    x = cp.Variable(40)
    return cp.Problem(cp.Minimize(cp.norm1(R(60, 40) @ x - R(60)) + cp.norm1(x)), [cp.sum(x) == 1])


def test_unfinished_solve_warns_once_at_the_callers_line():
    with pytest.warns(UserWarning, match="Solution may be inaccurate.*user_limit.*max_iter") as caught:
        fit().solve(method="fpmodel", max_iter=2)
    assert [warning.filename for warning in caught] == [__file__]


def test_inner_solves_do_not_warn():
    x = cp.Variable(40)
    inner = fp.argmin(cp.norm1(R(20, 40) @ x - R(20)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [inner])).status == "optimal"
        assert fp.solve(cp.Problem(cp.Minimize(0), [x >= 1, x <= 5, cp.norm(x) <= 1])).conflicts


@pytest.mark.parametrize(
    ("kind", "cost", "options"),
    [
        (DCPError, cp.sqrt(cp.Variable()), {}),
        (SolverError, cp.Variable(integer=True), {}),
        (SolverError, cp.abs(cp.Variable() - np.nan), {}),
        (SolverError, cp.Variable(), {"tol": -1}),
        (SolverError, cp.Variable(), {"algorithm": "simplex"}),
        (ParameterError, cp.abs(cp.Variable() - cp.Parameter()), {}),
    ],
)
def test_errors_are_cvxpys_too(kind, cost, options):
    with pytest.raises(kind) as caught:
        cp.Problem(cp.Minimize(cost)).solve(method="fpmodel", **options)
    assert isinstance(caught.value, fp.ModelError) and isinstance(caught.value, ValueError)


def test_nonconvex_argument_of_an_operator_is_a_dcp_error():
    with pytest.raises(DCPError):
        fp.argmin(cp.sqrt(cp.Variable()))


def with_spectrum(*eigenvalues):
    vectors = np.linalg.qr(R(len(eigenvalues), len(eigenvalues)))[0]
    matrix = vectors * eigenvalues @ vectors.T
    return (matrix + matrix.T) / 2


MATRICES = {
    "rounded covariance": np.round(np.cov(0.01 * R(50, 20)), 12),
    "just inside": with_spectrum(1e-4, 1e-4, -5e-11),
    "just outside": with_spectrum(1.0, 1.0, -2e-10),
    "tiny and indefinite": with_spectrum(1e-11, 1e-11, -1e-11),
    "large and indefinite": with_spectrum(1e12, 1e12, -10.0),
    "diagonal": np.diag([1e12, -10.0]),
    "sparse": sp.csc_array(np.diag([1.0, -5e-11])),
    "large and singular": 1e12 * np.array([[1.0, -1.0], [-1.0, 1.0]]),
    "zero": np.zeros((2, 2)),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("sign", [1, -1])
def test_semidefinite_means_what_it_does_to_cvxpy(name, sign):
    def problem():
        x = cp.Variable(MATRICES[name].shape[0])
        goal = (cp.Minimize if sign > 0 else cp.Maximize)(cp.quad_form(x, sign * MATRICES[name]))
        return cp.Problem(goal, [cp.sum(x) == 1, x >= 0])

    ours, accepted = problem(), False
    with contextlib.suppress(DCPError):
        accepted = fp.solve(ours).status == "optimal"
    assert accepted == ours.is_dcp() == problem().is_dcp()
