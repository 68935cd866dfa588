"""Forward-backward on the few variables that a sparse solution uses, with the rest held at zero."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..arrays import Array, norm
from ..form import Form, Term
from ..functions.norms import Norm2
from ..functions.piecewise import TwoSlope
from ..linear.maps import gather
from ..split import Split
from .base import Candidate, Start
from .forward_backward import ForwardBackward

FIRST_SIZE = 100


def suits_working_sets(split: Split) -> bool:
    form, smooth = split.form, split.terms(split.smooth)
    if form.quadratic or split.budget is not None or form.size < 3 * FIRST_SIZE or not smooth:
        return False
    if any(
        term.offset.any() or not isinstance(term.function, TwoSlope | Norm2)
        for term in split.terms(split.direct)
    ):
        return False
    if sum(term.map.cost for term in smooth) < 3e-5 or not all(term.map.restrictable for term in smooth):
        return False
    return bool(_may_rest(split).mean() > 0.5)


def _may_rest(split: Split) -> Array:
    """Variables that a kink or a bound can hold at exactly zero."""
    form = split.form
    resting = (form.lower == 0) | (form.upper == 0)
    for term in split.terms(split.direct):
        resting |= term.map.column_squares(np.ones(term.function.size)) > 0
    return resting & (form.lower <= 0) & (form.upper >= 0)


class WorkingSets(ForwardBackward):
    """A full gradient finds the variables that want to move; an inner run then moves only those."""

    @cached_property
    def pinned(self) -> Array:
        return ~_may_rest(self.split)

    def iterate(self, start: Start, tol: float, limit: int, taken: int = 0) -> Iterator[Candidate]:
        form, x = self.split.form, start.x
        images = self.f.images(x) if x.any() else [term.offset for term in self.f.terms]
        steps, scale, roots = taken, None, np.sqrt(self.metric)
        while True:
            self.set_length(self.memory.get("length", 1.0))
            gradient = self.f.pulled(images, self.f.slopes(images))
            u, y = np.zeros(form.offset.size), np.zeros(form.offset.size)
            urge = (self.g.prox(x - self.steps * gradient, (u, y)) - x) / (self.length * roots)
            steps += 1
            if steps > taken + 1 or start.y is not None or steps >= limit or not urge.any():
                yield self._judged(steps, x, images, gradient, u, y)
            violation, scale = norm(urge), scale or norm(gradient * roots)
            if not 0 < violation < np.inf:
                return
            chosen = self._chosen(x, urge)
            if chosen.size > 0.6 * form.size:
                yield from super().iterate(Start(x, None), tol, limit, steps)
                return
            outside = np.ones(form.size, dtype=bool)
            outside[chosen] = False
            # While variables still queue outside, the inner answer is provisional.
            queued = norm(urge[outside])
            goal = min(0.3 * violation, max(0.1 * queued, 0.01 * violation, 0.1 * tol * scale))
            inner = ForwardBackward(self._restricted(chosen), self.memory, metric=self.metric[chosen])
            most = steps + max(10, min(int(0.25 / inner.step_cost), 1000))
            for _, part, inner_images, size in inner.descend(x[chosen]):
                steps, images = steps + 1, inner_images
                if not size > goal or steps >= most or steps == limit - 1:
                    x = np.zeros(form.size)
                    x[chosen] = part
                    break

    def _judged(
        self, steps: int, x: Array, images: list[Array], gradient: Array, u: Array, y: Array
    ) -> Candidate:
        self.f.record(images, u, y)
        image, pull = u.copy(), gradient
        for place, (_, selection) in zip(self.split.direct, self.g.direct, strict=True):
            rows = self.split.form.slices[place]
            image[rows], pull = selection.apply(x), pull + selection.adjoint(y[rows])
        return Candidate(steps, x, u, y, image=image, pull=pull)

    def _chosen(self, x: Array, urge: Array) -> Array:
        """The support, and as many again of the variables that most want to join it; groups stay whole."""
        scores = np.where(self.pinned | (x != 0), np.inf, np.abs(urge))
        for term, selection in self.g.direct:
            if term.function.width > 1:
                best = term.function.groups(scores[selection.index]).max(axis=0)
                scores[selection.index] = np.tile(best, term.function.width)
        most = max(FIRST_SIZE, x.size // 50, 2 * np.count_nonzero(scores == np.inf))
        wanted = np.flatnonzero(scores)
        if wanted.size <= most:
            return wanted
        return np.flatnonzero(scores >= np.partition(scores[wanted], -most)[-most])

    def _restricted(self, chosen: Array) -> Split:
        form, terms = self.split.form, []
        for term in self.f.terms:
            narrow = term.map.restricted(chosen)
            assert narrow is not None
            terms.append(Term(term.function, narrow, term.offset))
        places = np.full(form.size, -1)
        places[chosen] = np.arange(chosen.size)
        for term, selection in self.g.direct:
            index = term.function.groups(places[selection.index])
            kept = np.flatnonzero(index[0] >= 0)
            if kept.size:
                scales = term.function.groups(selection.scales)[:, kept].ravel()
                part = gather(index[:, kept].ravel(), scales, chosen.size)
                terms.append(Term(term.function.take(kept), part, np.zeros(scales.size)))
        vectors = form.linear[chosen], form.curvature[chosen], None, form.lower[chosen], form.upper[chosen]
        smooth = len(self.f.terms)
        return Split(
            Form(*vectors, 0.0, terms), list(range(smooth, len(terms))), None, list(range(smooth)), []
        )

    def describe(self) -> str:
        return super().describe() + "; working sets"
