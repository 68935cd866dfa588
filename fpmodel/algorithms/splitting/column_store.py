"""The smooth terms' columns for a working set, kept as the set grows and from one solve to the next."""

import numpy as np

from ...form.form import Term
from ...functions.piecewise import Square
from ...linear.arrays import Array
from ...linear.base import LinearMap
from ...linear.composite import is_dense
from ...linear.maps import Dense


def _restricted(linear_map: LinearMap, columns: Array) -> LinearMap:
    narrow = linear_map.restricted(columns)
    assert narrow is not None
    return narrow


class ColumnStore:
    """Picking columns from a large dense array is slow, so a lone dense term's are only ever appended."""

    def __init__(self, terms: list[Term], size: int) -> None:
        self.appends = len(terms) == 1 and is_dense(terms[0].map)
        self.members, self.held = np.zeros(0, dtype=np.int64), np.zeros(size, dtype=bool)
        self.maps: list[LinearMap] = []
        self._columns, self._gram = np.zeros((0, terms[0].function.size)), np.zeros((0, 0))
        self._gram_size, self._gram_weight = 0, np.zeros(0)

    def cover(self, terms: list[Term], wanted: Array) -> None:
        """Hold at least the wanted variables (sorted), in `members`' order."""
        new = wanted[~self.held[wanted]]
        bloated = self.members.size + new.size > (2 * wanted.size + 50 if self.appends else 1.3 * wanted.size)
        if not (new.size or bloated):
            return
        if bloated or not self.appends:
            self.held[:], self.members, self._gram_size, new = False, wanted[:0], 0, wanted
        old = self.members.size
        self.held[new], self.members = True, np.concatenate([self.members, new])
        if not self.appends:
            self.maps = [_restricted(term.map, new) for term in terms]
            return
        if self.members.size > len(self._columns):
            grown = np.empty((min(2 * self.members.size, self.held.size), self._columns.shape[1]))
            grown[:old] = self._columns[:old]
            self._columns = grown
        self._columns[old : self.members.size] = _restricted(terms[0].map, new).dense().T
        self.maps = [Dense(self._columns[: self.members.size].T)]

    def hessian(self, terms: list[Term]) -> Array | None:
        """Of a lone dense sum of squares, where multiplying by it is the cheaper way to the gradient."""
        function, size = terms[0].function, self.members.size
        if not (self.appends and isinstance(function, Square) and size <= min(function.size, 1000)):
            return None
        old = self._gram_size if np.array_equal(function.weight, self._gram_weight) else 0
        if size > len(self._gram):
            grown = np.empty((size + size // 2,) * 2)
            grown[:old, :old] = self._gram[:old, :old]
            self._gram = grown
        if size > old:
            products = (2 * function.weight * self._columns[old:size]) @ self._columns[:size].T
            self._gram[old:size, :size], self._gram[:old, old:size] = products, products[:, :old].T
        self._gram_size, self._gram_weight = size, function.weight
        return self._gram[:size, :size]
