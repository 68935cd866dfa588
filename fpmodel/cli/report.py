"""Answers and races as text for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .compare import Run

_WIDTH = 100
_SHOWN_IN_FULL = 120


def variables_text(variables: Mapping[str, np.ndarray]) -> str:
    lines = [f"{name} = {_array_text(value, f'{name} = ')}" for name, value in variables.items()]
    if any(value.size > _SHOWN_IN_FULL for value in variables.values()):
        lines.append("Large arrays are shortened here; --output FILE and --json give every entry.")
    return "\n".join(lines)


def race_text(runs: Sequence[Run], chosen: str) -> str:
    """A table of the methods that ran, fastest optimal ones first, and notes on those that did not."""
    finished = [run for run in runs if run.status]
    finished.sort(key=lambda run: (run.status != "optimal", run.seconds or 0.0))
    rows = [("method", "status", "objective", "violation", "iterations", "seconds")]
    rows += [
        (
            (run.method if run.is_ours else f"cvxpy {run.method}") + " *" * (run.method == chosen),
            run.status or "",
            _cell(run.value, ".9g"),
            _cell(run.violation, ".1e"),
            _cell(run.iterations, ","),
            _cell(run.seconds, ".3f"),
        )
        for run in finished
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>>", widths, strict=True))
        for row in rows
    ]
    lines += [
        "",
        "* fpmodel's own choice. Times include compiling; cvxpy's solvers keep their default tolerances.",
    ]
    lines += [textwrap.fill(f"{run.method}: {run.note}", _WIDTH) for run in runs if not run.status]
    return "\n".join(lines)


def _cell(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _array_text(value: np.ndarray, prefix: str) -> str:
    edge = 3 if value.ndim > 1 else 8
    with np.printoptions(threshold=_SHOWN_IN_FULL, edgeitems=edge, linewidth=_WIDTH):
        # Entries that are tiny, and far below the largest too, are only the solver's tolerance showing.
        shown = np.where(abs(value) < 1e-6 * min(1, np.max(abs(value))), 0, value)
        sample = shown if shown.size <= _SHOWN_IN_FULL else _edges(shown, edge)
        width = max(len(f"{entry:.6g}") for entry in sample.flat)
        formatter: Any = {"all": lambda entry: f"{entry + 0:{width}.6g}"}
        return np.array2string(shown, prefix=prefix, formatter=formatter)


def _edges(value: np.ndarray, count: int) -> np.ndarray:
    return value[
        np.ix_(*(np.r_[:count, -count:0] if size > 2 * count else np.arange(size) for size in value.shape))
    ]
