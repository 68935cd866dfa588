"""An origin and units in which a black box's solution is of order 1, so that tolerances mean something."""

from typing import NamedTuple

import numpy as np

from ..linear.arrays import Array, largest, norm
from ..operators.base import Operator, Shape

_LEAST_UNIT = 1e-8
_FAR = 100.0  # a point nearer the origin than this has no offset worth removing


class Frame(NamedTuple):
    """x = centre + unit · y, and the objective is counted in units of `cost`."""

    centre: Array
    unit: float = 1.0
    cost: float = 1.0

    def outer(self, y: Array) -> Array:
        return self.centre + self.unit * y

    def inner(self, x: Array) -> Array:
        return (x - self.centre) / self.unit

    def refined(self, point: Array, normal: Array, step: float, error: float) -> "Frame | None":
        """A much finer frame for an iterate this far from the fixed points, if any. A step of 1 suits it."""
        x, centre = self.outer(point), 0 * self.centre
        # With a balanced step, this is how far the objective would pull the point, or the set's radius.
        reach, size = self.unit * max(step * largest(normal), error), largest(x)
        # Entries that the box does not push on say nothing of how closely it must hold.
        if (pushed := largest(x[np.abs(normal) > 1e-6 * largest(normal)])) > 1e-5 * size:
            reach = min(reach, pushed)
        unit = max(size, _LEAST_UNIT)
        if size > _FAR and 1e-12 * size < reach < 3e-3 * size:
            centre, unit = x, max(3 * reach, 1e-7 * size)
        if unit > 0.03 * self.unit * (1 + largest(point)):
            return None
        ratio = unit / self.unit
        return Frame(centre, unit, self.cost * ratio * max(ratio / step, largest(normal)))


class Framed(Operator):
    """An operator as it acts on y."""

    def __init__(self, operator: Operator, frame: Frame):
        self._operator, self._frame, self.shape = operator, frame, operator.shape

    def __str__(self) -> str:
        return str(self._operator)

    @property
    def alpha(self) -> float:
        return self._operator.alpha

    @property
    def quasi(self) -> bool:
        return self._operator.quasi

    def apply(self, point: Array) -> Array:
        # By way of the move, so that an entry which stays put takes on none of its offset's rounding.
        x = self._frame.outer(point.ravel()).reshape(point.shape)
        return point + (self._operator.apply(x) - x) / self._frame.unit

    def rounding(self, shape: Shape) -> float:
        """The error in y that comes of the offsets of the entries that it moves."""
        probes = np.random.default_rng(0).standard_normal((2, *shape))
        moved = np.any([self.apply(y) != y for y in (*probes, *-probes)], axis=0)
        return 2e-16 * norm(self._frame.centre[moved.ravel()]) / self._frame.unit
