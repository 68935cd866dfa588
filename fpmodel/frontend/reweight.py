"""Follows a parameter that only weights the objective's terms, without reading the model again."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..form.form import Form
from ..linear.arrays import Array
from ..linear.base import same
from .affine_atoms import affine_rule
from .model import Model

Line = dict[str, tuple[Array, Array]]  # a function's arrays, each as intercept and slope


class WeightPath:
    """The functions' weights are affine in such a parameter, so two Forms fix them for all its values."""

    def __init__(self, place: int, values: list[Any], lines: dict[int, Line]) -> None:
        self.place, self.values, self.lines = place, values, lines

    def follow(self, form: Form, values: list[Any]) -> bool:
        """Reweight the Form in place, unless more has changed than this one parameter."""
        weight = values[self.place]
        if (
            _changed(values, self.values) not in ([], [self.place])
            or weight is None
            or not 0 < weight < 1e100
        ):
            return False
        for place, line in self.lines.items():
            arrays: dict[str, Any] = {
                name: base + slope * weight.item() for name, (base, slope) in line.items()
            }
            old: Any = form.terms[place].function
            form.terms[place].function = new = replace(old, **arrays)
            if "loop" in vars(old):  # a back end's compiled copy
                new.loop = old.loop
        return True


def weight_path(
    model: Model, values: list[Any], earlier: Form, earlier_values: list[Any]
) -> WeightPath | None:
    """From two Forms with the same maps, if one parameter's weights are all that sets them apart."""
    changed, form = _changed(values, earlier_values), model.form
    if len(changed) != 1 or values[changed[0]].size != 1 or values[changed[0]].dtype.kind == "c":
        return None
    now, before = values[changed[0]].item(), earlier_values[changed[0]].item()
    if not (0 < min(now, before) < 0.999 * max(now, before) < np.inf and same(_rest(form), _rest(earlier))):
        return None
    if not _only_weights(model, model.parameters[changed[0]]):
        return None
    lines: dict[int, Line] = {}
    for place, (term, old) in enumerate(zip(form.terms, earlier.terms, strict=True)):
        for name, array in term.function.arrays().items():
            if not np.array_equal(array, getattr(old.function, name)):
                slope = (array - getattr(old.function, name)) / (now - before)
                base = array - slope * now
                lines.setdefault(place, {})[name] = base * (np.abs(base) > 1e-11 * np.abs(array)), slope
    return WeightPath(changed[0], values, lines)


def _changed(values: list[Any], others: list[Any]) -> list[int]:
    return [place for place, pair in enumerate(zip(values, others, strict=False)) if not same(*pair)]


def _rest(form: Form) -> list[Any]:
    return [form.linear, form.curvature, form.lower, form.upper, form.constant, form.offset]


def _only_weights(model: Model, parameter: Any) -> bool:
    problem = model.problem
    hidden = len(model.parameters) > len(problem.parameters()) or model.real_problem is not problem
    holders, stack = [*problem.constraints, *problem.variables()], [problem.objective.expr]
    while stack:
        node = stack.pop()
        if affine_rule(node):
            stack += node.args
        elif node.args:
            holders.append(node)
    inside = any(other is parameter for holder in holders for other in holder.parameters())
    return not (hidden or inside or model.graphed) and problem.objective.is_dpp()
