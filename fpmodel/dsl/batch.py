"""Evaluates the body of a long loop once, for all its passes together.

Whatever it cannot do, and anything that is wrong, is left to the evaluator's pass-by-pass reading. So
that reading alone defines the language and its messages.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from lark import Token, Tree

from ..errors import ModelError
from . import arithmetic, limits
from .label_rules import ENTRYWISE
from .labels import Axis, as_axis, axes_of, bare, labelled
from .passes import Each, EachLabel, NotBatchable, Passes, gathered, runs
from .values import is_data, known, shape_of

if TYPE_CHECKING:
    from .evaluate import Evaluator

# Shorter loops take no time, and their constraints stay apart, so that conflicts among them are exact.
LEAST_CONSTRAINTS = 100
LEAST_TERMS = 30
_REDUCTIONS = frozenset(
    {"sum", "mean", "max", "min", "log_sum_exp", "sum_squares", "norm", "norm1", "norm2", "norm_inf"}
)
_ALL = slice(None)
_T = TypeVar("_T")


def constraints(evaluator: "Evaluator", body: Tree, loops: Tree) -> tuple[list[Any], list[str]] | None:
    """A constraint for each link of a comparison, with a row for each pass; and the passes' names."""

    def build(batch: _Batch) -> tuple[list[Any], list[str]]:
        if body.data != "comparison":
            raise NotBatchable
        links = [bare(link) for link in batch.links(*body.children)]
        if not all(np.all(link) if is_data(link) else link.is_dcp() for link in links):
            raise NotBatchable
        return [link for link in links if not is_data(link)], batch.passes.names()

    return _attempt(evaluator, loops, LEAST_CONSTRAINTS, build)


def reduction(evaluator: "Evaluator", name: str, arguments: Sequence[Tree]) -> Any:
    """The value of a call such as sum(... for ...) or max(... for ...); None for any other."""

    def build(batch: _Batch) -> Any:
        terms = batch.each(arguments[0].children[0])
        result = evaluator.apply(
            name, [terms.array], {"axis": 0} if terms.is_vector and name == "sum" else {}, {}
        )
        if not (is_data(bare(result)) or bare(result).is_dcp()):
            raise NotBatchable
        return result

    if name not in _REDUCTIONS or [argument.data for argument in arguments] != ["comprehension"]:
        return None
    return _attempt(evaluator, arguments[0].children[1], LEAST_TERMS, build)


def _attempt(evaluator: "Evaluator", loops: Tree, least: int, build: Callable[["_Batch"], _T]) -> _T | None:
    before = evaluator.passes_made, evaluator.nested_passes, dict(evaluator.indices)
    try:
        batch = _Batch(evaluator, Passes(np.zeros(1, dtype=int))).within(loops)
        if len(batch.passes) >= least:
            return build(batch)
    except (NotBatchable, ModelError, ValueError, TypeError, IndexError):
        pass
    evaluator.passes_made, evaluator.nested_passes, evaluator.indices = before
    return None


