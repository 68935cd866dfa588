"""Algorithm 3.1 of Iiduka, "Acceleration Method for Convex Optimization over the Fixed Point Set of a
Nonexpansive Mapping", with w_n = N(y_n) − y_n and z_n = ∇f(x_{n+1})."""

from collections.abc import Iterator
from itertools import count

from ...linear.arrays import Array
from .diminishing import Mapping, Schedule
from .hcgm import Formula


def accelerated_hsdm(
    x: Array,
    gradient: Mapping,
    operator: Mapping,
    *,
    mu: float,
    alpha: Schedule,
    beta1: Schedule,
    beta2: Schedule,
    delta1: Schedule | Formula,
    delta2: Schedule,
    gamma: float,
    bound: Mapping,
) -> Iterator[Array]:
    slope = gradient(x)
    descent = -slope
    y = x + mu * alpha(0) * descent
    approach = operator(y) - y
    for n in count():
        y = bound(x + mu * alpha(n) * descent)
        move = operator(y) - y
        approach = move + beta1(n) * approach + beta2(n) * move
        x = bound(y + gamma * approach)
        old, slope = slope, gradient(x)
        memory = delta1(slope, old, descent) if isinstance(delta1, Formula) else delta1(n)
        descent = -slope + memory * descent - delta2(n) * slope
        yield x
