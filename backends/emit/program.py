"""Writes a plan as one readable program, with its data beside it."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpmodel.compiler.choose import Chooser
from fpmodel.compiler.feasibility import without_objective
from fpmodel.compiler.scale import equilibrate
from fpmodel.driver.candidate import Scaling
from fpmodel.driver.driver import Limits
from fpmodel.errors import ModelError
from fpmodel.form.form import Form
from fpmodel.frontend.audit import Audit
from fpmodel.plans.threads import one_blas_pool

from . import runtime
from .bundle import bundle, own_class
from .model_code import fixed_form_code, function, open_form_code, parameters_code, variables_code
from .names import by_name
from .parameter_runtime import Contradiction
from .stages import Step, Trial, stages_code, steps_of
from .template import template_of
from .writer import Writer

LONGEST_TRIAL = 30.0  # seconds; a model that needs more keeps all its stages
# Graph forms stand between such a Form and the model, and a program cannot check the model itself.
GRAPHED_MARGIN = 0.01


class Pieces(NamedTuple):
    """What differs between a model with parameters and one without."""

    model: list[str]  # generated functions
    steps: list[Step]
    feasibility: list[Step]  # for a run that finds a falling ray
    setup: list[str]  # the lines of `solve` that make `form`


def bundled_program(plan: Any, data_name: str) -> tuple[str, dict[str, Any]]:
    """The text and the data. The plan and the user's values stay as they are."""
    writer, parameters = Writer(), by_name(plan.model.parameters)
    margin = GRAPHED_MARGIN if Audit(plan.model).needed else 1.0
    with one_blas_pool(), np.errstate(all="ignore"):
        pieces = _open_pieces(plan, writer, parameters) if parameters else _fixed_pieces(plan, writer, margin)
    text, fingerprint = _program(plan, writer, pieces, list(parameters), margin, data_name)
    return text, {"format": runtime.DATA_FORMAT, "fingerprint": fingerprint, **writer.data}


def _feasibility_chooser(form: Form, scaling: Scaling) -> Chooser:
    return Chooser(without_objective(form), scaling, None, None, {})


def _fixed_pieces(plan: Any, writer: Writer, margin: float) -> Pieces:
    """A trial run shows which stages the answer needs."""
    model = [
        fixed_form_code(writer, plan.model),
        variables_code(writer, plan.model, plan.problem.variables(), {}),
    ]
    form, limits = plan.form, Limits(time_limit=LONGEST_TRIAL)
    trial, feasibility = Trial(steps_of(plan.chooser)), []
    outcome = runtime.run_stages(
        form, trial, limits._replace(max_iter=_most(trial)), margin, plan.keeps_units
    )
    unfinished = outcome.status == "user_limit"
    if unfinished or outcome.status == "infeasible_or_unbounded":
        second = Trial(steps_of(_feasibility_chooser(form, equilibrate(form))))
        runtime.settle_feasibility(outcome, form, second, limits._replace(max_iter=_most(second)))
        feasibility = second.steps[: second.reached or None]
    setup = ["form = build_form(data)"]
    return Pieces(model, trial.steps if unfinished else trial.steps[: trial.reached], feasibility, setup)


def _most(trial: Trial) -> int:
    return 3 * sum(step.budget for step in trial.steps)


def _open_pieces(plan: Any, writer: Writer, parameters: dict[str, Any]) -> Pieces:
    """Other values may need any of the stages."""
    template, chooser = template_of(plan.problem), plan.chooser
    model = [
        open_form_code(writer, template, parameters),
        parameters_code(writer, parameters),
        variables_code(writer, template.model, plan.problem.variables(), template.rewriter.variables),
    ]
    form = template.typical_form()
    scaling, choices = equilibrate(form), (chooser.forced_algorithm, chooser.forced_mapping, chooser.settings)
    try:
        steps = steps_of(Chooser(form, scaling, *choices, chooser.prepare, template.model))
    except ModelError as error:
        names = ", ".join(map(repr, parameters))
        raise ModelError(f"Cannot emit with the parameter {names} left open. {error}") from None
    feasibility = [step for step in steps if step.option.recipe.newton]
    if not feasibility and not all(term.function.finite for term in form.terms):
        candidate = _feasibility_chooser(form, scaling).option("primal-dual")
        feasibility = [Step(candidate, "none", {}, 0)]
    setup = [
        "try:",
        '    with np.errstate(all="ignore"):',
        "        form = build_form(data, read_parameters(data, parameters))",
        f"except {writer.name(Contradiction)}:",
        "    return readout.answer(None)",
    ]
    return Pieces(model, steps, feasibility, setup)


