"""What the loops may take and call. They also run as they are, slowly, which is how to debug them."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

Ints = NDArray[np.int32]
Reals = NDArray[np.float64]


def add_product(
    tall: int, wide: int, depth: int, A: Reals, a_stride: int, B: Reals, kept: float, C: Reals, c_stride: int
) -> None:
    """C ← kept·C + A Bᵀ, for matrices stored by columns. In machine code this is BLAS's dgemm."""
    product = as_strided(A, (tall, depth), (8, 8 * a_stride)) @ B[: depth * wide].reshape(depth, wide)
    target = as_strided(C, (tall, wide), (8, 8 * c_stride))
    target[:] = product + kept * target if kept else product
