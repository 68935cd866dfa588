"""Times fpmodel beside cvxpy's fastest solver on each model; prints a table and draws a chart."""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import field_models  # noqa: F401  (adds its models)
import numpy as np
from measure import PEERS, Run, accurate_solve, timed_solve
from models import KINDS, MODELS

RIVALS = (
    "forward-backward",
    "douglas-rachford",
    "primal-dual",
    "fm-hsdm",
    "newton-multiplier",
    "interior-point",
)


class Row(NamedTuple):
    name: str
    ours: Run
    peer: Run | None  # None where no peer finished within the limit
    speed_up: float


def race(name: str, size: float, limit: float, forced: bool) -> Row:
    def build() -> cp.Problem:
        return MODELS[name](np.random.default_rng(0), size)

    reference = timed_solve(build, "fpmodel", 1e-7, 600)
    ours = reference and accurate_solve(build, "fpmodel", reference.value, 600)
    if reference is None or ours is None:
        raise SystemExit(f"fpmodel did not solve {name}.")
    best: Run | None = None
    entrants = [partial(accurate_solve, build, "fpmodel", algorithm=algorithm) for algorithm in RIVALS]
    for entrant in entrants if forced else [partial(accurate_solve, build, peer) for peer in PEERS]:
        run = entrant(optimum=reference.value, seconds=best.seconds if best else limit)
        best = run if run and (best is None or run.seconds < best.seconds) else best
    return Row(name, ours, best, (best.seconds if best else limit) / ours.seconds)


def line(row: Row, limit: float) -> str:
    ours, peer = row.ours, row.peer
    theirs = (
        f"{peer.algorithm} | {peer.seconds:.3g} | {peer.megabytes:.0f}" if peer else f"none | > {limit:g} | –"
    )
    ratio = f"{'' if peer else '> '}{row.speed_up:.{0 if row.speed_up >= 10 else 1}f}×"
    return (
        f"| {row.name} | {ours.algorithm} | {ours.seconds:.3f} | {ours.megabytes:.0f} | {theirs} | {ratio} |"
    )


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = sorted(rows, key=lambda row: row.speed_up)
    figure = Figure(figsize=(7.5, 1.2 + 0.24 * len(rows)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times faster than the fastest rival, at accuracy 1e-4")
    names, ratios = [row.name.replace("_", " ") for row in rows], np.array([row.speed_up for row in rows])
    bars = axes.barh(names, ratios - 1, left=1, color=np.where(ratios < 1, "#c0392b", "#2a6f97"))
    labels = [
        f"{'' if row.peer else '> '}{row.speed_up:.3g}× {row.peer.algorithm if row.peer else ''}"
        for row in rows
    ]
    axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.set_xlim(min(1, ratios.min() / 4), ratios.max() * 4)
    axes.margins(y=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="model", help="only these")
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the amount of data")
    parser.add_argument("--limit", type=float, default=15.0, help="seconds that a rival may take")
    parser.add_argument("--forced", action="store_true", help="race fpmodel's own forced algorithms instead")
    parser.add_argument("--chart", type=Path, default=Path("speed.png"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MODELS):
        parser.error(f"unknown model {unknown.pop()}; choose from {', '.join(MODELS)}")

    print("| model | algorithm | s | MB | fastest rival | s | MB | speed-up |")
    print("|---|---|--:|--:|---|--:|--:|--:|")
    rows = []
    for name in arguments.names or MODELS:
        rows.append(race(name, arguments.size, arguments.limit, arguments.forced))
        print(line(rows[-1], arguments.limit), flush=True)
    print("\n| kind | models | geometric mean | least | most |\n|---|--:|--:|--:|--:|")
    for kind in [*dict.fromkeys(KINDS[row.name] for row in rows), "all"]:
        ratios = [row.speed_up for row in rows if kind in (KINDS[row.name], "all")]
        figures = statistics.geometric_mean(ratios), min(ratios), max(ratios)
        print(f"| {kind} | {len(ratios)} | " + " | ".join(f"{figure:.1f}×" for figure in figures) + " |")
    draw(rows, arguments.chart)


if __name__ == "__main__":
    main()