def _program(
    plan: Any, writer: Writer, pieces: Pieces, names: list[str], margin: float, data_name: str
) -> tuple[str, str]:
    """The text and its fingerprint."""
    order = "The algorithms, in order. One hands over to the next if its budget of steps is not enough."
    functions = [*pieces.model, stages_code(writer, "stages", order, pieces.steps, bool(names))]
    aim = f", margin={margin}" * (margin != 1) + ", as_stated=True" * plan.keeps_units
    lines = [
        f"limits = {writer.name(runtime.chosen_limits)}(parameters, PARAMETERS)",
        f"data = {writer.name(runtime.load_data)}(DATA, FINGERPRINT)",
        f"readout = {writer.name(runtime.Readout)}({plan.model.sense}, lambda x: read_variables(data, x))",
        *pieces.setup,
        f"outcome = {writer.name(runtime.run_stages)}(form, stages, limits{aim})",
    ]
    if pieces.feasibility:
        purpose = "For the question whether any point is feasible."
        functions.append(stages_code(writer, "feasibility_stages", purpose, pieces.feasibility, bool(names)))
        settle = writer.name(runtime.settle_feasibility)
        lines.append(f"outcome = {settle}(outcome, form, feasibility_stages, limits)")
    summary = "Returns the status, value, variables, iterations and residuals."
    functions.append(function("solve(**parameters)", summary, [*lines, "return readout.answer(outcome)"]))
    functions.append(f"def main():\n    return {writer.name(runtime.print_answer)}(solve)")

    digest = hashlib.sha256("".join(functions).encode())
    for array in writer.data.values():
        digest.update(array.tobytes("A"))
    fingerprint = digest.hexdigest()[:16]
    constants = [
        f"DATA = {writer.name(Path)}(__file__).resolve().with_name({data_name!r})",
        f'FINGERPRINT = "{fingerprint}"',
        f"PARAMETERS = {names!r}",
    ]
    imports, front, library = bundle("\n\n\n".join(["\n".join(constants), *functions]), writer.needed)
    header = _header(plan, pieces.steps, names, "import qdldl" in library)
    ending = 'if __name__ == "__main__":\n    raise SystemExit(main())\n'
    return f"{header}\n\n{imports}\n\n{front}\n\n\n{library}\n\n\n{ending}", fingerprint


def _header(plan: Any, steps: list[Step], names: list[str], factorises: bool) -> str:
    kinds = {step.option.name: own_class(step.option.algorithm).__name__ for step in steps}
    lines = [
        "Solves one convex model. Written by fpmodel from this plan:",
        "",
        *str(plan).split("\n"),
        "",
        "Run it to print the answer as JSON, or import it and call solve(). Keywords set tol, max_iter and",
        "time_limit" + (", and give new values to the PARAMETERS, whose names come first." if names else "."),
        "It needs numpy and scipy"
        + (", and qdldl if it meets a large sparse factorisation." if factorises else "."),
        "",
        "The model is in build_form, just below. This program holds these algorithms:",
        *(f"    {name}, in class {kind}" for name, kind in kinds.items()),
    ]
    escaped = (
        "".join(c if c.isprintable() else " " for c in line).replace("\\", "\\\\").replace('"', '\\"')
        for line in lines
    )
    return '"""' + "\n".join(escaped) + '\n"""'
