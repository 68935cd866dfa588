"""One set of properties, checked for every function."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from function_cases import CASES, COUNT

from fpmodel.functions.base import concatenate
from fpmodel.functions.cones import PowerCone
from fpmodel.functions.exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from fpmodel.functions.roots import wright_omega
from fpmodel.functions.symmetric import smat, svec
from fpmodel.functions.total_variation import TotalVariation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

every_function = pytest.mark.parametrize("function", [case[0] for case in CASES.values()], ids=list(CASES))


def samples(function, number):
    """Arguments, which are read-only so that a write to them shows, and a step for each group."""
    random = np.random.default_rng(1)
    for _ in range(number):
        v = 2 * random.standard_normal(function.size)
        v.flags.writeable = False
        yield v, np.exp(random.uniform(-2, 1, function.count))


def pair(function, v, step):
    u = function.prox(v, step)
    return u, (function.groups(v - u) / step).ravel()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_prox_and_value_match_cvxpy(name):
    function, model = CASES[name]
    v, step = next(samples(function, 1))
    u = cp.Variable((function.width, COUNT))
    parts = [model(u[:, k], k) for k in range(COUNT)]
    value = sum((part for part in parts if not isinstance(part, list)), cp.Constant(0))
    distance = cp.sum(cp.square(u - function.groups(v)) @ (0.5 / step))
    constraints = [c for part in parts if isinstance(part, list) for c in part]
    cp.Problem(cp.Minimize(value + distance), constraints).solve(
        "CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    ours = function.prox(v, step)
    np.testing.assert_allclose(ours, u.value.ravel(), atol=3e-4)
    u.value = function.groups(ours)
    assert function.value(ours) == pytest.approx(value.value, abs=1e-9)


@every_function
def test_fenchel_equality_at_a_prox_and_inequality_elsewhere(function):
    pairs = [pair(function, v, step) for v, step in samples(function, 30)]
    for (u, y), (other, _) in zip(pairs, pairs[::-1], strict=True):
        assert function.value(u) + function.conjugate(y) == pytest.approx(u @ y, abs=1e-10)
        assert function.value(other) + function.conjugate(other - u) >= other @ (other - u) - 1e-9


@every_function
def test_jacobian_matches_differences(function):
    direction = np.random.default_rng(2).standard_normal(function.size)
    for v, step in samples(function, 30):
        jacobian = function.jacobian(v, step)
        change = function.prox(v + 1e-6 * direction, step) - function.prox(v - 1e-6 * direction, step)
        np.testing.assert_allclose(jacobian.apply(direction), change / 2e-6, atol=1e-6)
        blocks = jacobian.blocks(function.width, COUNT)
        image = np.einsum("kij,jk->ik", blocks, function.groups(direction))
        np.testing.assert_allclose(image.ravel(), jacobian.apply(direction), atol=1e-12)


@every_function
def test_extreme_and_degenerate_arguments(function):
    random = np.random.default_rng(3)
    for trial in range(60):
        v = random.standard_normal(function.size) * 10.0 ** random.uniform(-10, 10, function.size)
        v = [v, np.sign(v) * (random.random(v.size) < 0.5), 0 * v][trial % 3]
        step = 10.0 ** random.uniform(-10, 10, COUNT)
        assert np.isfinite(function.prox(v, step)).all()
        blocks = function.jacobian(v, step).blocks(function.width, COUNT)
        np.testing.assert_allclose(blocks, blocks.mT, atol=1e-6)
        assert np.abs(np.linalg.eigvalsh(blocks) - 0.5).max() <= 0.5 + 1e-6


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[0].differentiable])
def test_gradient_matches_differences_and_the_prox(name):
    function = CASES[name][0]
    for v, step in samples(function, 10):
        u, y = pair(function, v, step)
        np.testing.assert_allclose(function.gradient(u), y, atol=1e-12)
        change = function.value(u + 1e-6 * v) - function.value(u - 1e-6 * v)
        assert y @ v == pytest.approx(change / 2e-6, rel=1e-5, abs=1e-5)
        if function.smoothness is not None:
            rise, run = function.groups(function.gradient(v) - y), function.groups(v - u)
            assert (
                np.linalg.norm(rise, axis=0) <= function.smoothness * np.linalg.norm(run, axis=0) + 1e-12
            ).all()


@every_function
def test_take_and_concatenate_keep_groups(function):
    v, step = next(samples(function, 1))
    order = np.array([4, 0, 1, 2, 3])
    joined = concatenate([function.take(order[:2]), function.take(slice(1, 4))])
    assert joined.kind() == function.kind()
    moved = joined.prox(function.groups(v)[:, order].ravel(), step[order])
    np.testing.assert_allclose(
        joined.groups(moved), function.groups(function.prox(v, step))[:, order], atol=1e-12
    )
    np.testing.assert_allclose(function.prox(v, 0.3), function.prox(v, np.full(COUNT, 0.3)))


@every_function
def test_support_bounds_the_domain(function):
    for v, step in samples(function, 10):
        direction, bound = function.support(v)
        np.testing.assert_allclose(function.support(direction)[0], direction, atol=1e-10)
        # The domain's point furthest along the direction attains the bound, and the rest is unbounded.
        assert direction @ function.prox(1e4 * direction, 1e-12) == pytest.approx(bound, abs=1e-5)
        assert direction @ function.prox(50 * v[::-1], step) <= bound + 1e-9
        far = v if function.finite else function.prox(1e8 * (v - direction), 1e-18) / 1e8
        np.testing.assert_allclose(far, v - direction, atol=1e-6)


@every_function
def test_recession_gives_the_slope_at_infinity(function):
    for v, step in samples(function, 10):
        direction, slope = function.recession(v)
        start = function.prox(v[::-1], step)
        far = start + 1e7 * direction
        assert (function.value(far) - function.value(start)) / 1e7 == pytest.approx(slope, abs=1e-4)
        if function.indicator:
            np.testing.assert_allclose(function.prox(far, 1.0), far, atol=1e-5)


@pytest.mark.parametrize("kind", [Logistic, Exp, NegLog, Entropy])
def test_scalar_proxes_are_accurate_over_twenty_decades(kind):
    random = np.random.default_rng(4)
    size = 5000
    u = 10.0 ** random.uniform(-10, 10 if kind is not Exp else 1.5, size)
    step = 10.0 ** random.uniform(-10, 10, size)
    function = kind(size, 1, np.ones(size))
    if function.differentiable:
        u *= random.choice([-1, 1], size)
        slope = function.gradient(u)
    else:
        slope = -1 / u if kind is NegLog else np.log(u) + 1
    v = u + step * slope
    # Rounding v moves the answer by the Jacobian times its error.
    allowed = np.abs(u) + function.jacobian(v, step).diagonal * (np.abs(v) + step) + function.differentiable
    assert (np.abs(function.prox(v, step) - u) <= 1e-13 * allowed).all()


def test_log_sum_exp_prox_is_accurate_over_twenty_decades():
    random = np.random.default_rng(5)
    function = LogSumExp(500, 30, np.ones(500))
    u = (random.standard_normal((30, 500)) * 10.0 ** random.uniform(-10, 10, 500)).ravel()
    step = 10.0 ** random.uniform(-10, 10, 500)
    v = u + (step * function.groups(function.gradient(u))).ravel()
    error = function.groups(np.abs(function.prox(v, step) - u))
    assert (error <= 1e-13 * function.groups(np.abs(v)).max(axis=0)).all()


@pytest.mark.parametrize("name", ["exp cone", "power 3", "power n"])
@pytest.mark.parametrize("decades", [0, 2, 10])
def test_cone_projections_recover_a_known_decomposition(name, decades):
    random = np.random.default_rng(6)
    count = 20000

    def spread(*shape):
        return random.random((*shape, count)) * 10.0 ** random.uniform(-decades, decades, (*shape, count))

    cone = CASES[name][0].take(np.arange(count) % COUNT)
    if name == "exp cone":
        ratio = np.minimum(spread(), 200) * random.choice([-1, 1], count)
        point = np.array([ratio, np.ones(count), np.exp(ratio)])
        normal = np.array([np.ones(count), 1 - ratio, -np.exp(-ratio)])
    else:
        bases = spread(cone.width - 1)
        mean = (bases**cone.alpha).prod(axis=0)
        sign = random.choice([-1, 1], count)
        point, normal = np.vstack([bases, sign * mean]), np.vstack([-cone.alpha * mean / bases, sign])
    point *= spread() / np.linalg.norm(point, axis=0)
    v = point + normal * spread() / np.linalg.norm(normal, axis=0)
    error = np.abs(cone.groups(cone.prox(v.ravel(), 1.0)) - point) / np.linalg.norm(v, axis=0)
    assert error.max() < 1e-12


def test_omega_solves_its_equation_at_both_sizes():
    for size in (50, 5000):
        z = np.concatenate([-np.logspace(-10, 2.8, size), np.logspace(-10, 20, size)])
        w = wright_omega(z)
        np.testing.assert_allclose(w + np.log(w), z, rtol=1e-14, atol=1e-14)


def test_svec_keeps_inner_products():
    matrices = np.random.default_rng(7).standard_normal((2, 4, 4))
    matrices += matrices.mT
    packed = svec(matrices)
    np.testing.assert_allclose(smat(packed), matrices)
    assert packed[:, 0] @ packed[:, 1] == pytest.approx(np.sum(matrices[0] * matrices[1]))


def test_variation_calls_a_replaced_loop_with_plain_arrays():
    function = replace(CASES["variation"][0])
    v, step = next(samples(function, 1))
    expected, seen = function.prox(v, step), []

    def loop(*arguments):
        seen.extend(type(argument) for argument in arguments)
        TotalVariation.loop(*arguments)

    function.loop = loop
    np.testing.assert_array_equal(function.prox(v, step), expected)
    assert set(seen) == {np.ndarray, int}


def test_a_point_is_put_in_a_power_cone_by_a_move_not_much_longer_than_the_projections():
    random = np.random.default_rng(0)
    share = random.uniform(0.1, 0.9, 200)
    cone, bases = PowerCone(200, 3, np.array([share, 1 - share])), 10 ** random.uniform(-9, 0, (2, 200))
    v = np.r_[bases.ravel(), (bases**cone.alpha).prod(axis=0) * random.choice([-1.2, 0.5, 1.2], 200)]
    inside = cone.clipped(v)
    np.testing.assert_allclose(cone.prox(inside, 1.0), inside, atol=1e-12)
    moves = [np.linalg.norm(cone.groups(point - v), axis=0) for point in (inside, cone.prox(v, 1.0))]
    assert (moves[0] <= 3 * moves[1] + 1e-14).all()
