"""How each function answers to a change of its argument's units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..linear.arrays import Array
from ..program.language import number
from .base import Function
from .cones import ExpCone, PowerCone, RotatedCone
from .exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from .norms import Max, SumLargest
from .piecewise import Huber, Square, SquaredHinge, TwoSlope
from .powers import AbsPower, Power
from .symmetric import NegLogDet, PSDCone
from .total_variation import TotalVariation

# The fields that are measured in the argument's units, in the functions that have them.
_LENGTHS = ("lower", "upper", "radius", "threshold")


def has_fixed_unit(function: Function) -> bool:
    """An exponent is a pure number."""
    return isinstance(function, Exp | Logistic | LogSumExp)


def ignores_level(function: Function) -> bool:
    """Whether adding one number to all of a group's entries leaves its kinks where they are."""
    return isinstance(function, TotalVariation | Max | SumLargest | LogSumExp)


def degree(function: Function) -> float:
    """How a cost grows with the size of its argument."""
    if isinstance(function, Power | AbsPower):
        return function.exponent
    if isinstance(function, Square | SquaredHinge | Huber):
        return 2.0
    return 0.0 if isinstance(function, NegLog | NegLogDet) else 1.0


def weights(function: Function) -> Array:
    """Of a cost's groups."""
    if isinstance(function, TwoSlope):
        return np.maximum(function.upper, -function.lower)
    return function.arrays()["weight"]


def lengths(function: Function) -> dict[str, Array]:
    """Bounds, radii and thresholds, one for each group."""
    arrays = {} if isinstance(function, TwoSlope) else function.arrays()
    return {name: array for name, array in arrays.items() if name in _LENGTHS}


class Freedoms(NamedTuple):
    """The log sizes that keep a function's kind: row i's is Σ_k shares[k, i] · θ[places[k, i]]."""

    places: Array
    shares: Array
    count: int  # type: ignore[assignment]


def freedoms(function: Function) -> Freedoms:
    count, width = function.count, function.width
    rows = np.arange(width)
    if isinstance(function, PSDCone | NegLogDet):
        parts = np.array(np.triu_indices(function.order))
    elif isinstance(function, RotatedCone):
        parts = np.array([rows == 1, rows != 0], dtype=np.intp)
    elif isinstance(function, ExpCone):
        parts = np.array([[0, 0, 1]])
    elif isinstance(function, PowerCone):
        parts = np.where(rows < width - 1, rows, rows[:-1, None])
    else:
        parts = np.zeros((1, width), dtype=np.intp)
    places = parts[:, :, None] * count + np.arange(count)
    shares = np.full(places.shape, 0.0 if has_fixed_unit(function) else 1 / len(parts))
    if isinstance(function, PowerCone):
        shares[:, -1] = function.alpha
    return Freedoms(places.reshape(len(parts), -1), shares.reshape(len(parts), -1), int(places.max()) + 1)


class Rescaled(NamedTuple):
    """function(v) + ⟨tilt, v⟩ + constant."""

    function: Function
    tilt: Array | float = 0.0
    constant: float = 0.0


def rescaled(function: Function, sizes: Array, worth: float) -> Rescaled:
    """v ↦ function(sizes · v) / worth, for sizes that its `freedoms` allow."""
    own = sizes[: function.count]
    changed: dict[str, Any] = {name: array / own for name, array in lengths(function).items()}
    if not function.indicator:
        names = ("lower", "upper") if isinstance(function, TwoSlope) else ("weight",)
        changed |= {name: function.arrays()[name] * (own ** degree(function) / worth) for name in names}
    new = replace(function, **changed)
    if isinstance(function, Entropy):
        return Rescaled(new, changed["weight"] * np.log(own))
    if isinstance(function, NegLog):
        return Rescaled(new, 0.0, -number(changed["weight"] @ np.log(own)))
    if isinstance(function, NegLogDet):
        diagonal = function.groups(sizes)[np.equal(*np.triu_indices(function.order))]
        return Rescaled(new, 0.0, -number(changed["weight"] @ np.log(diagonal).sum(axis=0)))
    return Rescaled(new)
