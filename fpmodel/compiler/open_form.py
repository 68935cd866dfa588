"""A Form that holds symbols, made ready for recording: in fixed units, and with its maps written out."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from ..form.changes import Frame, Substitution
from ..form.form import Form
from ..functions.units import weights
from ..linear.arrays import Array, largest
from ..linear.base import LinearMap
from ..linear.composite import Blocks, Product
from ..linear.entries import Entries, entries_of
from ..linear.implicit import BlackBox
from ..linear.maps import Dense, Gather, Sparse
from ..program.holders import filled, invoked
from ..program.language import Unrecordable, greatest, is_symbolic, select, settled, unrecorded
from ..program.symbols import present
from .framing import first_frame
from .scale import equilibrate


class OpenForm:
    """Units and scales are found at the parameters' present values, and kept."""

    def __init__(self, stated: Form, any_basis: bool, keeps_types: bool = False) -> None:
        """A program cannot follow a change of basis. With `any_basis` it does without one that would help."""
        prepared = _with_entries if keeps_types else _written_out
        stated = _mapped(stated, settled, prepared)
        now = at_present(stated)
        with unrecorded():
            wanted = first_frame(now)
        changes = tuple(takewhile(lambda change: not isinstance(change, Substitution), wanted.changes))
        if changes != wanted.changes and not any_basis:
            raise Unrecordable("the model is solved in a basis of its own")
        self.frame = Frame(wanted.stated, changes).repeated(stated)
        self.form = _mapped(self.frame.form, settled, prepared)
        self.now = at_present(self.form) if changes else wanted.stated
        with unrecorded():
            self.scaling = equilibrate(self.now)

    def leave_calls(self) -> None:
        """For a program that runs in Python: what cannot be recorded becomes calls of the plain objects."""
        for place, term in enumerate(self.form.terms, 1):
            term.map = _with_calls(term.map, f"L{place}")
            if not term.function.recordable:
                term.function = _Calls(term.function, f"term{place}").stand_in(
                    "prox", "value", "conjugate", "gradient"
                )
        self.form.quadratic = self.form.quadratic and _with_calls(self.form.quadratic, "quadratic")

    def as_bounded(self, columns: list[Array]) -> Form:
        """`now`, with finite bounds on these variables wherever parameters could make them so."""
        marked = np.zeros(self.now.size, dtype=bool)
        if is_symbolic(self.form.lower, self.form.upper):
            marked[np.concatenate(columns)] = True
        lower, upper = (
            np.where(marked, np.clip(side, -1e30, 1e30), side) for side in (self.now.lower, self.now.upper)
        )
        return replace(self.now, lower=lower, upper=upper)

    def drift(self) -> Any:
        """By what factor the data has outgrown the units, or a matrix or a weight has shrunk in them."""
        form = self.form
        factors, others = [form.curvature, _values(form.quadratic)], [form.linear]
        for term in form.terms:
            factors += [_values(term.map), None if term.function.indicator else weights(term.function)]
            others.append(term.offset)
        growths = [largest(part) / max(largest(present(part)), 1.0) for part in others if is_symbolic(part)]
        for part in filter(is_symbolic, factors):
            ratio = largest(part) / (largest(present(part)) or 1.0)
            growths += [ratio, select(ratio > 0, 1 / ratio, 1.0)]
        return greatest(1.0, *growths)


def at_present(form: Form) -> Form:
    """With numbers in place of its symbols."""

    def plain(part: LinearMap) -> LinearMap:
        if isinstance(part, Gather):
            return replace(part, scale=present(part.scale))
        return (
            Sparse(part.pattern.matrix(present(part.values)))
            if isinstance(part, Entries)
            else filled(part, present)
        )

    return _mapped(form, present, plain)


def _mapped(form: Form, array: Callable[[Any], Any], linear_map: Callable[[LinearMap], LinearMap]) -> Form:
    terms = []
    for term in form.terms:
        function = replace(term.function, **{name: array(a) for name, a in term.function.arrays().items()})
        parts = {name: array(getattr(term, name)) for name in ("offset", "sizes", "leeway", "noise")}
        terms.append(replace(term, function=function, map=linear_map(term.map), **parts))
    names = ("linear", "curvature", "lower", "upper", "constant", "centre")
    parts = {name: array(getattr(form, name)) for name in names}
    return replace(form, quadratic=form.quadratic and linear_map(form.quadratic), terms=terms, **parts)


def _written_out(part: LinearMap) -> LinearMap:
    if part.entries == np.inf:
        raise Unrecordable("a matrix-free operator is code that a program cannot hold")
    return part if isinstance(part, Gather) else entries_of(part)


def _on_leaves(part: LinearMap, change: Callable[[LinearMap], LinearMap]) -> LinearMap:
    if isinstance(part, Product):
        return Product(_on_leaves(part.outer, change), _on_leaves(part.inner, change))
    if isinstance(part, Blocks):
        return replace(part, blocks=[b._replace(map=_on_leaves(b.map, change)) for b in part.blocks])
    return change(part)


def _with_entries(whole: LinearMap) -> LinearMap:
    """Only sparse maps are written out, and those that are mostly full are clearer as arrays."""

    def prepared(part: LinearMap) -> LinearMap:
        if isinstance(part, Sparse) and 2 * part.entries >= math.prod(part.shape):
            return Dense(part.dense())
        return _written_out(part) if isinstance(part, Sparse | BlackBox) else part

    return _on_leaves(whole, prepared)


def _with_calls(whole: LinearMap, label: str) -> LinearMap:
    def called(part: LinearMap) -> LinearMap:
        if isinstance(part, Gather | Entries) or (isinstance(part, Dense) and not is_symbolic(part.array)):
            return part
        products = () if isinstance(part, Dense) else ("apply", "adjoint")
        return _Calls(part, label).stand_in("row_squares", *products)

    return _on_leaves(whole, called)


class _Calls:
    def __init__(self, plain: Any, label: str) -> None:
        self.plain, self.label = plain, label

    def stand_in(self, *names: str) -> Any:
        """A copy of the object, with these methods in place of its own."""
        vars(other := copy(self.plain)).update({name: getattr(self, name) for name in names})
        return other

    def _call(self, name: str, *args: Any, size: int | None = None) -> Any:
        return invoked(self.plain, name, *args, shape=() if size is None else (size,), label=self.label)

    def prox(self, v: Array, step: Any) -> Array:
        return self._call("prox", v, step, size=v.size)

    def gradient(self, u: Array) -> Array:
        return self._call("gradient", u, size=u.size)

    def value(self, u: Array) -> float:
        return 0.0 if self.plain.indicator else self._call("value", u)

    def conjugate(self, y: Array) -> float:
        return self._call("conjugate", y)

    def apply(self, x: Array) -> Array:
        return self._call("apply", x, size=self.plain.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self._call("adjoint", y, size=self.plain.shape[1])

    def row_squares(self, weights: Array) -> Array:
        return self._call("row_squares", weights, size=self.plain.shape[0])


def _values(part: LinearMap | None) -> Any:
    return part.scale if isinstance(part, Gather) else part.values if isinstance(part, Entries) else None
