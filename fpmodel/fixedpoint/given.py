"""Vets an operator that is given as `mapping=`, and finds the variables that it acts on."""

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..linear.arrays import norm
from ..operators.base import Operator, Shape
from ..operators.constraints import FixedPoint
from .affine import AffineModel
from .gaps import bare
from .probing import behaves_affinely
from .resolution import Applied
from .resolve import contradiction
from .spaces import FixedSpace, NoProjection


def acted_on(operator: Operator, problem: cp.Problem) -> tuple[list[cp.Variable], Shape]:
    """The variables, and the shape of the operator's argument. None, if a `fixed_point` constraint says."""
    for one in problem.constraints:
        if isinstance(one, FixedPoint) and bare(one.operator) is bare(operator):
            return [], one.expression.shape
    variables = problem.variables()
    total = (sum(x.size for x in variables),)
    if len(variables) == 1 and operator.shape in (None, variables[0].shape):
        return variables, variables[0].shape
    own = {leaf.variable.id for leaf in operator.leaves() if hasattr(leaf, "variable")}
    fitting = [x for x in variables if x.shape == operator.shape]
    fitting = [x for x in fitting if x.id in own] or fitting
    if len(fitting) == 1:
        return fitting, fitting[0].shape
    if operator.shape in (None, total):
        return variables, total
    raise ModelError(
        f"The mapping {operator} acts on shape {operator.shape}, which is neither that of just one "
        f"variable nor {total}, that of all end to end. Say which with fixed_point(T, x)."
    )


def vetted_mapping(operator: Operator, shape: Shape) -> Applied:
    """Raises unless the operator is affine and firmly nonexpansive, as far as probing shows."""
    if not (operator.is_affine or behaves_affinely(operator, shape)):
        raise ModelError(
            f"A mapping must be affine, and {operator} is not. Use fixed_point(T, x) with no mapping."
        )
    model = AffineModel(operator, shape)
    space = FixedSpace(model, spectral=False)
    if not (space.top <= 1.05 and space.is_positive if space.is_symmetric else _looks_firm(model)):
        raise ModelError(
            f"A mapping must be firmly nonexpansive, and {operator} is not. If it is nonexpansive, "
            "relax(T, 0.5) is, and has the same fixed points."
        )
    # FM-HSDM needs symmetry, which the projection onto the fixed points has.
    space = space if space.is_symmetric else FixedSpace(model)
    try:
        if space.point is None:
            raise contradiction(model)
        firm = space.firm(as_it_is=space.is_symmetric)
    except NoProjection:
        firm = None
    if firm is None:
        raise ModelError(f"Iterating the mapping {operator} finds no fixed point: it is too ill-conditioned.")
    return Applied(space, firm, cp.Variable(shape, name="fixed point"))


def _looks_firm(model: AffineModel) -> bool:
    """Firm means ‖A v‖² ≤ ⟨v, A v⟩. Following the images finds the directions that A stretches most."""
    vector = np.random.default_rng(0).standard_normal(model.size)
    for _ in range(10):
        image = model.product(vector := vector / (norm(vector) or 1.0))
        if image @ image > vector @ image + 1e-9:
            return False
        vector = image
    return True
