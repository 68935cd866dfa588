"""A mapping whose M is diagonal in the Fourier basis, for convolutions and differences."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from ..form.form import Term
from ..linear.arrays import Array, joined, norm
from ..linear.composite import blocks_of
from ..linear.implicit import Convolution
from ..linear.spectrum import largest_eigenvalue
from ..linear.timings import FOURIER
from .base import AffineSet, Mapping


def _grid(term: Term) -> tuple[int, ...]:
    """The term's rows as channels over a grid."""
    for block in blocks_of(term.map):
        if isinstance(block.map, Convolution) and block.map.shape[0] == term.function.size:
            return (1, *block.map.extent)
    function = term.function
    return (function.width, function.count) if function.width <= 6 else (1, function.size)


def _response(term: Term, channel: int, shift: int = 0) -> Array:
    """L Lᵀ applied to an impulse near the middle of the grid, and moved back to the origin."""
    grid = _grid(term)
    # The middle of a flattened square image is on its border, so step a little aside.
    aside = math.isqrt(grid[-1]) // 2 if len(grid) == 2 else 0
    middle = [side // 2 for side in grid[1:]]
    middle[-1] = (middle[-1] + aside + shift) % grid[-1]
    impulse = np.zeros(grid)
    impulse[(channel, *middle)] = 1.0
    response = term.map.apply(term.map.adjoint(impulse.ravel())).reshape(grid)
    return np.roll(response, [-place for place in middle], range(1, len(grid)))


def _is_shift_invariant(term: Term) -> bool:
    if term.function.size < 4:
        return False
    here, *beside = (_response(term, 0, shift).ravel() for shift in (0, 1, -1))
    repeats = any(norm(here - other) <= 1e-6 * norm(here) for other in beside)
    return repeats and int(np.count_nonzero(here)) > 1


class Fourier(Mapping):
    """M is the circulant that matches A Aᵀ away from the borders, enlarged to bound A Aᵀ on them too."""

    name = "fft"

    @classmethod
    def objection(cls, affine_set: AffineSet) -> str | None:
        if affine_set.height and not any(map(_is_shift_invariant, affine_set.terms)):
            return "no map in the affine set is a convolution or a difference"
        return super().objection(affine_set)

    @property
    def cost(self) -> float:
        return FOURIER.of(self.set.height * math.log2(self.set.height + 1))

    @property
    def setup_cost(self) -> float:
        return 40 * (self.cost + self.set.map.cost)

    @cached_property
    def _parts(self) -> list[tuple[slice, tuple[int, ...], Array | None, Array]]:
        """For each term: its rows, its grid, and the circulant's eigenvectors and eigenvalues."""
        parts: list[tuple[slice, tuple[int, ...], Array | None, Array]] = []
        top = 0
        for term in self.set.terms:
            rows, grid = slice(top, top + term.function.size), _grid(term)
            top = rows.stop
            if not _is_shift_invariant(term):
                parts.append((rows, grid, None, self.set.row_steps[rows] + self.set.copy_steps[rows]))
                continue
            responses = np.array([_response(term, channel) for channel in range(grid[0])])
            symbol = scipy.fft.rfftn(responses, axes=range(2, responses.ndim)).reshape(grid[0], grid[0], -1).T
            values, vectors = np.linalg.eigh(symbol)
            floor = max(self.set.copy_steps[rows].mean(), 0.01 * self.set.row_steps[rows].mean())
            parts.append((rows, grid, vectors, np.maximum(values, 0.0) * self.set.x_steps.mean() + floor))
        return parts

    def _power(self, y: Array, exponent: float) -> Array:
        results = []
        for rows, grid, vectors, values in self._parts:
            if vectors is None:
                results.append(y[rows] * values**exponent)
                continue
            axes = range(1, len(grid))
            spectrum = scipy.fft.rfftn(y[rows].reshape(grid), axes=axes)
            modes = np.einsum("fck,cf->fk", vectors.conj(), spectrum.reshape(grid[0], -1)) * values**exponent
            spectrum = np.einsum("fck,fk->cf", vectors, modes).reshape(spectrum.shape)
            results.append(scipy.fft.irfftn(spectrum, grid[1:], axes=axes).ravel())
        return joined(results)

    @cached_property
    def _enlargement(self) -> float:
        return largest_eigenvalue(
            lambda y: self._power(self.set.gram(self._power(y, -0.5)), -0.5), self.set.height, 0.003
        )

    def solve(self, residual: Array) -> Array:
        return self._power(residual, -1.0) / self._enlargement

    def describe(self) -> str:
        return "a circulant M, applied by FFT"
