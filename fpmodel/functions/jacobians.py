"""Generalised Jacobians of proxes: symmetric matrices between 0 and I, kept in structured form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linear.arrays import Array


class Outer(NamedTuple):
    """Σ_k weights[k] · v_k v_kᵀ, where v_k is `vector` on the entries labelled k, and zero elsewhere."""

    vector: Array
    labels: Array
    weights: Array


def group_outer(vectors: Array, weights: Array) -> Outer:
    """One outer product for each group; `vectors` has shape (width, count)."""
    width, count = vectors.shape
    return Outer(vectors.ravel(), np.arange(width * count) % count, weights)


class Jacobian:
    def apply(self, direction: Array) -> Array:
        raise NotImplementedError

    def blocks(self, width: int, count: int) -> Array:
        """The explicit matrix of each group, with shape (count, width, width)."""
        columns = [self.apply(np.repeat(unit, count)).reshape(width, count) for unit in np.eye(width)]
        return np.array(columns).transpose(2, 0, 1)


@dataclass(eq=False, repr=False)
class LowRankJacobian(Jacobian):
    """A diagonal, plus outer products that each stay within one group.

    Without the outer products of negative weight it is still at most I, and those of positive weight
    are orthogonal in the metric (I − diagonal)⁻¹. So I minus it has a quasi-definite sparse expansion.
    """

    diagonal: Array
    outers: tuple[Outer, ...] = ()

    def apply(self, direction: Array) -> Array:
        total = self.diagonal * direction
        for vector, labels, weights in self.outers:
            total += vector * (weights * np.bincount(labels, vector * direction, weights.size))[labels]
        return total

    def blocks(self, width: int, count: int) -> Array:
        total = self.diagonal.reshape(width, count).T[:, :, None] * np.eye(width)
        for outer in self.outers:
            vector, labels = outer.vector.reshape(width, count).T, outer.labels.reshape(width, count).T
            together = labels[:, :, None] == labels[:, None, :]
            total += (vector * outer.weights[labels])[:, :, None] * vector[:, None, :] * together
        return total


@dataclass(eq=False, repr=False)
class SpectralJacobian(Jacobian):
    """Of a function of matrices. `act` takes directions of shape (..., count, width) to their images."""

    act: Callable[[Array], Array]
    count: int

    def apply(self, direction: Array) -> Array:
        return self.act(direction.reshape(-1, self.count).T).T.ravel()

    def blocks(self, width: int, count: int) -> Array:
        units = np.broadcast_to(np.eye(width)[:, None, :], (width, count, width))
        return self.act(units).transpose(1, 0, 2)


def divided_differences(points: Array, values: Array, slopes: Array) -> Array:
    """(f(a) − f(b)) / (a − b) for each pair in each row of points; the slope where they nearly meet."""
    run = points[:, :, None] - points[:, None, :]
    near = np.abs(run) <= 1e-9 * np.abs(points)[:, :, None] + 1e-9 * np.abs(points)[:, None, :]
    rise = values[:, :, None] - values[:, None, :]
    level = 0.5 * (slopes[:, :, None] + slopes[:, None, :])
    return np.minimum(np.maximum(np.where(near, level, rise / np.where(near, 1.0, run)), 0.0), 1.0)
