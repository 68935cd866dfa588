"""NumPy code for expressions of parameters and constants alone."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fpmodel.frontend.affine_atoms import positions

from .writer import Writer

# By class name. {0} and {1} are arguments, and {all} is the list of them.
SPELLINGS = {
    "NegExpression": "(-{0})",
    "multiply": "({0} * {1})",
    "DivExpression": "({0} / {1})",
    "Promote": "np.broadcast_to(np.reshape({0}, ()), {shape})",
    "broadcast_to": "np.broadcast_to({0}, {shape})",
    "reshape": "np.reshape({0}, {shape}, order={atom.order!r})",
    "transpose": "np.transpose({0}, {atom.axes})",
    "Sum": "np.sum({0}, {along})",
    "max": "np.max({0}, {along})",
    "min": "np.min({0}, {along})",
    "Prod": "np.prod({0}, {along})",
    "norm1": "np.sum(np.abs({0}), {along})",
    "norm_inf": "np.max(np.abs({0}), {along})",
    "Pnorm": "(np.sum(np.abs({0}) ** {p}, {along}) ** (1 / {p}))",
    "quad_over_lin": "(np.sum(np.abs({0}) ** 2, {along}) / np.reshape({1}, ()))",
    "log_sum_exp": "np.log(np.sum(np.exp({0}), {along}))",
    "QuadForm": "np.vdot({0}, {1} @ {0}).real",
    "Power": "np.power({0}, {p})",
    "maximum": "np.max(np.broadcast_arrays(*{all}), axis=0)",
    "minimum": "np.min(np.broadcast_arrays(*{all}), axis=0)",
    "cumsum": "np.cumsum({0}, {atom.axis})",
    "diag_vec": "np.diag({0}, {atom.k})",
    "Trace": "np.trace({0}, axis1=-2, axis2=-1)",
    "kron": "np.kron({0}, {1})",
    "convolve": "np.convolve(np.ravel({0}), np.ravel({1}))",
    "conv": "np.convolve(np.ravel({0}), np.ravel({1})).reshape({shape})",
    "Hstack": "np.hstack({all})",
    "Vstack": "np.vstack({all})",
    "Concatenate": "np.concatenate({all}, {atom.axis})",
    "logistic": "np.logaddexp(0, {0})",
    "entr": "(-{0} * np.log(np.where({0} == 0, 1, {0})))",
    "normNuc": "np.linalg.norm({0}, 'nuc')",
    "sigma_max": "np.linalg.norm({0}, 2)",
    "lambda_max": "np.linalg.eigvalsh({0})[..., -1]",
    "log_det": "np.linalg.slogdet({0})[1]",
    "Wrap": "{0}",
    **{name: f"np.{name}({{0}})" for name in ("abs", "exp", "log", "log1p", "real", "imag", "conj")},
    **{name: f"np.{name}({{0}})" for name in ("ceil", "floor", "sin", "cos", "tan", "sinh", "tanh")},
}
PICKING = ("index", "special_index", "diag_mat", "upper_tri")


class Unspellable(Exception):
    """Its argument is the expression that has no spelling."""


def spelling_of(node: Any) -> str | None:
    """The name under which an atom's class is known here."""
    known = (*SPELLINGS, *PICKING, "AddExpression", "MulExpression")
    return next((kind.__name__ for kind in type(node).__mro__ if kind.__name__ in known), None)


def formula(node: Any, writer: Writer, parameter: Callable[[Any], str], sparse: bool = False) -> str:
    """Code for the value. It is dense unless `sparse` allows otherwise."""
    if isinstance(node, cp.Parameter):
        if type(node) is not cp.Parameter:
            raise Unspellable(node)
        return parameter(node)
    if not node.parameters() and type(node).__name__ != "Promote":
        return _constant(node.value, writer, sparse)
    kind = spelling_of(node)
    if kind is None:
        raise Unspellable(node)
    args = [formula(arg, writer, parameter, kind == "MulExpression") for arg in node.args]
    if kind in ("multiply", "DivExpression", "AddExpression"):
        # NumPy broadcasts by itself, where another argument sets the shape.
        spread = [type(arg).__name__ == "Promote" and not arg.args[0].shape for arg in node.args]
        for place in np.flatnonzero(spread) if not all(spread) else []:
            args[place] = formula(node.args[place].args[0], writer, parameter)
    if kind == "AddExpression":
        return f"({' + '.join(args)})" if len(args) < 20 else f"sum([{', '.join(args)}])"
    if kind == "MulExpression":
        return f"({args[0]} {'@' if all(arg.shape for arg in node.args) else '*'} {args[1]})"
    if kind in PICKING:
        places = np.asarray(node.numeric([positions(node.args[0].shape)]), dtype=np.int64).reshape(node.shape)
        return f"np.take({args[0]}, {writer.array(places, 'places') if node.shape else places})"
    exponent = node.p if kind in ("Power", "Pnorm") else 0
    if isinstance(exponent, cp.Expression):
        exponent = formula(exponent, writer, parameter)
    return SPELLINGS[kind].format(
        *args,
        all=f"[{', '.join(args)}]",
        atom=node,
        shape=tuple(map(int, node.shape)),
        along=f"axis={getattr(node, 'axis', None)}, keepdims={getattr(node, 'keepdims', False)}",
        p=exponent if isinstance(exponent, str) else float(exponent),
    )


def _constant(value: Any, writer: Writer, sparse: bool) -> str:
    if sp.issparse(value):
        return " ".join(writer.spell(value, "constant").split()) + ("" if sparse else ".toarray()")
    array = np.asarray(value)
    array = array.astype(complex if np.iscomplexobj(array) else float, copy=False)
    return writer.array(array, "constant") if array.ndim else f"({writer.spell(array.item(), 'constant')})"
