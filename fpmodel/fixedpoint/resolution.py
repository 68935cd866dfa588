"""What fixed-point and bilevel constraints come to."""

from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..frontend.coordinates import Coordinates
from ..frontend.trees import declared, linear_excess, substitute
from ..linear.arrays import Array, joined, largest
from ..mappings.given import FirmMap
from ..operators.base import Operator
from ..operators.constraints import Argmin, ImplicitConstraint
from ..operators.proximal import Prox
from .affine import AffineModel
from .binding import row_lengths
from .faces import SOLVED, SolutionSet
from .spaces import FixedSpace


class Unresolved(Exception):
    """The model's status is settled, or given up on, before its last stage."""

    def __init__(self, status: str, advice: str):
        super().__init__(advice)
        self.status, self.advice = status, advice


class Opaque(NamedTuple):
    """A fixed-point constraint that stays one."""

    operator: Operator
    expression: cp.Expression


class Applied(NamedTuple):
    """A plain variable that is confined to the fixed points of a matrix-free map."""

    space: FixedSpace
    firm: FirmMap
    variable: cp.Variable
    equation: cp.Constraint | None = None


@dataclass
class Resolution:
    constraints: list[cp.Constraint] = field(default_factory=list)
    opaque: list[Opaque] = field(default_factory=list)
    applied: list[Applied] = field(default_factory=list)
    # Black boxes that were taken to be affine; that is to be confirmed at the solution.
    assumed: list[tuple[AffineModel, cp.Expression]] = field(default_factory=list)
    spaces: list[tuple[FixedSpace, cp.Expression]] = field(default_factory=list)  # found by iterating
    conclusions: list[tuple[ImplicitConstraint, str]] = field(default_factory=list)
    parts: list[tuple[ImplicitConstraint, list[cp.Constraint]]] = field(default_factory=list)
    optima: list[tuple[Argmin, float]] = field(default_factory=list)
    # The constraints whose constants an earlier stage computed, each with a length typical of that stage.
    computed: dict[int, float] = field(default_factory=dict)
    doubt: str = ""  # why the constraints may describe the set only roughly
    unproved: str = ""  # why they may describe nothing, although the set is not empty
    symbolic: bool = True  # True while the constraints hold for any values of the parameters

    @property
    def exact(self) -> bool:
        return not self.doubt

    def add_computed(self, constraints: list[cp.Constraint], length: float) -> None:
        self.constraints += constraints
        self.computed |= {one.id: length for one in constraints}

    def accept(
        self, solutions: SolutionSet, expressions: dict[int, cp.Expression], subject: str, length: float = 0.0
    ) -> None:
        """Confine the expressions, which stand for the variables with these ids, to the solutions."""
        if solutions.status == cp.USER_LIMIT:
            raise Unresolved(cp.USER_LIMIT, f"{subject} was not solved within the limits.")
        if solutions.status not in SOLVED:
            status = cp.INFEASIBLE_INACCURATE if "inaccurate" in solutions.status else cp.INFEASIBLE
            raise Unresolved(status, f"{subject} is {solutions.status.split('_')[0]}, so it has no solution.")
        faces = [one.set_label("a face found earlier") for one in solutions.on(expressions)]
        self.add_computed(faces, length or small_entry(joined([v.ravel() for v in solutions.point.values()])))
        self.doubt = self.doubt or solutions.doubt

    def loosened(self) -> list[cp.Constraint]:
        """The constraints, with room for the errors by which separate stages may contradict one another."""
        constraints = []
        for one in self.constraints:
            if (
                one.id in self.computed
                and (excess := linear_excess(one)) is not None
                and one.expr.is_affine()
            ):
                slopes, offsets = row_lengths(Coordinates(one.variables()), one.expr)
                room = 1e-12 * np.abs(offsets) + 1e-9 * self.computed[one.id] * slopes
                one = (excess <= room.reshape(one.shape)).set_label(one.label)
            constraints.append(one)
        return constraints


def small_entry(point: Array) -> float:
    """The size of the smaller entries that are more than rounding; 1 where there are none."""
    sizes = np.abs(point)
    sizes = sizes[sizes > max(1e-10 * largest(sizes), 1e-11)]
    return float(np.quantile(sizes, 0.25, method="lower")) if sizes.size else 1.0


def membership(operator: Prox, x: cp.Expression) -> list[cp.Constraint]:
    """x lies in the operator's set."""
    constraints = [substitute(constraint, {operator.variable.id: x}) for constraint in operator.constraints]
    return constraints if x is operator.variable else constraints + declared(operator.variable, x)