class _Batch:
    """A node's value is `Each` or `EachLabel` if it depends on the pass, and an ordinary value if not."""

    def __init__(self, evaluator: "Evaluator", passes: Passes) -> None:
        self.evaluator, self.aligner, self.passes = evaluator, evaluator.aligner, passes

    def value(self, node: Tree) -> Any:
        if not self._varies(node):
            return self.evaluator.value(node)
        if not (rule := getattr(self, f"_on_{node.data}", None)):
            raise NotBatchable
        return rule(*node.children)

    def each(self, node: Tree) -> Each:
        value = self.value(node)
        if isinstance(value, Each):
            return value
        same = self.aligner.array(value)
        return Each(self.aligner.index(same, [None] if shape_of(same) else [None, ...])).take(
            np.zeros(len(self.passes), dtype=int)
        )

    def within(self, loops: Tree) -> "_Batch":
        """The passes of these clauses, inside each of the present ones."""
        batch = _Batch(self.evaluator, Passes(np.arange(len(self.passes)), self.passes.indices))
        for clause in loops.children:
            if clause.data == "condition":
                passes = batch.passes.take(np.flatnonzero(batch._truth(clause.children[0])))
            else:
                passes = batch._looped(
                    [str(name) for name in clause.children[0].children], clause.children[1]
                )
            batch = _Batch(self.evaluator, passes)
        return batch

    def links(self, *parts: Any) -> list[Any]:
        nodes, results = parts[::2], []
        sides = [self.value(node) for node in nodes]
        for at, symbol in enumerate(parts[1::2]):
            if symbol in (">>", "<<"):
                raise NotBatchable
            left, right = self._side_by_side(sides[at : at + 2])
            results.append(self.evaluator.relate(symbol, left, right, nodes[at : at + 2]))
        return results

    def _varies(self, node: Tree) -> bool:
        names = (part.children[0] for part in node.iter_subtrees() if part.data == "name")
        return any(name in self.passes.indices for name in names)

    def _looped(self, names: list[str], collection: Tree) -> Passes:
        taken = (self.evaluator.names, self.evaluator.indices, self.passes.indices)
        if any(name in scope for name in names for scope in taken):
            raise NotBatchable
        rows, items, label = self._items(collection)
        passes = self.passes.take(rows)
        values = [items]
        if len(names) > 1:
            if not isinstance(items, Each) or shape_of(items.array)[1:] != (len(names),):
                raise NotBatchable
            values = [Each(self.aligner.index(items.array, [_ALL, at])) for at in range(len(names))]
        numbers = [v for v in values if isinstance(v, Each) and is_data(v.array) and not v.is_vector]
        indices = passes.indices | dict(zip(names, values, strict=True))
        return replace(passes, indices=indices, captions=(*passes.captions, *([label] if label else numbers)))

    def _items(self, collection: Tree) -> tuple[np.ndarray, Each | EachLabel, EachLabel | None]:
        """For each new pass: the present pass that it is in, its item, and its label."""
        if self._varies(collection):
            if collection.data != "call" or collection.children[0] != "range" or len(collection.children) > 3:
                raise NotBatchable
            start, stop = [np.zeros(len(self.passes), int), *map(self._whole, collection.children[1:])][-2:]
            rows, steps = self._runs(np.maximum(stop - start, 0))
            return rows, Each(start[rows] + steps + 0.0), None
        items = self.evaluator.value(collection)
        if (axis := as_axis(items)) is None and not isinstance(items, range):
            items = self.aligner.array(items)
        count = (
            len(axis) if axis is not None else len(items) if isinstance(items, range) else shape_of(items)[0]
        )
        rows, places = self._runs(np.full(len(self.passes), count))
        if axis is not None:
            return rows, EachLabel(axis, places), EachLabel(axis, places)
        if isinstance(items, range):
            return rows, Each(items.start + items.step * (places + 0.0)), None
        axis, *others = axes_of(items)
        each = Each(labelled(bare(items), (None, *others))).take(places)
        return rows, each, None if axis is None else EachLabel(axis, places)

    def _runs(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = int(lengths.sum(dtype=float))
        self.evaluator.count_passes(count, self.evaluator.nested_passes * count)
        return runs(lengths)

    def _numbers(self, node: Tree) -> np.ndarray:
        values = known(self.each(node).array, "This")
        if values.ndim != 1:
            raise NotBatchable
        return values

    def _whole(self, node: Tree) -> np.ndarray:
        values = self._numbers(node)
        if np.any(values % 1 != 0) or np.any(abs(values) > 2**53):
            raise NotBatchable
        return values.astype(int)

    def _truth(self, node: Tree) -> np.ndarray:
        if not is_data(values := self.each(node).array) or values.ndim != 1:
            raise NotBatchable
        return values != 0

    def _side_by_side(self, values: Sequence[Any]) -> list[Any]:
        """Arrays that broadcast as the values of one pass would."""
        arrays = [v.array if isinstance(v, Each) else self.aligner.array(v) for v in values]
        ranks = [len(shape_of(a)) - isinstance(v, Each) for a, v in zip(arrays, values, strict=True)]
        if max(ranks) > 1 or not any(isinstance(value, Each) for value in values):
            raise NotBatchable
        return [
            self.aligner.index(array, [_ALL, None])
            if isinstance(value, Each) and rank < max(ranks)
            else array
            for array, value, rank in zip(arrays, values, ranks, strict=True)
        ]

    def _on_name(self, name: Token) -> Any:
        return self.passes.indices[name]

    def _on_sum(self, *parts: Any) -> Each:
        terms = self._side_by_side([self.value(node) for node in parts[::2]])
        return Each(self.evaluator.total(terms, ("+", *parts[1::2]), parts[::2]))

    def _on_signed(self, sign: Token, operand: Tree) -> Each:
        array = self.each(operand).array
        return Each(array if sign == "+" else labelled(arithmetic.negate(bare(array)), axes_of(array)))

    def _on_power(self, base: Tree, symbol: Token, exponent: Tree) -> Each:
        return Each(self.evaluator.power(*self._side_by_side([self.value(base), self.value(exponent)])))

    def _on_product(self, first: Tree, *rest: Any) -> Any:
        left, left_node = self.value(first), first if len(rest) == 2 else None
        for symbol, node in zip(rest[::2], rest[1::2], strict=True):
            right = self.value(node)
            product = partial(self.evaluator.product, nodes=(left_node, node))
            if not (isinstance(left, Each) or isinstance(right, Each)):
                left = product(symbol, self.aligner.array(left), self.aligner.array(right))
            elif symbol != "@":
                left = Each(product(symbol, *self._side_by_side([left, right])))
            elif any(isinstance(side, Each) and not side.is_vector for side in (left, right)):
                raise NotBatchable
            elif not isinstance(right, Each):
                left = Each(product("@", left.array, self.aligner.array(right)))
            elif not isinstance(left, Each):
                turned = self.evaluator.apply("transpose", [self.aligner.array(left)], {}, {})
                left = Each(self.evaluator.product("@", right.array, turned, (node, None)))
            elif shape_of(left.array) == shape_of(right.array):
                left = Each(
                    self.evaluator.apply("sum", [product("*", left.array, right.array)], {"axis": 1}, {})
                )
            else:
                raise NotBatchable
        return left

    def _on_comparison(self, *parts: Any) -> Each:
        if len(parts) == 3 and parts[1] in ("==", "!="):
            sides = [self.value(parts[0]), self.value(parts[2])]
            if all(isinstance(side, str | EachLabel) for side in sides):
                left, right = (side.texts() if isinstance(side, EachLabel) else side for side in sides)
                same = left == right
                if not same.any():  # as with a mistyped label
                    raise NotBatchable
                return Each(same == (parts[1] == "=="))
        results = self.links(*parts)
        if not all(isinstance(result, np.ndarray) and result.ndim == 1 for result in results):
            raise NotBatchable
        return Each(np.all(results, axis=0))

    def _on_membership(self, member: Tree, collection: Tree) -> Each:
        left, right = self.value(member), self.evaluator.value(collection)
        if not isinstance(left, EachLabel):
            return Each(np.isin(self._numbers(member), known(right, "The list")))
        if (axis := as_axis(right)) is None or not (right is axis or set(axis) <= set(left.axis)):
            raise NotBatchable
        return Each(np.array([name in axis.places for name in left.axis])[left.places])

    def _on_opposite(self, condition: Tree) -> Each:
        return Each(~self._truth(condition))

    def _on_both(self, *conditions: Tree, sought: bool = False) -> Each:
        """Each condition is tried only where those before it left the answer open."""
        undecided = np.arange(len(self.passes))
        for condition in conditions:
            if undecided.size:
                truth = _Batch(self.evaluator, self.passes.take(undecided))._truth(condition)
                undecided = undecided[truth != sought]
        return Each(np.isin(np.arange(len(self.passes)), undecided) != sought)

    def _on_either(self, *conditions: Tree) -> Each:
        return self._on_both(*conditions, sought=True)

    def _on_list(self, *items: Tree) -> Each:
        columns = [self.each(item) for item in items]
        if any(column.is_vector for column in columns):
            raise NotBatchable
        return Each(self.evaluator.apply("vstack", [[column.array for column in columns]], {}, {}).T)

    def _on_attribute(self, target: Tree, name: Token) -> Each:
        if name != "T":
            raise NotBatchable
        return self.each(target)

    def _on_call(self, name: Token, *arguments: Tree) -> Any:
        plain = [argument for argument in arguments if argument.data != "keyword"]
        keywords = {str(a.children[0]): self.evaluator.value(a.children[1]) for a in arguments[len(plain) :]}
        if name in ENTRYWISE:
            args = self._side_by_side([self.value(argument) for argument in plain])
            if any(map(shape_of, keywords.values())):
                raise NotBatchable
            return Each(self.evaluator.apply(name, args, keywords, {}))
        if name == "hstack" and len(arguments) == 1 and arguments[0].data == "list":
            return self._on_list(*arguments[0].children)
        settings = [*map(self.evaluator.value, plain[1:]), *keywords.values()]
        is_norm = name == "norm" and set(keywords) <= {"p"} and settings in ([1], [2], [math.inf])
        if name not in _REDUCTIONS or (settings and not is_norm):
            raise NotBatchable
        if name == "sum" and plain[0].data == "comprehension":
            inner = self.within(plain[0].children[1])
            return inner.passes.summed(inner.each(plain[0].children[0]), len(self.passes))
        if name == "sum" and (windows := self._window_sums(plain[0])):
            return windows
        vectors = self.each(plain[0])
        array = vectors.array if vectors.is_vector else self.aligner.index(vectors.array, [_ALL, None])
        return Each(self.evaluator.apply(name, [array, *settings], {"axis": 1}, {}))

    def _window_sums(self, node: Tree) -> Each | None:
        """sum(x[a:b]), whose slices may differ in length."""
        if node.data != "index" or [key.data for key in node.children[1:]] != ["slice"]:
            return None
        if self._varies(node.children[0]):
            return None
        vector = self.aligner.stripped(self.aligner.array(self.evaluator.value(node.children[0])))
        if len(shape_of(vector)) != 1:
            return None
        start, lengths = self._window(node.children[1], vector.shape[0])
        limits.check_entries([10 * lengths.sum()])
        owners, steps = runs(lengths)
        terms = Each(arithmetic.index(vector, [start[owners] + steps]))
        return Passes(owners).summed(terms, len(self.passes))

    def _window(self, node: Tree, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each pass's slice starts, and its length."""
        if node.children[2] is not None:
            raise NotBatchable
        ends = [np.full(len(self.passes), end) for end in (0, size)]
        ends = [
            end if bound is None else self._whole(bound)
            for end, bound in zip(ends, node.children, strict=False)
        ]
        start, stop = (np.clip(np.where(end < 0, end + size, end), 0, size) for end in ends)
        return start, np.maximum(stop - start, 0)

    def _on_index(self, target: Tree, *subscripts: Tree) -> Each:
        value, count = self.value(target), len(self.passes)
        own = isinstance(value, Each)
        array = value.array if own else self.aligner.array(value)
        shape, axes = shape_of(array), axes_of(array)
        nodes: list[Tree | None] = [*subscripts, *[None] * (len(shape) - own - len(subscripts))]
        picks = [self._positions(*place) for place in zip(nodes, shape[own:], axes[own:], strict=True)]
        positions = [np.arange(count)] * own + [at for at, _ in picks]
        kept = [axis for at, axis in picks if at.ndim == 2]
        if len(kept) > 1:
            raise NotBatchable
        if len(shape) == 2 and not own and kept and (nodes[1] is None or nodes[1].children == [None] * 3):
            taken = arithmetic.index(bare(array), [positions[0]])  # Whole rows, so sparse data stays sparse.
            return Each(labelled(taken, (None, *kept)))
        spread = [at[:, None] if kept and at.ndim == 1 else at for at in positions]
        limits.check_entries(np.broadcast_shapes(*(at.shape for at in spread)))
        flat = np.ravel_multi_index(tuple(np.broadcast_arrays(*spread)), shape)
        return Each(labelled(gathered(bare(array), flat), (None, *kept)))

    def _positions(self, node: Tree | None, size: int, axis: Axis | None) -> tuple[np.ndarray, Axis | None]:
        """Along one axis, each pass's position or row of positions; and the labels of such a row."""
        count = len(self.passes)
        if node is not None and node.data == "slice" and self._varies(node):
            start, lengths = self._window(node, size)
            if np.ptp(lengths) or axis is not None:
                raise NotBatchable
            limits.check_entries((count, lengths[0]))
            return start[:, None] + np.arange(lengths[0]), None
        key = _ALL if node is None else self.value(node)
        if isinstance(key, EachLabel) and axis is not None:
            used = np.unique(key.places)
            places = np.zeros(len(key.axis), dtype=int)
            places[used] = axis.positions(key.axis.names[at] for at in used)
            return places[key.places], None
        if isinstance(key, Each) and node is not None:
            self.aligner.by_position(axis)
            return np.arange(size)[self._whole(node)], None
        if key is None or key is ...:
            raise NotBatchable
        picked = self.aligner.index(labelled(np.arange(size), (axis,)), [key])
        if len(shape_of(picked)) > 1:
            raise NotBatchable
        return np.broadcast_to(bare(picked), (count, *shape_of(picked))), next(iter(axes_of(picked)), None)
