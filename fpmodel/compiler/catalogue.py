"""The algorithms and mappings that the compiler draws on, and what it knows of each."""

import math
from typing import Any, ClassVar

import numpy as np

from ..algorithms.base import Scaling
from ..algorithms.douglas_rachford import DouglasRachford
from ..algorithms.fm_hsdm import FejerMonotone
from ..algorithms.forward_backward import ForwardBackward
from ..algorithms.interior.method import InteriorPoint
from ..algorithms.newton_multiplier import NewtonMultiplier
from ..algorithms.parts import Copies, Separable
from ..algorithms.primal_dual import LiftedPrimalDual, PrimalDual
from ..algorithms.working_set import WorkingSets, suits_working_sets
from ..errors import ModelError
from ..form import Form
from ..functions.piecewise import Square, TwoSlope
from ..functions.sets import Box, Zero
from ..linear.implicit import Stencil
from ..mappings.base import AffineSet, Mapping
from ..mappings.closed_form import Consensus, Hyperplane, Identity
from ..mappings.diagonal import AveragedProjections, Landweber
from ..mappings.factorised import BandedProjection, DenseProjection, Projection, Resolvent, SparseProjection
from ..mappings.fourier import Fourier
from ..split import Split

CLOSED_FORMS: list[type[Mapping]] = [Identity, Hyperplane, Consensus]
FACTORISED: list[type[Mapping]] = [Projection, DenseProjection, BandedProjection, SparseProjection, Resolvent]
MAPPINGS = {kind.name: kind for kind in [*CLOSED_FORMS, Landweber, AveragedProjections, *FACTORISED, Fourier]}


def _entries(form: Form) -> float:
    return (
        form.size
        + sum(term.map.entries for term in form.terms)
        + (form.quadratic.entries if form.quadratic else 0)
    )


def _is_linear_program(form: Form) -> bool:
    """First-order methods crawl along the edges of a polyhedron that has no curvature to guide them."""
    flat = form.quadratic is None and not form.curvature.any()
    return flat and all(isinstance(term.function, Box | Zero) for term in form.terms)


def _diagonal_mapping(affine_set: AffineSet) -> type[Mapping]:
    even = all(isinstance(term.map, Stencil) or math.isinf(term.map.entries) for term in affine_set.terms)
    return Landweber if even else AveragedProjections


class Recipe:
    """How to build one algorithm, when it fits, and how long it should take."""

    name: ClassVar[str]
    gradients: ClassVar[str] = "none"  # which terms count as smooth; see `split_form`
    newton: ClassVar[bool] = False
    settings: ClassVar[tuple[str, ...]] = ("accelerate",)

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
        return 150 if algorithm.f else 1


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
        stencils = [term.map for term in form.terms if isinstance(term.map, Stencil)]
        if stencils:
            # First differences on an image mix quickly; long chains and higher differences do not.
            images = all(len(s.taps) > 1 or np.count_nonzero(s.taps) == 2 for s in stencils)
            return 300 if images and max(s.shifts[-1] for s in stencils) > 8 else 50_000
        return 20_000 if _is_linear_program(form) else 4000

    def least_seconds(self, form: Form) -> float:
        return 300 * (3e-5 + 2 * sum(term.map.cost for term in form.terms))


class DouglasRachfordRecipe(Recipe):
    name = "douglas-rachford"

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind.exact else "douglas-rachford needs a projection or a resolvent"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [*CLOSED_FORMS, Projection]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return DouglasRachford(split, mapping, memory, **settings)

    def steps(self, algorithm: Any, form: Form) -> float:
        if _is_linear_program(form):
            return 8000
        if any(isinstance(term.map, Stencil) for term in form.terms):
            return 3000
        if not any(isinstance(term.function, Box | TwoSlope) for term in algorithm.copies.terms) and all(
            isinstance(term.function, Zero | Square) or not term.function.indicator for term in form.terms
        ):
            return 250
        return 200 if isinstance(algorithm.mapping, Consensus) else 1000

    def least_seconds(self, form: Form) -> float:
        return 200 * (4e-5 + 3e-10 * _entries(form))


class FejerMonotoneRecipe(Recipe):
    name, gradients = "fm-hsdm", "lipschitz"
    settings = ("accelerate", "alpha", "step_size")

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        diagonal = _diagonal_mapping(affine_set)
        if diagonal is Landweber or Projection.objection(affine_set):
            return [*CLOSED_FORMS, diagonal]
        projection = Projection(affine_set)
        cheap = projection.cost + projection.setup_cost / 300 < 10 * (2 * affine_set.map.cost + 5e-5)
        return [*CLOSED_FORMS, Projection if cheap else diagonal]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        method = FejerMonotone(split, mapping, memory, **settings)
        if not 0.5 <= method.alpha < 1:
            raise ModelError(f"fm-hsdm needs alpha in [0.5, 1), not {method.alpha}.")
        if method.fixed_step is not None and not 0 < method.fixed_step < method.step_limit:
            raise ModelError(
                f"fm-hsdm needs 0 < step_size < {method.step_limit:.6g} here, not {method.fixed_step}."
            )
        return method

    def steps(self, algorithm: Any, form: Form) -> float:
        if not algorithm.f:
            return 100_000
        return 600 if algorithm.mapping.exact else 6000

    def least_seconds(self, form: Form) -> float:
        smooth = form.quadratic or any(term.function.differentiable for term in form.terms)
        return (600 if smooth else 100_000) * (4e-5 + 2 * sum(term.map.cost for term in form.terms))


class InteriorPointRecipe(Recipe):
    name, newton, settings = "interior-point", True, ()
    kind: ClassVar[Any] = InteriorPoint

    def objection(self, split: Split) -> str | None:
        return "a matrix-free operator cannot be factorised" if math.isinf(_entries(split.form)) else None

    def refuses(self, kind: type[Mapping]) -> str | None:
        return None if kind is Projection else f"{self.name} factorises a Newton system of its own"

    def mappings(self, affine_set: AffineSet) -> list[type[Mapping]]:
        return [Identity, Projection, Landweber]

    def build(
        self, split: Split, mapping: Any, scaling: Scaling, memory: dict[str, Any], **settings: Any
    ) -> Any:
        return self.kind(split.form, scaling)

    def step_cost(self, algorithm: Any, form: Form) -> float:
        return self.kind.step_cost(form)

    def steps(self, algorithm: Any, form: Form) -> float:
        return 18

    def least_seconds(self, form: Form) -> float:
        return 18 * (4e-4 + 1e-7 * (form.size + form.offset.size) + 2e-9 * _entries(form))


class NewtonMultiplierRecipe(InteriorPointRecipe):
    name, kind = "newton-multiplier", NewtonMultiplier

    def objection(self, split: Split) -> str | None:
        return None

    def steps(self, algorithm: Any, form: Form) -> float:
        return 100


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
