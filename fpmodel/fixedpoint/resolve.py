"""From fixed-point and bilevel constraints to ordinary ones, as far as the calculus allows.

Two fixed points of T stay the same distance apart, so every averaged operator inside T moves both by the
same vector. One fixed point therefore describes them all: each part of T must move its argument just as it
does at that point. Where no part moves it, Fix(T) is the intersection of the parts' fixed-point sets.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.trees import declared, linear_excess, stand_in, substitute
from ..linear.arrays import Array, largest, norm
from ..operators.base import BlackBox, Composition, Operator
from ..operators.combinations import Average, Relaxation
from ..operators.constraints import Argmin, FixedPoint, ImplicitConstraint
from ..operators.proximal import GradientStep, Projection, Prox
from .affine import AffineModel, probed_model, stated_model
from .faces import SOLVED, SolutionSet, Solve, slope_set, solution_set, touching_set
from .search import Found, drift_evidence, find_fixed_point, firm_step

_NO_GAP = 1e-8  # relative to the fixed point


class Unresolved(Exception):
    """The model's status is settled, or given up on, before its last stage."""

    def __init__(self, status: str, advice: str):
        super().__init__(advice)
        self.status, self.advice = status, advice


class Opaque(NamedTuple):
    """A fixed-point constraint that stays one."""

    operator: Operator
    expression: cp.Expression


@dataclass
class Resolution:
    constraints: list[cp.Constraint] = field(default_factory=list)
    opaque: list[Opaque] = field(default_factory=list)
    # Black boxes that were taken to be affine; that is to be confirmed at the solution.
    assumed: list[tuple[AffineModel, cp.Expression]] = field(default_factory=list)
    conclusions: list[tuple[ImplicitConstraint, str]] = field(default_factory=list)
    parts: list[tuple[ImplicitConstraint, list[cp.Constraint]]] = field(default_factory=list)
    optima: list[tuple[Argmin, float]] = field(default_factory=list)
    # The constraints whose constants an earlier stage computed, each with the error that those may carry.
    computed: dict[int, float] = field(default_factory=dict)
    exact: bool = True
    symbolic: bool = True  # True while the constraints hold for any values of the parameters

    def loosened(self) -> list[cp.Constraint]:
        """The constraints, with room for the errors by which separate stages may contradict one another."""
        constraints = []
        for one in self.constraints:
            if one.id in self.computed and (excess := linear_excess(one)) is not None:
                one = (excess <= self.computed[one.id]).set_label(one.label)
            constraints.append(one)
        return constraints


class _Displaced(Operator):
    """Fixes the x for which `inner` moves x + shift by −move."""

    def __init__(self, inner: Operator, shift: Array, move: Array):
        self.parts, self.shift, self.move, self.shape = (inner,), shift, move, move.shape

    def __str__(self) -> str:
        return f"{self.parts[0]} + its gap"

    @property
    def alpha(self) -> float:
        return self.parts[0].alpha

    def apply(self, point: Array) -> Array:
        return self.parts[0].apply(point + self.shift) - self.shift + self.move


