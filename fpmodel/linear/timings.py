"""The seconds that counted work takes on one core, for all estimates of proxes, steps and factorisations."""

from typing import NamedTuple

import numpy as np

from .arrays import Array

# One NumPy call, and one entry of a dense or sparse product.
CALL = 1e-6
DENSE_ENTRY = 2e-10
SPARSE_ENTRY = 1e-9
# One floating-point operation in BLAS, and in qdldl.
BLAS_FLOP = 2.6e-11
LDL_FLOP = 6e-10
# One entry of a dense matrix that is assembled and copied; one product in a table of pairs, and without one.
ASSEMBLED_ENTRY, TABLED_PAIR, UNTABLED_PAIR = 3e-9, 3e-9, 8e-9
# In a minimum-degree ordering, one pair of an unknown's neighbours.
ORDERED_PAIR = 2e-9
# One entry of a symmetric Kronecker product.
KRONECKER_ENTRY = 1.2e-8
# To build and analyse a small system anew.
REBUILD_SECONDS = 1.5e-3
# Held against an explicit step on a chain, along which it carries news only one link at a time.
CHAIN_SECONDS = 0.04
# To write out, order and analyse one entry of a sparse map.
ANALYSED_ENTRY = 2e-7
# The calls of a splitting's step, and one entry of its state under Anderson's extrapolation.
SPLITTING_STEP, EXTRAPOLATED_ENTRY = 6e-5, 2.5e-8
# An interior step's vector work: for the step, for each kind of curved cone, and for each row or cone.
INTERIOR_STEP, INTERIOR_KIND = 2e-4, 3e-4
LINEAR_ROW, SECOND_ORDER_ROW, HYPOGRAPH_CONE = 4e-8, 2e-7, 1.5e-6
# A multiplier step's vector work: for the step, and for each row or column.
MULTIPLIER_STEP, MULTIPLIER_ROW = 3e-4, 4e-8


class Price(NamedTuple):
    """Of work on a vector: for its calls, and for each entry."""

    calls: float
    entry: float

    def of(self, entries: float) -> float:
        return self.calls + self.entry * entries


# Proxes in closed form, and the further work on each group of a norm.
COPY, CLIP, ARITHMETIC = Price(1e-6, 3e-10), Price(2e-6, 1.5e-9), Price(5e-6, 2e-9)
BRANCHES, ROOTS, NORMS, GROUP = Price(8e-6, 4e-9), Price(1e-5, 1e-8), Price(1e-5, 2e-9), 4e-9
# Proxes that sort or scan, and those that search for a root.
SORT, SCAN, SORTED_SEARCH = Price(2e-5, 2e-8), Price(1.5e-5, 3e-8), Price(5e-5, 8e-8)
SHORT_SEARCH, SEARCH = Price(3e-5, 4e-8), Price(7e-5, 6e-8)
LONG_SEARCH, CONE_SEARCH = Price(1.5e-4, 2e-7), Price(4e-4, 3.5e-7)
# A splitting's vector work, beside its proxes and products.
GRADIENT_STEP, REFLECTED_STEP, LIFTED_STEP = Price(2e-5, 3e-9), Price(5e-5, 1e-8), Price(1.5e-4, 1.5e-8)
# A step in fused passes, for each entry of its state; and the share of a searching prox that is left there.
FUSED_STEP, FUSED_SEARCH = Price(1.5e-5, 7e-10), 0.3
# To compile a kernel, for each of its lines.
COMPILED_KERNEL = Price(0.016, 4e-4)
# For each entry and halving.
FOURIER = Price(5e-5, 1.5e-9)


def eigen_seconds(count: int, order: int) -> float:
    return 3e-5 + count * (2e-6 + 1e-7 * order**2 + 2e-10 * order**3)


def singular_seconds(count: int, rank: int, entries: int) -> float:
    return 4e-5 + count * (4e-6 + 2e-7 * rank**2 + 6e-10 * rank * entries)


