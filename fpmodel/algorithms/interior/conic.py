"""The cone program that a Form expands into."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...form.form import Form
from ...linear.arrays import Array, joined, places_of, sparse_of
from ...linear.explicit import explicit_square
from ...linear.matrix import Matrix
from ...program.language import number, possibly, settled, variable, zeros
from .graph import Graph, Pile, Rows, unknowns_at
from .hypograph import Exponential, Geometric
from .lorentz import Lorentz
from .orthant import Barrier, Orthant
from .rules import bound_rows, expand
from .semidefinite import Semidefinite


@dataclass(eq=False, repr=False)
class Conic:
    """Minimise q·x + ½ curvature·x² + ½ xᵀPx + ½ softness·z² subject to G x + h + softness·z = s ∈ cones.

    z is the multiplier, and s is zero on the first `equalities` rows. P covers the leading unknowns only.
    """

    q: Array
    curvature: Array
    P: Any
    G: Any  # a Matrix, or in a recorded program Entries
    h: Array
    softness: Array
    equalities: int
    cones: list[Barrier]
    system: Any = None  # of a step, once it has been analysed


class Expansion:
    """A Form's `conic` program, whose unknowns are x − `origin` and then the auxiliary ones.

    Its rows are `selection` · (u, x, auxiliaries) + constants.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self.arguments = arguments = form.offset.size
        graph = Graph(arguments + form.size)
        readings = []
        for term, rows in zip(form.terms, form.slices, strict=True):
            u = unknowns_at(term.function.groups(np.arange(rows.start, rows.stop)))
            readings.append(expand(graph, term.function, u))
        own = len(graph.written)
        fixed = self._to_substitute(graph)
        self.fixed = np.flatnonzero(fixed)
        loose = ~fixed if self.fixed.size else slice(None)
        x = unknowns_at(np.arange(arguments, arguments + form.size))
        bound_rows(graph, x[loose], form.lower[loose], form.upper[loose])
        self.origin = np.where(fixed, form.lower, 0.0)

        places, equalities, cones = _arrange(graph)
        height = sum(pile.size for pile in graph.piles.values())

        def located(rows: Rows) -> Array:
            return places[rows.kind][rows.numbers]

        self.readings = [None if rows is None else located(rows).ravel() for rows in readings]
        self.selection = self._selection(*graph.entries(places), (height, graph.unknowns))
        self.term_constants, constants, softness = zeros(height), zeros(height), np.zeros(height)
        for place, (written, value) in enumerate(graph.written):
            if isinstance(value.constant, np.ndarray) or possibly(value.constant):
                (self.term_constants if place < own else constants)[located(written)] += value.constant
        for soft in graph.soft:
            softness[located(soft)] = 1.0
        self.cost = graph.cost_vector()
        self.conic = self._program(settled(constants + self.term_constants), softness, equalities, cones)

    def _to_substitute(self, graph: Graph) -> Array:
        """The fixed variables, unless that could break up a matrix variable."""
        return (self.form.lower == self.form.upper) & all(not kind.startswith("semi") for kind in graph.piles)

    def _selection(self, rows: Array, unknowns: Array, values: Array, shape: tuple[int, int]) -> Any:
        return sparse_of(rows, unknowns, values, shape)

    def _matrices(self) -> tuple[Any, Any, Any]:
        """L, G and P."""
        form = self.form
        L = form.matrix if form.terms else Matrix(sp.csr_array((0, form.size)))
        return L, _composed(self.selection, L), explicit_square(form.quadratic)

    def _program(self, constants: Array, softness: Array, equalities: int, cones: list[Barrier]) -> Conic:
        form, arguments, n = self.form, self.arguments, self.form.size
        L, G, P = self._matrices()
        q, curvature = variable(self.cost[arguments:].copy()), zeros(G.shape[1])
        q[:n] += form.linear
        if self.cost[:arguments].any():
            q[:n] += L.adjoint(self.cost[:arguments])
        curvature[:n] = form.curvature
        h = constants + self.selection @ np.concatenate([form.offset, np.zeros(q.size)])
        self.constant = form.quadratic_value(np.zeros(n)) + number(self.cost[:arguments] @ form.offset)
        if self.fixed.size:
            self.constant += float((q[:n] + 0.5 * form.curvature * self.origin) @ self.origin)
            h += G.apply(np.concatenate([self.origin, np.zeros(q.size - n)]))
            loose = np.ones(q.size)
            loose[self.fixed] = 0.0
            if P is not None:
                pull = P @ self.origin
                q[:n] += pull
                self.constant += 0.5 * float(pull @ self.origin)
                P = scaled_square(P, loose[:n])
            q *= loose
            curvature[self.fixed] = 1.0
            G.sparse.data *= loose[G.sparse.indices]
            G.sparse.eliminate_zeros()
            G.block *= loose[G.columns]
        return Conic(settled(q), settled(curvature), P, G, h, softness, equalities, cones)


