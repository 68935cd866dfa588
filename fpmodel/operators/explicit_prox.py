"""The proxes of a Form that take no iteration."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..form.form import Form
from ..functions.piecewise import Square
from ..functions.sets import Zero
from ..linear.arrays import Array, joined, norm
from ..linear.maps import Dense, Gather

# b ↦ the minimiser of the Form plus ½ Σ metric·x² − ⟨b, x⟩.
Minimiser = Callable[[Array], Array]

_DENSE_SIZE = 3000


def explicit_minimiser(form: Form, metric: Array) -> Minimiser | None:
    diagonal = form.curvature + metric
    if (form.lower > form.upper).any():
        return None
    if form.quadratic is None and (found := _orthogonal(form, diagonal) or _one_row(form, diagonal)):
        return found
    return _linear_system(form, diagonal)


def _bounded(form: Form) -> Array:
    return np.isfinite(form.lower) | np.isfinite(form.upper)


def _orthogonal(form: Form, diagonal: Array) -> Minimiser | None:
    """Terms whose rows are orthogonal: boxes, balls, cones, norms, a half-space."""
    random, bounded = np.random.default_rng(0), _bounded(form)
    probe = random.uniform(1, 2, form.offset.size)
    gains = form.apply(form.adjoint(np.ones(probe.size)) / diagonal)
    if (gains <= 0).any() or (abs(form.apply(form.adjoint(probe) / diagonal) / gains - probe) > 1e-12).any():
        return None
    steps = []
    for term, rows in zip(form.terms, form.slices, strict=True):
        grouped = term.function.groups(gains[rows])
        entrywise = term.function.width == 1 and isinstance(term.map, Gather)
        if (abs(grouped / grouped[0] - 1) > 1e-12).any():
            return None
        if term.map.adjoint(probe[rows])[bounded].any() and not (entrywise and term.function.finite):
            return None
        steps.append(grouped[0])
    clipped = bool(bounded.any())
    # A sparse product costs several times a short dense one, and half-spaces come by the dozen.
    maps = [Dense(term.map.dense()) if term.map.shape[0] == 1 else term.map for term in form.terms]

    def minimiser(pull: Array) -> Array:
        x = centre = (pull - form.linear) / diagonal
        for term, matrix, rows, step in zip(form.terms, maps, form.slices, steps, strict=True):
            u = matrix.apply(centre) + term.offset
            x = x + matrix.adjoint((term.function.prox(u, step) - u) / gains[rows]) / diagonal
        return np.minimum(np.maximum(x, form.lower), form.upper) if clipped else x

    return minimiser


def _one_row(form: Form, diagonal: Array) -> Minimiser | None:
    """A box cut by a hyperplane or a half-space, such as the simplex: a search for one multiplier."""
    from scipy.optimize import brentq

    if form.offset.size != 1 or not form.terms[0].function.indicator:
        return None
    function, row, offset = form.terms[0].function, form.adjoint(np.ones(1)), form.offset[0]
    used = row != 0
    ends = row[used] * form.lower[used], row[used] * form.upper[used]
    least, most = (side(*ends).sum() + offset for side in (np.minimum, np.maximum))
    allowed = function.prox(np.clip(np.zeros(1), least, most), 1.0)[0]
    if not least < allowed < most:  # the set may be empty, or the multiplier infinite
        return None
    direction = row / diagonal / (row @ (row / diagonal))

    def minimiser(pull: Array) -> Array:
        centre = (pull - form.linear) / diagonal

        def point(y: float) -> Array:
            return np.minimum(np.maximum(centre - y * direction, form.lower), form.upper)

        def excess(y: float) -> float:
            u = row @ point(y) + offset
            return float(u - function.prox(np.array([u + y]), 1.0)[0])

        far = first = excess(0.0)
        while first and excess(far) * np.sign(first) > 0:
            far *= 4
        return point(brentq(excess, 0.0, far, xtol=1e-16 * abs(first), maxiter=500) if first else 0.0)

    return minimiser


def _linear_system(form: Form, diagonal: Array) -> Minimiser | None:
    """A quadratic over an affine set."""
    free = ~_bounded(form)
    fixed = np.flatnonzero(form.lower == form.upper)
    if form.size > _DENSE_SIZE or free.sum() + fixed.size < form.size:
        return None
    if not all(isinstance(term.function, Square | Zero) for term in form.terms):
        return None
    maps = [term.map for term in form.terms] + ([form.quadratic] if form.quadratic else [])
    if any(np.isinf(one.entries) or one.shape[0] * form.size > 4 * _DENSE_SIZE**2 for one in maps):
        return None
    hessian, linear = np.diag(diagonal) + (form.quadratic.dense() if form.quadratic else 0), form.linear
    rows, levels = [(fixed[:, None] == np.arange(form.size)).astype(float)], [form.lower[fixed]]
    for term in form.terms:
        matrix = term.map.dense()
        if isinstance(term.function, Square):
            weighted = matrix.T * (2 * term.function.weight)
            hessian, linear = hessian + weighted @ matrix, linear + weighted @ term.offset
        else:
            rows.append(matrix)
            levels.append(-term.offset)
    # In the coordinates w = Lᵀx, with LLᵀ the Hessian, this is a projection onto the affine set.
    factor, level = cholesky(hessian, lower=True), joined(levels)
    whitened = solve_triangular(factor, np.vstack(rows).T, lower=True).T
    lengths = np.linalg.norm(whitened, axis=1)
    lengths[lengths == 0] = 1
    left, gains, basis = np.linalg.svd(whitened / lengths[:, None], full_matrices=False)
    rank, level = int(np.sum(gains > 1e-11)), level / lengths
    if norm(level - left[:, :rank] @ (level @ left[:, :rank])) > 1e-9 * (1 + norm(level)):
        return None
    basis, level = basis[:rank], level @ left[:, :rank] / gains[:rank]

    def minimiser(pull: Array) -> Array:
        w = solve_triangular(factor, pull - linear, lower=True, check_finite=False)
        w -= (basis @ w - level) @ basis
        return solve_triangular(factor, w, lower=True, trans="T", check_finite=False)

    return minimiser
