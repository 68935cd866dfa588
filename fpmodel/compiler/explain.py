"""A plan in words: the split, T, the algorithm, its steps, and why the others lost."""

import math
import textwrap
from typing import Any

import cvxpy as cp
import numpy as np

from ..form.split import Split
from ..frontend.model import Model
from ..frontend.naming import short_name
from ..functions.sets import Zero
from .catalogue import RECIPES
from .choose import Chooser
from .option import Option
from .shown_step import step_lines
from .structure import sizing_seconds

WIDTH, TITLE_WIDTH, MOST_LISTED = 100, 12, 4


def explain(model: Model, chooser: Chooser) -> str:
    first = chooser.first
    assert first.mapping is not None
    split, merged = first.split, model.merged
    quadratic = [f"{_names(merged.quadratic_sources)}: quadratic"] if merged.quadratic_sources else []
    inside = first.recipe.gradients == "none" and first.name != "primal-dual"
    curved = merged.diagonal_sources and split.form.curvature.any()
    bounded = merged.bounds.sources and np.isfinite([split.form.lower, split.form.upper]).any()
    proxed = [
        _term(model, split, place)
        for place in split.direct + ([] if split.budget is None else [split.budget])
    ]
    proxed += [f"{_names(merged.diagonal_sources)}: diagonal quadratic"] if curved else []
    proxed += [f"{_names(merged.bounds.sources)}: bounds"] if bounded else []
    proxed += ["the linear cost"] if model.form.linear.any() and not merged.diagonal_sources else []
    uses_mapping = chooser.forced_mapping or not (first.recipe.newton or first.name == "forward-backward")
    step = shown_step(model, first)
    rows = [
        (
            "variables",
            [_listed([_variable(variable) for variable in model.problem.variables()], ", ", 8) or "none"],
        ),
        *([("presolve", [_presolve(model)])] if model.presolved.reductions else []),
        (
            "smooth",
            [_term(model, split, place) for place in split.smooth]
            + [q + ", in the solve" * inside for q in quadratic],
        ),
        ("proxed", proxed),
        ("affine set", [_lifted(model, split, place) for place in split.lifted]),
        *([("T", [f"{first.mapping.name}: {first.mapping.describe()}"])] if uses_mapping else []),
        ("algorithm", [_algorithm(chooser)]),
        *([("step", step)] if step else []),
        ("step sizes", [first.algorithm.describe()]),
        (
            "step cost",
            [f"{_price(first)}, on {first.backend}"],
        ),
        ("runners-up", [_runner_up(name, chooser) for name in RECIPES if name != first.name]),
    ]
    lines = []
    for title, items in rows:
        shown = (
            items if title in ("step", "runners-up") or len(items) <= MOST_LISTED + 1 else items[:MOST_LISTED]
        )
        shown = shown + [f"and {len(items) - len(shown)} more"] * (len(shown) < len(items))
        for number, item in enumerate(shown or ["none"]):
            indent = (title if number == 0 else "").ljust(TITLE_WIDTH)
            lines += textwrap.wrap(
                item, WIDTH, initial_indent=indent, subsequent_indent=" " * (TITLE_WIDTH + 2)
            )
    return "\n".join(lines)


def shown_step(model: Model, option: Option) -> list[str]:
    variables = model.problem.variables()
    sources = [model.sources(place) for place in range(len(model.form.terms))]
    return step_lines(option.algorithm, sources, short_name(variables[0]) if len(variables) == 1 else "x")


def _presolve(model: Model) -> str:
    form, stated = model.form, model.merged.form
    entries = f"{form.size:,} of {stated.size:,} entries"
    return f"leaves {entries} and {form.offset.size:,} of {stated.offset.size:,} rows"


def _listed(items: list[str], separator: str, most: int) -> str:
    return separator.join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _variable(variable: Any) -> str:
    return short_name(variable, 30) + (f"[{'×'.join(map(str, variable.shape))}]" if variable.shape else "")


def _names(sources: list[Any]) -> str:
    unique = list({id(source): source for source in sources}.values())
    most = 2 if len(unique) <= 2 else 1
    names = [_source(source, 60 // most) for source in unique[:most]]
    return ", ".join(names) + (f" and {len(unique) - most:,} more" if len(unique) > most else "")


def _source(source: Any, longest: int) -> str:
    if isinstance(source, cp.Variable):
        return f"{short_name(source, longest)}'s attributes"
    return short_name(source, longest)


def _sources(model: Model, split: Split, place: int) -> list[Any]:
    """A split may add terms for the diagonal quadratic and for bounds."""
    merged = model.merged
    if place < len(model.form.terms):
        return model.sources(place)
    return merged.diagonal_sources if place in split.smooth else merged.bounds.sources


def _term(model: Model, split: Split, place: int) -> str:
    term = split.form.terms[place]
    return f"{_names(_sources(model, split, place))}: {term.function.name}"


def _lifted(model: Model, split: Split, place: int) -> str:
    term = split.form.terms[place]
    rows = f"{term.function.size:,} row{'s' * (term.function.size != 1)}, {term.map.describe()}"
    if isinstance(term.function, Zero):
        return f"{_names(_sources(model, split, place))} ({rows})"
    return f"{_term(model, split, place)}, proxed on a copy ({rows})"


def _algorithm(chooser: Chooser) -> str:
    first = chooser.first
    accelerated = getattr(first.algorithm, "accelerate", False)
    anchored = (
        "Anderson, then Halpern steps"
        if getattr(first.algorithm, "suits_anderson", False)
        else "Halpern steps"
    )
    how = f", with {'momentum' if first.name == 'forward-backward' else anchored} and restarts"
    forced = chooser.forced_mapping or chooser.settings
    later = [] if forced else [name for name in chooser.finishers() if name != first.name]
    handover = f"; if its rate lags, {' or '.join(later)} takes over" if later else ""
    return first.name + how * accelerated + (" (as asked)" if chooser.forced_algorithm else handover)


def _runner_up(name: str, chooser: Chooser) -> str:
    if RECIPES[name].factorises and sizing_seconds(chooser.form) > 0.5:
        least = chooser.least_seconds(name)
        if math.isinf(least):
            return f"{name}: the maps are matrix-free, or too large to write out and factorise"
        if least > chooser.first.seconds:
            return f"{name}: at least {_time(least)}, with the factorisation"
    option = chooser.option(name)
    if option.objection or option.mapping is None:
        return f"{option.name}: {option.objection}"
    if math.isinf(option.seconds):
        return f"{option.name}: its Newton system is too large"
    return f"{option.name}: {_price(option)}"


def _price(option: Option) -> str:
    run = "about" if option.recipe.newton else "a pilot of"
    steps = f"{option.steps:,.0f} step{'s' * (option.steps != 1)}"
    return f"{run} {steps} of {_time(option.step_cost)}, {_time(option.seconds)} with the set-up"


def _time(seconds: float) -> str:
    unit, factor = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1.0)
    return f"{np.format_float_positional(seconds * factor, 2, fractional=False, trim='-')} {unit}"
