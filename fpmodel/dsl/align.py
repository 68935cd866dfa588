"""Lines up labelled arrays by name, so that the arithmetic after it can go by position."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from . import arithmetic
from .labels import Axes, Axis, Labelled, as_axis, axes_of, bare, joint_axis, labelled, listed, mismatch
from .values import Terms, known, leaves, numeric, shape_of, whole

_ALL = slice(None)


class Aligner:
    """Also watches the places where labels are given up, since order starts to matter there."""

    def __init__(self) -> None:
        self.place = ""  # of the statement being read, for the warning
        self._seen: set[Axis] = set()
        self._orders: dict[frozenset[str], Axis | None] = {}

    def by_position(self, *axes: Axis | None) -> None:
        """Note that these axes' order is relied on. Two orders of the same labels cannot both be meant."""
        for axis in (axis.whole for axis in axes if axis is not None):
            if axis in self._seen:
                continue
            self._seen.add(axis)
            earlier = self._orders.setdefault(frozenset(axis.names), axis)
            if earlier is not None and not earlier.has_order_of(axis):
                self._orders[frozenset(axis.names)] = None
                first, second = earlier.origin or "a list", axis.origin or "a list"
                warnings.warn(
                    f"{self.place}: {first} and {second} have the same labels in different orders "
                    f"({listed(earlier.names, 3)}; {listed(axis.names, 3)}), and both are used by position. "
                    "Size variables and loops with labels(...), or reorder one, as in b[labels(a)].",
                    stacklevel=2,
                )

    def stripped(self, value: Any) -> Any:
        """The value without labels, for a use that goes by position."""
        if isinstance(value, list | tuple) and has_labels(value):
            self.by_position(getattr(value, "axis", None))
            return type(value)(map(self.stripped, value))
        self.by_position(*getattr(value, "axes", ()) if isinstance(value, Labelled) else ())
        return bare(value)

    def array(self, value: Any) -> Any:
        """Like `numeric`, but keeps labels. A list's items are lined up with each other."""
        if not isinstance(value, list | tuple) or not has_labels(value):
            return value if isinstance(value, Labelled) else numeric(value)
        items = [self.array(item) for item in value]
        if len({len(shape_of(item)) for item in items}) > 1:
            return numeric(items)  # which says what is wrong
        items, axes = self.entrywise(items)
        return labelled(numeric(items), (getattr(value, "axis", None), *axes))

    def entrywise(self, values: Sequence[Any]) -> tuple[list[Any], Axes]:
        """The values, bare and lined up for NumPy's broadcasting, and the labels of the result."""
        if not any(isinstance(value, Labelled) for value in values):
            return list(values), ()
        width = max(len(shape_of(value)) for value in values)
        target: list[Axis | None] = [None] * width
        unnamed = [1] * width  # the longest axis without labels at each place
        lined = list(values)
        # Data moves to suit the variables, whose structure the compiler should see.
        for at in sorted(range(len(values)), key=lambda at: (-len(shape_of(values[at])), _rank(values[at]))):
            value = _turned(values[at], target, unnamed)
            lined[at], axes = bare(value), axes_of(value)
            for own, (axis, size) in enumerate(zip(axes, shape_of(value), strict=True)):
                place = width - len(axes) + own
                if axis is None:
                    unnamed[place] = max(unnamed[place], size)
                elif (wanted := target[place]) is None:
                    target[place] = axis
                else:
                    lined[at] = reordered(lined[at], own, axis, wanted)
        self.by_position(*(axis for axis, size in zip(target, unnamed, strict=True) if size > 1))
        return lined, tuple(
            axis if axis is not None and len(axis) >= size else None
            for axis, size in zip(target, unnamed, strict=True)
        )

    def product(self, left: Any, right: Any) -> tuple[Any, Any, Axes]:
        """The two sides of `@`, bare and lined up, and the labels of the result."""
        first, second = axes_of(left), axes_of(right)
        if not (first and second) or max(len(first), len(second)) > 2:
            return self.stripped(left), self.stripped(right), ()
        inner, other, axes = first[-1], second[0], (*first[:-1], *second[1:])
        if inner is None or other is None:
            self.by_position(inner, other)
            return bare(left), bare(right), axes
        if not _fits(inner, other):
            turned = any(a and b and a.has_labels_of(b) for a in first for b in second)
            raise mismatch(inner, other, " Is a transpose, .T, missing?" * turned)
        if _rank(left) <= _rank(right):
            return bare(left), reordered(bare(right), 0, other, inner), axes
        return reordered(bare(left), len(first) - 1, inner, other), bare(right), axes

    def index(self, value: Any, keys: Sequence[Any]) -> Any:
        """value[keys], where a key may be a label, a list of labels, or a labelled mask."""
        if not isinstance(value, Labelled):
            if any(as_axis(key) is not None for key in keys):
                raise ModelError(arithmetic.NO_LABELS)
            return arithmetic.index(value, [self.stripped(key) for key in keys])
        if len(keys) == 1 and _is_mask(keys[0]) and len(shape_of(keys[0])) == len(value.axes) > 1:
            return self._masked(value, keys[0])
        keys, count = list(keys), sum(key is not None and key is not ... for key in keys)
        if count > len(value.axes) or any(_is_mask(key) and len(shape_of(key)) > 1 for key in keys):
            plain = [0 if isinstance(key, str) else self.stripped(key) for key in keys]
            return arithmetic.index(self.stripped(value), plain)
        gap = next((at for at, key in enumerate(keys) if key is ...), len(keys))
        keys[gap : gap + 1] = [_ALL] * (len(value.axes) - count)
        array, axes = value.value, list(value.axes)
        places = [at for at, key in enumerate(keys) if key is not None]
        for own, at in enumerate(places):
            key, axis = keys[at], axes[own]
            if axis is not None and _is_mask(key) and (mask_axis := axes_of(key)[0]) is not None:
                chosen = np.flatnonzero(reordered(key.value, 0, mask_axis, axis))
                key = Axis(tuple(axis.names[place] for place in chosen), axis.origin)
            if isinstance(key, str):
                keys[at] = _named_axis(axes, own, key).find(key)
            elif (wanted := as_axis(key)) is not None:
                # Lists of labels pick whole rows and columns, not pairs.
                positions = _named_axis(axes, own, next(iter(wanted), "")).positions(wanted)
                array, axes[own], keys[at] = arithmetic.index(array, [*[_ALL] * own, positions]), wanted, _ALL
            elif not (isinstance(key, slice) and key == _ALL):
                self.by_position(axis)
                keys[at] = key if isinstance(key, slice) else known(self.stripped(key), "An index")
        result = arithmetic.index(array, keys)
        lists = [key for key in keys if isinstance(key, np.ndarray)]
        if lists and (len(lists) > 1 or lists[0].ndim > 1 or len(keys) > 2):
            self.by_position(*axes)
            return result
        kept: list[Axis | None] = []
        for at, key in enumerate(keys):
            axis = None if key is None else axes[places.index(at)]
            if isinstance(key, np.ndarray):
                key = np.flatnonzero(key) if key.dtype == bool else key.astype(int)
            if key is None or isinstance(key, slice | np.ndarray):
                kept.append(None if axis is None or key is None else axis.cut(key))
        return labelled(result, kept)

    def pick(self, axis: Axis, keys: Sequence[Any]) -> Axis | str | list[str]:
        """Some of the labels of `labels(d)`."""
        if len(keys) == 1 and isinstance(keys[0], int | float):
            self.by_position(axis)
            at = whole(keys[0], "An index")
            if not -len(axis) <= at < len(axis):
                raise ModelError(f"There are {len(axis)} labels, so no label {at}. Indices start at 0.")
            return axis.names[at]
        chosen = self.index(Labelled(np.arange(len(axis)), (axis,)), keys)
        if len(shape_of(chosen)) != 1:
            raise ModelError("Labels are picked by a position, a slice or a mask.")
        picked = axes_of(chosen)[0]
        return [axis.names[at] for at in chosen] if picked is None else picked

    def fitted(self, value: Any, axes: Axes, shape: tuple[int, ...]) -> Any:
        """Bare data, lined up with an array whose order is settled."""
        return self.entrywise([placeholder(shape, axes), value])[0][1]

    def _masked(self, value: Labelled, mask: Any) -> Any:
        """The entries come in an order that depends on both axes, so each is labelled by both."""
        chosen = self.fitted(mask, value.axes, value.shape)
        result = arithmetic.index(value.value, [chosen])
        names = [
            axis.names if axis else range(size) for axis, size in zip(value.axes, value.shape, strict=True)
        ]
        rows = (
            [str(axis[at]) for axis, at in zip(names, place, strict=True)] for place in np.argwhere(chosen)
        )
        return labelled(result, (joint_axis(rows),))


