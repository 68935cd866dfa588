"""Names the constraints that make a model infeasible."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np

from ..driver.driver import Limits
from ..driver.judge import Judge
from ..frontend.model import Model
from ..linear.arrays import Array, largest
from .attempts import Attempts, Setting
from .choose import Chooser, automatic_stages
from .framing import first_frame
from .scale import equilibrate
from .units import own_units

# Estimated seconds that may go into trying the model without each suspect.
PRUNING_SECONDS = 1.0
SECONDS_TO_READ_A_CONSTRAINT = 2e-4

_is_read = ContextVar("fpmodel_conflicts_are_read", default=True)


@contextmanager
def conflicts_unread() -> Iterator[None]:
    """For solves whose result nobody gets to see: pruning would often take longer than they do."""
    token = _is_read.set(False)
    try:
        yield
    finally:
        _is_read.reset(token)


def conflicting(
    model: Model, chooser: Chooser, certificate: tuple[Array, Array], deadline: float = math.inf
) -> list[Any]:
    """The constraints that the certificate uses, less any that the conflict turns out not to need.

    No trial starts that is not expected to end by the deadline, a reading of `time.perf_counter`.
    """
    suspects = _used(model, certificate)
    if not _is_read.get():
        return suspects
    expected = max(chooser.first.seconds + SECONDS_TO_READ_A_CONSTRAINT * len(suspects), 0.01)
    # A zero weight keeps the objective's domain, which may be party to the conflict.
    objective = type(model.problem.objective)(0 * model.problem.objective.expr)
    for suspect in suspects[: int(PRUNING_SECONDS / expected)]:
        others, began = (
            [constraint for constraint in suspects if constraint is not suspect],
            time.perf_counter(),
        )
        if began + expected > deadline:
            break
        if 0 < len(others) < len(suspects):
            suspects = _still_in_conflict(cp.Problem(objective, others), deadline) or suspects
            expected = time.perf_counter() - began
    return suspects


def _still_in_conflict(problem: Any, deadline: float) -> list[Any]:
    model = Model(problem)
    frame = first_frame(model.form)
    chooser = Chooser(frame.form, equilibrate(frame.form), None, None, {})
    steps = 60 if chooser.first.recipe.newton else 600
    limits = Limits(max_iter=steps, time_limit=max(deadline - time.perf_counter(), 0.0))
    setting = Setting(frame, Judge(frame.form, chooser.scaling), chooser.stages())
    outcome = Attempts(automatic_stages, limits).run(setting, None)
    return _used(model, outcome.certificate) if outcome.status == "infeasible" and outcome.certificate else []


def _used(model: Model, certificate: tuple[Array, Array]) -> list[Any]:
    """Those with a multiplier that counts, in the model's own units."""
    (y, bound_multipliers), (columns, rows, _) = certificate, own_units(model.form)
    floor = 1e-8 * max(largest(y * rows), largest(bound_multipliers * columns))
    duals = model.duals(
        y * (np.abs(y * rows) > floor), bound_multipliers * (np.abs(bound_multipliers * columns) > floor)
    )
    return [constraint for constraint in model.problem.constraints if np.any(duals.get(constraint.id, 0.0))]
