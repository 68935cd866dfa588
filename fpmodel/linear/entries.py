"""Matrices with a fixed pattern, whose values may be a recorded program's symbols."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..program.language import Unrecordable, is_symbolic, variable, when
from ..program.patterns import Elimination, Pattern
from .arrays import Array, joined
from .base import LinearMap
from .maps import Gather


@dataclass(eq=False, repr=False)
class Entries(LinearMap):
    pattern: Pattern
    values: Array

    name = "sparse"
    __array_ufunc__ = None  # so that `vector @ entries` comes here

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def entries(self) -> float:
        return self.pattern.rows.size

    def apply(self, x: Array) -> Array:
        return self.pattern.product(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return self.pattern.adjoint_product(self.values, y)

    __matmul__, __rmatmul__ = apply, adjoint

    def sparse(self) -> sp.csr_array:
        return self.pattern.matrix(self.values)

    def diagonal(self) -> Array:
        on = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        return np.bincount(self.pattern.rows[on], self.values[on], self.shape[0]) + np.zeros(self.shape[0])

    def row_squares(self, weights: Array) -> Array:
        return self.pattern.product(self.values**2, weights)

    def column_squares(self, weights: Array) -> Array:
        return self.pattern.adjoint_product(self.values**2, weights)

    def scaled(self, rows: Array, columns: Array) -> "Entries":
        pattern = self.pattern
        return Entries(pattern, self.values * (rows[pattern.rows] * columns[pattern.columns]))

    def after(self, inner: "Entries") -> "Entries":
        """The product self · inner."""
        middle, starts = self.pattern.columns, inner.pattern.starts
        counts = np.diff(starts)[middle]
        own = np.repeat(np.arange(middle.size), counts)
        theirs = np.arange(own.size) + (starts[middle] - counts.cumsum() + counts)[own]
        places = self.pattern.rows[own], inner.pattern.columns[theirs]
        return entries_at(*places, self.values[own] * inner.values[theirs], (self.shape[0], inner.shape[1]))


def entries_at(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Entries:
    return Entries(*Pattern.collected(rows, columns, values, shape))


def entries_of(linear_map: LinearMap) -> Entries:
    if isinstance(linear_map, Gather):
        return Entries(
            Pattern(np.arange(linear_map.shape[0]), linear_map.indices, linear_map.shape), linear_map.scales
        )
    return linear_map if isinstance(linear_map, Entries) else Entries(*Pattern.of(linear_map.sparse()))


def piled_entries(maps: list[LinearMap], width: int) -> Entries:
    """The maps one above another; a narrower one acts on the leading columns."""
    parts = [entries_of(linear_map) for linear_map in maps]
    if len(parts) == 1 and parts[0].shape[1] == width:
        return parts[0]
    tops, none = np.cumsum([0, *(part.shape[0] for part in parts)]), np.zeros(0, dtype=np.int64)
    rows = np.concatenate([none, *(part.pattern.rows + top for part, top in zip(parts, tops, strict=False))])
    columns = np.concatenate([none, *(part.pattern.columns for part in parts)])
    return Entries(Pattern(rows, columns, (int(tops[-1]), width)), joined([part.values for part in parts]))


class OrderedKKT:
    """[[P + diag(a), Gᵀ], [G, −diag(b)]] for a recorded program, in an order that is found once.

    `places` lists more entries, which may bring more unknowns; `factor` takes their values.
    """

    def __init__(
        self,
        G: Entries,
        P: Entries | None,
        places: list[tuple[Array, Array]] | None = None,
        most_work: float | None = None,
    ) -> None:
        self.height, self.width = m, n = G.shape
        each = np.arange(n + m)
        parts = [(each, each), *(places or []), (G.pattern.columns, G.pattern.rows + n)]
        self.data = G.values
        if P is not None:
            upper = np.flatnonzero(P.pattern.rows <= P.pattern.columns)
            parts.append((P.pattern.rows[upper], P.pattern.columns[upper]))
            self.data = joined([self.data, P.values[upper]])
        near, far = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.elimination = Elimination(int(far.max()) + 1, near, far)
        if most_work is not None and self.elimination.work > most_work:
            raise Unrecordable("its factorisation is too large for scalar loops")
        self.factors: Any = None
        self.held: Any = None  # the values that `factors` belongs to, if these are to be reused

    def unfactored(self) -> dict[str, Array]:
        """First values of the attributes that let one run reuse the factors of another."""
        changing = self.width + self.height + self.data.size * is_symbolic(self.data)
        return {"factors": np.zeros(self.elimination.entries), "held": np.full(changing, np.inf)}

    def factor(self, a: Array, b: Array, *more: Array) -> None:
        diagonal = variable(np.concatenate([a, -b]))
        if self.held is None:
            self.factors = self.elimination.factor(joined([diagonal, *more, self.data]))
            return
        changing = joined([diagonal, self.data]) if is_symbolic(self.data) else diagonal
        for _ in when(~(np.abs(changing - self.held) <= 1e-14 * np.abs(changing)).all(), self):
            self.factors, self.held = self.elimination.factor(joined([diagonal, self.data])), changing

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        size = self.width + self.height
        right = np.concatenate([r, s, np.zeros(self.elimination.size - size)])
        found = self.elimination.solve(self.factors, right)
        return found[: self.width], found[self.width : size]
