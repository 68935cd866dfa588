"""Forward-backward on the few variables that a sparse solution uses, with the rest held at zero."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...driver.candidate import Candidate, Start
from ...form.form import Form, Term
from ...form.split import Split
from ...functions.norms import Norm2
from ...functions.piecewise import TwoSlope
from ...linear.arrays import Array, norm, places_of
from ...linear.base import same
from ...linear.maps import Dense, gather
from .column_store import ColumnStore
from .forward_backward import ForwardBackward
from .support_newton import descend_with_newton

FIRST_SIZE = 100
# A variable nearly wants to move if it would under a gradient this many times as large.
NEAR = 1.07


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
    return (
        (split.in_direct_term | (form.lower == 0) | (form.upper == 0)) & (form.lower <= 0) & (form.upper >= 0)
    )


def _descent(inner: ForwardBackward, x: Array) -> Iterator[tuple[Array, float]]:
    hessian = inner.split.form.quadratic
    if hessian is not None and all(term.function.width == 1 for term, _ in inner.g.direct):
        return descend_with_newton(inner, hessian.dense(), x)
    return ((point, size) for _, point, _, size in inner.descend(x))


class WorkingSets(ForwardBackward):
    """A full gradient finds the variables that want to move; an inner run then moves only those."""

    @cached_property
    def pinned(self) -> Array:
        return ~_may_rest(self.split)

    def iterate(self, start: Start, tol: float, limit: int, taken: int = 0) -> Iterator[Candidate]:
        form, x, warm = self.split.form, start.x, start.y is not None
        if "store" not in self.memory:
            self.memory["store"] = ColumnStore(self.f.terms, form.size)
        store, steps, roots = self.memory["store"], taken, np.sqrt(self.metric)
        images, gradient = self._recalled(x)
        while True:
            self.memory["last"] = x, images, gradient, self._data()
            self.set_length(self.memory.get("length", 1.0))
            u, y = np.zeros(form.offset.size), np.zeros(form.offset.size)
            urge = (self.g.prox(x - self.steps * gradient, (u, y)) - x) / (self.length * roots)
            steps, violation, enough = steps + 1, norm(urge), tol * norm(gradient * roots)
            if steps > taken + 1 or steps >= limit or not violation > 10 * enough:
                yield self._judged(steps, x, images, gradient, u, y)
            if not 0 < violation < np.inf:
                return
            wanted = self._wanted(x, urge, self.g.prox(x - NEAR * self.steps * gradient) if warm else None)
            if wanted.size > 0.6 * form.size:
                yield from super().iterate(Start(x, None), tol, limit, steps)
                return
            del self.memory["store"]  # an interrupt could leave it half updated
            store.cover(self.f.terms, wanted)
            inner = self._inner(store)
            self.memory["store"] = store
            # While variables still queue outside, the inner answer is provisional.
            goal = max(0.1 * norm(urge[~store.held]), 0.4 * enough, 0.0 if warm else 0.005 * violation)
            goal, most = min(goal, 0.2 * violation), steps + max(10, min(int(0.25 / inner.step_cost), 1000))
            descent, size = _descent(inner, x[store.members]), np.inf
            while size > goal and steps < most and (steps != limit - 1 or size == np.inf):
                (part, size), steps = next(descent), steps + 1
            x = np.zeros(form.size)
            x[store.members] = part
            images = [
                narrow.apply(part) + term.offset
                for narrow, term in zip(store.maps, self.f.terms, strict=True)
            ]
            gradient = self.f.pulled(images, self.f.slopes(images))

    def _data(self) -> list[list[Array]]:
        return [[term.offset, *term.function.arrays().values()] for term in self.f.terms]

    def _recalled(self, x: Array) -> tuple[list[Array], Array]:
        """The images and gradient at x. Along a path of weights, the last solve has just computed them."""
        last = self.memory.get("last")
        if last and np.array_equal(x, last[0]) and same(self._data(), last[3]):
            return last[1], last[2]
        images = self.f.images(x) if x.any() else [term.offset for term in self.f.terms]
        return images, self.f.pulled(images, self.f.slopes(images))

    def _judged(
        self, steps: int, x: Array, images: list[Array], gradient: Array, u: Array, y: Array
    ) -> Candidate:
        self.f.record(images, u, y)
        image, pull = u.copy(), gradient
        for place, (_, selection) in zip(self.split.direct, self.g.direct, strict=True):
            rows = self.split.form.slices[place]
            image[rows], pull = selection.apply(x), pull + selection.adjoint(y[rows])
        return Candidate(steps, x, u, y, image=image, pull=pull)

    def _wanted(self, x: Array, urge: Array, eager: Array | None) -> Array:
        """The support, and as many again of the variables that most want to join it; groups stay whole.

        `eager` is nonzero also where a variable nearly wants to, and may do so before the solve is over.
        """
        scores = np.abs(urge) if eager is None else np.abs(eager) / np.sqrt(self.metric)
        scores[self.pinned | (x != 0)] = np.inf
        for term, selection in self.g.direct:
            if term.function.width > 1:
                best = term.function.groups(scores[selection.index]).max(axis=0)
                scores[selection.index] = np.tile(best, term.function.width)
        wanted = np.flatnonzero(scores != 0)
        scores = scores[wanted]
        most = max(FIRST_SIZE, x.size // 50, 2 * int(np.count_nonzero(scores == np.inf)))
        return wanted if wanted.size <= most else wanted[scores >= np.partition(scores, -most)[-most]]

    def _inner(self, store: ColumnStore) -> ForwardBackward:
        form, members, hessian = self.split.form, store.members, store.hessian(self.f.terms)
        terms = [
            Term(t.function, narrow, t.offset) for t, narrow in zip(self.f.terms, store.maps, strict=True)
        ]
        linear, quadratic = form.linear[members], None
        if hessian is not None:
            squares = terms.pop()
            linear, quadratic = (
                linear + squares.map.adjoint(squares.function.gradient(squares.offset)),
                Dense(hessian),
            )
        smooth = list(range(len(terms)))
        places = places_of(members, form.size)
        for term, selection in self.g.direct:
            index = term.function.groups(places[selection.index])
            kept = np.flatnonzero(index[0] >= 0)
            if kept.size:
                kept = kept[np.argsort(index[0, kept])]
                scales = term.function.groups(selection.scales)[:, kept].ravel()
                part = gather(index[:, kept].ravel(), scales, members.size)
                terms.append(Term(term.function.take(kept), part, np.zeros(scales.size)))
        small = Form(
            linear, form.curvature[members], quadratic, form.lower[members], form.upper[members], 0.0, terms
        )
        split = Split(small, list(range(len(smooth), len(terms))), None, smooth, [])
        return ForwardBackward(split, self.memory, metric=self.metric[members])

    def describe(self) -> str:
        return super().describe() + "; working sets"
