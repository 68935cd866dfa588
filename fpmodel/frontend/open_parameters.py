"""Parameters as a program's inputs, so that reading a model once records how its Form follows them."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr

from ..linear.arrays import Array
from ..program.language import RECORDER, Unrecordable, call, floats, is_symbolic
from .affine import constant
from .affine_atoms import AFFINE_RULES, dense
from .naming import short_name
from .open_sparse import OpenSparse, sparse_value, triplets_of

# Scalar loops multiply two matrices by forming every elementary product.
_MOST_PRODUCTS = 2_000_000
_PRODUCTS = ("kron", "conv", "convolve", "")
SIGNS = {"nonneg": np.greater_equal, "pos": np.greater, "nonpos": np.less_equal, "neg": np.less}


def open_input(parameter: Any, name: str, value: Any) -> Any:
    """The symbol for a parameter. The program checks its sign, on which convexity may rest.

    The input is a sparse value's stored entries, or a complex one's two parts along a first axis.
    """
    recorder = RECORDER.get()
    symbol = recorder.input(name, _generic(input_of(parameter, value), parameter.is_nonpos()))
    tests = [test(symbol, 0.0) for sign, test in SIGNS.items() if parameter.attributes[sign]]
    recorder.guards.append((tests[0] if tests else ~np.isnan(symbol)).all())
    if parameter.is_complex():
        return symbol
    if sp.issparse(value):
        return OpenSparse.at(*triplets_of(value)[:2], symbol, value.shape)
    if parameter.sparse_idx is not None and parameter.ndim == 2:
        rows, columns = map(np.asarray, parameter.sparse_idx)
        return OpenSparse.at(rows, columns, symbol[rows, columns], parameter.shape)
    return symbol


def input_of(parameter: Any, value: Any) -> Array:
    if parameter.is_complex():
        return np.array([np.real(dense(value)), np.imag(dense(value))], dtype=float)
    return np.asarray(value.data if sp.issparse(value) else value, dtype=float)


def _generic(value: Array, negative: bool) -> Array:
    """Values of the same size, without the zeros and ties that would make the structure a special one."""
    size = np.abs(value[np.isfinite(value)]).max(initial=0.0)
    wobble = 1 + 1e-3 * np.cos(np.arange(min(value.size, 10_007)) + len(RECORDER.get().inputs))
    wobble = np.resize(wobble, value.shape)
    return wobble * np.where(value == 0, (-1 if negative else 1) * (0.01 * size or 1.0), value)


def _along(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda node, a: function(a, axis=node.axis, keepdims=node.keepdims)


def _matmul(node: Any, a: Any, b: Any) -> Any:
    if min(a.ndim, b.ndim) > 1 and node.size * a.shape[-1] > _MOST_PRODUCTS:
        return _numpy(np.matmul)(node, a, b)
    return a @ b if a.ndim and b.ndim else a * b


def _numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda node, *args: call(function, *args, shape=node.shape, name=short_name(node))


def _spectrum(function: Callable[..., Any], node: Any, a: Any) -> Any:
    return call(function, a, shape=(*a.shape[:-2], min(a.shape[-2:])), name=short_name(node))


def _convolved(node: Any, a: Any, b: Any) -> Any:
    return call(np.convolve, a.ravel(), b.ravel(), shape=(node.size,), name=short_name(node))


def _huber(a: Any, threshold: Any) -> Any:
    inner = np.minimum(np.maximum(a, -threshold), threshold)
    return inner * (2 * a - inner)


def _norm(node: Any, a: Any) -> Any:
    return np.sum(abs(a) ** float(node.p), axis=node.axis) ** (1 / float(node.p))


# By class name, the atoms that a program can apply to data. Affine ones can also use their own rules.
_VALUES: dict[str, Callable[..., Any]] = {
    "AddExpression": lambda _, *args: reduce(np.add, args),
    "NegExpression": lambda _, a: -a,
    "multiply": lambda _, a, b: a * b,
    "DivExpression": lambda _, a, b: a / b,
    "MulExpression": _matmul,
    "Promote": lambda node, a: np.broadcast_to(a.reshape(()), node.shape),
    "index": lambda node, a: a[node.get_data()[-1]],
    "transpose": lambda node, a: a.transpose(node.axes),
    "Sum": _along(np.sum),
    "cumsum": lambda node, a: a.cumsum(node.axis),
    "max": _along(np.max),
    "min": _along(np.min),
    "norm1": lambda node, a: np.sum(abs(a), axis=node.axis),
    "norm_inf": lambda node, a: np.max(abs(a), axis=node.axis),
    "Pnorm": _norm,
    "quad_over_lin": lambda node, a, b: np.sum(a * a, axis=node.axis) / b.reshape(()),
    "log_sum_exp": lambda node, a: np.log(np.sum(np.exp(a), axis=node.axis)),
    "QuadForm": lambda _, a, matrix: a.ravel() @ (matrix @ a.ravel()),
    "Power": lambda node, a: a ** float(node.p.value),
    "maximum": lambda _, *args: reduce(np.maximum, args),
    "minimum": lambda _, *args: reduce(np.minimum, args),
    "abs": lambda _, a: abs(a),
    "exp": lambda _, a: np.exp(a),
    "log": lambda _, a: np.log(a),
    "log1p": lambda _, a: np.log1p(a),
    "logistic": lambda _, a: np.maximum(a, 0.0) + np.log1p(np.exp(-abs(a))),
    "huber": lambda node, a: _huber(a, node.M.value),
    "kl_div": lambda _, a, b: rel_entr(a, b) - a + b,
    "rel_entr": lambda _, a, b: rel_entr(a, b),
    "entr": lambda _, a: -a * np.log(np.where(a == 0, 1.0, a)),
}
# Those that only Python can apply, by a call of NumPy's.
_CALLS: dict[str, Callable[..., Any]] = {
    "Prod": lambda node, a: _numpy(partial(np.prod, axis=node.axis, keepdims=node.keepdims))(node, a),
    "conv": _convolved,
    "convolve": _convolved,
    "normNuc": lambda node, a: _spectrum(np.linalg.svdvals, node, a).sum(-1),
    "sigma_max": lambda node, a: _spectrum(np.linalg.svdvals, node, a).max(-1),
    "lambda_max": lambda node, a: _spectrum(np.linalg.eigvalsh, node, a).max(-1),
    "log_det": lambda node, a: np.log(_spectrum(np.linalg.eigvalsh, node, a)).sum(-1),
    **{name: _numpy(getattr(np, name)) for name in "kron ceil floor sin cos tan sinh tanh".split()},  # noqa: SIM905
}


def _kind(node: Any) -> str:
    return type(node).__name__.removesuffix("Approx") if type(node).__module__.startswith("cvxpy.") else ""


def can_compute(node: Any) -> bool:
    if _kind(node) == "huber":
        return not node.M.parameters()
    return _kind(node) in _VALUES or (_kind(node) not in _PRODUCTS and type(node) in AFFINE_RULES)


def computed(node: Any, args: list[Any]) -> Any:
    """The value of an atom, some of whose arguments are symbols."""
    if rule := _VALUES.get(_kind(node)) or _CALLS.get(_kind(node)):
        value = rule(node, *map(dense, args))
        return (value if value.shape == node.shape else value.reshape(node.shape)).copy()
    if not can_compute(node):
        return call(partial(_by_cvxpy, node), *map(dense, args), shape=node.shape, name=short_name(node))
    parts = [constant(dense(arg)) if is_symbolic(arg) else arg for arg in args]
    return AFFINE_RULES[type(node)](None, node, parts).offsets().reshape(node.shape)  # type: ignore[arg-type]


def _by_cvxpy(node: Any, *args: Any) -> Array:
    return np.asarray(dense(node.numeric(list(map(np.asarray, args)))), dtype=float).reshape(node.shape)


def open_value(node: Any, args: list[Any]) -> Any:
    """Of an atom of data alone. Convexity may rest on its sign, but inv_pos(-1) is negative."""
    if (value := sparse_value(_kind(node), node, args)) is not None:
        return value
    value = computed(node, args)
    if _kind(node) in ("Power", "quad_over_lin") and node.is_nonneg():
        RECORDER.get().guards.append((value >= 0).all())
    return value


def nodes_under(roots: list[Any]) -> list[Any]:
    """Each once, and after its arguments."""
    found: dict[int, Any] = {}
    stack = list(roots)
    while stack:
        if unread := [arg for arg in stack[-1].args if id(arg) not in found]:
            stack += unread
        else:
            found[id(stack[-1])] = stack[-1]
            stack.pop()
    return list(found.values())


def values_under(roots: list[Any], leaves: dict[int, Any]) -> list[Any]:
    """The expressions' values, given the variables' and the parameters' symbols by id."""
    values: dict[int, Any] = {}
    for node in nodes_under(roots):
        args = [values[id(arg)] for arg in node.args]
        if isinstance(node, cp.Variable | cp.Parameter):
            values[id(node)] = dense(leaves[node.id])
        else:
            values[id(node)] = computed(node, args) if is_symbolic(*args) else floats(dense(node.value))
    return [values[id(root)] for root in roots]


def require_fixed_shape(node: Any, opened: dict[int, Any]) -> None:
    """Rules read an exponent or the like straight from the node, where a program would not see it change."""
    settings = [
        held
        for name, held in vars(node).items()
        if isinstance(held, cp.Expression) and not any(held is arg for arg in node.args)
        # Huber's threshold is read like an argument.
        if not (name == "M" and _kind(node) == "huber" and node.variables())
    ]
    hidden = [p for held in settings for p in held.parameters()]
    if not _kind(node):  # another package's atom may hold them in any way
        listed = {p.id for arg in node.args for p in arg.parameters()}
        hidden += [p for p in node.parameters() if p.id not in listed]
    if any(parameter.id in opened for parameter in hidden):
        raise Unrecordable(f"a parameter shapes the function in {short_name(node)}")
