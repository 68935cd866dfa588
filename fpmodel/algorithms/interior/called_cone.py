"""Semidefinite cones in a recorded program, where their decompositions are calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...driver.candidate import Scaling
from ...driver.certificates import Prover
from ...form.form import Form
from ...linear.arrays import Array
from ...program.holders import invoked
from ...program.language import Unrecordable
from .orthant import Barrier
from .semidefinite import Semidefinite

# H enters the linear system as a dense block, which is as large as this for one cone of order 40.
_MOST_ENTRIES = 700_000


@dataclass(eq=False, repr=False)
class MatrixScaling:
    """The cones' methods as functions of the iterate (s, z). Outside the cones they give NaN."""

    order: int
    size: int

    name = "semidefinite cones"

    def __post_init__(self) -> None:
        self.cone, self.last = Semidefinite(slice(0, self.size), self.order), np.zeros(0)

    def _at(self, s: Array, z: Array) -> Semidefinite:
        if not np.array_equal(both := np.concatenate([s, z]), self.last):
            self.last = both
            try:
                self.cone.update(s, z)
            except np.linalg.LinAlgError:
                self.cone.update(*self.cone.centre())
                self.cone.forward = self.cone.forward * np.nan
        return self.cone

    def depth(self, v: Array) -> float:
        return self.cone.depth(v) if np.isfinite(v).all() else np.nan

    def times(self, s: Array, z: Array, dz: Array) -> Array:
        return self._at(s, z).times(dz)

    def target(self, s: Array, z: Array, mu: float, ds: Array, dz: Array) -> Array:
        return self._at(s, z).target(mu, ds, dz)

    def pressures(self, s: Array, z: Array, ds: Array, dz: Array) -> Array:
        return np.array(self._at(s, z).pressures(ds, dz, 0.0) if np.isfinite(ds @ dz) else [np.nan] * 2)

    def entries(self, s: Array, z: Array) -> Array:
        """The upper triangle of each cone's −H."""
        cone = self._at(s, z)
        near, far = np.triu_indices(cone.width)
        i, j, k, m = cone.near[near], cone.far[near], cone.near[far], cone.far[far]
        W = cone.forward @ cone.forward.mT
        products = W[:, i, k] * W[:, j, m] + W[:, i, m] * W[:, j, k]
        return -(products * (cone.halves[near] * cone.factors[far])).ravel()


@dataclass(eq=False, repr=False)
class Proofs:
    """An iterate's matrices are never exact enough to prove anything, so the driver's prover is called."""

    form: Form
    columns: Array
    rows: Array

    name = "proofs"

    def of(self, ray_x: Array, ray_y: Array) -> Array:
        """Whether no point is feasible, and whether the objective falls without end."""
        prover = Prover(self.form, Scaling(self.columns, self.rows))
        proofs = prover.infeasibility(ray_y), prover.unboundedness(ray_x)
        return np.array([proof is not None and proof.exact for proof in proofs], dtype=float)


class CalledCone(Barrier):
    def __init__(self, cone: Semidefinite) -> None:
        if cone.count * cone.width**2 > _MOST_ENTRIES:
            raise Unrecordable("its semidefinite cones are too large for a program's interior steps")
        self.plain, self.rows, self.degree = cone, cone.rows, cone.degree
        self.scaling = MatrixScaling(cone.order, cone.count * cone.width)

    def groups(self) -> Array:
        return self.plain.groups()

    def centre(self) -> tuple[Array, Array]:
        return self.plain.centre()

    def depth(self, v: Array) -> float:
        return invoked(self.scaling, "depth", v, shape=())

    def update(self, s: Array, z: Array) -> None:
        self.iterate = s.copy(), z.copy()

    def _called(self, name: str, size: int, *args: Any) -> Any:
        return invoked(self.scaling, name, *self.iterate, *args, shape=(size,))

    def times(self, dz: Array) -> Array:
        return self._called("times", dz.size, dz)

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        return self._called("target", ds.size, mu, ds, dz)

    def pressures(self, ds: Array, dz: Array, least: float) -> tuple[float, float]:
        both = self._called("pressures", 2, ds, dz)
        return both[0], both[1]

    def pattern(self) -> tuple[Array, Array]:
        width = self.plain.width
        near, far = (side + width * np.arange(self.plain.count)[:, None] for side in np.triu_indices(width))
        return near.ravel(), far.ravel()

    def entries(self) -> Array:
        return self._called("entries", self.plain.count * self.plain.width * (self.plain.width + 1) // 2)
