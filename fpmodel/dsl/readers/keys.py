"""Rows of numbers, placed in an array by their labels."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import ModelError
from .. import limits
from ..labels import Axis
from .cells import header_key
from .options import Options, Reading


@dataclass
class Keys:
    options: Options
    place: Callable[[int, int], str]  # of a row's label in one of the key columns, for messages

    def arranged(
        self, values: np.ndarray, keys: Sequence[Sequence[str]], titles: Sequence[str] | None, name: str
    ) -> Reading:
        """An axis for each column of keys, and one for the titles unless there is just one."""
        across: Axis | None = None
        if titles is not None and (len(titles) > 1 or self.options.matrix):
            title, count = Counter(titles).most_common(1)[0]
            if count > 1 or "" in titles:
                fault = f"two columns called '{title}'" if count > 1 else "a column with no name"
                raise ModelError(f"{name} has {fault}, so its header cannot label them.")
            across = Axis(tuple(titles), self.options.declared)
        single = values.shape[1] == 1 and (not self.options.matrix or len(keys) > 1)
        values, last = (values[:, 0], ()) if single else (values, (across,))
        if not keys:
            return Reading(values[0], last) if len(values) == 1 and last else Reading(values, (None, *last))
        axes = [self._axis(cells, key) for key, cells in enumerate(keys)]
        if len(keys) == 1 and len(axes[0]) == len(values):
            return Reading(values, (*axes, *last))
        shape = tuple(map(len, axes))
        limits.check_entries((*shape, *values.shape[1:]), f"As an array, {name}")
        places = np.ravel_multi_index(
            [a.positions(cells) for a, cells in zip(axes, keys, strict=True)], shape
        )
        self._check_once(places, keys)
        array = np.full((*shape, *values.shape[1:]), np.nan)
        array.reshape(-1, *values.shape[1:])[places] = values
        if (absent := np.argwhere(np.isnan(array))).size:
            if self.options.missing is None:
                first = ", ".join(f"'{axis.names[at]}'" for axis, at in zip(axes, absent[0], strict=False))
                count = int(np.prod(shape)) - len(places)
                more = f", nor for {count - 1:,} more" if count > 1 else ""
                remedy = "Add the row, or give what is absent a value, as in missing=0."
                raise ModelError(f"{name} has no row for {first}{more}. {remedy}")
            array[np.isnan(array)] = self.options.missing
        return Reading(array, (*axes, *last))

    def _axis(self, cells: Sequence[str], key: int) -> Axis:
        names = tuple(dict.fromkeys(cells))
        if "" in names:
            raise ModelError(f"{self.place(list(cells).index(''), key)}: the row has no label.")
        # In a long table, another spelling would quietly start a row or a column of its own.
        spellings: dict[str, str] = {}
        for name in names if len(self.options.labels or ()) > 1 else ():
            if (earlier := spellings.setdefault(header_key(name).rstrip("."), name)) != name:
                place = self.place(list(cells).index(name), key)
                warnings.warn(
                    f"{place}: '{name}' and '{earlier}' were read as different labels.", stacklevel=2
                )
        return Axis(names, self.options.declared)

    def _check_once(self, places: np.ndarray, keys: Sequence[Sequence[str]]) -> None:
        _, firsts = np.unique(places, return_index=True)
        if firsts.size < places.size:
            again = int(np.setdiff1d(np.arange(places.size), firsts)[0])
            names = ", ".join(f"'{cells[again]}'" for cells in keys)
            earlier = self.place(int(np.argmax(places == places[again])), 0).rpartition(", row ")[2]
            hint = ' For a row to each pair, name both columns, as in labels=["from", "to"].' * (
                len(keys) == 1
            )
            raise ModelError(
                f"{self.place(again, 0)}: {names} is repeated from row {earlier.partition(',')[0]}.{hint}"
            )
