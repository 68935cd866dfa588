"""Parameters as a program's inputs, so that reading a model once records how its Form follows them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from ..linear.arrays import Array
from ..program.language import RECORDER, Unrecordable, floats, is_symbolic
from .affine import constant
from .affine_atoms import AFFINE_RULES, dense
from .naming import short_name

_PRODUCTS = ("kron", "conv", "convolve", "")
SIGNS = {"nonneg": np.greater_equal, "pos": np.greater, "nonpos": np.less_equal, "neg": np.less}


def open_input(parameter: Any, name: str, value: Any) -> Any:
    """The symbol for a parameter. The program checks its sign, on which convexity may rest."""
    if parameter.is_complex():
        raise Unrecordable(f"the parameter {parameter.name()} is complex")
    recorder = RECORDER.get()
    symbol = recorder.input(name, _generic(np.asarray(value, dtype=float), parameter.is_nonpos()))
    tests = [test(symbol, 0.0) for sign, test in SIGNS.items() if parameter.attributes[sign]]
    recorder.guards.append((tests[0] if tests else ~np.isnan(symbol)).all())
    return symbol


def _generic(value: Array, negative: bool) -> Array:
    """Values of the same size, without the zeros and ties that would make the structure a special one."""
    size = np.abs(value[np.isfinite(value)]).max(initial=0.0)
    wobble = 1 + 1e-3 * np.cos(np.arange(value.size) + len(RECORDER.get().inputs)).reshape(value.shape)
    return wobble * np.where(value == 0, (-1 if negative else 1) * (0.01 * size or 1.0), value)


def _along(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda node, a: function(a, axis=node.axis, keepdims=node.keepdims)


def _matmul(node: Any, a: Any, b: Any) -> Any:
    return a @ b if a.ndim and b.ndim else a * b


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


def _kind(node: Any) -> str:
    return type(node).__name__.removesuffix("Approx") if type(node).__module__.startswith("cvxpy.") else ""


def can_compute(node: Any) -> bool:
    if _kind(node) == "huber":
        return not node.M.parameters()
    return _kind(node) in _VALUES or (_kind(node) not in _PRODUCTS and type(node) in AFFINE_RULES)


def computed(node: Any, args: list[Any]) -> Any:
    """The value of an atom, some of whose arguments are symbols."""
    if not can_compute(node):
        raise Unrecordable(f"a program cannot compute {short_name(node)}")
    if _kind(node) in _VALUES:
        return _VALUES[_kind(node)](node, *map(dense, args)).reshape(node.shape).copy()
    parts = [constant(arg) if is_symbolic(arg) else arg for arg in args]
    return AFFINE_RULES[type(node)](None, node, parts).offsets().reshape(node.shape)  # type: ignore[arg-type]


def open_value(node: Any, args: list[Any]) -> Any:
    """Of an atom of data alone. Convexity may rest on its sign, but inv_pos(-1) is negative."""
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
            values[id(node)] = leaves[node.id]
        else:
            values[id(node)] = computed(node, args) if is_symbolic(*args) else floats(dense(node.value))
    return [values[id(root)] for root in roots]


def require_fixed_shape(node: Any) -> None:
    """Rules read an exponent or the like straight from the node, where a program would not see it change."""
    for name, held in vars(node).items():
        is_setting = isinstance(held, cp.Expression) and not any(held is arg for arg in node.args)
        # Huber's threshold is read like an argument.
        if is_setting and name != "M" and held.parameters():
            raise Unrecordable(f"a parameter shapes the function in {short_name(node)}")
