"""Linear maps that are computed rather than stored."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

from ..program.language import is_symbolic, variable
from .arrays import Array
from .base import LinearMap
from .timings import CALL


@dataclass(eq=False, repr=False)
class Stencil(LinearMap):
    """Differences and other short filters on a grid of any dimension, seen flat.

    Row (k, i) is Σ_j taps[k, j] · x[start + i + shifts[j]] for i below `length`. Shifts are sorted
    and begin at 0.
    """

    taps: Array
    shifts: Array
    start: int
    length: int
    width: int

    name = "stencil"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.taps) * self.length, self.width

    @property
    def entries(self) -> float:
        return int(np.count_nonzero(self.taps)) * self.length

    @cached_property
    def squared_norm(self) -> float:
        return float(np.sum(np.abs(self.taps).sum(axis=1) ** 2))

    @cached_property
    def _windows(self) -> list[slice]:
        return [slice(first, first + self.length) for first in (self.start + self.shifts).tolist()]

    def _filter(self, taps: Array, x: Array) -> Array:
        y = np.zeros((len(taps), self.length))
        for row, weights in zip(y, taps.tolist(), strict=True):
            for weight, window in zip(weights, self._windows, strict=True):
                _accumulate(row, weight, x[window])
        return y.ravel()

    def _spread(self, taps: Array, y: Array) -> Array:
        x = np.zeros(self.width)
        for row, weights in zip(y.reshape(len(taps), -1), taps.tolist(), strict=True):
            for weight, window in zip(weights, self._windows, strict=True):
                _accumulate(x[window], weight, row)
        return x

    def apply(self, x: Array) -> Array:
        if is_symbolic(x):
            return variable(x).made("stencil", (x,), self.shape[:1], self)
        return self._filter(self.taps, x)

    def adjoint(self, y: Array) -> Array:
        if is_symbolic(y):
            return variable(y).made("adjoint_stencil", (y,), self.shape[1:], self)
        return self._spread(self.taps, y)

    def row_squares(self, weights: Array) -> Array:
        return self._filter(self.taps**2, weights)

    def column_squares(self, weights: Array) -> Array:
        return self._spread(self.taps**2, weights)

    def sparse(self) -> sp.csr_array:
        shape, shifts = (self.length, self.width), self.start + self.shifts
        bands = [
            sp.diags_array(list(row[row != 0]), offsets=shifts[row != 0], shape=shape) for row in self.taps
        ]
        return sp.vstack(bands, format="csr")


def _accumulate(total: Array, weight: float, values: Array) -> None:
    if weight == 1:
        total += values
    elif weight == -1:
        total -= values
    elif weight:
        total += weight * values


@dataclass(eq=False, repr=False)
class Convolution(LinearMap):
    """The convolution of an array of shape `grid` with a kernel, by FFT.

    The result is the part of the full convolution that begins at `corner` and has shape `extent`.
    """

    kernel: Array
    grid: tuple[int, ...]
    corner: tuple[int, ...]
    extent: tuple[int, ...]

    name = "convolution"

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.extent), math.prod(self.grid)

    @property
    def entries(self) -> float:
        return int(np.count_nonzero(self.kernel)) * min(self.shape)

    @property
    def cost(self) -> float:
        size = math.prod(self._padded)
        return 30 * CALL + 7e-10 * size * math.log2(size + 1)

    @cached_property
    def squared_norm(self) -> float:
        return float(np.abs(self._spectra[0]).max() ** 2)

    @cached_property
    def _padded(self) -> tuple[int, ...]:
        # Wrapping round may spoil the parts of the full convolution that are not wanted.
        sides = zip(self.grid, self.kernel.shape, self.corner, self.extent, strict=True)
        needed = (max(n + k - 1 - corner, corner + extent, n, k) for n, k, corner, extent in sides)
        return tuple(scipy.fft.next_fast_len(n, real=True) for n in needed)

    @cached_property
    def _spectra(self) -> tuple[Array, Array]:
        # Rolling the kernel puts the wanted part of the result at the origin.
        padded = np.zeros(self._padded)
        padded[tuple(map(slice, self.kernel.shape))] = self.kernel
        spectrum = scipy.fft.rfftn(np.roll(padded, [-c for c in self.corner], range(padded.ndim)))
        return spectrum, spectrum.conj()

    def _filter(self, spectrum: Array, values: Array, shape: tuple[int, ...]) -> Array:
        if values.ndim == 1:  # the general calls take a good part as long as a line's transform
            transformed = scipy.fft.rfft(values, self._padded[0])
            transformed *= spectrum
            return scipy.fft.irfft(transformed, self._padded[0], overwrite_x=True)[: shape[0]]
        workers = -1 if values.size > 100_000 else 1
        transformed = scipy.fft.rfftn(values, self._padded, workers=workers)
        transformed *= spectrum
        result = scipy.fft.irfftn(transformed, self._padded, workers=workers, overwrite_x=True)
        return result[tuple(map(slice, shape))].ravel()

    def apply(self, x: Array) -> Array:
        return self._filter(self._spectra[0], x.reshape(self.grid), self.extent)

    def adjoint(self, y: Array) -> Array:
        return self._filter(self._spectra[1], y.reshape(self.extent), self.grid)

    def sparse(self) -> sp.csr_array:
        sources = np.indices(self.grid).reshape(len(self.grid), 1, -1)
        shifts = np.array(np.nonzero(self.kernel))
        targets = sources + (shifts - np.array(self.corner)[:, None])[:, :, None]
        inside = ((targets >= 0) & (targets < np.array(self.extent)[:, None, None])).all(axis=0)
        tap, column = np.nonzero(inside)
        rows = np.ravel_multi_index(tuple(targets[:, inside]), self.extent)
        return sp.csr_array((self.kernel[tuple(shifts)][tap], (rows, column)), self.shape)

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        rows, columns = self.shape
        total = np.sum(self.kernel**2) * min(rows, columns)
        return np.broadcast_to(total / rows, rows), np.broadcast_to(total / columns, columns)


@dataclass(eq=False, repr=False)
class BlackBox(LinearMap):
    """A SciPy or PyLops operator, known only by `matvec` and `rmatvec`."""

    operator: Any

    name = "matrix-free"

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.operator.shape[0]), int(self.operator.shape[1])

    @property
    def entries(self) -> float:
        # Probing a small operator column by column is cheap, and opens the factorising methods to it.
        size = self.shape[0] * self.shape[1]
        return size if size <= 250_000 else math.inf

    @property
    def cost(self) -> float:
        return 20 * CALL + 1e-8 * max(self.shape)

    def apply(self, x: Array) -> Array:
        return np.asarray(self.operator.matvec(x.copy()), dtype=float).ravel()

    def adjoint(self, y: Array) -> Array:
        return np.asarray(self.operator.rmatvec(y.copy()), dtype=float).ravel()

    def dense(self) -> Array:
        rows, columns = self.shape
        if rows < columns:
            return np.array([self.adjoint(unit) for unit in np.eye(rows)])
        return np.array([self.apply(unit) for unit in np.eye(columns)]).T

    def sparse(self) -> sp.csr_array:
        return sp.csr_array(self.dense())
