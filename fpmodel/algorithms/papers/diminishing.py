"""What the methods with diminishing steps share. Each yields x₁, x₂, … and never stops."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ...linear.arrays import Array

Mapping = Callable[[Array], Array]
Schedule = Callable[[int], float]


@dataclass(frozen=True)
class PowerLaw:
    """n ↦ scale / (1 + n/delay)^power."""

    scale: float
    power: float
    delay: float = 1.0

    def __call__(self, n: int) -> float:
        return float(self.scale / (1 + n / self.delay) ** self.power)

    def __str__(self) -> str:
        base = "(n + 1)" if self.delay == 1 else f"(1 + n/{self.delay:.4g})"
        power = "" if self.power == 1 else f"^{self.power:.4g}"
        return f"{self.scale:.4g}/{base}{power}" if self.power else f"{self.scale:.4g}"


class User(NamedTuple):
    """One summand f of the objective, one firmly nonexpansive T, and the projection onto a bounded set."""

    prox: Callable[[Array, float], Array]
    subgradient: Mapping
    operator: Mapping
    bound: Mapping


def turns(count: int, seed: int | None) -> Iterator[Sequence[int]]:
    """The order of the users in each round: cyclic, or shuffled afresh from a seed."""
    if seed is None:
        yield from repeat(range(count))
    random = np.random.default_rng(seed)
    while True:
        yield random.permutation(count).tolist()
