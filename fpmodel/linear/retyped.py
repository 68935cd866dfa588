"""The cheapest type for a map that was built before its numbers were known."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .arrays import Array, uniform
from .base import LinearMap
from .composite import Block, Blocks, Product, densified, placed
from .entries import Entries
from .maps import Dense, Gather, Sparse, typed


def is_mostly_zero(matrix: Array) -> bool:
    sample = matrix[:: max(1, len(matrix) // 16)]
    return all(np.count_nonzero(part) < 0.1 * part.size for part in (sample, matrix))


def sparse_map(values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> LinearMap:
    """From rows in compressed form, whose values may be zero."""
    kind = np.int32 if max(*shape, values.size) < 2**31 else np.int64
    matrix = sp.csr_array((np.array(values), columns.astype(kind), starts.astype(kind)), shape)
    matrix.eliminate_zeros()
    return densified(typed(matrix))


def retyped(linear_map: LinearMap) -> LinearMap:
    """As a reading of these numbers would have made it."""
    if isinstance(linear_map, Entries):
        pattern = linear_map.pattern
        return sparse_map(linear_map.values, pattern.columns, pattern.starts, pattern.shape)
    if isinstance(linear_map, Dense) and is_mostly_zero(linear_map.array):
        return Sparse(sp.csr_array(linear_map.array))
    if isinstance(linear_map, Dense) and not linear_map.array.flags.forc:
        return Dense(np.ascontiguousarray(linear_map.array))
    if isinstance(linear_map, Gather) and isinstance(linear_map.scale, np.ndarray):
        return replace(linear_map, scale=uniform(linear_map.scale))
    if isinstance(linear_map, Product):
        return Product(retyped(linear_map.outer), retyped(linear_map.inner))
    if isinstance(linear_map, Blocks):
        blocks = [
            Block(rows, uniform(scale) if isinstance(scale, np.ndarray) else scale, retyped(part), columns)
            for rows, scale, part, columns in linear_map.blocks
        ]
        return placed(blocks, *linear_map.shape)
    return linear_map
