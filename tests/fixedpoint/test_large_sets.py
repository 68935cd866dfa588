"""Means of many projections, and least squares that is rank-deficient and ill-conditioned."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from fixed_point_zoo import exactly, to_ball

import fpmodel as fp
from fpmodel.operators.oracles import ProxOracle

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

COUNT, SIZE = 150, 12
x = cp.Variable(SIZE)


def half_spaces(rng, spread):
    rows, levels = (
        rng.standard_normal((COUNT, SIZE)) * (np.arange(SIZE) < 8),
        spread * rng.uniform(-1, 3, COUNT),
    )
    spellings = [
        lambda a, b: a @ x <= b,
        lambda a, b: -b <= x @ -a,
        lambda a, b: cp.sum(cp.multiply(a, x)) - b <= 0,
    ]
    sets = [spellings[k % 3](a, b + 1) for k, (a, b) in enumerate(zip(rows, levels, strict=True))]
    return sets, cp.pos(rows @ x - levels - 1) / np.linalg.norm(rows, axis=1)


def slabs(rng, spread):
    rows, levels = (
        rng.standard_normal((COUNT, SIZE)) * (np.arange(SIZE) < 8),
        spread * rng.uniform(-1, 1, COUNT),
    )
    spellings = [lambda a, b: cp.abs(a @ x - b) <= 1, lambda a, b: [a @ x <= b + 1, a @ x >= b - 1]]
    sets = [spellings[k % 2](a, b) for k, (a, b) in enumerate(zip(rows, levels, strict=True))]
    return sets, cp.pos(cp.abs(rows @ x - levels) - 1) / np.linalg.norm(rows, axis=1)


def balls(rng, spread):
    centres = (0.1 + spread) * rng.standard_normal((COUNT, 8))
    spellings = [lambda c: cp.norm(x[:8] - c) <= 2, lambda c: cp.sum_squares(c - x[:8]) <= 4]
    rays = np.ones((COUNT, 1)) @ cp.reshape(x[:8], (1, 8), order="C") - centres
    return [spellings[k % 2](c) for k, c in enumerate(centres)], cp.pos(cp.norm(rays, axis=1) - 2)


@pytest.mark.parametrize("outer", [False, True])
@pytest.mark.parametrize("spread", [0.1, 3])
@pytest.mark.parametrize("kind", [half_spaces, slabs, balls])
def test_a_mean_of_many_projections_is_one_term(kind, spread, outer):
    rng = np.random.default_rng(0)
    (sets, distances), weights = kind(rng, spread), rng.dirichlet(np.full(COUNT, 9))
    box, goal = [x >= -0.05, x <= 1] * outer, cp.Minimize(cp.sum_squares(x - rng.standard_normal(SIZE)))
    compromise = cp.Problem(cp.Minimize(cp.norm(cp.multiply(np.sqrt(weights), distances))), box)
    if compromise.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10) > 1e-6:
        exactly(goal.expr, [*box, x[:8] == x.value[:8]])
    else:
        exactly(goal.expr, [*box, distances <= 0])
    expected, mean = x.value, fp.average([fp.project(one) for one in sets], weights)
    T = fp.project(box) @ mean if outer else mean
    with mock.patch.object(ProxOracle, "_refresh", autospec=True, side_effect=ProxOracle._refresh) as refresh:
        result = fp.solve(cp.Problem(goal, [fp.fixed_point(T, x)]), warm_start=False)
    assert result.status == "optimal" and len({id(call.args[0]) for call in refresh.call_args_list}) == outer
    np.testing.assert_allclose(x.value, expected, atol=2e-4)


def test_families_apply_as_their_members_do_and_follow_parameters():
    rng, radius = np.random.default_rng(1), cp.Parameter(nonneg=True, value=1.0)
    sets = [*half_spaces(rng, 1)[0][:6], *slabs(rng, 1)[0][:4], *balls(rng, 1)[0][:4], x[3] == 2, x >= 0]
    parts = [fp.project(one) for one in (*sets, cp.norm(2 * x - 1) <= radius, cp.norm(x[:2]) <= 1)]
    point, mean = 3 * rng.standard_normal(SIZE), fp.average(parts)
    for radius.value in (1.0, 4.0):
        np.testing.assert_allclose(mean(point), np.mean([part(point) for part in parts], axis=0), atol=1e-7)
        np.testing.assert_allclose(parts[-2](point), to_ball(point, 0.5, radius.value / 2))
    assert len(mean.pieces) == 5


def rays(side, views):
    """Each pixel falls between two bins of each view."""
    across, down = np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2)
    blocks, pixels = [], np.tile(np.arange(side * side), 2)
    for angle in np.arange(views) * np.pi / views:
        bins, share = np.divmod((across * np.cos(angle) + down * np.sin(angle)).ravel() + 0.75 * side, 1)
        places = np.r_[bins, bins + 1].astype(int), pixels
        blocks.append(sp.csr_array((np.r_[1 - share, share], places), (int(1.5 * side) + 2, side * side)))
    return sp.csr_array(sp.vstack(blocks))


RAYS = rays(20, 10)
READINGS = RAYS @ np.random.default_rng(2).random(400) + 0.02 * np.random.default_rng(3).standard_normal(
    RAYS.shape[0]
)
FITS = {
    "squares": lambda z: fp.argmin(cp.sum_squares(RAYS @ z - READINGS)),
    "norm": lambda z: fp.argmin(cp.norm(RAYS.toarray() @ z - READINGS)),
    "gradient step": lambda z: fp.fixed_point(fp.gradient_step(cp.sum_squares(RAYS @ z - READINGS)), z),
    "with an equality that is implied": lambda z: fp.argmin(
        cp.sum(cp.square(RAYS @ z - READINGS)),
        [cp.sum(z) == np.linalg.lstsq(RAYS.toarray(), READINGS, rcond=1e-11)[0].sum()],
    ),
}


@pytest.mark.parametrize("fit", FITS)
def test_tomography_from_few_views(fit):
    z, expected = cp.Variable(400), np.linalg.lstsq(RAYS.toarray(), READINGS, rcond=1e-11)[0]
    assert fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(z)), [FITS[fit](z)])).status == "optimal"
    np.testing.assert_allclose(z.value, expected, atol=1e-5 * np.abs(expected).max())


def test_the_smoothest_image_among_the_nonnegative_fits():
    Z = cp.Variable((20, 20))
    misfit = cp.sum_squares(RAYS @ Z.flatten("C") - READINGS)
    least = exactly(misfit, [Z >= 0])
    other = cp.tv(Z).value
    result = fp.solve(cp.Problem(cp.Minimize(cp.tv(Z)), [fp.argmin(misfit, [Z >= 0])]), warm_start=False)
    assert result.status == "optimal" and result.value < other and Z.value.min() > -1e-6
    assert misfit.value == pytest.approx(least, rel=1e-4)
