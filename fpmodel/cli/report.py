"""Answers and races as text for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..dsl.source import display_width, printable
from .answer import Answer, Report, Table
from .compare import Run

_WIDTH = 100
_SHOWN_IN_FULL = 120
_ROWS = 40
_LARGEST = 10


def answer_text(answer: Answer) -> str:
    blocks, shortened = [], False
    for name, table in (answer.variables | answer.shown).items():
        if table.has_labels:
            lines, short = _labelled_lines(table)
            blocks.append("\n".join(["", name, *(f"  {line}" for line in lines), ""]))
        else:
            blocks.append(f"{name} = {_array_text(table.values, f'{name} = ')}")
            short = table.values.size > _SHOWN_IN_FULL
        shortened |= short
    if answer.constraints:
        blocks.append("\n".join(["", *_constraint_lines(answer.constraints), ""]))
        shortened |= any(report.slack.values.size > _ROWS for report in answer.constraints.values())
    if shortened:
        blocks.append("Large arrays are shortened here; --output FILE and --json give every entry.")
    return "\n".join(blocks).replace("\n\n\n", "\n\n").strip("\n")


def _labelled_lines(table: Table) -> tuple[list[str], bool]:
    """A grid if one fits, or else a list; and whether entries are left out."""
    values, keys = _without_noise(table.values), table.captions()
    if values.ndim == 2 and max(values.shape) <= _ROWS:
        for grid, (down, across) in ((values, keys), (values.T, keys[::-1])):
            rows = [[str(key), *map(_figure, row)] for key, row in zip(down, grid, strict=True)]
            lines = _columns([["", *map(str, across)], *rows], 1)
            if display_width(lines[0]) <= _WIDTH - 2:
                return lines, False
    places = np.argwhere(values != 0 if values.size > _ROWS else np.ones(values.shape))
    rows = [[*_key(keys, place), _figure(values[tuple(place)])] for place in places[:_SHOWN_IN_FULL]]
    lines, zeros = _columns(rows, values.ndim), values.size - len(places)
    if len(places) > _SHOWN_IN_FULL:
        return [*lines[:_ROWS], f"... and {values.size - _ROWS:,} more"], True
    return lines + [f"The other {zeros:,} entries are 0." if rows else "Every entry is 0."] * bool(
        zeros
    ), False


def _constraint_lines(reports: Mapping[str, Report]) -> list[str]:
    rows, notes = [["constraint", "", "slack", "shadow price"]], []
    for name, (slack, price) in reports.items():
        places, keys = np.arange(slack.values.size), slack.captions()
        if places.size > _ROWS:
            worth = np.nan_to_num(np.abs(price.values.ravel()))
            places = np.sort(np.argsort(-worth, kind="stable")[: min(_LARGEST, np.count_nonzero(worth))])
            binding = f"{np.count_nonzero(slack.values == 0):,} of {slack.values.size:,} have no slack"
            notes.append(f"{name}: {binding}" + ("; the largest prices are shown." if places.size else "."))
        for at, flat in enumerate(places):
            place = np.unravel_index(flat, slack.values.shape)
            figures = (_figure(table.values[place]) for table in (slack, price))
            rows.append([name if not at else "", ", ".join(_key(keys, place)), *figures])
    if any(np.isinf(report.shadow_price.values).any() for report in reports.values()):
        notes.append("An infinite price means that any more on that right side leaves no solution.")
    return (_columns(rows, 2) if rows[1:] else []) + notes


def _key(keys: Sequence[Sequence[str | int]], place: Any) -> list[str]:
    return [str(axis[at]) for axis, at in zip(keys, place, strict=True)]


def _figure(value: Any) -> str:
    # Sums of money are easier to read whole than as 1.23457e+06.
    return "-" if np.isnan(value) else f"{value:.0f}" if 1e6 <= abs(value) < 1e12 else f"{value + 0:.6g}"


def _columns(rows: Sequence[Sequence[str]], texts: int) -> list[str]:
    """The first `texts` columns are set to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(display_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - display_width(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [cell + gaps[at] if at < texts else gaps[at] + cell for at, cell in enumerate(row)]
        lines.append("  ".join(cell for cell in padded if cell).rstrip())
    return lines


def _without_noise(value: np.ndarray) -> np.ndarray:
    """Entries that are tiny, and far below the largest too, are only the solver's tolerance showing."""
    return np.where(abs(value) < 1e-6 * min(1, np.max(abs(value), initial=0)), 0, value)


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
    lines = _columns(rows, 2)
    lines += [
        "",
        "* fpmodel's own choice. Times include compiling; cvxpy's solvers keep their default tolerances.",
    ]
    lines += [textwrap.fill(f"{run.method}: {run.note}", _WIDTH) for run in runs if run.note]
    return "\n".join(lines)


def _cell(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _array_text(value: np.ndarray, prefix: str) -> str:
    edge = 3 if value.ndim > 1 else 8
    with np.printoptions(threshold=_SHOWN_IN_FULL, edgeitems=edge, linewidth=_WIDTH):
        shown = _without_noise(value)
        sample = shown if shown.size <= _SHOWN_IN_FULL else _edges(shown, edge)
        width = max((len(f"{entry:.6g}") for entry in sample.flat), default=0)
        formatter: Any = {"all": lambda entry: f"{entry + 0:{width}.6g}"}
        return np.array2string(shown, prefix=prefix, formatter=formatter)


def _edges(value: np.ndarray, count: int) -> np.ndarray:
    return value[
        np.ix_(*(np.r_[:count, -count:0] if size > 2 * count else np.arange(size) for size in value.shape))
    ]
