"""The status and the answer in whatever units, and from whatever origin, a model comes."""

import cvxpy as cp
import numpy as np
import pytest
from random_models import random_model, reference
from small_zoo import ZOO

import fpmodel as fp
from fpmodel.frontend.audit import violation

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:geo_mean")
CLAIMS = ("optimal", "infeasible", "unbounded")
EPOCH = 1.7e9


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def by_clarabel(problem):
    return problem.solve(solver="CLARABEL")


def assert_optimal(problem, value, rel=2e-5, **options):
    assert fp.solve(problem, **options).status == "optimal"
    assert problem.objective.value == pytest.approx(value, rel=rel)


@pytest.mark.parametrize("decades", [0, 2, 4])
def test_random_models_in_moderate_units_agree_with_clarabel(decades):
    for seed in range(1000 * decades, 1000 * decades + 30):
        if plain := reference(seed):
            problem, factor = random_model(seed, (-decades, decades))
            assert fp.solve(problem).status == plain.status, seed
            if plain.status == "optimal":
                assert problem.objective.value / factor == pytest.approx(plain.value, rel=1e-4, abs=1e-4)
                assert violation(problem.constraints) <= 1e-4


@pytest.mark.parametrize(("decades", "shift"), [((-6, 9), 0), ((0, 0), 1e9), ((-6, 9), 1e5), ((-6, 9), 1e9)])
def test_random_models_in_extreme_units_agree_or_claim_nothing(decades, shift):
    solved = {seed: plain for seed in range(40) if (plain := reference(seed))}
    silent = 0
    for seed, plain in solved.items():
        problem, factor = random_model(seed, decades, shift)
        status = fp.solve(problem, max_iter=600).status
        silent += status not in CLAIMS
        assert status == plain.status or status not in CLAIMS, seed
        if status.startswith("optimal"):
            accuracy = 1e-4 if status == "optimal" else 1e-2
            assert problem.objective.value / factor == pytest.approx(plain.value, rel=accuracy, abs=accuracy)
    assert silent <= len(solved) / 20


def in_other_units(problem, random, shift):
    """The same model of new variables, with its constraints and objective multiplied; and that factor."""
    stand_ins, constraints = {}, []
    for variable in problem.variables():
        new = cp.Variable(variable.shape, symmetric=variable.ndim == 2 and variable.is_symmetric())
        stand_ins[id(variable)] = new / 10 ** random.uniform(-6, 9) - shift
        constraints += variable.domain
    restated = []
    for constraint in [*problem.constraints, *constraints]:
        factor = 10 ** random.uniform(-6, 9)
        restated.append(type(constraint)(*(factor * side.tree_copy(stand_ins) for side in constraint.args)))
    factor = 10 ** random.uniform(-6, 9)
    cost = factor * problem.objective.expr.tree_copy(stand_ins)
    return cp.Problem(type(problem.objective)(cost), restated), factor


@pytest.mark.parametrize("shift", [0, 1e4, 1e8])
@pytest.mark.parametrize("name", ZOO)
def test_structured_models_keep_their_answer(name, shift):
    problem, factor = in_other_units(ZOO[name](), np.random.default_rng(len(name)), shift)
    assert_optimal(problem, factor * by_clarabel(ZOO[name]()), rel=1e-4)


LOSSES = {"squares": cp.sum_squares, "l1": cp.norm1, "huber": lambda r: cp.sum(cp.huber(r, 0.1))}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("limited", [False, True])
def test_a_line_is_fitted_against_unix_time(loss, limited):
    elapsed = np.linspace(0, 600, 90)
    readings = 7 + elapsed / 50 + 0.2 * np.random.default_rng(0).normal(size=90)

    def fit(times):
        slope, level = cp.Variable(), cp.Variable()
        return least(LOSSES[loss](slope * times + level - readings), *[slope <= 0.01] * limited)

    assert_optimal(fit(EPOCH + elapsed), by_clarabel(fit(elapsed)))


@pytest.mark.parametrize("options", [{"accelerate": False}, {"mapping": "identity"}])
def test_a_solve_in_the_stated_units_claims_nothing_along_a_flat_direction(options):
    elapsed = np.linspace(0, 600, 90)
    slope, level = cp.Variable(), cp.Variable()
    problem = least(cp.sum_squares(slope * (EPOCH + elapsed) + level - elapsed / 50))
    assert fp.solve(problem, max_iter=300, **options).status == "user_limit"


