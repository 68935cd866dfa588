"""What each command does."""

import dataclasses
import os
import re
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..api import check
from ..api import compile as compile_plan
from ..dsl.model import Model, read_model, read_value
from ..errors import ModelError
from ..plans import plots
from ..plans.base import Plan
from ..plans.progress import Display
from ..plans.result import Result
from .compare import race
from .output import Arrays, as_array, output_format, to_json, write_answer
from .report import race_text, variables_text


def solve(arguments: Namespace) -> int:
    model = _load(arguments)
    output = _destination(arguments.output, model, output_format) if arguments.output is not None else None
    plot = _plot_path(arguments, model, "convergence")
    result = _run(_plan(arguments, model), arguments)
    variables = {v.name(): as_array(v.value) for v in model.variables if v.value is not None}
    if not arguments.json:
        print(result)
        if variables:
            print(f"\n{variables_text(variables)}", flush=True)
    claims = bool(variables) or result.status.startswith(("infeasible", "unbounded"))
    verdict = (
        check(model.problem, result, time_limit=arguments.time_limit) if arguments.check and claims else None
    )
    summary = _summary(model, result, variables, verdict)
    if arguments.json:
        print(to_json(summary))
    elif verdict is not None:
        print(f"\n{verdict}")
    if output and (variables or output_format(output) == ".json"):
        write_answer(output, summary, variables)
        _note(f"Wrote {output}.")
    elif output:
        _note(f"There are no values to write to {output}, so it was left as it was.")
    if plot:
        plots.save(result.plot(), plot)
        _note(f"Wrote {plot}.")
    return 0 if result.status == "optimal" and (verdict is None or verdict.ok) else 1


def explain(arguments: Namespace) -> int:
    print(_plan(arguments, _load(arguments)))
    return 0


def emit(arguments: Namespace) -> int:
    if arguments.output and arguments.program:
        raise ModelError("Name the program once, either after the model or with --output.")
    model = _load(arguments)
    default = re.sub(r"\W", "_", Path(arguments.model).stem) + "_solver.py"
    program = _destination(arguments.output or arguments.program or default, model, _check_program)
    _plan(arguments, model).emit(program)
    print(f"Wrote {program}, with its data beside it. Run it with: python {program}")
    return 0


def compare(arguments: Namespace) -> int:
    model = _load(arguments)
    plot = _plot_path(arguments, model, "compare")
    plan = compile_plan(model.problem)
    algorithms = list(dict.fromkeys([plan.algorithm, *plan.applicable]))
    runs = []
    for run in race(model.problem, algorithms, arguments.tol, arguments.time_limit):
        runs.append(run)
        if sys.stderr.isatty():
            _note(f"{run.method}: {run.status or 'did not run'}")
    if arguments.json:
        fields = [
            field.name for field in dataclasses.fields(runs[0]) if field.name not in ("history", "is_ours")
        ]
        print(
            to_json(
                {"chosen": plan.algorithm, "runs": [{f: getattr(run, f) for f in fields} for run in runs]}
            )
        )
    else:
        print(race_text(runs, plan.algorithm))
    if plot:
        histories = {run.method: run.history for run in runs if run.history}
        finishes = {run.method: run.seconds for run in runs if not run.is_ours and run.seconds}
        plots.save(plots.convergence(histories, finishes), plot)
        _note(f"Wrote {plot}.")
    return 0 if any(run.is_ours and run.status == "optimal" for run in runs) else 1


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": solve,
    "explain": explain,
    "emit": emit,
    "compare": compare,
}


def _load(arguments: Namespace) -> Model:
    for name, text in arguments.set:
        if re.search(r"\.[A-Za-z]{3,4}$", text):
            raise ModelError(f"--set takes a number or a list. For a file, write --data {name}={text}.")
    values = [(name, read_value(text, f"--set {name}")) for name, text in arguments.set]
    given: dict[str, object] = {}
    for name, value in [*arguments.data, *values]:
        name = unicodedata.normalize("NFC", name)
        if name in given:
            raise ModelError(f"'{name}' is given twice on the command line.")
        given[name] = value
    return read_model(arguments.model, given)


def _plan(arguments: Namespace, model: Model) -> Plan:
    return compile_plan(
        model.problem, algorithm=arguments.algorithm, mapping=arguments.mapping, backend=arguments.backend
    )


def _run(plan: Plan, arguments: Namespace) -> Result:
    display = Display(sys.stderr, delay=0.5)
    callback = display if sys.stderr.isatty() else None
    try:
        return plan.solve(
            tol=arguments.tol, max_iter=arguments.max_iter, time_limit=arguments.time_limit, callback=callback
        )
    finally:
        display.close()


def _summary(model: Model, result: Result, variables: Arrays, verdict: Any) -> dict[str, Any]:
    duals = {c.label: c.dual_value for c in model.labelled if variables and c.dual_value is not None}
    summary = {
        "status": result.status,
        "value": result.value,
        "variables": variables,
        "duals": duals,
        "algorithm": result.algorithm,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "residuals": result.residuals._asdict(),
        "advice": result.advice,
        "conflicts": [constraint.label or str(constraint) for constraint in result.conflicts],
    }
    if verdict is not None:
        fields = ("ok", "solver", "reference_value", "objective_error", "violation", "distance")
        summary["check"] = {field: getattr(verdict, field) for field in fields}
    return summary


def _plot_path(arguments: Namespace, model: Model, kind: str) -> Path | None:
    if arguments.plot is None:
        return None
    return _destination(
        arguments.plot or f"{Path(arguments.model).stem}-{kind}.png", model, plots.plot_format
    )


def _destination(name: str, model: Model, check_format: Callable[[Path], object]) -> Path:
    """A path to write to, refused now if it would fail, or do harm, after a long solve."""
    path = Path(os.path.expanduser(name))
    check_format(path)
    if not os.path.isdir(path.parent):
        raise ModelError(f"Cannot write {path}: there is no folder {path.parent}.")
    if os.path.isdir(path):
        raise ModelError(f"Cannot write {path}: it is a folder.")
    if os.path.exists(path) and any(path.samefile(file) for file in model.files):
        raise ModelError(f"The model reads {path}, so it will not be overwritten. Choose another name.")
    return path


def _check_program(path: Path) -> None:
    if path.suffix != ".py":
        raise ModelError(f"A program's name ends in .py, which {path} does not.")


def _note(message: str) -> None:
    sys.stdout.flush()
    print(message, file=sys.stderr)
