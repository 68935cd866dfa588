"""The Form: a model as plain arrays, typed linear maps and convex functions, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..functions.base import Function
from ..linear.arrays import Array, consecutive, joined
from ..linear.base import LinearMap
from ..linear.explicit import explicit
from ..linear.matrix import Matrix
from ..program.language import number, settled, zeros


@dataclass(eq=False, repr=False)
class Term:
    """function(map · x + offset)."""

    function: Function
    map: LinearMap
    offset: Array
    # For a constraint, the size of the data that each row's violation is measured against.
    sizes: Array | None = None
    # After a change of coordinates: what `allowances` was in the stated ones, and the offset's rounding.
    leeway: Array | None = None
    noise: Array | None = None

    @property
    def allowances(self) -> Array:
        """For each row of a constraint, the violation that counts as 1."""
        sizes = np.zeros(self.offset.size) if self.sizes is None else self.sizes
        # A very large side is often an offset, such as a date, so it excuses less than its share.
        own = 1 + np.minimum(sizes, np.maximum(1e4, 1e-5 * sizes))
        return own if self.leeway is None else np.minimum(own, np.maximum(self.leeway, 1e-7))


@dataclass(eq=False, repr=False)
class Form:
    """Minimise linear·x + ½ curvature·x² + ½ xᵀ quadratic x + Σ terms, over lower ≤ x ≤ upper.

    `constant` sets the level: it is the value of all but the terms at `centre`, or with no centre at zero.
    Squares that are centred far from zero would lose their digits if they were measured from there.

    Vectors called u (arguments) and y (multipliers) hold the rows of all terms end to end. At a
    solution u = L x + c, y ∈ ∂h(u), and the quadratic part's gradient plus Lᵀy points into the bounds.
    """

    linear: Array
    curvature: Array
    quadratic: LinearMap | None
    lower: Array
    upper: Array
    constant: float
    terms: list[Term]
    centre: Array | None = None
    unit: float = 1.0  # 1 in the units in which the objective was stated

    @property
    def size(self) -> int:
        return self.linear.size

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's rows are in u and y."""
        return consecutive([term.function.size for term in self.terms])

    @cached_property
    def offset(self) -> Array:
        return joined([term.offset for term in self.terms])

    @cached_property
    def matrix(self) -> Matrix:
        """L, explicitly. Only for forms whose maps all have finitely many `entries`."""
        return explicit([term.map for term in self.terms], self.size)

    def shares_maps(self, other: "Form") -> bool:
        maps = [[form.quadratic, *(term.map for term in form.terms)] for form in (self, other)]
        return list(map(id, maps[0])) == list(map(id, maps[1]))

    def bend(self, move: Array) -> Array:
        """The change of the quadratic part's gradient."""
        diagonal = self.curvature * move
        return diagonal + self.quadratic.apply(move) if self.quadratic else diagonal

    def quadratic_value(self, x: Array, gradient: Array | None = None) -> float:
        """The objective without the terms. `gradient` is that part's at x, if it is known."""
        gradient = self.linear + self.bend(x) if gradient is None else gradient
        if self.centre is None:
            return self.constant + number((gradient + self.linear) @ x) / 2
        return (
            self.constant + number((gradient + self.linear + self.bend(self.centre)) @ (x - self.centre)) / 2
        )

    def apply(self, x: Array) -> Array:
        """L x, without the offset."""
        return joined([term.map.apply(x) for term in self.terms])

    def adjoint(self, y: Array) -> Array:
        total = zeros(self.size)
        for term, rows in zip(self.terms, self.slices, strict=True):
            total += term.map.adjoint(y[rows])
        return settled(total)
