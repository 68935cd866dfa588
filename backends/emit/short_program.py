"""A plan's recorded Program as Python, to be read from top to bottom."""

import ast
import hashlib
import inspect
import json
import re
import textwrap
from types import SimpleNamespace
from typing import Any

import numpy as np

from fpmodel.compiler.record import Recorded, record_solve
from fpmodel.driver.standing import STATUSES
from fpmodel.frontend.naming import short_name
from fpmodel.frontend.publish import current_value
from fpmodel.plans.repeats import MOST_ENTRIES, is_small
from fpmodel.program.language import Unrecordable
from fpmodel.program.listing import RESERVED, WIDTH, Listing

from . import short_runtime
from .names import by_name

_SYMMETRIC = {"symmetric": "np.isclose(v, v.mT, 0, 1e-8 * abs(v).max())"}
_TRAITS = {
    "nonneg": {"nonnegative": "v >= 0"},
    "nonpos": {"nonpositive": "v <= 0"},
    "pos": {"positive": "v > 0"},
    "neg": {"negative": "v < 0"},
    "integer": {"whole": "v == np.round(v)"},
    "boolean": {"0 or 1": "(v == 0) | (v == 1)"},
    "diag": {"diagonal": "v == np.diag(np.diag(v))"},
    "symmetric": _SYMMETRIC,
    "PSD": {**_SYMMETRIC, "positive semidefinite": "np.linalg.eigvalsh(v) >= -1e-8 * abs(v).max()"},
    "NSD": {**_SYMMETRIC, "negative semidefinite": "np.linalg.eigvalsh(v) <= 1e-8 * abs(v).max()"},
}
IMPORTS = """import argparse, json, numbers, sys, time, zipfile
from pathlib import Path

import numpy as np, scipy.sparse as sp
from numpy import concatenate as join, float64 as real
from numpy import hypot, isfinite, maximum, minimum, ones, sqrt, where, zeros
from numpy.linalg import norm
from scipy.sparse.linalg import splu
"""
SHORTHANDS = "inf, nan, most, least = real('inf'), real('nan'), lambda *a: np.max(a), lambda *a: np.min(a)"
_SUMMARY = ("status", "iterations", "value", "primal", "dual", "gap")
_MOST_LISTED, _TRIAL_STEPS = 6, 2000


def short_program(plan: Any, data_name: str) -> tuple[str, dict[str, Any]] | None:
    """The text and the data; None for a plan that a Program cannot hold, or would run far more slowly."""
    parameters = by_name(plan.model.parameters)
    restricted = any(p.bounds is not None or p.sparse_idx is not None for p in parameters.values())
    if plan.keeps_units or restricted or not is_small(plan.form, plan.model.parameters, 4 * MOST_ENTRIES):
        return None
    try:
        recorded = record_solve(
            plan.problem, plan.model.parameters, plan.chooser.forced_algorithm, named=True
        )
    except Unrecordable:
        return None
    if any(node.op == "call" for node in recorded.program.live()):
        return None
    data = _Data(recorded)
    iteration = _iteration(recorded, list(parameters), data)
    data.arrays |= {
        f"parameter{k}": np.array(current_value(p), dtype=float) for k, p in enumerate(parameters.values())
    }
    digest = hashlib.sha256(iteration.encode())
    for array in data.arrays.values():
        digest.update(array.tobytes())
    fingerprint = digest.hexdigest()[:16]
    constants = [
        f"DATA, FINGERPRINT = Path(__file__).resolve().with_name({data_name!r}), {fingerprint!r}",
        SHORTHANDS,
        f"memory, STATUSES = None, {list(STATUSES)}",
        f"PARAMETERS = {{{', '.join(f'{name!r}: {_traits(p)}' for name, p in parameters.items())}}}",
        f"VARIABLES = {list(by_name(plan.problem.variables()))}",
    ]
    ending = 'if __name__ == "__main__":\n    raise SystemExit(main())\n'
    parts = [
        _header(plan, recorded) + IMPORTS,
        iteration,
        "\n".join(constants),
        *_runtime(iteration),
        ending,
    ]
    text = "\n\n".join(part.rstrip("\n") for part in parts) + "\n"
    arrays = {"format": 1, "fingerprint": fingerprint, **data.arrays}
    return (text, arrays) if plan.chooser.forced_algorithm or _is_conclusive(text, arrays) else None


def _is_conclusive(text: str, arrays: dict[str, Any]) -> bool:
    """Whether the program reaches a verdict at the parameters' present values."""
    names: dict[str, Any] = {"__file__": "trial.py", "__name__": "trial"}
    exec(text, names)  # users' text is only in its strings and comments
    names["load"] = lambda: SimpleNamespace(**{key: np.array(value) for key, value in arrays.items()})
    try:
        limits = {} if "max_iter" in names["PARAMETERS"] else {"max_iter": _TRIAL_STEPS}
        return names["solve"](**limits)["status"] in ("optimal", "infeasible", "unbounded")
    except ValueError:
        return False


