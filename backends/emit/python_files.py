"""A plan as a Python program, to be read from top to bottom."""

import ast
import hashlib
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fpmodel.compiler.explain import shown_step
from fpmodel.compiler.race import MOST_STEPS
from fpmodel.compiler.record import INTERIOR, RECORDED, Recorded, record_solve
from fpmodel.compiler.update import failing_as_unrecordable, open_model
from fpmodel.driver.standing import STATUSES
from fpmodel.errors import ModelError
from fpmodel.form.form import Form
from fpmodel.frontend.model import Model
from fpmodel.frontend.naming import short_name
from fpmodel.frontend.publish import current_value
from fpmodel.plans.repeats import MOST_ENTRIES, is_small
from fpmodel.plans.threads import one_blas_pool
from fpmodel.program.language import Unrecordable
from fpmodel.program.listing import RESERVED, WIDTH, Listing
from fpmodel.program.nodes import Program
from fpmodel.program.recorder import Recorder
from fpmodel.program.symbols import present
from fpmodel.program.tidying import nodes_in

from . import runtime
from .bundle import bundle
from .long_form import LONGEST_TRIAL, SUMMARY, long_form
from .names import by_name
from .source import bound_names
from .staged import ALL_STATUSES
from .writer import Writer

_SYMMETRIC = {"symmetric": "np.isclose(v, v.mT.conj(), 0, 1e-8 * abs(v).max())"}
_TRAITS = {
    "nonneg": {"nonnegative": "v >= 0"},
    "nonpos": {"nonpositive": "v <= 0"},
    "pos": {"positive": "v > 0"},
    "neg": {"negative": "v < 0"},
    "imag": {"imaginary": "v.real == 0"},
    "hermitian": {"Hermitian": _SYMMETRIC["symmetric"]},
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
from numpy import clip, hypot, isfinite, maximum, minimum, ones, sqrt, where, zeros
from numpy.linalg import norm
from scipy.sparse.linalg import splu
"""
SHORTHANDS = "inf, nan, most, least = real('inf'), real('nan'), lambda *a: np.max(a), lambda *a: np.min(a)"
_MOST_LISTED, _MOST_STEPS, _BRIEF_STEPS = 6, 20_000, 5000
_ON_DEMAND = ("put", "raised", "factorised", "in_turn")
_DOUGLAS_RACHFORD, _FORWARD_BACKWARD, _PRIMAL_DUAL = RECORDED[:3]
_AS_PRINTED = {"point": "z", "point_images": "z_images", "half": "v", "steps": "step", "term_steps": "step"}
_AS_JSON = "as_json = lambda a: {'real': a.real, 'imag': a.imag} if a.dtype == complex else a.tolist()"
_ENDING = 'if __name__ == "__main__":\n    raise SystemExit(main())\n'


class _Part(NamedTuple):
    """The code of one way to solve the model."""

    code: str
    model: Model
    stages: list[str]


def python_program(plan: Any, data_name: str) -> tuple[str, dict[str, Any]]:
    """The text and the data."""
    with one_blas_pool(), np.errstate(all="ignore"):
        for algorithm, lead in _recordings(plan):
            try:
                recorded = record_solve(plan.problem, plan.model.parameters, algorithm, named=True, lead=lead)
                short = _short_part(recorded, writer := Writer())
            except Unrecordable:
                continue
            written = _written(plan, writer, short, None, data_name)
            if plan.chooser.forced_algorithm:
                return written
            if _is_conclusive(*written):
                if INTERIOR in short.stages or not (
                    plan.model.parameters and _may_lack_a_solution(short.model.form)
                ):
                    return written
                return _written(plan, writer, short, _long_part(plan, writer), data_name)
        return _written(plan, writer := Writer(), None, _long_part(plan, writer), data_name)


def _recordings(plan: Any) -> Iterator[tuple[str | None, str | None]]:
    """What to try as the short form: the only algorithm, if any, and one that runs on typed maps."""
    forced, first = plan.chooser.forced_algorithm, plan.algorithm
    if plan.keeps_units or forced not in (None, *RECORDED):
        return
    # Factorisations write the maps out, and SciPy's LU is no match for fpmodel's own on large ones.
    if is_small(plan.form, plan.model.parameters, 4 * MOST_ENTRIES):
        ways = [(forced, first)] * (first == _FORWARD_BACKWARD) + [(forced, None)]
        # Interior steps on matrices take much source, which fixed data seldom needs; and they may not fit.
        on_matrices = not all(term.function.has_interior_steps for term in plan.form.terms)
        lone = [(lead or _DOUGLAS_RACHFORD, lead) for _, lead in ways if not forced and (lead or on_matrices)]
        yield from lone + ways if on_matrices and not plan.model.parameters else ways + lone
    elif first in (_FORWARD_BACKWARD, _PRIMAL_DUAL):
        yield first, first


def _may_lack_a_solution(form: Form) -> bool:
    """At some values of the parameters. A lone splitting would never prove that."""
    loose = (form.curvature == 0) & ((form.lower == -np.inf) | (form.upper == np.inf))
    return not all(term.function.finite for term in form.terms) or bool(
        present(loose & (form.linear != 0)).any()
    )


def _is_conclusive(text: str, arrays: dict[str, Any]) -> bool:
    """Whether the program reaches a verdict at the parameters' present values."""
    names: dict[str, Any] = {"__file__": "trial.py", "__name__": __name__}
    exec(text, names)  # users' text is only in its strings and comments
    names["load"], names["MOST_STEPS"] = lambda: SimpleNamespace(**arrays), _BRIEF_STEPS
    with suppress(ValueError):
        limits = {} if "time_limit" in names["PARAMETERS"] else {"time_limit": LONGEST_TRIAL}
        return names["solve"](**limits)["status"] in ("optimal", "infeasible", "unbounded")
    return False


def _short_part(recorded: Recorded, writer: Writer) -> _Part:
    writer.hints = recorded.data_names
    for node in nodes_in(recorded.program.block) if recorded.stages[0] == _FORWARD_BACKWARD else ():
        node.name = _AS_PRINTED.get(node.name, node.name)
    return _Part(
        _listed("iterate", recorded.program, recorded.model, writer), recorded.model, recorded.stages
    )


def _long_part(plan: Any, writer: Writer) -> _Part:
    try:
        program, model, functions, stages = long_form(plan, writer)
        for term, sources in zip(model.form.terms, model.merged.sources, strict=True):
            writer.notes[id(term)] = _described(sources)
        return _Part("\n\n".join([_listed("finish", program, model, writer), *functions]), model, stages)
    except Unrecordable as reason:
        parameters = by_name(plan.model.parameters)
        culprits = [name for k, name in enumerate(parameters) if k < 50 and not _can_stay_open(plan, k)]
        names = ", ".join(map(repr, culprits or parameters))
        raise ModelError(
            f"Cannot emit with the parameter {names} left open: {reason}. "
            "Replace it with a constant, or give the quantity that depends on it a Parameter of its own."
        ) from None


def _can_stay_open(plan: Any, place: int) -> bool:
    parameters = plan.model.parameters
    with suppress(Unrecordable), failing_as_unrecordable(), Recorder().recording() as recorder:
        open_model(plan.problem, parameters, plan.cache, {place: current_value(parameters[place])})
        calls = [node.detail for node in recorder.block.body if getattr(node, "op", "") == "call"]
        return all(Writer().spelled(callee, []) for callee in calls if not hasattr(callee.function, "owner"))
    return False


def _listed(name: str, program: Program, model: Model, writer: Writer) -> str:
    problem, layout = model.problem, []
    leaves = {f"variable {k}": v for k, v in enumerate(problem.variables())}
    leaves |= {f"dual {k}": c for k, c in enumerate(problem.constraints)}
    parts = [program.outputs.get(label) for label in leaves]
    for part, leaf in zip(parts, leaves.values(), strict=True):
        is_complex = part is not None and leaf.is_complex() and part.shape == (*leaf.shape, 2)
        shape = part and list(map(int, leaf.shape if is_complex else part.shape))
        layout.append(part and ("complex" if is_complex else "float", shape))
    writer.data["shapes"] = np.array(json.dumps(layout))
    writer.data["ends"] = np.cumsum([0 if part is None else part.size for part in parts], dtype=int)
    program.outputs = {key: program.outputs[key] for key in (*SUMMARY, "answer")}
    settings = {"tol": "tol", "max_iter": "max_iter()", "warm_start": "warm"}
    settings["seconds"] = "(d.end - time.perf_counter())"
    given = {program.inputs[key]: code for key, code in settings.items() if key in program.inputs}
    arguments = [
        text if _is_free(text) else f"_parameter{k}" for k, text in enumerate(by_name(model.parameters))
    ]
    given |= {program.inputs[f"parameter {k}"]: text for k, text in enumerate(arguments)}
    live = program.live()
    for cell in [cell for cell in program.kept if cell in live]:
        key = f"kept_{cell.name}"
        given[cell], writer.data[key] = f"d.{key}", np.array(cell.args[0].value)
    listing = Listing(program, writer.stored, given, spelled=writer.spelled)
    lines = [f"def {name}({', '.join(['d', 'tol', 'max_iter', 'warm', *arguments])}):", *listing.lines()]
    return "\n".join([*lines, f"    return {', '.join(map(listing.code, program.outputs.values()))}"])


def _is_free(name: str) -> bool:
    """Whether a parameter can have its own name. Those of classes, and long ones, may be the library's."""
    taken = {*RESERVED, "tol", "max_iter", "warm", "time", "stages", "retyped", "sparse_map", "padded_root"}
    return (
        bool(re.fullmatch(r"[a-z]\w{0,15}|[A-Z]\w{0,2}|[A-Z]\w{0,12}_\w{0,8}", name, re.ASCII))
        and name not in taken
    )


def _written(
    plan: Any, writer: Writer, short: _Part | None, long: _Part | None, data_name: str
) -> tuple[str, dict[str, Any]]:
    parameters, code = by_name(plan.model.parameters), "\n\n".join(p.code for p in (short, long) if p)
    for k, parameter in enumerate(parameters.values()):
        kind = complex if parameter.is_complex() else float
        writer.data[f"parameter{k}"] = np.array(current_value(parameter), dtype=kind)
    traits = ", ".join(f"{name!r}: {_traits(parameter, writer)}" for name, parameter in parameters.items())
    digest = hashlib.sha256(code.encode())
    for array in writer.data.values():
        digest.update(array.tobytes())
    fingerprint, method = (
        digest.hexdigest()[:16],
        "in_turn" if short and long else "iterate" if short else "finish",
    )
    variables = list(by_name(plan.problem.variables()))
    # With no Newton method behind it, a splitting gets as many steps as the driver would give it.
    most = "inf" if long else _MOST_STEPS if short and INTERIOR in short.stages else MOST_STEPS
    constants = [
        f"DATA, FINGERPRINT = Path(__file__).resolve().with_name({data_name!r}), {fingerprint!r}",
        SHORTHANDS,
        _AS_JSON,
        f"STATUSES = {list(ALL_STATUSES if long else STATUSES)}",
        f"PARAMETERS = {{{traits}}}",
        f"VARIABLES, memory, MOST_STEPS = {variables}, None, {most}",
        *[f"BRIEF_STEPS = {_BRIEF_STEPS}"] * (method == "in_turn"),
    ]
    rest = "\n\n".join(["\n".join(constants), *_runtime(code, method)])
    library = ""
    if writer.needed:
        taken = {"np", "sp"} ^ set(_global_names(IMPORTS + rest))
        imports, code, library = bundle(code, writer.needed, taken)
        library = (
            f"# The rest is fpmodel's own source, for what the code above calls.\n{imports}\n\n{library}\n"
        )
    header = _header(plan, short, long, "import qdldl" in library)
    parts = filter(None, [header + IMPORTS, code, rest, library, _ENDING])
    text = "\n\n".join(part.rstrip("\n") for part in parts) + "\n"
    return text, {"format": 1, "fingerprint": fingerprint, **writer.data}


def _global_names(text: str) -> list[str]:
    return [name for statement in ast.parse(text).body for name in bound_names(statement)]


def _traits(parameter: Any, writer: Writer) -> str:
    tests = {
        k: v for name, own in _TRAITS.items() if parameter.attributes[name] is True for k, v in own.items()
    }
    if parameter.bounds is not None:
        low, high = (np.array(getattr(bound, "value", bound), dtype=float) for bound in parameter.bounds)
        tests["within its bounds"] = (
            f"(v >= memory{writer.stored(low)[1:]}) & (v <= memory{writer.stored(high)[1:]})"
        )
    if parameter.sparse_idx is not None:
        outside = np.ones(parameter.shape, dtype=bool)
        outside[tuple(parameter.sparse_idx)] = False
        tests["zero outside its sparsity pattern"] = f"v[memory{writer.stored(outside, 'outside')[1:]}] == 0"
    return "{" + ", ".join(f"{trait!r}: lambda v: {test}" for trait, test in tests.items()) + "}"


def _runtime(code: str, method: str) -> list[str]:
    """The functions that this program calls, without the annotations, whose names it does not import."""
    source = inspect.getsource(runtime).replace("= method(", f"= {method}(")
    texts = {
        f.name: ast.get_source_segment(source, f) or ""
        for f in ast.parse(source).body
        if isinstance(f, ast.FunctionDef)
    }
    needed = [
        text for name, text in texts.items() if name not in _ON_DEMAND or f"{name}(" in code or name == method
    ]
    return [re.sub(r": (Any|str|float)\b(?=[,)]| =)| -> .*(?=:\n)", "", text) for text in needed]


def _described(sources: list[Any]) -> str:
    return short_name(sources[0], 60) + f" and {len(sources) - 1:,} more" * (len(sources) > 1)


def _header(plan: Any, short: _Part | None, long: _Part | None, factorises: bool) -> str:
    problem, model = plan.problem, (short or long).model  # type: ignore[union-attr]
    lines = [f"{type(problem.objective).__name__} {short_name(problem.objective.expr, 90)}"]
    runs = [f"iterate runs {', and where that is slow '.join(short.stages)}"] if short else []
    runs += [f"finish runs {', '.join(long.stages)} by fpmodel's driver"] if long else []
    text = f"Written by fpmodel: {'. If that is not enough, '.join(runs)}."
    text += " Run this, or import it and call solve()."
    text += " x holds the variables, u the terms' arguments L @ x + c, y their multipliers, and d the data."
    lines += textwrap.wrap(text + " Large sparse factorisations need qdldl." * factorises, WIDTH)
    for place, (term, sources) in enumerate(
        zip(model.form.terms[:_MOST_LISTED], model.merged.sources, strict=False)
    ):
        lines.append(f"Term {place + 1}: {_described(sources)} ({term.function.name})")
    if (short or long).stages[0] == plan.algorithm == _FORWARD_BACKWARD:  # type: ignore[union-attr]
        lines += [
            "In short, a step is:",
            *(f"    {line}" for line in shown_step(plan.model, plan.chooser.first)),
        ]
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return '"""' + "\n".join(line.replace("\\", "\\\\").replace('"', '\\"') for line in printable) + '\n"""\n'
