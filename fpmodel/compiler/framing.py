"""Chooses the coordinates in which a Form is solved and judged: as stated, or in units of its own."""

import numpy as np
import scipy.sparse as sp

from ..form.changes import Basis, Frame, Rescaling, RowMixing, Shift, Substitution
from ..form.form import Form
from ..functions.cones import ExpCone, PowerCone, RotatedCone
from ..functions.powers import AbsPower, Power
from ..functions.sets import Box, Zero
from ..functions.total_variation import TotalVariation
from ..functions.units import lengths, weights
from ..linear.arrays import EPSILON, Array, joined, largest, norm
from ..linear.composite import stacked
from ..linear.least_squares import LeastSquares
from ..linear.maps import Gather
from .dependence import column_basis, row_basis
from .structure import stored_entries
from .units import own_units

# Data within this factor of 1 is solved as it stands. Large models get more room, since a change of units
# copies their data, unless they have functions whose cones hold a constant 1.
_ORDINARY, _ORDINARY_IF_LARGE, _LARGE = 2e3, 2e5, 30_000
_CURVED = (Power, AbsPower, PowerCone, RotatedCone, ExpCone)
_NOISE = 1e-10
# The origin moves if it is this many times as far from the data as the data is wide.
_FAR, _FAR_IF_LARGE = 30.0, 1e3


def first_frame(form: Form) -> Frame:
    with np.errstate(all="ignore"):
        return Frame(form) if is_ordinary(form) and column_basis(form) is None else own_frame(form)


def is_ordinary(form: Form, like: Form | None = None) -> bool:
    """`like` is an ordinary Form, whose parts need no second look."""
    small = stored_entries(form) <= _LARGE
    curved = any(isinstance(term.function, _CURVED) for term in form.terms)
    reach = _ORDINARY if small or curved else _ORDINARY_IF_LARGE
    parts = ("curvature", "lower", "upper")
    known = like and form.shares_maps(like) and all(getattr(form, p) is getattr(like, p) for p in parts)
    return bool(known or _has_ordinary_sizes(form, reach)) and _has_ordinary_data(
        form, reach, reach**-2 * small
    )


def _has_ordinary_sizes(form: Form, reach: float) -> bool:
    """Of the rows, the columns and the curvature."""
    squares, ones, columns = [form.curvature], np.ones(form.size), np.zeros(form.size)
    if form.quadratic:
        squares.append(np.abs(form.quadratic.diagonal()))
    for term in form.terms:
        squares.append(term.map.row_squares(ones))
        columns += term.map.column_squares(np.ones(term.function.size))
    # Within ordinary bounds, a column of rounding errors moves no row.
    columns[(columns < _NOISE**2) & (form.upper - form.lower < reach)] = 0.0
    return all(
        part.max() < reach**2 and part.min(where=part > 0, initial=1.0) * reach**2 > 0.01
        for part in [*squares, columns]
    )


def _has_ordinary_data(form: Form, reach: float, least: float) -> bool:
    """Data is often near zero by chance, so only entries below `least` count, and each array's largest."""
    firm, slack = [], []
    ranges = [(form.lower, form.upper)] if form.lower.max() > -np.inf or form.upper.min() < np.inf else []
    for term in form.terms:
        if isinstance(term.function, Box):
            ranges.append((term.function.lower - term.offset, term.function.upper - term.offset))
        else:
            firm += [term.offset, *lengths(term.function).values()]
    for lower, upper in ranges:
        if (upper - lower).min(where=upper - lower > _NOISE * np.abs(upper), initial=1.0) * reach < 0.1:
            return False
        firm.append(np.maximum(np.maximum(lower, -upper), 0.0))
        slack += [end[(end > 0) & (end < np.inf)] for end in (-lower, upper)]
    costs = [form.linear, *(weights(term.function) for term in form.terms if not term.function.indicator)]
    scale = max(map(largest, [*firm, form.linear[form.curvature > 0]]))
    if scale * reach > 1:
        # Beside ordinary lengths, a huge bound stands for infinity and a tiny number for zero.
        slack = [part[part < reach**2] for part in slack]
        firm, slack = ([part[np.abs(part) > _NOISE] for part in parts] for parts in (firm, slack))
        costs[0] = costs[0][np.abs(costs[0]) > _NOISE * largest(costs[0])]
    for part in map(np.abs, [*firm, *slack, *costs]):
        top = largest(part)
        if top and not (1 / reach < top < reach and part.min(where=part > 0, initial=1.0) >= least):
            return False
    return True


