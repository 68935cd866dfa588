"""Solves a problem with fpmodel, and holds the answer against Clarabel's."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import fpmodel as fp


def R(*shape):
    return np.random.default_rng([3, *shape]).standard_normal(shape)


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def solved(problem):
    """With fpmodel, which must not lean on any of cvxpy's solvers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            SolvingChain, "solve_via_data", lambda *_, **__: pytest.fail("a cvxpy solver was called")
        )
        return fp.solve(problem, tol=1e-7)


def duals_of(problem):
    values = (c.dual_value for c in problem.constraints)
    return [[np.copy(dense(part)) for part in (v if isinstance(v, list) else [v])] for v in values]


def agree(problem, duals=True, evaluate=True):
    result = solved(problem)
    assert result.status == "optimal"
    if evaluate:
        assert np.isclose(problem.objective.value, result.value, rtol=1e-5, atol=1e-5)
    found = duals_of(problem)
    for variable in problem.variables():
        variable.save_value(None)  # cvxpy's sum_largest trips over values when k is fractional
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
    problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, ignore_dpp=True, **tight)
    assert np.isclose(result.value, problem.value, rtol=1e-5, atol=1e-5)
    for ours, theirs in zip(found, duals_of(problem), strict=True) if duals else ():
        for first, second in zip(ours, theirs, strict=True):
            # cvxpy leaks a graph form's (1,) into some scalar constraints' duals.
            assert first.shape == second.shape or (first.shape, second.size) == ((), 1)
            np.testing.assert_allclose(first, second, atol=3e-3 * (1 + np.abs(second).max(initial=0)))
    return result


GRAM = R(3, 3) @ R(3, 3).T + np.eye(3)
