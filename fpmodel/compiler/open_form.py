"""A Form that holds symbols, made ready for recording: in fixed units, and with its maps written out."""

from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from ..form.changes import Frame, Substitution
from ..form.form import Form
from ..functions.units import weights
from ..linear.arrays import Array, largest
from ..linear.base import LinearMap
from ..linear.entries import Entries, entries_of
from ..linear.maps import Gather, Sparse
from ..program.language import Unrecordable, greatest, is_symbolic, select, settled, unrecorded
from ..program.symbols import present
from .framing import first_frame
from .scale import equilibrate


class OpenForm:
    """Units and scales are found at the parameters' present values, and kept."""

    def __init__(self, stated: Form, any_basis: bool) -> None:
        """A program cannot follow a change of basis. With `any_basis` it does without one that would help."""
        stated = _mapped(stated, settled, _written_out)
        now = at_present(stated)
        with unrecorded():
            wanted = first_frame(now)
        changes = tuple(takewhile(lambda change: not isinstance(change, Substitution), wanted.changes))
        if changes != wanted.changes and not any_basis:
            raise Unrecordable("the model is solved in a basis of its own")
        self.frame = Frame(wanted.stated, changes).repeated(stated)
        self.form = _mapped(self.frame.form, settled, _written_out)
        self.now = at_present(self.form) if changes else wanted.stated
        with unrecorded():
            self.scaling = equilibrate(self.now)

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
        return Sparse(part.pattern.matrix(present(part.values))) if isinstance(part, Entries) else part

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


def _values(part: LinearMap | None) -> Any:
    return part.scale if isinstance(part, Gather) else part.values if isinstance(part, Entries) else None
