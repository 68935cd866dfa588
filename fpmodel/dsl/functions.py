"""The functions that a model may call. Only what is listed here can ever be run."""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..errors import ModelError, suggestion
from . import arithmetic, limits
from .labels import Axis, as_axis, axes_of, bare
from .values import Terms, dense, is_data, known, leaves, numeric, setting, shape_of, tidy, whole

_ATOM_NAMES = """
    abs bmat broadcast_to concatenate conj conv convolve cummax cumsum cvar diag diff dotsort einsum entr exp
    geo_mean harmonic_mean hermitian_wrap hstack huber imag inv_pos inv_prod kl_div kron lambda_max lambda_min
    lambda_sum_largest lambda_sum_smallest log log1p log_det log_normcdf log_sum_exp loggamma logistic matmul
    matrix_frac max maximum mean min minimum mixed_norm moveaxis multiply neg norm norm1 norm2 normNuc
    norm_inf outer partial_trace partial_transpose permute_dims perspective pnorm pos power promote psd_wrap
    ptp quad_form quad_over_lin quantum_cond_entr quantum_rel_entr real rel_entr reshape scalar_product
    scalene sigma_max skew_symmetric_wrap sqrt square squeeze stack std sum sum_largest sum_smallest
    sum_squares swapaxes symmetric_wrap tr_inv trace transpose tv upper_tri var vdot vec vec_to_upper_tri
    von_neumann_entr vstack xexp
    ceil condition_number cumprod floor prod sign
    ExpCone PowCone3D PowConeND SOC
"""
_ATOMS: dict[str, Callable[..., Any]] = {name: getattr(cp, name) for name in _ATOM_NAMES.split()}

# cvxpy's names for the arguments that are not arrays to compute with.
_SETTING_NAMES = """
    approx assume_PSD axes axis axis1 axis2 beta ddof destination dims k keepdims max_denom optimize order p q
    quad_approx shape source strict subscripts sys
"""
_SETTINGS = frozenset(_SETTING_NAMES.split())
LISTS = ("arg_list", "arrays", "block_lists")

# On data these are NumPy's own, which takes every axis, and gives +1, 0 or -1 as a sign.
_AS_NUMPY = ("abs", "ceil", "cumprod", "floor", "max", "mean", "min", "prod", "sign", "std", "sum", "var")


def _extent(value: Any, axis: int) -> int:
    shape = (len(value),) if isinstance(value, list | tuple | Axis) and not axis else shape_of(numeric(value))
    if len(shape) <= axis:
        hint = " Use size(), or declare the data with matrix=True to keep a single row or column 2-D."
        raise ModelError(
            f"This is a vector, of shape {shape}.{hint}" if shape else "This is a single number."
        )
    return shape[axis]


def _labels(x: Any, axis: Any = 0) -> Axis:
    axes, at = (x,) if isinstance(x, Axis) else axes_of(x), whole(axis, "An axis")
    if not any(own is not None for own in axes):
        raise ModelError(arithmetic.NO_LABELS)
    if not -len(axes) <= at < len(axes):
        hint = " To keep a single column as an axis, add matrix=True to its data line." * (at == 1)
        raise ModelError(f"This has shape {shape_of(x)}, so no axis {at}. Axes count from 0.{hint}")
    if (found := axes[at]) is None:
        raise ModelError(f"Axis {at} of this array has no labels.")
    return found


def _shape(sizes: tuple[Any, ...]) -> tuple[int, ...]:
    shape = tuple(whole(size, "A size") for size in leaves(sizes))
    limits.check_entries(shape)
    return shape


def _range(first: Any, stop: Any = None, step: Any = 1) -> range:
    bounds = (0, first, step) if stop is None else (first, stop, step)
    return range(*(whole(bound, "An argument of range") for bound in bounds))


def _arange(first: Any, stop: Any = None, step: Any = 1) -> np.ndarray:
    bounds = (0, first, step) if stop is None else (first, stop, step)
    start, end, stride = (float(known(bound, "An argument of arange")) for bound in bounds)
    limits.check_entries([math.ceil((end - start) / stride)])
    return np.arange(start, end, stride)


def _linspace(start: Any, stop: Any, num: Any) -> np.ndarray:
    return np.linspace(float(known(start, "The start")), float(known(stop, "The stop")), _shape((num,))[0])


def _covariance(samples: Any) -> np.ndarray:
    samples = known(samples, "The argument of cov")
    limits.check_entries(shape_of(samples)[-1:] * 2 if np.ndim(samples) > 1 else ())
    return np.cov(samples, rowvar=False)


