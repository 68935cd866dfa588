"""A plan's step in a few lines: the algorithm's own code, recorded with its maps and proxes left as calls."""

import re
from collections.abc import Callable
from copy import copy
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..algorithms.splitting.douglas_rachford import DouglasRachford
from ..algorithms.splitting.fm_hsdm import FejerMonotone
from ..algorithms.splitting.forward_backward import ForwardBackward
from ..algorithms.splitting.parts import Separable, Smooth
from ..algorithms.splitting.primal_dual import PrimalDual
from ..form.form import Term
from ..frontend.affine_atoms import dense
from ..frontend.naming import short_name
from ..frontend.open_parameters import nodes_under
from ..frontend.publish import stored_value
from ..functions.piecewise import Square, TwoSlope
from ..functions.sets import Box, Zero
from ..linear.arrays import uniform
from ..program.language import unrecorded
from ..program.listing import Listing
from ..program.recorder import Recorder
from ..program.spelling import PRODUCT, TIGHT, UNARY
from ..program.symbols import Symbol

_SIZE = 2  # of every vector, since only the formulas are wanted
_MOST_TERMS = 3


def step_lines(algorithm: Any, sources: list[list[Any]], unknown: str) -> list[str]:
    """`sources` has each term's expressions; `unknown` names the variables. Newton's methods have none."""
    shows = [show for kind, show in _SHOWS.items() if isinstance(algorithm, kind)]
    if (
        isinstance(algorithm, FejerMonotone)
        and type(algorithm).gradient_point is not FejerMonotone.gradient_point
    ):
        return []  # its gradient is taken somewhere else
    if not shows:
        return []
    with Recorder().recording() as recorder:
        results = shows[0](copy(algorithm), _StandIns(recorder, algorithm.split, sources, unknown))
        for name, symbol in results.items():
            symbol.node.name = symbol.node.name or name
        program = recorder.finish(results)
    listing = Listing(program, str, {node: name for name, node in program.inputs.items()}, named=True)
    lines = [line.strip().replace("_next", "⁺") for line in listing.lines()]
    if isinstance(algorithm, FejerMonotone):
        return [*lines, "where the affine set is C z = d, and T(z) = z - C.T @ M⁻¹ @ (C @ z - d)"]
    more = len(algorithm.split.lifted) - _MOST_TERMS if isinstance(algorithm, PrimalDual) else 0
    return lines + [f"and likewise for {more} more"] * (more > 0)


class _StandIns:
    def __init__(self, recorder: Recorder, split: Any, sources: list[list[Any]], unknown: str) -> None:
        self.recorder, self.split, self.sources = recorder, split, sources
        self.unknown = unknown if re.fullmatch(r"[A-Za-z]\w{0,11}", unknown) and unknown not in _OWN else "x"

    def vector(self, name: str, size: int | tuple[()] = _SIZE) -> Any:
        while name in self.recorder.inputs:
            name += "'"
        return self.recorder.input(name, np.ones(size))

    def call(self, text: str, *args: Any, binding: int = TIGHT, size: int = _SIZE) -> Any:
        inner = UNARY if binding < TIGHT else 0
        return self.recorder.symbol(0.0).made("shown", args, (size,), (text, binding, inner))

    def _users_name(self, place: int, fits: Callable[[Any], bool], otherwise: str) -> str:
        """Of the data in the term whose value fits, if that has a name."""
        sources = self.sources[place] if place < len(self.sources) else []
        data = (node for node in nodes_under(sources[:2]) if not node.args and node.is_constant())
        named = (node for node in data if re.fullmatch(r"[A-Za-z]\w{0,11}", short_name(node)))
        return next((short_name(node) for node in named if fits(stored_value(node))), otherwise)

    def term(self, place: int, suffix: str) -> Term:
        term = self.split.form.terms[place]
        probe = np.cos(np.arange(term.map.shape[1]))

        def is_the_map(value: Any) -> bool:
            with unrecorded():
                return value.shape == term.map.shape and np.allclose(value @ probe, term.map.apply(probe))

        def is_the_offset(value: Any) -> bool:
            return value.size == term.offset.size and np.array_equal(dense(value).ravel(), -term.offset)

        matrix, plain = self._users_name(place, is_the_map, f"A{suffix}"), term.map.describe() == "identity"
        linear_map: Any = SimpleNamespace(
            apply=lambda x: x.copy() if plain else self.call(f"{matrix} @ {{}}", x, binding=PRODUCT),
            adjoint=lambda y: y if plain else self.call(f"{matrix}.T @ {{}}", y, binding=PRODUCT),
        )
        offset = (
            -self.vector(self._users_name(place, is_the_offset, f"b{suffix}")) if term.offset.any() else 0.0
        )
        return Term(self._function(term.function), linear_map, offset)  # type: ignore[arg-type]

    def _function(self, function: Any) -> Any:
        name = re.sub(r"\W+", "_", function.name.replace("ℓ", "l").replace("∞", "inf")).strip("_").lower()
        shown = SimpleNamespace(groups=lambda u: u, gradient=lambda u: self.call(f"gradient_{name}({{}})", u))
        shown.prox = lambda v, step: self.call(f"prox_{name}({{}}, {{}})", v, step)
        if isinstance(function, Square) and not isinstance(weight := uniform(function.weight), np.ndarray):
            shown.gradient = Square(1, 1, float(f"{weight:.3g}")).gradient  # type: ignore[arg-type]
        elif isinstance(function, Square):
            shown.gradient = lambda u: Square(1, 1, self.vector("weights")).gradient(u)
        elif isinstance(function, TwoSlope) and np.array_equal(function.lower, -function.upper):
            shown.prox = lambda v, step: self.call(
                "soft_threshold({}, {})", v, step * self.vector("weight", ())
            )
        elif isinstance(function, Zero):
            shown.prox = lambda v, step: 0 * v
        elif function.indicator:
            text = "clip({}, lower, upper)" if isinstance(function, Box) else f"project_{name}({{}})"
            shown.prox = lambda v, step: self.call(text, v)
        return shown

    def terms(self, places: list[int]) -> list[Term]:
        many = len(self.split.smooth) + len(self.split.lifted) > 1
        return [self.term(place, str(place + 1) if many else "") for place in places]

    def smooth(self, f: Smooth) -> Any:
        f = copy(f)
        f.terms, f.size = self.terms(f.split.smooth[:_MOST_TERMS]), _SIZE
        if len(f.split.smooth) > _MOST_TERMS:
            f.gradient = lambda x: self.call("gradient_of_smooth({})", x)  # type: ignore[method-assign]
        elif f.quadratic:
            f.quadratic = SimpleNamespace(apply=lambda x: self.call("P @ {}", x, binding=PRODUCT))  # type: ignore[assignment]
        return f

    def separable(self, g: Separable, step: Symbol) -> Any:
        bounded, whole = g.has_lower or g.has_upper, [t.map.describe() != "selection" for t, _ in g.direct]
        if g.has_costs or g.budget or whole not in ([], [True]) or any(g.shifted):
            return SimpleNamespace(prox=lambda v: self.call("prox({}, {})", v, step))

        def prox(v: Any) -> Any:
            v = self._function(g.direct[0][0].function).prox(v, step) if g.direct else v
            return self.call("clip({}, lower, upper)", v) if bounded else v

        return SimpleNamespace(prox=prox)