class _Data:
    """The arrays beside the program, under the names that the recorded code has for them."""

    def __init__(self, recorded: Recorded) -> None:
        self.arrays: dict[str, Any] = {}
        self.hints, self.keys = recorded.data_names, dict[Any, str]()

    def __call__(self, array: Any, stem: str = "") -> str:
        identity = array.shape, array.dtype.char, array.tobytes()
        if identity not in self.keys:
            stem = (
                stem
                or self.hints.get(identity[1].encode() + identity[2])
                or ("places" if array.dtype.kind == "i" else "numbers")
            )
            taken = {"format", "fingerprint", "ends", "shapes", *self.arrays, *RESERVED}
            self.keys[identity] = next(
                key for k in range(1, 10**6) if (key := stem + str(k) * (k > 1)) not in taken
            )
            self.arrays[self.keys[identity]] = array
        return f"d.{self.keys[identity]}"


def _iteration(recorded: Recorded, names: list[str], data: _Data) -> str:
    program, problem = recorded.program, recorded.model.problem
    labels = [f"variable {k}" for k in range(len(problem.variables()))]
    labels += [f"dual {k}" for k in range(len(problem.constraints))]
    parts = [program.outputs.get(label) for label in labels]
    data.arrays["shapes"] = np.array(json.dumps([part and list(map(int, part.shape)) for part in parts]))
    data.arrays["ends"] = np.cumsum([0 if part is None else part.size for part in parts], dtype=int)
    program.outputs = {name: program.outputs[name] for name in (*_SUMMARY, "answer")}
    given = {program.inputs["tol"]: "tol", program.inputs["max_iter"]: "max_iter()"}
    arguments: list[str] = []
    for k, name in enumerate(names):
        fits = re.fullmatch(r"[A-Za-z]\w{0,20}", name, re.ASCII) and name not in {
            *RESERVED,
            "d",
            "tol",
            "max_iter",
            "warm",
        }
        arguments.append(name if fits else f"_parameter{k}")
        given[program.inputs[f"parameter {k}"]] = arguments[-1]
    given[program.inputs["warm_start"]] = "warm"
    live = program.live()
    for cell in [cell for cell in program.kept if cell in live]:
        key = f"kept_{cell.name}"
        given[cell], data.arrays[key] = f"d.{key}", np.array(cell.args[0].value)
    listing = Listing(program, data, given)
    lines = [
        f"def iterate(d, tol, max_iter, warm{''.join(', ' + name for name in arguments)}):",
        *listing.lines(),
    ]
    return "\n".join([*lines, f"    return {', '.join(map(listing.code, program.outputs.values()))}"])


def _traits(parameter: Any) -> str:
    tests = {
        k: v for name, own in _TRAITS.items() if parameter.attributes[name] is True for k, v in own.items()
    }
    return "{" + ", ".join(f"{trait!r}: lambda v: {test}" for trait, test in tests.items()) + "}"


def _runtime(iteration: str) -> list[str]:
    """The functions that this program calls, without the annotations, whose names it does not import."""
    source = inspect.getsource(short_runtime)
    texts = {
        f.name: ast.get_source_segment(source, f) or ""
        for f in ast.parse(source).body
        if isinstance(f, ast.FunctionDef)
    }
    needed = [text for name, text in texts.items() if name not in RESERVED or f"{name}(" in iteration]
    return [re.sub(r": (Any|str|float)\b(?=[,)]| =)| -> .*(?=:\n)", "", text) for text in needed]


def _header(plan: Any, recorded: Recorded) -> str:
    problem, merged = plan.problem, recorded.model.merged
    lines = [f"{type(problem.objective).__name__} {short_name(problem.objective.expr, 90)}"]
    stages = ", and where that is slow ".join(recorded.stages)
    text = (
        f"Written by fpmodel. It runs {stages}. Run it for the answer as JSON, or import it and call solve()."
        " x holds the variables, u the terms' arguments L @ x + c, y their multipliers, and d the data."
    )
    lines += textwrap.wrap(text, WIDTH)
    for place, (term, sources) in enumerate(
        list(zip(recorded.model.form.terms, merged.sources, strict=True))[:_MOST_LISTED]
    ):
        more = f" and {len(sources) - 1} more" * (len(sources) > 1)
        lines.append(f"Term {place + 1}: {short_name(sources[0], 60)}{more} ({term.function.name})")
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return '"""' + "\n".join(line.replace("\\", "\\\\").replace('"', '\\"') for line in printable) + '\n"""\n'
