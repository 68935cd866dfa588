"""Checks the values of algorithms' and mappings' options."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from ..errors import ModelError, suggestion
from ..linear.arrays import Array


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}…"


def number(owner: str, name: str, value: Any, span: str = "(0, inf)") -> float:
    """`span` is an interval as it is written."""
    low, high = map(float, span[1:-1].split(","))
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        found = float(value)
        if (low < found or (span[0] == "[" and found == low)) and (
            found < high or (span[-1] == "]" and found == high)
        ):
            return found
    raise ModelError(f"{owner} needs {name} in {span.replace('inf', '∞')}, not {_shown(value)}.")


def numbers(owner: str, name: str, value: Any) -> tuple[float, ...]:
    """One positive number, or one for each of the first steps."""
    several = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return tuple(number(owner, name, one) for one in (value if several and len(value) else [value]))


def choice(owner: str, name: str, value: Any, choices: Iterable[str]) -> str:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        offer = f"{suggestion(value, known)} Choose from: {', '.join(known)}."
        raise ModelError(f"{owner} has no {name} {_shown(value)}.{offer}")
    return value


def positive_array(owner: str, name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise ModelError(f"{owner} needs numbers for {name}, not {_shown(value)}.")
    if array.shape != shape:
        raise ModelError(f"{owner} needs {name} of shape {shape} here, not {array.shape}.")
    if not ((array > 0) & np.isfinite(array)).all():
        raise ModelError(f"{owner} needs every entry of {name} to be positive and finite.")
    return array.astype(float)


def shares(owner: str, value: Any, count: int) -> Array:
    weights = positive_array(owner, "weights", value, (count,))
    if abs(weights.sum() - 1) > 1e-9:
        raise ModelError(f"{owner} needs weights that sum to 1, not to {weights.sum():.6g}.")
    return weights
