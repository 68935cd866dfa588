"""The generated function that sets up a plan's stages."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fpmodel.compiler.catalogue import Recipe
from fpmodel.compiler.choose import Chooser
from fpmodel.compiler.option import Option
from fpmodel.compiler.race import MOST_NEWTON_STEPS, MOST_STEPS
from fpmodel.driver.candidate import Scaling
from fpmodel.driver.driver import Stage
from fpmodel.form.form import Form
from fpmodel.form.split import split_form

from .bundle import own_class
from .paper_stages import mapping_code, paper_setup
from .writer import Writer, call, function, indented


class Step(NamedTuple):
    """A stage, as the choices that make it rather than the objects."""

    option: Option
    gradients: str
    settings: dict[str, Any]
    budget: int


def steps_of(chooser: Chooser) -> list[Step]:
    steps = []
    chooser.forget_tuning()
    for stage in chooser.stages():
        option = chooser.option(stage.name)
        wanted = option.recipe.gradients
        # The chooser may have fallen back to no gradients, so as to have an affine set.
        gradients = wanted if split_form(chooser.form, wanted).smooth == option.split.smooth else "none"
        settings = {name: value for name, value in chooser.settings.items() if name in option.recipe.settings}
        steps.append(Step(option, gradients, settings, max(stage.budget, int((stage.rival or 0) / 3))))
    chooser.forget_tuning()
    return steps


def affine_set_of(split: Any, scaling: Scaling) -> Any:
    return Recipe().affine_set(split, scaling)


def stages_code(writer: Writer, name: str, docstring: str, steps: list[Step], guarded: bool) -> str:
    """With `guarded`, a stage is skipped where the parameters' values have made its T unfit."""
    lines: list[str] = []
    built: set[str] = set()
    for place, (option, gradients, settings, budget) in enumerate(steps):
        local, last = option.name.replace("-", "_"), place == len(steps) - 1
        local += "_stage" if local in (name, "split", "form", "scaling", "mapping") else ""
        if option.name not in built:
            built.add(option.name)
            lines += _setup(writer, local, option, gradients, settings, guarded)
        most = MOST_NEWTON_STEPS if option.recipe.newton else MOST_STEPS
        limit = f"budget={most}, final=True" if last else f"budget={budget}"
        line = f'yield {writer.name(Stage)}("{option.name}", {local}, {limit})'
        lines += (
            [f"if {local} is not None:", indented(line)] if guarded and not option.recipe.newton else [line]
        )
    return function(f"{name}(form, scaling)", docstring, lines)


def _setup(
    writer: Writer, local: str, option: Option, gradients: str, settings: dict[str, Any], guarded: bool
) -> list[str]:
    if special := paper_setup(writer, local, option, affine_set_of, guarded):
        return special
    kind = own_class(option.algorithm)
    known = {"split": "split", "mapping": "mapping", "memory": "{}", "form": "form", "scaling": "scaling"}
    known |= {name: writer.spell(value, name) for name, value in settings.items()}
    wanted = [name for name in inspect.signature(kind).parameters if name in known]
    making = call(writer.name(kind), [f"{name}={known[name]}" for name in wanted])
    if option.recipe.newton:
        return [f"{local} = {making}"]
    lines = [f'split = {writer.name(split_form)}(form, gradients="{gradients}")']
    if "mapping" not in wanted:
        return [*lines, f"{local} = {'None if split.lifted else ' * guarded}{making}"]
    lines.append(f"affine_set = {writer.name(affine_set_of)}(split, scaling)")
    lines.append(f"mapping = {mapping_code(writer, option.mapping)}")
    return [*lines, f"{local} = {'None if mapping.objection(mapping.set) else ' * guarded}{making}"]


class Trial:
    """Runs the very code that would be emitted for some stages, and counts those that it reaches."""

    def __init__(self, steps: list[Step]) -> None:
        writer = Writer()
        code = stages_code(writer, "stages", "", steps, guarded=False)
        self._names: dict[str, Any] = {"np": np, **{thing.__name__: thing for thing in writer.needed}}
        exec(code, self._names)
        self.steps, self.reached = steps, 0

    def __call__(self, form: Form, scaling: Scaling) -> Iterator[Stage]:
        stages: Iterable[Stage] = self._names["stages"](form, scaling)
        for count, stage in enumerate(stages, 1):
            self.reached = max(self.reached, count)
            yield stage
