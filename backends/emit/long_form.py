"""A plan as a Program that updates the Form, hands it to fpmodel's own stages, and reads the answer back."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fpmodel.compiler.choose import Chooser
from fpmodel.compiler.feasibility import without_objective
from fpmodel.compiler.record import UNAUDITED_MARGIN, answer_of
from fpmodel.compiler.scale import equilibrate
from fpmodel.compiler.update import FOR_THE_DRIVER, failing_as_unrecordable, in_numbers, open_model
from fpmodel.driver.driver import Limits
from fpmodel.driver.standing import INFEASIBLE, INVALID
from fpmodel.errors import ModelError
from fpmodel.form.form import Form
from fpmodel.frontend.audit import Audit
from fpmodel.frontend.model import Model
from fpmodel.program.holders import invoked
from fpmodel.program.language import select, unrecorded, variable, when
from fpmodel.program.nodes import Program
from fpmodel.program.recorder import Recorder
from fpmodel.program.symbols import all_of, present

from .names import by_name
from .staged import Staged
from .stages import Step, Trial, stages_code, steps_of
from .writer import Code, Writer

LONGEST_TRIAL = 30.0  # seconds; a model that needs more keeps all its stages
SUMMARY = ("status", "iterations", "value", "primal", "dual", "gap")


class LongForm(NamedTuple):
    program: Program
    model: Model
    functions: list[str]  # that set the stages up
    stages: list[str]


def long_form(plan: Any, writer: Writer) -> LongForm:
    """Raises Unrecordable. The plan and the user's values stay as they are."""
    parameters = plan.model.parameters
    margin = UNAUDITED_MARGIN if Audit(plan.model).needed else 1.0
    with Recorder().recording() as recorder:
        limits = [recorder.input(name, 1.0) for name in ("tol", "max_iter", "seconds")]
        warm = recorder.input("warm_start", 1.0) != 0
        with failing_as_unrecordable():
            model = (
                open_model(plan.problem, parameters, plan.cache | FOR_THE_DRIVER)
                if parameters
                else plan.model
            )
        with unrecorded():
            steps, feasibility = _all_steps(plan, model) if parameters else _needed_steps(plan, margin)
        staged: Any = Staged(model.form, Code("stages"), None, margin, plan.keeps_units)  # type: ignore[arg-type]
        staged.feasibility = Code("feasibility_stages") if feasibility else None
        size, rows, memory = model.form.size, model.form.offset.size, SimpleNamespace()
        recorder.keep(memory, answered=False, start_x=np.zeros(size), start_y=np.zeros(rows))
        is_valid, possible = all_of(recorder.guards), all_of([~c for c in recorder.contradictions])
        unsolved = np.concatenate([np.ravel(select(is_valid, INFEASIBLE, INVALID)), [0.0, np.inf]])
        run = SimpleNamespace(found=variable(np.concatenate([unsolved, np.zeros(3 + 2 * size + rows)])))
        for _ in when(variable(is_valid & possible), run):
            start = warm & memory.answered, memory.start_x, memory.start_y
            run.found = invoked(staged, "solve", *limits, *start, shape=run.found.shape)
        outputs = dict(zip(SUMMARY, run.found, strict=False))
        x, y, held = run.found[6 : 6 + size], run.found[6 + size : -size], run.found[-size:]
        usable = (outputs["status"] < INFEASIBLE) & (outputs["primal"] + outputs["dual"] < 1)
        memory.start_x, memory.start_y = select(usable, x, memory.start_x), select(usable, y, memory.start_y)
        memory.answered |= usable
        recorder.note("The answer, in the model's own terms.")
        outputs |= {"value": model.sense * outputs["value"], **answer_of(model, x, y, held, joined=True)}
        program = recorder.finish(outputs)
    order = "The algorithms, in order. One hands over to the next if its budget of steps is not enough."
    functions = [stages_code(writer, "stages", order, steps, bool(parameters))]
    if feasibility:
        purpose = "For the question whether any point is feasible."
        functions.append(stages_code(writer, "feasibility_stages", purpose, feasibility, bool(parameters)))
    return LongForm(program, model, functions, list(dict.fromkeys(step.option.name for step in steps)))


def _feasibility_chooser(form: Form) -> Chooser:
    return Chooser(without_objective(form), equilibrate(form), None, None, {})


def _needed_steps(plan: Any, margin: float) -> tuple[list[Step], list[Step]]:
    """A trial run shows which stages the answer needs."""
    trial, feasibility = Trial(steps_of(plan.chooser)), []
    limits = Limits(max_iter=3 * sum(step.budget for step in trial.steps), time_limit=LONGEST_TRIAL)
    staged = Staged(plan.form, trial, None, margin, plan.keeps_units)
    status = staged.outcome(limits).status
    if status in ("user_limit", "infeasible_or_unbounded"):
        feasibility = steps_of(_feasibility_chooser(plan.form))
    return trial.steps if status == "user_limit" else trial.steps[: trial.reached], feasibility


def _all_steps(plan: Any, model: Model) -> tuple[list[Step], list[Step]]:
    """Other values may need any of the stages. They are chosen at values with no zeros or ties."""
    form, chooser = in_numbers(model.form, present), plan.chooser
    form = replace(form, lower=np.minimum(form.lower, form.upper))
    choices = chooser.forced_algorithm, chooser.forced_mapping, chooser.settings
    try:
        typical = model.with_numbers((form, *model.numbers()[1:]))
        steps = steps_of(Chooser(form, equilibrate(form), *choices, chooser.prepare, typical))
    except ModelError as error:
        names = ", ".join(map(repr, by_name(model.parameters)))
        raise ModelError(f"Cannot emit with the parameter {names} left open. {error}") from None
    feasibility = [step for step in steps if step.option.recipe.newton]
    if not feasibility and not all(term.function.finite for term in form.terms):
        feasibility = [Step(_feasibility_chooser(form).option("primal-dual"), "none", {}, 0)]
    return steps, feasibility
