"""Recognises constraints and variables' attributes as sets, and knows how to read their dual values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone

from ..errors import ModelError
from ..functions.cones import ExpCone, PowerCone, RotatedCone, SecondOrderCone
from ..functions.sets import Ball1, Ball2, Box, Zero
from ..functions.symmetric import PSDCone, smat
from ..linear.arrays import Array
from ..program.language import floats, is_symbolic, rules_out
from .affine import Affine, all_finite, piled, total
from .affine_atoms import dense, group_numbers, positions, spread
from .collector import Collector, DualRule
from .graph_rules import SquaresBelowProduct
from .naming import short_name
from .subclasses import as_its_base

Rule = Callable[[Collector, Any, Any], DualRule | None]


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape)[()]


def _side_sizes(into: Collector, constraint: Any) -> Array | None:
    """The magnitude of a side that is plain data."""
    for side in constraint.args:
        value = into.reader.read(side)
        if not isinstance(value, Affine):
            return np.broadcast_to(np.abs(dense(value)), constraint.shape).ravel()
    return None


def _equality(into: Collector, constraint: Any, source: Any) -> DualRule:
    difference, shape = into.reader.affine(constraint.expr), constraint.shape
    rows = into.add(Zero(difference.size, 1), difference, source, _side_sizes(into, constraint))
    return DualRule(rows, lambda y: _shaped(y, shape))


def _nonpositive(into: Collector, excess: Affine, source: Any, sizes: Array | None = None) -> slice:
    upper = np.zeros(excess.size)
    if excess.offset is not None and is_symbolic(excess.offset):
        # As the box's side it may be infinite.
        upper, excess = -excess.offset, excess.with_offset(None)
        rules_out((upper == -np.inf).any())
        sizes = None if sizes is None else np.where(sizes < np.inf, sizes, 0.0)
    elif excess.offset is not None and np.isinf(excess.offset).any():
        # A side at −∞ asks nothing. One at +∞ cannot be met, like 1 ≤ 0.
        infinite = np.isinf(excess.offset)
        offset = np.where(infinite, np.sign(excess.offset), excess.offset)
        excess = excess.with_offset(None).scaled(1.0 - infinite).with_offset(offset)
        sizes = None if sizes is None else np.where(infinite, 0.0, sizes)
    return into.add(Box(excess.size, 1, np.full(excess.size, -np.inf), upper), excess, source, sizes)


def _inequality(into: Collector, constraint: Any, source: Any) -> DualRule:
    if rule := _norm_bound(into, constraint, source) or _norm_in_a_sum(into, constraint, source):
        return rule
    rows = _nonpositive(into, into.reader.affine(constraint.expr), source, _side_sizes(into, constraint))
    return DualRule(rows, lambda y: _shaped(y, constraint.shape), least=0.0)


def _signed(sign: float) -> Rule:
    def rule(into: Collector, constraint: Any, source: Any) -> DualRule:
        rows = _nonpositive(into, into.reader.affine(constraint.args[0]).scaled(sign), source)
        return DualRule(rows, lambda y: _shaped(y, constraint.shape), least=0.0)

    return rule


def _norm_bound(into: Collector, constraint: Any, source: Any) -> DualRule | None:
    """A norm below a bound, as a box, a ball or a cone. The dual value is the multipliers' dual norm."""
    atom, bound = constraint.args
    kind, shape = type(atom), constraint.shape
    euclidean = isinstance(atom, Pnorm) and atom.p == 2
    squared = kind is cp.quad_over_lin and atom.args[1].is_constant()
    if not (euclidean or squared or kind in (cp.abs, cp.norm_inf, cp.norm1)):
        return None
    if atom.shape != shape or atom.is_constant():
        return None
    limit = spread(into.reader.read(bound), bound.shape, shape)
    radius = limit.offsets()
    if not np.isfinite(radius).all():
        return None
    general = bool(limit.pieces) or (
        rules_out((radius < 0).any()) if is_symbolic(radius) else (radius <= 0).any()
    )
    if euclidean and general:
        argument, count, width = into.grouped(atom.args[0], atom.axis)
        rows = into.add(SecondOrderCone(count, width + 1), piled([limit, argument]), source)
        return DualRule(rows, lambda y: _shaped(-y[:count], shape))
    if general:
        return None
    if kind in (cp.abs, cp.norm_inf):
        owners = np.arange(atom.size) if kind is cp.abs else group_numbers(atom.args[0].shape, atom.axis)
        sides = radius[owners]
        rows = into.add(Box(owners.size, 1, -sides, sides), into.reader.affine(atom.args[0]), source, sides)
        return DualRule(rows, lambda y: _shaped(np.bincount(owners, np.abs(y)), shape))
    slope = None
    if squared:
        divisor = dense(into.reader.read(atom.args[1])).item()
        if divisor <= 0:
            return None
        radius = np.sqrt(radius * divisor)
        slope = _shaped(2 * radius / divisor, shape)
    argument, count, width = into.grouped(atom.args[0], atom.axis)
    ball, dual_norm = (Ball1, np.inf) if kind is cp.norm1 else (Ball2, 2)
    rows = into.add(ball(count, width, radius), argument, source, np.tile(radius, width))
    return DualRule(
        rows, lambda y: _shaped(np.linalg.norm(y.reshape(width, count), dual_norm, 0), shape), slope
    )


