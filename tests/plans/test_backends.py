import os
import platform
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from fpmodel_backends import elf, kernels, loops, native
from fpmodel_backends.fused import FusedPrimalDual

import fpmodel as fp


def image_model(name):
    random = np.random.default_rng(0)
    image, X = random.random((48, 50)), cp.Variable((48, 50))
    seen = random.random(image.shape) < 0.4
    across, down = cp.diff(X, axis=1), cp.diff(X, axis=0)
    cost, constraints = {
        "inpainting": (cp.tv(X), [X[seen] == image[seen]]),
        "mixed": (cp.norm1(X - image) + cp.norm1(across - 0.1) + cp.sum(cp.huber(down, 0.1)), [X <= 0.9]),
        "blurred": (
            cp.sum_squares(fp.convolve2d(np.ones((5, 5)) / 25, X, "same") - image) + cp.sum_squares(down),
            [],
        ),
    }[name]
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.parametrize("name", ["inpainting", "mixed", "blurred"])
@pytest.mark.parametrize("entries_per_thread", [10**6, 500])
def test_fused_kernels_take_the_same_steps_as_numpy(name, entries_per_thread, monkeypatch):
    monkeypatch.setattr(kernels, "ENTRIES_PER_THREAD", entries_per_thread)
    iterates = []
    for backend in ("numpy", "numba"):
        plan = fp.compile(image_model(name), algorithm="primal-dual", backend=backend)
        method = plan.chooser.first.algorithm
        assert isinstance(method, FusedPrimalDual) == (backend == "numba")
        method.check_after = lambda steps, limit: limit  # checks are spaced by cost, and may prompt restarts
        iterates.append(next(iter(plan.solve(max_iter=45, tol=1e-12).variables.values())))
    np.testing.assert_allclose(*iterates, atol=1e-9)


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
