"""From affine expressions to typed linear maps."""

import numpy as np

from ..linear.arrays import Array, Steps, as_indices, as_slice
from ..linear.base import LinearMap
from ..linear.composite import Block, Product, blocks_of, densified, placed
from ..linear.entries import Entries
from ..linear.maps import Gather, Sparse, gather, typed
from ..program.holders import symbols_in
from ..program.language import is_symbolic, surely
from .affine import ATOM_COLUMNS, OPERATOR_COLUMNS, Affine, summed_entries, summed_symbols
from .columns import Application, Columns


def assemble(affine: Affine, columns: Columns, width: int) -> LinearMap:
    """The linear part of an expression, as a map of all `width` variables."""
    if affine.reach == 0 and affine.selection:
        return gather(affine.selection.columns, affine.selection.values, width)
    if affine.reach == 0:
        return plain_map(*affine.triplets(), affine.size, width)
    blocks = [block for part in affine.known_and_open() for block in _blocks(part, columns, width)]
    return placed(blocks, affine.size, width)


def _blocks(affine: Affine, columns: Columns, width: int) -> list[Block]:
    (rows, places, values), blocks = affine.triplets(), []
    order = np.argsort(places, kind="stable")
    rows, places, values = rows[order], places[order], values[order]
    first = int(np.searchsorted(places, OPERATOR_COLUMNS))
    if first:
        used, local = np.unique(places[:first], return_inverse=True)
        part = densified(plain_map(rows[:first], local, values[:first], affine.size, used.size))
        blocks.append(Block(slice(0, affine.size), 1.0, part, as_slice(used)))
    while first < places.size:
        application = columns.application_at(int(places[first]))
        last = int(np.searchsorted(places, application.start + application.operator.shape[0]))
        outputs = places[first:last] - application.start
        blocks.append(_block(application, rows[first:last], outputs, values[first:last], columns, width))
        first = last
    return blocks


def _block(
    application: Application, rows: Array, outputs: Array, values: Array, columns: Columns, width: int
) -> Block:
    operator, height = application.operator, application.operator.shape[0]
    used, local = np.unique(rows, return_inverse=True)
    scale: Steps = 1.0
    if used.size == rows.size == height and isinstance(as_slice(outputs), slice):
        used, scale = rows, float(values[0]) if surely((values == values[0]).all()) else values
    else:
        operator = Product(plain_map(local, outputs, values, used.size, height), operator)

    inner = assemble(application.argument, columns, width)
    if isinstance(inner, Gather) and inner.distinct:
        if isinstance(inner.scale, np.ndarray):
            operator = Product(operator, Gather(slice(0, inner.shape[0]), inner.scale, inner.shape[0]))
        else:
            scale = scale * inner.scale
        return Block(as_slice(used), scale, operator, inner.index)
    inputs = _columns_in_use(inner)
    narrow = inner.restricted(inputs) if inputs.size < width and not symbols_in(inner) else None
    if narrow is None:
        return Block(as_slice(used), scale, Product(operator, inner), slice(0, width))
    return Block(as_slice(used), scale, Product(operator, narrow), as_slice(inputs))


def _columns_in_use(linear_map: LinearMap) -> Array:
    if isinstance(linear_map, Gather):
        return np.unique(linear_map.indices)
    if isinstance(linear_map, Sparse):
        return np.unique(linear_map.matrix.indices)
    return np.unique(np.concatenate([as_indices(block.columns) for block in blocks_of(linear_map)]))


def plain_map(rows: Array, columns: Array, values: Array, height: int, width: int) -> LinearMap:
    if is_symbolic(values):
        return Entries(*summed_symbols(rows, columns, values, (height, width)))
    if max(height, width) < 2**31:
        rows, columns = rows.astype(np.int32), columns.astype(np.int32)
    matrix = summed_entries(rows, columns, values, (height, width))
    matrix.eliminate_zeros()
    return typed(matrix)


def pulled_back(affine: Affine, weights: Array, columns: Columns) -> tuple[Array, Array]:
    """Columns and coefficients of ⟨weights, affine⟩, with every operator's adjoint applied."""
    rows, places, values = affine.triplets()
    values = values * weights[rows]
    if affine.reach == 0:
        return places, values
    while (pending := places[(places >= OPERATOR_COLUMNS) & (places < ATOM_COLUMNS)]).size:
        # Later operators read earlier ones, so the last one's weights are complete.
        start, operator, argument = columns.application_at(int(pending.max()))
        own = (places >= start) & (places < ATOM_COLUMNS)
        outputs = np.bincount(places[own] - start, values[own], operator.shape[0])
        pull = columns.product(operator, "adjoint", outputs)
        rows, inner_places, inner_values = argument.triplets()
        places = np.concatenate([places[~own], inner_places])
        values = np.concatenate([values[~own], inner_values * pull[rows]])
    return places, values
