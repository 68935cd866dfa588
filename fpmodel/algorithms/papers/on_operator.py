"""FM-HSDM with the user's own T, as Slavakis and Yamada state it: the iteration only applies T.

It sums the moves x − T(x) into a force. Only a check needs the multipliers of the stated equalities that
make up that force, and finds them by Krylov steps.
"""

import math
from collections.abc import Generator, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr, minres

from ...driver.candidate import Candidate, Start
from ...form.split import Split
from ...functions.piecewise import Square
from ...linear.arrays import Array, as_indices, joined, norm
from ...linear.composite import stacked
from ...mappings.given import GivenMapping, OperatorSet
from ..splitting.fm_hsdm import FejerMonotone
from .minimal_residual import minimal_residuals, projected_gradients

_CHECK_EVERY = 50


class Equalities:
    """The stated rows that T stands for."""

    def __init__(self, split: Split, affine_set: OperatorSet) -> None:
        form, self.set, self.firm = split.form, affine_set, affine_set.firm
        self._map = stacked([form.terms[k].map for k in affine_set.covered], form.size)
        self._chosen = np.flatnonzero(joined(list(affine_set.covered.values())))
        self.rows = joined([as_indices(form.slices[k]) for k in affine_set.covered])[self._chosen]

    def _apply(self, part: Array) -> Array:
        x = np.zeros(self.set.width)
        x[self.set.index] = part
        return self._map.apply(x)[self._chosen]

    def force(self, y: Array) -> Array:
        whole = np.zeros(self._map.shape[0])
        whole[self._chosen] = y
        return self._map.adjoint(whole)[self.set.index]

    @cached_property
    def are_its_own(self) -> bool:
        """Whether the rows are x − T(x) itself."""
        if self.rows.size != self.firm.offset.size:
            return False
        probe = np.random.default_rng(4).standard_normal(self.rows.size)
        return norm(self._apply(probe) - self.firm.product(probe)) <= 1e-10 * norm(probe)

    @cached_property
    def _lengths(self) -> Array:
        squares = self._map.row_squares(np.ones(self.set.width))[self._chosen]
        return np.sqrt(np.where(squares > 0, squares, 1.0))

    def _least_squares(self, force: Array, guess: Array, steps: int) -> Any:
        lengths, shape = self._lengths, (force.size, guess.size)
        operator = LinearOperator(
            shape, lambda y: self.force(y / lengths), lambda x: self._apply(x) / lengths, dtype=float
        )
        return lsqr(operator, force, atol=1e-14, btol=1e-13, conlim=0, iter_lim=steps, x0=guess * lengths)

    def multipliers(self, force: Array, guess: Array, steps: int) -> Array:
        if not self.are_its_own:
            return self._least_squares(force, guess, steps)[0] / self._lengths
        if self.firm.is_projection:
            return force
        operator = LinearOperator((force.size, force.size), self.firm.product, dtype=float)
        # Rounding leaves the force a little outside the range, which conjugate gradients would not survive.
        left = force - self.firm.product(guess)
        if norm(left) <= 1e-11 * norm(force):
            return guess
        change = norm(left) * minres(operator, left / norm(left), rtol=1e-4, maxiter=steps)[0]
        return guess + change if norm(left - self.firm.product(change)) < 0.9 * norm(left) else guess

    def span_its_moves(self) -> bool:
        """False only where it is shown that T fixes fewer points than these rows allow."""
        if self.are_its_own:
            return True
        move = self.firm.product(np.random.default_rng(5).standard_normal(self.firm.offset.size))
        _, stop, _, left = self._least_squares(move, np.zeros(self.rows.size), 2000)[:4]
        return stop == 7 or left <= 1e-7 * norm(move)


