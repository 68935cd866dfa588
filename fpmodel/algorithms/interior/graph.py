"""A small language in which a function is written as the optimal value of a cone program."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...linear.arrays import Array, Steps, joined
from ...program.language import settled, zeros


class Formula:
    """An array of affine combinations of unknowns: constant + Σ coefficient · unknown[index].

    A part may have more leading axes than `shape`; these are summed over.
    """

    __array_ufunc__ = None  # so that `array * formula` comes here

    def __init__(
        self, shape: tuple[int, ...], parts: list[tuple[Array, Steps]], constant: Steps = 0.0
    ) -> None:
        self.shape, self.parts, self.constant = shape, parts, constant

    def __add__(self, other: "Formula | Steps") -> "Formula":
        if not isinstance(other, Formula):
            return Formula(self.shape, self.parts, self.constant + other)
        shape = max(self.shape, other.shape, key=len)
        return Formula(shape, self.parts + other.parts, self.constant + other.constant)

    def __mul__(self, factor: Steps) -> "Formula":
        parts = [(index, coefficient * factor) for index, coefficient in self.parts]
        return Formula(self.shape, parts, self.constant * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Formula":
        return self * -1.0

    def __sub__(self, other: "Formula | Steps") -> "Formula":
        return self + -other

    def __getitem__(self, key: Any) -> "Formula":
        """Only for unknowns as they are made, before any arithmetic."""
        return unknowns_at(self.parts[0][0][key])

    def total(self) -> "Formula":
        """The sum down the first axis."""
        return Formula(self.shape[1:], self.parts)


def unknowns_at(index: Array) -> Formula:
    return Formula(index.shape, [(index, 1.0)])


@dataclass(eq=False, repr=False)
class Pile:
    """The rows so far of one kind of cone."""

    size: int = 0
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    exponents: list[Array] = field(default_factory=list)


class Rows(NamedTuple):
    """Some rows of a pile, numbered within it."""

    kind: str
    numbers: Array


class Graph:
    """Collects cone rows and a linear cost over unknowns: the terms' arguments, x, then auxiliaries.

    Cones are given as arrays of shape (width, count). A soft row may be missed by any amount e, at the
    cost e²/2.
    """

    def __init__(self, unknowns: int) -> None:
        self.unknowns = unknowns
        self.piles: dict[str, Pile] = {}
        self.written: list[tuple[Rows, Formula]] = []
        self.costs: list[Formula] = []
        self.soft: list[Rows] = []

    def variables(self, *shape: int) -> Formula:
        first, self.unknowns = self.unknowns, self.unknowns + math.prod(shape)
        return unknowns_at(np.arange(first, self.unknowns).reshape(shape))

    def nonnegative_variables(self, *shape: int) -> Formula:
        variables = self.variables(*shape)
        self.nonnegative(variables)
        return variables

    def minimise(self, cost: Formula) -> None:
        self.costs.append(cost)

    def zero(self, value: Formula, soft: bool = False) -> Rows:
        return self._linear("zero", value, soft)

    def nonnegative(self, value: Formula, soft: bool = False) -> Rows:
        return self._linear("nonnegative", value, soft)

    def second_order(self, head: Formula, tail: Formula) -> Rows:
        """‖tail‖₂ ≤ head, for each column."""
        rows = self.reserve("second-order", (tail.shape[0] + 1, tail.shape[1]))
        self.write(rows, 0, head)
        self.write(rows, slice(1, None), tail)
        return rows

    def exponential(self, x: Formula, y: Formula | float, z: Formula | float) -> Rows:
        """x ≤ y log(z/y)."""
        return self._triples("exponential", x, y, z)

    def geometric(self, x: Formula, y: Formula, z: Formula | float, exponent: Array) -> Rows:
        """x ≤ y^exponent · z^(1 − exponent)."""
        rows = self._triples("geometric", x, y, z)
        self.piles["geometric"].exponents.append(exponent.ravel())
        return rows

    def semidefinite(self, order: int, count: int) -> Rows:
        """Packed matrices, still to be written."""
        return self.reserve(f"semidefinite {order}", (order * (order + 1) // 2, count))

    def reserve(self, kind: str, shape: tuple[int, ...]) -> Rows:
        pile = self.piles.setdefault(kind, Pile())
        first, pile.size = pile.size, pile.size + math.prod(shape)
        pile.shapes.append(shape)
        return Rows(kind, np.arange(first, pile.size).reshape(shape))

    def write(self, rows: Rows, where: Any, value: Formula | float) -> None:
        """Adds a value to some of the rows."""
        value = value if isinstance(value, Formula) else Formula((), [], value)
        self.written.append((Rows(rows.kind, rows.numbers[where]), value))

    def _linear(self, kind: str, value: Formula, soft: bool) -> Rows:
        rows = self.reserve(kind, value.shape)
        self.written.append((rows, value))
        if soft:
            self.soft.append(rows)
        return rows

    def _triples(self, kind: str, x: Formula, *others: Formula | float) -> Rows:
        rows = self.reserve(kind, (3, *x.shape))
        for place, value in enumerate((x, *others)):
            self.write(rows, place, value)
        return rows

    def cost_vector(self) -> Array:
        cost = zeros(self.unknowns)
        for formula in self.costs:
            for index, coefficient in formula.parts:
                cost[index] += coefficient
        return settled(cost)

    def entries(self, places: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Rows, unknowns and coefficients, given where each pile's rows go. Entries may repeat."""
        found: tuple[list[Array], list[Array], list[Array]] = ([], [], [])
        for rows, value in self.written:
            numbers = places[rows.kind][rows.numbers]
            for index, coefficient in value.parts:
                shape = max(index.shape, numbers.shape, key=len)
                for store, array in zip(found, (numbers, index, coefficient), strict=True):
                    store.append(_spread_to(array, shape))
        if not found[0]:
            return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0)
        return joined(found[0]), joined(found[1]), joined(found[2])


def _spread_to(array: Steps, shape: tuple[int, ...]) -> Array:
    if isinstance(array, np.ndarray) and array.shape == shape:
        return array.ravel()
    return np.broadcast_to(array, shape).ravel()
