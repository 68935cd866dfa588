"""The hybrid conjugate gradient method, as (3), (10) and (11) of Iiduka, "Acceleration Method for Convex
Optimization over the Fixed Point Set of a Nonexpansive Mapping"."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from ...linear.arrays import Array
from .diminishing import Mapping, Schedule

FORMULAS = ("FR", "PRP", "HS", "DY")


class Formula(NamedTuple):
    """δ by Fletcher–Reeves, Polak–Ribière–Polyak, Hestenes–Stiefel or Dai–Yuan. It need not tend to 0."""

    name: str
    eta: float
    kappa: float

    def __call__(self, new: Array, old: Array, direction: Array) -> float:
        above = new @ new if self.name in ("FR", "DY") else new @ (new - (1 + self.kappa) * old)
        below = old @ old if self.name in ("FR", "PRP") else direction @ (new - (1 + self.eta) * old)
        return float(above / below) if below else 0.0

    def __str__(self) -> str:
        return f"{self.name} (η = {self.eta:g}, κ = {self.kappa:g})"


def hcgm(
    x: Array,
    gradient: Mapping,
    operator: Mapping,
    *,
    mu: float,
    alpha: Schedule,
    delta: Schedule | Formula,
    bound: Mapping,
) -> Iterator[Array]:
    slope = gradient(x)
    direction = -slope
    for n in count():
        x = bound(operator(bound(x + mu * alpha(n) * direction)))
        old, slope = slope, gradient(x)
        memory = delta(slope, old, direction) if isinstance(delta, Formula) else delta(n)
        direction = -slope + memory * direction
        yield x
