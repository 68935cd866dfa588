"""Fits each algorithm, with its T, to a Form, and gives the stages."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from ..driver.candidate import Scaling
from ..driver.driver import Stage
from ..errors import ModelError
from ..form.form import Form
from ..form.split import Split, split_form
from ..frontend.model import Model
from ..mappings.base import AffineSet
from .catalogue import RECIPES, Recipe
from .names import all_recipes, is_plain_choice, paper_mappings
from .option import Option
from .race import LONGEST_NEWTON_SOLVE, Race, Record, whole
from .structure import can_be_written_out

_TUNING = ("balance", "length")


class Chooser:
    """Options are worked out when first needed, since sizing up a factorisation takes time of its own."""

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        algorithm: str | None,
        mapping: str | None,
        settings: dict[str, Any],
        prepare: Callable[[Any], tuple[Any, str]] = lambda algorithm: (algorithm, "numpy"),
        model: Model | None = None,
    ) -> None:
        """`prepare` lets a back end replace an algorithm, and names that back end."""
        self.recipes = RECIPES if is_plain_choice(algorithm, mapping, settings) else all_recipes()
        self.form, self.scaling, self.settings, self.prepare = form, scaling, settings, prepare
        self.forced_algorithm, self.forced_mapping, self.model = algorithm, mapping, model
        self._options: dict[str, Option] = {}
        self._splits: dict[str, tuple[Split, AffineSet]] = {}
        self._earlier: dict[str, Option] = {}
        self._records: dict[str, Record] = {}
        self._bounds: dict[str, float] = {}
        self.is_late: Callable[[], bool] = lambda: False

    def inherit(self, earlier: "Chooser") -> None:
        """Take over the choice made for a Form of the same structure, and what holds of the set-up."""
        self._records = earlier._records
        if self.form.shares_maps(earlier.form):
            self._bounds = earlier._bounds
        if self.scaling is earlier.scaling:
            self._earlier = {**earlier._earlier, **earlier._options}
        if "first" in vars(earlier) and not self.option(earlier.first.name).objection:
            self.first = self.option(earlier.first.name)

    def forget_tuning(self) -> None:
        """So that a cold start repeats exactly. Factorisations stay."""
        self._records.clear()
        for option in (*self._options.values(), *self._earlier.values()):
            for key in _TUNING:
                option.memory.pop(key, None)

    def option(self, name: str) -> Option:
        if name not in self._options:
            option = self._options[name] = self._fitted(self.recipes[name], self.forced_mapping)
            if option.mapping is not None:
                earlier = self._earlier.get(name)
                if (
                    earlier
                    and type(earlier.mapping) is type(option.mapping)
                    and _alike(earlier.split, option.split)
                    and option.split.form is self.form
                ):
                    option.memory = {key: earlier.memory[key] for key in _TUNING if key in earlier.memory}
                    if self.form.shares_maps(earlier.split.form):
                        option.memory = earlier.memory
                        option.mapping.inherit(earlier.mapping)
                    vars(option).update(
                        {k: v for k, v in vars(earlier).items() if k in ("seconds", "step_cost")}
                    )
                built = option.recipe.build(
                    option.split, option.mapping, self.scaling, option.memory, **self._settings(option.recipe)
                )
                option.algorithm, option.backend = self.prepare(built)
        return self._options[name]

    def _settings(self, recipe: Recipe) -> dict[str, Any]:
        """Those that were given for this recipe."""
        meant = recipe.settings if self.forced_algorithm in (None, recipe.name) else ()
        return {key: value for key, value in self.settings.items() if key in meant and value is not None}

    def _split(self, recipe: Recipe, gradients: str) -> tuple[Split, AffineSet]:
        if gradients not in self._splits:
            split = split_form(self.form, gradients)
            self._splits[gradients] = split, recipe.affine_set(split, self.scaling)
        return self._splits[gradients]

    def _fitted(self, recipe: Recipe, forced: str | None) -> Option:
        split, affine_set = self._split(recipe, recipe.gradients)
        recipe = recipe.for_model(self.form, self.model)
        own = recipe.own_split(self.form, self.scaling, self._settings(recipe), forced)
        split, affine_set = own or (split, affine_set)
        if objection := recipe.objection(split):
            self._splits.pop(recipe.gradients, None)  # it holds vectors as long as the model
            return Option(recipe, split, objection=objection)
        if forced is not None:
            settings = self.settings if forced == self.forced_mapping else {}
            named = paper_mappings().NamedMapping(forced, settings, self.model)
            objection = recipe.refuses(named.kind) or named.objection(affine_set)
            mapping = None if objection else named.built(affine_set, split)
            return Option(recipe, split, mapping, objection=objection)
        fitting = (kind(affine_set) for kind in recipe.mappings(affine_set) if not kind.objection(affine_set))
        mapping = next(fitting, None)
        return Option(
            recipe,
            split,
            mapping,
            objection=None if mapping else recipe.mappings(affine_set)[-1].objection(affine_set),
        )

    @cached_property
    def first(self) -> Option:
        """The option that runs first."""
        best = self.option(self.forced_algorithm) if self.forced_algorithm else self._race.first()
        if best is None or best.objection:
            raise ModelError(self._refusal())
        return best

    @cached_property
    def _race(self) -> Race:
        return Race(self, self._allowed(), self._records)

    def fits(self) -> bool:
        """Whether the algorithm that was asked for, if any, does."""
        return not (self.forced_algorithm and self.option(self.forced_algorithm).objection)

    def least_seconds(self, name: str) -> float:
        """A bound that costs nothing to find; infinite where the maps are too large to write out."""
        if name not in self._bounds:
            unfit = RECIPES[name].factorises and not can_be_written_out(self.form)
            self._bounds[name] = math.inf if unfit else RECIPES[name].least_seconds(self.form)
        return self._bounds[name]

    def _allowed(self) -> list[str]:
        """The algorithms that take every setting given."""
        given = set(self.settings)
        if self.forced_mapping:
            given -= set(paper_mappings().mapping_settings(self.forced_mapping))
        return [name for name in RECIPES if given <= set(self.recipes[name].settings)]

    def applicable(self) -> list[str]:
        return [name for name, recipe in all_recipes().items() if not self._fitted(recipe, None).objection]

    def _refusal(self) -> str:
        name, mapping = self.forced_algorithm, self.forced_mapping
        if name and (objection := self._fitted(self.recipes[name], None).objection):
            others = ", ".join(self.applicable())
            return f"The algorithm '{name}' does not fit this model: {objection}. These do: {others}."
        recipes = [self.recipes[other] for other in ([name] if name else self._allowed())]
        plain = [m for m in paper_mappings().ALL_MAPPINGS if m not in paper_mappings().SADDLE_MAPPINGS]
        fitting = [m for m in plain if any(not self._fitted(recipe, m).objection for recipe in recipes)]
        objection, pairing = self.option(name or "fm-hsdm").objection, f" with '{name}'" if name else ""
        others = ", ".join(fitting)
        return f"The mapping '{mapping}' does not fit this model{pairing}: {objection}. These do: {others}."

    def stages(self, warm: bool = False) -> Iterator[Stage]:
        if self.forced_algorithm or self.forced_mapping or self.settings:
            return iter([whole(self.first)._replace(final=True)])
        return self._race.stages(self.first, warm)

    def finishers(self) -> list[str]:
        """The Newton methods that may take over."""
        names = ("interior-point", "newton-multiplier")
        return [name for name in names if self.least_seconds(name) < LONGEST_NEWTON_SOLVE]


def automatic_stages(form: Form, scaling: Scaling) -> Iterator[Stage]:
    return Chooser(form, scaling, None, None, {}).stages()


def _alike(first: Split, second: Split) -> bool:
    return (first.direct, first.lifted) == (second.direct, second.lifted)
