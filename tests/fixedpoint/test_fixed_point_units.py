"""What is concluded from fixed-point and bilevel constraints does not depend on units or on the origin."""

import cvxpy as cp
import numpy as np
import pytest

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SIZE = 5


class Units:
    """States a model in z by way of x = origin + lengths · z, with rows and costs in units of their own."""

    def __init__(self, rng, plain, even):
        """An operator measures distances, so it allows only `even` lengths."""
        self._rng, self._plain, self.x = rng, plain, cp.Variable(SIZE)
        self.lengths = self.factor(1 if even else SIZE) * np.ones(SIZE)
        shifted = not plain and rng.random() < 0.5
        # The origin leaves z eight digits.
        self.origin = shifted * np.minimum(self.lengths * 10 ** rng.uniform(0, 7, SIZE), 1e9)
        self.z = (self.x - self.origin) / self.lengths

    def factor(self, *shape):
        return np.ones(shape) if self._plain else 10 ** self._rng.uniform(-6, 9, shape)

    def below(self, excess):
        return cp.multiply(self.factor(*excess.shape), excess) <= 0


def whole(rng, *shape):
    """Small whole numbers, which make ties."""
    return rng.integers(-2, 3, shape).astype(float)


def linear_program(rng, units):
    z, rows = units.z, whole(rng, 4, SIZE)
    limits = [units.below(rows @ z - 1), units.below(z - 2), units.below(-2 - z)]
    return fp.argmin(units.factor() * ((rng.integers(0, 2, 4) @ -rows) @ z + whole(rng) * z[0]), limits)


def costs_in_order_of_priority(rng, units):
    z, weight = units.z, 1e3 * units.factor() ** 0.5 + 100
    limits = [units.below(cp.abs(z) - 1), units.below(cp.sum(z) - 0.5)]
    return fp.argmin(-weight * z[0] - z[1] - z[2] + whole(rng) * z[3] / 4, limits)


def absolute_deviations(rng, units):
    rows = whole(rng, 6, 3) @ whole(rng, 3, SIZE)
    return fp.argmin(units.factor() * cp.norm1(rows @ units.z - whole(rng, 6)))


def bounded_least_squares(rng, units):
    misfit = cp.sum_squares(whole(rng, 2, SIZE) @ units.z - 4 * rng.standard_normal(2))
    return fp.argmin(units.factor() * misfit, [units.below(-units.z), units.below(units.z - 1)])


def least_squares(rng, units):
    rows = whole(rng, 7, 3) @ whole(rng, 3, SIZE)
    return fp.argmin(units.factor() * cp.sum_squares(rows @ units.z - rng.standard_normal(7)))


def over_a_cylinder(rng, units):
    z, direction = units.z, rng.standard_normal(2)
    return fp.argmin(units.factor() * direction @ z[:2], [cp.norm(z[:2]) <= 1, units.below(z[2] - z[0])])


def half_spaces(rng, units):
    rows, levels = whole(rng, 6, SIZE) * [1, 1, 1, 0, 0] + [0.5, 0, 0, 0, 0], rng.uniform(-3, 1, 6)
    sets = [fp.project(units.below(a @ units.z - b)) for a, b in zip(rows, levels, strict=True)]
    return fp.fixed_point(fp.project(units.z >= -1, units.z <= 1) @ fp.average(sets), units.x)


def discs(rng, units):
    z, apart = units.z[:2], rng.choice([1.5, 2.05, 5])
    sets = [fp.project(cp.norm(z) <= 1), fp.project(cp.sum_squares(z - [apart, 0]) <= 1)]
    return fp.fixed_point(fp.average(sets) if rng.random() < 0.5 else sets[0] @ sets[1], units.x)


