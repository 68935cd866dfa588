"""Anderson acceleration, which extrapolates a fixed-point iteration from its last few steps."""

from typing import Any

import numpy as np

from ..linear.arrays import Array, norm
from ..program.language import greatest, is_symbolic, select, variable, zeros

MEMORY = 8
# An extrapolated point is dropped when its residual is this many times the one before.
SETBACK = 2.0


class Anderson:
    def __init__(self, size: int, residual_size: int) -> None:
        self.image_changes, self.residual_changes = zeros(MEMORY, size), zeros(MEMORY, residual_size)
        self.gram = zeros(MEMORY, MEMORY)
        self.last_image, self.last_residual, self.last_size = zeros(size), zeros(residual_size), variable(0.0)
        self.changes = variable(-1)  # since it last forgot; the first step makes none

    def forget(self, condition: Any = True) -> None:
        self.changes = select(condition, -1, self.changes)

    def is_setback(self, size: float) -> Any:
        """Whether the last extrapolation made things worse, given the size of the residual after it."""
        return (self.changes > 0) & (size > SETBACK * self.last_size)

    def following(self, image: Array, residual: Array) -> Array:
        """The next state, from the plain step's image and its residual in a Euclidean metric."""
        size, plain, slot = norm(residual), self.last_image, greatest(self.changes, 0) % MEMORY
        setback = self.is_setback(size)
        change = _difference(residual, self.last_residual, self.residual_changes, slot)
        _difference(image, plain, self.image_changes, slot)
        self.last_image, self.last_residual, self.last_size = image, residual, size
        self.changes = select(setback, -1, self.changes + 1)
        # A program's sizes are fixed, so it reads the unused rows too, and masks them.
        rows = slice(MEMORY if is_symbolic(self.changes) else min(max(self.changes, 0), MEMORY))
        overlaps, right, changes = zeros(MEMORY), zeros(MEMORY), self.residual_changes[rows]
        overlaps[rows], right[rows] = changes @ change, changes @ residual
        self.gram[slot] = overlaps
        self.gram = self.gram.T.copy()
        self.gram[slot] = overlaps
        used = np.arange(MEMORY) < self.changes
        gram = self.gram * used * used[:, None]
        # Where the iterates drift at a steady pace the changes are only rounding, and must get no weight.
        ridge = 1e-10 * (gram.diagonal().sum() + size**2) + 1e-300
        weights = np.linalg.solve(gram + ridge * np.eye(MEMORY), right * used)
        return select(setback, plain, image - weights[rows] @ self.image_changes[rows])


def _difference(new: Array, old: Array, table: Array, row: Any) -> Array:
    """new − old, which is also written to a row of the table."""
    if not is_symbolic(row):
        return np.subtract(new, old, out=table[row])
    table[row] = change = new - old
    return change
