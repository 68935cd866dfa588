"""What the plans for fixed-point models share: their printed rows, and the T that they expose."""

import textwrap
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..compiler.explain import TITLE_WIDTH, WIDTH
from ..errors import ModelError
from ..linear.arrays import Array
from .search import firm_step
from .stacking import Stacked

_MOST_LISTED = 4


class MeanOperator:
    """The mean of the constraints' operators, each made firmly nonexpansive, on all variables end to end."""

    name = "fixed-point"

    def __init__(self, problem: cp.Problem):
        self._problem = problem
        self.size = sum(variable.size for variable in problem.variables())

    @cached_property
    def _model(self) -> Stacked:
        return Stacked(self._problem)

    def __call__(self, point: Array) -> Array:
        point = np.asarray(point, dtype=float)
        if point.shape != (self.size,):
            raise ModelError(f"This T takes a vector of {self.size} entries, not shape {point.shape}.")
        images = [firm_step(operator, point.shape)(point) for operator in self._model.operators]
        return np.mean(images or [point], axis=0)


def rows(title: str, items: list[str]) -> list[str]:
    """Lines in the layout of an ordinary plan."""
    if len(items) > _MOST_LISTED + 1:
        items = [*items[:_MOST_LISTED], f"and {len(items) - _MOST_LISTED} more"]
    lines = []
    for number, item in enumerate(items):
        indent = (title if number == 0 else "").ljust(TITLE_WIDTH)
        lines += textwrap.wrap(item, WIDTH, initial_indent=indent, subsequent_indent=" " * (TITLE_WIDTH + 2))
    return lines