def boxes(rng, units):
    """Projections onto boxes act entry by entry, so each entry may have a length of its own."""
    first, second = (
        fp.project(units.z >= low, units.z <= low + 1) for low in rng.uniform(-1.5, 1.5, (2, SIZE))
    )
    return fp.fixed_point(fp.average([first, second]) if rng.random() < 0.5 else first @ second, units.x)


def markov_chain(rng, units):
    jumps = rng.random((SIZE, SIZE)) * np.equal.outer(*[np.arange(SIZE) < 3] * 2)
    image = units.origin + cp.multiply(units.lengths, (jumps / jumps.sum(axis=0)) @ units.z)
    return fp.fixed_point(fp.Operator(image), units.x)


def game(rng, units):
    payoff = whole(rng, 2, 3)
    skew, z = np.block([[np.zeros((2, 2)), payoff], [-payoff.T, np.zeros((3, 3))]]), units.z
    mixed = fp.project(z >= 0, cp.sum(z[:2]) == 1, cp.sum(z[2:]) == 1)
    return fp.fixed_point(mixed @ fp.Operator(units.x - cp.multiply(units.lengths, skew @ z)), units.x)


EVEN = [half_spaces, discs, game]
MODELS = [linear_program, costs_in_order_of_priority, absolute_deviations, bounded_least_squares]
MODELS += [least_squares, over_a_cylinder, boxes, markov_chain, *EVEN]


def solved(model, seed, plain):
    rng, units = np.random.default_rng(seed), Units(np.random.default_rng([seed, 1]), plain, model in EVEN)
    goal = units.factor() * cp.sum_squares(units.z - 2 * rng.standard_normal(SIZE))
    result = fp.solve(cp.Problem(cp.Minimize(goal), [model(rng, units)]), max_iter=5000)
    return result, units.z.value


def outcome(model, seed):
    (plain, expected), (result, found) = solved(model, seed, True), solved(model, seed, False)
    assert plain.status == "optimal"
    if result.status in ("user_limit", "infeasible_inaccurate", "unbounded_inaccurate"):
        return "no claim"
    if found is None or np.abs(found - expected).max() > (1e-3 if result.status == "optimal" else 3e-2):
        return "false"
    return "right" if result.status == "optimal" else "no claim"


def test_answers_are_the_same_in_any_units():
    outcomes = {(model.__name__, seed): outcome(model, seed) for model in MODELS for seed in range(4)}
    assert [case for case, found in outcomes.items() if found == "false"] == []
    assert list(outcomes.values()).count("no claim") <= len(outcomes) / 20, outcomes


