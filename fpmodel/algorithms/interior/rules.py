"""Each Function as a cone program. Ben-Tal and Nemirovski, "Lectures on modern convex optimization"."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...functions.base import Function
from ...functions.cones import ExpCone, PowerCone, RotatedCone, SecondOrderCone
from ...functions.exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from ...functions.norms import Max, Norm2, NormInf, SumLargest
from ...functions.piecewise import Huber, Square, SquaredHinge, TwoSlope
from ...functions.powers import AbsPower, Power
from ...functions.sets import Ball1, Ball2, Box, Zero
from ...functions.singular import Nuclear, OfSingularValues, Spectral
from ...functions.symmetric import MaxEigenvalue, NegLogDet, PSDCone
from ...functions.total_variation import TotalVariation
from ...linear.arrays import Array
from ...program.language import decided
from .graph import Formula, Graph, Rows

# A rule takes the argument with shape (width, count). It may return rows whose slack equals the argument
# and lies in the function's domain.
GraphRule = Callable[[Graph, Any, Formula], Rows | None]


def expand(graph: Graph, function: Function, u: Formula) -> Rows | None:
    """Writes the function of u into the graph."""
    weight = getattr(function, "weight", None)
    if weight is None or weight.all():
        return GRAPH_RULES[type(function)](graph, function, u)
    # An epigraph variable with no cost would drift away, so of weightless groups only the domain is kept.
    idle = decided(weight == 0)
    if isinstance(function, NegLogDet):
        _semidefinite_graph(graph, function, u[:, idle])
    elif not function.finite:
        graph.nonnegative(u[:, idle])
    if not idle.all():
        expand(graph, function.take(~idle), u[:, ~idle])
    return None


def bound_rows(graph: Graph, u: Formula, lower: Array, upper: Array) -> None:
    """lower ≤ u ≤ upper, for flat u."""
    equal = decided(lower == upper)
    if equal.any():
        graph.zero(u[equal] - lower[equal])
    if (below := decided(lower > -np.inf) & ~equal).any():
        graph.nonnegative(u[below] - lower[below])
    if (above := decided(upper < np.inf) & ~equal).any():
        graph.nonnegative(-u[above] + upper[above])


def _box_graph(graph: Graph, box: Box, u: Formula) -> None:
    lower, upper, u = box.lower.ravel(), box.upper.ravel(), u[0]
    ranged = decided((lower < upper) & (lower > -np.inf) & (upper < np.inf))
    if ranged.any():
        # A bounded copy keeps the row from entering the linear systems twice.
        copy = graph.variables(int(np.count_nonzero(ranged)))
        graph.zero(u[ranged] - copy)
        bound_rows(graph, copy, lower[ranged], upper[ranged])
        u, lower, upper = u[~ranged], lower[~ranged], upper[~ranged]
    bound_rows(graph, u, lower, upper)


def _zero_graph(graph: Graph, _: Zero, u: Formula) -> Rows:
    return graph.zero(u)


def _square_graph(graph: Graph, square: Square, u: Formula) -> None:
    graph.zero(u * np.sqrt(2 * square.weight), soft=True)


def _squared_hinge_graph(graph: Graph, hinge: SquaredHinge, u: Formula) -> None:
    graph.nonnegative(u * -np.sqrt(2 * hinge.weight), soft=True)


def _negative_part(graph: Graph, u: Formula) -> Formula:
    """An upper bound on max(−u, 0), in which u enters one row only."""
    part = graph.nonnegative_variables(*u.shape)
    graph.nonnegative(part + u)
    return part


def _two_slope_graph(graph: Graph, function: TwoSlope, u: Formula) -> None:
    graph.minimise(u * function.upper)
    kinked = decided(function.upper > function.lower)
    graph.minimise(_negative_part(graph, u[:, kinked]) * (function.upper - function.lower)[kinked])


def _huber_graph(graph: Graph, huber: Huber, u: Formula) -> None:
    curved = decided(huber.threshold > 0)
    weight, u = huber.weight[curved], u[:, curved]
    above, below = graph.nonnegative_variables(*u.shape), graph.nonnegative_variables(*u.shape)
    graph.zero((u - above + below) * np.sqrt(2 * weight), soft=True)
    graph.minimise((above + below) * (2 * weight * huber.threshold[curved]))


def _total_variation_graph(graph: Graph, function: TotalVariation, u: Formula) -> None:
    jumps = u[1:] - u[:-1]
    graph.minimise((jumps + 2.0 * _negative_part(graph, jumps)) * function.weight)


def _epigraph(graph: Graph, function: Any, *shape: int) -> Formula:
    level = graph.variables(*shape, function.count)
    graph.minimise(level * function.weight)
    return level


def _exp_graph(graph: Graph, function: Exp, u: Formula) -> None:
    # With the weight in the exponent, the level is as large as the term's value.
    level = graph.variables(*u.shape)
    graph.minimise(level)
    graph.exponential(u + np.log(function.weight), 1.0, level)


def _neg_log_graph(graph: Graph, function: NegLog, u: Formula) -> Rows:
    rows = graph.exponential(-_epigraph(graph, function, 1), 1.0, u)
    return Rows(rows.kind, rows.numbers[2])


def _entropy_graph(graph: Graph, function: Entropy, u: Formula) -> Rows:
    rows = graph.exponential(-_epigraph(graph, function, 1), u, 1.0)
    return Rows(rows.kind, rows.numbers[1])


def _power_graph(graph: Graph, function: Power | AbsPower, u: Formula) -> Rows | None:
    p, level = function.exponent, _epigraph(graph, function, 1)
    ones = np.ones(u.shape)
    if p > 1:
        graph.geometric(u, level, 1.0, ones / p)
        if isinstance(function, Power):
            return graph.nonnegative(u)
        graph.geometric(-u, level, 1.0, ones / p)
        return None
    if p > 0:
        rows = graph.geometric(-level, u, 1.0, ones * p)
    else:
        rows = graph.geometric(Formula(u.shape, [], 1.0), u, level, ones * p / (p - 1))
    return Rows(rows.kind, rows.numbers[1])


def _logistic_graph(graph: Graph, function: Logistic, u: Formula) -> None:
    level, share = _epigraph(graph, function, 1), graph.variables(*u.shape)
    graph.exponential(u - level, 1.0, share)
    graph.exponential(-level, 1.0, -share + 1.0)


def _log_sum_exp_graph(graph: Graph, function: LogSumExp, u: Formula) -> None:
    level, shares = _epigraph(graph, function), graph.variables(*u.shape)
    graph.exponential(u - level, 1.0, shares)
    graph.nonnegative(-shares.total() + 1.0)


def _norm2_graph(graph: Graph, function: Norm2, u: Formula) -> None:
    graph.second_order(_epigraph(graph, function), u)


def _norm_inf_graph(graph: Graph, function: NormInf, u: Formula) -> None:
    level = _epigraph(graph, function)
    graph.nonnegative(level - u)
    graph.nonnegative(level + u)


def _max_graph(graph: Graph, function: Max, u: Formula) -> None:
    graph.nonnegative(_epigraph(graph, function) - u)


def _sum_largest_graph(graph: Graph, function: SumLargest, u: Formula) -> None:
    if function.k >= function.width:
        graph.minimise(u * function.weight)
    elif function.k > 0:
        level = graph.variables(function.count)
        graph.minimise(level * (function.k * function.weight))
        graph.minimise(_negative_part(graph, level - u) * function.weight)


def _without_points(graph: Graph, ball: Ball1 | Ball2, u: Formula) -> tuple[Formula, Array]:
    """Writes the balls that have no interior as equalities, and returns the others."""
    point = decided(ball.radius == 0)
    graph.zero(u[:, point])
    return u[:, ~point], ball.radius[~point]


def _ball2_graph(graph: Graph, ball: Ball2, u: Formula) -> None:
    u, radius = _without_points(graph, ball, u)
    graph.second_order(Formula(radius.shape, [], radius), u)


def _ball1_graph(graph: Graph, ball: Ball1, u: Formula) -> None:
    u, radius = _without_points(graph, ball, u)
    above, below = graph.nonnegative_variables(*u.shape), graph.nonnegative_variables(*u.shape)
    graph.zero(u - above + below)
    graph.nonnegative(-(above + below).total() + radius)


def _second_order_graph(graph: Graph, _: SecondOrderCone, u: Formula) -> Rows:
    return graph.second_order(u[0], u[1:])


def _rotated_graph(graph: Graph, cone: RotatedCone, u: Formula) -> None:
    rows = graph.reserve("second-order", u.shape)
    graph.write(rows, 0, (u[0] + u[1]) * 0.5**0.5)
    graph.write(rows, 1, (u[0] - u[1]) * 0.5**0.5)
    graph.write(rows, slice(2, None), u[2:])


def _exp_cone_graph(graph: Graph, _: ExpCone, u: Formula) -> Rows:
    return graph.exponential(u[0], u[1], u[2])


def _power_cone_graph(graph: Graph, cone: PowerCone, u: Formula) -> None:
    """A chain of weighted means of two, the last of which bounds both signs of the last entry."""
    links = cone.width - 2
    if links == 0:
        graph.second_order(u[0], u[1:])
        return
    totals = np.cumsum(cone.alpha, axis=0)
    # The barrier needs exponents strictly between 0 and 1.
    shares = np.clip(cone.alpha[1:] / np.maximum(totals[1:], 1e-300), 1e-14, 1 - 1e-14)
    mean = u[0]
    if links > 1:
        means = graph.variables(links - 1, cone.count)
        graph.geometric(means[0], u[1], u[0], shares[0])
        graph.geometric(means[1:], u[2:links], means[:-1], shares[1:-1])
        mean = means[-1]
    size = graph.variables(cone.count)
    graph.geometric(size, u[-2], mean, shares[-1])
    graph.nonnegative(size - u[-1])
    graph.nonnegative(size + u[-1])


def packed_places(order: int) -> Array:
    """Where each entry of a symmetric matrix is in its packed form."""
    row, column = np.arange(order)[:, None], np.arange(order)
    low = np.minimum(row, column)
    return low * (2 * order - low - 1) // 2 + np.maximum(row, column)


def _semidefinite_graph(graph: Graph, function: PSDCone | NegLogDet, u: Formula) -> Rows:
    if function.order == 1:
        return graph.nonnegative(u)
    rows = graph.semidefinite(function.order, u.shape[1])
    graph.write(rows, ..., u)
    return rows


def _max_eigenvalue_graph(graph: Graph, function: MaxEigenvalue, u: Formula) -> None:
    rows = graph.semidefinite(function.order, function.count)
    graph.write(rows, ..., -u)
    graph.write(rows, packed_places(function.order).diagonal(), _epigraph(graph, function))


def _neg_log_det_graph(graph: Graph, function: NegLogDet, u: Formula) -> Rows:
    """[[U, T], [Tᵀ, diag T]] ⪰ 0 with T lower triangular, so that det U ≥ Π Tᵢᵢ."""
    order, count = function.order, function.count
    rows, places = graph.semidefinite(2 * order, count), packed_places(2 * order)
    near, far = np.triu_indices(order)
    factor = graph.variables(near.size, count)
    pivots = factor[near == far]
    graph.write(rows, places[near, far], u)
    graph.write(rows, places[far, order + near], factor * math.sqrt(2))
    graph.write(rows, places.diagonal()[order:], pivots)
    graph.exponential(-_epigraph(graph, function, order), 1.0, pivots)
    return Rows(rows.kind, rows.numbers[places[near, far]])


def _dilation(graph: Graph, function: OfSingularValues, u: Formula) -> tuple[Rows, Array]:
    """[[·, U], [Uᵀ, ·]] ⪰ 0, with the corners still to be written."""
    height = function.rows
    order = height + function.width // height
    rows, places = graph.semidefinite(order, function.count), packed_places(order)
    graph.write(rows, places[:height, height:].ravel(), u * math.sqrt(2))
    return rows, places


def _spectral_graph(graph: Graph, function: Spectral, u: Formula) -> None:
    rows, places = _dilation(graph, function, u)
    graph.write(rows, places.diagonal(), _epigraph(graph, function))


def _nuclear_graph(graph: Graph, function: Nuclear, u: Formula) -> None:
    rows, places = _dilation(graph, function, u)
    for corner in (places[: function.rows, : function.rows], places[function.rows :, function.rows :]):
        near, far = np.triu_indices(len(corner))
        entries = graph.variables(near.size, function.count)
        graph.write(rows, corner[near, far], entries)
        graph.minimise(entries[near == far] * (function.weight / 2))


GRAPH_RULES: dict[type[Function], GraphRule] = {
    AbsPower: _power_graph,
    Ball1: _ball1_graph,
    Ball2: _ball2_graph,
    Box: _box_graph,
    Entropy: _entropy_graph,
    Exp: _exp_graph,
    ExpCone: _exp_cone_graph,
    Huber: _huber_graph,
    Logistic: _logistic_graph,
    LogSumExp: _log_sum_exp_graph,
    Max: _max_graph,
    MaxEigenvalue: _max_eigenvalue_graph,
    NegLog: _neg_log_graph,
    NegLogDet: _neg_log_det_graph,
    Norm2: _norm2_graph,
    NormInf: _norm_inf_graph,
    Nuclear: _nuclear_graph,
    Power: _power_graph,
    PowerCone: _power_cone_graph,
    PSDCone: _semidefinite_graph,
    RotatedCone: _rotated_graph,
    SecondOrderCone: _second_order_graph,
    Spectral: _spectral_graph,
    Square: _square_graph,
    SquaredHinge: _squared_hinge_graph,
    SumLargest: _sum_largest_graph,
    TotalVariation: _total_variation_graph,
    TwoSlope: _two_slope_graph,
    Zero: _zero_graph,
}