def scaled_square(P: Any, scale: Array) -> Any:
    """diag(scale) · P · diag(scale), as a new matrix."""
    if isinstance(P, np.ndarray):
        return P * scale * scale[:, None]
    data = P.data * scale[P.indices] * np.repeat(scale, np.diff(P.indptr))
    return sp.csr_array((data, P.indices.copy(), P.indptr.copy()), P.shape)


def _composed(selection: sp.csr_array, L: Matrix) -> Matrix:
    """selection · (L above the identity), in arrays of its own."""
    arguments, sparse = L.shape[0], L.sparse
    width = selection.shape[1] - arguments
    each = np.arange(width + 1, dtype=sparse.indices.dtype)
    data = np.concatenate([sparse.data, np.ones(width)])
    layout = (
        np.concatenate([sparse.indices, each[:-1]]),
        np.concatenate([sparse.indptr[:-1], sparse.nnz + each]),
    )
    product = selection @ sp.csr_array((data, *layout), (arguments + width, width))
    if not L.block.size:
        return Matrix(product)
    place = places_of(L.rows, selection.shape[1])
    entries = np.flatnonzero(place[selection.indices] >= 0)
    rows, sources = selection.indptr.searchsorted(entries, "right") - 1, place[selection.indices[entries]]
    if (rows[1:] > rows[:-1]).all():
        in_order = np.array_equal(sources, np.arange(L.rows.size))
        block = (L.block if in_order else L.block[sources]) * selection.data[entries, None]
    else:
        rows, targets = np.unique(rows, return_inverse=True)
        block = (
            sp.csr_array((selection.data[entries], (targets, sources)), (rows.size, L.rows.size)) @ L.block
        )
    # A row that mixes arguments may have sparse entries inside the block.
    row_place, column_place = places_of(rows, product.shape[0]), places_of(L.columns, width)
    down, along = np.repeat(row_place, np.diff(product.indptr)), column_place[product.indices]
    if (crossing := (down >= 0) & (along >= 0)).any():
        block[down[crossing], along[crossing]] += product.data[crossing]
        product.data[crossing] = 0.0
        product.eliminate_zeros()
    return Matrix(product, block, rows, L.columns) if rows.size else Matrix(product)


def _arrange(graph: Graph) -> tuple[dict[str, Array], int, list[Barrier]]:
    """Where each pile's rows go, the number of equalities, and the cones that follow them."""
    places, cones, equalities, start = {}, [], 0, 0
    for kind in sorted(graph.piles, key=lambda kind: (kind != "zero", kind != "nonnegative")):
        pile = graph.piles[kind]
        rows, order = slice(start, start + pile.size), np.arange(pile.size)
        if kind == "zero":
            equalities = pile.size
        elif pile.size:
            cone, order = _cone_of(kind, pile, rows)
            cones.append(cone)
        places[kind], start = start + order, rows.stop
    return places, equalities, cones


def _cone_of(kind: str, pile: Pile, rows: slice) -> tuple[Barrier, Array]:
    """The cone, and the place in it of each of the pile's rows."""
    if kind == "nonnegative":
        return Orthant(rows), np.arange(pile.size)
    width = pile.shapes[0][0]
    counts = [int(np.prod(shape[1:])) for shape in pile.shapes]
    ends = np.cumsum(counts).tolist()
    members = [np.arange(end - count, end) for count, end in zip(counts, ends, strict=True)]
    if kind == "second-order":
        owners = [np.tile(some, shape[0] - 1) for some, shape in zip(members, pile.shapes, strict=True)]
        order, start = [], ends[-1]
        for heads, tails in zip(members, owners, strict=True):
            order += [heads, np.arange(start, start + tails.size)]
            start += tails.size
        return Lorentz(rows, ends[-1], joined(owners)), joined(order)
    entry = np.arange(width)[:, None]
    if kind.startswith("semidefinite"):
        return Semidefinite(rows, int(kind.split()[1])), joined(
            [(entry + width * some).ravel() for some in members]
        )
    cone = Exponential(rows) if kind == "exponential" else Geometric(rows, joined(pile.exponents))
    return cone, joined([(entry * ends[-1] + some).ravel() for some in members])
