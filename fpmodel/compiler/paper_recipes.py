"""The papers' algorithms that run only when named, and the papers' variants of FM-HSDM."""

from collections.abc import Mapping as Table
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from ..algorithms.papers.averaged_admm import AveragedAdmm
from ..algorithms.papers.averaged_forward_backward import AveragedForwardBackward
from ..algorithms.papers.averaged_primal_dual import AveragedPrimalDual
from ..algorithms.papers.fm_hsdm_iii import FejerMonotoneThird
from ..algorithms.papers.on_operator import OnOperator
from ..algorithms.papers.polar_proximal import as_gauge_model, polar_algorithm
from ..algorithms.papers.restated import OnRestatedForm, Restating
from ..algorithms.splitting.fm_hsdm import FejerMonotone
from ..driver.candidate import Scaling
from ..errors import ModelError
from ..form.form import Form
from ..form.split import Split, split_form
from ..frontend.model import Model
from ..functions.sets import Zero
from ..linear.arrays import Array
from ..linear.maps import Gather
from ..mappings.base import AffineSet, Mapping
from ..mappings.closed_form import Consensus, Identity
from ..mappings.diagonal import AveragedProjections, Landweber
from ..mappings.given import GivenMapping
from .catalogue import RECIPES, FejerMonotoneRecipe, Recipe
from .given_averages import Averages
from .option_values import choice, number, numbers, positive_array
from .paper_mappings import Given

METRICS = ("diagonal", "identity")
AVERAGES = ("hessian", "newton", "scalar")


def _names(split: Split, places: list[int]) -> str:
    return ", ".join(dict.fromkeys(term.function.name for term in split.terms(places)))


def _bounded(form: Form) -> Array:
    return np.isfinite(form.lower) | np.isfinite(form.upper)


class PaperRecipe(Recipe):
    """A recipe that may split the Form in its own way, and read the model that the Form came from."""

    def __init__(self, form: Form | None = None, model: Model | None = None) -> None:
        """The chooser makes a copy for each Form. It notes how the algorithm was made, for `emit`."""
        self.stated, self.model = form, model
        self.restating: Restating | None = None
        self.arguments: dict[str, Any] = {}

    def for_model(self, form: Form, model: Any) -> Recipe:
        return type(self)(form, model)

    def restated(self, form: Form, settings: dict[str, Any], mapping: str | None) -> Restating | None:
        """None leaves the split to `gradients`."""
        return None

    def own_split(
        self, form: Form, scaling: Scaling, settings: dict[str, Any], mapping: str | None
    ) -> tuple[Split, AffineSet] | None:
        self.restating = self.restated(form, settings, mapping)
        if self.restating is None:
            return None
        split = self.restating.split(form)
        return split, self.affine_set(split, self.restating.scaling(split, scaling))

    def for_stated_form(self, method: Any) -> Any:
        restated = self.stated is not None and method.split.form is not self.stated
        return OnRestatedForm(method, self.stated) if restated and self.stated else method

    def step_cost(self, algorithm: Any, form: Form) -> float:
        return super().step_cost(_unwrapped(algorithm), form)


def _unwrapped(algorithm: Any) -> Any:
    return algorithm.inner if isinstance(algorithm, OnRestatedForm) else algorithm


class FejerVariantsRecipe(PaperRecipe, FejerMonotoneRecipe):
    settings: ClassVar[Any] = (*FejerMonotoneRecipe.settings, "smooth", "metric")
    kind: ClassVar[Any] = FejerMonotone

    def own_split(
        self, form: Form, scaling: Scaling, settings: dict[str, Any], mapping: Any
    ) -> tuple[Split, AffineSet] | None:
        if not isinstance(mapping, Given) or self.kind is not FejerMonotone:
            return super().own_split(form, scaling, settings, mapping)
        if settings.get("metric", "identity") != "identity":
            raise ModelError(f"With an operator for T, {self.name} works in the metric 'identity' only.")
        assert self.model is not None
        restating = self.restated(form, settings, None) or Restating("lipschitz")
        split = restating._replace(lifted_bounds="pinning").split(form)
        return split, mapping.affine_set(split, self.model)

    def restated(self, form: Form, settings: dict[str, Any], mapping: str | None) -> Restating | None:
        smooth = choice(self.name, "smooth", settings.get("smooth", "coupled"), ("coupled", "all", "none"))
        metric = choice(self.name, "metric", settings.get("metric", "diagonal"), METRICS)
        if (smooth, metric, mapping) == ("coupled", "diagonal", None):
            return None
        if smooth == "none" and form.quadratic:
            raise ModelError(f"{self.name} needs a gradient for quad_form; smooth='none' suits sum_squares.")
        restating = Restating(
            "none" if smooth == "none" else "lipschitz", "none", smooth == "all", metric == "identity"
        )
        if mapping in (None, "identity") or split_form(form, restating.gradients).lifted:
            return restating
        # A T needs an affine set to act on.
        pins = (form.lower == form.upper).any()
        return restating._replace(lifted_bounds="pinning") if pins else restating._replace(gradients="none")

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        given = {key: value for key, value in settings.items() if key not in ("smooth", "metric")}
        if "alpha" in given:
            given["alpha"] = number(self.name, "alpha", given["alpha"], "[0.5, 1)")
        if "step_size" in given:
            given["step_size"] = number(self.name, "step_size", given["step_size"])
        if not isinstance(given.get("accelerate", True), bool):
            raise ModelError(f"{self.name} needs True or False for accelerate, not {given['accelerate']!r}.")
        self.arguments = given
        is_given = isinstance(mapping, GivenMapping)
        method = (OnOperator if is_given else self.kind)(split, mapping, memory, **given)
        plain: Any = method.plain if is_given else method
        if plain.fixed_step is not None and not plain.fixed_step < plain.step_limit:
            limit = f"{plain.step_rule} = {plain.step_limit:.6g}"
            raise ModelError(f"{self.name} needs 0 < step_size < {limit} here, not {plain.fixed_step}.")
        return self.for_stated_form(method)


