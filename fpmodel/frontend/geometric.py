"""A geometric program as a convex one in its variables' logarithms, by cvxpy's reduction."""

import copy
from typing import Any

import numpy as np
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.eval_params import EvalParams

from .leaves import require_values, survey
from .naming import short_name
from .publish import unpack
from .refusals import NotGeometric


class InLogarithms:
    def __init__(self, problem: Any) -> None:
        self.problem, self._parameters = problem, survey(problem)
        require_values(self._parameters)
        if broken := [item for item in [problem.objective, *problem.constraints] if not item.is_dgp()]:
            name = short_name(broken[0].expr if broken[0] is problem.objective else broken[0])
            raise NotGeometric(
                f"Not log-log convex by the DGP rules: {name}. "
                "With gp=True, variables and parameters need pos=True, and constants must be positive."
            )
        self._keeps_parameters = not self._parameters or problem.is_dgp(dpp=True)
        self._reduce()

    def _reduce(self) -> None:
        self._reduction = Dgp2Dcp()
        self._chain = Chain(reductions=[EvalParams()] * (not self._keeps_parameters) + [self._reduction])
        self.convex, self._inverse = self._chain.apply(self.problem)

    def follow_parameters(self) -> None:
        """`convex` stays the same object where the DPP rules allow."""
        require_values(self._parameters)
        if self._keeps_parameters:
            self._reduction.update_parameters(self.problem)
        else:
            self._reduce()

    def publish(self) -> None:
        """Carry the convex problem's solution back."""
        with np.errstate(over="ignore"):
            unpack(self.problem, self._chain.invert(copy.copy(self.convex.solution), self._inverse))

    def stated(self, constraints: list[Any]) -> list[Any]:
        """The user's constraints behind these of the convex problem."""
        ids, twin = {constraint.id for constraint in constraints}, self._inverse[-1].cons_id_map
        return [constraint for constraint in self.problem.constraints if twin[constraint.id] in ids]
