"""The table that ends `fpmodel run`."""

from collections import Counter
from collections.abc import Iterable

from .run_tally import Place


def report(places: dict[str, Place], compared: bool) -> str:
    if not places:
        return "fpmodel: the script solved no cvxpy problem in this process."
    rows = [["place", "variables", "constraints", "solves", "algorithm", "statuses", "seconds"]]
    rows[0] += ["as asked", "seconds", "speed-up", "agree"] * compared
    for name, place in places.items():
        sizes = (_range(size[k] for size in place.sizes) for k in (0, 1))
        counts = f"{place.statuses.total():,}", _counted(place.algorithms), _counted(place.statuses)
        rows.append([name, *sizes, *counts, f"{place.seconds:.3f}", *_comparison(place) * compared])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<>>><<><>><", widths, strict=False)
        )
        for row in rows
    ]
    return "\n".join([*map(str.rstrip, lines), "", *_summary(places, compared)])


def _comparison(place: Place) -> list[str]:
    agree = "NO" if place.disagreements else "yes" if place.solvers else "-"
    if not place.solvers:
        return ["-", "-", "-", agree]
    speed_up = place.their_seconds / place.our_seconds
    return [_counted(place.solvers), f"{place.their_seconds:.3f}", f"{speed_up:.2f}x", agree]


def _summary(places: dict[str, Place], compared: bool) -> list[str]:
    count = sum(place.statuses.total() for place in places.values())
    total = (
        f"fpmodel: {count:,} solve{'s' * (count != 1)} in {sum(p.seconds for p in places.values()):.3f} s."
    )
    if not compared:
        return [f"{total} To compare with the script's own solvers, put --check before its name."]
    if ours := sum(place.our_seconds for place in places.values()):
        total += f" Speed-up {sum(place.their_seconds for place in places.values()) / ours:.2f}x."
    return [total] + [
        f"{name}: disagreement in {len(place.disagreements):,} of {place.statuses.total():,}. "
        f"The largest: {max(place.disagreements).text}"
        for name, place in places.items()
        if place.disagreements
    ]


def _range(numbers: Iterable[int]) -> str:
    ordered = sorted(numbers) or [0]
    return f"{ordered[0]:,}" if ordered[0] == ordered[-1] else f"{ordered[0]:,}-{ordered[-1]:,}"


def _counted(counter: Counter[str]) -> str:
    if len(counter) == 1:
        return next(iter(counter))
    return ", ".join(f"{count:,} {name}" for name, count in counter.most_common())
