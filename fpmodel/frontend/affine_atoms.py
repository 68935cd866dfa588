"""A rule for each of cvxpy's affine atoms: its expression, from those of its arguments."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.kron import kron
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from ..errors import ModelError
from ..linear.arrays import Array, Steps
from ..linear.implicit import Convolution
from ..program.language import is_symbolic
from .affine import Affine, Piece, constant, piled, total
from .columns import WRITTEN_OUT, Columns
from .matrix_free import MatrixFreeProduct
from .naming import short_name
from .open_sparse import OpenSparse, is_sparse

# An argument is an Affine, or a constant: a dense or sparse array.
Rule = Callable[[Columns, Any, list[Any]], Affine]


def dense(value: Any) -> Array:
    return value.toarray() if type(value) is not np.ndarray and is_sparse(value) else value


def as_affine(value: Any) -> Affine:
    return value if isinstance(value, Affine) else constant(dense(value))


@lru_cache(maxsize=16)
def _small_positions(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def positions(shape: tuple[int, ...]) -> Array:
    """Each entry's place in C order. Shared between callers: never write to it."""
    return _small_positions(shape) if math.prod(shape) <= 250_000 else _small_positions.__wrapped__(shape)


def spread(value: Any, shape: tuple[int, ...], target: tuple[int, ...]) -> Affine:
    """A value of one shape, broadcast to another."""
    affine = as_affine(value)
    if affine.size == math.prod(target):
        return affine
    return affine.taken(np.broadcast_to(positions(shape), target).ravel())


def _factor(value: Any, atom: Any) -> Steps:
    array = dense(value)
    if is_symbolic(array):
        return np.broadcast_to(array, atom.shape).ravel()
    factor = float(array.flat[0]) if array.size == 1 or not any(array.strides) else array
    require_finite(factor, atom)
    return np.broadcast_to(factor, atom.shape).ravel() if isinstance(factor, np.ndarray) else factor


def require_finite(values: Any, atom: Any) -> None:
    # Large constants are vetted where they are read, since that can be remembered between solves.
    if is_symbolic(values):
        return  # a program tests the finished Form
    finite = math.isfinite(values) if isinstance(values, float) else np.isfinite(values).all()
    if not finite:
        raise ModelError(f"An infinite coefficient, or a division by zero, in {short_name(atom)}.")


