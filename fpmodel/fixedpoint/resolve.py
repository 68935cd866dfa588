"""From fixed-point and bilevel constraints to ordinary ones, as far as the calculus allows."""

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.trees import dense, flat, is_linear
from ..linear.arrays import Array, largest, norm
from ..operators.base import BlackBox, Composition, Operator
from ..operators.combinations import Average
from ..operators.constraints import Argmin, FixedPoint, ImplicitConstraint
from ..operators.families import Family, Slabs
from ..operators.proximal import Projection, Prox
from .affine import SMALL, AffineModel
from .equilibria import Extragradient, gap_problem, joined_projections, monotone_part
from .faces import SOLVED, Solve, common_set, solution_set
from .gaps import Gaps, bare, factors
from .potentials import Potential, potential
from .probing import acts_affinely, behaves_affinely, expanding_part, require_nonexpansive
from .resolution import Applied, Opaque, Resolution, Unresolved, membership, small_entry
from .search import drift_evidence, find_fixed_point, firm_step, polished
from .spaces import FixedSpace, NoProjection, spanned, unmoved

_FEWER_ENTRIES = ("symmetric", "PSD", "NSD", "diag", "sparsity")
_NEEDS_IT = (
    "Such an operator may stand alone, among other affine ones, or as a step beside one projection or prox."
)