@pytest.mark.parametrize(("degree", "status"), [(2, "optimal"), (4, "optimal"), (6, "user_limit")])
def test_a_polynomial_in_years_is_right_until_its_coefficients_run_out_of_digits(degree, status):
    centred = np.linspace(-1, 1, 41)
    values = 50 + 9 * np.polyval(np.ones(degree + 1), centred) + 0.1 * np.cos(np.arange(41.0) ** 2)
    design = np.vander(2000 + 20 * centred, degree + 1)
    problem = least(cp.sum_squares(design @ cp.Variable(degree + 1) - values))
    assert fp.solve(problem, max_iter=500).status == status
    if status == "optimal":
        right = np.polyfit(centred, values, degree, full=True)[1][0]
        assert problem.objective.value == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("kind", ["==", "<="])
def test_a_mean_date_is_held_beside_the_sum_of_its_weights(kind):
    def mix(origin):
        w = cp.Variable(15, nonneg=True)
        mean, wanted = (origin + 40 * np.arange(15)) @ w, origin + 90
        return least(cp.sum_squares(w), cp.sum(w) == 1, mean == wanted if kind == "==" else mean <= wanted)

    assert_optimal(mix(EPOCH), by_clarabel(mix(0.0)))


@pytest.mark.parametrize(("window", "status"), [(7700, "infeasible"), (7900, "optimal")])
def test_a_deadline_in_unix_time_is_kept_to_the_second(window, status):
    t = cp.Variable(8, nonneg=True)
    release, order, deadline = t[0] >= EPOCH, t[1:] >= t[:-1] + 600, t[6] + t[7] <= 2 * EPOCH + window
    result = fp.solve(least(cp.max(t), release, order, deadline))
    assert result.status == status
    if status == "optimal":
        assert t.value[7] - EPOCH == pytest.approx(4200, abs=0.01)
    else:
        assert {c.id for c in result.conflicts} == {release.id, order.id, deadline.id}


@pytest.mark.parametrize(("rate", "periods"), [(1.1, 360), (2.0, 60), (10.0, 12)])
def test_growth_is_neither_unbounded_nor_infeasible(rate, periods):
    w = cp.Variable(periods + 1, nonneg=True)
    assert_optimal(least(-w[-1], w[0] <= 1, w[1:] <= rate * w[:-1]), -(rate**periods))
    assert_optimal(least(w[-1], w[0] >= 1, w[1:] >= rate * w[:-1]), rate**periods, warm_start=False)


@pytest.mark.parametrize("omega", [1e-3, 377.0, 1e5])
def test_a_stable_resonator_has_a_lyapunov_matrix(omega):
    A, P = np.array([[0, 1], [-(omega**2), -0.1 * omega]]), cp.Variable((2, 2), symmetric=True)
    speed = (1 + omega**-2) / (0.2 * omega)
    trace = speed * (1 + omega**2) + 0.05 / omega
    assert_optimal(least(cp.trace(P), P >> 0, A.T @ P + P @ A << -np.eye(2)), trace)


@pytest.mark.parametrize("scale", [1e-3, 1e-5, 1e-12])
def test_a_small_variance_gets_all_its_digits(scale):
    returns, w = np.random.default_rng(0).normal(size=(60, 20)), cp.Variable(20, nonneg=True)
    covariance = returns.T @ returns / 60
    right = scale * by_clarabel(least(cp.quad_form(w, covariance), cp.sum(w) == 1))
    assert_optimal(least(cp.quad_form(w, scale * covariance), cp.sum(w) == 1), right, warm_start=False)