def own_frame(form: Form) -> Frame:
    """Units in which the data is near 1, a basis with no nearly flat direction, and an origin nearby."""
    frame = plain = _in_own_units(Frame(form), 0.0, _NOISE * is_ordinary(form))
    if (basis := row_basis(frame.form)) is not None:
        frame = frame.then(RowMixing(frame.form, basis))
    if (basis := column_basis(frame.form)) is not None:
        frame = frame.then(Substitution(frame.form, basis))
    if frame is not plain:
        frame = _in_own_units(frame)
    origin = _middle(frame.form)
    return frame if origin is None else frame_at(frame, origin, 0.0)


def frame_at(frame: Frame, origin: Array, error: float) -> Frame:
    """Measured from a point, in units of the distances from it. Those below `error` may be its own fault."""
    return _in_own_units(frame.then(Shift(frame.form, origin)), EPSILON * np.abs(origin), error)


def _in_own_units(frame: Frame, noise: Array | float = 0.0, error: float = 0.0) -> Frame:
    form = frame.form
    columns, rows, worth = own_units(form, noise, error)
    frame = frame.then(Rescaling(form, columns, rows, worth))
    # y·exp(x/y) ≤ z takes z in units of its own if x moves by a multiple of y.
    triples = [
        np.arange(part.start, part.stop).reshape(3, -1)
        for term, part in zip(form.terms, form.slices, strict=True)
        if isinstance(term.function, ExpCone)
    ]
    if not triples:
        return frame
    x, y, z = np.concatenate(triples, axis=1)
    mixing = sp.csr_array((np.log(rows[z] / rows[y]), (x, y)), (rows.size, rows.size))
    basis = Basis(*(sp.csr_array(sp.eye_array(rows.size) + sign * mixing) for sign in (-1, 1)))
    return frame.then(RowMixing(frame.form, basis))


def _middle(form: Form) -> Array | None:
    """A point that makes all arguments small and nearly meets the constraints, if zero is far from it."""
    size, whole = form.size, Gather(slice(0, form.size), 1.0, form.size)
    linear_map = stacked([*(term.map for term in form.terms), whole, whole], size)
    offset, (low, high, hard) = joined([form.offset, np.zeros(2 * size)]), _wanted_ranges(form)
    squares = linear_map.row_squares(np.ones(size))
    scales = np.where(squares > 0, squares, np.inf) ** -0.5

    def miss(x: Array) -> Array:
        image = linear_map.apply(x) + offset
        return np.clip(image, low, high) - image

    def is_near(x: Array, factor: float) -> bool:
        image, sizes = linear_map.apply(x) + offset, np.sqrt(linear_map.row_squares(x**2))
        shares = np.minimum(np.abs(image - low), np.abs(image - high)) / np.where(sizes > 0, sizes, np.nan)
        shares = shares[(shares > 1e3 * EPSILON) & (shares < np.inf)]
        return not shares.size or bool(np.quantile(shares, 0.3) * factor < 1)

    def moved(x: Array, wanted: Array | bool) -> Array:
        residual = miss(x)
        binding[:] = (low == high) | (residual != 0) | (binding & hard & (np.abs(residual) <= 1e-9))
        if not (residual * wanted).any():
            return x
        return x + solver.solve(residual, scales * (binding & wanted), np.ones(size))

    solver, x, binding = LeastSquares.of(linear_map), np.zeros(size), low == high
    far = _FAR if stored_entries(form) <= _LARGE else _FAR_IF_LARGE
    for _ in range(4):
        if not norm(scales * miss(nearer := moved(x, True))) < 0.99 * norm(scales * miss(x)):
            break
        x = nearer
    if not is_near(x, far / 10):
        return None
    x = moved(moved(x, hard), hard)
    x = np.where(np.abs(x) > 1e-13 * largest(x), x, 0.0)
    return x if is_near(x, far) and x.any() and np.isfinite(x).all() else None


def _wanted_ranges(form: Form) -> tuple[Array, Array, Array]:
    """For each row, each variable's bounds and its centre: where it would be, and whether it must."""
    curved = form.curvature + (form.quadratic.diagonal() if form.quadratic else 0.0) > 0
    centre = np.zeros(form.size) if form.centre is None else form.centre
    parts = []
    for function in (term.function for term in form.terms):
        zeros = np.zeros(function.size)
        ends = (function.lower, function.upper) if isinstance(function, Box) else (zeros, zeros)
        ends = (zeros - np.inf, zeros + np.inf) if isinstance(function, TotalVariation) else ends
        parts.append((*ends, np.full(function.size, isinstance(function, Box | Zero))))
    parts.append((form.lower, form.upper, np.ones(form.size, dtype=bool)))
    parts.append((np.where(curved, centre, -np.inf), np.where(curved, centre, np.inf), curved & False))
    low, high, hard = (joined(list(column)) for column in zip(*parts, strict=True))
    return low, high, hard
