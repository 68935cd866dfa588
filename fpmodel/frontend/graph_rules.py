"""Graph forms of our own, for the atoms that cvxpy writes with second-order cones around a constant 1.

Such cones add 1 to numbers of any size, and lose their digits. Rotated and power cones keep each side in a
row of its own. From the atom and stand-ins for its arguments, a rule gives an expression and constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from .affine_atoms import dense

Graph = tuple[Any, list[Any]]


class SquaresBelowProduct(NamedTuple):
    """The squares of `vectors`, summed along `axis`, are at most first · second, and neither is negative."""

    first: Any
    second: Any
    vectors: Any
    axis: Any

    @property
    def size(self) -> int:
        return self.first.size

    @property
    def args(self) -> list[Any]:
        return [self.first, self.second, self.vectors]

    def copy(self, args: list[Any]) -> "SquaresBelowProduct":
        return SquaresBelowProduct(args[0], args[1], args[2], self.axis)


def exponent_of(atom: Any) -> float:
    """The one that the atom's value uses, not a fraction near it."""
    return float(atom.p.value)


def is_even(atom: Any) -> bool:
    """Whether a power above 1 takes negative arguments too, as in cvxpy's own graph forms."""
    p = exponent_of(atom)
    return p % 2 == 0 and (type(atom) is Power or int(p).bit_count() == 1)


def _power(atom: Any, args: list[Any]) -> Graph:
    p, x, ones = exponent_of(atom), args[0], cp.Constant(np.ones(atom.shape))
    if p in (0, 1):
        return (x if p else ones), []
    t = cp.Variable(atom.shape)
    # The last is at most first^alpha · second^(1 − alpha).
    first, second, last, alpha = (
        (t, ones, x, 1 / p) if p > 1 else (x, ones, t, p) if p > 0 else (x, t, ones, p / (p - 1))
    )
    if alpha == 0.5:
        return t, [SquaresBelowProduct(first, second, last, ())]
    cone = cp.PowCone3D(*(cp.vec(side, order="C") for side in (first, second, last)), alpha)
    return t, [cone, x >= 0] if p > 1 and not is_even(atom) else [cone]


def _quad_over_lin(atom: Any, args: list[Any]) -> Graph:
    t = cp.Variable(atom.shape)
    return t, [SquaresBelowProduct(t, cp.reshape(args[1], (), order="C"), args[0], atom.axis)]


def _huber(atom: Any, args: list[Any]) -> Graph:
    inner = cp.Variable(atom.shape)
    return cp.square(inner) + 2 * cp.multiply(atom.M, cp.abs(args[0] - inner)), []


def _quad_form(atom: Any, args: list[Any]) -> Graph:
    matrix, sign = dense(args[1].value), 1.0 if atom.is_atom_convex() else -1.0
    roots = square_root(sign * matrix)
    return (sign * cp.sum_squares(roots @ cp.vec(args[0], order="C")) if roots.size else 0.0), []


def square_root(matrix: np.ndarray) -> np.ndarray:
    """R with RᵀR = a semidefinite matrix."""
    # With a unit diagonal, an eigenvalue that is small only because of its variables' units is not lost.
    sizes = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    divisors = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / divisors / divisors[:, None])
    kept = values > 1e-15 * values[-1]
    return np.sqrt(values[kept, None]) * vectors[:, kept].T * sizes


def padded_root(matrix: np.ndarray) -> np.ndarray:
    """As many rows whatever the rank, for a matrix that follows the parameters."""
    root = square_root(matrix)
    return np.pad(root, ((0, len(matrix) - len(root)), (0, 0)))


def triangular_root(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's, in operations that scalar loops can do. A pivot lost in rounding gives a zero row."""
    rest, floors, rows = (matrix + matrix.T) / 2, 1e-14 * matrix.diagonal(), []
    for k in range(len(matrix)):
        row = rest[0] / np.sqrt(np.where(rest[0, 0] > floors[k], rest[0, 0], np.inf))
        rows += [np.zeros(k), row]
        rest = rest[1:, 1:] - row[1:, None] * row[1:]
    return np.concatenate(rows).reshape(matrix.shape)


GRAPH_RULES: dict[type, Callable[[Any, list[Any]], Graph]] = {
    **CANON_METHODS,
    Power: _power,
    PowerApprox: _power,
    PnormApprox: CANON_METHODS[Pnorm],
    GeoMeanApprox: CANON_METHODS[GeoMean],
    cp.quad_over_lin: _quad_over_lin,
    cp.huber: _huber,
    QuadForm: _quad_form,
}
