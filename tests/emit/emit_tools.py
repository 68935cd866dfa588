"""Runs emitted programs where only numpy, scipy and qdldl can be imported."""

import json
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

BLOCK = """
import sys
class Block:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] in BLOCKED:
            raise ModuleNotFoundError(name)
BLOCKED = {"cvxpy", "numba", "fpmodel", "fpmodel_backends", "threadpoolctl", "lark"}
sys.meta_path.insert(0, Block())
"""
# One interpreter serves many calls, since starting it takes longer than they do.
SERVE = """
import importlib.util, pickle, warnings
warnings.simplefilter("error")
modules = {}
while sys.stdin.buffer.peek(1):
    path, keywords = pickle.load(sys.stdin.buffer)
    try:
        if path not in modules:
            spec = importlib.util.spec_from_file_location("program", path)
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            modules[path] = module
        answer = modules[path].solve(**keywords)
    except Exception as error:
        import traceback
        answer = error if type(error) is ValueError else RuntimeError(traceback.format_exc())
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.flush()
"""


class Elsewhere:
    def __init__(self, blocked=()):
        code = BLOCK + f"BLOCKED.update({list(blocked)!r})" + SERVE
        self.process = subprocess.Popen(
            [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def solve(self, path, /, **keywords):
        pickle.dump((str(path), keywords), self.process.stdin)
        self.process.stdin.flush()
        answer = pickle.load(self.process.stdout)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.process.communicate(timeout=60)


def run_script(path, cwd=None):
    code = BLOCK + "import runpy; runpy.run_path(sys.argv[1], run_name='__main__')"
    return subprocess.run(
        [sys.executable, "-c", code, str(path)], capture_output=True, text=True, cwd=cwd, timeout=60
    )


def strict_json(text):
    def refuse(token):
        raise AssertionError(f"{token} is not JSON")

    return json.loads(text, parse_constant=refuse)


def assert_solves(problem, answer):
    """The answer has Clarabel's status and value, and its variables are feasible and attain that value."""
    problem.solve(solver=cp.CLARABEL, ignore_dpp=True)
    status, value = problem.status.removesuffix("_inaccurate"), problem.value
    assert answer["status"] == status
    assert np.isclose(answer["value"], value, rtol=2e-5, atol=2e-5)
    if status != "optimal":
        assert answer["variables"] == {}
        return
    for variable in problem.variables():
        found = answer["variables"][variable.name()]
        assert found.shape == variable.shape
        stored = (
            variable.project(found) if variable.sparse_idx is None and not variable.parameters() else found
        )
        assert np.allclose(stored.toarray() if sp.issparse(stored) else stored, found, atol=1e-9)
        variable.save_value(found)
    assert np.isclose(problem.objective.value, value, rtol=5e-5, atol=5e-5)
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) < 1e-4
