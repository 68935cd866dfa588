"""Anderson acceleration, which extrapolates a fixed-point iteration from its last few steps."""

import numpy as np

from ..linear.arrays import Array, norm

MEMORY = 8
# An extrapolated point is dropped when its residual is this many times the one before.
SETBACK = 2.0


class Anderson:
    def __init__(self) -> None:
        self.residual_changes = self.image_changes = np.zeros((0, 0))
        self.gram = np.zeros((MEMORY, MEMORY))
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self.last: tuple[Array, Array, float] | None = None

    def retreat(self, residual: Array) -> Array | None:
        """The plain step to go back to, if the last extrapolation made things worse."""
        if self.last is None or not self.count or norm(residual) <= SETBACK * self.last[2]:
            return None
        image = self.last[0]
        self.forget()
        return image

    def extrapolated(self, image: Array, residual: Array) -> Array:
        """The next state, from the plain step's image and its residual in a Euclidean metric."""
        last, self.last = self.last, (image, residual, norm(residual))
        if last is None:
            return image
        if not self.image_changes.size:
            self.residual_changes, self.image_changes = (
                np.empty((MEMORY, v.size)) for v in (residual, image)
            )
        slot, used = self.count % MEMORY, min(self.count + 1, MEMORY)
        self.count += 1
        np.subtract(image, last[0], out=self.image_changes[slot])
        np.subtract(residual, last[1], out=self.residual_changes[slot])
        changes = self.residual_changes[:used]
        self.gram[slot, :used] = self.gram[:used, slot] = changes @ changes[slot]
        gram = self.gram[:used, :used]
        # Where the iterates drift at a steady pace the changes are only rounding, and must get no weight.
        ridge = 1e-10 * (gram.trace() + self.last[2] ** 2) + 1e-300
        weights = np.linalg.solve(gram + ridge * np.eye(used), changes @ residual)
        return image - weights @ self.image_changes[:used]
