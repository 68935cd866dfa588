"""The hybrid steepest descent method (Yamada), as (2) of Iiduka, "Acceleration Method for Convex
Optimization over the Fixed Point Set of a Nonexpansive Mapping"."""

from collections.abc import Iterator
from itertools import count

from ...linear.arrays import Array
from .diminishing import Mapping, Schedule


def hsdm(x: Array, gradient: Mapping, operator: Mapping, *, mu: float, alpha: Schedule) -> Iterator[Array]:
    for n in count():
        x = operator(x - mu * alpha(n) * gradient(x))
        yield x
