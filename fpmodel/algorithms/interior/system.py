"""The linear system of a step: [[P + diag(a), Gᵀ], [G, −H − diag(b)]]."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...linear.arrays import Array
from ...linear.bordered import AllSparse, Bordered, symmetric_factors
from ...linear.kkt import KKT, estimate
from ...linear.kkt_sparse import system_entries
from ...linear.layout import Pattern, all_dense, cheapest_layout
from ...linear.maps import Sparse
from ...linear.matrix import Matrix
from ...linear.timings import BLAS_FLOP, Seconds, congruence_seconds
from .conic import Conic
from .orthant import Orthant
from .schur import BatchGram, Congruence, Packed, SquareRoot
from .semidefinite import Semidefinite


def widened(P: Any, size: int) -> Any:
    """P, with zeros for the auxiliary unknowns."""
    if P is None or P.shape[0] == size:
        return P
    if isinstance(P, np.ndarray) and size <= 2 * len(P):
        return np.pad(P, (0, size - len(P)))
    P = sp.csr_array(P)
    return sp.csr_array((P.data, P.indices, np.pad(P.indptr, (0, size - P.shape[0]), "edge")), (size, size))


def is_polyhedral(conic: Conic) -> bool:
    return all(isinstance(cone, Orthant) for cone in conic.cones)


class DiagonalSystem:
    """For programs whose H is diagonal."""

    exact: tuple[Semidefinite, ...] = ()

    def __init__(self, conic: Conic) -> None:
        self.kkt = KKT(conic.G, widened(conic.P, conic.q.size))
        self.orthants = [cone for cone in conic.cones if isinstance(cone, Orthant)]
        self.method, self.solve = self.kkt.method, self.kkt.solve
        self.rough = self.kkt.can_be_rough

    def factor(self, a: Array, b: Array, rough: bool) -> None:
        for orthant in self.orthants:
            b = b.copy()
            b[orthant.rows] += orthant.ratios
        self.kkt.factor(a, b, rough)


def matrix_entries(G: Matrix) -> tuple[Array, Array, Array]:
    row = np.repeat(np.arange(G.shape[0]), np.diff(G.sparse.indptr))
    down, along = np.nonzero(G.block)
    parts = (row, G.rows[down]), (G.sparse.indices, G.columns[along]), (G.sparse.data, G.block[down, along])
    return np.concatenate(parts[0]), np.concatenate(parts[1]), np.concatenate(parts[2])


class MatrixBlock:
    """Decides how semidefinite cones of one order enter the system, by the size of the dense block made.

    "inequality": the rows are eliminated, which couples the unknowns that they hold.
    "variable": each row is an unknown of its own; both go, which couples the other rows that hold them.
    "kept": H stays in the system.
    """

    def __init__(self, cone: Semidefinite, entries: tuple[Array, Array, Array], n: int, busy: Array) -> None:
        self.cone, (row, column, value) = cone, entries
        inside = (row >= cone.rows.start) & (row < cone.rows.stop)
        height = cone.count * cone.width
        self.data = Packed(row[inside] - cone.rows.start, column[inside], value[inside])
        self.mode, coupled = "inequality", self._coupled(self.data)
        self.coupled = coupled
        if coupled > max(3 * cone.width, 100):
            own = np.arange(height)
            self.mode, self.data = "kept", Packed(own, own + n + cone.rows.start, np.ones(height))
        elif coupled > 40 and self._is_variable(busy):
            place = np.full(n, -1)
            place[self.data.nodes] = self.data.rows
            scale = np.empty(height)
            scale[self.data.rows] = self.data.values
            others = ~inside & (place[column] >= 0)
            held = place[column[others]]
            data = Packed(held, row[others] + n, value[others] / scale[held])
            if self._coupled(data) < 0.7 * coupled:
                self.columns = self.data.nodes[np.argsort(self.data.rows)]
                self.mode, self.data, self.scale = "variable", data, scale

    def _coupled(self, data: Packed) -> float:
        """The mean number of unknowns that a cone couples."""
        return np.unique(data.nodes * self.cone.count + data.rows // self.cone.width).size / self.cone.count

    def _is_variable(self, busy: Array) -> bool:
        rows, columns, _ = self.data
        whole = rows.size == self.cone.count * self.cone.width == np.unique(rows).size
        return whole and not busy[columns].any()


def matrix_blocks(conic: Conic, variables: bool) -> list[MatrixBlock]:
    cones = [cone for cone in conic.cones if isinstance(cone, Semidefinite)]
    if not cones:
        return []
    entries = matrix_entries(conic.G)
    n, in_matrix = conic.q.size, np.zeros(conic.h.size, dtype=bool)
    for cone in cones:
        in_matrix[cone.rows] = True
    busy = (np.bincount(entries[1][in_matrix[entries[0]]], minlength=n) > 1) | (conic.curvature != 0)
    if conic.P is not None:
        busy[: conic.P.shape[0]] |= conic.P.diagonal() != 0
    return [MatrixBlock(cone, entries, n, busy | (not variables)) for cone in cones]


class BlockSystem:
    """For any cones. Unknowns are numbered through x, the rows, and the cones' extra ones.

    A `rooted` system holds square roots of the Schur complements: slower, but accurate for longer.
    """

    def __init__(self, conic: Conic, rooted: bool = False) -> None:
        m, n = self.shape = conic.G.shape
        self.blocks = matrix_blocks(conic, not rooted)
        self.plain = [cone for cone in conic.cones if not isinstance(cone, Semidefinite)]
        self.exact = tuple(block.cone for block in self.blocks if block.mode != "kept")
        self.congruences = [Congruence(block.cone, block.data, rooted) for block in self.blocks]
        # Semidefinite rows that are eliminated take their entries of a dense block with them.
        G = Matrix(conic.G.all_sparse()) if self.blocks else conic.G
        plain, value, dense = system_entries(G, widened(conic.P, n))
        patterns = [(plain.near, plain.far)]
        size = n + m
        for cone in self.plain:
            places = np.concatenate(
                [np.arange(n + cone.rows.start, n + cone.rows.stop), size + np.arange(cone.extra)]
            )
            near, far = cone.pattern()
            patterns.append((places[near], places[far]))
            size += cone.extra
        self.roots: dict[MatrixBlock, list[SquareRoot]] = {}
        for block, congruence in zip(self.blocks, self.congruences, strict=True):
            if rooted and block.mode == "inequality":
                roots = self.roots[block] = []
                for gram in congruence.grams:
                    assert isinstance(gram, BatchGram)
                    roots.append(SquareRoot(gram, size))
                    size = roots[-1].own.stop
                congruence.grams[:] = roots
        patterns += [gram.pattern for congruence in self.congruences for gram in congruence.grams]
        near, far = (np.concatenate(part) for part in zip(*patterns, strict=True))
        self.padding = np.zeros(size - n - m)

        kept = self._eliminate(size)
        self.kept, place = np.flatnonzero(kept), np.cumsum(kept) - 1
        self.live = kept[: n + m]
        if self.exact:
            alive = kept[near] & kept[far]
            near, far, value = place[near[alive]], place[far[alive]], value[alive[: value.size]]
        weak = np.zeros(size, dtype=bool)
        weak[: n + conic.equalities] = True
        cliques = [place[clique] for congruence in self.congruences for clique in congruence.cliques]
        pattern = Pattern(self.kept.size, near, far, plain.many, plain.few)
        self.layout = all_dense(pattern) if rooted else cheapest_layout(pattern, cliques, weak[self.kept])
        self.method, self._numbers = self.layout.method, (value, dense)

    @cached_property
    def factors(self) -> AllSparse | Bordered:
        return symmetric_factors(self.layout, *self._numbers)

    @property
    def rough(self) -> bool:
        return self.factors.gram is not None and self.factors.gram.is_large

    def rooted_seconds(self) -> float:
        """What a factorisation of the rooted system would cost."""
        order, work = self.kept.size, 0.0
        for block in self.blocks:
            if block.mode != "kept":
                order += (
                    block.cone.count * min(block.coupled, block.cone.width) * (1 + (block.mode == "variable"))
                )
                work += 4 * block.cone.count * congruence_seconds(block.cone.order, block.coupled)
        return work + BLAS_FLOP * order**3

    def _eliminate(self, size: int) -> Array:
        """Which unknowns stay. Also keeps each eliminated block's F, as a map from all unknowns."""
        kept, n = np.ones(size, dtype=bool), self.shape[1]
        self.links = []
        for block in self.blocks:
            rows = block.cone.rows
            if block.mode != "kept":
                kept[n + rows.start : n + rows.stop] = False
                F = sp.csr_array((block.data.values, block.data[:2]), (rows.stop - rows.start, size))
                self.links.append((block, slice(n + rows.start, n + rows.stop), Sparse(F)))
            if block.mode == "variable":
                kept[block.columns] = False
        return kept

    def factor(self, a: Array, b: Array, rough: bool) -> None:
        parts = [np.concatenate([a, -b])[self.live], *(cone.entries() for cone in self.plain)]
        for block, congruence in zip(self.blocks, self.congruences, strict=True):
            if block.mode == "inequality":
                parts += congruence.entries(block.cone.backward.mT)
            else:
                parts += [-part for part in congruence.entries(block.cone.forward)]
        if self.factors.gram:
            self.factors.gram.rough = rough and self.rough
        self.factors.factor(np.concatenate(parts))

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        m, n = self.shape
        right = np.concatenate([r, s, self.padding])
        if not self.links:
            found = self.factors.solve(right)
            return found[:n], found[n : n + m]
        scaled = {}
        for block, rows, F in self.links:
            if block in self.roots:
                scaled[block] = block.cone.sandwich(block.cone.backward, right[rows])
                for root in self.roots[block]:
                    right[root.own] = root.reduce(scaled[block])
            elif block.mode == "inequality":
                right += F.adjoint(block.cone.divide(right[rows]))
            else:
                right -= F.adjoint(right[rows] + block.cone.times(right[block.columns] / block.scale))
        found = np.zeros(right.size)
        found[self.kept] = self.factors.solve(right[self.kept])
        for block, rows, F in self.links:
            if block in self.roots:
                dz = -scaled[block]
                for root in self.roots[block]:
                    root.restore(dz, found[root.own] + right[root.own])
                found[rows] = block.cone.sandwich(block.cone.backward.mT, dz).ravel()
            elif block.mode == "inequality":
                found[rows] = block.cone.divide(F.apply(found) - right[rows])
            else:
                found[rows] = right[block.columns] / block.scale - F.apply(found)
                found[block.columns] = (right[rows] + block.cone.times(found[rows])) / block.scale
        return found[:n], found[n : n + m]


def step_system(conic: Conic) -> DiagonalSystem | BlockSystem:
    """Made once for a program, whether for its price or for its first path."""
    if conic.system is None:
        conic.system = DiagonalSystem(conic) if is_polyhedral(conic) else BlockSystem(conic)
    return conic.system


def system_seconds(conic: Conic) -> Seconds:
    if is_polyhedral(conic):
        return Seconds(*estimate(conic.G, widened(conic.P, conic.q.size))[1:])
    system = step_system(conic)
    assert isinstance(system, BlockSystem)
    return system.layout.seconds