def has_labels(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return (isinstance(value, Terms) and value.axis is not None) or any(map(has_labels, value))
    return isinstance(value, Labelled)


def placeholder(shape: tuple[int, ...], axes: Axes) -> Any:
    """Something for others to be lined up with; as a variable, it keeps its order."""
    return labelled(cp.Variable(shape), axes)


def completed(data: Labelled, axes: Axes, missing: float) -> Labelled:
    """With `missing` for the labels of `axes` that the data lacks."""
    array, own = data.value, list(data.axes)
    for at, (axis, wanted) in enumerate(zip(data.axes, axes, strict=True)):
        if axis is not None and wanted is not None and axis.places.keys() < wanted.places.keys():
            own[at] = Axis((*axis, *(name for name in wanted if name not in axis.places)), axis.origin)
            widths = [(0, (len(wanted) - len(axis)) * (other == at)) for other in range(array.ndim)]
            array = np.pad(array, widths, constant_values=missing)
    return Labelled(array, tuple(own))


def reordered(value: Any, own: int, axis: Axis, wanted: Axis) -> Any:
    """A bare value, with its axis number `own` in the wanted order."""
    if not _fits(axis, wanted):
        raise mismatch(wanted, axis)
    if axis.has_order_of(wanted) or _are_shifted(axis, wanted):
        return value
    return arithmetic.index(value, [*[_ALL] * own, axis.positions(wanted)])


def _are_shifted(axis: Axis, other: Axis) -> bool:
    """Two slices of one axis, as in x[1:] - x[:-1], are meant to meet by position."""
    return len(axis) == len(other) and axis.whole.has_order_of(other.whole)


def _fits(axis: Axis, other: Axis) -> bool:
    return _are_shifted(axis, other) or axis.has_labels_of(other)


def _rank(value: Any) -> int:
    """Of two arrays, the one of lower rank keeps its order."""
    return 0 if isinstance(bare(value), cp.Expression) and not bare(value).is_constant() else 1


def _turned(value: Any, target: Sequence[Axis | None], unnamed: Sequence[int]) -> Any:
    """Transposed or stood on end, if its labels are not where NumPy would put them but are elsewhere."""
    axes = [axis for axis in axes_of(value) if axis is not None]
    if not axes or len(axes) < len(axes_of(value)):
        return value
    usual = zip(axes, target[-len(axes) :], unnamed[-len(axes) :], strict=True)
    if all(size == 1 if wanted is None else _fits(axis, wanted) for axis, wanted, size in usual):
        return value
    homes = [[at for at, wanted in enumerate(target) if wanted and _fits(axis, wanted)] for axis in axes]
    places = list(leaves(homes))
    if any(len(home) != 1 for home in homes) or len(set(places)) < len(places):
        return value
    order = np.argsort(places).tolist()
    array = value.value
    if order != sorted(order):
        array = (cp.transpose if isinstance(array, cp.Expression) else np.transpose)(array, order)
    keys = [_ALL if at in places else None for at in range(len(target))]
    spread = [axes[places.index(at)] if at in places else None for at in range(len(target))]
    return Labelled(arithmetic.index(array, keys), tuple(spread))


def _is_mask(key: Any) -> bool:
    return isinstance(bare(key), np.ndarray) and bare(key).dtype == bool


def _named_axis(axes: Sequence[Axis | None], own: int, label: str) -> Axis:
    axis = axes[own]
    elsewhere = [at for at, other in enumerate(axes) if other is not None and label in other.places]
    if elsewhere and own not in elsewhere:
        keys = ", ".join(f'"{label}"' if at == elsewhere[0] else ":" for at in range(len(axes)))
        raise ModelError(f"'{label}' labels axis {elsewhere[0]}, not axis {own}. Index it as [{keys}].")
    if axis is None:
        raise ModelError(f"Axis {own} has no labels, so there is no '{label}' on it.")
    return axis
