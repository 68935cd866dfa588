import os
import platform
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from fpmodel_backends import elf, kernels, loops, native, numba_backend, passes
from program_tools import recorded

import fpmodel as fp
from fpmodel.driver import halpern
from fpmodel.functions.norms import Norm2
from fpmodel.program.fusion import can_overwrite, fused


def image_model(name):
    random = np.random.default_rng(0)
    image, X = random.random((48, 50)), cp.Variable((48, 50))
    seen = random.random(image.shape) < 0.4
    across, down = cp.diff(X, axis=1), cp.diff(X, axis=0)
    blurred = fp.convolve2d(np.ones((5, 5)) / 25, X, "same")
    cost, constraints = {
        "inpainting": (cp.tv(X), [X[seen] == image[seen]]),
        "mixed": (cp.norm1(X - image) + cp.norm1(across - 0.1) + cp.sum(cp.huber(down, 0.1)), [X <= 0.9]),
        "blurred": (cp.sum_squares(blurred - image) + cp.sum_squares(down), []),
        "counts": (cp.sum(cp.kl_div(1 + image, X)) + 0.1 * cp.tv(X), []),
        "labels": (cp.sum(cp.logistic(cp.multiply(image - 0.5, X))) + 0.1 * cp.tv(X), [cp.abs(X) <= 3]),
        "scattered": (cp.norm1(X[seen] - image[seen]) + cp.norm(X[:2] - 1, "fro") + cp.tv(X), []),
        "powers": (cp.sum(cp.power(X + image, 1.5)) - cp.sum(cp.entr(X[1:] + X[:-1])) + cp.tv(X), []),
        "low rank": (cp.normNuc(X - image) + 0.1 * cp.tv(X), []),
    }[name]
    return cp.Problem(cp.Minimize(cost), constraints)


def iterates_on(backend, problem, algorithm, steps):
    plan = fp.compile(problem, algorithm=algorithm, backend=backend)
    method = plan.chooser.first.algorithm
    method.check_after = lambda steps, limit: limit  # checks are spaced by cost, and may prompt restarts
    found = next(iter(plan.solve(max_iter=steps, tol=1e-12, warm_start=False).variables.values()))
    traces = list(method.kernels.traces.values()) if method.kernels else []
    assert all(traces) and bool(traces) == (backend == "numba")
    return found


@pytest.mark.parametrize(
    "name", ["inpainting", "mixed", "blurred", "counts", "labels", "scattered", "powers", "low rank"]
)
@pytest.mark.parametrize("algorithm", ["primal-dual", "fm-hsdm", "douglas-rachford"])
def test_fused_kernels_take_the_same_steps_as_numpy(name, algorithm, monkeypatch):
    monkeypatch.setattr(halpern, "ANDERSON_STEPS", 5)  # extrapolating magnifies rounding
    iterates = [iterates_on(backend, image_model(name), algorithm, 45) for backend in ("numpy", "numba")]
    np.testing.assert_allclose(*iterates, atol=1e-7 if algorithm == "douglas-rachford" else 1e-9)


def test_threads_take_the_same_steps(monkeypatch):
    alone = iterates_on("numba", image_model("mixed"), "primal-dual", 45)
    monkeypatch.setattr(kernels, "ENTRIES_PER_THREAD", 500)
    monkeypatch.setattr(kernels, "thread_count", lambda: 3)
    np.testing.assert_allclose(
        iterates_on("numba", image_model("mixed"), "primal-dual", 45), alone, atol=1e-12
    )


def test_a_long_run_without_a_stencil_is_fused_on_the_way(monkeypatch):
    monkeypatch.setattr(numba_backend, "FEWEST_FUSED_ROWS", 100)
    monkeypatch.setattr(numba_backend, "STEPS_BEFORE_FUSING", 8)
    A, x = sp.random_array((300, 40), density=0.1, rng=0), cp.Variable(40)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - np.sin(np.arange(300)))), [x >= -1])
    iterates = [iterates_on(backend, problem, "primal-dual", 20) for backend in ("numpy", "numba")]
    np.testing.assert_allclose(*iterates, atol=1e-9)


def test_a_step_that_cannot_be_recorded_stays_on_numpy(monkeypatch):
    prox = Norm2.prox
    monkeypatch.setattr(Norm2, "prox", lambda self, v, step: prox(self, v, step) if v[0] < np.inf else v)
    plan = fp.compile(image_model("inpainting"), algorithm="primal-dual", backend="numba")
    assert plan.solve(tol=1e-3).status == "optimal"
    assert None in plan.chooser.first.algorithm.kernels.traces.values()


def test_kernels_that_would_keep_a_solve_waiting_are_not_compiled(monkeypatch):
    monkeypatch.setattr(passes, "LONGEST_COMPILATION", 0.0)
    monkeypatch.setattr(kernels, "machine_code", lambda source: pytest.fail("a kernel was loaded"))
    plan = fp.compile(image_model("inpainting"), algorithm="primal-dual", backend="numba")
    assert plan.solve(tol=1e-3).status == "optimal"


