"""Generalised derivatives of the pieces of a splitting step, each as a function of a direction."""

from collections.abc import Callable

import numpy as np

from ...functions.base import Function
from ...functions.piecewise import Square
from ...linear.arrays import Array, joined, largest
from ..splitting.parts import Copies, Separable, Smooth

Derivative = Callable[[Array], Array]


def _slope_derivative(function: Function, u: Array) -> Derivative:
    """Functions offer no second derivatives, so these are central differences of the gradient."""
    if function.width == 1:
        reach = 1e-6 * (np.abs(u) + 1e-3)
        bends = (function.gradient(u + reach) - function.gradient(u - reach)) / (2 * reach)
        bends = function.smoothness if isinstance(function, Square) else bends
        return lambda direction: bends * direction

    def along(direction: Array) -> Array:
        reach = 1e-5 / (largest(direction) or 1.0)
        ahead, behind = (function.gradient(u + side * direction) for side in (reach, -reach))
        return (ahead - behind) / (2 * reach)

    return along


def gradient_derivative(f: Smooth, x: Array) -> Derivative:
    bends = [_slope_derivative(term.function, term.map.apply(x) + term.offset) for term in f.terms]

    def along(direction: Array) -> Array:
        total = f.quadratic.apply(direction) if f.quadratic else np.zeros(x.size)
        for term, bend in zip(f.terms, bends, strict=True):
            total = total + term.map.adjoint(bend(term.map.apply(direction)))
        return total

    return along


def prox_derivative(g: Separable, v: Array) -> Derivative:
    """Of `g.prox` at v, by the chain rule through its stages."""
    result, pulled = g.prox(v), v * g.shrink - g.shift
    moving = (result > g.lower) & (result < g.upper)
    jacobians = [
        term.function.jacobian(selection.apply(pulled) + term.offset, steps)
        for (term, selection), steps in zip(g.direct, g.term_steps, strict=True)
    ]
    budget = g.budget
    if budget:
        weights = budget.weights * moving[budget.index]
        pushes = weights * np.broadcast_to(g.steps, v.size)[budget.index]
        stiffness = np.add.reduceat(weights * pushes, budget.starts)
        binds = (stiffness > 0) & ((budget.multipliers != 0) | (budget.range is None))
        stiffness = np.where(binds, stiffness, np.inf)

    def along(direction: Array) -> Array:
        move = direction * g.shrink
        for (_, selection), jacobian in zip(g.direct, jacobians, strict=True):
            move[selection.index] = jacobian.apply(selection.apply(move)) / selection.scale
        if budget:
            prices = np.add.reduceat(weights * move[budget.index], budget.starts) / stiffness
            move[budget.index] -= pushes * prices.repeat(budget.lengths)
        return move * moving

    return along


def copies_derivative(copies: Copies, v: Array) -> Derivative:
    """Of `copies.prox` at v."""
    parts = zip(copies.terms, copies.slices, copies.steps, strict=True)
    jacobians = [(rows, term.function.jacobian(v[rows], steps)) for term, rows, steps in parts]
    return lambda direction: joined([jacobian.apply(direction[rows]) for rows, jacobian in jacobians])
