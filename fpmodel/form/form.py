"""The Form: a model as plain arrays, typed linear maps and convex functions, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..functions.base import Function
from ..linear.arrays import Array, consecutive, joined
from ..linear.base import LinearMap
from ..linear.explicit import explicit
from ..linear.matrix import Matrix


@dataclass(eq=False, repr=False)
class Term:
    """function(map · x + offset)."""

    function: Function
    map: LinearMap
    offset: Array
    # For a constraint, the size of the data that each row's violation is measured against.
    sizes: Array | None = None


@dataclass(eq=False, repr=False)
class Form:
    """Minimise constant + linear·x + ½ curvature·x² + ½ xᵀ quadratic x + Σ terms, over lower ≤ x ≤ upper.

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

    def apply(self, x: Array) -> Array:
        """L x, without the offset."""
        return joined([term.map.apply(x) for term in self.terms])

    def adjoint(self, y: Array) -> Array:
        total = np.zeros(self.size)
        for term, rows in zip(self.terms, self.slices, strict=True):
            total += term.map.adjoint(y[rows])
        return total
