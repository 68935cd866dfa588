"""Array types and the few array helpers that every layer shares."""

from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..program.language import is_symbolic, number, root

Array = NDArray[Any]
Index = Array | slice
Steps = Array | float

EPSILON = 2.0**-52


def norm(vector: Array) -> float:
    return root(vector @ vector)


def largest(vector: Array) -> float:
    """The largest magnitude; zero for an empty vector."""
    return number(np.abs(vector).max()) if vector.size else 0.0


def as_slice(index: Array) -> Index:
    """A slice where the indices are consecutive, since slices index without copying."""
    if index.size and index[-1] - index[0] == index.size - 1 and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def crossing(rows: Array, columns: Array) -> tuple[Index, Index]:
    """The key for these rows and columns of a matrix, with slices where it can have them."""
    down, along = as_slice(rows), as_slice(columns)
    return (down, along) if slice in (type(down), type(along)) else (rows[:, None], columns)


def as_indices(index: Index) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def places_of(chosen: Array, size: int) -> Array:
    """For each of `size` indices, its place among the chosen ones; −1 for the others."""
    places = np.full(size, -1)
    places[chosen] = np.arange(chosen.size)
    return places


def consecutive(sizes: list[int]) -> list[slice]:
    """Where vectors of these sizes lie, end to end."""
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def joined(vectors: list[Array]) -> Array:
    """The vectors end to end; a single one is not copied."""
    if len(vectors) == 1:
        return vectors[0]
    return np.concatenate(vectors) if vectors else np.zeros(0)


def sparse_of(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> sp.csr_array:
    """Entries at one place add up. SciPy's own checks take longer than sorting a few entries does."""
    if 0 < values.size < 2000:
        keys = rows.astype(np.int64) * shape[1] + columns
        keys = keys[order := keys.argsort()]
        if (keys[1:] > keys[:-1]).all():
            starts = keys.searchsorted(shape[1] * np.arange(shape[0] + 1)).astype(columns.dtype)
            return sp.csr_array((values[order], columns[order], starts), shape)
    return sp.csr_array((values, (rows, columns)), shape)


def uniform(vector: Array) -> Steps:
    """One number in place of a vector of equal entries, which spares a pass wherever it is used."""
    if is_symbolic(vector):
        return vector
    return (
        float(vector[0])
        if vector.size and vector[0] == vector[-1] and (vector == vector[0]).all()
        else vector
    )
