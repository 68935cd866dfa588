"""Holds the arrays that the loops work on."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fpmodel.linear.arrays import Array
from fpmodel.linear.ldl import Counts
from fpmodel.linear.timings import BLAS_FLOP, ORDERED_PAIR, panel_seconds, single_seconds

from ..native import NoKernel, kernels_work
from ..threads import thread_count, together
from .machine import compiled, is_ready
from .numeric import enter_values, factor_panels, factor_singles, solve_panels
from .ordering import list_neighbours, order_by_degree
from .symbolic import count_columns, group_columns, list_rows, locate_entries, locate_updates
from .teams import SHARED, teams_of

# Wider runs of columns are cut, so that BLAS does nearly all their work.
WIDEST_PANEL = 96
# Shorter columns are eliminated one by one, from a table.
SHORTEST_PANEL = 20
# Scattering a panel's update takes as long as this many more columns would.
_SCATTER_WIDTH = 10
_FEWEST_SHARED_ENTRIES = 10_000


def _ints(size: int) -> Array:
    return np.empty(size, dtype=np.int32)


def _starts(lengths: Array) -> Array:
    starts = np.concatenate([[0], np.cumsum(lengths)])
    if starts[-1] >= 2**31:
        raise MemoryError(f"a factorisation would hold {starts[-1]:.1e} numbers")
    return starts.astype(np.int32)


class Tables(NamedTuple):
    """Where each panel starts among the columns, rows and numbers; then slots in those numbers."""

    firsts: Array
    row_starts: Array
    rows: Array
    starts: Array
    entries: Array
    updates: Array


class Graph(NamedTuple):
    near: Array
    far: Array
    start: Array
    links: Array


def neighbours(size: int, near: Array, far: Array) -> Graph:
    near, far = (np.ascontiguousarray(part, dtype=np.int32) for part in (near, far))
    graph = Graph(near, far, np.zeros(size + 1, dtype=np.int32), _ints(2 * near.size))
    compiled(list_neighbours)(size, near.size, *graph, _ints(size))
    return graph


def _eager_hub_degree(degrees: Array, usual: int) -> int:
    """The least degree that few unknowns exceed: few enough that each could be a neighbour of most others."""
    more = degrees.size - np.cumsum(np.bincount(np.minimum(degrees, usual + 1), minlength=usual + 1))
    limits = np.flatnonzero(more <= 6 * np.arange(more.size))
    return min(max(int(limits[0]) if limits.size else usual, 4 * int(degrees.mean()), 40), usual)


def analyse(size: int, near: Array, far: Array, wait: bool = True) -> "Supernodal | None":
    """None where there is no machine code, or its 32-bit indices would not do."""
    if 5 * near.size + 16 * size >= 2**31 or not kernels_work():
        return None
    try:
        if not (wait or is_ready()):
            return None
        graph = neighbours(size, near, far)
        degrees = np.diff(graph.start)
        usual = int(10 * math.sqrt(size))
        eager = _eager_hub_degree(degrees, usual)
        plan = Supernodal(graph, eager)
        # Ordering the hubs properly takes a time that grows with the squares of their degrees.
        skipped = degrees[(degrees > eager) & (degrees <= usual)].astype(float)
        if skipped.size and plan.counts.flops * BLAS_FLOP > ORDERED_PAIR * (
            skipped @ skipped + graph.start[-1] * 10.0
        ):
            plan = min(plan, Supernodal(graph, usual), key=lambda plan: plan.counts.seconds.step)
        return plan
    except NoKernel:
        return None


class Supernodal:
    """The order and the panels for a pattern. It holds no numbers, so many factors may share it."""

    def __init__(self, graph: Graph, hub_degree: int) -> None:
        self.near, self.far, start, links = graph
        self.size = size = start.size - 1
        self.order, parent, below, self.place, self.panel, above = (_ints(size) for _ in range(6))
        room, work = int(1.2 * start[-1]) + 2 * size, _ints(16 * size)
        compiled(order_by_degree)(size, start, links, hub_degree, self.order, room, _ints(2 * room), work)
        compiled(count_columns)(size, start, links, self.order, parent, below, work)
        arranged, singles = (self.order, parent, below, self.place, self.panel, above), _ints(1)
        compiled(group_columns)(size, SHORTEST_PANEL, WIDEST_PANEL, *arranged, singles, work)
        self._graph = size, start, links, self.order, self.place, self.panel, above

        self.widths = np.bincount(self.panel)
        self.singles, self.panels = int(singles[0]), self.widths.size
        self.heights = np.zeros(self.panels, dtype=np.int32)
        compiled(list_rows)(*self._graph, self.heights, 0, _ints(0), work)
        lengths, widths, heights = (part.astype(float) for part in (below, self.widths, self.heights))
        short = heights[: self.singles]
        self.pairs = int(short @ short - short.sum()) // 2
        seconds = panel_seconds(self.near.size, widths[self.singles :], heights[self.singles :])
        seconds = seconds.plus(*single_seconds(self.singles, float(short.sum()), self.pairs))
        self.counts = Counts(float(lengths.sum()), float(lengths @ lengths), seconds)

    @cached_property
    def tables(self) -> Tables:
        """Pricing needs none of these."""
        firsts, row_starts, starts = (
            _starts(self.widths),
            _starts(self.heights),
            _starts(self.widths * self.heights),
        )
        rows, slots, updates = _ints(row_starts[-1]), _ints(self.near.size), _ints(self.pairs)
        compiled(list_rows)(*self._graph, row_starts[:-1].copy(), 1, rows, _ints(self.panels))
        shape = firsts, row_starts, rows, starts
        compiled(locate_entries)(slots.size, self.near, self.far, self.place, self.panel, *shape, slots)
        compiled(locate_updates)(self.singles, self.panel, *shape, updates)
        return Tables(*shape, slots, updates)

    @cached_property
    def teams(self) -> Array:
        teams, some = np.zeros(self.panels, dtype=np.int32), slice(self.singles, self.panels)
        if thread_count() > 1:
            work = (self.widths[some] + _SCATTER_WIDTH) * self.heights[some].astype(float) ** 2
            teams[some] = teams_of(work, np.maximum(self._graph[-1][some] - self.singles, -1))
        return teams

    def factors(self) -> "Panels":
        return Panels(self)


class Panels:
    def __init__(self, plan: Supernodal) -> None:
        self.plan, self.tables, self.tallest = plan, plan.tables, int(plan.heights.max())
        shared = bool(plan.teams.any())
        sizes = int(self.tables.starts[-1]) * (1 + shared), plan.size, 2 * plan.size
        self.L, self.pivots, self.scratch = map(np.empty, sizes)
        self.work = [
            (_ints(5 * plan.size), np.empty(WIDEST_PANEL**2), np.empty(WIDEST_PANEL * self.tallest))
            for _ in range(1 + shared)
        ]

    def factor(self, values: Array) -> None:
        plan, (firsts, _, rows, starts, slots, updates) = self.plan, self.tables
        if values.size != slots.size:
            raise ValueError(f"{values.size} values for {slots.size} entries")
        numbers = self.L, self.pivots, self.scratch
        compiled(enter_values)(plan.panels, firsts, starts, slots.size, slots, values, *numbers)
        compiled(factor_singles)(plan.singles, rows, starts, updates, *numbers)
        # Nothing is kept from the last factorisation, which Ctrl-C may have cut short.
        shared, aside = np.flatnonzero(plan.teams == SHARED).tolist(), self.L[starts[-1] :]
        for own in shared:
            aside[starts[own] : starts[own + 1]] = 0.0
        for lists, *_ in self.work:
            lists[plan.singles : plan.panels] = -1
        together([self._job(team, plan.singles, plan.panels, team) for team in range(len(self.work))])
        for turn, own in enumerate(shared):
            # The teams hold the finished panels in turn, and so share the updates from them.
            if plan.widths[own] * plan.heights[own] > _FEWEST_SHARED_ENTRIES:
                together([self._job(team, own, own + 1, -1) for team in (0, 1)])
            else:
                self._job(1 - turn % 2, own, own + 1, -1)()
            self._job(turn % 2, own, own + 1, SHARED)()

    def _job(self, team: int, low: int, high: int, ends: int) -> Callable[[], None]:
        plan, numbers = self.plan, (self.L, self.pivots, self.scratch)
        shape = plan.teams, plan.panels, plan.panel, *self.tables[:4]
        return partial(compiled(factor_panels), team, low, high, ends, *shape, *numbers, *self.work[team])

    def solve(self, right: Array) -> Array:
        plan, right = self.plan, np.ascontiguousarray(right, dtype=float)
        if right.size != plan.size:
            raise ValueError(f"a right side of {right.size} entries for {plan.size} unknowns")
        found, shape = np.empty(plan.size), (plan.singles, plan.panels, plan.order, *self.tables[:4])
        compiled(solve_panels)(*shape, self.L, right, found, self.scratch, self.work[0][2])
        return found
