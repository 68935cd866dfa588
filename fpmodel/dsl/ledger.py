"""A record of what the evaluator has built: where each expression came from, and how large it all is."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from lark import Tree

from ..errors import ModelError
from . import limits
from .labels import bare
from .values import is_data


class _Entry(NamedTuple):
    value: Any  # Held so that its id is never reused.
    depth: int
    operations: int


class Ledger:
    """Names let a short text stand for a huge expression, which cvxpy would walk in full."""

    def __init__(self) -> None:
        self._entries: dict[int, _Entry] = {}
        self._origins: dict[int, Tree] = {}
        self._kept: dict[int, np.ndarray] = {}
        self._kept_entries = 0
        self._stated = 0

    def record(self, value: Any, node: Tree, parts: Sequence[Any] = ()) -> None:
        """Note a value just built. An operator does not show what it is made of, so needs `parts`."""
        value = bare(value)
        if is_data(value) or id(value) in self._origins:
            return
        if isinstance(value, cp.Expression) and value.ndim:
            limits.check_entries(value.shape)
        entry = self._measure(value, parts)
        self._origins[id(value)] = node
        # cvxpy expands some functions into several levels of its own.
        if entry.depth > 2 * limits.NESTING:
            raise ModelError(f"With its names written out, this is nested more than {limits.NESTING} deep.")
        _check_operations(entry.operations, "this")

    def state(self, value: Any) -> None:
        """Count an objective or a constraint towards the size of the whole model."""
        self._stated += self._measure(value).operations
        _check_operations(self._stated, "the model")

    def keep(self, value: Any) -> None:
        """Count an array that will stay in memory."""
        value = bare(value)
        if isinstance(value, np.ndarray) and id(value) not in self._kept:
            self._kept[id(value)] = value
            self._kept_entries += value.size
            if self._kept_entries > limits.KEPT_ENTRIES:
                raise ModelError(
                    f"The model's arrays pass {limits.KEPT_ENTRIES:,} entries in all, the limit."
                )

    def origin(self, value: Any) -> Tree | None:
        return self._origins.get(id(value))

    def _measure(self, value: Any, parts: Iterable[Any] = ()) -> _Entry:
        value = bare(value)
        if entry := self._entries.get(id(value)):
            return entry
        if isinstance(value, cp.Expression | cp.Constraint) and not parts:
            parts = value.args
        elif isinstance(value, list | tuple):
            parts = value
        below = [self._measure(part) for part in parts]
        depth = 1 + max((part.depth for part in below), default=0)
        entry = self._entries[id(value)] = _Entry(value, depth, 1 + sum(part.operations for part in below))
        return entry


def _check_operations(count: int, what: str) -> None:
    if count > limits.OPERATIONS:
        raise ModelError(
            f"With its names written out, {what} has over {limits.OPERATIONS:,} operations, the limit."
        )
