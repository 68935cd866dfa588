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
from ..dsl.model import read_model, read_value
from ..dsl.stated import Model
from ..errors import ModelError
from ..plans import plots
from ..plans.base import Plan
from ..plans.progress import Activity, Display
from ..plans.result import RESUMES, Result
from .answer import Answer, check_shown, conflicts, duals, reports, tables
from .compare import race
from .output import output_format, to_json, write_answer
from .prices import margins
from .report import answer_text, race_text
from .spreadsheet import check_fits

_QUIET_SECONDS = 0.5  # Work that takes no longer shows no progress.


def solve(arguments: Namespace) -> int:
    with _activity() as doing:
        model = _load(arguments, doing)
        output = _output_path(arguments, model)
        plot = _plot_path(arguments, model, "convergence")
        check_shown(model, arguments.show)
        plan = _plan(arguments, model, doing)
    result = _run(plan, arguments)
    result.conflicts, result.advice = conflicts(model, result.conflicts), _advice(result.advice)
    dual_values = duals(model) if result.variables else {}
    with _activity() as doing:
        doing("Finding shadow prices")
        answer = _answer(model, result, arguments)
    variables = answer.variables
    if not arguments.json:
        print(result)
        if variables or answer.shown:
            print(f"\n{answer_text(answer)}", flush=True)
    claims = bool(variables) or result.status.startswith(("infeasible", "unbounded"))
    verdict = (
        check(model.problem, result, time_limit=arguments.time_limit) if arguments.check and claims else None
    )
    summary = _summary(result, answer, dual_values, verdict)
    if arguments.json:
        print(to_json(summary))
    elif verdict is not None:
        print(f"\n{verdict}")
    if output and (variables or output_format(output) == ".json"):
        write_answer(output, summary, answer)
        _note(f"Wrote {output}.")
    elif output:
        _note(f"There are no values to write to {output}, so it was left as it was.")
    if plot:
        plots.save(result.plot(), plot)
        _note(f"Wrote {plot}.")
    return 0 if result.status == "optimal" and (verdict is None or verdict.ok) else 1


def explain(arguments: Namespace) -> int:
    with _activity() as doing:
        text = str(_plan(arguments, _load(arguments, doing), doing))
    print(text)
    return 0


def emit(arguments: Namespace) -> int:
    if arguments.output and arguments.program:
        raise ModelError("Name the program once, either after the model or with --output.")
    default = re.sub(r"\W", "_", Path(arguments.model).stem) + "_solver.py"
    with _activity() as doing:
        model = _load(arguments, doing)
        program = _destination(arguments.output or arguments.program or default, model, _check_program)
        _plan(arguments, model, doing).emit(program)
    if program.suffix == ".c":
        print(f"Wrote {program}. Its interface is in {program.with_suffix('.h')}.")
    else:
        print(f"Wrote {program}, with its data beside it. Run it with: python {program}")
    return 0


def compare(arguments: Namespace) -> int:
    with _activity() as doing:
        model = _load(arguments, doing)
        plot = _plot_path(arguments, model, "compare")
        doing("Compiling")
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


def _activity() -> Activity:
    return Activity(sys.stderr, _QUIET_SECONDS)


def _load(arguments: Namespace, doing: Activity) -> Model:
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
    return read_model(arguments.model, given, doing)


def _plan(arguments: Namespace, model: Model, doing: Activity) -> Plan:
    doing("Compiling")
    return compile_plan(
        model.problem, algorithm=arguments.algorithm, mapping=arguments.mapping, backend=arguments.backend
    )


def _run(plan: Plan, arguments: Namespace) -> Result:
    display = Display(sys.stderr, delay=_QUIET_SECONDS)
    callback = display if sys.stderr.isatty() else None
    try:
        return plan.solve(
            tol=arguments.tol, max_iter=arguments.max_iter, time_limit=arguments.time_limit, callback=callback
        )
    finally:
        display.close()


def _advice(advice: str) -> str:
    """In the command's terms: it has options, not keywords, and each run starts afresh."""
    options = r"\b(max_iter|time_limit|tol)\b"
    return re.sub(options, lambda name: "--" + name[0].replace("_", "-"), advice.replace(RESUMES, ""))


def _answer(model: Model, result: Result, arguments: Namespace) -> Answer:
    variables = tables(model, [variable.name() for variable in model.variables])
    shown = {name: table for name, table in tables(model, arguments.show).items() if name not in variables}
    for name in arguments.show if variables else ():
        if name in model.names and name not in shown | variables:
            _note(
                f"warning: '{name}' has no value, since it depends on a variable that the model never uses."
            )
    constraints = reports(margins(model, result, arguments.tol, arguments.time_limit)) if variables else {}
    for name, report in constraints.items():
        if re.split(r"[\[,]", name)[0] in set(arguments.show) - set(model.names):
            shown |= {f"{name}.{field}": table for field, table in report._asdict().items()}
    return Answer(variables, shown, constraints)


def _summary(result: Result, answer: Answer, dual_values: dict[str, Any], verdict: Any) -> dict[str, Any]:
    arrays = answer.variables | answer.shown
    summary = {
        "status": result.status,
        "value": result.value,
        "variables": {name: table.values for name, table in answer.variables.items()},
        "labels": {name: table.labels() for name, table in arrays.items() if table.has_labels},
        "constraints": {
            name: {"slack": slack.values, "shadow_price": price.values, "labels": slack.labels()}
            for name, (slack, price) in answer.constraints.items()
        },
        "duals": dual_values,
        "algorithm": result.algorithm,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "residuals": result.residuals._asdict(),
        "advice": result.advice,
        "conflicts": result.conflicts,
    }
    if answer.shown:
        summary["shown"] = {name: table.values for name, table in answer.shown.items()}
    if verdict is not None:
        fields = ("ok", "solver", "reference_value", "objective_error", "violation", "distance")
        summary["check"] = {field: getattr(verdict, field) for field in fields}
    return summary


def _output_path(arguments: Namespace, model: Model) -> Path | None:
    if arguments.output is None:
        return None
    path = _destination(arguments.output, model, output_format)
    for variable in model.variables if output_format(path) == ".xlsx" else ():
        check_fits(variable.name(), variable.shape)
    return path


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
    if path.suffix not in (".py", ".c"):
        raise ModelError(f"A program's name ends in .py or .c, which {path} does not.")


def _note(message: str) -> None:
    sys.stdout.flush()
    print(message, file=sys.stderr)