def gram_eigen_seconds(count: int, rank: int, entries: int) -> float:
    """For singular values that are found from the smaller Gram matrix."""
    return 4e-5 + count * (3e-6 + 1e-7 * rank**2 + 2.5e-10 * rank * entries)


class Seconds(NamedTuple):
    factor: float
    solve: float

    @property
    def step(self) -> float:
        """One factorisation, with the solves that usually follow it."""
        return self.factor + 5 * self.solve

    def plus(self, factor: float, solve: float) -> "Seconds":
        return Seconds(self.factor + factor, self.solve + solve)


def pivoted_seconds(order: int) -> Seconds:
    factor = 5 * CALL + 5e-9 * order**2 + BLAS_FLOP * order**3
    return Seconds(factor, 3 * CALL + 2 * DENSE_ENTRY * order**2)


def cholesky_seconds(order: float, rank: float) -> Seconds:
    """For a matrix that first gains `rank` dense outer products."""
    factor = 20 * CALL + order**2 * (ASSEMBLED_ENTRY + BLAS_FLOP * (rank + order / 3))
    return Seconds(factor, DENSE_ENTRY * order**2)


def band_seconds(order: int, width: float) -> Seconds:
    factor = 15 * CALL + order * (2e-8 + 5e-9 * width + BLAS_FLOP * width**2)
    return Seconds(factor, order * (1.6e-8 + 5e-10 * width))


def band_panel_seconds(order: int, width: float, rows: int) -> float:
    """To add the outer products of long rows to a band."""
    return 1.5 * BLAS_FLOP * rows * width**2 + order * (1e-9 * width + 8 * CALL / max(width, 32))


def qdldl_seconds(order: int, entries: float, fill: float, flops: float) -> Seconds:
    factor = 60 * CALL + 3e-8 * order + 8e-9 * entries + 5e-9 * fill + LDL_FLOP * flops
    return Seconds(factor, 4 * CALL + 1.2e-8 * order + 3e-9 * fill)


def panel_seconds(entries: int, widths: Array, heights: Array) -> Seconds:
    """For a supernodal factor. A narrow panel's update is scattered; most of a wide one's lands in place."""
    below, stored = heights - widths, float(widths @ heights)
    flops = float(widths @ (below * heights + widths**2 / 3))
    scattered = float(below @ (below * np.where(widths < 48, 0.5, 0.1)))
    factor = (
        1.5e-8 * widths.size + 1e-9 * entries + 4.5e-9 * stored + 1.2 * BLAS_FLOP * flops + 1e-9 * scattered
    )
    solve = 8e-9 * float(widths.sum()) + 1e-9 * float(heights.sum()) + 6e-10 * stored
    return Seconds(20 * CALL + factor, 15 * CALL + solve)


def single_seconds(columns: int, stored: float, pairs: float) -> Seconds:
    """For the short columns of a supernodal factor."""
    return Seconds(6e-9 * columns + 2e-9 * stored + 1e-9 * pairs, 6e-9 * columns + 1.5e-9 * stored)


def least_sparse_seconds(order: int, entries: float, flops: float) -> Seconds:
    """What no sparse factorisation beats, with a share of its analysis."""
    factor = 30 * CALL + 1e-8 * order + 8e-9 * entries + 1.2 * BLAS_FLOP * flops
    return Seconds(factor, 4 * CALL + 6e-9 * order + 8e-10 * entries)


def congruence_seconds(order: int, matrices: float) -> float:
    """To turn dense symmetric matrices, and take their inner products."""
    return matrices * order**2 * (5e-9 + BLAS_FLOP * (4 * order + matrices / 2))


def semidefinite_seconds(order: int) -> float:
    """One cone's scaling, corrector and step lengths."""
    return 2e-5 + 1e-6 * order**2 + 6e-9 * order**3


def spectral_action_seconds(entries: int, order: float) -> float:
    """To apply a spectral Jacobian to one direction of many."""
    return entries * (1.5e-8 + 12 * BLAS_FLOP * order)
