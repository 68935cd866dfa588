"""Operators, comparisons and indexing, with NumPy's meaning for data and cvxpy expressions alike."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..errors import ModelError
from . import limits
from .values import dense, is_data, known, shape_of, tidy, whole

NO_LABELS = 'This array has no labels. Add labels="COLUMN" where its data is declared.'

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
    ">>": operator.rshift,
    "<<": operator.lshift,
}


def common_shape(left: tuple[int, ...], right: tuple[int, ...], symbol: str) -> tuple[int, ...]:
    """The shape that an entry-by-entry operation broadcasts to."""
    if left == right:
        return left
    width = max(len(left), len(right))
    pairs = list(zip(*((1,) * (width - len(shape)) + shape for shape in (left, right)), strict=True))
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        hint = ""
        if symbol == "*" and left[-1] == right[0]:
            hint = " For a matrix product, write @."
        elif left == right[::-1]:
            hint = " Is a transpose, .T, missing?"
        elif sorted((len(left), len(right))) == [1, 2] and left[0] == right[0]:
            hint = " To use a vector v as a column, write v[:, None]."
        raise ModelError(f"The shapes {left} and {right} do not match for '{symbol}'.{hint}")
    shape = tuple(b if a == 1 else a for a, b in pairs)
    if shape not in (left, right):
        limits.check_entries(shape)
    return shape


def add(terms: Sequence[Any]) -> Any:
    """The sum of any number of terms, in time nearly linear in their number."""
    shape: tuple[int, ...] = ()
    for term in terms:
        shape = common_shape(shape, shape_of(term), "+")
    if all(is_data(term) for term in terms):
        total = terms[0] if terms else 0
        for term in terms[1:]:
            total = _compute("+", total, term)
        return total
    parts = [_expression(term) for term in terms]
    parts = [part if part.shape == shape else _spread(part, shape) for part in parts]
    # cvxpy copies the terms at each +, so adding one at a time would take quadratic time.
    while len(parts) > 1:
        parts = [a + b for a, b in zip(parts[::2], parts[1::2], strict=False)] + parts[len(parts) // 2 * 2 :]
    return parts[0]


def negate(value: Any) -> Any:
    return -_counted(value)


def multiply(symbol: str, left: Any, right: Any) -> Any:
    """One of * / // % @."""
    if symbol == "@":
        return _matrix_product(left, right)
    common_shape(shape_of(left), shape_of(right), symbol)
    if symbol in ("//", "%"):
        left, right = known(left, f"'{symbol}'"), known(right, f"'{symbol}'")
    if symbol != "*" and (is_data(right) or right.is_constant()) and not np.all(known(right, "A divisor")):
        raise ModelError("This divides by zero.")
    if is_data(left) and is_data(right):
        return _compute(symbol, left, right)
    left, right = _expression(left), _expression(right)
    return cp.multiply(left, right) if symbol == "*" else left / right


def power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, cp.Expression) and exponent.variables():
        base = known(base, "The base of a variable power")
        common_shape(shape_of(base), exponent.shape, "**")
        if not np.all(np.greater(base, 0)):
            raise ModelError("The base of a variable power must be positive.")
        return _expression(base) ** exponent
    exponent = known(exponent, "An exponent")
    if is_data(base):
        common_shape(shape_of(base), shape_of(exponent), "**")
        base = dense(base)
        result = np.float_power(base, exponent)
        if np.any(np.isinf(result) & np.isfinite(base)):
            raise ModelError("This power is too large for a floating-point number.")
        return tidy(result)
    if shape_of(exponent):
        raise ModelError(
            f"The exponent of an expression must be one number; this has shape {exponent.shape}."
        )
    if not 1e-3 <= abs(exponent) <= 1e3 and exponent != 0:
        raise ModelError(
            f"The exponent of an expression must be between 0.001 and 1000 in size, not {exponent:g}."
        )
    return cp.power(base, exponent)


def compare(symbol: str, left: Any, right: Any) -> Any:
    """A constraint, or for data on both sides, truth values."""
    shape = common_shape(shape_of(left), shape_of(right), symbol)
    if symbol in (">>", "<<"):
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ModelError(
                f"'{symbol}' compares square matrices, not shape {shape}. Did you mean {symbol[0]}=?"
            )
    elif not any(isinstance(side, cp.Expression) and _has_variable(side) for side in (left, right)):
        return _compute(symbol, known(left, "This"), known(right, "This"))
    if symbol == "!=":
        raise ModelError("'!=' is not a convex constraint. Use <=, >= or ==.")
    if symbol in ("<", ">"):
        raise ModelError(f"A constraint cannot be strict. Write {symbol}= instead of {symbol}.")
    return _OPERATIONS[symbol](_expression(left), _expression(right))