def _norm_in_a_sum(into: Collector, constraint: Any, source: Any) -> DualRule | None:
    """a + c·‖v‖ ≤ b for a positive number c, as one cone, with no variable for the norm."""
    (smaller, larger), shape = constraint.args, constraint.shape
    addends = smaller.args if type(smaller) is AddExpression else [smaller]
    for place, addend in enumerate(addends):
        factor, atom = _number_times(addend)
        if isinstance(atom, Pnorm) and atom.p == 2 and 0 < factor < np.inf and atom.shape == shape:
            argument, count, width = into.grouped(atom.args[0], atom.axis)
            others = [
                spread(into.reader.read(a), a.shape, shape) for k, a in enumerate(addends) if k != place
            ]
            limit = spread(into.reader.read(larger), larger.shape, shape)
            limit = total([limit, *(other.scaled(-1.0) for other in others)]).scaled(1 / factor)
            if not (argument.pieces and all_finite(limit.offsets())):
                return None
            rows = into.add(SecondOrderCone(count, width + 1), piled([limit, argument]), source)
            return DualRule(rows, partial(_head_duals, shape, factor))
    return None


def _head_duals(shape: tuple[int, ...], factor: float, y: Array) -> Any:
    return _shaped(-y[: math.prod(shape)] / factor, shape)


def _number_times(expression: Any) -> tuple[float, Any]:
    if type(expression) is cp.multiply:
        for number, other in expression.args, expression.args[::-1]:
            number = number.args[0] if type(number) is Promote else number
            if type(number) is cp.Constant and number.size == 1 and number.is_real():
                return float(dense(number.value).item()), other
    return 1.0, expression


def _second_order(into: Collector, constraint: Any, source: Any) -> DualRule:
    height, vectors = constraint.args
    argument, count, width = into.grouped(vectors, constraint.axis if vectors.ndim == 2 else None)
    rows = into.add(SecondOrderCone(count, width + 1), piled([into.reader.affine(height), argument]), source)
    return DualRule(rows, lambda y: -y.reshape(width + 1, count).T.ravel())


def _rotated(into: Collector, constraint: SquaresBelowProduct, source: Any) -> None:
    first, second, vectors, axis = constraint
    argument, count, width = into.grouped(vectors, axis)
    sides = [
        into.reader.affine(first),
        spread(into.reader.read(second), second.shape, first.shape).scaled(0.5),
    ]
    into.add(RotatedCone(count, width + 2), piled([*sides, argument]), source)


def _semidefinite(into: Collector, constraint: Any, source: Any) -> DualRule:
    shape = constraint.args[0].shape
    argument, count, width = into.triangle(into.reader.affine(constraint.args[0]), shape)
    rows = into.add(PSDCone(count, width), argument, source)
    return DualRule(rows, lambda y: -smat(y.reshape(width, count)).reshape(shape))


