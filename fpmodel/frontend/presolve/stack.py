"""All the rows of a Form as one matrix, and combinations of them that keep large dense parts as they are."""

import numpy as np
import scipy.sparse as sp

from ...form.form import Form
from ...functions.sets import Box, Zero
from ...functions.singular import OfSingularValues
from ...functions.symmetric import OfEigenvalues
from ...functions.total_variation import TotalVariation
from ...linear.arrays import Array, as_indices, as_slice, places_of, uniform
from ...linear.base import LinearMap
from ...linear.composite import Block, Product, blocks_of, densified, placed
from ...linear.maps import Dense, Gather, Sparse, typed
from ..affine import clean_product


class Stack:
    """The terms' rows, and below them a row for each variable, which holds its bounds.

    They are `sparse` plus the `blocks` that keep a type. A constraint's rows lie between `low` and `high`.
    """

    def __init__(self, form: Form) -> None:
        self.form, self.height, size = form, form.offset.size, form.size
        self.offset = np.concatenate([form.offset, np.zeros(size)])
        self.low = np.concatenate([np.full(self.height, np.nan), form.lower])
        self.high = np.concatenate([np.full(self.height, np.nan), form.upper])
        # Variables that no reduction may remove, and rows whose entries are all in `sparse`.
        self.protected, self.plain = np.zeros(size, dtype=bool), np.ones(self.offset.size, dtype=bool)
        self.entangled = np.zeros(size, dtype=bool)  # in a function whose prox is worth keeping direct
        self.blocks: list[Block] = []
        parts = []
        for term, rows in zip(form.terms, form.slices, strict=True):
            function, blocks = term.function, blocks_of(term.map)
            if isinstance(function, Box | Zero):
                self.low[rows], self.high[rows] = (
                    (function.lower, function.upper) if isinstance(function, Box) else (0, 0)
                )
            plain = [block for block in blocks if isinstance(block.map, Sparse | Gather)]
            parts.append(placed(plain, function.size, size).sparse())
            if isinstance(function, OfEigenvalues | OfSingularValues | TotalVariation):
                self.entangled[parts[-1].indices] = True
            for block in blocks:
                if not isinstance(block.map, Sparse | Gather):
                    self.blocks.append(block._replace(rows=as_indices(block.rows) + rows.start))
                    self.protected[block.columns], self.plain[self.blocks[-1].rows] = True, False
        self.sparse = sp.vstack([*parts, sp.eye_array(size, format="csr")], format="csr")
        self.sparse.eliminate_zeros()
        self.protected |= self.entangled
        self.lengths = np.diff(self.sparse.indptr)
        self.row_of_entry = np.repeat(np.arange(self.lengths.size), self.lengths)
        self.coupled = form.quadratic.diagonal() != 0 if form.quadratic else np.zeros(size, dtype=bool)

    def entries_in(self, columns: Array) -> tuple[Array, Array, Array]:
        """The terms' rows, columns and values of the entries in the marked columns."""
        end = self.sparse.indptr[self.height]
        chosen = np.flatnonzero(columns[self.sparse.indices[:end]])
        return self.row_of_entry[chosen], self.sparse.indices[chosen], self.sparse.data[chosen]

    def picking(self, rows: Array, factors: Array | float = 1.0) -> sp.csr_array:
        """The mixing whose rows are multiples of these."""
        return sp.csr_array(
            (factors * np.ones(rows.size), rows, np.arange(rows.size + 1)), (rows.size, self.offset.size)
        )

    def mixed(self, mixing: sp.csr_array, kept: Array) -> LinearMap:
        """mixing · rows, on the kept columns, which include all the blocks'."""
        sparse = clean_product(mixing, self.sparse)
        sparse = sparse if kept.size == self.form.size else sparse[:, kept]
        sparse.eliminate_zeros()
        place, blocks = places_of(kept, self.form.size), list[Block]()
        for block in self.blocks:
            if (part := mixing[:, block.rows]).nnz:
                _add_block(blocks, _mixed_block(part, block._replace(columns=as_slice(place[block.columns]))))
        if not blocks:
            return densified(typed(sparse))
        if sparse.nnz:
            blocks.append(Block(slice(0, sparse.shape[0]), 1.0, typed(sparse), slice(0, kept.size)))
        return placed(blocks, *sparse.shape)


def _mixed_block(mixing: sp.csr_array, block: Block) -> Block:
    rows = np.flatnonzero(np.diff(mixing.indptr))
    factors = mixing.data * (
        block.scale[mixing.indices] if isinstance(block.scale, np.ndarray) else block.scale
    )
    if rows.size == mixing.nnz == mixing.shape[1] and isinstance(as_slice(mixing.indices), slice):
        return Block(as_slice(rows), uniform(factors), block.map, block.columns)
    left = sp.csr_array((factors, mixing.indices, mixing.indptr), mixing.shape)[rows]
    if isinstance(block.map, Dense):
        full = left.nnz > 0.1 * rows.size * left.shape[1]
        return Block(
            as_slice(rows), 1.0, Dense((left.toarray() if full else left) @ block.map.array), block.columns
        )
    return Block(as_slice(rows), 1.0, Product(typed(left), block.map), block.columns)


def _add_block(blocks: list[Block], new: Block) -> None:
    """Two multiples of one map in one place become one."""
    for number, old in enumerate(blocks):
        places = (old.rows, new.rows), (old.columns, new.columns)
        if old.map is new.map and all(np.array_equal(as_indices(a), as_indices(b)) for a, b in places):
            blocks[number] = old._replace(scale=old.scale + new.scale)
            return
    blocks.append(new)
