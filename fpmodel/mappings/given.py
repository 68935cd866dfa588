"""A T that the user gives, which is only ever applied."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..form.form import Term
from ..form.split import Split
from ..functions.sets import Zero
from ..linear.arrays import Array, consecutive, joined
from ..linear.base import LinearMap
from ..linear.implicit import BlackBox
from ..linear.timings import ROOTS
from .base import AffineSet, Mapping
from .diagonal import AveragedProjections


@dataclass(eq=False, repr=False)
class FirmMap:
    """x − T(x) = D x − offset, with D symmetric and 0 ⪯ D ⪯ I."""

    product: Callable[[Array], Array]
    offset: Array
    point: Array  # a fixed point
    sample: Array  # another, drawn at random
    is_projection: bool
    description: str
    # The Form's x at the last check, for a run that is cut short inside a call of T.
    latest: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.offset.size, self.offset.size


@dataclass(eq=False, repr=False)
class Displacement(BlackBox):
    """D, for a FirmMap as the operator. It is never written out."""

    @property
    def entries(self) -> float:
        return math.inf

    def apply(self, x: Array) -> Array:
        return self.operator.product(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.product(y)


@dataclass(eq=False, repr=False)
class _Move(LinearMap):
    """D on some entries of x. Its rows are measured by D⁺, in which norm its adjoint only places a vector."""

    firm: FirmMap
    index: Array | slice
    width: int

    name = "T"

    @property
    def shape(self) -> tuple[int, int]:
        return self.firm.offset.size, self.width

    @property
    def entries(self) -> float:
        return math.inf

    @property
    def cost(self) -> float:
        return ROOTS.of(self.width)

    def apply(self, x: Array) -> Array:
        return self.firm.product(x[self.index])

    def adjoint(self, y: Array) -> Array:
        placed = np.zeros(self.width)
        placed[self.index] = y
        return placed

    def row_squares(self, weights: Array) -> Array:
        return weights[self.index]


class OperatorSet(AffineSet):
    """A split's affine set, with x = T(x) as its last rows in place of the equalities that T stands for.

    Distances are Euclidean, as T is firmly nonexpansive in that metric only.
    """

    def __init__(self, split: Split, firm: FirmMap, index: Array | slice) -> None:
        form, self.firm, self.index = split.form, firm, index
        self.covered = {k: rows for k in split.lifted if (rows := self._covered(form.terms[k])).any()}
        self.kept = [k for k in range(len(form.terms)) if k not in self.covered or not self.covered[k].all()]
        own = Term(Zero(firm.offset.size, 1), _Move(firm, index, form.size), -firm.offset)
        places = {old: new for new, old in enumerate(self.kept)}
        direct, smooth, lifted = (
            [places[k] for k in part if k in places] for part in (split.direct, split.smooth, split.lifted)
        )
        terms = [*(form.terms[k] for k in self.kept), own]
        self.split = Split(replace(form, terms=terms), direct, None, smooth, [*lifted, len(self.kept)])
        scales = [_row_scales(terms[k]) for k in lifted]
        super().__init__(
            [terms[k] for k in self.split.lifted],
            np.ones(form.size),
            joined([*scales, np.ones(own.offset.size)]),
        )
        self.rest = AffineSet(self.terms[:-1], np.ones(form.size), joined(scales))
        self.slices = dict(zip(self.kept, consecutive([term.offset.size for term in terms]), strict=False))

    def _covered(self, term: Term) -> Array:
        """The rows that hold at a random fixed point, and so at all."""
        if not isinstance(term.function, Zero):
            return np.zeros(term.offset.size, dtype=bool)
        x = np.random.default_rng(3).standard_normal(term.map.shape[1])
        x[self.index] = self.firm.sample
        lengths = np.sqrt(term.map.row_squares(np.ones(x.size)))
        rounding = 1e-10 * (np.abs(term.offset) + lengths * np.abs(self.firm.point).max())
        return np.abs(term.map.apply(x) + term.offset) <= 1e-7 * lengths + rounding


def _row_scales(term: Term) -> Array:
    """They bring the rows to length 1, alike within each of the function's groups."""
    function = term.function
    squares = function.groups(term.map.row_squares(np.ones(term.map.shape[1]))).mean(axis=0)
    return np.tile(np.where(squares > 0, squares, squares.max() or 1.0), function.width) ** -0.5


class GivenMapping(Mapping):
    """The user's T; or where other rows are left, its mean with a T for those, by Proposition 2.10(i)."""

    name = "operator"
    set: OperatorSet

    def __init__(self, affine_set: OperatorSet) -> None:
        super().__init__(affine_set)
        self._rest = AveragedProjections(affine_set.rest) if affine_set.rest.height else None

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        return None if isinstance(affine_set, OperatorSet) else "only fm-hsdm takes an operator for T"

    def inherit(self, earlier: Mapping) -> None:
        """The operator may have changed."""

    def solve(self, residual: Array) -> Array:
        if self._rest is None:
            return residual
        rows = self.set.rest.height
        return np.concatenate([self._rest.solve(residual[:rows]), residual[rows:]]) / 2

    def describe(self) -> str:
        return self.set.firm.description + "; in the mean with the other rows' projections" * bool(self._rest)
