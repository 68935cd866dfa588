"""Sparse data that depends on parameters: a fixed pattern, with symbols for its values."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linear.arrays import Array, joined
from ..linear.entries import Entries
from ..program.language import Symbolic, is_symbolic, zeros
from ..program.patterns import Pattern


class OpenSparse(Entries, Symbolic):
    ndim = 2

    @classmethod
    def at(cls, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> "OpenSparse":
        return cls(*Pattern.collected(np.asarray(rows), np.asarray(columns), values, shape))

    @property
    def T(self) -> "OpenSparse":
        return self.at(self.pattern.columns, self.pattern.rows, self.values, self.shape[::-1])

    def __add__(self, other: Any) -> "OpenSparse":
        return _total([self, other])

    def __truediv__(self, divisor: float) -> "OpenSparse":
        return OpenSparse(self.pattern, self.values / divisor)

    def toarray(self) -> Array:
        whole = zeros(self.shape[0] * self.shape[1])
        whole[self.pattern.rows * self.shape[1] + self.pattern.columns] = self.values
        return whole.reshape(self.shape).copy()


def is_sparse(value: Any) -> bool:
    return type(value) is OpenSparse or sp.issparse(value)


def triplets_of(matrix: Any) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a matrix's entries, but for those that are always zero."""
    if type(matrix) is OpenSparse:
        return matrix.pattern.rows, matrix.pattern.columns, matrix.values
    if is_symbolic(matrix):
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return rows, columns, matrix.ravel()
    stored = sp.coo_array(matrix)
    return stored.row, stored.col, stored.data


def _opened(matrix: Any) -> OpenSparse:
    return matrix if type(matrix) is OpenSparse else OpenSparse.at(*triplets_of(matrix), matrix.shape)


def _total(matrices: list[Any]) -> OpenSparse:
    rows, columns, values = (joined(list(part)) for part in zip(*map(triplets_of, matrices), strict=True))
    return OpenSparse.at(rows, columns, values, matrices[0].shape)


def _at_entries(array: Any, pattern: Pattern) -> Any:
    """A number that has been spread over a huge shape is never written out."""
    if is_symbolic(array) and array.node.op == "broadcast":
        array = type(array)(array.recorder, array.node.args[0])
    if not array.shape:
        return array
    return np.broadcast_to(array, pattern.shape)[pattern.rows, pattern.columns]


def sparse_value(kind: str, node: Any, args: list[Any]) -> Any:
    """The value of an atom of this class, if it can be had without a dense copy of any sparse matrix."""
    sparse = [is_sparse(arg) and arg.ndim == 2 for arg in args]
    if kind == "diag_vec":
        each = np.arange(args[0].size)
        return OpenSparse.at(each + max(-node.k, 0), each + max(node.k, 0), args[0].ravel(), node.shape)
    if not any(sparse):
        return None
    first, other = _opened(args[sparse.index(True)]), args[-1 if sparse[0] else 0]
    if kind == "MulExpression" and all(sparse):
        product = first.after(_opened(other))
        return OpenSparse(product.pattern, product.values)
    if kind == "MulExpression" and other.ndim == 1 and not is_sparse(other):
        return first.apply(other) if sparse[0] else first.adjoint(other)
    if kind == "transpose" and node.axes is None:
        return first.T
    if first.shape != node.shape:
        return None
    if kind == "NegExpression" or kind.endswith("_wrap"):
        return first / (-1.0 if kind == "NegExpression" else 1.0)
    if kind == "AddExpression" and all(sparse) and all(arg.shape == node.shape for arg in args):
        return _total(args)
    if (kind == "multiply" or (kind == "DivExpression" and sparse[0])) and not is_sparse(other):
        factors = _at_entries(other, first.pattern)
        return OpenSparse(first.pattern, first.values * (factors if kind == "multiply" else 1 / factors))
    return None
