"""Recognises the objective's atoms as functions, whatever their spelling.

A rule gets an atom and the weight of each of its entries, and returns False to leave the atom to
its graph form. Convexity has been checked, so concave atoms come with weights that are not positive.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from cvxpy.atoms.quad_form import QuadForm

from ..functions.exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from ..functions.norms import Max, Norm2, NormInf, SumLargest
from ..functions.piecewise import Huber, Square, SquaredHinge, TwoSlope
from ..functions.powers import AbsPower
from ..functions.powers import Power as OneSidedPower
from ..functions.sets import Zero
from ..functions.singular import Nuclear, Spectral
from ..functions.symmetric import MaxEigenvalue, NegLogDet
from ..linear.arrays import Array
from ..program.language import is_symbolic, number, surely
from .affine import Affine, piled, total
from .affine_atoms import dense, group_numbers, require_finite, spread
from .collector import Collector, Quadratic
from .graph_rules import exponent_of, is_even, square_root

Rule = Callable[[Collector, Any, Array], bool]


def _entry_weights(atom: Any, weights: Array) -> Array:
    """The weight of each entry of a reduction's argument."""
    if atom.axis is None:
        return weights.repeat(atom.args[0].size)
    return weights[group_numbers(atom.args[0].shape, atom.axis)]


def _arguments(into: Collector, atom: Any) -> list[Affine]:
    return [spread(into.reader.read(arg), arg.shape, atom.shape) for arg in atom.args]


def _elementwise(kind: Any, sign: float = 1.0) -> Rule:
    def rule(into: Collector, atom: Any, weights: Array) -> bool:
        into.add(kind(atom.size, 1, sign * weights), into.reader.affine(atom.args[0]), atom)
        return True

    return rule


def _log1p(into: Collector, atom: Any, weights: Array) -> bool:
    into.add(
        NegLog(atom.size, 1, -weights), into.reader.affine(atom.args[0]).shifted(np.ones(atom.size)), atom
    )
    return True


def _huber(into: Collector, atom: Any, weights: Array) -> bool:
    threshold = into.reader.constant(atom.M)
    if threshold is None:
        return False
    thresholds = np.broadcast_to(threshold, atom.shape).ravel()
    into.add(Huber(atom.size, 1, weights, thresholds), into.reader.affine(atom.args[0]), atom)
    return True


def _divergence(into: Collector, atom: Any, weights: Array) -> bool:
    """x log(x/y), less x − y for kl_div, where x or y is positive data."""
    x, y = _arguments(into, atom)
    if not y.pieces and (y.offsets() > 0).all():
        into.add(Entropy(atom.size, 1, weights), x, atom)
        into.add_linear(x, -weights * np.log(y.offsets()))
    elif not x.pieces and (x.offsets() >= 0).all():
        counts = x.offsets()
        into.add(NegLog(atom.size, 1, weights * counts), y, atom)
        into.constant += number(weights @ (counts * np.log(np.where(counts > 0, counts, 1.0))))
    else:
        return False
    if type(atom) is cp.kl_div:
        into.add_linear(total([y, x.scaled(-1.0)]), weights)
    return True


def _magnitudes(into: Collector, expression: Any, weights: Array, source: Any) -> bool:
    if not expression.is_affine() and (expression.is_nonneg() or expression.is_nonpos()):
        into.costs.append((expression, weights if expression.is_nonneg() else -weights))
    else:
        into.add(TwoSlope(weights.size, 1, -weights, weights), into.reader.affine(expression), source)
    return True


def _difference(first: Affine, second: Affine) -> Affine:
    return total([first, second.scaled(-1.0)]) if second.pieces else first.shifted(-second.offsets())