def _on_data(name: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(known(x, f"The argument of {name}"))


_HELPERS: dict[str, Callable[..., Any]] = {
    "rows": lambda x: _extent(x, 0),
    "len": lambda x: _extent(x, 0),
    "columns": lambda x: _extent(x, 1),
    "size": lambda x: math.prod(shape_of(numeric(x))) if as_axis(x) is None else len(x),
    "labels": _labels,
    "range": _range,
    "arange": _arange,
    "linspace": _linspace,
    "zeros": lambda *shape: np.zeros(_shape(shape)),
    "ones": lambda *shape: np.ones(_shape(shape)),
    "eye": lambda n: np.eye(_shape((n, n))[0]),
    "cov": _covariance,
    "inv": _on_data("inv", np.linalg.inv),
    "cholesky": _on_data("cholesky", np.linalg.cholesky),
    **{name: _on_data(name, getattr(np, name)) for name in ("round", "sin", "cos", "tan")},
}

NAMES = (*_ATOMS, *_HELPERS)

Namer = Callable[[Any], Any]


def bind(name: str, function: Callable[..., Any], args: list[Any], keywords: dict[str, Any]) -> Any:
    """Arguments matched to a function's parameters, or an error that shows how it is called."""
    signature = _signature(function)
    try:
        return signature.bind(*args, **keywords)
    except TypeError as error:
        unknown = next((key for key in keywords if key not in signature.parameters), None)
        cause = f"there is no keyword '{unknown}'" if unknown else str(error)
        hint = suggestion(unknown, signature.parameters) if unknown else ""
        raise ModelError(f"In the call of {name}{signature}: {cause}.{hint}") from None


def arguments(name: str, args: list[Any], keywords: dict[str, Any]) -> Any:
    if name in ("max", "min") and len(args) > 1:
        raise ModelError(
            f"{name} takes one array. Write {name}imum(a, b) to compare two, or {name}(a, axis=0)."
        )
    return bind(name, _HELPERS.get(name) or _ATOMS[name], args, keywords)


def adds_terms(name: str, args: list[Any], keywords: dict[str, Any]) -> bool:
    """Whether this is a sum of a list's items, which keeps their shape, rather than of all their entries."""
    if name != "sum" or len(args) != 1 or keywords or not isinstance(args[0], list):
        return False
    return isinstance(args[0], Terms) or any(isinstance(bare(item), cp.Expression) for item in args[0])


def call(name: str, args: list[Any], keywords: dict[str, Any], named: Namer) -> Any:
    """Apply a function. `named` turns an argument that is data into a constant with the user's name."""
    if name in _HELPERS:
        bind(name, _HELPERS[name], args, keywords)
        result = _HELPERS[name](*args, **keywords)
        return tidy(result) if is_data(result) else result
    if adds_terms(name, args, keywords):
        return arithmetic.add([numeric(term) for term in args[0]])
    bound = arguments(name, args, keywords)
    operands: list[Any] = []
    for key, value in bound.arguments.items():
        bound.arguments[key] = value = _argument(name, key, value)
        operands += [] if key in _SETTINGS else leaves(value)
    if "order" in bound.signature.parameters:
        bound.arguments.setdefault("order", "F")
    if name == "power":
        return arithmetic.power(bound.arguments["x"], bound.arguments["p"])
    if name in ("matmul", "multiply"):
        return arithmetic.multiply("@" if name == "matmul" else "*", *operands)
    if name[0].islower() and all(is_data(operand) for operand in operands):
        return _fold(name, bound)
    for key, value in bound.arguments.items():
        if key not in _SETTINGS:
            bound.arguments[key] = _each(named, value)
    return _apply(name, bound)


@cache
def _signature(function: Callable[..., Any]) -> inspect.Signature:
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "constr_id"])


def _argument(name: str, key: str, value: Any) -> Any:
    if key in _SETTINGS:
        what = f"The argument '{key}' of {name}"
        value = setting(value, what)
        if key == "axis" and value is not None:
            for axis in leaves(value):
                whole(axis, what)
        if key in ("shape", "dims"):
            _shape((value,))
        if key in ("quad_approx", "max_denom") and max(leaves(value), default=0) > 2**20:
            raise ModelError(f"The argument '{key}' of {name} is too large.")
        return value
    if key in LISTS:
        if not isinstance(value, list | tuple):
            raise ModelError(f"{name} takes one list, as in {name}([a, b]).")
        if key == "block_lists":
            return [_argument(name, "arg_list", row) for row in value]
        return [numeric(item) for item in value]
    if key in ("args", "exprs"):
        return tuple(numeric(item) for item in value)
    return numeric(value)


def _each(function: Namer, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_each(function, item) for item in value)
    return function(value)


def _apply(name: str, bound: Any) -> Any:
    try:
        result = _ATOMS[name](*bound.args, **bound.kwargs)
    except MemoryError:
        raise
    except Exception as error:  # cvxpy refuses arguments with many types, Exception itself among them.
        arrays = [
            item for key, value in bound.arguments.items() if key not in _SETTINGS for item in leaves(value)
        ]
        shapes = ", ".join(str(shape_of(item)) for item in arrays[:6])
        cause = " ".join(str(error).split()).rstrip(".") or "they are not valid"
        hint = ""
        if "symmetric" in cause and any(isinstance(item, cp.Parameter) for item in arrays):
            hint = " Add PSD or symmetric to the parameter's line."
        raise ModelError(f"{name} cannot take these arguments, of shape {shapes}: {cause}.{hint}") from None
    if isinstance(result, cp.Expression):
        limits.check_entries(result.shape)
    return result


def _fold(name: str, bound: Any) -> Any:
    """A function of data alone is data."""
    first, *rest = bound.arguments.items()
    if name in _AS_NUMPY:
        array = first[1] if name in ("abs", "sum") and "keepdims" not in bound.arguments else dense(first[1])
        return tidy(getattr(np, name)(array, **dict(rest)))
    for key, value in bound.arguments.items():
        if key not in _SETTINGS:
            bound.arguments[key] = _each(lambda item: cp.Constant(dense(item)), value)
    result = _apply(name, bound)
    value = result.value if isinstance(result, cp.Expression) else result
    return tidy(value if sp.issparse(value) else np.reshape(value, shape_of(result)))