PRICES = np.array([3.0, 5, 2, 7])
HOMOGENEOUS = {
    "root": (lambda x: -PRICES @ cp.sqrt(x), 0.5),
    "cube": (lambda x: PRICES @ x**3, 3),
    "square": (lambda x: PRICES @ x**2, 2),
    "reciprocal": (lambda x: PRICES @ cp.inv_pos(x), -1),
    "geometric mean": (lambda x: -cp.geo_mean(x, PRICES), 1),
    "p-norm": (lambda x: cp.pnorm(cp.multiply(PRICES, x), 3.5), 1),
}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("budget", [1e-5, 3e3, 1e9])
@pytest.mark.parametrize("name", HOMOGENEOUS)
def test_powers_take_a_budget_of_any_size_in_few_steps(name, budget, nested):
    (cost, degree), x, t = HOMOGENEOUS[name], cp.Variable(4), cp.Variable()
    right = budget**degree * by_clarabel(least(cost(x), cp.sum(x) == 1))
    problem = least(t, cost(x) <= t, cp.sum(x) == budget) if nested else least(cost(x), cp.sum(x) == budget)
    assert_optimal(problem, right, warm_start=False, max_iter=150)


def test_dual_values_come_back_in_the_stated_units():
    x = cp.Variable(2)
    budget, cap = 1e7 * cp.sum(x) == 1e7 * (2 * EPOCH + 4), 1e-5 * x[0] <= 1e-5 * (EPOCH + 1)
    assert_optimal(least(1e3 * cp.sum_squares(x - EPOCH), budget, cap), 1e4)
    assert (budget.dual_value, cap.dual_value) == pytest.approx((-6e3 / 1e7, 4e3 / 1e-5), rel=1e-4)


def test_a_parameter_may_move_the_units():
    x, total = cp.Variable(4), cp.Parameter(nonneg=True)
    problem = least(-PRICES @ cp.sqrt(x), cp.sum(x) <= total)
    for total.value in (3e6, 4e6, 1.0, 1e-7, 1e9):
        assert_optimal(problem, -np.sqrt(total.value * PRICES @ PRICES))


def only_rounding():
    random, x, y = np.random.default_rng(0), cp.Variable(), cp.Variable(5)
    turn, X = np.linalg.qr(random.normal(size=(5, 5)))[0], cp.Variable((3, 3), hermitian=True)
    unitary = np.linalg.qr(random.normal(size=(3, 3)) + 1j * random.normal(size=(3, 3)))[0]
    H = unitary @ np.diag([0.5, 0.25, 1]) @ unitary.conj().T
    energy, v = cp.real(cp.trace(X)), unitary[0]
    return {
        "coefficient": least(1 + cp.square(x - 1), 0.1 * x + 0.2 * x == 0.3 * x),
        "side": least(1 + cp.square(x - 1), x + 0.1 + 0.2 == x + 0.3),
        "cost": least(1 + 0.1 * x + 0.2 * x - 0.3 * x),
        "product": least(1 + cp.sum_squares(y - 1), turn @ (turn.T @ y) == y),
        "hermitian": least(energy, X >> 0, cp.trace(H @ X) == 1),
        "parameter": least(energy, X >> 0, cp.trace(cp.Parameter((3, 3), complex=True, value=H) @ X) == 1),
        "sandwich": least(energy, X >> 0, v.conj() @ X @ v == 1),
    }


@pytest.mark.parametrize("name", only_rounding())
def test_what_is_only_rounding_is_not_enforced(name):
    assert_optimal(only_rounding()[name], 1.0)


def test_a_row_that_is_small_by_its_units_holds():
    x = cp.Variable(2)
    assert_optimal(least(cp.sum_squares(x), 1.6e-19 * cp.sum(x) >= 4 * 1.6e-19, x[0] - x[1] <= 1), 8.0)


@pytest.mark.parametrize("noise", [1e-16, 1e-13, 1e-10])
@pytest.mark.parametrize("cost", [cp.norm1, cp.sum_squares, lambda miss: np.cos(np.arange(36)) @ miss])
def test_columns_of_rounding_errors_do_not_set_the_units(cost, noise):
    """As a decomposition leaves them: these rows ask for symmetry, and say nothing of the diagonal."""
    random, x = np.random.default_rng(1), cp.Variable(36)
    i, j = np.triu_indices(6, 1)
    rows = np.eye(36)[6 * i + j] - np.eye(36)[6 * j + i]
    goal, box = cost(x - random.standard_normal(36)), cp.abs(x) <= 0.3
    optimum = by_clarabel(least(goal, rows @ x == 0, box))
    blurred = rows + noise * random.standard_normal(rows.shape) * (random.random(rows.shape) < 0.4)
    assert_optimal(least(goal, blurred @ x == 0, box), optimum, warm_start=False, max_iter=1000)
