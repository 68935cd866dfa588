"""The primal-dual step on stencils as two kinds of fused pass: one over x, and one over each term's y."""

from functools import cached_property
from typing import Any

import numpy as np

from fpmodel.algorithms.splitting.primal_dual import PrimalDual
from fpmodel.driver.candidate import Start
from fpmodel.form.form import Term
from fpmodel.functions.norms import Norm2
from fpmodel.functions.piecewise import Huber, Square, TwoSlope
from fpmodel.linear.arrays import Array, uniform
from fpmodel.linear.implicit import Stencil
from fpmodel.linear.maps import Gather

from .kernels import Kernel
from .native import NoKernel

# Seconds for one entry of one pass, for the cost model.
FUSED_ENTRY = 7e-10


def fuses(term: Term) -> bool:
    return isinstance(term.map, Stencil) and isinstance(term.function, Norm2 | TwoSlope | Square | Huber)


def can_fuse(method: PrimalDual) -> bool:
    def is_plain_slope(term: Term) -> bool:
        whole = isinstance(term.map, Gather) and term.map.describe() == "identity"
        return whole and isinstance(term.function, TwoSlope)

    return any(map(fuses, method.copies.terms)) and all(is_plain_slope(term) for term, _ in method.g.direct)


def _clipped(name: str, lower: str | None, upper: str | None) -> list[str]:
    lines = [f"{name} = {name} if {name} > {lower} else {lower}"] if lower else []
    return lines + ([f"{name} = {name} if {name} < {upper} else {upper}"] if upper else [])


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class FusedPrimalDual(PrimalDual):
    """The same iterates as `PrimalDual`. Terms that do not fuse take their NumPy steps between the passes."""

    def __init__(self, method: PrimalDual) -> None:
        vars(self).update({name: value for name, value in vars(method).items() if name != "step_cost"})
        places = range(len(self.copies.terms))
        self.fused = [k for k in places if fuses(self.copies.terms[k])]
        self.unfused = [k for k in places if k not in self.fused]
        self.passes: dict[int, tuple[Array, list[Kernel]]] = {}

    @cached_property
    def step_cost(self) -> float:  # type: ignore[override]
        terms = self.copies.terms
        others = sum(2 * terms[k].map.cost + 3 * terms[k].function.cost for k in self.unfused)
        return 1e-5 + self.f.cost + others + FUSED_ENTRY * (self.width + self.set.height)

    def begin(self, start: Start) -> Array:
        state = super().begin(start)
        self.image, self.extrapolated = np.empty_like(state), np.empty(self.width)
        self.force = np.zeros(self.width) if self.unfused or self.f else None
        return state

    def set_balance(self, balance: float) -> None:
        super().set_balance(balance)
        self.passes = {}

    def rebalanced(self, image: Array) -> Array:
        return super().rebalanced(image).copy()  # `look` writes to the same array every time

    def look(self, state: Array) -> Array:
        np.copyto(self.image, state)
        try:
            self._advance(self.image, self.restart, (1.0, 0.0, 0.0))
        except NoKernel:
            return super().look(state)
        return self.image

    def mix(self, state: Array, anchor: Array, age: int) -> None:
        try:
            self._advance(state, anchor, self.weights(age))
        except NoKernel:
            super().mix(state, anchor, age)

    def _advance(self, state: Array, anchor: Array, weights: tuple[float, float, float]) -> None:
        """state ← weights · (S state, state, anchor), in place."""
        if id(state) not in self.passes or self.passes[id(state)][0] is not anchor:
            kernels = [self._x_pass(state, anchor), *(self._y_pass(k, state, anchor) for k in self.fused)]
            self.passes[id(state)] = anchor, kernels
        y, terms, slices = state[self.width :], self.copies.terms, self.copies.slices
        if self.force is not None:
            forces = [terms[k].map.adjoint(y[slices[k]]) for k in self.unfused]
            forces += [self.f.gradient(state[: self.width])] if self.f else []
            np.copyto(self.force, sum(forces[1:], forces[0]))
        for kernel in self.passes[id(state)][1]:
            kernel.reals[:3] = weights
            kernel()
        for k in self.unfused:
            rows, ascended = slices[k], self.ascended(k, state, self.extrapolated)[1]
            y[rows] *= weights[1]
            y[rows] += weights[0] * ascended
            y[rows] += weights[2] * anchor[self.width :][rows]

    def _kernel(self, length: int) -> Kernel:
        kernel = Kernel(length)
        for name in ("of_image", "of_state", "of_anchor"):
            kernel.real(name, 0.0)
        return kernel

    def _channels(self, place: int, state: Array) -> Array:
        return self.copies.terms[place].function.groups(state[self.width :][self.copies.slices[place]])

    def _x_pass(self, state: Array, anchor: Array) -> Kernel:
        kernel, g = self._kernel(self.width), self.g
        for name, array in (("x", state), ("anchor", anchor), ("extrapolated", self.extrapolated)):
            kernel.array(name, array[: self.width])
        inner, guarded, begins, ends = [], [], [], []
        for place in self.fused:
            stencil: Any = self.copies.terms[place].map
            length = kernel.integer(f"length{place}", stencil.length)
            begins.append(stencil.start + stencil.shifts[-1])
            ends.append(stencil.start + stencil.length)
            for channel, tap in zip(*np.nonzero(stencil.taps), strict=True):
                y = kernel.array(f"y{place}_{channel}", self._channels(place, state)[channel])
                shift = kernel.integer(f"shift{place}_{tap}", stencil.start + stencil.shifts[tap])
                weight = kernel.real(f"tap{place}_{channel}_{tap}", stencil.taps[channel, tap])
                inner.append(f"force += {weight} * {y}[i - {shift}]")
                guarded += [f"if 0 <= i - {shift} < {length}:", f"    {inner[-1]}"]
        kernel.integer("begin", max(begins))
        kernel.integer("end", min(ends))

        outside = "0.0" if self.force is None else kernel.entry("outside", self.force)
        step, linear = kernel.entry("step", g.steps), kernel.entry("linear", g.linear)
        rest = [f"new = {kernel.entry('shrink', g.shrink)} * x[i] - {step} * force"]
        for term, _ in g.direct:
            slopes: Any = term.function
            rest.append(f"slope = (new + {kernel.entry('offset', uniform(term.offset))}) / {step}")
            rest += _clipped(
                "slope",
                kernel.entry("down", uniform(slopes.lower)),
                kernel.entry("up", uniform(slopes.upper)),
            )
            rest.append(f"new -= {step} * slope")
        lower = kernel.entry("lower", g.lower) if g.has_lower else None
        rest += _clipped("new", lower, kernel.entry("upper", g.upper) if g.has_upper else None)
        rest += [
            "extrapolated[i] = 2.0 * new - x[i]",
            "x[i] = of_image * new + of_state * x[i] + of_anchor * anchor[i]",
        ]
        opening = [f"force = {linear} + {outside}"]
        # The interior needs no tests, so it vectorises; the two borders share one guarded loop.
        kernel.lines = [
            *_clipped("begin", "first", "last"),
            *_clipped("end", "begin", "last"),
            "for i in range(begin, end):",
            *_indented(opening + inner + rest),
            "for border in range(first, last - (end - begin)):",
            "    i = border if border < begin else border + (end - begin)",
            *_indented(opening + guarded + rest),
        ]
        kernel.load()
        return kernel

    def _y_pass(self, place: int, state: Array, anchor: Array) -> Kernel:
        term: Any = self.copies.terms[place]
        stencil, function, channels = term.map, term.function, range(term.function.width)
        kernel, lines = self._kernel(stencil.length), []
        sigma = kernel.entry("sigma", 1 / self.copies.steps[place])
        for channel in channels:
            kernel.array(f"y{channel}", self._channels(place, state)[channel])
            kernel.array(f"anchor{channel}", self._channels(place, anchor)[channel])
            parts = [kernel.entry(f"offset{channel}", self._offsets[place][channel])]
            for tap in np.flatnonzero(stencil.taps[channel]):
                window = kernel.array(f"x{tap}", self.extrapolated[stencil.start + stencil.shifts[tap] :])
                parts.append(
                    f"{kernel.real(f'tap{channel}_{tap}', stencil.taps[channel, tap])} * {window}[i]"
                )
            lines.append(f"v{channel} = y{channel}[i] + {sigma} * ({' + '.join(parts)})")
        lines += _conjugate_prox(kernel, function, sigma)
        lines += [
            f"y{c}[i] = of_image * v{c} + of_state * y{c}[i] + of_anchor * anchor{c}[i]" for c in channels
        ]
        kernel.lines = ["for i in range(first, last):", *_indented(lines)]
        kernel.load()
        return kernel

    @cached_property
    def _offsets(self) -> dict[int, list[Any]]:
        terms = self.copies.terms
        return {k: [uniform(row) for row in terms[k].function.groups(terms[k].offset)] for k in self.fused}


def _conjugate_prox(kernel: Kernel, function: Any, sigma: str) -> list[str]:
    """Lines that replace v0, v1, … by the prox of σ times the function's conjugate."""
    if isinstance(function, TwoSlope):
        return _clipped("v0", kernel.entry("lower", function.lower), kernel.entry("upper", function.upper))
    weight = kernel.entry("weight", function.weight)
    if isinstance(function, Norm2):
        names = [f"v{channel}" for channel in range(function.width)]
        lines = [f"size = sqrt({' + '.join(f'{v} * {v}' for v in names)}) + 1e-300"]
        lines.append(f"factor = {weight} / (size if size > {weight} else {weight})")
        return lines + [f"{v} *= factor" for v in names]
    lines = [f"v0 *= {weight} / ({weight} + 0.5 * {sigma})"]
    if isinstance(function, Huber):
        lines.append(f"limit = 2.0 * {weight} * {kernel.entry('threshold', function.threshold)}")
        lines += _clipped("v0", "-limit", "limit")
    return lines
