"""The mappings of Slavakis and Yamada's appendix that run only when named, and their options."""

from typing import Any, NamedTuple

import numpy as np

from ..algorithms.papers.on_operator import Equalities
from ..errors import ModelError
from ..form.split import Split
from ..frontend.model import Model
from ..linear.arrays import Array, as_slice, joined
from ..linear.base import same
from ..mappings.base import AffineSet, Mapping
from ..mappings.combined import BlockProjection, ConstrainedProjections, Sandwich, WeightedMean
from ..mappings.diagonal import AveragedProjections, Landweber
from ..mappings.factorised import BandedProjection, DenseProjection, Projection, Resolvent, SparseProjection
from ..mappings.fourier import Fourier
from ..mappings.given import FirmMap, GivenMapping, OperatorSet
from ..mappings.least_squares import (
    GramPseudoinverse,
    LeastSquaresLandweber,
    LeastSquaresResolvent,
    NormalProjections,
    Pseudoinverse,
    RowProjections,
    WeightedRowProjections,
)
from ..mappings.saddle import SaddleLandweber, SaddleProjections, SaddlePseudoinverse, SaddleResolvent
from .catalogue import CLOSED_FORMS
from .option_values import choice, number, shares

MOST_BLOCKS = 16
FIRST_TERM = 10**9  # above any constraint's place

_FACTORISED: list[type[Mapping]] = [
    Projection,
    DenseProjection,
    BandedProjection,
    SparseProjection,
    Resolvent,
]
_BY_PRODUCTS: list[type[Mapping]] = [Landweber, AveragedProjections, Fourier]
_OF_THE_SET: list[type[Mapping]] = [Pseudoinverse, GramPseudoinverse, RowProjections, NormalProjections]
_COMBINED: list[type[Mapping]] = [ConstrainedProjections, WeightedMean, Sandwich]
_SADDLE: list[type[Mapping]] = [SaddleLandweber, SaddlePseudoinverse, SaddleResolvent, SaddleProjections]
# With options, these follow the paper's formula in place of the better scaled one.
_LITERAL: dict[str, type[Mapping]] = {"landweber": LeastSquaresLandweber, "resolvent": LeastSquaresResolvent}

MAPPINGS = {kind.name: kind for kind in CLOSED_FORMS + _FACTORISED + _BY_PRODUCTS}
SIMPLE_MAPPINGS = MAPPINGS | {kind.name: kind for kind in _OF_THE_SET}
SADDLE_MAPPINGS = {kind.name: kind for kind in _SADDLE}
ALL_MAPPINGS = SIMPLE_MAPPINGS | {kind.name: kind for kind in _COMBINED} | SADDLE_MAPPINGS
MAPPING_SETTINGS = {
    "landweber": ("mu", "rho"),
    "resolvent": ("gamma",),
    "row-projections": ("beta",),
    "normal-projections": ("theta", "weights"),
    "constrained-projections": ("beta",),
    "average": ("parts", "weights"),
    "sandwich": ("parts",),
    "kkt-landweber": ("mu", "rho"),
    "kkt-resolvent": ("gamma",),
    "kkt-projections": ("theta", "weights"),
}


def mapping_settings(name: Any) -> tuple[str, ...]:
    return MAPPING_SETTINGS.get(name, ()) if isinstance(name, str) else ()


class Given(NamedTuple):
    """In place of a mapping's name: the user's own T, and the ids of the variables that it acts on."""

    firm: FirmMap
    variables: list[int]

    def __str__(self) -> str:
        return GivenMapping.name

    def affine_set(self, split: Split, model: Model) -> OperatorSet:
        index = joined([model.slots[key].index for key in self.variables])
        if (index < 0).any() or np.bincount(index).max() > 1:
            raise ModelError(
                "A mapping cannot act on a symmetric, diagonal or sparse variable that only equalities "
                "confine. State the set with fixed_point(T, X)."
            )
        found = OperatorSet(split, self.firm, as_slice(index))
        if not (found.covered and Equalities(split, found).span_its_moves()):
            raise ModelError(
                f"The mapping ({self.firm.description}) fixes fewer points than the model's equalities "
                "allow, or other ones. Its fixed points must be just the points that meet some of them. To "
                "confine x to them, add the constraint fixed_point(T, x)."
            )
        return found


