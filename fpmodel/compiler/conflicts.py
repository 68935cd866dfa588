"""Names the constraints that make a model infeasible."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..driver.candidate import Start
from ..driver.driver import Driver, Limits
from ..frontend.model import Model
from ..linear.arrays import Array, largest
from .choose import Chooser
from .scale import equilibrate

# Estimated seconds that may go into trying the model without each suspect.
PRUNING_SECONDS = 1.0


def conflicting(model: Model, chooser: Chooser, certificate: tuple[Array, Array]) -> list[Any]:
    """The constraints that the certificate uses, less any that the conflict turns out not to need."""
    suspects = _used(model, chooser, certificate)
    trials = int(PRUNING_SECONDS / max(chooser.first.seconds, 0.01))
    # A zero weight keeps the objective's domain, which may be party to the conflict.
    objective = type(model.problem.objective)(0 * model.problem.objective.expr)
    for suspect in suspects[:trials]:
        others = [constraint for constraint in suspects if constraint is not suspect]
        if 0 < len(others) < len(suspects):
            suspects = _still_in_conflict(cp.Problem(objective, others)) or suspects
    return suspects


def _still_in_conflict(problem: Any) -> list[Any]:
    model = Model(problem)
    chooser = Chooser(model.form, equilibrate(model.form), None, None, {})
    driver = Driver(model.form, chooser.scaling, Limits(max_iter=60 if chooser.first.recipe.newton else 600))
    outcome = driver.run(chooser.stages(), Start(np.zeros(model.form.size), None))
    return _used(model, chooser, outcome.certificate) if outcome.certificate else []


def _used(model: Model, chooser: Chooser, certificate: tuple[Array, Array]) -> list[Any]:
    """Those with a multiplier that counts, in equilibrated units."""
    (y, bound_multipliers), (columns, rows) = certificate, chooser.scaling
    floor = 1e-6 * max(largest(y / rows), largest(bound_multipliers * columns))
    duals = model.duals(
        y * (np.abs(y / rows) > floor), bound_multipliers * (np.abs(bound_multipliers * columns) > floor)
    )
    return [constraint for constraint in model.problem.constraints if np.any(duals.get(constraint.id, 0.0))]
