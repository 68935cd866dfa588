"""Banded Cholesky factorisation of the normal equations."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from .arrays import Array
from .kkt_dense import PIVOT_SHIFTS, entry_pairs
from .matrix import Matrix

# Rows with more entries than this, on average, are multiplied as dense panels.
PANEL_LENGTH = 12

Panel = tuple[Array, int, Array]


def _panels_of(panels: list[Panel], chosen: Array) -> list[Panel]:
    if chosen.all():
        return panels
    parts = []
    for rows, left, panel in panels:
        part = panel[some := chosen[rows]]
        if (used := np.flatnonzero(part.any(axis=0))).size:
            parts.append((rows[some], left + int(used[0]), part[:, used[0] : used[-1] + 1]))
    return parts


def row_extents(vectors: sp.csr_array, indices: Array) -> tuple[Array, Array, Array]:
    """The rows that have entries, and the least and greatest of `indices` in each."""
    rows = np.flatnonzero(np.diff(vectors.indptr))
    starts = vectors.indptr[rows]
    return rows, np.minimum.reduceat(indices, starts), np.maximum.reduceat(indices, starts)


class BandedNormal:
    """Factor of P + diag(d) + Vᵀ diag(w) V, with unknown j moved to places[j].

    band[j, k] holds the entry in row j + k of column j.
    """

    def __init__(self, vectors: Matrix, P: Any, places: Array | None) -> None:
        sparse = sp.csr_array(vectors.all_sparse())
        self.size = size = sparse.shape[1]
        self.places = places
        if places is not None:
            self.order = np.argsort(places)
            sparse = sp.csr_array((sparse.data, places[sparse.indices], sparse.indptr), sparse.shape)
        rows, first, last = row_extents(sparse, sparse.indices)
        self.width = int((last - first).max(initial=0)) + 1
        self.constant = None if P is None else self._band_of(sp.coo_array(P))
        self.table, self.panels = None, []
        self.first_weights: Array | None = None
        if sparse.nnz <= PANEL_LENGTH * rows.size:
            high, low, products, starts = entry_pairs(sparse)
            shape = (size * self.width, sparse.shape[0])
            self.table = sp.csc_array((products, low * (self.width - 1) + high, starts), shape)
        else:
            self.panels = self._cut_panels(sparse, rows, first, last)

    def _band_of(self, P: sp.coo_array) -> Array:
        row, column = (P.row, P.col) if self.places is None else (self.places[P.row], self.places[P.col])
        depth = row - column
        self.width = max(self.width, int(depth.max(initial=0)) + 1)
        lower = depth >= 0
        places = column[lower].astype(np.intp) * self.width + depth[lower]
        return np.bincount(places, P.data[lower], self.size * self.width).reshape(self.size, self.width)

    def _cut_panels(self, sparse: sp.csr_array, rows: Array, first: Array, last: Array) -> list[Panel]:
        """Rows that start near one another, as (rows, first column, dense entries)."""
        group = first // max(self.width // 2, 16)
        order = np.argsort(group, kind="stable")
        rows, first, last = rows[order], first[order], last[order]
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        counts = np.diff(starts, append=rows.size)
        lefts = np.minimum.reduceat(first, starts)
        spans = np.maximum.reduceat(last, starts) - lefts + 1
        ends = np.cumsum(np.repeat(spans, counts))
        origins = np.zeros(sparse.shape[0], dtype=np.intp)
        origins[rows] = ends - np.repeat(spans + lefts, counts)
        store = np.zeros(ends[-1])
        store[np.repeat(origins, np.diff(sparse.indptr)) + sparse.indices] = sparse.data
        pieces = np.split(store, np.cumsum(spans * counts)[:-1])
        return [
            (rows[start : start + count], left, piece.reshape(count, -1))
            for start, count, left, piece in zip(starts, counts, lefts.tolist(), pieces, strict=True)
        ]

    def _add_panels(self, band: Array, panels: list[Panel], weights: Array) -> None:
        widest = max((panel.shape[1] for _, _, panel in panels), default=0)
        # Skewed, the rows of a zero-padded Gram matrix start at its diagonal.
        padded = np.zeros((widest, widest + self.width))
        skewed = as_strided(padded, (widest, self.width), (padded.strides[0] + 8, 8))
        roots, filled = np.sqrt(weights)[:, None], 0
        for rows, left, panel in panels:
            span, scaled = panel.shape[1], panel * roots[rows]
            if span < filled:
                padded[:span, span:filled] = 0
            np.matmul(scaled.T, scaled, out=padded[:span, :span])
            band[left : left + span] += skewed[:span]
            filled = max(filled, span)

    def _settled_band(self, weights: Array) -> Array:
        """The part of the rows whose weights have never changed. The others are in `moving_panels`."""
        if self.first_weights is None:
            self.first_weights, self.moving = weights, np.zeros(weights.size, dtype=bool)
        elif not ((weights != self.first_weights) & ~self.moving).any():
            return self.settled
        self.moving |= weights != self.first_weights
        if self.moving.mean() > 0.5:
            self.moving[:] = True
        self.settled: Array = np.zeros((self.size, self.width))
        self._add_panels(self.settled, _panels_of(self.panels, ~self.moving), weights)
        self.moving_panels = _panels_of(self.panels, self.moving)
        return self.settled

    def assemble(self, diagonal: Array, weights: Array) -> Array:
        if self.table is not None:
            band = (self.table @ weights).reshape(self.size, self.width)
        else:
            band = self._settled_band(weights).copy()
            self._add_panels(band, self.moving_panels, weights)
        if self.constant is not None:
            band += self.constant
        band[:, 0] += diagonal if self.places is None else diagonal[self.order]
        return band

    def factor(self, diagonal: Array, weights: Array) -> None:
        for shift in PIVOT_SHIFTS:
            band = self.assemble(diagonal, weights)
            if shift:
                band[:, 0] *= 1 + shift
            self.cholesky, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
            if not failed:
                break

    def solve(self, right: Array) -> Array:
        if self.places is None:
            return lapack.dpbtrs(self.cholesky, right, lower=True)[0]
        return lapack.dpbtrs(self.cholesky, right[self.order], lower=True)[0][self.places]