def _add(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    shape = atom.shape
    return total([spread(value, arg.shape, shape) for value, arg in zip(args, atom.args, strict=True)])


def _multiply(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    varying = 0 if isinstance(args[0], Affine) else 1
    return spread(args[varying], atom.args[varying].shape, atom.shape).scaled(
        _factor(args[1 - varying], atom)
    )


def _divide(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    return _multiply(columns, atom, [args[0], 1 / dense(args[1])])


def _matmul(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    left, right = (arg.shape for arg in atom.args)
    if not left or not right:
        return _multiply(columns, atom, args)
    on_left = isinstance(args[1], Affine)
    matrix, argument = args if on_left else args[::-1]
    if (
        matrix.ndim > 2
        or (on_left and len(left) > len(right) > 1)
        or (not on_left and len(right) > len(left) > 1)
    ):
        return _batched(columns, atom, args)
    if isinstance(matrix, np.ndarray) and matrix.size <= 100_000:
        require_finite(matrix, atom)
    if matrix.ndim == 1:
        matrix = dense(matrix)[None]
    elif not on_left:
        matrix = matrix.T
    if on_left:
        return columns.multiplied(matrix, argument, math.prod(right[:-2]), right[-1] if len(right) > 1 else 1)
    return columns.multiplied(matrix, argument, math.prod(left[:-1]), 1)


def _batched(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    """A product with a stack of matrices: form every elementary product, then sum."""
    left, right = (arg.shape for arg in atom.args)
    shapes = [(*left, 1) if len(left) > 1 else (1, *left, 1), (*right[:-2], 1, *right[-2:])]
    if len(right) == 1:
        shapes[1] = (1, *right, 1)
    full = np.broadcast_shapes(*shapes)
    varying = 0 if isinstance(args[0], Affine) else 1
    factors = np.broadcast_to(dense(args[1 - varying]).reshape(shapes[1 - varying]), full).ravel()
    return summed(spread(args[varying], shapes[varying], full).scaled(factors), full, len(full) - 2)


def axes_of(shape: tuple[int, ...], axis: Any) -> tuple[int, ...]:
    if axis is None:
        return tuple(range(len(shape)))
    return tuple(sorted(int(a) % len(shape) for a in np.atleast_1d(axis)))


def group_numbers(shape: tuple[int, ...], axis: Any) -> Array:
    """For each entry, its place in the result of a reduction along the axis."""
    axes = axes_of(shape, axis)
    kept = tuple(1 if a in axes else side for a, side in enumerate(shape))
    return np.broadcast_to(positions(kept), shape).ravel()


def summed(affine: Affine, shape: tuple[int, ...], axis: Any) -> Affine:
    if axis is None:
        return affine.sent(np.zeros(affine.size, dtype=np.int64), 1)
    numbers = group_numbers(shape, axis)
    return affine.sent(numbers, int(numbers[-1]) + 1)


def _rearrange(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    """Any atom that only moves entries: see where it sends their positions."""
    return args[0].taken(np.asarray(atom.numeric([positions(atom.args[0].shape)]), dtype=np.int64).ravel())


def _index(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    key = atom.get_data()[-1]
    shape, selection = atom.args[0].shape, args[0].selection
    if selection and args[0].offset is None and not isinstance(selection.values, np.ndarray):
        picked = selection.columns.reshape(shape)[key].ravel()
        return Affine(picked.size, [Piece(None, picked, selection.values)], None, args[0].reach)
    return args[0].taken(positions(shape)[key].ravel())


def _reshape(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    flat = all(sum(side > 1 for side in shape) <= 1 for shape in (atom.shape, atom.args[0].shape))
    if flat or atom.order == "C":
        return args[0]
    return args[0].taken(positions(atom.args[0].shape).reshape(atom.shape, order="F").ravel())


def _stack(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    whole, top, numbered = piled([as_affine(value) for value in args]), 0, []
    for arg in atom.args:
        numbered.append(np.arange(top, top + arg.size).reshape(arg.shape))
        top += arg.size
    order = np.asarray(atom.numeric(numbered), dtype=np.int64).ravel()
    return whole if (order[1:] > order[:-1]).all() else whole.taken(order)


def _diagonal_matrix(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    steps = np.arange(args[0].size)
    return args[0].sent((steps + max(-atom.k, 0)) * atom.shape[0] + steps + max(atom.k, 0), atom.size)


def _trace(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    diagonals = np.diagonal(positions(atom.args[0].shape), axis1=-2, axis2=-1)
    return summed(args[0].taken(diagonals.ravel()), diagonals.shape, -1)


def _kron(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    varying = 0 if isinstance(args[0], Affine) else 1
    fixed, numbered = dense(args[1 - varying]), positions(atom.args[varying].shape)
    require_finite(fixed, atom)
    order = slice(None, None, 1 if varying == 0 else -1)
    factors = fixed.ravel()[np.kron(*(np.ones_like(numbered), positions(fixed.shape))[order]).ravel()]
    sources = np.kron(*(numbered, np.ones(fixed.shape, dtype=np.int64))[order]).ravel()
    used = np.arange(factors.size) if is_symbolic(factors) else np.flatnonzero(factors)
    return args[varying].taken(sources[used]).scaled(factors[used]).sent(used, atom.size)


def _convolve(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    kernel, argument = args if isinstance(args[1], Affine) else args[::-1]
    require_finite(kernel := dense(kernel).ravel(), atom)
    operator = Convolution(kernel, (argument.size,), (0,), (atom.size,))
    if not is_symbolic(kernel):
        return convolved(columns, operator, argument)
    if columns.keeps_types and kernel.size > 9 and kernel.size * argument.size > WRITTEN_OUT:
        return columns.applied(operator, argument)
    taps, sources = np.indices((kernel.size, argument.size)).reshape(2, -1)
    return columns.multiplied(OpenSparse.at(taps + sources, sources, kernel[taps], operator.shape), argument)


def convolved(columns: Columns, operator: Convolution, argument: Affine) -> Affine:
    if np.count_nonzero(operator.kernel) > 9 and operator.entries > 20_000:
        return columns.applied(operator, argument)
    return columns.multiplied(operator.sparse(), argument)


def _matrix_free(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    if isinstance(atom.linear_map, Convolution):
        return convolved(columns, atom.linear_map, args[0])
    return columns.applied(atom.linear_map, args[0])


def _cumulative_sum(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    shape, axis = (atom.args[0].shape, atom.axis) if atom.axis is not None else ((atom.size,), 0)
    if not shape:
        return args[0]
    axis %= len(shape)
    return columns.multiplied(
        np.tri(shape[axis]), args[0], math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    )


def _unchanged(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    return args[0]


def _broadcast(columns: Columns, atom: Any, args: list[Any]) -> Affine:
    return spread(args[0], atom.args[0].shape, atom.shape)


AFFINE_RULES: dict[type, Rule] = {
    AddExpression: _add,
    NegExpression: lambda columns, atom, args: args[0].scaled(-1.0),
    multiply: _multiply,
    DivExpression: _divide,
    MulExpression: _matmul,
    Sum: lambda columns, atom, args: summed(args[0], atom.args[0].shape, atom.axis),
    index: _index,
    special_index: _index,
    reshape: _reshape,
    Promote: _broadcast,
    broadcast_to: _broadcast,
    diag_vec: _diagonal_matrix,
    Trace: _trace,
    kron: _kron,
    conv: _convolve,
    convolve: _convolve,
    cumsum: _cumulative_sum,
    MatrixFreeProduct: _matrix_free,
    imag: lambda columns, atom, args: constant(np.zeros(atom.size)),
    **dict.fromkeys([transpose, diag_mat, upper_tri], _rearrange),
    **dict.fromkeys([Hstack, Vstack, Concatenate], _stack),
    **dict.fromkeys([real, conj, *Wrap.__subclasses__()], _unchanged),
}


def affine_rule(atom: Any) -> Rule | None:
    # A running sum is a dense triangle; its graph form, with differences, is sparse.
    length = atom.shape[atom.axis or 0] if type(atom) is cumsum and atom.shape else 0
    if length > 100 or (length > 8 and length * atom.size / 2 > WRITTEN_OUT):
        return None
    return AFFINE_RULES.get(type(atom))
