"""One way to solve a Form, and its price."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..form.split import Split
from ..mappings.base import Mapping
from .catalogue import Recipe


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

    @property
    def steps(self) -> float:
        return self.recipe.steps(self.algorithm, self.split.form)

    @cached_property
    def seconds(self) -> float:
        """The counted time of the set-up and of `steps`: a Newton method's solve, or a splitting's pilot."""
        if self.objection or self.mapping is None:
            return math.inf
        setup = self.recipe.setup_seconds(self.mapping, self.split.form)
        return setup + self.steps * self.step_cost
