"""An explicit matrix that keeps its dense part dense."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Index, as_slice


@dataclass(eq=False, repr=False)
class Matrix:
    """`sparse`, plus `block` at the crossing of `rows` and `columns`.

    Both index arrays are sorted and free of repeats, and `sparse` has no entry at their crossing.
    `block` may be the user's data, in either memory order: never write to it.
    """

    sparse: sp.csr_array
    block: Array = field(default_factory=lambda: np.zeros((0, 0)))
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    columns: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @cached_property
    def transposed(self) -> "Matrix":
        """A view that shares the numbers, so its sparse part is stored by columns."""
        return Matrix(self.sparse.T, self.block.T, self.columns, self.rows)

    @cached_property
    def analyses(self) -> list[Any]:
        """The last few that were made for factorising. The numbers must not change once there is one."""
        return []

    @cached_property
    def _crossing(self) -> tuple[Index, Index]:
        return as_slice(self.rows), as_slice(self.columns)

    def apply(self, x: Array) -> Array:
        y = self.sparse @ x
        if self.block.size:
            rows, columns = self._crossing
            y[rows] += self.block @ x[columns]
        return y

    def adjoint(self, y: Array) -> Array:
        return self.transposed.apply(y)

    def dense(self) -> Array:
        full = self.sparse.toarray()
        if self.block.size:
            full[np.ix_(self.rows, self.columns)] = self.block
        return full

    def all_sparse(self) -> sp.csr_array:
        if not self.block.size:
            return self.sparse
        part = sp.coo_array(self.block)
        places = (self.rows[part.row], self.columns[part.col])
        return self.sparse + sp.csr_array((part.data, places), self.shape)
