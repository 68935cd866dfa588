"""What an algorithm takes and gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..linear.arrays import Array


class Residuals(NamedTuple):
    """Relative distances from optimality, in the user's units."""

    primal: float
    dual: float
    gap: float


class Progress(NamedTuple):
    """One check of a running solve."""

    iteration: int
    seconds: float
    value: float
    primal: float
    dual: float
    gap: float


class Scaling(NamedTuple):
    """diag(rows) · L · diag(columns) is equilibrated. `rows` is constant within a function's group."""

    columns: Array
    rows: Array


class Start(NamedTuple):
    """Where to begin; `y` is None when no multipliers are known."""

    x: Array
    y: Array | None


@dataclass(eq=False, repr=False)
class Candidate:
    """An iterate put forward for judging, in the Form's own units.

    x is within the bounds, u in the functions' domains, and y ∈ ∂h(u) up to `slack`:
    h(u) + h*(y) − ⟨u, y⟩ ≤ slack. A prox or a gradient gives such a pair with no slack.
    """

    steps: int  # since this run began
    x: Array
    u: Array
    y: Array
    slack: float = 0.0
    # Relative residual of optimality conditions that only the algorithm can see.
    unseen: float = 0.0
    # Directions that may prove unboundedness and infeasibility. Without them, successive
    # candidates' differences are tried.
    ray_x: Array | None = None
    ray_y: Array | None = None
    # L x + c and Lᵀy, where the algorithm has just computed them from this very x and y.
    image: Array | None = None
    pull: Array | None = None
    # Whether x stays strictly inside its bounds, so that those near it must count as active.
    interior: bool = False


class Algorithm(Protocol):
    """Built from a Form and a Scaling. Construction is cheap; the set-up waits for the first run."""

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        """Yield a candidate whenever one is worth judging, and after `limit` steps at the latest.

        The driver alone decides on a status, and stops asking. Returning means "no more progress".
        """
        ...

    def describe(self) -> str:
        """The step sizes and the condition that they meet, in a line."""
        ...