def _triples(into: Collector, constraint: Any) -> Affine:
    """The three arguments, each in Fortran order, as cvxpy lays out their dual values."""
    return piled([into.reader.affine(arg).taken(positions(arg.shape).ravel("F")) for arg in constraint.args])


def _exponential(into: Collector, constraint: Any, source: Any) -> DualRule:
    rows = into.add(ExpCone(constraint.args[0].size, 3), _triples(into, constraint), source)
    return DualRule(rows, lambda y: -y.reshape(3, -1).T.ravel())


def _power_3d(into: Collector, constraint: Any, source: Any) -> DualRule:
    alpha = dense(into.reader.read(constraint.alpha)).ravel("F")
    rows = into.add(
        PowerCone(alpha.size, 3, np.array([alpha, 1 - alpha])), _triples(into, constraint), source
    )
    return DualRule(rows, lambda y: -y.reshape(3, -1))


def _power_nd(into: Collector, constraint: Any, source: Any) -> DualRule:
    factors, product = constraint.args
    axis = constraint.axis if factors.ndim == 2 else None
    argument, count, width = into.grouped(factors, axis)
    alpha = dense(into.reader.read(constraint.alpha))
    alpha = (alpha.T if axis == 1 else alpha).reshape(width, count)
    cone = PowerCone(count, width + 1, alpha / alpha.sum(axis=0))
    rows = into.add(cone, piled([argument, into.reader.affine(product)]), source)
    return DualRule(rows, lambda y: -y.reshape(width + 1, count))


def _approximated(into: Collector, constraint: Any, source: Any) -> None:
    first, others = ApproxCone2Cone.CANON_METHODS[type(constraint)](constraint, constraint.args)
    into.constraints.extend((part, source) for part in [first, *others])


CONSTRAINT_RULES: dict[type, Rule] = {
    constraints.Equality: _equality,
    constraints.Zero: _equality,
    constraints.Inequality: _inequality,
    constraints.NonPos: _signed(1.0),
    constraints.NonNeg: _signed(-1.0),
    constraints.SOC: _second_order,
    SquaresBelowProduct: _rotated,
    constraints.PSD: _semidefinite,
    constraints.ExpCone: _exponential,
    constraints.PowCone3D: _power_3d,
    constraints.power.PowCone3DApprox: _power_3d,
    constraints.PowConeND: _power_nd,
    constraints.RelEntrConeQuad: _approximated,
    constraints.OpRelEntrConeQuad: _approximated,
}


def state_constraint(into: Collector, constraint: Any, source: Any) -> DualRule | None:
    constraint = constraint if type(constraint) in CONSTRAINT_RULES else as_its_base(constraint)
    if type(constraint) not in CONSTRAINT_RULES:
        raise ModelError(
            f"{short_name(constraint)} is not a continuous convex constraint that fpmodel knows."
        )
    return CONSTRAINT_RULES[type(constraint)](into, constraint, source) if constraint.size else None


def state_attributes(into: Collector, variable: Any) -> None:
    attributes, affine = variable.attributes, into.reader.affine(variable)
    for names, sign in ((("nonneg", "pos"), -1.0), (("nonpos", "neg"), 1.0)):
        if any(attributes[name] for name in names):
            _nonpositive(into, affine.scaled(sign), variable)
    for bound, sign in zip(variable.bounds or (), (-1.0, 1.0), strict=False):
        value = into.reader.read(bound) if isinstance(bound, cp.Expression) else bound
        limit = np.broadcast_to(floats(dense(value)), variable.shape).ravel()
        if variable.sparse_idx is not None and sp.issparse(value):
            limit = np.where(into.reader.columns.slots[variable.id].index >= 0, limit, sign * np.inf)
        _nonpositive(into, affine.shifted(-limit).scaled(sign), variable)
    if attributes["PSD"] or attributes["NSD"]:
        argument, count, width = into.triangle(affine, variable.shape)
        into.add(PSDCone(count, width), argument if attributes["PSD"] else argument.scaled(-1.0), variable)
