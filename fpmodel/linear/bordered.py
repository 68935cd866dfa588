"""Factorises a quasi-definite matrix by its Layout: the sparse part, then the core, with pivoting."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from .arrays import Array, as_slice, crossing, places_of
from .kkt_dense import BlockGram
from .layout import Layout
from .ldl import compressed


class InversePart:
    """Some rows and columns of the sparse part's inverse, which the responses to the probes hold."""

    def __init__(self, pattern: sp.csr_array, places: Array) -> None:
        self.matrix, self.places = pattern, places

    def of(self, responses: Array) -> sp.csr_array:
        self.matrix.data = responses[self.places]
        return self.matrix


class AllSparse:
    gram: BlockGram | None = None

    def __init__(self, layout: Layout, constant: Array, block: Array) -> None:
        assert layout.analysis is not None
        self.values, self.fixed = np.empty(layout.pattern.near.size), block.size + constant.size
        self.values[: block.size].reshape(block.shape)[:] = block
        self.values[block.size : self.fixed] = constant
        self.factors = layout.analysis.factors()
        self.solve = self.factors.solve

    def factor(self, varying: Array) -> None:
        self.values[self.fixed :] = varying
        self.factors.factor(self.values)


class Bordered:
    gram: BlockGram | None = None

    def __init__(self, layout: Layout, constant: Array, block: Array) -> None:
        (size, near, far, many, few), self.core, self.rest = layout.pattern, layout.core, layout.rest
        order, self.layout = self.core.size, layout
        place = np.empty(size, dtype=np.intp)
        place[self.core], place[self.rest] = np.arange(order), np.arange(order, size)
        low, high = place[near], place[far]
        low, high = np.minimum(low, high), np.maximum(low, high)
        slots = low * order + high
        self.ends = [order**2] * 3
        if layout.analysis is not None:
            self.factors = layout.analysis.factors()
            outside = low >= order
            border = ~outside & (high >= order)
            self.ends[1] += int(np.count_nonzero(outside))
            slots[outside] = np.arange(*self.ends[:2])
            slots[border] = self.ends[1] + self._lay_border(high[border] - order, low[border])
            self.ends[2] = self.ends[1] + self.border.size
        self.constant = np.bincount(slots[: constant.size], constant, self.ends[2]).astype(float, copy=False)
        self.slots = slots[constant.size :].copy()

        inside, self.few = layout.is_core[many], place[few]
        self.constant[place[many[inside], None] * order + self.few] += block[inside]
        self.block = block[as_slice(np.flatnonzero(~inside))]
        if self.block.size:
            self._lay_block()

    def _lay_border(self, outer: Array, inner: Array) -> Array:
        """The border joins the core with the ports that the pattern's entries touch."""
        self.ports, labels = self.layout.ports, self.layout.labels
        parts = sp.csr_array(
            (np.ones(labels.size), labels, np.arange(labels.size + 1)), (labels.size, self.rest.size)
        )
        self.inverse = parts @ parts.T
        touching = np.bincount(outer, minlength=self.rest.size) > 0
        self.touching, port = np.flatnonzero(touching), (np.cumsum(touching) - 1)[outer]
        self.among_touching = self._part_of_inverse(self.touching, self.touching)
        linked = np.bincount(inner, minlength=self.core.size) > 0
        self.linked, link = np.flatnonzero(linked), (np.cumsum(linked) - 1)[inner]
        shape = self.touching.size, self.linked.size
        self.border: Any
        if outer.size >= 0.05 * shape[0] * shape[1]:
            self.border = np.zeros(shape)
            return port * shape[1] + link
        self.border, places = compressed(port, link, shape)
        return places

    def _lay_block(self) -> None:
        tall = self.ports[: len(self.block)]
        self.tall, self.gram = as_slice(tall), BlockGram(self.block)
        self.among_tall = self._part_of_inverse(tall, tall)
        self.across = self._part_of_inverse(tall, self.touching)

    def _part_of_inverse(self, rows: Array, columns: Array) -> InversePart:
        port = places_of(self.ports, self.rest.size)
        part = self.inverse[port[rows]][:, port[columns]]
        probes = self.layout.colours[port[columns]][part.indices]
        return InversePart(part, probes * self.rest.size + np.repeat(rows, np.diff(part.indptr)))

    def factor(self, varying: Array) -> None:
        values = self.constant.copy()
        np.add.at(values, self.slots, varying)
        order = self.core.size
        half = values[: order**2].reshape(order, order)
        core = half + half.T
        diagonal = core.reshape(-1)[:: order + 1]
        diagonal *= 0.5
        if self.rest.size:
            self.factors.factor(values[self.ends[0] : self.ends[1]])
            self._pass_on(core, values[self.ends[1] :].copy())
        if order:
            diagonal *= 1 + 2e-15
            # Pivoting compares entries, so rows with large diagonals are first brought to unit size.
            self.scale = np.maximum(np.abs(diagonal), 1.0) ** -0.5
            core *= self.scale
            core *= self.scale[:, None]
            self.lu, self.pivots, _ = lapack.dgetrf(core.T, overwrite_a=True)

    def _pass_on(self, core: Array, border: Array) -> None:
        """Makes the core its Schur complement."""
        responses = np.concatenate([self.factors.solve(probe) for probe in self._probes])
        if isinstance(self.border, np.ndarray):
            self.border = border.reshape(self.border.shape)
        else:
            self.border.data = border
        self._back = self.border.T
        passed = self._back @ (self.among_touching.of(responses) @ self.border)
        core[crossing(self.linked, self.linked)] -= passed.toarray() if sp.issparse(passed) else passed
        if self.gram:
            mixed = (self.across.of(responses) @ self.border).T @ self.block
            core[crossing(self.linked, self.few)] -= mixed
            core[crossing(self.few, self.linked)] -= mixed.T
            weights = self.among_tall.of(responses)
            if weights.nnz == len(self.block):  # a diagonal, and all of one sign
                gram = np.sign(weights.data.sum()) * self.gram(np.abs(weights.data))
            else:
                gram = self.gram.coupled(weights)
            core[crossing(self.few, self.few)] -= gram

    @cached_property
    def _probes(self) -> Array:
        colours = self.layout.colours
        probes = np.zeros((colours.max(initial=0) + 1, self.rest.size))
        probes[colours, self.ports] = 1.0
        return probes

    def _solve_core(self, right: Array) -> Array:
        return self.scale * lapack.dgetrs(self.lu, self.pivots, self.scale * right, overwrite_b=True)[0]

    def solve(self, right: Array) -> Array:
        if not self.rest.size:
            return self._solve_core(right) if right.size else right
        outer, found = right[self.rest], np.empty(right.size)
        first = self.factors.solve(outer)
        inner = right[self.core]
        inner[self.linked] -= self._back @ first[self.touching]
        if self.block.size:
            inner[self.few] -= first[self.tall] @ self.block
        found[self.core] = inner = self._solve_core(inner)
        outer[self.touching] -= self.border @ inner[self.linked]
        if self.block.size:
            outer[self.tall] -= self.block @ inner[self.few]
        found[self.rest] = self.factors.solve(outer)
        return found


def symmetric_factors(layout: Layout, constant: Array, block: Array) -> AllSparse | Bordered:
    """The pattern's first entries have `constant` values, and `factor` takes those of the others."""
    return (AllSparse if layout.method == "sparse" else Bordered)(layout, constant, block)
