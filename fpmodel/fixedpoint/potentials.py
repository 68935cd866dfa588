"""Operators whose fixed points are the minimisers of a convex function."""

from typing import NamedTuple

import cvxpy as cp

from ..frontend.trees import stand_in, substitute
from ..operators.base import Composition, Operator, Shape
from ..operators.combinations import Average, Relaxation
from ..operators.families import Family
from ..operators.proximal import GradientStep, Prox
from .resolution import membership


class Potential(NamedTuple):
    variable: cp.Variable
    cost: cp.Expression
    constraints: list[cp.Constraint]

    @property
    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.cost), self.constraints)


def potential(operator: Operator, shape: Shape) -> Potential | None:
    """For T = prox g ∘ (I − ∇φ), the problem "minimise g + φ", whose solutions are the fixed points.

    A prox is itself I − ∇φ, with its Moreau envelope for φ, and so is any mean or relaxation of such maps.
    """
    outer: Prox | None = None
    if isinstance(operator, Prox):
        outer, pending = operator, []
    elif isinstance(operator, Composition):
        if len(operator.parts) != 2 or not isinstance(operator.parts[0], Prox):
            return None
        outer, pending = operator.parts[0], [(1.0, operator.parts[1])]
    else:
        pending = [(1.0, operator)]
    x = stand_in(outer.variable) if outer else cp.Variable(shape)
    # Steps are small where gradients are steep; the stage should see the functions at their own size.
    terms, constraints, shortest = [cp.sum(0 * x)], [], 1.0
    if outer:
        terms.append(outer.step * substitute(outer.cost, {outer.variable.id: x}))
        constraints += membership(outer, x)
    while pending:
        weight, part = pending.pop()
        if isinstance(part, Average):
            pending += [(weight * share, piece) for share, piece in part.terms]
        elif isinstance(part, Relaxation):
            pending.append((weight * part.weight, part.inner))
        elif isinstance(part, Family):
            terms.append(weight * part.potential(x))
            shortest = min(shortest, part.weights.max())
        elif isinstance(part, GradientStep):
            terms.append(weight * part.step * substitute(part.cost, {part.variable.id: x}))
            shortest = min(shortest, part.step)
        elif isinstance(part, Prox):
            near = stand_in(part.variable)
            terms.append(weight * part.step * substitute(part.cost, {part.variable.id: near}))
            terms.append(weight / 2 * cp.sum_squares(x - near))
            constraints += membership(part, near)
        else:
            return None
    return Potential(x, cp.sum(terms) / shortest, constraints)