def _extreme(into: Collector, atom: Any, weights: Array) -> bool:
    """maximum or minimum of several expressions."""
    args, largest = _arguments(into, atom), type(atom) is cp.maximum
    if any(arg.offset is not None and surely(np.isinf(arg.offset).any()) for arg in args):
        return False
    if len(args) > 2:
        sign = 1.0 if largest else -1.0
        into.add(Max(atom.size, len(args), sign * weights), piled(args).scaled(sign), atom)
        return True
    first, second = args if args[0].pieces else args[::-1]
    slopes = (np.zeros(atom.size), weights) if largest else (weights, np.zeros(atom.size))
    into.add(TwoSlope(atom.size, 1, *slopes), _difference(first, second), atom)
    into.add_linear(second, weights)
    return True


def _squares(into: Collector, expression: Any, weights: Array, source: Any) -> bool:
    while True:
        if type(expression) in (cp.abs, NegExpression):
            expression = expression.args[0]
        elif isinstance(expression, Pnorm) and expression.p == 2:
            expression, weights = expression.args[0], _entry_weights(expression, weights)
        else:
            break
    if type(expression) in (cp.maximum, cp.minimum) and len(expression.args) == 2:
        varying, fixed = sorted(_arguments(into, expression), key=lambda arg: not arg.pieces)
        if not fixed.pieces and not fixed.offsets().any():
            excess = varying if type(expression) is cp.maximum else varying.scaled(-1.0)
            into.add(SquaredHinge(weights.size, 1, weights), excess, source)
            return True
    into.add(Square(weights.size, 1, weights), into.reader.affine(expression), source)
    return True


def _quad_over_lin(into: Collector, atom: Any, weights: Array) -> bool:
    divisor = into.reader.constant(atom.args[1])
    if divisor is None or divisor.item() < 0:
        return False
    require_finite(1 / divisor, atom)
    return _squares(into, atom.args[0], _entry_weights(atom, weights) / divisor.item(), atom)


def _power(into: Collector, atom: Any, weights: Array) -> bool:
    p, base = exponent_of(atom), atom.args[0]
    if p == 1:
        into.costs.append((base, weights))
    elif p == 2:
        _squares(into, base, weights, atom)
    elif p > 1 and (type(base) is cp.abs or is_even(atom)):
        base = base.args[0] if type(base) is cp.abs else base
        into.add(AbsPower(atom.size, 1, weights, p), into.reader.affine(base), atom)
    elif p:
        into.add(OneSidedPower(atom.size, 1, np.abs(weights), p), into.reader.affine(base), atom)
    return bool(p)


def _quad_form(into: Collector, atom: Any, weights: Array) -> bool:
    argument, matrix = into.reader.affine(atom.args[0]), into.reader.read(atom.args[1])
    weight, diagonal = number(weights[0]), matrix.diagonal()
    entries = sp.coo_array(matrix).data if sp.issparse(matrix) else matrix
    require_finite(entries, atom)
    is_open = is_symbolic(matrix)
    if not is_open and np.count_nonzero(entries) == np.count_nonzero(diagonal):
        into.add(Square(argument.size, 1, np.maximum(weight * diagonal, 0.0)), argument, atom)
        return True
    if is_open or (matrix != matrix.T).sum():
        matrix = (matrix + matrix.T) / 2
    selection = argument.selection if argument.reach == 0 else None
    if selection and (
        isinstance(selection.values, np.ndarray) or np.unique(selection.columns).size < argument.size
    ):
        selection = None
    if selection is None and not is_open and (argument.size <= 500 or not sp.issparse(matrix)):
        inner = (1.0 if atom.is_atom_convex() else -1.0) if is_symbolic(weight) else weight
        rotated = into.reader.columns.multiplied(square_root(inner * dense(matrix)), argument)
        into.add(Square(rotated.size, 1, np.ones(rotated.size) * (weight / inner)), rotated, atom)
        return True
    if selection is None:
        copy = into.reader.columns.fresh(argument.size)
        into.add(Zero(argument.size, 1), _difference(copy, argument), atom)
        argument, selection = copy, copy.pieces[0]
    factor = float(selection.values)
    centre = -argument.offsets() / (factor or np.inf)
    into.quadratics.append(Quadratic(selection.columns, 2 * weight * factor**2, matrix, centre, atom))
    if not factor:
        into.constant += weight * number(argument.offsets() @ (matrix @ argument.offsets()))
    return True


