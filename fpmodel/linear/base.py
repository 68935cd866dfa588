"""What every linear map offers."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .spectrum import largest_eigenvalue
from .timings import CALL, SPARSE_ENTRY


@dataclass(eq=False, repr=False)
class LinearMap:
    """A matrix known by its action on flat vectors. Results may alias arguments: write to neither."""

    name: ClassVar[str]

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def entries(self) -> float:
        """How many numbers an explicit copy would store; infinite for a black box."""
        raise NotImplementedError

    @property
    def cost(self) -> float:
        """Estimated seconds for one product."""
        return 4 * CALL + SPARSE_ENTRY * self.entries

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def sparse(self) -> sp.csr_array:
        raise NotImplementedError

    def dense(self) -> Array:
        return self.sparse().toarray()

    def diagonal(self) -> Array:
        """Of a square map."""
        return self.sparse().diagonal()

    @cached_property
    def restrictable(self) -> bool:
        return self.restricted(np.zeros(1, dtype=np.int64)) is not None

    def restricted(self, columns: Array) -> "LinearMap | None":
        """The map on some of its columns (sorted), where that is cheaper than the whole."""
        return None

    def describe(self) -> str:
        return self.name

    @cached_property
    def squared_norm(self) -> float:
        """An estimate of ‖L‖²."""
        return largest_eigenvalue(lambda x: self.adjoint(self.apply(x)), self.shape[1], slack=0.2)

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        """Squared norms of the rows and of the columns, here estimated from random products."""
        random = np.random.default_rng(0)
        rows, columns = self.shape
        total = np.mean([np.sum(self.apply(random.choice([-1.0, 1.0], columns)) ** 2) for _ in range(2)])
        return np.full(rows, total / rows), np.full(columns, total / columns)

    def row_squares(self, weights: Array) -> Array:
        """Σ_j w_j L_ij² for each row. Meant for scaling: maps with no cheap exact answer estimate it."""
        rows, columns = self.profile
        return rows * (columns @ weights / (columns.sum() or 1.0))

    def column_squares(self, weights: Array) -> Array:
        """Σ_i w_i L_ij² for each column, likewise."""
        rows, columns = self.profile
        return columns * (rows @ weights / (rows.sum() or 1.0))


def same(first: Any, second: Any) -> bool:
    """Whether two maps, or two of their parts, hold the same numbers."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if sp.issparse(first):
        parts = ("shape", "indptr", "indices", "data")
        return all(same(getattr(first, part), getattr(second, part)) for part in parts)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, dict):
        keys = [[id(key) if hasattr(key, "shape") else key for key in table] for table in (first, second)]
        return keys[0] == keys[1] and same(list(first.values()), list(second.values()))
    if isinstance(first, LinearMap):
        return all(same(getattr(first, field.name), getattr(second, field.name)) for field in fields(first))
    return (first == second) is True or (isinstance(first, np.generic) and bool(first == second))
