"""What the method needs of a cone, and the simplest one."""

import numpy as np

from ...linear.arrays import Array
from ...program.language import number


class Barrier:
    """A product of cones of one kind, with the scaling H that takes z to s at the current iterate.

    Every vector argument holds this cone's rows only. A step obeys ds + H dz = −target.
    """

    rows: slice
    degree: int
    symmetric = True
    # Unknowns that the cone adds to the linear system, to keep H sparse.
    extra = 0

    def groups(self) -> Array | None:
        """For each row, the cone that it is in, since those rows must be scaled alike."""
        return None

    def centre(self) -> tuple[Array, Array]:
        """A pair (s, z) on the central path at μ = 1."""
        raise NotImplementedError

    def depth(self, v: Array) -> float:
        """The least eigenvalue; for symmetric cones only."""
        raise NotImplementedError

    def update(self, s: Array, z: Array) -> None:
        raise NotImplementedError

    def times(self, dz: Array) -> Array:
        """H dz."""
        raise NotImplementedError

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        """For a step to the central path at `mu`, corrected for the curvature along (ds, dz)."""
        raise NotImplementedError

    def pressures(self, ds: Array, dz: Array, least: float) -> tuple[float, float]:
        """The reciprocals of the steps at which s and z leave their cones; inexact below `least`."""
        raise NotImplementedError

    def pattern(self) -> tuple[Array, Array]:
        """Where one triangle of −H has entries, with the extra unknowns numbered after the rows."""
        raise NotImplementedError

    def entries(self) -> Array:
        raise NotImplementedError


class Orthant(Barrier):
    def __init__(self, rows: slice) -> None:
        self.rows, self.degree = rows, rows.stop - rows.start

    def centre(self) -> tuple[Array, Array]:
        return np.ones(self.degree), np.ones(self.degree)

    def depth(self, v: Array) -> float:
        return number(v.min())

    def update(self, s: Array, z: Array) -> None:
        self.s, self.z, self.ratios = s, z, s / z

    def times(self, dz: Array) -> Array:
        return self.ratios * dz

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        target = ds * dz
        target -= mu
        target /= self.z
        target += self.s
        return target

    def pressures(self, ds: Array, dz: Array, least: float) -> tuple[float, float]:
        return -number((ds / self.s).min()), -number((dz / self.z).min())

    def recentring(self, ds: Array, dz: Array, mu: float) -> Array:
        """What to add to the target to bring the outlying products s·z after this step back near `mu`.

        Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming".
        """
        excess = ds + self.s
        excess *= dz + self.z
        excess -= excess.clip(0.1 * mu, 10 * mu)
        np.minimum(excess, 10 * mu, out=excess)
        return np.divide(excess, self.z, out=excess)

    def pattern(self) -> tuple[Array, Array]:
        return np.arange(self.degree), np.arange(self.degree)

    def entries(self) -> Array:
        return -self.ratios
