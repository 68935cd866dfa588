"""The hybrid three-term conjugate gradient method, as (9) of Iiduka, "Acceleration Method for Convex
Optimization over the Fixed Point Set of a Nonexpansive Mapping", with z_n = ∇f(x_{n+1})."""

from collections.abc import Iterator
from itertools import count

from ...linear.arrays import Array
from .diminishing import Mapping, Schedule


def htcgm(
    x: Array,
    gradient: Mapping,
    operator: Mapping,
    *,
    mu: float,
    alpha: Schedule,
    delta1: Schedule,
    delta2: Schedule,
) -> Iterator[Array]:
    direction = -gradient(x)
    for n in count():
        x = operator(x + mu * alpha(n) * direction)
        slope = gradient(x)
        direction = -slope + delta1(n) * direction - delta2(n) * slope
        yield x
