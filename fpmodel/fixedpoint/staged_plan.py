"""The plan that resolves fixed-point constraints in earlier stages, and solves what is left in the last."""

import copy
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp

from ..compiler.paper_mappings import Given
from ..errors import ModelError
from ..frontend.publish import SOLUTION_PRESENT, current_value, set_values
from ..frontend.trees import dense, fingerprint, variables_of
from ..linear.arrays import Array
from ..operators.base import Operator
from ..operators.constraints import ImplicitConstraint
from ..operators.inner import solve_closely
from ..operators.oracles import NoProx
from ..operators.vetting import brief
from ..plans.base import Plan, Settings
from ..plans.deadline import OutOfTime
from ..plans.form_plan import FormPlan
from ..plans.reference import values_kept
from ..plans.result import Result
from ..plans.threads import one_blas_pool
from .confirm import unmet
from .describe import MeanOperator, rows
from .faces import SOLVED
from .given import acted_on, vetted_mapping
from .methods import PAPER_METHODS, objection
from .probing import black_boxes, boxes_watched, fixed_points_in
from .resolution import Resolution, Unresolved
from .resolve import Resolver
from .splitting import CUTS, CutSplitting
from .stacking import Stacked
from .watch import Watch, dual_values

_STAGE_TOL = 1e-13
_LATE = "The time limit came first, before the last stage began."


@dataclass
class _Prepared:
    """The earlier stages' findings, for these values of the parameters."""

    values: tuple[bytes, ...]
    resolution: Resolution
    last: FormPlan | CutSplitting | Unresolved
    choices: dict[str, Any]  # for the last stage


