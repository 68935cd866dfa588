"""Finds a vector function from its values, given that it is affine in each of its argument vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpmodel.linear.arrays import Array

# Steps are long, so that a small coefficient beside a large constant keeps its digits.
STRIDE = 2.0**30
NOISE = 2e-14


class Sample(NamedTuple):
    values: Array
    sizes: Array  # of what was added up, which sets the rounding error


class Monomials(NamedTuple):
    """Entry rows[k] gains coefficients[k] times one entry, places[b][k], of each argument b in `places`."""

    rows: Array
    places: dict[int, Array]
    coefficients: Array
    sizes: Array

    def at(self, point: list[Array]) -> Array:
        return self.coefficients * np.prod([point[b][place] for b, place in self.places.items()], axis=0)


Sampler = Callable[[list[Array]], Sample]


def interpolate(sampler: Sampler, base: list[Array], random: np.random.Generator) -> list[Monomials]:
    """One Monomials for each set of arguments that occurs. All samples are taken at or above `base`."""
    groups: dict[tuple[int, ...], list[Monomials]] = {}
    for part in _expand(sampler, base, 0, random):
        groups.setdefault(tuple(sorted(part.places)), []).append(part)
    return [_collected(blocks, parts) for blocks, parts in groups.items()]


def _expand(sampler: Sampler, base: list[Array], first: int, random: np.random.Generator) -> list[Monomials]:
    """f(q) = f(base) + Σ_b J_b(later arguments) (q_b − base_b), and each J_b expands likewise."""
    centre = sampler(base)
    found = [Monomials(np.arange(centre.values.size), {}, *centre)]
    for block in range(first, len(base)):
        slopes = _Slopes(sampler, base, block, random)
        if not slopes.rows.size:
            continue
        for entries, places, coefficients, sizes in _expand(slopes, base, block + 1, random):
            rows, columns = slopes.rows[entries], slopes.columns[entries]
            found.append(Monomials(rows, {**places, block: columns}, coefficients, sizes))
            shift = base[block][columns]
            found.append(Monomials(rows, places, -coefficients * shift, sizes * shift))
    return found


class _Slopes:
    """The nonzero entries of a sparse Jacobian, as a function of the other arguments.

    Each round steps along a random subset of the entries. Where a row then has just one unknown slope,
    a second step, weighted by position, says which; a third makes sure. Mostly one round finds them all.
    """

    def __init__(self, sampler: Sampler, base: list[Array], block: int, random: np.random.Generator) -> None:
        self.sampler, self.block = sampler, block
        self.rounds: list[tuple[Array, int]] = []  # the step, and how many slopes are known after it
        self.rows = self.columns = np.zeros(0, dtype=np.int64)
        known, centre, size = Sample(np.zeros(0), np.zeros(0)), sampler(base), base[block].size
        share = 1.0

        def moved(step: Array) -> Sample:
            return self._rest(base, centre, step, known)

        while (waiting := _is_signal(whole := moved(step := STRIDE * random.uniform(1, 2, size)))).any():
            for attempt in range(1 if share == 1 else 10):
                if share < 1 or attempt:
                    step = STRIDE * random.uniform(1, 2, size) * (random.random(size) < share)
                    whole = moved(step)
                rows = np.flatnonzero(_is_signal(whole))
                singles = self._singles(moved, step, whole, rows, random) if rows.size else (rows, rows)
                if singles[0].size:
                    self.rows, self.columns = map(np.append, (self.rows, self.columns), singles)
                    self.rounds.append((step, self.rows.size))
                    known = self._extended(known, whole, step, self.rows.size)
                crowded, empty = rows.size - singles[0].size, waiting.sum() - rows.size
                share = max(share / 1.6, 0.5 / size) if crowded > 0.7 * empty else min(1.3 * share, 1.0)

    @staticmethod
    def _singles(
        moved: Callable[[Array], Sample], step: Array, first: Sample, rows: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        ratios = moved(step * np.arange(1, step.size + 1)).values[rows] / first.values[rows]
        columns = np.clip(np.rint(ratios) - 1, 0, step.size - 1).astype(np.int64)
        factors = random.uniform(1, 2, step.size)
        third = moved(step * factors)
        error = np.abs(third.values[rows] - first.values[rows] * factors[columns])
        single = (error <= 4 * NOISE * third.sizes[rows]) & (step[columns] > 0)
        return rows[single], columns[single]

    def _rest(self, point: list[Array], centre: Sample, step: Array, known: Sample) -> Sample:
        """The change along a step that the known slopes do not explain."""
        there = self.sampler([part + step if b == self.block else part for b, part in enumerate(point)])
        rows, columns = self.rows[: known.values.size], self.columns[: known.values.size]
        explained, doubt = (np.bincount(rows, part * step[columns], centre.values.size) for part in known)
        sizes = np.maximum(
            there.sizes + centre.sizes, doubt / np.maximum(np.bincount(rows, None, doubt.size), 1)
        )
        return Sample(there.values - centre.values - explained, sizes)

    def _extended(self, known: Sample, rest: Sample, step: Array, count: int) -> Sample:
        rows, columns = self.rows[known.values.size : count], self.columns[known.values.size : count]
        return Sample(
            *(np.append(old, new[rows] / step[columns]) for old, new in zip(known, rest, strict=True))
        )

    def __call__(self, point: list[Array]) -> Sample:
        known, centre = Sample(np.zeros(0), np.zeros(0)), self.sampler(point)
        for step, count in self.rounds:
            known = self._extended(known, self._rest(point, centre, step, known), step, count)
        return known


def _is_signal(sample: Sample) -> Array:
    return np.abs(sample.values) > 50 * NOISE * sample.sizes


def _collected(blocks: tuple[int, ...], parts: list[Monomials]) -> Monomials:
    """Like monomials added up, without those that are only rounding."""
    keys = np.concatenate(
        [np.array([part.rows, *(part.places[b] for b in blocks)]) for part in parts], axis=1
    )
    order = np.lexsort(keys[::-1])
    keys = keys[:, order]
    starts = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))
    coefficients, sizes = (
        np.add.reduceat(np.concatenate([p[k] for p in parts])[order], starts) for k in (2, 3)
    )
    # The shortest decimal within rounding turns 0.9999999999999998 back into 1.
    with np.errstate(all="ignore"):
        unit = 10.0 ** (9 - np.floor(np.log10(np.abs(coefficients))))
        short = np.rint(coefficients * unit) / unit
    coefficients = np.where(np.abs(short - coefficients) <= 0.1 * NOISE * sizes, short, coefficients)
    kept = np.abs(coefficients) > NOISE * sizes
    rows, *places = keys[:, starts[kept]]
    return Monomials(rows, dict(zip(blocks, places, strict=True)), coefficients[kept], sizes[kept])
