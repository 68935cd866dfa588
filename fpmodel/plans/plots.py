"""Plots of convergence."""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ModelError
from .files import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
_RESIDUALS = {"primal": "primal residual", "dual": "dual residual", "gap": "gap"}
_STYLES = ("-", "--", "-.", ":")


def convergence(
    histories: Mapping[str, Sequence[Any]],
    finishes: Mapping[str, float] | None = None,
    stages: Sequence[tuple[str, int]] = (),
) -> "Figure":
    """One run's objective and residuals, or several runs' largest residuals side by side.

    `finishes` marks the seconds taken by methods that keep no history, and `stages` divides one run.
    """
    figure = _figure()
    left, right = figure.subplots(1, 2)
    if len(histories) == 1 and not finishes:
        ((label, history),) = histories.items()
        figure.suptitle(_literal(label))
        _draw_one(left, right, history)
        if len(stages) > 1:
            figure.suptitle(_literal(", then ".join(f"{name} ({steps:,})" for name, steps in stages)))
            for end in np.cumsum([steps for _, steps in stages[:-1]]):
                for axes in (left, right):
                    axes.axvline(end, color="0.45", linewidth=1, linestyle=":")
    else:
        _draw_race(left, right, histories, finishes or {})
        if handles := right.get_legend_handles_labels()[0]:
            figure.legend(handles=handles, loc="outside right upper", frameon=False)
    for axes in (left, right):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def plot_format(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lower()[1:]
    if kind not in FORMATS:
        raise ModelError(f"A plot is saved as .png, .pdf or .svg, which {path} is not.")
    return kind


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    kind = plot_format(path)
    with atomic_write(path, "wb") as file:
        figure.savefig(file, format=kind, dpi=130)


def _figure() -> "Figure":
    from matplotlib.figure import Figure

    class Displayable(Figure):
        """pyplot would open windows and keep every figure alive; without it a notebook needs this hook."""

        def _repr_png_(self) -> bytes:
            image = io.BytesIO()
            self.savefig(image, format="png")
            return image.getvalue()

    return Displayable(figsize=(10, 3.8), layout="constrained")


def _draw_one(left: "Axes", right: "Axes", history: Sequence[Any]) -> None:
    iterations = _column(history, "iteration")
    marker = "." if len(history) < 30 else ""
    left.plot(iterations, _column(history, "value"), marker=marker, color="0.2")
    left.set(xlabel="iteration", ylabel="objective")
    for (field, label), style in zip(_RESIDUALS.items(), _STYLES, strict=False):
        values = _positive(_column(history, field))
        if np.isfinite(values).any():
            right.plot(iterations, values, style, marker=marker, label=label)
    right.set(xlabel="iteration", ylabel="relative residual")
    for axes in (left, right):
        axes.set_xlim(0, 1.04 * np.nanmax(iterations, initial=1))
        axes.locator_params(axis="x", integer=True)
    if right.lines:
        right.set_yscale("log")
        right.legend(frameon=False)
    else:
        right.text(0.5, 0.5, "no residual to show", ha="center", transform=right.transAxes)


def _draw_race(
    left: "Axes", right: "Axes", histories: Mapping[str, Sequence[Any]], finishes: Mapping[str, float]
) -> None:
    for at, (label, history) in enumerate(histories.items()):
        largest = np.fmax.reduce([_column(history, field) for field in _RESIDUALS])
        style: dict[str, Any] = {
            "color": f"C{at % 10}",
            "linestyle": _STYLES[at % 4],
            "label": _literal(label),
        }
        for axes, field in ((left, "iteration"), (right, "seconds")):
            # A run that ends exactly is drawn down to the precision of the arithmetic.
            points = _positive(_column(history, field)), np.maximum(largest, 1e-16)
            axes.plot(*points, marker="o", markersize=4, markevery=[-1] if history else None, **style)
    for at, (label, seconds) in enumerate(finishes.items()):
        line = right.axvline(seconds, color="0.45", linewidth=1, linestyle=_STYLES[at % 4])
        line.set_label(f"{_literal(label)} ends")
    for axes, unit in ((left, "iteration"), (right, "seconds")):
        axes.set(xlabel=unit, ylabel="largest relative residual")
        if any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in axes.lines):
            axes.set(xscale="log", yscale="log")


def _column(history: Sequence[Any], field: str) -> np.ndarray:
    values = np.array([getattr(progress, field) for progress in history], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _literal(label: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return label.replace("$", r"\$")
