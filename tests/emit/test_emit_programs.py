"""Emitted programs give the plan's answer without fpmodel, cvxpy or numba."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse.linalg
from emit_tools import Elsewhere, assert_solves, run_script, strict_json
from fpmodel_backends.emit import bundle as bundling
from fpmodel_backends.machine import Machine

import fpmodel as fp
from fpmodel.compiler.catalogue import RECIPES
from fpmodel.compiler.paper_mappings import MAPPINGS
from fpmodel.compiler.record import RECORDED, record_solve
from fpmodel.driver.candidate import Start
from fpmodel.frontend.matrix_free import convolve2d, matrix_free
from fpmodel.program.lowering import lower

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
RANDOM = np.random.default_rng(0)
A, B, M = RANDOM.standard_normal((8, 5)), RANDOM.standard_normal(8), RANDOM.standard_normal((3, 3))


@pytest.fixture(scope="module")
def elsewhere():
    with Elsewhere() as interpreter:
        yield interpreter


def lasso():
    x = cp.Variable(5, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x)))


def attributes():
    pattern = ([0, 2], [1, 2])
    kinds = ["symmetric", "PSD", "NSD", "diag", "nonneg", "complex", "imag", "hermitian"]
    variables = [cp.Variable((3, 3), name=kind, **{kind: True}) for kind in kinds]
    variables += [cp.Variable((3, 3), name="sparse", sparsity=pattern)]
    targets = (M + 1j * M @ M if v.is_complex() else M for v in variables)
    return cp.Problem(
        cp.Minimize(sum(cp.sum_squares(v - t) for v, t in zip(variables, targets, strict=True)))
    )


def image(side=34):
    X, noisy = cp.Variable((side, side), name="X"), np.random.default_rng(0).random((side, side))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) + 0.1 * cp.tv(X)))


def blurred():
    X, kernel = cp.Variable((3, 4, 2), name="X"), np.random.default_rng(0).random(120)
    y, Y = cp.Variable(200, name="y"), cp.Variable((4, 4), name="Y")
    cost = cp.sum_squares(cp.convolve(kernel, y) - 1) + cp.sum_squares(y) + cp.sum(cp.abs(X - 1))
    return cp.Problem(cp.Minimize(cost + cp.sum_squares(convolve2d(M, Y) - 1)))


def on_x(make):
    def problem():
        objective, *constraints = make(cp.Variable(5, name="x"))
        return cp.Problem(objective, constraints)

    return problem


MODELS = {
    "attributes": attributes,
    "image": image,
    "convolutions": blurred,
    "maximum entropy": on_x(lambda x: [cp.Maximize(cp.sum(cp.entr(x))), cp.sum(x) == 1, x[0] >= 2 * x[1]]),
    "graph form": on_x(lambda x: [cp.Maximize(cp.geo_mean(x)), np.abs(A) @ x <= 1, cp.norm(x, 3) <= 0.3]),
    "chain": on_x(lambda x: [cp.Minimize(cp.sum_squares(x - B[:5]) + 0.3 * cp.tv(x))]),
    "infeasible": on_x(lambda x: [cp.Maximize(x[0]), cp.sum(x) >= 6, cp.norm(x) <= 1]),
    "unbounded": on_x(lambda x: [cp.Maximize(x[0]), cp.sum(x) <= 1, x[2:] >= 0]),
    "black box": on_x(
        lambda x: [cp.Minimize(cp.norm1(matrix_free(scipy.sparse.linalg.aslinearoperator(A)) @ x - B))]
    ),
    "no variables": lambda: cp.Problem(cp.Minimize(3.0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_same_answer(name, elsewhere, tmp_path):
    problem = MODELS[name]()
    fp.compile(problem).emit(tmp_path / "program.py")
    assert problem.status is None and all(variable._value is None for variable in problem.variables())
    answer = elsewhere.solve(tmp_path / "program.py")
    assert_solves(problem, answer) if problem.variables() else np.testing.assert_equal(answer["value"], 3.0)


def calling(name):
    random, Y, t = np.random.default_rng(0), cp.Variable((4, 4), name="Y"), cp.Variable(300, name="t")
    S, G = cp.Variable((3, 3), name="S", PSD=True), A[:4, :4]
    long = cp.Variable(20_000, name="long")
    return {
        "semidefinite": lambda: [cp.trace((M + M.T) @ S), cp.diag(S) == 1],
        "nuclear": lambda: [cp.sum_squares(Y - G) + cp.normNuc(Y)],
        "spectral": lambda: [cp.sigma_max(Y - G), cp.abs(Y) <= 0.3],
        "log det": lambda: [cp.trace((M @ M.T + np.eye(3)) @ S) - cp.log_det(S)],
        "chain": lambda: [cp.sum_squares(t - random.standard_normal(300)) + cp.tv(t)],
        "stencil": lambda: [image(110).objective.expr],
        "convolution": lambda: [
            cp.sum_squares(cp.convolve(0.8 ** np.arange(12), long) - 1) + cp.sum_squares(long)
        ],
    }[name]()


@pytest.mark.parametrize(
    "name", ["semidefinite", "nuclear", "spectral", "log det", "chain", "stencil", "convolution"]
)
def test_what_has_no_scalar_loops_is_called_from_a_short_program(name, elsewhere, tmp_path):
    objective, *constraints = calling(name)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    fp.compile(problem).emit(path := tmp_path / "program.py")
    assert len(path.read_text(encoding="utf-8").splitlines()) < 800
    assert_solves(problem, elsewhere.solve(path))


@pytest.mark.parametrize("shape", [(20, 10), (500, 2000)])
def test_a_lasso_shows_its_printed_step_on_the_first_two_screens(shape, elsewhere, tmp_path):
    x, lam = cp.Variable(shape[1], name="x"), cp.Parameter(name="lam", nonneg=True, value=shape[0] / 9)
    data = np.random.default_rng(0).standard_normal(shape)
    plan = fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(data @ x - 1) + lam * cp.norm1(x))))
    plan.emit(path := tmp_path / "program.py")
    lines = [line.strip() for line in path.read_text(encoding="utf-8").splitlines()]
    assert "v = z - step * gradient" in lines[:60] and len(lines) < 520
    lam.value = shape[0] / 20
    assert elsewhere.solve(path, lam=lam.value)["value"] == pytest.approx(plan.solve().value, rel=1e-5)


def fitted(choice):
    x = cp.Variable(12, name="x")
    cost = cp.sum_squares((np.eye(12) + np.tri(12) / 6) @ x - np.sin(np.arange(12)))
    if choice in ("identity", "forward-backward"):
        return cp.Problem(cp.Minimize(cost + cp.norm1(x)))
    if choice == "consensus":
        return cp.Problem(cp.Minimize(cost + cp.norm1(x) + cp.norm(x - 1)))
    return cp.Problem(cp.Minimize(cost), [cp.diff(x, 2) >= 0] if choice == "fft" else [cp.sum(x) == 1])


CHOICES = [
    *({"algorithm": name} for name in RECIPES if name not in RECORDED),
    *({"mapping": name} for name in MAPPINGS),
    {"algorithm": "fm-hsdm", "alpha": 0.6, "accelerate": False},
]


@pytest.mark.parametrize("choice", CHOICES, ids=lambda choice: "-".join(map(str, choice.values())))
def test_forced_choices_take_the_same_steps(choice, elsewhere, tmp_path):
    plan = fp.compile(fitted(next(iter(choice.values()))), backend="numpy", **choice)
    plan.emit(tmp_path / "program.py")
    answer, result = elsewhere.solve(tmp_path / "program.py"), plan.solve()
    assert (answer["status"], answer["iterations"]) == ("optimal", result.iterations)
    assert np.allclose(answer["variables"]["x"], result.variables["x"], rtol=0, atol=1e-9)


def test_a_fused_plan_is_emitted_on_numpy(elsewhere, tmp_path):
    problem = image()
    fp.compile(problem, algorithm="primal-dual", backend="numba").emit(tmp_path / "program.py")
    assert_solves(problem, elsewhere.solve(tmp_path / "program.py"))


@pytest.mark.parametrize("algorithm", RECORDED)
def test_a_recorded_program_is_short_and_takes_the_steps_of_machine_code(algorithm, elsewhere, tmp_path):
    problem = fitted(algorithm)
    fp.compile(problem, algorithm=algorithm).emit(path := tmp_path / "program.py")
    lines = path.read_text(encoding="utf-8").splitlines()
    assert len(lines) < (500 if algorithm == "interior-point" else 300)
    assert any("# The step" in line for line in lines[:70])
    check = [sys.executable, "-m", "ruff", "check", "--isolated", "--select=F82", path]
    assert subprocess.run(check).returncode == 0
    machine = Machine(lower(record_solve(problem, [], algorithm).program))
    outputs = {name: machine.work[part] for name, part in machine.lowered.outputs.items()}
    for steps in (3, 5000):
        machine.reset()
        machine.work[:3] = 1e-6, steps, 0
        machine.run()
        answer = elsewhere.solve(path, max_iter=steps)
        assert np.allclose(answer["variables"]["x"], outputs["variable 0"], atol=1e-6 if steps == 3 else 1e-3)
    assert_solves(problem, answer)


@pytest.mark.parametrize("algorithm", RECORDED[:4])
def test_recorded_steps_are_the_drivers(algorithm):
    """Before the first restart, with the same mapping."""
    problem, mappings = fitted(algorithm), {"fm-hsdm": "projection"}
    machine = Machine(lower(record_solve(problem, [], algorithm).program))
    machine.work[:3] = 1e-12, 4, 0
    machine.run()
    plan = fp.compile(problem, algorithm=algorithm, mapping=mappings.get(algorithm), backend="numpy")
    start = Start(np.zeros(12), np.zeros(plan.form.offset.size))
    fourth = next(c for c in plan.chooser.first.algorithm.iterate(start, 1e-12, 4) if c.steps == 4)
    assert np.allclose(machine.work[machine.lowered.outputs["variable 0"]], fourth.x, atol=1e-6)


def test_a_program_starts_warm_gives_duals_and_takes_arguments(elsewhere, tmp_path):
    x, total = cp.Variable(5, name="x"), cp.Parameter(name="total", value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B)), [cp.sum(x) == total, x >= 0])
    fp.compile(problem, algorithm="douglas-rachford").emit(path := tmp_path / "program.py")
    cold, warm = elsewhere.solve(path, tol=1e-8), elsewhere.solve(path, tol=1e-8, warm_start=True)
    assert warm["iterations"] < cold["iterations"] == elsewhere.solve(path, tol=1e-8)["iterations"]
    assert elsewhere.solve(path, time_limit=0)["status"] == "user_limit"
    assert_solves(problem, cold)
    for constraint, dual in zip(problem.constraints, cold["duals"], strict=True):
        assert np.allclose(dual, constraint.dual_value, atol=1e-4)

    def script(*arguments):
        return subprocess.run([sys.executable, path, *arguments], capture_output=True, text=True)

    assert np.isclose(
        sum(strict_json(script("--set", "total=3", "--tol", "1e-8").stdout)["variables"]["x"]), 3
    )
    assert "NAME=VALUE" in script("--help").stdout
    assert "Unknown parameter 'all'" in script("--set", "all=3").stderr


def test_run_from_elsewhere_it_prints_json(tmp_path):
    (tmp_path / "first").mkdir()
    z = cp.Variable(2, name="z", complex=True)
    fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(z - [1j, 2]) + 1))).emit(tmp_path / "first/program.py")
    (tmp_path / "first").rename(tmp_path / "moved")
    run = run_script("moved/program.py", cwd=tmp_path)
    answer = strict_json(run.stdout)
    assert (run.returncode, run.stderr, answer["status"]) == (0, "", "optimal")
    found = answer["variables"]["z"]
    assert np.allclose([answer["value"], *found["real"], *found["imag"]], [1, 0, 2, 1, 0], atol=1e-5)


def test_run_without_a_solution_it_fails(tmp_path):
    fp.compile(MODELS["infeasible"]()).emit(tmp_path / "program.py")
    run = run_script(tmp_path / "program.py")
    answer = strict_json(run.stdout)
    assert (run.returncode, answer["status"], answer["value"]) == (1, "infeasible", None)


def test_data_that_does_not_belong_is_refused(elsewhere, tmp_path):
    fp.compile(lasso()).emit(path := tmp_path / "program.py")
    data = tmp_path / "program.data.npz"
    arrays = dict(np.load(data, allow_pickle=False))
    for change, message in [({"format": 99}, "format 99"), ({"fingerprint": "0"}, "another program")]:
        np.savez(data, **arrays | change)
        with pytest.raises(ValueError, match=message):
            elsewhere.solve(path)
    for spoil in (lambda: data.write_bytes(data.read_bytes()[:300]), data.unlink):
        spoil()
        with pytest.raises(ValueError, match="Cannot read this program's data"):
            elsewhere.solve(path)


def test_unwritable_paths(tmp_path):
    plan = fp.compile(lasso())
    (tmp_path / "blocked.data.npz").mkdir()
    for path in (tmp_path / "missing" / "program.py", tmp_path, tmp_path / "blocked.py", ""):
        with pytest.raises(fp.ModelError, match="Cannot write"):
            plan.emit(path)
    assert [path.name for path in tmp_path.iterdir()] == ["blocked.data.npz"]


def test_a_large_black_box_is_refused(tmp_path):
    operator = scipy.sparse.linalg.aslinearoperator(scipy.sparse.eye_array(600))
    plan = fp.compile(cp.Problem(cp.Minimize(cp.sum_squares(matrix_free(operator) @ cp.Variable(600) - 1))))
    with pytest.raises(fp.ModelError, match=r"matrix-free operator .* too large"):
        plan.emit(tmp_path / "program.py")


def test_the_bundler_renames_clashes_and_drops_the_unused(tmp_path, monkeypatch):
    package = tmp_path / "clashing"
    package.mkdir()
    (package / "__init__.py").write_text("")
    (package / "one.py").write_text(
        "LIMIT = 1\n\ndef helper():\n    return LIMIT\n\n"
        "class Kind:\n    # why\n    def used(self):\n        return helper()\n\n"
        "    def idle(self):\n        return 0\n"
    )
    (package / "two.py").write_text(
        "from .one import Kind as Other\nLIMIT = 10\n\ndef helper(LIMIT):\n    return LIMIT\n\n"
        "def total():\n    return Other().used() + LIMIT + helper(LIMIT=100)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(bundling, "OWN_PACKAGES", ("clashing",))
    _, front, library = bundling.bundle(
        "def helper():\n    return total()", [__import__("clashing.two").two.total], set()
    )
    exec(f"{front}\n{library}", names := {})
    assert names["helper"]() == 111
    assert "# why" in library and "idle" not in library
