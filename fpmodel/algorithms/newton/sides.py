"""A Form as the Newton method works on it: as it stands, or through its dual."""

from typing import NamedTuple

import numpy as np

from ...driver.candidate import Scaling
from ...form.form import Form, Term
from ...functions.base import Function
from ...functions.cones import PowerCone
from ...functions.exponential import Entropy, NegLog
from ...functions.norms import Norm2
from ...functions.piecewise import Square, TwoSlope
from ...functions.sets import Box, Zero
from ...functions.singular import OfSingularValues
from ...functions.symmetric import OfEigenvalues
from ...linear.arrays import Array, Index, as_slice, joined, places_of
from ...linear.base import LinearMap
from ...linear.composite import Block, placed
from ...linear.explicit import explicit
from ...linear.maps import Dense, Gather, Sparse
from ...linear.matrix import Matrix
from .envelopes import ConjugateEnvelope, Envelope, Piece, Ramp, as_ramp


class Triple(NamedTuple):
    """A point, the arguments of its rows, and their multipliers."""

    x: Array
    u: Array
    y: Array


class PrimalSide:
    """The Form itself. Each bounded variable has a row of its own, after those of the terms."""

    inverted = False

    def __init__(self, form: Form) -> None:
        self.form = form
        self.bounded = as_slice(np.flatnonzero(np.isfinite(form.lower) | np.isfinite(form.upper)))
        lower, upper = form.lower[self.bounded], form.upper[self.bounded]
        self.pieces: list[tuple[int, Piece]] = [
            (term.function.size, as_ramp(term.function) or Envelope(term.function)) for term in form.terms
        ]
        self.pieces.append((lower.size, Ramp(lower, upper)))

    def metric(self, scaling: Scaling) -> Scaling:
        return Scaling(scaling.columns, np.concatenate([scaling.rows, 1.0 / scaling.columns[self.bounded]]))

    def enter(self, x: Array, y: Array | None) -> tuple[Array, Array]:
        """This side's point and multipliers."""
        form = self.form
        if y is None:
            return x, np.zeros(sum(size for size, _ in self.pieces))
        push = -(form.linear + form.curvature * x + form.adjoint(y))
        if form.quadratic is not None:
            push -= form.quadratic.apply(x)
        push *= np.where(push > 0.0, x >= form.upper, x <= form.lower)
        return x, np.concatenate([y, push[self.bounded]])

    def leave(self, point: Triple) -> Triple:
        """The same in the user's Form."""
        x, rows = point.x.copy(), self.form.offset.size
        x[self.bounded] = point.u[rows:]
        return Triple(x, point.u[:rows], point.y[:rows])


def dual_split(form: Form) -> list[int] | None:
    """The terms that go with the variables on the dual side; None where the primal side is the better.

    Each of them acts on variables of its own, with a prox that takes their curvature and bounds along.
    """
    unsuited = PowerCone | OfEigenvalues | OfSingularValues
    if form.quadratic is not None or any(isinstance(term.function, unsuited) for term in form.terms):
        return None
    free, own, shared = np.ones(form.size, dtype=bool), [], []
    for number, term in enumerate(form.terms):
        if isinstance(term.map, Gather) and free[term.map.index].all() and _folds(form, term, term.map):
            free[term.map.index] = False
            own.append(number)
        else:
            shared.append(term)
    rows = sum(term.function.size for term in shared)
    if not rows or sum(term.map.entries for term in shared) > 5e7:
        return None
    # A norm that zeroes most variables leaves few rows in the dual's systems, however tall the data.
    sparse = sum(
        form.terms[k].function.size for k in own if isinstance(form.terms[k].function, TwoSlope | Norm2)
    )
    selects = sparse > max(0.9 * form.size, 100) and all(term.function.differentiable for term in shared)
    return own if 1.5 * rows < form.size or selects else None


def _folds(form: Form, term: Term, selection: Gather) -> bool:
    if not (selection.distinct and selection.unscaled):
        return False
    function, lower, upper = term.function, form.lower[selection.index], form.upper[selection.index]
    if isinstance(function, TwoSlope) and not term.offset.any():
        return bool((lower <= 0.0).all() and (upper >= 0.0).all())
    implied = -term.offset if isinstance(function, Entropy | NegLog) else -np.inf
    bends = function.groups(form.curvature[selection.index])
    return bool((lower <= implied).all() and (upper == np.inf).all() and (bends == bends[0]).all())


