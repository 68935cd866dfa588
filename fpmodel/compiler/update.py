"""The update: a Form's arrays as a recorded function of the parameters, so that the model is read once."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..form.form import Form, Term
from ..frontend.model import Model
from ..frontend.open_parameters import input_of, open_input
from ..frontend.publish import current_value
from ..frontend.stencils import structured
from ..functions.sets import Ball1, Ball2, Box
from ..functions.units import weights
from ..linear.base import LinearMap, same
from ..linear.retyped import retyped
from ..program.holders import filled, parts_of, symbols_in, with_parts
from ..program.language import RECORDER, Unrecordable, failing_as_unrecordable, is_symbolic, settled
from ..program.nodes import MEANINGS, Node
from ..program.recorder import Recorder
from ..program.symbols import Symbol, all_of

# How to read a model for the driver, which lays out each Form anew. Recorded steps need fixed sides.
FOR_THE_DRIVER = {"any bounds": True}
# After this many recordings that each opened more parameters, all are opened.
_MOST_WIDENINGS = 4


def open_model(
    problem: Any, parameters: list[Any], cache: dict[Any, Any], values: dict[int, Any] | None = None
) -> Model:
    """Records the update, from inputs called "parameter k". It holds wherever the recorder's guards do.

    `values` has, by their places, those of the parameters that are left open; the others count as data.
    """
    recorder = RECORDER.get()
    values = dict(enumerate(map(current_value, parameters))) if values is None else values
    symbols = {parameters[k].id: open_input(parameters[k], f"parameter {k}", v) for k, v in values.items()}
    with recorder.guarded():
        model = Model(problem, {**cache, "parameters": parameters, "open": symbols})
    model = model.with_numbers(filled(model.numbers(), settled), model.symbols)
    recorder.guards += _are_numbers(model.form)
    return model


def _are_numbers(form: Form) -> list[Any]:
    """Only the sides of boxes may be infinite."""
    sides = [form.lower, form.upper, *(t.function for t in form.terms if isinstance(t.function, Box))]
    others = [form.linear, form.curvature, form.constant, form.quadratic]
    for term in form.terms:
        others += [term.offset, term.map, None if isinstance(term.function, Box) else term.function]
    finite = np.isfinite(sum(symbol.sum() for symbol in symbols_in(others)))
    return [finite, *(~np.isnan(symbol).any() for symbol in symbols_in(sides))]


def _keeps_its_terms(form: Form) -> list[Any]:
    """A reading would drop a term that has no weight, and would state a ball of radius zero otherwise."""
    tests = []
    for function in (term.function for term in form.terms if symbols_in(term.function)):
        if isinstance(function, Ball1 | Ball2):
            tests.append((function.radius > 0).all())
        elif not function.indicator:
            tests.append((weights(function) != 0).any())
    return tests


def _place_sets(inputs: dict[Node, int], steps: list[Node]) -> dict[Node, int]:
    """For each node, the parameters that it depends on, as the bits of a number."""
    found = {node: 1 << place for node, place in inputs.items()}
    for node in steps:
        found[node] = 0
        for arg in node.args:
            found[node] |= found.get(arg, 0)
    return found


class Update:
    """Runs a recorded update on NumPy. What no changed parameter reaches stays the very same object."""

    def __init__(self, problem: Any, cache: dict[Any, Any], values: list[Any], opened: set[int]) -> None:
        """Raises Unrecordable."""
        self.parameters, self.opened, self.recorded = cache["parameters"], opened, values
        with failing_as_unrecordable(), Recorder().recording() as recorder:
            self.model = open_model(
                problem, self.parameters, cache | FOR_THE_DRIVER, {k: values[k] for k in sorted(opened)}
            )
            tests = [*recorder.guards, *_keeps_its_terms(self.model.form)]
            holds = all_of([*tests, *(~condition for condition in recorder.contradictions)])
            self.numbers = self.model.numbers()
            outputs = {str(k): symbol for k, symbol in enumerate(symbols_in(self.numbers))}
            program = recorder.finish(outputs | {"holds": holds})
        live, self.holds = program.live(), program.outputs["holds"]
        self.inputs = {program.inputs[f"parameter {k}"]: k for k in opened}
        steps = [node for node in program.block.body if type(node) is Node and node in live]
        self.reach = _place_sets(self.inputs, steps)
        self.steps = [(node, self.reach[node], _meaning(node)) for node in steps]
        self.rebuild = self._builder(self.numbers)[1]
        self.values: dict[int, Any] = {}
        self.stale = 0  # the parameters that have changed since `numbers` was last complete

    def covers(self, values: list[Any]) -> bool:
        """Whether the others are as they were, and sparse ones keep their patterns."""
        return all(
            same(_layout(new), _layout(old)) if k in self.opened else same(new, old)
            for k, (new, old) in enumerate(zip(values, self.recorded, strict=True))
        )

    def model_at(self, values: list[Any]) -> Model | None:
        """None where the Form has another structure, or the values make no model."""
        for node, k in self.inputs.items():
            if values[k] is not self.values.get(k):
                self.stale |= 1 << k
                node.value, self.values[k] = input_of(self.parameters[k], values[k]), values[k]
        stale = self.stale
        with np.errstate(all="ignore"):
            try:
                for node, reach, meaning in self.steps:
                    if reach & stale:
                        node.value = meaning(*[arg.value for arg in node.args])
            except ValueError:  # a call refuses its arguments, which a reading will explain
                return None
            if not self.holds.value:
                return None
            self.numbers, self.stale = self.rebuild(self.numbers, stale), 0
        return self.model.with_numbers(self.numbers)

    def _builder(self, template: Any) -> tuple[int, Callable[[Any, int], Any]]:
        """The parameters that reach an object, and what makes it anew from its last version."""
        if isinstance(template, Symbol):
            return self.reach[template.node], lambda last, stale: _value(template)
        is_whole = isinstance(template, Term) and bool(symbols_in(template.map))
        if is_whole or isinstance(template, LinearMap) or not (parts := parts_of(template)):
            reach = 0
            for symbol in symbols_in(template):
                reach |= self.reach[symbol.node]
            finished: Any = structured if is_whole else lambda made: made
            return reach, lambda last, stale: finished(in_numbers(template, _value))
        builders = [(name, *found) for name, part in parts.items() if (found := self._builder(part))[0]]
        reach = 0
        for _, own, _ in builders:
            reach |= own

        def rebuild(last: Any, stale: int) -> Any:
            old = parts_of(last)
            return with_parts(
                last, {name: build(old[name], stale) for name, own, build in builders if own & stale}
            )

        return reach, rebuild


def in_numbers(template: Any, number: Callable[[Any], Any]) -> Any:
    """With `number(symbol)` for each symbol, and with the types that a reading would give its maps."""
    if isinstance(template, LinearMap):
        return retyped(filled(template, number))
    if is_symbolic(template):
        return number(template)
    new = {name: in_numbers(part, number) for name, part in parts_of(template).items() if symbols_in(part)}
    return with_parts(template, new) if new else template


def _value(symbol: Any) -> Any:
    value = symbol.node.value
    if not symbol.shape:
        return float(value)
    return value if symbol.ndim > 1 else np.require(value, float, ["C", "W"])


def _meaning(node: Node) -> Callable[..., Any]:
    if node.op in ("product", "adjoint_product"):
        return getattr(node.detail, node.op)  # this builds no matrix
    return partial(MEANINGS[node.op], node.detail) if node.op in MEANINGS else getattr(np, node.op)


def _layout(value: Any) -> list[Any]:
    return [value.indptr, value.indices] if sp.issparse(value) else [value.shape, value.dtype.kind == "c"]


class Follower:
    """Gives a plan its model at new values. Only parameters that have changed are left open, since what the
    others reach is better read as data."""

    def __init__(self, problem: Any, cache: dict[Any, Any]) -> None:
        self.problem, self.cache = problem, cache
        self.update: Update | None = None
        self.has_followed = False  # whether the last model came from the update
        self._misses = self._widenings = 0

    def model_at(self, values: list[Any], changed: set[int]) -> Model:
        update = self.update
        model = update.model_at(values) if update and update.covers(values) else None
        if model is None:
            self._misses += 1
            opened = changed
            widens = update is not None and not changed <= update.opened
            if update and widens and self._misses == 1:
                self._widenings += 1
                everything = self._widenings == _MOST_WIDENINGS
                opened = set(range(len(values))) if everything else changed | update.opened
            # One odd value, such as a weight of zero, is not worth a recording. Nor is every one of many.
            if self._misses.bit_count() == 1 and (update is None or widens or self._misses > 1):
                with suppress(Unrecordable):
                    self.update = Update(self.problem, self.cache, values, opened)
                    model = self.update.model_at(values)
        self.has_followed = model is not None
        self._misses *= not self.has_followed
        return model or Model(self.problem, self.cache)
