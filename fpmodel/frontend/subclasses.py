"""Atoms and constraints of classes that the user derived from cvxpy's."""

import inspect
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from .affine import Affine, constant, total
from .affine_atoms import dense, positions
from .columns import Columns

# A subclass that defines one of these is another function, or another set.
_MEANING = {"numeric", "graph_implementation", "residual", "shape_from_args"}


def recast(node: Any, kind: type) -> Any:
    """A shallow copy of the node, of the given class."""
    twin: Any = object.__new__(kind)
    vars(twin).update(vars(node))
    return twin


def as_its_base(node: Any) -> Any:
    """The node as an instance of the cvxpy class that it is a subclass of, if it means the same."""
    for kind in type(node).__mro__:
        if kind in CANON_METHODS or kind.__module__.startswith("cvxpy."):
            return node if kind is type(node) or inspect.isabstract(kind) else recast(node, kind)
        if _MEANING & vars(kind).keys():
            break
    return node


def own_affine_atom(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    """An affine atom that no rule knows: its value at zero, plus its gradient times the arguments."""
    stand_ins = [
        cp.Variable(arg.shape, value=np.zeros(arg.shape)) if isinstance(value, Affine) else cp.Constant(value)
        for arg, value in zip(atom.args, args, strict=True)
    ]
    at_zero = atom.copy(stand_ins)
    parts, slopes = [constant(np.asarray(dense(at_zero.value), dtype=float))], at_zero.grad
    # cvxpy's gradients run through both the argument and the result in Fortran order.
    in_c_order = np.argsort(positions(atom.shape).ravel("F"))
    for stand_in, value in zip(stand_ins, args, strict=True):
        if isinstance(value, Affine):
            slope = slopes[stand_in]
            matrix = sp.csr_array(slope if sp.issparse(slope) else np.reshape(slope, (value.size, atom.size)))
            entries = value.taken(positions(stand_in.shape).ravel("F"))
            parts.append(columns.multiplied(matrix.T, entries).taken(in_c_order))
    return total(parts)