def index(value: Any, keys: Sequence[Any]) -> Any:
    """value[keys], where numbers read from a file serve as indices if they are whole."""
    key = tuple(_key(item) for item in keys)
    shape = shape_of(value)
    arrays = [item.shape for item in key if isinstance(item, np.ndarray) and item.dtype != bool]
    try:
        if arrays:
            limits.check_entries(np.broadcast_shapes(*arrays))
        # Entries of no bytes give NumPy's verdict on the index, and the shape, without the memory.
        selected = np.empty(shape, dtype=[])[(*key, ...) if not any(k is ... for k in key) else key].shape
    except (IndexError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        start = " Indices start at 0." if "out of bounds" in str(error) else ""
        raise ModelError(f"This index does not fit shape {shape}: {str(error).strip()}.{start}") from None
    if math.prod(selected) > math.prod(shape):
        limits.check_entries(selected)
    if is_data(value):
        plain = len(arrays) < 2 and all(item is not None and np.ndim(item) < 2 for item in key)
        return tidy((value if sp.issparse(value) and plain else np.asarray(dense(value)))[key])
    if 0 in selected:
        return np.zeros(selected)
    if any(item is None or item is ... for item in key):
        return _reshaped(value, key, selected)
    return value[key if len(key) > 1 else key[0]]


def _reshaped(value: cp.Expression, key: tuple[Any, ...], shape: tuple[int, ...]) -> cp.Expression:
    if any(isinstance(item, np.ndarray) for item in key):
        positions = np.arange(value.size).reshape(value.shape)[key]
        return cp.reshape(cp.vec(value, order="C")[positions.ravel()], shape, order="C")
    axes = [item for item in key if item is not None]
    if ... in axes:
        at = axes.index(...)
        axes[at : at + 1] = [slice(None)] * (value.ndim - len(axes) + 1)
    if any(item != slice(None) for item in axes):
        value = value[tuple(axes)]
    return value if value.shape == shape else cp.reshape(value, shape, order="C")


def _key(item: Any) -> Any:
    if item is None or item is ... or isinstance(item, slice) or type(item) is int:
        return item
    if isinstance(item, str):
        raise ModelError(f'{NO_LABELS} Or pick a column there: data y = "FILE", column="{item}".')
    item = known(item, "An index")
    if not isinstance(item, np.ndarray):
        return whole(item, "An index")
    if item.dtype == bool:
        return item
    if np.iscomplexobj(item) or np.any(item != np.round(item)) or np.any(abs(item) > 2**53):
        raise ModelError("Indices must be whole numbers.")
    return item.astype(int)


def _matrix_product(left: Any, right: Any) -> Any:
    a, b = shape_of(left), shape_of(right)
    if not a or not b:
        raise ModelError(
            f"'@' needs two arrays, but the shapes are {a} and {b}. To scale by a number, write *."
        )
    inner = b[-2] if len(b) > 1 else b[0]
    if a[-1] != inner:
        hint = " Is a transpose, .T, missing?" if a[0] == inner or a[-1] == b[-1] else ""
        raise ModelError(f"The shapes {a} and {b} do not match for '@': {a[-1]} is not {inner}.{hint}")
    if not (sp.issparse(left) and sp.issparse(right)):
        limits.check_entries(common_shape(a[:-2], b[:-2], "@") + a[-2:-1] + b[1:][-1:])
    if is_data(left) and is_data(right):
        return tidy(_counted(left) @ _counted(right))
    return _expression(left) @ _expression(right)


def _compute(symbol: str, left: Any, right: Any) -> Any:
    both = sp.issparse(left) and sp.issparse(right) and left.shape == right.shape
    scaled = not shape_of(right) or (symbol == "*" and not shape_of(left))
    if not ((both and symbol in ("+", "*")) or (scaled and symbol in ("*", "/"))):
        left, right = dense(left), dense(right)
    return tidy(_OPERATIONS[symbol](_counted(left), _counted(right)))


def _counted(value: Any) -> Any:
    # NumPy adds truth values as "or"; a model means 0 and 1.
    return value.astype(float) if isinstance(value, np.ndarray) and value.dtype == bool else value


def _expression(value: Any) -> cp.Expression:
    return value if isinstance(value, cp.Expression) else cp.Constant(value)


def _has_variable(expression: cp.Expression) -> bool:
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, cp.Variable):
            return True
        pending += node.args
    return False


def _spread(part: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return cp.promote(part, shape) if part.is_scalar() else cp.broadcast_to(part, shape)