class FejerThirdRecipe(FejerVariantsRecipe):
    name, kind = "fm-hsdm-iii", FejerMonotoneThird
    settings = ("alpha", "step_size", "metric")

    def restated(self, form: Form, settings: dict[str, Any], mapping: str | None) -> Restating:
        metric = choice(self.name, "metric", settings.get("metric", "diagonal"), METRICS)
        return Restating("lipschitz", "pinning", smooth_diagonal=True, euclidean=metric == "identity")

    def objection(self, split: Split) -> str | None:
        rough = split.direct + [k for k in split.lifted if not isinstance(split.form.terms[k].function, Zero)]
        found = ", ".join(filter(None, [_names(split, rough), "bounds" * bool(_bounded(split.form).any())]))
        return (
            f"it takes only Lipschitz gradients and equalities, and there is more ({found})"
            if found
            else None
        )


def _has_own_average(settings: dict[str, Any]) -> bool:
    return not isinstance(settings.get("average", ""), str)


def _metric_setting(settings: dict[str, Any]) -> Any:
    """A given Λ must commute with the metric."""
    return settings.get("metric", "identity" if _has_own_average(settings) else "diagonal")


class AveragedRecipe(PaperRecipe):
    gradients = "lipschitz"
    settings: ClassVar[tuple[str, ...]] = ("average", "epsilon", "relaxation", "step_size", "metric")
    kind: ClassVar[Any]
    takes: ClassVar[list[type[Mapping]]]

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind in self.takes else f"{self.name} has a diagonal metric in place of any other T"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return self.takes

    def _metric(self, given: Any, split: Split) -> str | Array:
        if isinstance(given, str):
            return choice(self.name, "metric", given, METRICS)
        assert self.model is not None
        variables = {variable.id: variable for variable in self.model.real_problem.variables()}
        if not isinstance(given, Table):
            if len(variables) != 1:
                raise ModelError(f"With several variables, {self.name} needs a metric {{variable: array}}.")
            given = {next(iter(variables.values())): given}
        metric = np.ones(split.form.size)
        for variable, value in given.items():
            if not isinstance(variable, cp.Variable) or variable.id not in variables:
                raise ModelError(
                    f"The metric of {self.name} names {variable!r}, no real variable of the model."
                )
            self.model.slots[variable.id].write(
                metric, positive_array(self.name, "metric", value, variable.shape)
            )
        return metric

    def _vetted(self, settings: dict[str, Any]) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for key, value in settings.items():
            if key == "average":
                given[key] = (
                    "given" if _has_own_average(settings) else choice(self.name, key, value, AVERAGES)
                )
            elif key in ("step_size", "dual_step", "penalty"):
                given["dual_step" if key == "penalty" else key] = numbers(self.name, key, value)
            elif key != "metric":
                given[key] = number(self.name, key, value, "(0, inf)" if key == "epsilon" else "(0, 1]")
        average = given.get("average", "hessian")
        unused = {
            "newton": ("epsilon", "relaxation", "dual_relaxation"),
            "scalar": ("epsilon",),
            "given": ("epsilon",),
        }
        for key in given.keys() & unused.get(average, ()):
            raise ModelError(f"The option {key} of {self.name} has no part in average='{average}'.")
        return given

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        metric = _metric_setting(settings)
        listed = isinstance(metric, list | tuple) and len(metric) > 0
        several = listed and all(isinstance(one, str | Table | np.ndarray) for one in metric)
        metrics = [self._metric(one, split) for one in (metric if several else [metric])]
        self.arguments = {"metrics": metrics, **self._vetted(settings)}
        if _has_own_average(settings):
            assert self.model is not None
            averages = Averages(self.name, self.model, metrics)
            self.arguments |= {"given": averages.read(settings["average"]), "index": averages.index}
        method = self.kind(split, mapping, **self.arguments)
        if settings.keys() & {"step_size", "dual_step", "penalty"}:
            for k in range(method.changes):
                method.choose(k)
                if violation := method.violation():
                    when = f"At step {k + 1}, " * (method.changes > 1)
                    raise ModelError(f"{when}{self.name} needs {violation}.")
        return self.for_stated_form(method)