class NamedMapping:
    """The mapping that the user named, with its options."""

    def __init__(self, name: Any, settings: dict[str, Any], model: Model | None) -> None:
        self.owner, self.model = f"The mapping '{name}'", model
        self.settings = {
            key: settings[key] for key in mapping_settings(name) if settings.get(key) is not None
        }
        kinds = ALL_MAPPINGS | (_LITERAL if self.settings else {})
        self.kind = GivenMapping if isinstance(name, Given) else kinds[name]

    def _parts(self) -> list[type[Mapping]]:
        names = self.settings.get("parts", ())
        if "parts" in self.settings and not (isinstance(names, list | tuple) and names):
            raise ModelError(f"{self.owner} needs a list of mappings' names for parts, not {names!r}.")
        return [SIMPLE_MAPPINGS[choice(self.owner, "part", name, SIMPLE_MAPPINGS)] for name in names]

    def objection(self, affine_set: AffineSet) -> str | None:
        kinds = [self.kind]
        if self.kind in (WeightedMean, Sandwich):
            kinds += self._parts() or [Projection]
        return next(filter(None, (kind.objection(affine_set) for kind in kinds)), None)

    def built(self, affine_set: AffineSet, split: Split) -> Mapping:
        kind: Any = self.kind
        given = {
            key: number(self.owner, key, value, "(0, inf)" if key in ("rho", "gamma") else "(0, 1]")
            for key, value in self.settings.items()
            if key not in ("parts", "weights")
        }
        if kind is ConstrainedProjections:
            return kind(affine_set, self._constraint_numbers(split) == 0, **given)
        if kind in (WeightedMean, Sandwich):
            parts = [part(affine_set) for part in self._parts()] or self._blocks(affine_set, split)
            mapping, count = kind(affine_set, parts), len(parts)
        else:
            mapping = kind(affine_set, **given)
            count = mapping.planes if isinstance(mapping, WeightedRowProjections) else 0
        if "weights" in self.settings:
            mapping.shares = shares(self.owner, self.settings["weights"], count)
        if "rho" in given and given["rho"] < (1 - 1e-5) * mapping.squared_norm:
            least = f"‖A‖² = {mapping.squared_norm:.6g}"
            raise ModelError(f"{self.owner} needs rho ≥ {least} here, not {given['rho']:g}.")
        return mapping

    def _blocks(self, affine_set: AffineSet, split: Split) -> list[Mapping]:
        """One for each constraint or term, in order; neighbours share one where there are many."""
        distinct, ranks = np.unique(self._constraint_numbers(split), return_inverse=True)
        count = min(distinct.size, MOST_BLOCKS)
        blocks = ranks * count // distinct.size
        return [BlockProjection(affine_set, np.flatnonzero(blocks == k)) for k in range(count)]

    def _constraint_numbers(self, split: Split) -> Array:
        """For each row of the affine set, its constraint's place in the model. Other terms' rows count on."""
        numbers = [
            np.full(split.form.terms[place].function.size, FIRST_TERM + place) for place in split.lifted
        ]
        if self.model is None:
            return joined(numbers)
        stated = self.model.constraint_numbers()
        for own, term in zip(numbers, split.terms(split.lifted), strict=True):
            # The split's Form may have the model's terms in another order, and others besides.
            for twin, origin in zip(self.model.form.terms, self.model.merged.origins, strict=True):
                if (
                    origin is not None
                    and type(twin.function) is type(term.function)
                    and same(twin.map, term.map)
                ):
                    np.copyto(own, stated[origin], where=stated[origin] >= 0)
        return joined(numbers)