class Resolver:
    """`solve` runs the earlier stages."""

    def __init__(self, solve: Solve, probe: bool = True):
        self._solve, self._probe = solve, probe
        self._out = Resolution()

    def resolve(self, constraints: list[cp.Constraint]) -> Resolution:
        """The ordinary constraints as they are, and what the others come to."""
        for constraint in constraints:
            if not isinstance(constraint, ImplicitConstraint):
                self._out.constraints.append(constraint)
                continue
            symbolic = isinstance(constraint, FixedPoint) and type(_bare(constraint.operator)) is Projection
            self._out.symbolic &= symbolic or not constraint.parameters()
            before = len(self._out.constraints)
            if isinstance(constraint, Argmin):
                conclusion = self._argmin(constraint)
            else:
                assert isinstance(constraint, FixedPoint)
                conclusion = self._fixed_point(_bare(constraint.operator), constraint.expression)
            self._out.conclusions.append((constraint, conclusion))
            self._out.parts.append((constraint, self._out.constraints[before:]))
        return self._out

    def _argmin(self, constraint: Argmin) -> str:
        inner = Resolver(self._solve, self._probe).resolve(constraint.constraints)
        if inner.opaque:
            raise ModelError(
                f"{constraint.name()} has the black box {inner.opaque[0].operator} inside it, and the "
                "solutions of such a problem cannot be described. State that operator with project or prox."
            )
        variables = constraint.variables()
        cost = constraint.cost + sum(cp.sum(0 * x) for x in variables)
        solutions = solution_set(cost, inner.constraints, self._solve)
        if solutions.status == cp.INFEASIBLE and inner.computed:
            solutions = solution_set(cost, inner.loosened(), self._solve)
        self._accept(solutions, {x.id: x for x in variables}, f"The inner problem of {constraint.name()}")
        self._out.exact &= inner.exact
        self._out.assumed += inner.assumed
        self._out.conclusions += inner.conclusions
        self._out.optima += [*inner.optima, (constraint, solutions.value)]
        return (
            f"an earlier stage finds the inner optimum, {solutions.value:.6g}, and the face that attains it"
        )

    def _accept(self, solutions: SolutionSet, expressions: dict[int, cp.Expression], subject: str) -> None:
        if solutions.status == cp.USER_LIMIT:
            raise Unresolved(cp.USER_LIMIT, f"{subject} was not solved within the limits.")
        if solutions.status not in SOLVED:
            status = cp.INFEASIBLE_INACCURATE if "inaccurate" in solutions.status else cp.INFEASIBLE
            raise Unresolved(status, f"{subject} is {solutions.status.split('_')[0]}, so it has no solution.")
        faces = [one.set_label("a face found earlier") for one in solutions.on(expressions)]
        self._add_computed(faces, max(largest(value.ravel()) for value in solutions.point.values()))
        self._out.exact &= solutions.exact

    def _add_computed(self, constraints: list[cp.Constraint], size: float) -> None:
        self._out.constraints += constraints
        self._out.computed |= {one.id: _NO_GAP * (1 + size) for one in constraints}

    def _fixed_point(self, operator: Operator, x: cp.Expression) -> str:
        if isinstance(operator, Projection):
            self._out.constraints += _membership(operator, x)
            return "the set of the projection"
        if model := stated_model(operator, x.shape):
            self._equations(model, x)
            return "an affine operator, so linear equations"
        if isinstance(operator, BlackBox):
            return self._black_box(operator, x)
        leaves = list(operator.leaves())
        sets = [leaf for leaf in leaves if isinstance(leaf, Projection)]
        only_sets = len(sets) == len(leaves) and operator.averaged is not None
        # The origin is often on an axis of symmetry, from where even touching sets are met at once.
        step, start = firm_step(operator, x.shape), np.random.default_rng(0).standard_normal(x.size)
        explicit = all(leaf.oracle.is_explicit for leaf in leaves if isinstance(leaf, Prox))
        found = find_fixed_point(step, start, 1e-13, 300) if only_sets and explicit else None
        # Slow progress is the mark of sets that barely meet, or barely miss.
        if only_sets and (found is None or found.steps > 30) and (conclusion := self._meet(sets, x)):
            return conclusion
        if found and found.converged:
            return self._from_point(operator, x, found)
        if potential := _potential(operator, x.shape):
            variable, cost, constraints = potential
            solutions = solution_set(cost, constraints, self._solve)
            subject = f"{operator} has no fixed point: the problem whose minimisers those are"
            if solutions.status == cp.USER_LIMIT:
                subject = f"The problem whose minimisers are the fixed points of {operator}"
            self._accept(solutions, {variable.id: x}, subject)
            if only_sets:
                return "the sets do not meet; a stage finds their gaps, and the points that keep them"
            return "the minimisers of a convex function; an earlier stage finds the face that holds them"
        found = find_fixed_point(step, start, 1e-13 if explicit else 1e-9, 3000 if explicit else 300)
        if found.residual <= (1e-11 if explicit else 1e-9) * (1 + norm(found.point)):
            return self._from_point(operator, x, found)
        if explicit and (evidence := drift_evidence(step, found)):
            raise Unresolved(cp.INFEASIBLE, f"{operator} has no fixed point: {evidence}.")
        return f"iterating found no fixed point to start from, so {self._black_box(operator, x)}"

    def _meet(self, sets: list[Projection], x: cp.Expression) -> str:
        """Demand the intersection, if a stage finds a point in it."""
        point = cp.Variable(x.shape)
        demands = [demand for leaf in sets for demand in _membership(leaf, point)]
        common = touching_set(demands, self._solve)
        if common.status != cp.OPTIMAL:
            return ""
        slight = 0.1 * _NO_GAP * (1 + norm(common.point[point.id].ravel()))
        if common.value > slight:
            return ""
        if common.value > -slight and common.exact:
            self._accept(common, {point.id: x}, "The intersection")
            return f"the {len(sets)} sets only touch; an earlier stage finds the face that they share"
        self._out.constraints += [demand for leaf in sets for demand in _membership(leaf, x)]
        return f"the {len(sets)} sets have a common point, so their intersection"

    def _equations(self, model: AffineModel, x: cp.Expression) -> None:
        equations = model.equations(x)
        if equations is None:
            advice = f"{model.operator} has no fixed point: the equations T(x) = x contradict one another."
            raise Unresolved(cp.INFEASIBLE, advice)
        self._add_computed(equations, largest(model.offset))

    def _black_box(self, operator: Operator, x: cp.Expression) -> str:
        if self._probe and (model := probed_model(operator, x.shape)):
            self._equations(model, x)
            self._out.assumed.append((model, x))
            return (
                "a black box that probing shows to be affine, so linear equations, confirmed at the solution"
            )
        self._out.opaque.append(Opaque(operator, x))
        return "a black box, known through the half-spaces that its values give"

    def _from_point(self, operator: Operator, x: cp.Expression, found: Found) -> str:
        before = len(self._out.opaque)
        point = found.point.reshape(x.shape)
        gaps = self._same_moves(operator, point, _Anchor(x, point))
        boxes = len(self._out.opaque) - before
        rest = f" ({boxes} of them kept as a black box)" if boxes else ""
        if not any(gaps):
            return f"iterating finds a point that all {len(gaps)} parts fix, so their intersection{rest}"
        return (
            f"the {len(gaps)} parts have no common fixed point; iterating finds their gaps, up to "
            f"{max(gaps):.4g}, and each part must keep its gap{rest}"
        )

    def _same_moves(self, operator: Operator, point: Array, anchor: "_Anchor") -> list[float]:
        """Demand that the operator moves its argument as it moves `point`. Gives the lengths of the gaps."""
        operator = _bare(operator)
        is_affine = operator.image(anchor.x) is not None
        if isinstance(operator, Average) and not is_affine:
            return [gap for part in operator.parts for gap in self._same_moves(part, point, anchor)]
        if isinstance(operator, Composition) and not is_affine and len(factors := _factors(operator)) > 1:
            gaps = []
            for factor in reversed(factors):
                gaps += self._same_moves(factor, point, anchor)
                point = factor.apply(point)
            return gaps
        image = operator.apply(point)
        move = point - image
        gap = 0.0 if anchor.negligible(move) else norm(move.ravel())
        if isinstance(operator, Projection) and not gap:
            shifted = anchor.at(image)
            if shifted is anchor.x:
                self._out.constraints += _membership(operator, shifted)
            else:
                self._add_computed(_membership(operator, shifted), largest(image.ravel()))
        elif isinstance(operator, Prox | GradientStep):
            constraints, at = (operator.constraints, image) if isinstance(operator, Prox) else ([], point)
            x = operator.variable if isinstance(operator, Prox) else cp.Variable(point.shape)
            cost = substitute(operator.cost, {operator.variable.id: x})
            solutions = slope_set(cost, constraints, x, at, move / operator.step, self._solve)
            if solutions.status not in SOLVED:
                raise Unresolved(cp.USER_LIMIT, f"The face of {operator} that its gap exposes was not found.")
            self._accept(solutions, {x.id: anchor.x + (solutions.point[x.id] - anchor.point)}, str(operator))
        elif model := stated_model(operator, point.shape):
            model.offset = model.matrix @ anchor.point.ravel()
            self._equations(model, anchor.x)
        else:
            shift = point - anchor.point
            in_place = not gap and anchor.negligible(shift)
            self._black_box(operator if in_place else _Displaced(operator, shift, move), anchor.x)
        return [gap]


