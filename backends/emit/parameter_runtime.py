"""Vets the parameters' values, and fits the terms that depend on them into the Form."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fpmodel.form.form import Form, Term
from fpmodel.frontend.bounds import short_rows
from fpmodel.frontend.merge import fold_squares, some_rows
from fpmodel.functions.piecewise import Square
from fpmodel.functions.sets import Ball1, Ball2, Box, Zero
from fpmodel.linear.arrays import Array
from fpmodel.linear.maps import Gather, Sparse


class Contradiction(Exception):
    """The parameters' values leave no feasible point."""


def parameter_value(
    given: dict[str, Any], name: str, default: Array, *traits: str, bounds: Any = None
) -> Array:
    """The value given for a parameter, or else its value when this program was written."""
    if name not in given:
        return default
    try:
        value = np.asarray(given[name].toarray() if sp.issparse(given[name]) else given[name])
    except ValueError as error:
        raise ValueError(f"The parameter {name!r} must be an array of numbers.") from error
    if value.dtype.kind not in "biufc" or np.isnan(value).any():
        raise ValueError(f"The parameter {name!r} must hold numbers, and no NaN.")
    if value.shape != default.shape:
        raise ValueError(f"The parameter {name!r} must have shape {default.shape}, not {value.shape}.")
    if not np.iscomplexobj(default):
        if value.imag.any():
            raise ValueError(f"The parameter {name!r} must be real.")
        value = value.real
    value = value.astype(default.dtype)
    for trait in traits:
        if not _has_trait(value, trait):
            raise ValueError(f"The parameter {name!r} must be {trait}.")
    if bounds is not None and ((value < bounds[0]) | (value > bounds[1])).any():
        raise ValueError(f"The parameter {name!r} must keep to its bounds and its sparsity pattern.")
    return value


def _has_trait(value: Array, trait: str) -> bool:
    slack = 1e-8 * np.abs(value[np.isfinite(value)]).max(initial=0.0)
    tests = {
        "nonnegative": lambda: value >= 0,
        "nonpositive": lambda: value <= 0,
        "positive": lambda: value > 0,
        "negative": lambda: value < 0,
        "imaginary": lambda: value.real == 0,
        "whole": lambda: value == np.round(value),
        "0 or 1": lambda: (value == 0) | (value == 1),
        "diagonal": lambda: value == np.diag(np.diag(value)),
        "symmetric": lambda: np.isclose(value, value.conj().swapaxes(-1, -2), 0, slack),
        "positive semidefinite": lambda: np.linalg.eigvalsh(value) >= -slack,
        "negative semidefinite": lambda: np.linalg.eigvalsh(value) <= slack,
    }
    return bool(np.all(tests["symmetric" if trait == "Hermitian" else trait]()))


def vetted_input(
    value: Any, shape: tuple[int, ...], text: str, sign: int = 0, infinite: bool = False
) -> Array:
    """Only the side of an inequality may be infinite."""
    array = np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float).reshape(shape)
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ValueError(f"{text} is not finite at these values of the parameters.")
    if sign and (sign * array < 0).any():
        raise ValueError(f"{text} is outside its domain at these values of the parameters.")
    return array


def with_open_terms(form: Form, terms: list[Term]) -> Form:
    """Add the terms that depend on parameters, as bounds or diagonal squares where their values allow."""
    form.linear, form.curvature = form.linear.copy(), form.curvature.copy()
    for term in terms:
        function = term.function
        if np.isnan(term.offset).any():
            raise ValueError("Infinite values of the parameters cancel each other.")
        if isinstance(function, Square) and isinstance(term.map, Gather):
            fold_squares(form, function.weight, term.map, term.offset)
        elif isinstance(function, Box | Zero):
            _add_rows(form, term)
        elif isinstance(function, Ball1 | Ball2):
            if (function.radius < 0).any():
                raise Contradiction
            form.terms.append(replace(term, sizes=np.tile(function.radius, function.width)))
        else:
            form.terms.append(term)
    finite = np.where(np.isfinite(form.upper), np.abs(form.upper), 0.0)
    if (form.lower > form.upper + 1e-12 * finite).any():
        raise Contradiction
    form.lower = np.minimum(form.lower, form.upper)
    return form


def _add_rows(form: Form, term: Term) -> None:
    function, infinite = term.function, np.isinf(term.offset)
    sizes = np.where(infinite, 0.0, np.abs(term.offset))
    if isinstance(function, Box):
        if (function.lower > function.upper).any() or (term.offset == np.inf).any():
            raise Contradiction
        function = replace(function, upper=np.where(infinite, np.inf, function.upper))
        sizes = np.where(np.isfinite(function.lower), np.abs(function.lower), sizes)
    linear_map = term.map
    if isinstance(linear_map, Sparse):
        linear_map = Sparse(linear_map.matrix.copy())
        linear_map.matrix.eliminate_zeros()
    term = Term(function, linear_map, np.where(infinite, 0.0, term.offset), sizes)
    needed, (rows, columns, _, lower, upper) = short_rows(term)
    form.lower, form.upper = form.lower.copy(), form.upper.copy()
    np.maximum.at(form.lower, columns, lower)
    np.minimum.at(form.upper, columns, upper)
    needed[rows] = False
    if (needed := needed & ~infinite).any():
        form.terms.append(some_rows(term, np.flatnonzero(needed)))
