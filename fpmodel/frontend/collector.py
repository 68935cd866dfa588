"""What the recognition rules write to: the model's terms as they were stated, before merging."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import ModelError
from ..functions.base import Function
from ..linear.arrays import Array
from ..program.language import number
from .affine import Affine, all_finite, total
from .affine_atoms import axes_of, positions
from .assemble import pulled_back
from .naming import short_name
from .reader import Reader
from .single_entries import entrywise


class Stated(NamedTuple):
    """One function of one expression, and the user's expression or constraint that it came from."""

    function: Function
    argument: Affine
    source: Any
    first_row: int  # among the rows of all stated terms
    sizes: Array | None


class Quadratic(NamedTuple):
    """½ scale · zᵀ matrix z, where z is some of the variables less their `centre`."""

    columns: Array
    scale: float
    matrix: Any
    centre: Array
    source: Any


class DualRule(NamedTuple):
    """How a constraint's dual value follows from the multipliers of some stated rows."""

    rows: slice
    finish: Callable[[Array], Any]
    divisor: Array | None = None  # it may follow the parameters, so `finish` must not hide it
    least: float = -math.inf  # of the multipliers, which are all raised to theirs at once


class Collector:
    def __init__(self, cache: dict[Any, Any]) -> None:
        self.constraints: deque[tuple[Any, Any]] = deque()
        self.costs: deque[tuple[Any, Array]] = deque()
        self.reader = Reader(lambda constraint, source: self.constraints.append((constraint, source)), cache)
        self.stated: list[Stated] = []
        self.quadratics: list[Quadratic] = []
        self.linear: list[tuple[Array, Array]] = []
        self.constant = 0.0
        self.rows = 0
        self._triangles: dict[int, tuple[Affine, Affine]] = {}

    def add(self, function: Function, argument: Affine, source: Any, sizes: Array | None = None) -> slice:
        """State function(argument); returns its rows."""
        if argument.offset is not None and not all_finite(argument.offset):
            raise ModelError(
                f"Infinite data in {short_name(source)}; only an inequality's side may be infinite."
            )
        if function.size:
            function = entrywise(function) if function.width == 1 else function
            self.stated.append(Stated(function, argument, source, self.rows, sizes))
        self.rows += function.size
        return slice(self.rows - function.size, self.rows)

    def add_linear(self, affine: Affine, weights: Array) -> None:
        self.linear.append(pulled_back(affine, weights, self.reader.columns))
        if affine.offset is not None:
            self.constant += number(weights @ affine.offset)

    def grouped(self, expression: Any, axis: Any) -> tuple[Affine, int, int]:
        """The expression with one column for each result of a reduction; their count and width."""
        affine, shape = self.reader.affine(expression), expression.shape
        if axis is None:
            return affine, 1, affine.size
        axes = axes_of(shape, axis)
        width = math.prod(shape[a] for a in axes)
        if axes != tuple(range(len(axes))):
            affine = affine.taken(np.moveaxis(positions(shape), axes, range(len(axes))).ravel())
        return affine, affine.size // width, width

    def triangle(self, affine: Affine, shape: tuple[int, ...]) -> tuple[Affine, int, int]:
        """The symmetric part of a matrix, or of a stack, as `svec` lays it out; count and width."""
        order, count = shape[-1], math.prod(shape[:-2])
        if id(affine) not in self._triangles:
            upper, lower = self.mirrored(affine, shape, 0)
            rows, columns = np.triu_indices(order)
            factors = np.repeat(np.where(rows == columns, 0.5, math.sqrt(0.5)), count)
            self._triangles[id(affine)] = affine, total([upper, lower]).scaled(factors)
        return self._triangles[id(affine)][1], count, order * (order + 1) // 2

    @staticmethod
    def mirrored(affine: Affine, shape: tuple[int, ...], diagonal: int) -> tuple[Affine, Affine]:
        """The entries from a diagonal upwards, and their mirror images."""
        numbered = positions(shape).reshape(-1, *shape[-2:])
        rows, columns = np.triu_indices(shape[-1], diagonal)
        return affine.taken(numbered[:, rows, columns].T.ravel()), affine.taken(
            numbered[:, columns, rows].T.ravel()
        )
