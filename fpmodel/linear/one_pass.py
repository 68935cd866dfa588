"""Computes Lᵀ φ(L x) while reading a large dense L from memory once, not twice."""

from collections.abc import Callable

import numpy as np

from .arrays import Array
from .base import LinearMap
from .composite import Block, blocks_of
from .maps import Dense

# A strip stays in the cache between its two products. Smaller arrays stay there whole.
STRIP_ENTRIES, FEWEST_ENTRIES = 250_000, 8_000_000


def there_and_back(
    linear_map: LinearMap, x: Array, turn: Callable[[slice, Array], Array]
) -> tuple[Array, Array]:
    """L x and Lᵀ φ(L x). `turn(rows, values)` gives φ on any run of rows, so φ must act entry by entry."""
    height, blocks = linear_map.shape[0], blocks_of(linear_map)
    if linear_map.entries < FEWEST_ENTRIES or len(blocks) != 1 or not _is_row_major(blocks[0], height):
        image = linear_map.apply(x)
        return image, linear_map.adjoint(turn(slice(0, height), image))
    _, scale, part, columns = blocks[0]
    array, scales, inputs = part.dense(), np.broadcast_to(scale, height), x[columns]
    image, total, pull = np.empty(height), np.zeros(inputs.size), np.zeros(x.size)
    step = max(1, STRIP_ENTRIES // inputs.size)
    for top in range(0, height, step):
        strip = slice(top, min(top + step, height))
        image[strip] = scales[strip] * (array[strip] @ inputs)
        total += (scales[strip] * turn(strip, image[strip])) @ array[strip]
    pull[columns] = total
    return image, pull


def _is_row_major(block: Block, height: int) -> bool:
    whole = isinstance(block.rows, slice) and block.map.shape[0] == height
    return whole and isinstance(block.map, Dense) and block.map.array.flags.c_contiguous
