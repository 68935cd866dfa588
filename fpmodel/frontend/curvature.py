"""A quick yes for the commonest convex expressions, which cvxpy's rules are slow to pass."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.expressions.leaf import Leaf

from .leaves import lineage

# The ways in which an expression may bend. One that may bend both ways is left to cvxpy.
FLAT, UP, DOWN, UNKNOWN = range(4)
# Deeper trees go to cvxpy, which must learn about them from the leaves up before anything else asks it.
_DEEPEST = 40
Known = dict[int, tuple[int, int]]
_MIRRORED = (FLAT, DOWN, UP, UNKNOWN)
_INCREASING = {AddExpression, Promote, Sum, index, special_index, reshape, transpose}
# How these bend when their arguments are flat.
_OF_FLAT = {
    **dict.fromkeys([Hstack, Vstack, Trace, cp.real, cp.imag], FLAT),
    **dict.fromkeys([cp.abs, cp.norm1, cp.norm_inf, cp.maximum, cp.quad_over_lin], UP),
    cp.minimum: DOWN,
}
_ALLOWED = {
    cp.Minimize: (UP,),
    cp.Maximize: (DOWN,),
    cp.constraints.Inequality: (UP, DOWN),
    cp.constraints.Equality: (FLAT, FLAT),
}


def is_plainly_convex(item: Any, known: Known) -> bool:
    """Of an objective or a constraint. `known` holds the bends and depths of the nodes met so far."""
    if type(item) not in _ALLOWED:
        return False
    try:
        return all(
            _bend(arg, known) in (FLAT, way) for arg, way in zip(item.args, _ALLOWED[type(item)], strict=True)
        )
    except RecursionError:
        return False


def _bend(node: Any, known: Known) -> int:
    if id(node) not in known:
        if Leaf in lineage(node):
            return FLAT
        bend = _atom_bend(node, known)
        depth = 1 + max([known[id(arg)][1] for arg in node.args if id(arg) in known], default=0)
        known[id(node)] = UNKNOWN if depth > _DEEPEST else bend, depth
    return known[id(node)][0]


def _atom_bend(node: Any, known: Known) -> int:
    kind, args = type(node), node.args
    if kind in (MulExpression, cp.multiply, DivExpression):
        for factor, other in [args[::-1]] if kind is DivExpression else [args, args[::-1]]:
            factor = factor.args[0] if type(factor) is Promote else factor
            if type(factor) in (cp.Constant, cp.Parameter):
                bend = _bend(other, known)
                return bend if bend == FLAT or _is_positive(factor) else UNKNOWN
        return UNKNOWN
    own = UP if kind in (Pnorm, PnormApprox) and node.p >= 1 else _OF_FLAT.get(kind)
    if own is None and kind not in _INCREASING and kind is not NegExpression:
        return UNKNOWN
    bend = FLAT
    for arg in args:
        bend |= _bend(arg, known)
    if own is not None:
        return own if bend == FLAT else UNKNOWN
    return _MIRRORED[bend] if kind is NegExpression else bend


def _is_positive(factor: Any) -> bool:
    value = factor.value if type(factor) is cp.Constant else None
    return isinstance(value, np.ndarray | np.float64) and value.dtype == float and bool((value > 0).all())
