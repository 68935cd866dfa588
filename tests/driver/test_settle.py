"""An entry on a bound is exactly on it, and the answer still meets the tolerance."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpmodel as fp


def transport(seed, plants, towns, units):
    random = np.random.default_rng(seed)
    ship = cp.Variable((plants, towns), nonneg=True)
    need = units * random.uniform(1, 2, towns)
    limits = [cp.sum(ship, axis=0) == need, cp.sum(ship, axis=1) <= 1.2 * need.sum() / plants, ship <= units]
    return ship, cp.Problem(cp.Minimize(cp.sum(cp.multiply(random.uniform(1, 9, ship.shape), ship))), limits)


@pytest.mark.parametrize("units", [1e-3, 1, 1e4])
@pytest.mark.parametrize("size", [(3, 4), (15, 40)])
def test_an_interior_answer_lands_on_its_bounds(size, units):
    ship, problem = transport(0, *size, units)
    problem.solve(solver="HIGHS")
    vertex = ship.value
    result = fp.solve(problem, algorithm="interior-point", warm_start=False)
    assert result.status == "optimal" and max(result.residuals) <= 1e-6
    assert np.array_equal(ship.value == 0, vertex == 0)
    assert np.array_equal(ship.value == units, vertex == units)
    assert fp.check(problem, result, tol=2e-6).ok


def test_a_small_entry_that_is_needed_stays():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(x @ [1, 1, 2]), [x[0] >= 1e4, x[1] + x[2] >= 0.01])
    fp.solve(problem, algorithm="interior-point", tol=1e-9)
    assert x.value[0] == 1e4 and x.value[2] == 0
    assert_allclose(x.value[1], 0.01, rtol=1e-2)


def test_an_answer_that_is_all_zeros():
    x = cp.Variable(3, nonneg=True)
    fp.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x @ [1, 2, 3] <= 5]), algorithm="interior-point")
    assert x.value.tolist() == [0, 0, 0]
