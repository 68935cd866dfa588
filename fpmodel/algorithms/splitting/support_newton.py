"""Finishes a small quadratic problem with kinks at zero by solving on the support, once that has settled."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dposv

from ...linear.arrays import Array
from .forward_backward import ForwardBackward


def descend_with_newton(method: ForwardBackward, hessian: Array, x: Array) -> Iterator[tuple[Array, float]]:
    """Each step's x and size. The smooth part is ½ xᵀ hessian x, and the terms act entry by entry."""
    patience = 1
    while True:
        support, calm = int(np.count_nonzero(x)), 0
        for half, x, images, size in method.descend(x):  # noqa: B020  (it restarts from the latest x)
            yield x, size
            count = int(np.count_nonzero(x))
            support, calm = count, calm + 1 if count == support else 0
            # A solve costs about as much as this many steps.
            if calm >= patience + count // 250:
                jumped = _jumped(method, hessian, x, images[-1], half)
                patience *= 2
                if jumped is not None:
                    x = jumped
                    break


def _jumped(method: ForwardBackward, hessian: Array, x: Array, product: Array, half: Array) -> Array | None:
    """The minimiser with x's signs, cut back to those signs; None unless it is better than x."""
    form = method.split.form
    free = np.flatnonzero((x != 0) & (form.lower < x) & (x < form.upper))
    system = hessian[free].take(free, axis=1)
    system.flat[:: free.size + 1] = system.diagonal() * (1 + 1e-12) + form.curvature[free]
    gradient = product + (half - x) / method.steps
    _, move, failed = dposv(system.T, gradient[free], overwrite_a=True) if free.size else (None, None, True)
    if failed:
        return None
    moved = x[free] - move
    new = x.copy()
    new[free] = np.where(method.split.in_direct_term[free] & (moved * x[free] < 0), 0.0, moved)
    new = np.minimum(np.maximum(new, form.lower), form.upper)
    change = (new - x) @ (form.linear + (hessian @ new + product + form.curvature * (new + x)) / 2)
    for term, selection in method.g.direct:
        change += term.function.value(selection.apply(new)) - term.function.value(selection.apply(x))
    return new if change < 0 else None
