"""One step of the presolve: the smaller Form, and the way back from its solution."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...form.form import Form, Term
from ...functions.base import Function
from ...linear.arrays import EPSILON, Array, as_indices, as_slice, places_of
from ...linear.base import LinearMap
from ...linear.composite import blocks_of, placed
from ...linear.maps import Sparse
from ..affine import unless_cancelled
from .stack import Stack


class Reduction:
    """Built term by term, and then `finished`. Multipliers are those of the terms' rows and then the bounds'.

    The variables that are `gone` must cancel from each new row. Their own rows in the stack are measured from
    their `anchors`, and `restore` gives their distances from those, from the rows' values with them there.
    """

    def __init__(self, stack: Stack, gone: Array, anchors: Array, restore: Callable[[Array], Array]) -> None:
        self.stack, self.outer, self.gone, self.restore = stack, stack.form, gone, restore
        self.kept = np.flatnonzero(places_of(gone, self.outer.size) < 0)
        self.centre = np.zeros(self.outer.size) if self.outer.centre is None else self.outer.centre.copy()
        self.centre[gone] = anchors
        self.offset = stack.offset.copy()
        self.offset[stack.height + gone] = -anchors
        self.gradient = self.outer.linear + self.outer.bend(self.centre)
        # The multiple of each row that joins the objective, where it cancels the cost of what is gone.
        self.tilt = np.zeros(stack.offset.size)
        self.terms: list[Term] = []
        self.sources: list[list[int]] = []  # for each new term, the outer ones in it
        self._mixings: list[sp.csr_array] = []

    def add(self, function: Function, mixing: sp.csr_array, sizes: Array | None = None) -> None:
        if function.size:
            offset = unless_cancelled(mixing @ self.offset, abs(mixing) @ np.abs(self.offset), EPSILON)
            self._append(Term(function, self.stack.mixed(mixing, self.kept), offset, sizes), mixing)

    def _append(self, term: Term, mixing: sp.csr_array) -> None:
        used = np.bincount(mixing.indices, minlength=self.offset.size)
        self.sources.append([k for k, rows in enumerate(self.outer.slices) if used[rows].any()])
        self.terms.append(term)
        self._mixings.append(mixing)

    def carry(
        self, dropped: Array, additions: sp.csr_array | None = None, terms: list[Term] | None = None
    ) -> None:
        """The outer terms, or others in their places, less the marked rows, plus multiples of rows."""
        for term, part in zip(terms or self.outer.terms, self.outer.slices, strict=True):
            own = np.flatnonzero(~dropped[part])
            mixing = self.stack.picking(own + part.start)
            added = None if additions is None else additions[own + part.start]
            if added is not None and added.nnz:
                mixing = mixing + added
            elif own.size == term.function.size:
                self._append(replace(term, map=self._narrowed(term.map)), mixing)
                continue
            function = term.function
            function = (
                function if own.size == function.size else function.take(own[: own.size // function.width])
            )
            self.add(function, mixing, None if term.sizes is None else term.sizes[own])

    def _narrowed(self, linear_map: LinearMap) -> LinearMap:
        narrow = linear_map.restricted(self.kept) if self.gone.size else linear_map
        assert narrow is not None
        return narrow

    def finished(self, keeps_quadratic: bool = True) -> "Reduction":
        outer, kept, tilt = self.outer, self.kept, self.tilt[: self.stack.height]
        linear, constant = outer.linear, outer.quadratic_value(self.centre, self.gradient)
        if self.tilt.any():
            linear = unless_cancelled(linear + outer.adjoint(tilt), np.abs(linear))
            constant += float(self.tilt @ self._rows_at(self.centre))
        quadratic = None
        if outer.quadratic and keeps_quadratic:
            quadratic = _on_columns(outer.quadratic, kept, outer.size)
        centre = None if outer.centre is None else self.centre[kept]
        bounds = outer.lower[kept], outer.upper[kept]
        self.form = Form(
            linear[kept], outer.curvature[kept], quadratic, *bounds, constant, self.terms, centre
        )
        # Where a positive multiplier goes, and where a negative one does.
        whole = sp.vstack([*self._mixings, self.stack.picking(self.stack.height + kept)], format="csr")
        self.upwards = self.downwards = whole
        del self.stack, self._mixings
        return self

    def _rows_at(self, x: Array) -> Array:
        return np.concatenate([self.outer.apply(x), x]) + self.offset

    def values(self, x: Array) -> Array:
        whole = self.centre.copy()
        whole[self.kept] = x
        if self.gone.size:
            whole[self.gone] += self.restore(self._rows_at(whole))
        return whole

    def multipliers(self, y: Array) -> Array:
        return np.maximum(y, 0.0) @ self.upwards + np.minimum(y, 0.0) @ self.downwards + self.tilt


def _on_columns(quadratic: LinearMap, kept: Array, size: int) -> LinearMap:
    """A quadratic's sparse blocks may span variables that they do not touch."""
    place, blocks = places_of(kept, size), []
    for block in blocks_of(quadratic):
        own = place[as_indices(block.columns)]
        part = block.map if (own >= 0).all() else Sparse(block.map.sparse()[own >= 0][:, own >= 0])
        blocks.append(block._replace(rows=as_slice(own[own >= 0]), map=part, columns=as_slice(own[own >= 0])))
    return placed(blocks, kept.size, kept.size)
