"""An explicit matrix that keeps its dense part dense."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..arrays import Array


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

    def apply(self, x: Array) -> Array:
        y = self.sparse @ x
        if self.block.size:
            y[self.rows] += self.block @ x[self.columns]
        return y

    def adjoint(self, y: Array) -> Array:
        x = self.sparse.T @ y
        if self.block.size:
            x[self.columns] += y[self.rows] @ self.block
        return x

    def all_sparse(self) -> sp.csr_array:
        if not self.block.size:
            return self.sparse
        part = sp.coo_array(self.block)
        return self.sparse + sp.csr_array((part.data, (self.rows[part.row], self.columns[part.col])), self.shape)
