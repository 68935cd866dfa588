"""The names of algorithms, mappings and options.

The papers' further methods are imported only when something other than a plain choice is asked for,
which keeps `import fpmodel` quick.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import ModelError, suggestion
from .catalogue import RECIPES, Recipe


def all_recipes() -> dict[str, Recipe]:
    from .paper_recipes import ALL_RECIPES

    return ALL_RECIPES


def paper_mappings() -> Any:
    from . import paper_mappings

    return paper_mappings


def is_plain_choice(algorithm: Any, mapping: Any, options: dict[str, Any]) -> bool:
    """Whether `auto`'s own recipes serve. Asked for by name, fm-hsdm has a fuller one."""
    return mapping is None and not options and algorithm in (None, *RECIPES) and algorithm != "fm-hsdm"


def is_form_algorithm(algorithm: Any) -> bool:
    return algorithm in (None, "auto", *RECIPES) or algorithm in tuple(all_recipes())


def require_known(
    algorithm: Any, mapping: Any, options: dict[str, Any], solve_options: Iterable[str]
) -> None:
    if is_plain_choice(algorithm, mapping, options):
        return
    recipes, mappings = all_recipes(), paper_mappings()
    for kind, name, names in (("algorithm", algorithm, recipes), ("mapping", mapping, mappings.ALL_MAPPINGS)):
        if name is not None and not isinstance(name, mappings.Given) and name not in tuple(names):
            raise ModelError(
                f"Unknown {kind} {name!r}.{suggestion(name, names)} Choose from: {', '.join(names)}."
            )
    if not isinstance(options.get("accelerate", True), bool | np.bool_):
        raise ModelError(f"accelerate must be True or False, not {options['accelerate']!r}.")
    allowed = {name for one in ([algorithm] if algorithm else RECIPES) for name in recipes[one].settings}
    allowed |= {*mappings.mapping_settings(mapping)}
    for name in options.keys() - allowed:
        owners = [f"algorithm='{key}'" for key, recipe in recipes.items() if name in recipe.settings]
        owners += [
            f"mapping='{key}'" for key, settings in mappings.MAPPING_SETTINGS.items() if name in settings
        ]
        if owners:
            refusal = f"The algorithm '{algorithm or 'auto'}' takes no option '{name}'."
            raise ModelError(f"{refusal} It goes with {' or '.join(owners)}.")
        known = [*solve_options, "algorithm", "mapping", "backend", *sorted(allowed)]
        raise ModelError(
            f"Unknown option '{name}'.{suggestion(name, known)} The options are: {', '.join(known)}."
        )
