"""A typed map with its rows and columns scaled, keeping its type where it can."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .arrays import Array, uniform
from .base import LinearMap
from .composite import Block, Blocks, Product, placed
from .entries import Entries
from .implicit import Convolution, Stencil
from .maps import Dense, Gather, Sparse, gather


def scaled_map(linear_map: LinearMap, left: Array, right: Array) -> LinearMap:
    """diag(left) · map · diag(right)."""
    if isinstance(linear_map, Gather):
        return gather(linear_map.indices, left * linear_map.scales * right[linear_map.index], right.size)
    if isinstance(linear_map, Sparse):
        matrix = linear_map.matrix
        data = matrix.data * right[matrix.indices] * left.repeat(np.diff(matrix.indptr))
        return Sparse(sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape))
    if isinstance(linear_map, Entries):
        return linear_map.scaled(left, right)
    if isinstance(linear_map, Dense):
        return Dense(linear_map.array * right * left[:, None])
    if isinstance(linear_map, Blocks):
        blocks = [
            Block(rows, 1.0, scaled_map(part, scale * left[rows], right[columns]), columns)
            for rows, scale, part, columns in linear_map.blocks
        ]
        return replace(linear_map, blocks=blocks)
    used = linear_map.column_squares(np.ones(left.size)) > 0
    inner, outer = uniform(right[used]), uniform(left)
    if isinstance(inner, np.ndarray):
        linear_map, inner = Product(linear_map, Gather(slice(0, right.size), right, right.size)), 1.0
    if isinstance(linear_map, Stencil) and not isinstance(outer, np.ndarray):
        return replace(linear_map, taps=linear_map.taps * (inner * outer))
    if isinstance(linear_map, Convolution) and not isinstance(outer, np.ndarray):
        return replace(linear_map, kernel=linear_map.kernel * (inner * outer))
    whole = Block(slice(0, left.size), inner * outer, linear_map, slice(0, right.size))
    return placed([whole], left.size, right.size)
