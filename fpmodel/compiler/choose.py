"""Chooses T, the algorithm and the stages from structure and a cost model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..driver.candidate import Scaling
from ..driver.driver import Stage
from ..errors import ModelError
from ..form.form import Form
from ..form.split import Split, split_form
from ..frontend.model import Model
from ..mappings.base import AffineSet, Mapping
from .catalogue import RECIPES, Recipe
from .names import all_recipes, is_plain_choice, paper_mappings
from .structure import can_be_written_out

# The last stage stops here, unless the user sets a limit.
MOST_STEPS, MOST_NEWTON_STEPS = 100_000, 1000
# Estimated seconds; beyond this a factorisation may not fit in memory either.
LONGEST_NEWTON_SOLVE = 600.0


@dataclass
class Option:
    """One algorithm with its T, or the reason why it does not fit."""

    recipe: Recipe
    split: Split
    mapping: Mapping | None = None
    algorithm: Any = None
    objection: str | None = None
    backend: str = ""
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.recipe.name

    @cached_property
    def step_cost(self) -> float:
        return self.recipe.step_cost(self.algorithm, self.split.form)

    @cached_property
    def seconds(self) -> float:
        """The estimated time of a whole solve."""
        if self.objection or self.mapping is None:
            return math.inf
        setup = self.recipe.setup_seconds(self.mapping, self.split.form)
        return setup + self.recipe.steps(self.algorithm, self.split.form) * self.step_cost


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

    def inherit(self, earlier: "Chooser") -> None:
        """Take over the choice, the set-up and the tuning made for a Form with the same maps."""
        self._earlier = {**earlier._earlier, **earlier._options}
        if not self.option(earlier.first.name).objection:
            self.first = self.option(earlier.first.name)

    def keep_only_first(self) -> None:
        """After the Form's weights have changed in place, which the others' set-ups may hold."""
        self._options = {self.first.name: self.first}

    def forget_tuning(self) -> None:
        """So that a cold start repeats exactly. Factorisations stay."""
        for option in (*self._options.values(), *self._earlier.values()):
            for key in ("balance", "length"):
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
        names = [self.forced_algorithm] if self.forced_algorithm else self._allowed()
        best = None
        bounds = {name: self.least_seconds(name) if len(names) > 1 else 0.0 for name in names}
        for name in sorted(names, key=bounds.__getitem__):
            # Estimates are rough, so a rival is sized up only if it could win by a wide margin.
            if best is None or 2 * bounds[name] + 0.01 < best.seconds:
                option = self.option(name)
                if not option.objection and (best is None or option.seconds < best.seconds):
                    best = option
        if best is None:
            raise ModelError(self._refusal())
        return best

    def fits(self) -> bool:
        """Whether the algorithm that was asked for, if any, does."""
        return not (self.forced_algorithm and self.option(self.forced_algorithm).objection)

    def least_seconds(self, name: str) -> float:
        """A bound that costs nothing to find; infinite where the maps are too large to write out."""
        recipe = RECIPES[name]
        return (
            math.inf
            if recipe.factorises and not can_be_written_out(self.form)
            else recipe.least_seconds(self.form)
        )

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
        """The plan's stages in order. A later one is sized up only once the earlier ones have failed."""
        first = self.first
        if self.forced_algorithm or self.forced_mapping or self.settings:
            yield _stage(first)._replace(final=True)
            return
        if first.name == "interior-point":
            # An interior method cannot use a starting point, but a few Newton steps from a good one finish.
            if warm:
                yield _stage(self.option("newton-multiplier"), first.seconds / 2, 4)
        elif not self.finishers():
            yield _stage(first)._replace(final=True)
            return
        else:
            yield _stage(first, max(2 * first.seconds, self.least_seconds(self.finishers()[0]) / 2))
            finisher = self.option("interior-point")
            yield _stage(first, finisher.seconds / 2, 0)
            newton = self.option("newton-multiplier")
            if first is not newton and newton.seconds < 3 * finisher.seconds < math.inf:
                yield _stage(newton, finisher.seconds / 2, 5)
        for name in self.finishers():
            if self.option(name).seconds < LONGEST_NEWTON_SOLVE:
                yield _stage(self.option(name))
        steady = map(self.option, ("douglas-rachford", "primal-dual"))
        last = min(steady, key=lambda option: option.seconds) if first.recipe.newton else first
        yield _stage(last)._replace(final=True)

    def finishers(self) -> list[str]:
        """The Newton methods that may take over."""
        names = ("interior-point", "newton-multiplier")
        return [name for name in names if self.least_seconds(name) < LONGEST_NEWTON_SOLVE]


def automatic_stages(form: Form, scaling: Scaling) -> Iterator[Stage]:
    return Chooser(form, scaling, None, None, {}).stages()


def _alike(first: Split, second: Split) -> bool:
    return (first.direct, first.lifted) == (second.direct, second.lifted)


def _stage(option: Option, seconds: float = math.inf, least: int = 50) -> Stage:
    most = MOST_NEWTON_STEPS if option.recipe.newton else MOST_STEPS
    budget = max(least, min(seconds / option.step_cost, most)) if math.isfinite(seconds) else most
    return Stage(option.name, option.algorithm, int(budget))
