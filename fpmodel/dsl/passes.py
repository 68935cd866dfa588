"""All the passes of a loop side by side, as arrays with a row for each."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from . import arithmetic
from .labels import Axis, axes_of, bare, labelled
from .values import dense, is_data, shape_of, tidy


class NotBatchable(Exception):
    """This must be done one pass at a time."""


@dataclass(frozen=True)
class Each:
    """A number or a vector for each pass, along the first axis of data or an expression."""

    array: Any

    def __post_init__(self) -> None:
        if len(shape_of(self.array)) not in (1, 2) or 0 in shape_of(self.array):
            raise NotBatchable

    @property
    def is_vector(self) -> bool:
        return len(shape_of(self.array)) == 2

    def take(self, rows: np.ndarray) -> "Each":
        return Each(labelled(arithmetic.index(bare(self.array), [rows]), axes_of(self.array)))


@dataclass(frozen=True)
class EachLabel:
    axis: Axis
    places: np.ndarray

    def take(self, rows: np.ndarray) -> "EachLabel":
        return EachLabel(self.axis, self.places[rows])

    def texts(self) -> np.ndarray:
        return np.array(self.axis.names, dtype=object)[self.places]


@dataclass(frozen=True)
class Passes:
    owners: np.ndarray  # for each pass, the pass of the enclosing loop that it belongs to
    indices: dict[str, Each | EachLabel] = field(default_factory=dict)
    captions: tuple[Each | EachLabel, ...] = ()

    def __len__(self) -> int:
        return self.owners.size

    def take(self, rows: np.ndarray) -> "Passes":
        if not rows.size:
            raise NotBatchable
        indices = {name: value.take(rows) for name, value in self.indices.items()}
        return Passes(self.owners[rows], indices, tuple(caption.take(rows) for caption in self.captions))

    def names(self) -> list[str]:
        """What each pass is called, as in "3" or "North, Elm"."""
        columns = [
            part.texts() if isinstance(part, EachLabel) else [f"{at:.15g}" for at in part.array.tolist()]
            for part in self.captions
        ]
        return [", ".join(parts) for parts in zip(*columns, strict=True)] if columns else [""] * len(self)

    def summed(self, terms: Each, count: int) -> Each:
        """For each of the `count` enclosing passes, the sum of its own terms."""
        adding = sp.csr_array((np.ones(len(self)), (self.owners, np.arange(len(self)))), (count, len(self)))
        total = arithmetic.multiply("@", adding, bare(terms.array))
        return Each(labelled(tidy(total) if is_data(total) else total, axes_of(terms.array)))


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end, each entry's run and its place in it."""
    owners = np.repeat(np.arange(lengths.size), lengths)
    return owners, np.arange(owners.size) - (np.cumsum(lengths) - lengths)[owners]


def gathered(array: Any, flat: np.ndarray) -> Any:
    """The entries at these places, counted row by row."""
    if is_data(array):
        return dense(array).ravel()[flat]
    places = flat.ravel()
    step = int(places[1] - places[0]) if places.size > 1 else 1
    # A slice shows the compiler the same structure as if the user had written one.
    even = step > 0 and np.all(np.diff(places) == step)
    key = slice(int(places[0]), int(places[-1]) + 1, step) if even else places
    taken = (array if array.ndim == 1 else cp.vec(array, order="C"))[key]
    return taken if flat.ndim == 1 else cp.reshape(taken, flat.shape, order="C")