def test_a_fused_plan_follows_its_parameters():
    noisy, weight = cp.Parameter((48, 50)), cp.Parameter(nonneg=True)
    X, random = cp.Variable(noisy.shape), np.random.default_rng(0)
    cost = cp.sum_squares(X - noisy) + weight * cp.tv(X)
    plan = None
    for weight.value in (0.1, 0.3, 0.05):
        noisy.value = random.random(noisy.shape)
        plan = plan or fp.compile(cp.Problem(cp.Minimize(cost)), algorithm="primal-dual", backend="numba")
        result = plan.solve(tol=1e-5, max_iter=5000)
        assert all(plan.chooser.first.algorithm.kernels.traces.values())
        expected = fp.solve(cp.Problem(cp.Minimize(cost)), backend="numpy", tol=1e-6).value
        assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize(
    ("code", "in_place"),
    [
        (lambda v: np.concatenate([2 * v[:6], v[6:] + 1]), True),
        (lambda v: np.concatenate([v[6:] + 1, 2 * v[:6]]), False),
        (lambda v: np.concatenate([v[:1], v[1:] - v[:-1]]), False),
        (lambda v: v / v[0], True),
        (lambda v: np.concatenate([2 * v[:6], v[:6] + np.sort(np.exp(v[6:]))]), False),
    ],
)
def test_an_array_is_overwritten_only_after_it_has_been_read(code, in_place):
    program = recorded(code, 12)
    nodes, out = [node for node in program.block.body if node in program.live()], program.outputs["out"]
    assert can_overwrite(fused(nodes, [out], set()), program.inputs["v"], out) == in_place
    runner, v = passes.Passes(program, set(), {"out": "v"}, {}), np.arange(1.0, 13) / 4
    expected = code(v)
    runner.set("v", v)
    runner.run()
    np.testing.assert_allclose(v, expected)


def test_the_compiled_total_variation_loop_equals_the_interpreted_one():
    x = cp.Variable(300)
    cost = cp.sum_squares(x - np.random.default_rng(0).normal(size=300).cumsum()) + 3 * cp.tv(x)
    plans = [fp.compile(cp.Problem(cp.Minimize(cost)), backend=backend) for backend in ("numpy", "numba")]
    slow, quick = (plan.solve(warm_start=False) for plan in plans)
    assert plans[1].form.terms[0].function.loop is not plans[0].form.terms[0].function.loop
    assert slow.iterations == quick.iterations == 1
    np.testing.assert_allclose(slow.variables[x.name()], quick.variables[x.name()], atol=1e-10)


SOLVE_AN_IMAGE = """
import sys, cvxpy as cp, numpy as np, fpmodel as fp
X = cp.Variable((int(sys.argv[1]),) * 2)
noisy = np.random.default_rng(0).random(X.shape)
result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) + 0.1 * cp.tv(X))), tol=1e-4)
print(result.status, "fpmodel_backends.kernels" in sys.modules, "llvmlite" in sys.modules)
"""


def test_kernels_are_compiled_once_for_all_sizes_and_never_for_small_models(tmp_path):
    def run(side):
        environment = {**os.environ, "FPMODEL_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", SOLVE_AN_IMAGE, str(side)]
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True
        ).stdout.split()

    assert run(20) == ["optimal", "False", "False"]
    assert run(90) == ["optimal", "True", "True"]
    needs_a_linker = (sys.platform, platform.machine()) != ("linux", "x86_64")
    assert run(101) == ["optimal", "True", str(needs_a_linker)]


DOUBLE = "def double(a: Reals) -> None:\n    a[0] *= exp(a[1])\n"


def doubled(value):
    native._loaded.pop(DOUBLE, None)
    data = np.array([value, np.log(2)])
    table = np.array([0, data.ctypes.data])
    native.ROUTINE(native.machine_code(DOUBLE)("call_double"))(table.ctypes.data)
    return pytest.approx(data[0])


def test_llvm_links_what_cannot_be_loaded_without_it(monkeypatch):
    assert elf.load(b"\xcf\xfa\xed\xfe" + bytes(60), {}) is None
    monkeypatch.setattr(elf, "load", lambda code, outside: None)
    assert doubled(1.5) == 3


def test_a_damaged_or_unwritable_cache_does_no_harm(tmp_path, monkeypatch):
    monkeypatch.setenv("FPMODEL_CACHE_DIR", str(tmp_path))
    assert doubled(1.5) == 3
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-40])
    assert doubled(2.0) == 4
    monkeypatch.setenv("FPMODEL_CACHE_DIR", str(stored / "below a file"))
    assert doubled(4.0) == 8


@pytest.mark.parametrize("shape", [(60, 60), (300,)])
@pytest.mark.parametrize("trouble", ["switched off", "broken"])
def test_without_numba_numpy_does_the_work(shape, trouble, tmp_path, monkeypatch, recwarn):
    def broken(source, reorder):
        raise ImportError("LLVM is missing")

    x = cp.Variable(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.random.default_rng(0).random(shape)) + cp.tv(x)))
    options = {"algorithm": "primal-dual" if x.ndim == 2 else None, "tol": 1e-4, "warm_start": False}
    expected = fp.solve(problem, backend="numpy", **options).value
    loops._alone.cache_clear()
    monkeypatch.setattr(native, "_loaded", {})
    monkeypatch.setenv("FPMODEL_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1" if trouble == "switched off" else "0")
    monkeypatch.setattr(native, "_failures", [])
    monkeypatch.setattr(native, "_compiled", broken)
    result = fp.solve(problem, backend="numba", **options)
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=3e-4))
    assert ["LLVM is missing" in str(warning.message) for warning in recwarn] == [True] * (
        trouble == "broken"
    )
