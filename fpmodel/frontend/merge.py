"""Joins like terms, and folds separable ones into the Form's bounds and diagonal quadratic."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from ..form.form import Form, Term
from ..functions.base import Function, concatenate
from ..functions.piecewise import Square, TwoSlope
from ..functions.sets import Box, Zero
from ..functions.symmetric import NegLogDet, PSDCone
from ..linear.arrays import Array, as_slice, joined
from ..linear.base import LinearMap
from ..linear.composite import Block, densified, placed
from ..linear.entries import entries_at, entries_of
from ..linear.maps import Dense, Gather, Sparse, gather, typed
from ..program.language import is_symbolic, number, settled, variable, zeros
from .affine import Affine, all_finite, piled, unless_cancelled
from .assemble import assemble
from .bounds import Bounds, fold_bounds
from .collector import Collector, Quadratic, Stated
from .naming import short_name
from .open_sparse import triplets_of
from .stencils import structured, unstacked

# A few terms this large stay apart, since each may have a structure of its own.
LARGE_TERM, FEW_TERMS = 1000, 6


@dataclass
class Merged:
    """A Form, and the way back from it to the stated terms."""

    form: Form
    sources: list[list[Any]]  # for each term, the user's expressions in it
    origins: list[Array | None]  # for each set, the stated row behind each of its rows
    bounds: Bounds
    quadratic_sources: list[Any]
    diagonal_sources: list[Any]


def merge(stated: Collector) -> Merged:
    width, keeps_types = max(stated.reader.columns.size, 1), stated.reader.columns.keeps_types
    places, values = (joined(list(parts)) for parts in zip(*stated.linear, strict=True))
    bounds = Bounds(np.full(width, -np.inf), np.full(width, np.inf))
    linear = np.bincount(places, values, width)
    if not is_symbolic(linear) or np.unique(places).size < places.size:
        linear = unless_cancelled(linear, np.bincount(places, np.abs(values), width))
    quadratic = _quadratic(stated.quadratics, width, keeps_types)
    form = Form(linear, np.zeros(width), quadratic, bounds.lower, bounds.upper, stated.constant, [])
    _centre_quadratics(form, stated.quadratics)
    merged = Merged(form, [], [], bounds, [part.source for part in stated.quadratics], [])

    rows = []
    for group in like_terms(stated.stated):
        term, origin = joined_term(group, stated, width)
        sources = list({id(part.source): part.source for part in group}.values())
        if isinstance(term.function, Box | Zero):
            # A coefficient that may vanish or change its sign gives no bound on a fixed side.
            is_open = isinstance(term.map, Gather) and is_symbolic(term.map.scale)
            if is_open and not stated.reader.columns.takes_any_bounds:
                term = replace(term, map=entries_of(term.map))
            rows.append((term, origin, sources))
        elif isinstance(term.function, Square) and isinstance(term.map, Gather):
            fold_squares(form, term.function.weight, term.map, term.offset)
            merged.diagonal_sources += sources
        else:
            term = on_distinct_entries(term)
            for part in map(structured, unstacked(term)) if keeps_types else [term]:
                _append(merged, part, origin, sources)
    for (term, origin, sources), kept in zip(rows, fold_bounds(bounds, rows), strict=True):
        if kept.size:
            _append(merged, some_rows(term, kept), origin[kept], sources)
    form.lower, form.upper = bounds.lower, bounds.upper
    return merged


def _append(merged: Merged, term: Term, origin: Array, sources: list[Any]) -> None:
    merged.form.terms.append(replace(term, map=densified(term.map)))
    merged.sources.append(sources)
    merged.origins.append(origin if term.function.indicator else None)


def _without_repeats(terms: list[Stated]) -> list[Stated]:
    """Add up piecewise-linear functions of one expression, and drop a cone that a log-det implies."""
    barriers = {id(term.argument) for term in terms if isinstance(term.function, NegLogDet)}
    kept: list[Stated] = []
    sloped: dict[int, int] = {}
    for term in terms:
        function, key = term.function, id(term.argument)
        if isinstance(function, TwoSlope) and sloped.setdefault(key, len(kept)) < len(kept):
            first: Any = kept[sloped[key]].function
            both = replace(function, lower=function.lower + first.lower, upper=function.upper + first.upper)
            kept[sloped[key]] = term._replace(function=both)
        elif not (isinstance(function, PSDCone) and key in barriers):
            kept.append(term)
    return kept


def like_terms(terms: list[Stated]) -> list[list[Stated]]:
    groups = defaultdict(list)
    for term in _without_repeats(terms):
        argument = term.argument
        groups[term.function.kind(), argument.reach, argument.selection is not None, argument.is_open].append(
            term
        )
    result = []
    for group in groups.values():
        large = [term for term in group if term.function.size >= LARGE_TERM]
        if len(large) <= FEW_TERMS:
            result += [[term] for term in large]
            group = [term for term in group if term.function.size < LARGE_TERM]
        if group:
            result.append(group)
    return result


def joined_term(group: list[Stated], stated: Collector, width: int) -> tuple[Term, Array]:
    function: Function = concatenate([term.function for term in group])
    argument = piled([term.argument for term in group])
    if not _has_finite_coefficients(argument):
        source = next(term.source for term in group if not _has_finite_coefficients(term.argument))
        raise ModelError(f"A coefficient is infinite, or overflows, in {short_name(source)}.")
    lengths = np.array([term.function.size for term in group])
    tops = lengths.cumsum() - lengths
    origin = np.arange(function.size) + np.repeat([term.first_row for term in group] - tops, lengths)
    sizes = None
    if any(term.sizes is not None for term in group):
        sizes = joined([np.zeros(term.function.size) if term.sizes is None else term.sizes for term in group])
    if function.width > 1 and len(group) > 1:
        # Each stated term has its groups side by side, and so must the whole.
        counts = lengths // function.width
        firsts = np.repeat(tops - (counts.cumsum() - counts), counts) + np.arange(function.count)
        order = (firsts + np.arange(function.width)[:, None] * np.repeat(counts, counts)).ravel()
        argument, origin, sizes = (
            argument.taken(order),
            origin[order],
            None if sizes is None else sizes[order],
        )
    return Term(function, assemble(argument, stated.reader.columns, width), argument.offsets(), sizes), origin


def _has_finite_coefficients(argument: Affine) -> bool:
    return all(all_finite(piece.values) for piece in argument.pieces)


def _centre_quadratics(form: Form, parts: list[Quadratic]) -> None:
    if not any(part.centre.any() for part in parts):
        return
    whole, linear = zeros(form.size), variable(form.linear)
    for part in parts:
        whole[part.columns] = part.centre
    form.constant += number(form.linear @ whole)
    for columns, scale, matrix, centre, _ in parts:
        away = whole[columns] - centre
        form.constant += 0.5 * scale * number(away @ (away @ matrix))
        linear[columns] -= scale * (centre @ matrix)
    form.centre, form.linear = settled(whole), settled(linear)


def fold_squares(form: Form, weight: Array, selection: Gather, offset: Array) -> None:
    curvature = selection.column_squares(2 * weight)
    if offset.any() or form.centre is not None:
        pull, total = selection.adjoint(2 * weight * offset), form.curvature + curvature
        old = np.zeros(form.size) if form.centre is None else form.centre
        centre = old - (pull + curvature * old) / np.where(total > 0, total, np.inf)
        form.constant = form.quadratic_value(centre) + number(
            weight @ (selection.apply(centre) + offset) ** 2
        )
        form.linear, form.centre = form.linear + pull, centre
    form.curvature = form.curvature + curvature


def on_distinct_entries(term: Term) -> Term:
    """Slopes on an entry that is picked twice, as in a symmetric matrix, add up."""
    function, selection = term.function, term.map
    if not (isinstance(function, TwoSlope) and isinstance(selection, Gather)) or term.offset.any():
        return term
    if selection.distinct and selection.unscaled:
        return term
    ends = function.lower * selection.scale, function.upper * selection.scale
    lower, upper = (np.bincount(selection.indices, side(*ends)) for side in (np.minimum, np.maximum))
    used = np.flatnonzero(np.bincount(selection.indices))
    return Term(
        TwoSlope(used.size, 1, lower[used], upper[used]),
        gather(used, 1.0, selection.width),
        np.zeros(used.size),
    )


def some_rows(term: Term, kept: Array) -> Term:
    if kept.size == term.function.size:
        return term
    sizes = None if term.sizes is None else term.sizes[kept]
    return Term(term.function.take(kept), typed(term.map.sparse()[kept]), term.offset[kept], sizes)


def _quadratic(parts: list[Quadratic], width: int, keeps_types: bool) -> LinearMap | None:
    blocks, triplets, whole = [], [], slice(0, width)
    for columns, scale, matrix, *_ in parts:
        is_large = isinstance(matrix, np.ndarray) and matrix.size > 10_000 and keeps_types
        if is_large and (is_symbolic(matrix) or np.count_nonzero(matrix) > matrix.size / 10):
            scales = scale * np.ones(columns.size) if is_symbolic(scale) else scale
            blocks.append(Block(as_slice(columns), scales, Dense(matrix), as_slice(columns)))
        else:
            is_plain = type(matrix) is np.ndarray  # for which this is quicker
            rows, others, values = (
                (*np.nonzero(matrix), matrix[matrix != 0]) if is_plain else triplets_of(matrix)
            )
            triplets.append((columns[rows], columns[others], scale * values))
    if triplets:
        rows, others, values = (joined(list(part)) for part in zip(*triplets, strict=True))
        rest = (
            entries_at(rows, others, values, (width, width))
            if is_symbolic(values)
            else Sparse(sp.csr_array((values, (rows, others)), (width, width)))
        )
        blocks.append(Block(whole, 1.0, rest, whole))
    return placed(blocks, width, width) if blocks else None
