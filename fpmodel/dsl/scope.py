"""The names in force, the loops that set some of them, and errors that name the pass they arose in."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from lark import Token, Tree

from ..errors import ModelError
from . import arithmetic, limits
from .align import Aligner
from .labels import Axis, as_axis, axes_of, bare, joint_axis, labelled
from .ledger import Ledger
from .source import LocatedError, Source
from .values import describe, is_data, shape_of, tidy

_WORD = re.compile(r'"[^"]*"|[^\W\d]\w*')
_FORMULA = re.compile(r'[\w .,:+\-−*/@^()\[\]<=>≤≥"]{1,40}')

# Is told what is being done now, in a few words.
Progress = Callable[[str], None]


class Caption(NamedTuple):
    """What one `for` calls its present pass: a label, or the numbers that it has set."""

    text: str
    axis: Axis | None


class Scope:
    def __init__(self, source: Source, progress: Progress) -> None:
        self.source, self.progress = source, progress
        self.names: dict[str, Any] = {}
        self.indices: dict[str, Any] = {}
        self.ranges: dict[str, Axis] = {}  # the labels that a loop's name runs over
        self.ledger, self.aligner = Ledger(), Aligner()
        self.nested_passes = 1
        self.passes_made = 0

    def value(self, node: Tree) -> Any:
        raise NotImplementedError

    @contextmanager
    def at(self, node: Tree | Token) -> Iterator[None]:
        """Errors raised inside point at this node."""
        try:
            yield
        except Exception as error:
            raise self.located(error, node) from None

    def error(self, node: Tree | Token, message: str) -> LocatedError:
        where = ", ".join(f"{name} = {value}" for name, value in self._written().items())
        return self.source.error(node, message + (f" (Here {where}.)" if where else ""))

    def located(self, error: Exception, node: Tree | Token) -> LocatedError:
        # cvxpy and NumPy refuse bad input with many types of exception, so all count as the model's fault.
        if isinstance(error, LocatedError):
            return error
        if isinstance(error, MemoryError):
            return self.error(node, "There is not enough memory for this.")
        if isinstance(error, ModelError):
            return self.error(node, str(error))
        return self.error(node, f"This cannot be evaluated: {' '.join(str(error).split()).rstrip('.')}.")

    def formula(self, node: Tree) -> str | None:
        """A node's text with its loop indices filled in, if it is short and plain."""
        text = self.source.quote(node)
        if not _FORMULA.fullmatch(text):
            return None
        written = self._written()
        return _WORD.sub(lambda word: written.get(word[0], word[0]), text) if written else text

    def truth(self, node: Tree) -> bool:
        value = self.value(node)
        if not is_data(value) or shape_of(value):
            raise self.error(
                node, f"A condition must be true or false from data alone, not {describe(value)}."
            )
        return bool(value)

    def check_spelling(self, *sides: Tree) -> None:
        """A mistyped label would otherwise just be unequal to every other."""
        for name in (side.children[0] for side in sides if side.data == "name"):
            if (axis := self.ranges.get(str(name))) is not None and axis.origin:
                items = [
                    item for side in sides for item in (side.children if side.data == "list" else [side])
                ]
                for item in (item for item in items if item.data == "string"):
                    with self.at(item):
                        axis.whole.find(self.value(item))

    def passes(self, loops: Tree | None) -> Iterator[tuple[Caption, ...]]:
        """Yields once for each pass of `for` and `if` clauses, with their indices set."""
        return self._clauses(loops.children if loops else [], ())

    def count_passes(self, count: int, nested: int = 0) -> None:
        self.passes_made += count
        if (total := max(self.passes_made, nested)) > limits.LOOP_PASSES:
            raise ModelError(
                f"The model's loops would make {total:,} passes; the limit is {limits.LOOP_PASSES:,}. "
                "Slices do the work of most loops, as in x[1:] >= x[:-1]."
            )

    def _written(self) -> dict[str, str]:
        """The loop indices that are now plain numbers or labels, as a model would write them."""
        return {
            name: f'"{value}"' if isinstance(value, str) else f"{value:.15g}"
            for name, value in self.indices.items()
            if isinstance(value, int | float | str)
        }

    def _clauses(self, clauses: list[Any], captions: tuple[Caption, ...]) -> Iterator[tuple[Caption, ...]]:
        if not clauses:
            yield captions
            return
        clause, *rest = clauses
        if clause.data == "condition":
            if self.truth(clause.children[0]):
                yield from self._clauses(rest, captions)
            return
        targets, collection = clause.children
        names = [str(name) for name in targets.children]
        for name in targets.children:
            if name in self.names or name in self.indices:
                raise self.error(name, f"'{name}' is already in use. Give the loop another name.")
        outer, outermost = self.nested_passes, not self.indices
        with self.at(collection):
            items, axis = self._items(self.value(collection))
        if axis is not None:
            self.ranges[names[0]] = axis
        self.nested_passes = outer * len(items)
        for at, item in enumerate(items):
            if outermost:
                self.progress(f"Reading {self.aligner.place}, pass {at + 1:,} of {len(items):,}")
            with self.at(targets):
                self._assign(names, tidy(item) if is_data(item) else item)
            own = (self.indices[name] for name in names)
            parts = (
                [axis.names[at]] if axis else [_caption(v) for v in own if isinstance(v, int | float | str)]
            )
            yield from self._clauses(rest, (*captions, Caption(", ".join(parts), axis)))
        self.nested_passes = outer
        for name in names:
            self.indices.pop(name, None)
            self.ranges.pop(name, None)

    def _items(self, collection: Any) -> tuple[Sequence[Any], Axis | None]:
        listed = isinstance(collection, list | tuple | range | Axis)
        if not listed and not shape_of(self.aligner.array(collection)):
            raise ModelError("A loop needs a list or an array. To count to n, write range(n).")
        count = len(collection) if listed else collection.shape[0]
        self.count_passes(count, self.nested_passes * count)
        if not listed:
            array, axes = bare(collection), axes_of(collection)
            return [labelled(arithmetic.index(array, [at]), axes[1:]) for at in range(count)], axes[0]
        if (axis := as_axis(collection)) is not None:
            return axis.names, axis
        return collection, getattr(collection, "axis", None)

    def _assign(self, names: list[str], item: Any) -> None:
        if len(names) == 1:
            self.indices[names[0]] = item
            return
        listed = isinstance(item, list | tuple)
        if ((len(item),) if listed else shape_of(item)[:1]) != (len(names),):
            raise ModelError(f"Each item must have {len(names)} parts, one for each name.")
        for at, name in enumerate(names):
            self.indices[name] = item[at] if listed else self.aligner.index(item, [at])


def axis_of_passes(passes: Sequence[Sequence[Caption]]) -> Axis | None:
    """The labels of a list that loops have made, if they all ran over labels."""
    if not passes or any(caption.axis is None for caption in passes[0]):
        return None
    source = passes[0][0].axis
    made = joint_axis(([caption.text for caption in own] for own in passes), source.origin if source else "")
    return source if made and source and made.has_order_of(source) else made


def _caption(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"