class AveragedForwardBackwardRecipe(AveragedRecipe):
    name, kind = "averaged-forward-backward", AveragedForwardBackward
    takes: ClassVar[list[type[Mapping]]] = [Identity]

    def restated(self, form: Form, settings: dict[str, Any], mapping: str | None) -> Restating:
        """Only the split with every gradient looks for a budget."""
        split = split_form(form, "any")
        steady = all(term.function.smoothness is not None for term in split.terms(split.smooth))
        return Restating("any" if steady else "lipschitz")

    def objection(self, split: Split) -> str | None:
        names = _names(split, split.lifted)
        return (
            names and f"coupling is left ({names}) that has no Lipschitz gradient and is not part of one prox"
        )


class AveragedPrimalDualRecipe(AveragedRecipe):
    name, kind = "averaged-primal-dual", AveragedPrimalDual
    settings = (*AveragedRecipe.settings, "dual_step", "dual_relaxation")
    takes: ClassVar[list[type[Mapping]]] = [Identity, AveragedProjections, Landweber]

    def restated(self, form: Form, settings: dict[str, Any], mapping: str | None) -> Restating:
        """Where nothing else is left for h, the bounds are h, as in the paper's experiments."""
        bounds = "none" if split_form(form, "lipschitz").lifted else "all"
        metric = _metric_setting(settings)
        return Restating("lipschitz", bounds, euclidean=isinstance(metric, str) and metric == "identity")


class AveragedAdmmRecipe(AveragedPrimalDualRecipe):
    name, kind = "averaged-admm", AveragedAdmm
    settings = (*AveragedRecipe.settings, "penalty")
    takes: ClassVar[list[type[Mapping]]] = [Identity, Consensus, AveragedProjections]

    def objection(self, split: Split) -> str | None:
        names = _names(split, [k for k in split.lifted if not isinstance(split.form.terms[k].map, Gather)])
        return names and f"it needs each term without a gradient to act on the variables themselves ({names})"


def _least_value(form: Form) -> float:
    """A lower bound on the objective: each part at its own minimum, raised by the rounding in their sum."""
    curved = form.curvature > 0
    lowest = np.where(curved, -form.linear / np.where(curved, form.curvature, 1.0), 0.0)
    lowest = np.where(curved | (form.linear == 0), lowest, np.copysign(np.inf, -form.linear))
    x = lowest.clip(form.lower, form.upper)
    if np.isinf(x).any():
        return -np.inf
    parts = [form.quadratic_value(np.zeros(form.size)), float(x @ (form.linear + form.curvature * x / 2))]
    parts += [
        -t.function.conjugate(np.zeros(t.function.size)) for t in form.terms if not t.function.indicator
    ]
    return sum(parts) + 1e-12 * sum(map(abs, parts)) if np.isfinite(parts).all() else -np.inf


class PolarProximalRecipe(PaperRecipe):
    name, settings = "polar-proximal", ("alpha", "gamma")
    newton = True  # in that each step solves equations, so few are allowed

    def own_split(
        self, form: Form, scaling: Scaling, settings: dict[str, Any], mapping: str | None
    ) -> tuple[Split, AffineSet]:
        """The whole Form is proxed at once."""
        split = Split(form, list(range(len(form.terms))), None, [], [])
        return split, self.affine_set(split, scaling)

    def _is_nonnegative(self, form: Form) -> bool:
        if self.model is not None:
            objective = self.model.problem.objective.expr
            if objective.is_nonneg() if self.model.sense > 0 else objective.is_nonpos():
                return True
        return _least_value(form) >= 0

    def objection(self, split: Split) -> str | None:
        if self._is_nonnegative(split.form):
            return None
        return (
            "it needs a cost that is known never to be negative; add a constant or a bound that makes it so"
        )

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind is Identity else f"{self.name} has the polar prox in place of T"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        gauge = as_gauge_model(split.form)
        self.arguments = {
            "alpha": number(self.name, "alpha", settings.get("alpha", 1.0)),
            "gamma": number(self.name, "gamma", settings.get("gamma", 0.0), "[0, 1)"),
            # A cost that is nonnegative only on the hyperplane is no gauge.
            "gauge": gauge is not None and self._is_nonnegative(gauge.gauge),
        }
        return polar_algorithm(split.form, scaling, **self.arguments)


ALL_RECIPES: dict[str, Recipe] = RECIPES | {
    recipe.name: recipe
    for recipe in (
        FejerVariantsRecipe(),
        FejerThirdRecipe(),
        AveragedForwardBackwardRecipe(),
        AveragedPrimalDualRecipe(),
        AveragedAdmmRecipe(),
        PolarProximalRecipe(),
    )
}
