"""The plan that runs one of the papers' methods with diminishing steps."""

import math
import os
import warnings
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..driver.candidate import Residuals
from ..errors import ModelError
from ..frontend.publish import set_values
from ..frontend.trees import fingerprint
from ..linear.arrays import Array, joined, largest
from ..operators.oracles import NoProx
from ..plans.base import Plan, Settings
from ..plans.deadline import OutOfTime
from ..plans.result import Result
from ..plans.threads import one_blas_pool
from .describe import MeanOperator, rows
from .methods import Method, objection
from .probing import black_boxes, boxes_watched, fixed_points_in, require_nonexpansive
from .search import drift_evidence, find_fixed_point
from .stacking import Stacked
from .staged_plan import StagedPlan
from .watch import Watch, starting_value

_ROUGH = 1e-4  # the most that an inaccurate answer's residuals may be
_SLOW = "Diminishing steps gain digits slowly; without algorithm=, the model is solved with constant ones."


class MethodPlan(Plan):
    def __init__(self, problem: cp.Problem, algorithm: str, options: dict[str, Any], asked: bool = True):
        self.problem, self.algorithm, self._options, self._asked = problem, algorithm, options, asked
        self.mapping = MeanOperator(problem)
        self._values: tuple[bytes, ...] | None = None
        method = self._method(warm_start=True)
        for doubt in method.options.doubts:
            warnings.warn(f"{algorithm} may not converge: {doubt}.", stacklevel=5)

    @cached_property
    def applicable(self) -> list[str]:  # type: ignore[override]
        return StagedPlan(self.problem, None, None, None, {}).applicable

    def _method(self, warm_start: bool) -> Method:
        values = fingerprint(self.problem.parameters())
        if values != self._values:
            self._model = Stacked(self.problem)
            if reason := objection(self.algorithm, self._model):
                raise ModelError(
                    f"The algorithm '{self.algorithm}' does not fit this model: {reason}. "
                    f"These do: {', '.join(self.applicable)}."
                )
            self._values = values
        start = joined([starting_value(x).ravel() for x in self._model.variables])
        return Method(self.algorithm, self._model, self._options, start if warm_start else 0 * start)

    def __str__(self) -> str:
        method = self._method(warm_start=True)
        options = method.options
        why = " (as asked)" if self._asked else " (no fixed point is a few calls away, as cuts would need)"
        verdict = "; ".join(options.doubts) if options.doubts else ""
        return "\n".join(
            rows(
                "operators", [repr(operator)[1:-1] for operator in self._model.operators] or ["the identity"]
            )
            + rows("algorithm", [f"{self.algorithm}{why}, with diminishing steps", method.summary])
            + rows("step sizes", [", ".join(f"{name} = {value}" for name, value in options.chosen.items())])
            + rows("guarantee", [f"none: {verdict}" if verdict else method.guarantee])
        )

    def emit(self, path: str | os.PathLike[str]) -> None:
        raise ModelError(
            f"{self.algorithm} calls the model's operators, which a standalone program cannot. "
            "Compile without algorithm= to emit the resolved model."
        )

    def _default_limit(self) -> int:
        """A few seconds' worth of calls to operators."""
        calls = sum(operator.effort for operator in self._model.operators)
        boxes = sum(len(black_boxes(operator)) for operator in self._model.operators)
        return int(np.clip(200_000 // max(calls, boxes * self._model.z.size / 100, 1), 500, 20_000))

    def _run(self, settings: Settings) -> Result:
        with one_blas_pool():
            method = self._method(settings.warm_start)
            watch = Watch(self.problem, settings, self._default_limit())
            self._point, conflict = method.start, ""
            try:
                with boxes_watched(self.problem.constraints):
                    for one in fixed_points_in(self.problem.constraints):
                        if not one.operator.is_affine:
                            require_nonexpansive(
                                one.operator, one.expression.shape, f"{self.algorithm} needs that."
                            )
                    self._iterate(method, watch)
                    if watch.residuals.primal > max(watch.tol, 1e-6) and not watch.stopped:
                        conflict = self._conflict(method, self._point, watch.iterations)
            except NoProx as failure:
                return watch.result(failure.status, self.algorithm, str(failure))
            except OutOfTime:
                pass
            except KeyboardInterrupt:
                watch.stopped = "Interrupted."
        if conflict:
            return watch.result(cp.INFEASIBLE, self.algorithm, conflict)
        values, error = self._model.unpack(self._point), max(watch.residuals)
        if error <= watch.tol:
            return watch.result(cp.OPTIMAL, self.algorithm, values=values)
        status = cp.OPTIMAL_INACCURATE if error <= _ROUGH and not watch.stopped_by_user else cp.USER_LIMIT
        return watch.result(status, self.algorithm, f"{watch.why_stopped()} {self._shortfall(watch)}", values)

    def _iterate(self, method: Method, watch: Watch) -> None:
        """Leaves the last iterate in `_point`, however it ends."""
        points = method.iterate()
        while not watch.spent:
            point = next(points)
            if not largest(point) < 1e100:
                watch.stopped = "The iterates diverged: the steps are too long."
                watch.residuals = Residuals(math.inf, math.inf, math.inf)
                return
            self._point = point
            watch.iterations += 1
            if watch.iterations % method.check_every and not watch.spent:
                continue
            if watch.settings.callback is not None:
                set_values(self.problem, self._model.unpack(point))
            watch.report(*method.witness.judge(point, _ROUGH if watch.spent else watch.tol, watch.tol))
            if max(watch.residuals) <= watch.tol:
                return

    def _shortfall(self, watch: Watch) -> str:
        if not any(operator.quasi for operator in self._model.operators):
            return _SLOW
        moved = f"The operators still move this point by {watch.residuals.primal:.1e} of its size, and it"
        return f"{moved if watch.residuals.primal < math.inf else 'This point'} is not shown to be optimal."

    def _conflict(self, method: Method, point: Array, steps: int) -> str:
        """Evidence that the operators have no common fixed point, from a search much shorter than the run."""
        step, operators = method.witness.mean_step, self._model.operators
        if any(operator.quasi for operator in operators):
            return ""  # a denoiser is declared so with no proof, and these arguments would lean on it
        explicit = self._default_limit() > 2000
        found = find_fixed_point(step, point, 1e-12, 300 if explicit else min(30, steps // 4 + 2))
        if not found.converged and explicit and (evidence := drift_evidence(step, found)):
            return f"The constraints' mean operator has no fixed point: {evidence}."
        gap = max(largest(operator.apply(found.point) - found.point) for operator in operators)
        if gap > max(1e7 * found.residual, 1e-6 * (1 + largest(found.point))):
            return f"The constraints have no common point: one moves their best compromise by {gap:.3g}."
        return ""