def _reduction(kind: Any, sign: float = 1.0) -> Rule:
    def rule(into: Collector, atom: Any, weights: Array) -> bool:
        argument, count, width = into.grouped(atom.args[0], atom.axis)
        into.add(kind(count, width, sign * weights), argument.scaled(sign), atom)
        return True

    return rule


def _pnorm(into: Collector, atom: Any, weights: Array) -> bool:
    return atom.p == 2 and _reduction(Norm2)(into, atom, weights)


def _max(into: Collector, atom: Any, weights: Array) -> bool:
    inner = atom.args[0]
    kind, expression = (NormInf, inner.args[0]) if type(inner) is cp.abs else (Max, inner)
    argument, count, width = into.grouped(expression, atom.axis)
    into.add(kind(count, width, weights), argument, atom)
    return True


def _sum_largest(into: Collector, atom: Any, weights: Array) -> bool:
    argument, count, width = into.grouped(atom.args[0], atom.axis)
    k = float(atom.k.value if isinstance(atom.k, cp.Expression) else atom.k)
    if k >= width:
        into.add_linear(argument, np.tile(weights, width))
    else:
        into.add(SumLargest(count, width, weights, k), argument, atom)
    return True


def _singular(kind: Any) -> Rule:
    def rule(into: Collector, atom: Any, weights: Array) -> bool:
        matrix = atom.args[0]
        if matrix.ndim == 2:
            into.add(kind(1, matrix.size, weights, matrix.shape[0]), into.reader.affine(matrix), atom)
        return matrix.ndim == 2

    return rule


def _log_det(into: Collector, atom: Any, weights: Array) -> bool:
    argument, count, width = into.triangle(into.reader.affine(atom.args[0]), atom.args[0].shape)
    into.add(NegLogDet(count, width, -weights), argument, atom)
    return True


def _lambda_max(into: Collector, atom: Any, weights: Array) -> bool:
    matrix, shape = into.reader.affine(atom.args[0]), atom.args[0].shape
    argument, count, width = into.triangle(matrix, shape)
    into.add(MaxEigenvalue(count, width, weights), argument, atom)
    skew = _difference(*into.mirrored(matrix, shape, 1))
    into.add(Zero(skew.size, 1), skew, atom)
    return True


OBJECTIVE_RULES: dict[type, Rule] = {
    cp.abs: lambda into, atom, weights: _magnitudes(into, atom.args[0], weights, atom),
    cp.norm1: lambda into, atom, weights: _magnitudes(
        into, atom.args[0], _entry_weights(atom, weights), atom
    ),
    cp.maximum: _extreme,
    cp.minimum: _extreme,
    cp.huber: _huber,
    cp.logistic: _elementwise(Logistic),
    cp.exp: _elementwise(Exp),
    cp.log: _elementwise(NegLog, -1.0),
    cp.log1p: _log1p,
    cp.entr: _elementwise(Entropy, -1.0),
    cp.kl_div: _divergence,
    cp.rel_entr: _divergence,
    cp.quad_over_lin: _quad_over_lin,
    Power: _power,
    PowerApprox: _power,
    QuadForm: _quad_form,
    Pnorm: _pnorm,
    PnormApprox: _pnorm,
    cp.norm_inf: _reduction(NormInf),
    cp.max: _max,
    cp.min: _reduction(Max, -1.0),
    cp.sum_largest: _sum_largest,
    cp.log_sum_exp: _reduction(LogSumExp),
    cp.normNuc: _singular(Nuclear),
    cp.sigma_max: _singular(Spectral),
    cp.log_det: _log_det,
    cp.lambda_max: _lambda_max,
}
