"""Arrays whose axes have labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ModelError, suggestion


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels along one axis, all different. It is also the value of `labels(d)`."""

    names: tuple[str, ...]
    origin: str = ""  # the data that they came with
    cut_from: "Axis | None" = None  # if they were picked by position, as in x[1:]

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    @property
    def whole(self) -> "Axis":
        return self if self.cut_from is None else self.cut_from

    def has_order_of(self, other: "Axis") -> bool:
        return self.names is other.names or self.names == other.names

    def has_labels_of(self, other: "Axis") -> bool:
        return self.has_order_of(other) or self.places.keys() == other.places.keys()

    def find(self, name: str) -> int:
        if name in self.places or (name := label_text(name)) in self.places:
            return self.places[name]
        other_case = [known for known in self.names if known.casefold() == name.casefold()]
        hint = f" Did you mean '{other_case[0]}'?" if other_case else suggestion(name, self.names[:2000])
        raise ModelError(f"There is no label '{name}' among {listed(self.names)}.{hint}")

    def positions(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self.find(name) for name in names], dtype=int)

    def cut(self, key: slice | np.ndarray) -> "Axis | None":
        """The labels at these positions; None where one is picked twice."""
        names = self.names[key] if isinstance(key, slice) else tuple(self.names[at] for at in key)
        if names == self.names:
            return self
        return Axis(names, self.origin, self.whole) if len(set(names)) == len(names) else None


Axes = tuple[Axis | None, ...]


@dataclass(frozen=True, eq=False)
class Labelled:
    """Data or an expression, with labels on at least one axis."""

    value: Any
    axes: Axes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape


def labelled(value: Any, axes: Sequence[Axis | None]) -> Any:
    return Labelled(value, tuple(axes)) if any(axis is not None for axis in axes) else value


def bare(value: Any) -> Any:
    return value.value if isinstance(value, Labelled) else value


def axes_of(value: Any) -> Axes:
    return value.axes if isinstance(value, Labelled) else (None,) * len(getattr(value, "shape", ()))


def as_axis(value: Any) -> Axis | None:
    """The labels that a value stands for: `labels(d)`, or a list of texts."""
    if isinstance(value, Axis):
        return value
    if not (isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value)):
        return None
    names = tuple(map(label_text, value))
    if len(set(names)) < len(names):
        raise ModelError(f"The label '{Counter(names).most_common(1)[0][0]}' is in the list twice.")
    return Axis(names)


def joint_axis(rows: Iterable[Sequence[str]], origin: str = "") -> Axis | None:
    """One axis whose labels each have several parts, such as "North, Elm"; None if two are alike."""
    names = tuple(", ".join(row) for row in rows)
    return Axis(names, origin) if len(set(names)) == len(names) else None


def label_text(text: str) -> str:
    """A label without the differences that cannot be seen."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text))
    return " ".join(text.split())


def listed(names: Sequence[str], most: int = 6) -> str:
    shown = ", ".join(f"'{name[:40]}'" for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def mismatch(left: Axis, right: Axis, hint: str = "") -> ModelError:
    """The error that names the labels which only one side has."""
    titles = [axis.origin or "the list" for axis in (left, right)]
    if titles[0] == titles[1]:
        titles = ["one side", "the other"]
    odd = [[name for name in a if name not in b.places] for a, b in ((left, right), (right, left))]
    sides = [f"only {title} has {listed(names)}" for title, names in zip(titles, odd, strict=True) if names]
    if {name.casefold() for name in odd[0]} & {name.casefold() for name in odd[1]}:
        hint += " Capitals count."
    elif not all(odd) and not hint:
        hint = " To use only some entries of an array, index it by label, as in a[labels(b)]."
    return ModelError(f"The labels do not match: {'; '.join(sides)}.{hint}")