class StagedPlan(Plan):
    """The earlier stages run when first needed, so that a solve's time limit covers them."""

    def __init__(
        self,
        problem: cp.Problem,
        algorithm: str | None,
        mapping: str | Operator | None,
        backend: str | None,
        options: Any,
    ):
        self.problem, self._forced, self._backend = problem, algorithm, backend
        self._given = mapping if isinstance(mapping, Operator) else None
        named = None if self._given else mapping
        self._choices = {"algorithm": algorithm, "mapping": named, "backend": backend, **options}
        self._is_directed = bool(algorithm or mapping or options) and algorithm != CUTS
        operators = [one.operator for one in fixed_points_in(problem.constraints)]
        self._has_boxes = self._given is not None or any(map(black_boxes, operators))
        # The other algorithms and mappings may need a matrix to factorise.
        applies = algorithm in (None, "fm-hsdm") and named is None and not (options and algorithm is None)
        self._affine = "opaque" if algorithm == CUTS else "applied" if applies else "written"
        self._prepared: _Prepared | None = None
        if self._is_directed or algorithm:
            self._ready()

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        last = self._ready().last
        return (
            last.algorithm
            if isinstance(last, FormPlan)
            else CUTS
            if isinstance(last, CutSplitting)
            else "none"
        )

    @property
    def mapping(self) -> Any:  # type: ignore[override]
        last = self._ready().last
        return last.mapping if isinstance(last, FormPlan) else MeanOperator(self.problem)

    @cached_property
    def applicable(self) -> list[str]:  # type: ignore[override]
        last = self._ready().last
        names = list(last.applicable) if isinstance(last, FormPlan) else []
        names += [CUTS] if self._has_boxes or isinstance(last, CutSplitting) else []
        try:
            model = Stacked(self.problem)
        except ModelError:
            return names
        return names + [name for name in PAPER_METHODS if not objection(name, model)]

    def __str__(self) -> str:
        prepared = self._ready()
        found = [f"{brief(constraint, 84)}: {text}" for constraint, text in prepared.resolution.conclusions]
        lines = rows("resolved", found)
        if isinstance(prepared.last, Unresolved):
            return "\n".join(lines + rows("status", [f"{prepared.last.status}. {prepared.last.advice}"]))
        if isinstance(prepared.last, FormPlan):
            return "\n".join([*lines, *rows("last stage", ["an ordinary model"]), str(prepared.last)])
        how = "in closed form" if prepared.last.oracle.is_explicit else "by an inner plan"
        return "\n".join(
            lines
            + rows("proxed", [f"the objective with the other constraints, {how}"])
            + rows("T", ["the black box where it acts as a projection; else the projection onto its cuts"])
            + rows("algorithm", [f"{CUTS}: Douglas–Rachford, with restarted Halpern steps"])
            + rows("step sizes", ["any positive step converges; it is rebalanced at restarts"])
            + rows("runners-up", ["hybrid descent and incremental methods: their steps must diminish"])
        )

    def emit(self, path: str | os.PathLike[str]) -> None:
        prepared = self._ready()
        if prepared.resolution.spaces and self._affine == "applied" and self._given is None:
            written = copy.copy(self)
            written._affine, written._prepared = "written", None
            return written.emit(path)
        if isinstance(prepared.last, Unresolved):
            raise ModelError(f"There is nothing to emit. {prepared.last.advice}")
        called = [box.operator for box in prepared.resolution.opaque]
        called += [one.space.model.operator for one in prepared.resolution.applied]
        if called or self._given or isinstance(prepared.last, CutSplitting):
            box = self._given or called[0]
            raise ModelError(f"Cannot emit: every step calls {box}, which a standalone program cannot hold.")
        if not prepared.resolution.symbolic:
            implicit = [one for one in self.problem.constraints if isinstance(one, ImplicitConstraint)]
            names = ", ".join({p.name(): None for one in implicit for p in one.parameters()})
            raise ModelError(
                f"Cannot emit: the earlier stages depend on {names}, and a program holds only the last. "
                "Make those parameters constants."
            )
        if (prepared.resolution.assumed or not prepared.resolution.exact) and not self._confirmed():
            raise ModelError(
                "Cannot emit: each answer to this model must be confirmed against its operators."
            )
        prepared.last.emit(path)

    def _confirmed(self) -> bool:
        """Whether the last stage has just one answer to give, and the stated constraints hold there."""
        if self.problem.parameters():
            return False
        trial = StagedPlan(cp.Problem(self.problem.objective, self.problem.constraints), None, None, None, {})
        with values_kept(self.problem):
            return trial.solve().status == cp.OPTIMAL and trial._affine != "opaque"

    def _ready(self) -> _Prepared:
        try:
            with one_blas_pool(), boxes_watched(self.problem.constraints):
                return self._prepare()
        except OutOfTime:
            return _Prepared((), Resolution(), Unresolved(cp.USER_LIMIT, _LATE), {})

    def _prepare(self) -> _Prepared:
        values, earlier = fingerprint(self.problem.parameters()), self._prepared
        if earlier and (
            earlier.values == values or (earlier.resolution.symbolic and earlier.resolution.conclusions)
        ):
            return earlier

        resolution = Resolution()
        last: FormPlan | CutSplitting | Unresolved
        choices = self._choices
        try:
            acted, shape = acted_on(self._given, self.problem) if self._given else ([], ())
            given = vetted_mapping(self._given, shape) if self._given else None
            resolver = Resolver(
                self._solve_stage,
                self._affine,
                None if acted else given,
                self._choices["mapping"] is not None,
            )
            resolution = resolver.resolve(self.problem.constraints)
            # The given operator goes first; without one, any that is matrix-free may serve as T.
            applied = sorted(resolution.applied, key=lambda one: given is None or one.firm is not given.firm)
            choices = dict(self._choices)
            if given and acted:
                choices["mapping"] = Given(given.firm, [x.id for x in acted])
            elif applied and self._affine == "applied":
                choices["mapping"] = Given(applied[0].firm, [applied[0].variable.id])
            resolution.symbolic &= not isinstance(choices["mapping"], Given)
            last = self._last_stage(resolution, choices)
        except Unresolved as failure:
            last = failure
        except NoProx as failure:
            last = Unresolved(failure.status, str(failure))
        prepared = _Prepared(values, resolution, last, choices)
        self._prepared = None if isinstance(last, Unresolved) and last.status == cp.USER_LIMIT else prepared
        return prepared

    def _solve_stage(self, stage: cp.Problem) -> str:
        """A forced algorithm goes first. If it does not fit or finish, the automatic choice takes over."""
        if self._forced and self._is_directed and not self._given:
            try:
                plan = FormPlan(stage, self._forced, None, self._backend)
            except ModelError:
                pass
            else:
                if max(solve_closely(plan, _STAGE_TOL, 3000).residuals) <= 1e-11:
                    return cp.OPTIMAL
        return solve_closely(FormPlan(stage, None, None, self._backend), _STAGE_TOL).status

    def _last_stage(self, resolution: Resolution, choices: dict[str, Any]) -> FormPlan | CutSplitting:
        objective, constraints = self.problem.objective, resolution.constraints
        held = {x.id for x in variables_of([objective, *constraints])}
        if free := [cp.sum(0 * x) for x in self.problem.variables() if x.id not in held]:
            objective = type(objective)(sum(free, objective.expr))
        if not resolution.opaque:
            if self._forced == CUTS:
                raise ModelError(f"The algorithm '{CUTS}' is for black boxes, and this model has none.")
            return FormPlan(cp.Problem(objective, constraints), **choices)
        if self._is_directed:
            if not self._forced and not choices["mapping"]:
                FormPlan(cp.Problem(objective, constraints), **self._choices)  # names a mistyped option
            asked = self._choices | ({"mapping": self._given} if self._given else {})
            given = [f"{key}={value!r}" for key, value in asked.items() if value is not None]
            fitting = StagedPlan(self.problem, None, None, None, {}).applicable
            raise ModelError(
                f"{', '.join(given)} does not fit this model: {resolution.opaque[0].operator} stays a "
                f"black box. These algorithms do: {', '.join(fitting)}."
            )
        cost = -objective.expr if isinstance(objective, cp.Maximize) else objective.expr
        return CutSplitting(cost, constraints, resolution.opaque)

    def _run(self, settings: Settings) -> Result:
        watch = Watch(self.problem, settings, 20_000)
        try:
            with one_blas_pool(), boxes_watched(self.problem.constraints):
                return self._stages(watch)
        except Unresolved as failure:
            return self._no_answer(watch, failure.status, failure.advice)
        except OutOfTime:
            advice = watch.why_stopped() if watch.iterations else _LATE
            return watch.result(cp.USER_LIMIT, watch.algorithm, advice)
        finally:
            if self._has_boxes:
                self._prepared = None  # a callable may change between solves

    def _no_answer(self, watch: Watch, status: str, advice: str) -> Result:
        if status == cp.INFEASIBLE and self._prepared and (caveat := self._caveat(self._prepared.resolution)):
            status, advice = cp.INFEASIBLE_INACCURATE, f"{advice} {caveat}"
        return watch.result(status, watch.algorithm, advice)

    @staticmethod
    def _caveat(resolution: Resolution) -> str:
        """Why the last stage may have no feasible point although the model has."""
        return resolution.unproved or resolution.doubt

    def _stages(self, watch: Watch) -> Result:
        prepared = self._prepare()
        resolution, last = prepared.resolution, prepared.last
        for constraint, optimum in resolution.optima:
            constraint.optimum = optimum
        if isinstance(last, Unresolved):
            raise last
        result = (
            self._ordinary(last, resolution, prepared.choices, watch)
            if isinstance(last, FormPlan)
            else self._cuts(last, resolution, watch)
        )
        if result.status in SOLVED and not all(
            model.holds_near(dense(x.value).ravel()) for model, x in resolution.assumed
        ):
            self._affine, self._prepared = "opaque", None
            return self._stages(watch)
        return result

    def _ordinary(
        self, plan: FormPlan, resolution: Resolution, choices: dict[str, Any], watch: Watch
    ) -> Result:
        settings = watch.settings
        try:
            result = plan.solve(*settings._replace(verbose=False))
        except OutOfTime:
            if isinstance(given := choices["mapping"], Given) and given.firm.latest is not None:
                set_values(plan.problem, plan.model.unpack(given.firm.latest))
                raise Unresolved(cp.USER_LIMIT, watch.why_stopped()) from None
            raise
        conflicts = {one.id for one in result.conflicts}
        if result.status.startswith("infeasible") and resolution.computed:
            # Thin slabs suit an interior method best.
            interior = not self._is_directed and "interior-point" in plan.applicable
            choices = choices | ({"algorithm": "interior-point"} if interior else {})
            plan = FormPlan(cp.Problem(plan.problem.objective, resolution.loosened()), **choices)
            result = plan.solve(*settings._replace(verbose=False))
        watch.iterations, watch.history, watch.algorithm = result.iterations, result.history, result.algorithm
        missed = unmet(self.problem, resolution, settings.tol) if result.status == cp.OPTIMAL else ""
        for tol in (1e-2 * settings.tol, 1e-4 * settings.tol):
            if not missed or tol < 1e-12:
                break
            # The operators measure in other units than the constraints that stand for them.
            left = None if settings.max_iter is None else max(settings.max_iter - watch.iterations, 0)
            result = plan.solve(tol, left)
            watch.iterations += result.iterations
            if result.status in SOLUTION_PRESENT and max(result.residuals) <= settings.tol:
                result.status, result.advice = cp.OPTIMAL, ""
            missed = unmet(self.problem, resolution, settings.tol) if result.status == cp.OPTIMAL else ""
        if result.status == cp.OPTIMAL and (doubt := resolution.doubt or missed):
            result.status, result.advice = cp.OPTIMAL_INACCURATE, doubt
        if result.status == cp.INFEASIBLE and (caveat := self._caveat(resolution)):
            result.status, result.advice = cp.INFEASIBLE_INACCURATE, f"{result.advice} {caveat}"
        watch.residuals = result.residuals
        ordinary = [one for one in self.problem.constraints if not isinstance(one, ImplicitConstraint)]
        duals = {one.id: dual_values(one) for one in ordinary}
        values: dict[int, Any] = {x.id: current_value(x) for x in self.problem.variables()}
        final = watch.result(result.status, result.algorithm, result.advice, values, duals)
        if result.conflicts:
            conflicts |= {whole.id for whole, parts in resolution.parts if conflicts & {c.id for c in parts}}
            final.conflicts = [one for one in self.problem.constraints if one.id in conflicts]
        return final

    def _cuts(self, splitting: CutSplitting, resolution: Resolution, watch: Watch) -> Result:
        try:
            status = splitting.run(watch)
        except Unresolved as failure:
            if failure.status != cp.INFEASIBLE or not resolution.computed:
                raise
            splitting = CutSplitting(splitting.cost, resolution.loosened(), resolution.opaque)
            status = splitting.run(watch)
        values: dict[int, Array] = splitting.oracle.solution()
        own = {one.id for one in self.problem.constraints}
        duals = {}
        if status in SOLVED and own & set(splitting.oracle.constraint_ids):
            with suppress(OutOfTime):
                copies = splitting.oracle.multipliers(watch.tol)
                duals = {key: dual_values(copy) for key, copy in copies.items()}
        advice = "" if status == cp.OPTIMAL else watch.why_stopped()
        if status == cp.OPTIMAL_INACCURATE and not watch.spent:
            advice = "The iterates came to rest, but the black box's precision limits the evidence."
        elif status == cp.USER_LIMIT and not watch.spent:
            advice = "The black box barely moves this point, yet no fixed point is near. It may have none."
        if status == cp.OPTIMAL:
            set_values(self.problem, values)
            advice = resolution.doubt or unmet(self.problem, resolution, watch.tol)
            status = cp.OPTIMAL_INACCURATE if advice else status
        return watch.result(
            status, CUTS, advice, {x.id: values[x.id] for x in self.problem.variables()}, duals
        )
