"""Imports run one way, and cvxpy's internals stay in the front end."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted([*(ROOT / "fpmodel").rglob("*.py"), *(ROOT / "backends").rglob("*.py")])
# Each may import those before it.
LAYERS = [
    *("errors", "installation", "program", "linear", "functions", "form", "mappings", "driver", "algorithms"),
    *("frontend", "compiler", "plans", "operators", "fixedpoint", "api", "default", "network", "dsl", "cli"),
]


def imported(path):
    parts = path.relative_to(ROOT).parts
    package = ".".join(["fpmodel_backends" if parts[0] == "backends" else parts[0], *parts[1:-1]])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package)


def layer_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[1] if parts[0] == "fpmodel" and parts[1] != "__init__" else None


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    upwards = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in SOURCES
        if layer_of(path) == layer
        for name in imported(path)
        if name.startswith("fpmodel.") and name.split(".")[1] not in allowed
    ]
    assert not upwards


def test_every_module_is_in_a_layer():
    assert {layer_of(path) for path in SOURCES} <= {None, *LAYERS}


def test_only_the_front_end_imports_cvxpys_internals():
    outside = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in SOURCES
        if layer_of(path) != "frontend"
        for name in imported(path)
        if name.startswith("cvxpy.")
    ]
    assert not outside
