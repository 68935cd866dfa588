"""From typed maps to an explicit matrix, for the methods that factorise."""

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Index, as_slice, places_of
from .base import LinearMap
from .composite import Block, Blocks, blocks_of, is_dense, stacked
from .maps import Dense, Gather, Sparse
from .matrix import Matrix


def explicit(maps: list[LinearMap], width: int) -> Matrix:
    """The maps one above another. Dense parts that fill most of their rows and columns stay dense."""
    if maps and all(isinstance(part, Sparse | Gather) for part in maps):
        return Matrix(_piled([part.sparse() for part in maps], width))
    whole = stacked(maps, width)
    blocks, height = blocks_of(whole), whole.shape[0]
    dense = [block for block in blocks if is_dense(block.map)]
    if dense:
        rows = _union([block.rows for block in dense], height)
        columns = _union([block.columns for block in dense], width)
    if not dense or sum(block.map.entries for block in dense) < 0.3 * rows.size * columns.size:
        return Matrix(Blocks(blocks, height, width).sparse())

    rest = Blocks([block for block in blocks if not is_dense(block.map)], height, width).sparse().tocoo()
    row_place, column_place = places_of(rows, height), places_of(columns, width)
    crossing = (row_place[rest.row] >= 0) & (column_place[rest.col] >= 0)
    inside = [
        Block(as_slice(row_place[block.rows]), block.scale, block.map, as_slice(column_place[block.columns]))
        for block in dense
    ]
    if len(inside) == 1 and not crossing.any() and _is_plain(inside[0]):
        array = inside[0].map.dense()
    else:
        array = Blocks(inside, rows.size, columns.size).dense()
        array[row_place[rest.row[crossing]], column_place[rest.col[crossing]]] += rest.data[crossing]
    outside = (rest.data[~crossing], (rest.row[~crossing], rest.col[~crossing]))
    return Matrix(sp.csr_array(outside, (height, width)), array, rows, columns)


def explicit_square(quadratic: LinearMap | None) -> Array | sp.csr_array | None:
    """A Form's quadratic as an array or a sparse matrix, whichever is smaller."""
    if quadratic is None:
        return None
    return quadratic.dense() if is_dense(quadratic) else quadratic.sparse()


def _union(parts: list[Index], size: int) -> Array:
    used = np.zeros(size, dtype=bool)
    for part in parts:
        used[part] = True
    return np.flatnonzero(used)


def _is_plain(block: Block) -> bool:
    in_order = isinstance(block.rows, slice) and isinstance(block.columns, slice)
    return in_order and isinstance(block.map, Dense) and bool(np.all(block.scale == 1))


def _piled(parts: list[sp.csr_array], width: int) -> sp.csr_array:
    if len(parts) == 1:
        return parts[0]
    counts = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    data, indices = np.concatenate([p.data for p in parts]), np.concatenate([p.indices for p in parts])
    return sp.csr_array((data, indices, np.cumsum(counts)), (counts.size - 1, width))
