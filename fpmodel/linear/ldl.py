"""Sparse LDLᵀ of a symmetric quasi-definite matrix: ordered and counted once, then factorised many times.

A pattern is a list of entries (near, far) from either triangle. They may repeat, and cover the diagonal.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .arrays import Array
from .base import same
from .timings import Seconds, qdldl_seconds

# From this many entries the supernodal factorisation repays its loading; from this many, its compiling.
_FEWEST_SUPERNODAL_ENTRIES, _MOST_QDLDL_ENTRIES = 1000, 60_000
# Seconds of one factorisation: that are not worth compiling for, and that finding out may take.
_LIGHT, _LONGEST_TRIAL = 3e-3, 0.02
_DIAGONAL_SHIFTS = (0.0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3)


class Counts(NamedTuple):
    fill: float  # entries of L below its diagonal
    flops: float
    seconds: Seconds


class Factors(Protocol):
    def factor(self, values: Array) -> None:
        """One value for each entry of the pattern. A pivot that rounding has spoilt is raised."""

    def solve(self, right: Array) -> Array: ...


class Analysis(Protocol):
    counts: Counts

    def factors(self) -> Factors: ...


# Where machine code can be had, the plans put its analysis here. That gives None if the code fails to load,
# or if it would have to be compiled and may not wait for that.
SUPERNODAL: list[Callable[[int, Array, Array, bool], Analysis | None]] = []
# While a plan that may be solved again is at work: its last few patterns, each with its analysis.
ORDERINGS: ContextVar[list[tuple[Any, Analysis]] | None] = ContextVar("orderings", default=None)
_MOST_KEPT = 4


def analyse(size: int, near: Array, far: Array, rival_seconds: float = np.inf) -> Analysis:
    if (kept := ORDERINGS.get()) is None:
        return _analysed(size, near, far, rival_seconds)
    pattern = size, near, far
    for other, analysis in kept:
        if same(other, pattern):
            return analysis
    if getattr(found := _analysed(*pattern, rival_seconds), "is_exact", True):
        kept[:] = [*kept[1 - _MOST_KEPT :], (pattern, found)]
    return found


def _analysed(size: int, near: Array, far: Array, rival_seconds: float) -> Analysis:
    """Without machine code, what may cost far more than the rival gets only a bound on its counts."""

    def supernodal(wait: bool) -> Analysis | None:
        return next(filter(None, (offer(size, near, far, wait) for offer in SUPERNODAL)), None)

    if near.size > _FEWEST_SUPERNODAL_ENTRIES and (analysis := supernodal(near.size > _MOST_QDLDL_ENTRIES)):
        return analysis
    simplicial = Simplicial(size, near, far, _LONGEST_TRIAL) if near.size <= _MOST_QDLDL_ENTRIES else None
    if simplicial and simplicial.counts.seconds.factor < _LIGHT:
        return simplicial
    return supernodal(True) or (
        simplicial if simplicial and simplicial.is_exact else Simplicial(size, near, far, 50 * rival_seconds)
    )


def compressed(major: Array, minor: Array, shape: tuple[int, int]) -> tuple[sp.csr_array, Array]:
    """A matrix with these entries, and the place of each in its data."""
    keys, places = np.unique(major.astype(np.int64) * shape[1] + minor, return_inverse=True)
    starts = keys.searchsorted(shape[1] * np.arange(shape[0] + 1))
    return sp.csr_array((np.zeros(keys.size), keys % max(shape[1], 1), starts), shape), places


class Simplicial:
    """qdldl orders only as it factorises, so it is tried where a bound on that is under `patience`."""

    def __init__(self, size: int, near: Array, far: Array, patience: float) -> None:
        self.lower, self.slots = compressed(np.maximum(near, far), np.minimum(near, far), (size, size))
        self.counts = self._counted(np.arange(size, dtype=float))
        if self.counts.seconds.factor > patience:
            self.counts = self._counted(_envelope(self.lower))
        self.is_exact, self._spare = self.counts.seconds.factor <= patience, []
        if self.is_exact:
            self._spare.append(self._solver())
            self.counts = self._counted(np.diff(self._spare[0].factors()[0].indptr).astype(float))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_spare": []}

    def _counted(self, lengths: Array) -> Counts:
        fill, flops = float(lengths.sum()), float(lengths @ lengths)
        return Counts(fill, flops, qdldl_seconds(lengths.size, self.lower.nnz, fill, flops))

    def _solver(self) -> Any:
        import qdldl

        identity = self.lower.T.copy()
        identity.data[identity.indptr[1:] - 1] = 1.0
        return qdldl.Solver(identity, upper=True)

    def factors(self) -> Factors:
        return QdldlFactors(
            self._spare.pop() if self._spare else self._solver(), self.lower.T.copy(), self.slots
        )


def _envelope(lower: sp.csr_array) -> Array:
    """The columns' lengths in a banded order with the hubs last, which minimum degree seldom exceeds."""
    size = lower.shape[0]
    pattern = sp.csr_array((np.ones(lower.nnz, dtype=bool), lower.indices, lower.indptr), lower.shape)
    graph = pattern + pattern.T
    hubs = np.diff(graph.indptr) > 10 * np.sqrt(size)
    border = int(np.count_nonzero(hubs))
    if border == size:
        return np.arange(size, dtype=float)
    graph = graph[~hubs][:, ~hubs] if border else graph
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    opened = np.bincount(np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]), minlength=places.size)
    return np.concatenate([np.cumsum(opened - 1.0) + border, np.arange(border)])


class QdldlFactors:
    def __init__(self, solver: Any, upper: sp.csc_array, slots: Array) -> None:
        self.solver, self.upper, self.slots = solver, upper, slots
        self.diagonal = upper.indptr[1:] - 1

    def factor(self, values: Array) -> None:
        data = self.upper.data = np.bincount(self.slots, values, self.upper.nnz)
        diagonal = data[self.diagonal]
        for shift in _DIAGONAL_SHIFTS:
            if shift:
                data[self.diagonal] = diagonal + np.copysign(shift * (1 + np.abs(diagonal)), diagonal)
            self.solver.update(self.upper, upper=True)
            # At a zero pivot `update` stops without a word, and leaves the rest of the last factor in place.
            self.failed = not self.solver.factors()[1].all()
            if not self.failed:
                return

    def solve(self, right: Array) -> Array:
        return np.full(right.size, np.nan) if self.failed else self.solver.solve(right)
