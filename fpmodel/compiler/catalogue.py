"""The algorithms that `auto` draws on, and what it knows of each.

Whatever factorises is half of the solver's code, so it is imported when it is first considered.
"""

import math
from typing import Any, ClassVar

import numpy as np

from ..algorithms.splitting.fm_hsdm import FejerMonotone
from ..algorithms.splitting.forward_backward import ForwardBackward
from ..algorithms.splitting.parts import Copies, Separable
from ..algorithms.splitting.primal_dual import LiftedPrimalDual, PrimalDual
from ..algorithms.splitting.working_set import WorkingSets, suits_working_sets
from ..driver.candidate import Scaling
from ..form.form import Form
from ..form.split import Split
from ..linear.implicit import Convolution, Stencil
from ..mappings.base import AffineSet, Mapping
from ..mappings.closed_form import Consensus, Hyperplane, Identity
from ..mappings.diagonal import AveragedProjections, Landweber
from .structure import (
    has_kinks_behind_maps,
    has_stencil,
    is_graph_denoising,
    is_image_model,
    is_linear_program,
    is_two_proxes,
    sizing_seconds,
    stored_entries,
)

CLOSED_FORMS: list[type[Mapping]] = [Identity, Hyperplane, Consensus]


def _projection() -> type[Mapping]:
    from ..mappings.factorised import Projection

    return Projection


def _diagonal_mapping(affine_set: AffineSet) -> type[Mapping]:
    even = all(
        isinstance(term.map, Stencil | Convolution) or math.isinf(term.map.entries)
        for term in affine_set.terms
    )
    return Landweber if even else AveragedProjections


class Recipe:
    """How to build one algorithm, when it fits, and how long it should take."""

    name: ClassVar[str]
    gradients: ClassVar[str] = "none"  # which terms count as smooth; see `split_form`
    newton: ClassVar[bool] = False
    factorises: ClassVar[bool] = False
    settings: ClassVar[tuple[str, ...]] = ("accelerate",)

    def for_model(self, form: Form, model: Any) -> "Recipe":
        return self

    def own_split(
        self, form: Form, scaling: Scaling, settings: dict[str, Any], mapping: str | None
    ) -> tuple[Split, AffineSet] | None:
        """A split other than the one that `gradients` gives, if the algorithm needs one."""
        return None

    def affine_set(self, split: Split, scaling: Scaling) -> AffineSet:
        columns = np.sqrt(Separable(split).fitted(scaling.columns**2)) if split.lifted else scaling.columns
        return AffineSet(split.terms(split.lifted), columns, Copies(split, split.lifted).picked(scaling.rows))

    def objection(self, split: Split) -> str | None:
        return None

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        """In order of preference."""
        raise NotImplementedError

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        raise NotImplementedError

    def setup_seconds(self, mapping: Mapping, form: Form) -> float:
        return 0.0 if self.newton else 3 * mapping.setup_cost

    def step_cost(self, algorithm: Any, form: Form) -> float:
        return algorithm.step_cost

    def steps(self, algorithm: Any, form: Form) -> float:
        """Typical for models of this kind."""
        raise NotImplementedError

    def least_seconds(self, form: Form) -> float:
        """A bound that spares sizing this algorithm up when another is already quicker."""
        return 0.0


class ForwardBackwardRecipe(Recipe):
    name, gradients = "forward-backward", "any"

    def objection(self, split: Split) -> str | None:
        names = ", ".join(dict.fromkeys(term.function.name for term in split.terms(split.lifted)))
        return (
            f"coupling is left ({names}) that is neither smooth nor part of one prox"
            if split.lifted
            else None
        )

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind is Identity else "forward-backward has no affine set"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        sparse = settings.get("accelerate", True) and suits_working_sets(split)
        return (WorkingSets if sparse else ForwardBackward)(split, memory, **settings)

    def step_cost(self, algorithm: Any, form: Form) -> float:
        return algorithm.step_cost / 8 + 4e-5 if isinstance(algorithm, WorkingSets) else algorithm.step_cost

    def steps(self, algorithm: Any, form: Form) -> float:
        if not algorithm.f:
            return 1
        # Filters nearly always have frequencies that they all but remove.
        return 600 if any(isinstance(term.map, Convolution | Stencil) for term in form.terms) else 100


class PrimalDualRecipe(Recipe):
    name = "primal-dual"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity, _diagonal_mapping(affine_set)]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        kind = PrimalDual if isinstance(mapping, AveragedProjections) else LiftedPrimalDual
        return kind(split, mapping, memory, **settings)

    def steps(self, algorithm: Any, form: Form) -> float:
        if is_image_model(form):
            return 300
        if is_linear_program(form) or has_stencil(form):
            return 20_000
        if is_two_proxes(form):
            return 50  # it is then Douglas–Rachford on the pair, with no third copy to average
        if is_graph_denoising(form):
            return 250
        return 3000 if has_kinks_behind_maps(form) else 600

    def least_seconds(self, form: Form) -> float:
        products = 0.0 if is_image_model(form) else 2 * sum(term.map.cost for term in form.terms)
        # On small models an interior method is as quick, and more accurate.
        return 0.01 + self.steps(None, form) * (
            3e-5 + products + sum(term.function.cost for term in form.terms) / 8
        )


