"""A model as it was written: its problem, and the names and labels by which to give the answer."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cvxpy as cp

from .labels import Axes


@dataclass(frozen=True)
class Statement:
    """A constraint of the problem, and what its line calls it."""

    constraint: cp.Constraint
    name: str  # the line's label, or "line 7"
    is_named: bool
    part: str = ""  # as in ", part 2", for a chain of comparisons
    passes: tuple[str, ...] = ()  # of its loop; if there are several, each is a row
    axes: Axes = ()
    symbol: str = ""  # of a comparison
    is_turned: bool = False  # whether the right side, as written, is the constraint's first argument

    @property
    def is_batch(self) -> bool:
        return len(self.passes) > 1

    def titles(self) -> Iterator[str]:
        """Its name, or each row's."""
        for caption in self.passes or ("",):
            yield f"{self.name}[{caption}]{self.part}" if caption else f"{self.name}{self.part}"


@dataclass(frozen=True)
class Model:
    problem: cp.Problem
    variables: list[cp.Variable]  # In the order declared, leaving out any that nothing uses.
    statements: list[Statement]
    files: list[Path]
    names: dict[str, Any] = field(default_factory=dict)  # all that is declared, with its labels