@pytest.mark.parametrize("weight", [1e4, 1e8, 1e14])
def test_a_slight_cost_beside_a_heavy_one_still_counts(weight):
    x = cp.Variable(3)
    for inner in (
        weight * x[0] + x[1],
        weight * cp.abs(x[0] - 1) + cp.abs(x[1]),
        weight * x[0] + cp.square(x[1]),
    ):
        problem = cp.Problem(cp.Maximize(x[1] + x[2]), [fp.argmin(inner, [x >= [1, 0, 0], x <= [2, 1, 1]])])
        assert fp.solve(problem, warm_start=False).status == "optimal"
        np.testing.assert_allclose(x.value, [1, 0, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("edge", "status", "first"), [(1e-9, "optimal", 1), (3e-12, "optimal_inaccurate", 0), (0, "optimal", 0)]
)
def test_a_tie_is_broken_where_the_digits_allow(edge, status, first):
    x = cp.Variable(2, nonneg=True)
    inner = fp.argmin(x[0] + (1 + edge) * x[1], [cp.sum(x) == 1])
    result = fp.solve(cp.Problem(cp.Maximize(x[1]), [inner]))
    assert (result.status, x.value[0]) == (status, pytest.approx(first, abs=1e-6))
    assert status == "optimal" or "tie" in result.advice


@pytest.mark.parametrize("far", [2e3, 2e7, 2e12])
def test_a_gap_is_measured_in_its_own_entries(far):
    x = cp.Variable(2)
    for T, level in [
        (fp.average([fp.project(x[0] <= 0.1), fp.project(x[0] >= 0.3), fp.project(x[1] >= far)]), 0.2),
        (fp.project(x <= [0.1, 2 * far]) @ fp.project(x >= [0.3, far]), 0.1),
    ]:
        result = fp.solve(
            cp.Problem(cp.Minimize(x[0] + x[1] / far), [fp.fixed_point(T, x)]), warm_start=False
        )
        assert result.status == "optimal"
        np.testing.assert_allclose(x.value, [level, far], rtol=1e-5)


TARGET = np.array([3.0, -4.0])


def onto_disc(v):
    return v / max(1.0, np.linalg.norm(v))


def towards_disc(v):
    """The subgradient projection for ‖v‖² ≤ 1."""
    return v if v @ v <= 1 else v - (v @ v - 1) / (2 * v @ v) * v


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("function", [onto_disc, towards_disc])
@pytest.mark.parametrize("unit", [1e-7, 1e-3, 1e6])
def test_black_box_in_any_units(unit, function, is_linear):
    x = cp.Variable(2)
    box = fp.Operator(lambda v: unit * function(v / unit), quasi=function is towards_disc)
    cost = -TARGET @ x if is_linear else cp.sum_squares(x - unit * TARGET)
    result = fp.solve(cp.Problem(cp.Minimize(cost), [fp.fixed_point(box, x)]))
    assert result.status == "optimal" and np.allclose(x.value / unit, [0.6, -0.8], atol=1e-3)


def test_black_box_far_from_the_origin():
    x, origin = cp.Variable(2), 1e8
    box = fp.Operator(lambda v: v - 0.1 * np.maximum(v - origin, 0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - origin - TARGET)), [fp.fixed_point(box, x)])
    fp.solve(problem, max_iter=300)
    assert np.allclose(x.value - origin, [0, -4], atol=1e-2)


def test_black_box_whose_solution_is_the_origin():
    x, centre = cp.Variable(2), TARGET / 5
    box = fp.Operator(lambda v: centre + towards_disc(v - centre), quasi=True)
    result = fp.solve(cp.Problem(cp.Minimize(centre @ x), [fp.fixed_point(box, x)]))
    assert result.status == "optimal" and np.allclose(x.value, 0, atol=1e-6)


@pytest.mark.parametrize("algorithm", ["hsdm", "km-incremental"])
def test_small_units_do_not_pass_for_convergence(algorithm):
    x, unit = cp.Variable(2), 1e-8
    sets = [fp.fixed_point(fp.project(one), x) for one in (cp.norm(x) <= unit, x[0] <= 0.2 * unit)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - unit * TARGET)), sets)
    assert fp.solve(problem, algorithm=algorithm, max_iter=50).status == "user_limit"


@pytest.mark.parametrize("unit", [1e-5, 1e4, 1e6])
def test_market_equilibrium_in_any_units(unit):
    """Two Cournot firms, each with two plants that cost the same."""
    x, firms = cp.Variable(4), np.kron(np.eye(2), np.ones((1, 2)))
    force = firms.T @ (np.eye(2) + 1) @ firms @ x - unit * firms.T @ np.array([10.0, 8.0])
    step = fp.project(x >= 0, x <= 10 * unit) @ fp.Operator(x - force)
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [fp.fixed_point(step, x)]))
    assert result.status == "optimal" and np.allclose(x.value / unit, [2, 2, 1, 1], atol=1e-4)


def test_rounded_probabilities_are_named():
    x, chain = cp.Variable(2), np.array([[0.33333333, 0.66666666], [0.5, 0.5]])
    result = fp.solve(cp.Problem(cp.Minimize(0), [fp.fixed_point(fp.Operator(x @ chain), x), cp.sum(x) == 1]))
    assert result.status == "infeasible_inaccurate" and "sum to 1" in result.advice
