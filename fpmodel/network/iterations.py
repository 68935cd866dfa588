"""The network's iterations. Row j of each array belongs to agent j, and only I − T mixes rows.

The state is the prox's argument z and the multipliers u, scaled by the step λ. From z, an agent gives
x = prox(z) and a subgradient s at x of its whole problem: (z − x)/λ, plus the gradient of any smooth part.
"""

from typing import ClassVar

import numpy as np

from ..linear.arrays import Array
from .topology import Average


class Iteration:
    name: ClassVar[str]

    def __init__(self, mapping: Average):
        self.mapping = mapping

    def step(self, z: Array, u: Array, x: Array, pushes: Array) -> tuple[Array, Array]:
        """The next z and u; `pushes` is λs."""
        raise NotImplementedError

    def weighed(self, z: Array, u: Array) -> Array:
        """A change of state, in coordinates in which the step is averaged."""
        raise NotImplementedError


class FejerMonotone(Iteration):
    """Recursion (13) of Slavakis and Yamada, "Fejér-monotone hybrid steepest descent method for affinely
    constrained and composite convex minimization tasks". With α = ½ and T = W it is PG-EXTRA (Shi, Ling, Wu
    and Yin), for the mixing matrices W and (I + W)/2.
    """

    name = "fm-hsdm"

    def __init__(self, mapping: Average, alpha: float):
        super().__init__(mapping)
        self.alpha = alpha

    def step(self, z: Array, u: Array, x: Array, pushes: Array) -> tuple[Array, Array]:
        disagreement = self.mapping.laplacian(x)
        return z - pushes - u - disagreement, u + (1 - self.alpha) * disagreement

    def weighed(self, z: Array, u: Array) -> Array:
        share, filtered = 1 - self.alpha, self.mapping.filtered
        of_z = filtered(z, lambda gain: np.sqrt(share * gain / (1 - share * gain)))
        return np.vstack([z, of_z + filtered(u, lambda gain: 1 / np.sqrt(share * gain * (1 - share * gain)))])


class DouglasRachford(Iteration):
    """Douglas–Rachford for the average, which is consensus ADMM. For a mixing matrix it is the same step in
    the form of Li, Shi and Yan's NIDS, which with gradients needs only λ < 2/L whatever the graph.
    """

    name = "douglas-rachford"

    def step(self, z: Array, u: Array, x: Array, pushes: Array) -> tuple[Array, Array]:
        u = u + self.mapping.laplacian(x - pushes - u)
        return z - pushes - u, u

    def weighed(self, z: Array, u: Array) -> Array:
        if type(self.mapping) is Average:
            return z  # u is a function of z
        return np.vstack([z, self.mapping.filtered(u, lambda gain: np.sqrt(np.maximum(1 / gain - 1, 0.0)))])