def _forward_backward(method: ForwardBackward, some: _StandIns) -> dict[str, Any]:
    x, z, method.steps = some.vector(some.unknown), some.vector("z"), some.vector("step", ())
    method.f, method.g = some.smooth(method.f), some.separable(method.g, method.steps)  # type: ignore[arg-type]
    v, new = method.trial(z, method.f.gradient(z))
    results = {"v": v, f"{some.unknown}_next": new}
    if method.accelerate:
        results["z_next"] = method.ahead(new, x, some.vector("momentum", ()))
    return results


def _douglas_rachford(method: Any, some: _StandIns) -> dict[str, Any]:
    method.prox = lambda v: some.call("prox({}, step)", v)
    method.project = lambda v: some.call("T({})", v)
    following = method.step(some.vector("v"))
    return {"z": method.z, "v_next": following}


def _primal_dual(method: Any, some: _StandIns) -> dict[str, Any]:
    terms, method.tau, method.width = (
        some.terms(method.split.lifted[:_MOST_TERMS]),
        some.vector("tau", ()),
        _SIZE,
    )
    names = [some.unknown, *(f"y{k + 1}" if len(terms) > 1 else "y" for k in range(len(terms)))]
    slices = [slice(_SIZE * k, _SIZE * (k + 1)) for k in range(len(terms))]
    method.copies = SimpleNamespace(terms=terms, slices=slices, steps=[some.vector("rho", ())] * len(terms))
    method.f, method.g = some.smooth(method.f), some.separable(method.g, method.tau)

    def adjoint(y: Any) -> Any:
        return sum(term.map.adjoint(y[rows]) for term, rows in zip(terms, slices, strict=True))

    method.set = SimpleNamespace(map=SimpleNamespace(adjoint=adjoint))
    following = PrimalDual.step(method, np.concatenate([some.vector(name) for name in names]))
    return {f"{name}_next": following[_SIZE * k : _SIZE * (k + 1)] for k, name in enumerate(names)}


def _fejer_monotone(method: Any, some: _StandIns) -> dict[str, Any]:
    method.size, method.dual_end, method.anchor_y = _SIZE, 2 * _SIZE, 0.0
    method.steps = method.step_size = some.vector("step", ())
    method.gain, method.f = (
        some.vector("gain", ()) if type(method) is not FejerMonotone else 1.0,
        some.smooth(method.f),
    )
    method.g = SimpleNamespace(prox=lambda v: some.call("prox({}, step)", v))
    method.copies = SimpleNamespace(prox=lambda v: v)
    method.mapping = SimpleNamespace(solve=lambda w: some.call("M⁻¹ @ {}", w, binding=PRODUCT))
    method.set = SimpleNamespace(
        width=_SIZE,
        adjoint=lambda y: some.call("C.T @ {}", y, binding=PRODUCT),
        residual=lambda z: some.call("(C @ {} - d)", z),
    )
    following = FejerMonotone.step(method, np.concatenate([some.vector(name) for name in "zwr"]))
    return {f"{name}_next": following[_SIZE * k : _SIZE * (k + 1)] for k, name in enumerate("zwr")}


_OWN = ("z", "v", "y", "w", "step", "tau", "rho", "momentum", "weight", "A", "b")
_SHOWS: dict[type, Any] = {
    ForwardBackward: _forward_backward,
    DouglasRachford: _douglas_rachford,
    PrimalDual: _primal_dual,
    FejerMonotone: _fejer_monotone,
}