class DualSide:
    """Minimise g*(−Aᵀy − linear) + h*(y) − ⟨offset, y⟩, where g is all that acts on x directly.

    A holds the other terms' maps. The unknown is −y, which spares a negated copy of A. The multipliers are
    x and u, so a Newton system has a row only for each variable that is off its bounds and kinks. Li, Sun
    and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso problems".
    """

    inverted = True

    def __init__(self, form: Form, own: list[int]) -> None:
        self.original, self.own = form, own
        self.shared = [number for number in range(len(form.terms)) if number not in own]
        matrix = explicit([form.terms[number].map for number in self.shared], form.size)
        size = matrix.shape[0]
        self.pieces: list[tuple[int, Piece]] = []
        self.columns: list[Index] = []
        terms = []

        def add_variables(function: Function, columns: Index, piece: Piece) -> None:
            terms.append(Term(function, _transposed_part(matrix, columns), -form.linear[columns]))
            self.pieces.append((function.size, piece))
            self.columns.append(columns)

        plain = np.ones(form.size, dtype=bool)
        for term in (form.terms[number] for number in own):
            assert isinstance(term.map, Gather)
            function, columns = term.function, term.map.index
            plain[columns] = False
            piece: Piece = ConjugateEnvelope(function, term.offset, form.curvature[columns])
            if isinstance(function, TwoSlope) and not term.offset.any():
                piece = self._variable_ramp(columns)._replace(low=function.lower, high=function.upper)
            add_variables(function, columns, piece)
        if plain.any():
            columns = as_slice(np.flatnonzero(plain))
            add_variables(Zero(int(plain.sum()), 1), columns, self._variable_ramp(columns))
        top = 0
        for function in (form.terms[number].function for number in self.shared):
            rows = slice(top, top + function.size)
            terms.append(Term(function, Gather(rows, -1.0, size), np.zeros(function.size)))
            self.pieces.append((function.size, _conjugate_piece(function)))
            top = rows.stop
        offset, far = joined([form.terms[number].offset for number in self.shared]), np.full(size, np.inf)
        # Its functions only tell the rows' layout and cost: the pieces are their conjugates.
        self.form = Form(offset, np.zeros(size), None, -far, far, 0.0, terms)

    def metric(self, scaling: Scaling) -> Scaling:
        rows = joined([scaling.rows[self.original.slices[number]] for number in self.shared])
        parts = []
        for term, columns in zip(self.form.terms, self.columns, strict=False):
            level = np.exp(np.log(term.function.groups(scaling.columns[columns])).mean(axis=0))
            parts.append(np.tile(level, term.function.width))
        return Scaling(rows, np.concatenate([*parts, 1.0 / rows]))

    def enter(self, x: Array, y: Array | None) -> tuple[Array, Array]:
        form, parts = self.original, [x[columns] for columns in self.columns]
        for term in (form.terms[number] for number in self.shared):
            image = term.map.apply(x) + term.offset
            parts.append(term.function.prox(image, 1.0) if term.function.indicator else image)
        if y is None:
            return np.zeros(self.form.size), np.concatenate(parts)
        return -joined([y[form.slices[number]] for number in self.shared]), np.concatenate(parts)

    def leave(self, point: Triple) -> Triple:
        form, slices = self.original, self.form.slices
        x, u, y = np.empty(form.size), np.empty(form.offset.size), np.empty(form.offset.size)
        for columns, rows in zip(self.columns, slices, strict=False):
            x[columns] = point.y[rows]
        for number, columns, rows, (_, piece) in zip(
            self.own, self.columns, slices, self.pieces, strict=False
        ):
            values, slopes = point.y[rows], point.u[rows] - form.curvature[columns] * point.y[rows]
            if isinstance(piece, Ramp):  # the rest of the slope belongs to the bounds
                slopes = np.minimum(np.maximum(slopes, piece.low), piece.high)
            u[form.slices[number]], y[form.slices[number]] = values + form.terms[number].offset, slopes
        for number, rows in zip(self.shared, slices[len(self.columns) :], strict=True):
            u[form.slices[number]], y[form.slices[number]] = point.y[rows], point.u[rows]
        return Triple(np.minimum(np.maximum(x, form.lower), form.upper), u, y)

    def _variable_ramp(self, columns: Index) -> Ramp:
        form = self.original
        return Ramp(0.0, 0.0, form.curvature[columns], form.lower[columns], form.upper[columns])


def _conjugate_piece(function: Function) -> Piece:
    if isinstance(function, Zero):
        return Ramp(0.0, 0.0, 0.0, 0.0, 0.0)
    if isinstance(function, Box):
        return Ramp(0.0, 0.0, 0.0, function.lower, function.upper)
    if isinstance(function, TwoSlope):
        return Ramp(function.lower, function.upper)
    if isinstance(function, Square):
        return Ramp(0.0, 0.0, 2.0 * function.weight)
    return ConjugateEnvelope(function, 0.0, 0.0)


def _transposed_part(matrix: Matrix, columns: Index) -> LinearMap:
    """Some columns of the matrix, as rows."""
    sparse = matrix.sparse.T.tocsr()[columns]
    height, width = sparse.shape
    blocks = [Block(slice(0, height), 1.0, Sparse(sparse), slice(0, width))]
    places = places_of(matrix.columns, matrix.shape[1])
    rows = np.flatnonzero(places[columns] >= 0)
    if rows.size:
        dense = Dense(matrix.block.T[as_slice(places[columns][rows])])
        blocks = [Block(as_slice(rows), 1.0, dense, as_slice(matrix.rows)), *blocks[: sparse.nnz]]
    return placed(blocks, height, width)


Side = PrimalSide | DualSide
