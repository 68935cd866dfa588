"""What the language's expressions evaluate to, and conversions between those kinds.

Numbers, arrays and sparse matrices are *data*, and are computed at once. Anything that depends on a
variable or a parameter is a cvxpy expression. Either may have labels, which the conversions here drop.
"""

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from . import limits
from .labels import Axis, bare


class Terms(list[Any]):
    """The items that a `for` produced, with the labels that it ran over."""

    axis: Axis | None = None


def is_data(value: Any) -> bool:
    return isinstance(value, int | float | complex | np.ndarray | np.generic) or sp.issparse(value)


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(int(size) for size in getattr(value, "shape", ()))


def leaves(value: Any) -> Iterator[Any]:
    """The items of nested lists."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def describe(value: Any) -> str:
    """A value's kind, for a message."""
    value = bare(value)
    if isinstance(value, Axis):
        return "a list of labels"
    if is_data(value) or isinstance(value, cp.Expression):
        return f"an array of shape {shape_of(value)}" if shape_of(value) else "a number"
    if isinstance(value, str):
        return "text"
    if value is None:
        return "None"
    if isinstance(value, list | tuple | range):
        return "a constraint" if isinstance(next(leaves(value), None), cp.Constraint) else "a list"
    return "a constraint" if isinstance(value, cp.Constraint) else "an operator"


def numeric(value: Any) -> Any:
    """Data or a cvxpy expression; lists become arrays, row by row as in NumPy."""
    value = bare(value)
    if is_data(value) or isinstance(value, cp.Expression):
        return value
    if isinstance(value, range):
        limits.check_entries([len(value)])
        return np.arange(value.start, value.stop, value.step, dtype=float)
    if not isinstance(value, list | tuple) or describe(value) == "a constraint":
        raise ModelError(f"A number or an array is needed here, not {describe(value)}.")
    limits.check_entries(
        [sum(len(v) if isinstance(v, range) else math.prod(shape_of(v)) for v in leaves(value))]
    )
    items = [dense(numeric(item)) for item in value]
    shapes = list(dict.fromkeys(shape_of(item) for item in items))
    if len(shapes) > 1:
        raise ModelError(
            f"This list has items of shapes {shapes[0]} and {shapes[1]}. Join them with hstack([...])."
        )
    if all(is_data(item) for item in items):
        array = np.array(items)
        return array.astype(float) if array.dtype.kind == "i" else array
    if len(shapes[0]) < 2:
        return cp.vstack(items) if shapes[0] else cp.hstack(items)
    return cp.stack(items)


def dense(value: Any) -> Any:
    if not sp.issparse(value):
        return value
    limits.check_entries(value.shape, "As a dense array, this")
    return value.toarray()


def known(value: Any, what: str) -> Any:
    """Data that shapes the model, so must be known now. A parameter gives its present value."""
    value = numeric(value)
    if isinstance(value, cp.Expression):
        if variables := value.variables():
            raise ModelError(f"{what} cannot depend on the variable {variables[0].name()}.")
        value = value.value
    return tidy(dense(value))


def whole(value: Any, what: str) -> int:
    number = np.asarray(known(value, what))
    if number.size != 1:
        raise ModelError(f"{what} must be one whole number, not {describe(number)}.")
    item = number.item()
    if isinstance(item, complex) or not float(item).is_integer():
        raise ModelError(f"{what} must be a whole number, not {item:g}.")
    if abs(item) > 2**53:
        raise ModelError(f"{what} is too large: {item:g}.")
    return int(item)


def setting(value: Any, what: str) -> Any:
    """An argument such as an axis, a shape or the p of a norm, in the plain form that cvxpy expects."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, list | tuple):
        return tuple(setting(item, what) for item in value)
    value = known(value, what)
    if isinstance(value, np.ndarray):
        return tuple(setting(item, what) for item in value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def tidy(value: Any) -> Any:
    """Computed data in its standard form; NaN stops here, where its cause can still be shown."""
    if sp.issparse(value):
        value = sp.csr_array(value) if value.ndim == 2 else value.toarray()
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, int):
        return value if abs(value) <= 2**53 else float(value)
    if np.isnan(value.data if sp.issparse(value) else value).any():
        raise ModelError("This has no defined value (NaN), like the square root of a negative number.")
    return value
