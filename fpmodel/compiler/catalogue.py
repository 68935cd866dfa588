"""The algorithms that `auto` draws on, and what it knows of each."""

import math
from typing import Any, ClassVar

import numpy as np

from ..algorithms.interior.method import InteriorPoint
from ..algorithms.splitting.douglas_rachford import DouglasRachford
from ..algorithms.splitting.fm_hsdm import FejerMonotone
from ..algorithms.splitting.forward_backward import ForwardBackward
from ..algorithms.splitting.parts import Copies, Separable
from ..algorithms.splitting.primal_dual import LiftedPrimalDual, PrimalDual
from ..algorithms.splitting.working_set import WorkingSets, suits_working_sets
from ..driver.candidate import Scaling
from ..form.form import Form
from ..form.split import Split
from ..linear.implicit import Convolution, Stencil
from ..linear.timings import CALL, CHAIN_SECONDS, EXTRAPOLATED_ENTRY
from ..mappings.base import AffineSet, Mapping
from ..mappings.closed_form import Consensus, Hyperplane, Identity
from ..mappings.diagonal import AveragedProjections, Landweber
from ..mappings.factorised import Projection
from .structure import (
    gram_seconds,
    has_chain,
    least_newton_step_seconds,
    least_step_seconds,
    sizing_seconds,
    stored_entries,
)

# A step through an exact projection does the work of two or three with a diagonal M.
PILOT_STEPS, PROJECTED_PILOT_STEPS = 60, 20
INTERIOR_STEPS, MULTIPLIER_STEPS = 15, 45

CLOSED_FORMS: list[type[Mapping]] = [Identity, Hyperplane, Consensus]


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
        return 0.0 if self.newton else 2 * mapping.setup_cost

    def step_cost(self, algorithm: Any, form: Form) -> float:
        extrapolated = getattr(algorithm, "suits_anderson", False) * (form.size + form.offset.size)
        return algorithm.step_cost + EXTRAPOLATED_ENTRY * extrapolated

    def steps(self, algorithm: Any, form: Form) -> float:
        """Those of a pilot run, after which a splitting's rate shows."""
        return PILOT_STEPS

    def least_seconds(self, form: Form) -> float:
        """A bound on the price of the set-up and those steps, which takes no time to find."""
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
        return (
            algorithm.step_cost / 8 + 40 * CALL if isinstance(algorithm, WorkingSets) else algorithm.step_cost
        )

    def steps(self, algorithm: Any, form: Form) -> float:
        return PILOT_STEPS if algorithm.f else 1


class PrimalDualRecipe(Recipe):
    name = "primal-dual"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity, _diagonal_mapping(affine_set)]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        kind = PrimalDual if isinstance(mapping, AveragedProjections) else LiftedPrimalDual
        return kind(split, mapping, memory, **settings)

    def setup_seconds(self, mapping: Mapping, form: Form) -> float:
        return mapping.setup_cost + CHAIN_SECONDS * has_chain(form)

    def least_seconds(self, form: Form) -> float:
        fused = any(isinstance(term.map, Stencil) for term in form.terms)
        return CHAIN_SECONDS * has_chain(form) + (0.0 if fused else PILOT_STEPS * least_step_seconds(form))


class DouglasRachfordRecipe(Recipe):
    name, factorises = "douglas-rachford", True

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind.exact else "douglas-rachford needs a projection that it can factorise itself"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [*CLOSED_FORMS, Projection]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return DouglasRachford(split, mapping, memory, **settings)

    def setup_seconds(self, mapping: Mapping, form: Form) -> float:
        # A quadratic is factorised with the affine set, and again whenever the balance moves far.
        quadratic = 5 * form.quadratic.entries**2 / form.size / 5e10 if form.quadratic else 0.0
        return super().setup_seconds(mapping, form) + quadratic

    def steps(self, algorithm: Any, form: Form) -> float:
        return PROJECTED_PILOT_STEPS

    def least_seconds(self, form: Form) -> float:
        step = least_step_seconds(form) + EXTRAPOLATED_ENTRY * (form.size + form.offset.size)
        return PROJECTED_PILOT_STEPS * step + 2 * sizing_seconds(form) + 4 * gram_seconds(form)


class FejerMonotoneRecipe(Recipe):
    """As `auto` uses it. Its subclass in `paper_recipes` adds and checks the options."""

    name, gradients = "fm-hsdm", "lipschitz"
    settings = ("accelerate", "alpha", "step_size")

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        diagonal = _diagonal_mapping(affine_set)
        if diagonal is Landweber or Projection.objection(affine_set):
            return [*CLOSED_FORMS, diagonal]
        projection = Projection(affine_set)
        cheap = projection.cost + projection.setup_cost / 300 < 10 * (2 * affine_set.map.cost + 50 * CALL)
        return [*CLOSED_FORMS, Projection if cheap else diagonal]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return FejerMonotone(split, mapping, memory, **settings)

    def steps(self, algorithm: Any, form: Form) -> float:
        return 4 * PILOT_STEPS  # its steps are a quarter as long as those of primal-dual

    def least_seconds(self, form: Form) -> float:
        return 4 * PILOT_STEPS * least_step_seconds(form) + CHAIN_SECONDS * has_chain(form)


class InteriorPointRecipe(Recipe):
    name, newton, factorises, settings = "interior-point", True, True, ()

    @property
    def kind(self) -> Any:
        return InteriorPoint

    def objection(self, split: Split) -> str | None:
        return (
            "a matrix-free operator cannot be factorised" if math.isinf(stored_entries(split.form)) else None
        )

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind is Projection else f"{self.name} factorises a Newton system of its own"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity, Projection, Landweber]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return self.kind(split.form, scaling)

    def steps(self, algorithm: Any, form: Form) -> float:
        return INTERIOR_STEPS

    def least_seconds(self, form: Form) -> float:
        return INTERIOR_STEPS * least_newton_step_seconds(form) + sizing_seconds(form)


class NewtonMultiplierRecipe(InteriorPointRecipe):
    name = "newton-multiplier"

    @property
    def kind(self) -> Any:
        from ..algorithms.newton.method import NewtonMultiplier  # few solves need it

        return NewtonMultiplier

    def objection(self, split: Split) -> str | None:
        return None

    def steps(self, algorithm: Any, form: Form) -> float:
        return MULTIPLIER_STEPS * (1 if algorithm.is_on_the_dual else 2.5)

    def least_seconds(self, form: Form) -> float:
        return MULTIPLIER_STEPS * least_newton_step_seconds(form) / 2 + sizing_seconds(form)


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
