"""Diagonal equilibration. The Form keeps the user's units; the scales become the algorithms' metric."""

import numpy as np

from ..driver.candidate import Scaling
from ..form.form import Form, Term
from ..linear.arrays import Array, joined
from ..linear.composite import blocks_of
from ..linear.implicit import BlackBox, Convolution, Stencil
from ..linear.maps import Gather

ROUNDS = 6
# A column this far below its rows, squared, is the rounding that a decomposition left in place of zeros.
_ROUNDING = 1e-25
MOST_DRIFT = 3.0


def equilibrate(form: Form) -> Scaling:
    """Ruiz's iteration in the 2-norm. Rows end with unit norm, and columns with a geometric mean of 1."""
    weights = np.ones(form.size)  # the columns' scales, squared
    coupling = [term for term in form.terms if not isinstance(term.map, Gather)]
    on_grids = all(map(_is_on_a_grid, coupling))
    if on_grids and len(coupling) > 1:
        # A blur's rows are short against its norm, and would leave the other terms too short a step.
        norms = [np.full(term.function.size, _squared_norm(term)) for term in form.terms]
        return Scaling(weights, joined(norms) ** -0.5)
    if not on_grids:
        row_weights = [np.ones(term.function.size) for term in coupling]
        for _ in range(ROUNDS):
            squares = np.zeros(form.size)
            for term, rows in zip(coupling, row_weights, strict=True):
                rows /= np.sqrt(_row_squares(term, weights) * rows)
                squares += term.map.column_squares(rows)
            used = weights * squares > _ROUNDING
            weights[used] /= np.sqrt(weights[used] * squares[used])
        if used.any():
            weights[used] /= np.exp(np.log(weights[used]).mean())
        if weights.max() < 4 * weights.min():
            weights[:] = 1.0
    return Scaling(np.sqrt(weights), joined([_row_squares(term, weights) for term in form.terms]) ** -0.5)


def still_fits(scaling: Scaling, scaled: Form, form: Form) -> bool:
    """Whether a Form's rows and columns have about the norms of those that the scaling was found for."""
    for old, new, rows in zip(scaled.terms, form.terms, form.slices, strict=True):
        if new.map is not old.map:
            before, after = (
                joined([part.row_squares(scaling.columns**2), part.column_squares(scaling.rows[rows] ** 2)])
                for part in (old.map, new.map)
            )
            if not ((after <= MOST_DRIFT**2 * before) & (before <= MOST_DRIFT**2 * after)).all():
                return False
    return True


def _is_on_a_grid(term: Term) -> bool:
    """Such maps treat all entries alike, and even steps keep their kernels simple."""
    return all(isinstance(block.map, Stencil | Convolution | BlackBox) for block in blocks_of(term.map))


def _squared_norm(term: Term) -> float:
    return sum(float(np.max(block.scale**2)) * block.map.squared_norm for block in blocks_of(term.map)) or 1.0


def _row_squares(term: Term, weights: Array) -> Array:
    """Squared row norms, averaged within each of the function's groups; never zero."""
    function, squares = term.function, term.map.row_squares(weights)
    if function.width > 1:
        squares = np.tile(function.groups(squares).mean(axis=0), function.width)
    return squares if squares.all() else np.where(squares > 0, squares, squares.max() or 1.0)
