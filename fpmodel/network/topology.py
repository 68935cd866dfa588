"""Who talks to whom, and the mapping T that comes of it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from ..errors import ModelError
from ..linear.arrays import Array


class Average:
    """T replaces every agent's row by the mean of all rows. `laplacian` is I − T."""

    name = "consensus"
    gap = 1.0  # the least positive eigenvalue of I − T

    def __init__(self, count: int):
        self.count = count

    def __call__(self, rows: Array) -> Array:
        rows = np.asarray(rows, dtype=float)
        return rows - self.laplacian(rows)

    def laplacian(self, rows: Array) -> Array:
        return rows - rows.mean(axis=0)

    def filtered(self, rows: Array, gain: Any) -> Array:
        """gain(I − T) applied to the rows, leaving out their mean. It measures iterates, and moves none."""
        return gain(1.0) * self.laplacian(rows)

    def ring(self, labels: Sequence[str]) -> list[int]:
        return list(range(self.count))

    def describe(self) -> str:
        return "the average over all agents"


class Mixing(Average):
    """T = I − Λ/‖Λ‖, for the Laplacian Λ with Metropolis weights.

    It is symmetric with eigenvalues in [0, 1], so firmly nonexpansive, and fixes just the agreed values.
    """

    name = "mixing"

    def __init__(self, links: sp.csr_array):
        super().__init__(links.shape[0])
        self.links, self.degrees = links, np.diff(links.indptr)
        first, second = links.nonzero()
        weights = 1 / (1 + np.maximum(self.degrees[first], self.degrees[second]))
        weighted = sp.csr_array((weights, (first, second)), links.shape)
        laplacian = sp.csr_array(sp.diags_array(weighted.sum(axis=1)) - weighted)
        values, vectors = np.linalg.eigh(laplacian.toarray())
        self._laplacian = laplacian / values[-1]
        self._values, self._vectors = values[1:] / values[-1], vectors[:, 1:]
        self.gap = float(self._values[0])

    @cached_property
    def matrix(self) -> Array:
        return np.eye(self.count) - self._laplacian.toarray()

    def laplacian(self, rows: Array) -> Array:
        return self._laplacian @ rows

    def filtered(self, rows: Array, gain: Any) -> Array:
        return gain(self._values)[:, None] * (self._vectors.T @ rows)

    def ring(self, labels: Sequence[str]) -> list[int]:
        if (self.degrees == 2).all():
            return depth_first_order(self.links, 0, return_predecessors=False).tolist()
        for k in range(self.count):
            if not self.links[k, following := (k + 1) % self.count]:
                raise ModelError(
                    f"The incremental methods go round a ring, but the graph has no edge from {labels[k]} to "
                    f"{labels[following]}. List the agents in the ring's order, or leave the graph out."
                )
        return list(range(self.count))

    def describe(self) -> str:
        edges = self.links.nnz // 2
        return (
            f"Metropolis weights on {edges:,} edge{'s' * (edges != 1)}, so each update uses neighbours' "
            f"values only; spectral gap {self.gap:.3g}"
        )


def read_graph(graph: Any, keys: Sequence[Hashable], labels: Sequence[str]) -> Average:
    """From nothing, an adjacency matrix, or pairs of the agents' keys."""
    count = len(keys)
    if graph is None:
        return Average(count)
    matrix = _adjacency(graph, count)
    ends = np.transpose(matrix.nonzero()) if matrix is not None else _edges(graph, keys)
    ends = ends[ends[:, 0] != ends[:, 1]]
    links = sp.csr_array((np.ones(2 * len(ends)), np.vstack([ends, ends[:, ::-1]]).T), (count, count))
    parts, part_of = connected_components(links, directed=False)
    if parts > 1:
        main = np.bincount(part_of).argmax()
        apart = [labels[k] for k in np.flatnonzero(part_of != main).tolist()]
        more = f" and {len(apart) - 5} more" if len(apart) > 5 else ""
        raise ModelError(
            f"The graph is disconnected: no path joins {labels[int(np.argmax(part_of == main))]} to "
            f"{', '.join(apart[:5])}{more}."
        )
    return Mixing(links) if count > 1 else Average(1)


def _adjacency(graph: Any, count: int) -> Array | None:
    """The matrix, or None where the graph can only be a list of edges."""
    if hasattr(graph, "edges"):
        return None
    try:
        matrix = np.asarray(graph.toarray() if sp.issparse(graph) else graph)
    except ValueError:
        return None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        return None
    square = matrix.shape == (count, count)
    if matrix.shape[1] == 2 and not sp.issparse(graph) and not (square and (matrix == matrix.T).all()):
        return None
    if not square:
        raise ModelError(
            f"The graph must be a list of pairs, or a {count}×{count} adjacency matrix for the {count} "
            f"agents, not an array of shape {matrix.shape}."
        )
    if not (np.isfinite(matrix).all() and (matrix >= 0).all()):
        raise ModelError("The graph's adjacency matrix must hold finite numbers that are not negative.")
    if (one_way := np.argwhere((matrix != 0) & (matrix.T == 0))).size:
        first, second = one_way[0]
        raise ModelError(
            f"The graph's adjacency matrix must be symmetric, but has an edge at [{first}, {second}] and "
            f"none at [{second}, {first}]."
        )
    return matrix


def _edges(graph: Any, keys: Sequence[Hashable]) -> Array:
    places = {key: place for place, key in enumerate(keys)}
    try:
        edges = list(graph.edges() if hasattr(graph, "edges") else graph)
    except TypeError:
        raise ModelError(
            f"The graph must be a list of edges or an adjacency matrix, not {type(graph).__name__}."
        ) from None
    ends = []
    for edge in edges:
        try:
            first, second = edge
            ends.append((places[first], places[second]))
        except (TypeError, ValueError):
            raise ModelError(f"Each edge of the graph must be a pair of agents, not {edge!r}.") from None
        except KeyError as missing:
            raise ModelError(
                f"The graph's edge ({first}, {second}) names the agent {missing.args[0]}, but the agents are "
                f"{keys[0]!r} to {keys[-1]!r}."
            ) from None
    return np.array(ends, dtype=np.int64).reshape(-1, 2)
