"""The scalar equations behind the proxes, each solved for many groups at once."""

from collections.abc import Callable

import numpy as np
from scipy.special import wrightomega

from ..linear.arrays import Array, Steps
from ..program.language import is_symbolic

# Added to a divisor that may be zero.
TINY = 1e-300


def water_level(values: Array, total: Steps) -> Array:
    """For each column, the least θ with Σ max(values − θ, 0) = total."""
    sums = np.sort(values, axis=0)[::-1].cumsum(axis=0)
    sums -= total
    sums /= np.arange(1.0, len(values) + 1)[:, None]
    return sums.max(axis=0)


def rough_omega(z: Array) -> Array:
    """Wright's ω within 2% for z ≥ −700 (Winitzki, "Uniform approximations for transcendental functions")."""
    soft = np.maximum(np.log1p(np.exp(np.minimum(z, 40.0))), z)
    return soft * (1.0 - np.log1p(soft) / (2.0 + soft))


def wright_omega(z: Array) -> Array:
    """The w with w + log w = z. It stays positive where it would underflow."""
    z = np.maximum(z, -700.0)
    if z.size < 500 and not is_symbolic(z):
        return wrightomega(z)
    w = rough_omega(z)
    z += 1.0
    for _ in range(3):
        ratio = z - np.log(w)
        ratio /= 1.0 + w
        w *= ratio
    return w


def bracketed_root(
    equation: Callable[..., tuple[Array, Array]],
    start: Steps,
    low: Array,
    high: Array,
    data: tuple[Array, ...],
) -> Array:
    """Where each equation(x, *data), a value and a slope, turns positive; or the end nearest that.

    Newton's method, with bisection whenever it leaves the bracket or crawls.
    The arrays in `data` have the equations along their last axis.
    """
    x = np.minimum(np.maximum(low, start), high)
    roots, places = x.copy(), np.arange(x.size)
    first, final = low, high
    last = earlier = 2.0 * (high - low)
    for _ in range(120):
        value, slope = equation(x, *data)
        below = value < 0.0
        low, high = np.where(below, x, low), np.where(below, high, x)
        # A step may stop at an end of the first bracket, since the root is often beyond it.
        target = np.minimum(np.maximum(x - value / np.maximum(slope, 1e-100), first), final)
        length = np.abs(target - x)
        trusted = (target >= low) & (target <= high) & (length <= 0.5 * earlier)
        done = length < 1e-13
        x = np.where(trusted, target, np.where(done, x, 0.5 * (low + high)))
        earlier, last = last, np.where(trusted, length, high - low)
        # Convergence is quadratic, so a step this short leaves an error near rounding.
        done |= last < 1e-13 + 1e-8 * trusted
        roots[places] = x
        if done.any():
            if done.all():
                break
            rest = np.flatnonzero(~done)
            x, low, high, last, earlier, places = (a[rest] for a in (x, low, high, last, earlier, places))
            first, final = first[rest], final[rest]
            data = tuple(array.take(rest, axis=-1) for array in data)
    return roots
