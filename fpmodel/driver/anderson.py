"""Anderson acceleration, which extrapolates a fixed-point iteration from its last few steps."""

from typing import Any

import numpy as np

from ..linear.arrays import Array, norm
from ..program.language import greatest, select, variable, zeros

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

    def is_setback(self, residual: Array) -> Any:
        """Whether the last extrapolation made things worse."""
        return (self.changes > 0) & (norm(residual) > SETBACK * self.last_size)

    def following(self, image: Array, residual: Array) -> Array:
        """The next state, from the plain step's image and its residual in a Euclidean metric."""
        setback, plain = self.is_setback(residual), self.last_image
        slot, change = greatest(self.changes, 0) % MEMORY, residual - self.last_residual
        self.image_changes[slot], self.residual_changes[slot] = image - plain, change
        self.last_image, self.last_residual, self.last_size = image, residual, norm(residual)
        self.changes = select(setback, -1, self.changes + 1)
        overlaps = self.residual_changes @ change
        self.gram[slot] = overlaps
        self.gram = self.gram.T.copy()
        self.gram[slot] = overlaps
        used = np.arange(MEMORY) < self.changes
        gram = self.gram * used * used[:, None]
        # Where the iterates drift at a steady pace the changes are only rounding, and must get no weight.
        ridge = 1e-10 * (gram.diagonal().sum() + self.last_size**2) + 1e-300
        weights = np.linalg.solve(gram + ridge * np.eye(MEMORY), (self.residual_changes @ residual) * used)
        return select(setback, plain, image - weights @ self.image_changes)