class _Anchor(NamedTuple):
    """The constrained expression, and one value of it that is a fixed point."""

    x: cp.Expression
    point: Array

    def negligible(self, move: Array) -> bool:
        return norm(move.ravel()) <= _NO_GAP * (1 + norm(self.point.ravel()))

    def at(self, value: Array) -> cp.Expression:
        """The shift of x that has this value where x has the anchor's."""
        return self.x if self.negligible(value - self.point) else self.x + (value - self.point)


def _bare(operator: Operator) -> Operator:
    while isinstance(operator, Relaxation):
        operator = operator.inner
    return operator


def _factors(composition: Composition) -> list[Operator]:
    """The factors, of which one at most is not averaged: two such can undo each other's moves."""
    parts = list(composition.parts)
    loose = [k for k, part in enumerate(parts) if not part.averaged]
    if len(loose) < 2:
        return parts
    return [*parts[: loose[0]], Composition(parts[loose[0] : loose[-1] + 1]), *parts[loose[-1] + 1 :]]


def _membership(operator: Prox, x: cp.Expression) -> list[cp.Constraint]:
    """x lies in the operator's set."""
    constraints = [substitute(constraint, {operator.variable.id: x}) for constraint in operator.constraints]
    return constraints if x is operator.variable else constraints + declared(operator.variable, x)


def _potential(
    operator: Operator, shape: tuple[int, ...]
) -> tuple[cp.Variable, cp.Expression, list[cp.Constraint]] | None:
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
    terms, constraints = [cp.sum(0 * x)], []
    if outer:
        terms.append(outer.step * substitute(outer.cost, {outer.variable.id: x}))
        constraints += _membership(outer, x)
    while pending:
        weight, part = pending.pop()
        if isinstance(part, Average):
            pending += [(weight * share, one) for share, one in zip(part.weights, part.parts, strict=True)]
        elif isinstance(part, Relaxation):
            pending.append((weight * part.weight, part.inner))
        elif isinstance(part, GradientStep):
            terms.append(weight * part.step * substitute(part.cost, {part.variable.id: x}))
        elif isinstance(part, Prox):
            near = stand_in(part.variable)
            terms.append(weight * part.step * substitute(part.cost, {part.variable.id: near}))
            terms.append(weight / 2 * cp.sum_squares(x - near))
            constraints += _membership(part, near)
        else:
            return None
    # Steps are small where gradients are steep; the stage should see the functions at their own size.
    steps = [leaf.step for leaf in operator.leaves() if isinstance(leaf, GradientStep)]
    return x, cp.sum(terms) / min([1.0, *steps]), constraints