class Resolver:
    """`solve` runs the earlier stages.

    `affine` says what becomes of an affine black box: it is "applied" unless it is small, "written" out as a
    matrix if that can be done, or left "opaque". `given` is an operator to be applied as it is.
    """

    def __init__(
        self, solve: Solve, affine: str = "applied", given: Applied | None = None, keep_rows: bool = False
    ):
        self._solve, self._affine, self._given = solve, affine, given
        self._keep_rows = keep_rows  # for a named mapping, whose formula is meant for the stated rows
        self._out = Resolution()

    def resolve(self, constraints: list[cp.Constraint]) -> Resolution:
        """The ordinary constraints as they are, and what the others come to."""
        for constraint in constraints:
            if not isinstance(constraint, ImplicitConstraint):
                self._out.constraints.append(constraint)
                continue
            symbolic = isinstance(constraint, FixedPoint) and type(bare(constraint.operator)) is Projection
            self._out.symbolic &= symbolic or not constraint.parameters()
            before = len(self._out.constraints)
            if isinstance(constraint, Argmin):
                conclusion = self._argmin(constraint)
            else:
                assert isinstance(constraint, FixedPoint)
                conclusion = self._fixed_point(bare(constraint.operator), constraint.expression)
            self._out.conclusions.append((constraint, conclusion))
            self._out.parts.append((constraint, self._out.constraints[before:]))
        return self._out

    def _argmin(self, constraint: Argmin) -> str:
        affine = "opaque" if self._affine == "opaque" else "written"
        inner = Resolver(self._solve, affine).resolve(constraint.constraints)
        if inner.opaque:
            raise ModelError(
                f"{constraint.name()} has the black box {inner.opaque[0].operator} inside it, and the "
                "solutions of such a problem cannot be described. State that operator with project or prox."
            )
        variables = constraint.variables()
        cost = constraint.cost + sum(cp.sum(0 * x) for x in variables)
        solutions = solution_set(cost, inner.constraints, self._solve, self._keep_rows)
        if solutions.status.startswith("infeasible") and inner.computed:
            solutions = solution_set(cost, inner.loosened(), self._solve)
        self._out.accept(solutions, {x.id: x for x in variables}, f"The inner problem of {constraint.name()}")
        self._out.doubt = self._out.doubt or inner.doubt
        self._out.assumed += inner.assumed
        self._out.conclusions += inner.conclusions
        self._out.optima += [*inner.optima, (constraint, solutions.value)]
        return (
            f"an earlier stage finds the inner optimum, {solutions.value:.6g}, and the face that attains it"
        )

    def _fixed_point(self, operator: Operator, x: cp.Expression) -> str:
        if self._given is not None and operator is bare(self._given.space.model.operator):
            self._apply(self._given, x)
            return "the mapping that was given, which is only applied"
        if isinstance(operator, Projection):
            self._out.constraints += membership(operator, x)
            return "the set of the projection"
        if isinstance(operator, BlackBox) or acts_affinely(operator):
            return self._indivisible(operator, x)
        if expanding_part(operator, x.shape) is not None:
            if not (conclusion := self._equilibria(operator, x)):
                require_nonexpansive(operator, x.shape, _NEEDS_IT)
            return conclusion
        if operator.quasi:
            self._out.unproved = (
                f"The parts of {operator} have no common fixed point there. As one is only "
                "quasi-nonexpansive, nothing is known of other fixed points that the whole may have."
            )
            self._each_part(operator, x)
            return "a part is only quasi-nonexpansive, so the points that all the parts fix"
        return self._composite(operator, x)

    def _each_part(self, operator: Operator, x: cp.Expression) -> None:
        operator = bare(operator)
        parts = factors(operator) if isinstance(operator, Composition) else operator.pieces
        if isinstance(operator, Family):
            self._out.constraints += operator.within(x)
        elif isinstance(operator, Average) or len(parts) > 1:
            for part in parts:
                self._each_part(part, x)
        elif operator.quasi:
            self._indivisible(operator, x)
        else:
            self._fixed_point(operator, x)

    def _composite(self, operator: Operator, x: cp.Expression) -> str:
        only_sets = all(isinstance(leaf, Projection) for leaf in operator.leaves()) and operator.averaged
        # The origin is often on an axis of symmetry, from where even touching sets are met at once.
        step, start = firm_step(operator, x.shape), np.random.default_rng(0).standard_normal(x.size)
        explicit, problem = operator.is_explicit, potential(operator, x.shape)
        if only_sets and (conclusion := self._sets(operator, x, start, problem)):
            return conclusion
        if problem:
            self._minimisers(operator, problem, x)
            if only_sets:
                return "the sets do not meet; a stage finds their gaps, and the points that keep them"
            return "the minimisers of a convex function; an earlier stage finds the face that holds them"
        found = find_fixed_point(step, start, 1e-13 if explicit else 1e-9, 300 if explicit else 30)
        if not found.converged and (conclusion := self._equilibria(operator, x, boxes=False)):
            return conclusion
        found = find_fixed_point(step, found.point, 1e-13 if explicit else 1e-9, 2700 if explicit else 270)
        if found.residual <= 1e-9 * (1 + norm(found.point)) and (
            gaps := self._gaps(operator, x, found.point)
        ):
            return self._from_gaps(gaps, x)
        if explicit and (evidence := drift_evidence(step, found)):
            raise Unresolved(cp.INFEASIBLE, f"{operator} has no fixed point: {evidence}.")
        return f"iterating found no fixed point to start from, so {self._indivisible(operator, x)}"

    def _sets(self, operator: Operator, x: cp.Expression, start: Array, problem: Potential | None) -> str:
        """For projections alone. Nothing, if neither a common nor a fixed point is found."""
        pieces, gaps, quick = _pieces(operator), None, False
        if operator.is_explicit:
            # Iterating creeps among many half-spaces. Their faces have closed forms, so a point is enough.
            staged = problem if any(isinstance(piece, Family) for piece in pieces) else None
            many = staged and any(isinstance(piece, Slabs) and piece.weights.size > 20 for piece in pieces)
            found = find_fixed_point(firm_step(operator, x.shape), start, 1e-13, 30 if many else 300)
            start, quick = found.point, found.converged and found.steps <= 30
            gaps = self._gaps(operator, x, start) if found.converged else None
            if gaps is None and staged and self._solve(staged.problem) in SOLVED:
                gaps = self._gaps(operator, x, start := dense(staged.variable.value).ravel())
        # Slow progress is the mark of curved sets that only touch.
        is_plain = gaps and gaps.are_clear and (gaps.longest or quick or all(map(_is_polyhedral, pieces)))
        conclusion = "" if is_plain else self._meet(operator, x, start)
        return conclusion or (self._from_gaps(gaps, x) if gaps else "")

    def _gaps(self, operator: Operator, x: cp.Expression, near: Array) -> Gaps | None:
        """Unless the point cannot be made a fixed one, to the digits that its own size allows."""
        explicit = operator.is_explicit
        found = polished(firm_step(operator, x.shape), near, 400 if explicit else 20)
        gaps = Gaps(operator, found.point.reshape(x.shape))
        size = norm(found.point) + largest(gaps.lengths)
        return (
            gaps if found.residual <= (1e-11 if explicit else 1e-9) * size or found.residual < 1e-25 else None
        )

    def _from_gaps(self, gaps: Gaps, x: cp.Expression) -> str:
        before = len(self._out.opaque)
        for move in gaps.state(x, self._out, self._solve):
            if acts_affinely(move.part) and self._linear(
                AffineModel(move.part, x.shape).through(gaps.point.ravel()), x
            ):
                continue
            self._indivisible(gaps.as_black_box(move), x)
        boxes, count = len(self._out.opaque) - before, f"{gaps.lengths.size:,}"
        rest = f" ({boxes} of them kept as a black box)" if boxes else ""
        if not gaps.longest:
            return f"there is a point that all {count} parts fix, so their intersection{rest}"
        return (
            f"the {count} parts have no common fixed point; at a fixed point of the whole their gaps are up "
            f"to {gaps.longest:.4g}, and each part must keep its gap{rest}"
        )

    def _meet(self, operator: Operator, x: cp.Expression, near: Array) -> str:
        """Demand the intersection of the sets, if a stage finds a point in it."""
        pieces = _pieces(operator)

        def demands(point: cp.Expression) -> list[cp.Constraint]:
            parts = [membership(one, point) if isinstance(one, Prox) else one.within(point) for one in pieces]
            return [demand for part in parts for demand in part]

        offset, count = cp.Variable(x.shape), len(list(operator.leaves()))
        centre = near.reshape(x.shape) if largest(near) > 100 else np.zeros(x.shape)
        common = common_set(demands(centre + offset), self._solve)
        if common is False:
            return ""
        if common is True:
            self._out.constraints += demands(x)
            return f"the {count:,} sets have a common point, so their intersection"
        self._out.accept(common, {offset.id: x - centre}, "The intersection")
        return f"the {count:,} sets only touch; an earlier stage finds the face that they share"

    def _minimisers(self, operator: Operator, problem: Potential, x: cp.Expression) -> None:
        solutions = solution_set(problem.cost, problem.constraints, self._solve, self._keep_rows)
        subject = f"{operator} has no fixed point: the problem whose minimisers those are"
        if solutions.status == cp.USER_LIMIT:
            subject = f"The problem whose minimisers are the fixed points of {operator}"
        self._out.accept(solutions, {problem.variable.id: x}, subject)

    def _equilibria(self, operator: Operator, x: cp.Expression, boxes: bool = True) -> str:
        """For a prox and an affine step, in either order; otherwise nothing."""
        parts = joined_projections(operator.parts) if isinstance(operator, Composition) else []
        bent = [k for k, part in enumerate(parts) if not acts_affinely(part)]
        if len(bent) != 1 or len(parts) < 2:
            return ""
        # A rotation of the factors has the same fixed points, but for the affine ones that it moves.
        outer, after = parts[bent[0]], parts[: bent[0]]
        step = AffineModel(Composition([*parts[bent[0] + 1 :], *after]), x.shape)
        if not isinstance(outer, Prox) and not (boxes and outer.alpha <= 0.5 and not outer.quasi):
            return ""
        if after:
            inner = cp.Variable(x.shape, name="before the step")
            last = AffineModel(Composition(after), x.shape)
            if not last.write_out():
                return ""
            self._out.constraints.append(flat(x) == flat(inner) - last.matrix @ flat(inner) + last.offset)
            x = inner
        if not step.operator.is_affine:
            self._out.assumed.append((step, x))
        if isinstance(outer, Prox):
            self._minimisers(operator, gap_problem(outer, step), x)
            return "a monotone variational inequality; an earlier stage finds the face of its solutions"
        monotone_part(step)
        self._out.opaque.append(Opaque(Extragradient(outer, step), x))
        return (
            "a monotone variational inequality over a black box, known through the half-spaces that it gives"
        )

    def _indivisible(self, operator: Operator, x: cp.Expression) -> str:
        """An affine operator, or one that is known only by its values."""
        affine = acts_affinely(operator) or (
            (bool(operator.parts) or operator.quasi) and behaves_affinely(operator, x.shape)
        )
        if affine and (how := self._linear(AffineModel(operator, x.shape), x)):
            if operator.is_affine:
                return f"an affine operator, so {how}"
            return f"a black box that probing shows to be affine, so {how}, confirmed at the solution"
        require_nonexpansive(operator, x.shape, "Cuts need that.")
        self._out.opaque.append(Opaque(operator, x))
        return "a black box, known through the half-spaces that its values give"

    def _linear(self, model: AffineModel, x: cp.Expression) -> str:
        """State the fixed points of an affine operator, and say how; nothing if they cannot be stated."""
        stated = model.operator.is_affine
        if self._affine == "opaque" and not stated:
            return ""
        written = stated or model.size <= SMALL or self._affine == "written"
        how = self._equations(model, x) if written else ""
        how = how or self._matrix_free(model, x) or ("" if written else self._equations(model, x))
        if how and not stated:
            self._out.assumed.append((model, x))
        return how

    def _equations(self, model: AffineModel, x: cp.Expression) -> str:
        if not model.write_out():
            return ""
        if (equations := model.equations(x)) is None:
            raise contradiction(model)
        self._out.add_computed(equations, 0.0)
        self._out.doubt = self._out.doubt or model.doubt
        if model.is_nearly_singular:
            self._out.unproved = (
                f"{model.operator} leaves some direction almost fixed. If rounded data keeps it from being "
                "so, as when probabilities do not quite sum to 1, correct the data."
            )
        return "linear equations"

    def _matrix_free(self, model: AffineModel, x: cp.Expression) -> str:
        space = FixedSpace(model)
        try:
            if space.point is None:
                raise contradiction(model)
            basis, firm = space.basis, space.firm() if space.basis is None else None
        except NoProjection:
            return ""
        self._out.doubt = self._out.doubt or space.doubt
        if basis is not None:
            self._out.add_computed([spanned(x, space.point, basis)], small_entry(space.point))
            self._out.spaces.append((space, x))
            return f"an affine set of dimension {basis.shape[1]}, found by {space.how}"
        if firm is None:
            return ""
        self._apply(Applied(space, firm, cp.Variable(x.shape, name="fixed point")), x)
        return "linear equations that stay matrix-free"

    def _apply(self, applied: Applied, x: cp.Expression) -> None:
        if isinstance(x, cp.Variable) and not any(x.attributes[name] for name in _FEWER_ENTRIES):
            applied = applied._replace(variable=x)
        else:
            self._out.constraints.append(applied.variable == x)
        self._out.constraints.append(equation := unmoved(applied.variable, applied.firm))
        self._out.applied.append(applied._replace(equation=equation))
        self._out.spaces.append((applied.space, x))


def contradiction(model: AffineModel) -> Unresolved:
    advice = f"{model.operator} has no fixed point: the equations T(x) = x contradict one another."
    return Unresolved(cp.INFEASIBLE, advice)


def _is_polyhedral(piece: Operator) -> bool:
    return isinstance(piece, Slabs) or (
        isinstance(piece, Prox)
        and all(map(is_linear, piece.constraints))
        and not piece.variable.num_attributes
    )


def _pieces(operator: Operator) -> list:
    """The leaves, with families in place of their members."""
    return [leaf for piece in operator.pieces for leaf in _pieces(piece)] or [operator]