class OnOperator:
    def __init__(self, split: Split, mapping: GivenMapping, memory: dict[str, Any], **options: Any) -> None:
        self.split, self.mapping, self.set = split, mapping, mapping.set
        self.plain = plain = FejerMonotone(self.set.split, mapping, memory, **options)
        # Extrapolating magnifies rounding along the fixed points, and no adjoint here takes it out again.
        plain.suits_anderson = False
        self.equalities = Equalities(split, self.set)
        self.f = plain.f
        form, inner = split.form, self.set.split
        self.is_quadratic = (
            plain.accelerate
            and not options.keys() & {"alpha", "step_size"}
            and not (inner.direct or self.set.rest.height or np.isfinite([form.lower, form.upper]).any())
            and all(isinstance(term.function, Square) for term in plain.f.terms)
            and (bool(plain.f) or bool(form.curvature.any()))
        )
        self.accelerate = plain.accelerate and not self.is_quadratic

    @property
    def step_cost(self) -> float:
        return self.plain.step_cost

    def describe(self) -> str:
        if not self.is_quadratic:
            return self.plain.describe()
        how = "conjugate gradients" if self.set.firm.is_projection else "minimal residuals"
        return f"the model is quadratic, so Krylov steps ({how}) combine the applications of T"

    def iterate(self, start: Start, tol: float, limit: int) -> Iterator[Candidate]:
        form, equalities = self.split.form, self.equalities
        self._y = np.zeros(equalities.rows.size) if start.y is None else start.y[equalities.rows]
        taken = 0
        if self.is_quadratic:
            taken = yield from self._krylov(start.x, tol, limit)
            start = Start(self._x, None)
        if start.y is not None:
            kept = [start.y[form.slices[k]] for k in self.set.kept]
            own = equalities.force(self._y)
            for rows, k in zip(kept, self.set.kept, strict=True):
                if k in self.set.covered:
                    own = own - form.terms[k].map.adjoint(rows * self.set.covered[k])[self.set.index]
            start = Start(start.x, np.concatenate([*kept, own]))
        checked = 0
        for found in self.plain.iterate(start, tol, limit - taken):
            force, budget = found.y[-self.set.firm.offset.size :], max(found.steps - checked, 50)
            self._y, checked = equalities.multipliers(force, self._y, budget), found.steps
            yield self._stated(taken + found.steps, found.x, found.u, found.y)

    def _stated(self, steps: int, x: Array, inner_u: Array, inner_y: Array) -> Candidate:
        form = self.split.form
        u, y = np.zeros((2, form.offset.size))
        for k, rows in self.set.slices.items():
            u[form.slices[k]], y[form.slices[k]] = inner_u[rows], inner_y[rows]
        y[self.equalities.rows] += self._y
        self._x = self.set.firm.latest = x
        return Candidate(steps, x, u, y)

    def _hessian(self, v: Array) -> Array:
        f = self.f
        slopes = [term.function.gradient(term.map.apply(v)) for term in f.terms]
        images = [*slopes, f.quadratic.apply(v)] if f.quadratic else slopes
        curved = self.split.form.curvature * v
        return curved + f.pulled(images, slopes) if f else curved

    def _krylov(self, x: Array, tol: float, limit: int) -> Generator[Candidate, None, int]:
        """Gives the number of steps taken, if they stop making progress, as when nothing bounds the cost."""
        form, firm, index, equalities = self.split.form, self.set.firm, self.set.index, self.equalities
        scale = float((form.curvature + self.f.diagonal()).max()) or 1.0
        whole = firm.offset.size == form.size and isinstance(index, slice)

        def placed(part: Array) -> Array:
            return part if whole else self.set.terms[-1].map.adjoint(part)

        force = equalities.force(self._y) if self._y.any() else np.zeros(firm.offset.size)
        gradient = self.f.gradient(x) + form.linear + form.curvature * x + placed(force)
        method = projected_gradients if firm.is_projection else minimal_residuals
        run = method(
            lambda v: self._hessian(v) / scale,
            lambda v: placed(firm.product(v[index])),
            gradient / scale,
            placed(x[index] - firm.point),
        )
        first, steps, target, checked = self._y, 0, math.inf, 0
        lengths: list[float] = []

        def candidate(correction: Array) -> Candidate:
            w, pull = scale * correction[1:, index]
            if equalities.are_its_own:
                self._y = first + w
            else:
                self._y = equalities.multipliers(force + pull, self._y, max(steps, 200))
            point, (u, y) = x + correction[0], np.zeros((2, self.set.split.form.offset.size))
            self.f.record(self.f.images(point), u, y)
            return self._stated(steps, point, u, y)

        correction = np.zeros((3, x.size))
        for steps, (correction, residual) in enumerate(run, 1):
            lengths.append(min([abs(residual), *lengths[-1:]]))
            target = tol * max(lengths[0], norm(x)) if steps == 1 else target
            if lengths[-1] <= target or steps >= min(checked + _CHECK_EVERY, limit):
                yield candidate(correction)
                target, checked = min(target, lengths[-1] / 4), steps
            if lengths[-1] <= 1e-16 * lengths[0] or (steps > 400 and lengths[-1] > 0.9 * lengths[steps // 2]):
                break
        if checked != steps or not steps:
            yield candidate(correction)
        return steps
