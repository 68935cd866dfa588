"""Holds the arrays that the loops work on."""

import math
from functools import cached_property

import numpy as np

from fpmodel.linear.arrays import Array
from fpmodel.linear.ldl import Counts
from fpmodel.linear.timings import panel_seconds

from ..native import NoKernel, kernels_work
from .machine import compiled
from .numeric import factor_panels, solve_panels
from .ordering import list_neighbours, order_by_degree
from .symbolic import count_columns, group_columns, list_rows, locate_entries

# Wider runs of columns are cut, so that BLAS does nearly all their work.
WIDEST_PANEL = 96


def _ints(size: int) -> Array:
    return np.empty(size, dtype=np.int32)


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)])


def analyse(size: int, near: Array, far: Array) -> "Supernodal | None":
    """None where there is no machine code, or its 32-bit indices would not do."""
    if 5 * near.size + 16 * size >= 2**31 or not kernels_work():
        return None
    try:
        return Supernodal(size, near, far)
    except NoKernel:
        return None


class Supernodal:
    """The order and the panels for a pattern. It holds no numbers, so many factors may share it."""

    def __init__(self, size: int, near: Array, far: Array) -> None:
        self.size, self.near, self.far = size, near.astype(np.int32), far.astype(np.int32)
        start, links, work = np.zeros(size + 1, dtype=np.int32), _ints(2 * near.size), _ints(16 * size)
        compiled(list_neighbours)(size, near.size, self.near, self.far, start, links, work)
        self.order, parent, below, self.place, self.panel, above = (_ints(size) for _ in range(6))
        room, hub_degree = int(1.2 * start[-1]) + 2 * size, int(10 * math.sqrt(size))
        compiled(order_by_degree)(size, start, links, hub_degree, self.order, room, _ints(2 * room), work)
        compiled(count_columns)(size, start, links, self.order, parent, below, work)
        arranged = self.order, parent, below, self.place, self.panel, above
        compiled(group_columns)(size, WIDEST_PANEL, *arranged, work)
        self._graph = size, start, links, self.order, self.place, self.panel, above

        widths = np.bincount(self.panel)
        heights = np.zeros(widths.size, dtype=np.int64)
        compiled(list_rows)(*self._graph, heights, 0, _ints(0), work)
        self.panels, self.tallest = widths.size, int(heights.max())
        self.firsts, self.row_starts = _starts(widths).astype(np.int32), _starts(heights)
        self.starts = _starts(widths * heights)
        lengths = below.astype(float)
        seconds = panel_seconds(near.size, widths.astype(float), heights.astype(float))
        self.counts = Counts(float(lengths.sum()), float(lengths @ lengths), seconds)

    @cached_property
    def layout(self) -> tuple[Array, Array]:
        """The panels' rows, and the entries' slots in them. Pricing needs neither."""
        rows, slots = _ints(self.row_starts[-1]), np.empty(self.near.size, dtype=np.int64)
        compiled(list_rows)(*self._graph, self.row_starts[:-1].copy(), 1, rows, _ints(self.panels))
        shape = self.firsts, self.row_starts, rows, self.starts
        compiled(locate_entries)(slots.size, self.near, self.far, self.place, self.panel, *shape, slots)
        del self._graph, self.near, self.far
        return rows, slots

    def factors(self) -> "Panels":
        return Panels(self)


class Panels:
    def __init__(self, plan: Supernodal) -> None:
        rows, self.slots = plan.layout
        self.plan, self.shape = plan, (plan.firsts, plan.row_starts, rows, plan.starts)
        self.L = np.empty(plan.starts[-1])
        reals = map(np.empty, (plan.size, WIDEST_PANEL**2, WIDEST_PANEL * plan.tallest))
        self.work = np.empty(plan.size), _ints(5 * plan.size), *reals

    def factor(self, values: Array) -> None:
        plan, count = self.plan, self.slots.size
        if values.size != count:
            raise ValueError(f"{values.size} values for {count} entries")
        compiled(factor_panels)(
            plan.panels, plan.panel, *self.shape, count, self.slots, values, self.L, *self.work
        )

    def solve(self, right: Array) -> Array:
        plan, right = self.plan, np.ascontiguousarray(right, dtype=float)
        if right.size != plan.size:
            raise ValueError(f"a right side of {right.size} entries for {plan.size} unknowns")
        found, scratch = np.empty(plan.size), (np.empty(plan.size), np.empty(plan.tallest))
        compiled(solve_panels)(plan.panels, plan.order, *self.shape, self.L, right, found, *scratch)
        return found