class DouglasRachfordRecipe(Recipe):
    name, factorises = "douglas-rachford", True

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind.exact else "douglas-rachford needs a projection that it can factorise itself"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [*CLOSED_FORMS, _projection()]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        from ..algorithms.splitting.douglas_rachford import DouglasRachford

        return DouglasRachford(split, mapping, memory, **settings)

    def setup_seconds(self, mapping: Mapping, form: Form) -> float:
        # A quadratic is factorised with the affine set, and again whenever the balance moves far.
        quadratic = 5 * form.quadratic.entries**2 / form.size / 5e10 if form.quadratic else 0.0
        return super().setup_seconds(mapping, form) + quadratic

    def steps(self, algorithm: Any, form: Form) -> float:
        if is_linear_program(form) or has_stencil(form):
            return 5000
        # Kinks and cones behind a map must be found by trial; equalities and curvature need no search.
        if has_kinks_behind_maps(form):
            return 400 if np.mean(form.curvature > 0) > 0.5 else 1200
        return 70 if stored_entries(form) > 5000 else 400

    def least_seconds(self, form: Form) -> float:
        return self.steps(None, form) * (6e-5 + 3e-10 * stored_entries(form)) + sizing_seconds(form)


class FejerMonotoneRecipe(Recipe):
    """As `auto` uses it. Its subclass in `paper_recipes` adds and checks the options."""

    name, gradients = "fm-hsdm", "lipschitz"
    settings = ("accelerate", "alpha", "step_size")

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        diagonal = _diagonal_mapping(affine_set)
        if diagonal is Landweber or _projection().objection(affine_set):
            return [*CLOSED_FORMS, diagonal]
        projection = _projection()(affine_set)
        cheap = projection.cost + projection.setup_cost / 300 < 10 * (2 * affine_set.map.cost + 5e-5)
        return [*CLOSED_FORMS, _projection() if cheap else diagonal]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return FejerMonotone(split, mapping, memory, **settings)

    def steps(self, algorithm: Any, form: Form) -> float:
        if not algorithm.f:
            return 100_000
        return 600 if algorithm.mapping.exact else 6000

    def least_seconds(self, form: Form) -> float:
        smooth = form.quadratic or any(term.function.differentiable for term in form.terms)
        step = 6e-5 + 2 * sum(term.map.cost for term in form.terms) + 5e-9 * form.size
        return (600 if smooth else 100_000) * step + sizing_seconds(form)


class InteriorPointRecipe(Recipe):
    name, newton, factorises, settings = "interior-point", True, True, ()

    @property
    def kind(self) -> Any:
        from ..algorithms.interior.method import InteriorPoint

        return InteriorPoint

    def objection(self, split: Split) -> str | None:
        return (
            "a matrix-free operator cannot be factorised" if math.isinf(stored_entries(split.form)) else None
        )

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind is _projection() else f"{self.name} factorises a Newton system of its own"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity, _projection(), Landweber]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return self.kind(split.form, scaling)

    def steps(self, algorithm: Any, form: Form) -> float:
        return 15

    def least_seconds(self, form: Form) -> float:
        step = 4e-4 + 1e-7 * (form.size + form.offset.size) + 2e-9 * stored_entries(form)
        return self.steps(None, form) * step + sizing_seconds(form)


class NewtonMultiplierRecipe(InteriorPointRecipe):
    name = "newton-multiplier"

    @property
    def kind(self) -> Any:
        from ..algorithms.newton.method import NewtonMultiplier

        return NewtonMultiplier

    def objection(self, split: Split) -> str | None:
        return None

    def steps(self, algorithm: Any, form: Form) -> float:
        return self.kind.typical_steps(form)

    def least_seconds(self, form: Form) -> float:
        step = 4e-4 + 5e-8 * (form.size + form.offset.size) + 1e-9 * stored_entries(form)
        # On a model that others solve in a fraction of a second, it has never been clearly ahead.
        return max((100 if has_stencil(form) else 16) * step + sizing_seconds(form), 0.25)


RECIPES: dict[str, Recipe] = {
    recipe.name: recipe
    for recipe in (
        ForwardBackwardRecipe(),
        PrimalDualRecipe(),
        InteriorPointRecipe(),
        DouglasRachfordRecipe(),
        FejerMonotoneRecipe(),
        NewtonMultiplierRecipe(),
    )
}
