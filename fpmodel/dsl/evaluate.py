"""Parse trees of expressions to their values."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from lark import Token, Tree

from ..errors import ModelError, suggestion
from . import arithmetic, batch, fixed_points, functions, label_rules
from .labels import Axes, Axis, Labelled, axes_of, bare, labelled
from .scope import Progress, Scope, axis_of_passes
from .source import Source
from .values import Terms, is_data, known, leaves, shape_of, tidy, whole

_CONSTANTS = {"pi": math.pi, "inf": math.inf, "True": True, "False": False, "None": None}
_FUNCTION_NAMES = (*functions.NAMES, *fixed_points.FUNCTIONS)


class Relation(NamedTuple):
    """How a constraint was written, which cvxpy does not keep."""

    axes: Axes
    symbol: str
    is_turned: bool  # whether the right side is the constraint's first argument


class Evaluator(Scope):
    """Each kind of tree node has a method called `_on_<kind>`."""

    def __init__(self, source: Source, progress: Progress = lambda text: None) -> None:
        super().__init__(source, progress)
        self.relations: dict[int, Relation] = {}  # by the constraint's id
        self._constants: dict[int, tuple[Any, cp.Constant]] = {}

    def value(self, node: Tree) -> Any:
        try:
            result = getattr(self, f"_on_{node.data}")(node, *node.children)
            self.ledger.record(result, node)
        except Exception as error:
            raise self.located(error, node) from None
        return result

    def total(self, terms: Sequence[Any], signs: Sequence[str], nodes: Sequence[Tree]) -> Any:
        terms, axes = self.aligner.entrywise(terms)
        shape: tuple[int, ...] = ()
        for sign, term, node in zip(signs, terms, nodes, strict=True):
            if shape_of(term) != shape:
                with self.at(sign if isinstance(sign, Token) else node):
                    shape = arithmetic.common_shape(shape, shape_of(term), sign)
        if not all(map(is_data, terms)):
            terms = list(map(self._named, terms, nodes))
        signed = [t if sign == "+" else arithmetic.negate(t) for sign, t in zip(signs, terms, strict=True)]
        return labelled(arithmetic.add(signed), axes)

    def product(self, symbol: str, left: Any, right: Any, nodes: Sequence[Tree | None]) -> Any:
        if symbol == "@":
            left, right, axes = self.aligner.product(left, right)
        else:
            (left, right), axes = self.aligner.entrywise([left, right])
        return labelled(arithmetic.multiply(symbol, *self._pair(left, right, nodes)), axes)

    def power(self, base: Any, exponent: Any) -> Any:
        pair, axes = self.aligner.entrywise([base, exponent])
        return labelled(arithmetic.power(*pair), axes)

    def relate(self, symbol: str, left: Any, right: Any, nodes: Sequence[Tree | None]) -> Any:
        """A constraint, or for data on both sides, truth values."""
        if symbol in (">>", "<<"):
            left, right = label_rules.squared(left), label_rules.squared(right)
        (left, right), axes = self.aligner.entrywise([left, right])
        left, right = self._pair(left, right, nodes)
        result = arithmetic.compare(symbol, left, right)
        if is_data(result):
            return labelled(result, axes)
        # Python lets a subclass on the right of == go first.
        reflected = type(right) is not type(left) and isinstance(right, type(left))
        is_turned = symbol in (">=", ">>") or (symbol == "==" and reflected)
        self.relations[result.id] = Relation(axes, str(symbol), is_turned)
        return result

    def apply(self, name: str, args: list[Any], keywords: dict[str, Any], nodes: dict[int, Tree]) -> Any:
        """`nodes` gives the text of the arguments, by the ids of their bare values."""
        return label_rules.call(
            self.aligner, name, args, keywords, lambda item: self._named(item, nodes.get(id(item)))
        )

    def _operand(self, node: Tree) -> Any:
        value = self.value(node)
        if is_data(value) or isinstance(value, cp.Expression | Labelled):
            return value
        with self.at(node):
            return self.aligner.array(value)

    def _named(self, value: Any, node: Tree | None) -> Any:
        """Data as a cvxpy constant that prints as the user wrote it."""
        if not is_data(value):
            return value
        if id(value) in self._constants:
            return self._constants[id(value)][1]
        if not shape_of(value):
            name = self.source.quote(node) if node and node.data == "name" else ""
            return cp.Constant(value, name=name if name in self.names else f"{value:.15g}")
        text = self.formula(node) if node else None
        if text and node and node.data in ("sum", "product", "power", "signed", "comparison"):
            text = f"({text})"
        self.ledger.keep(value)
        constant = cp.Constant(value, name=text)
        self._constants[id(value)] = value, constant
        return constant

    def _pair(self, left: Any, right: Any, nodes: Sequence[Tree | None]) -> tuple[Any, Any]:
        if is_data(left) and is_data(right):
            return left, right
        return self._named(left, nodes[0]), self._named(right, nodes[1])

    def _on_number(self, node: Tree, token: Token) -> int | float:
        number = float(token)
        if math.isinf(number):
            raise ModelError("This is too large for a floating-point number. For infinity, write inf.")
        return int(number) if token.isdigit() and number <= 2**53 else number

    def _on_string(self, node: Tree, token: Token) -> str:
        return token[1:-1]

    def _on_name(self, node: Tree, name: Token) -> Any:
        for scope in (self.indices, self.names, _CONSTANTS):
            if name in scope:
                return scope[name]
        if name in _FUNCTION_NAMES:
            raise ModelError(f"'{name}' is a function. Give it arguments, as in {name}(x).")
        declaration = rf"(?m)^\s*(?:data|parameter|variable|let|operator)[ \t]+{re.escape(name)}\b"
        if re.search(declaration, self.source.text):
            raise ModelError(f"'{name}' is used before it is declared. Move its declaration up.")
        known_names = [*self.indices, *self.names, *_CONSTANTS]
        hint = nearest(name, known_names) or " Declare it with data, parameter, variable or let."
        raise ModelError(f"Unknown name '{name}'.{' Write powers as x^2.' if name[-1] in '²³' else hint}")

    def _on_list(self, node: Tree, *items: Tree) -> list[Any]:
        return [self._kept(item) for item in items]

    def _on_tuple(self, node: Tree, *items: Tree) -> tuple[Any, ...]:
        return tuple(self._kept(item) for item in items)

    def _on_comprehension(self, node: Tree, item: Tree, loops: Tree) -> Terms:
        terms, captions = Terms(), []
        for own in self.passes(loops):
            terms.append(self._kept(item))
            captions.append(own)
        terms.axis = axis_of_passes(captions)
        return terms

    def _kept(self, node: Tree) -> Any:
        value = self.value(node)
        self.ledger.keep(value)
        return value

    def _on_sum(self, node: Tree, *parts: Any) -> Any:
        nodes, signs = parts[::2], ("+", *parts[1::2])
        return self.total([self._operand(term) for term in nodes], signs, nodes)

    def _on_signed(self, node: Tree, sign: Token, operand: Tree) -> Any:
        value = self._operand(operand)
        return value if sign == "+" else labelled(arithmetic.negate(bare(value)), axes_of(value))

    def _on_product(self, node: Tree, first: Tree, *rest: Any) -> Any:
        left = self.value(first)
        left_node: Tree | None = first
        for symbol, right_node in zip(rest[::2], rest[1::2], strict=True):
            right = self.value(right_node)
            with self.at(symbol):
                if fixed_points.is_operator(left) or fixed_points.is_operator(right):
                    if symbol != "@" or not (
                        fixed_points.is_operator(left) and fixed_points.is_operator(right)
                    ):
                        raise ModelError("Operators combine only with each other: by @, average or relax.")
                    result = left @ right
                else:
                    left, right = self.aligner.array(left), self.aligner.array(right)
                    result = self.product(symbol, left, right, (left_node, right_node))
                self.ledger.record(result, node, (left, right))
            left, left_node = result, None
        return left

    def _on_power(self, node: Tree, base: Tree, symbol: Token, exponent: Tree) -> Any:
        if self.source.quote(exponent) == "T" and "T" not in self.names:
            raise ModelError("A transpose is written A.T.")
        return self.power(self._operand(base), self._operand(exponent))

    def _on_comparison(self, node: Tree, *parts: Any) -> Any:
        nodes, symbols = parts[::2], parts[1::2]
        sides = [self.value(side) for side in nodes]
        if len(sides) == 2 and all(isinstance(side, str) for side in sides) and symbols[0] in ("==", "!="):
            self.check_spelling(*nodes)
            return (sides[0] == sides[1]) == (symbols[0] == "==")
        for at, side in enumerate(nodes):
            with self.at(side):
                sides[at] = self.aligner.array(sides[at])
        results = []
        for at, symbol in enumerate(symbols):
            with self.at(symbol):
                results.append(self.relate(symbol, sides[at], sides[at + 1], nodes[at : at + 2]))
        if len(results) == 1:
            return results[0]
        if all(is_data(bare(result)) for result in results):
            results, axes = self.aligner.entrywise(results)
            return labelled(tidy(np.all(np.broadcast_arrays(*results), axis=0)), axes)
        return [result for result in map(bare, results) if not (is_data(result) and np.all(result))]

    def _on_membership(self, node: Tree, member: Tree, collection: Tree) -> Any:
        left, right = self.value(member), self.value(collection)
        if isinstance(right, fixed_points.SolutionSet):
            constraint = right.constrain([*map(bare, left)] if isinstance(left, list | tuple) else bare(left))
            self.ledger.record(constraint, node, (left, right))
            return constraint
        if fixed_points.is_operator(right):
            raise ModelError("For the fixed points of an operator T, write 'x in Fix(T)'.")
        if isinstance(left, str) and isinstance(right, Axis | list | tuple):
            self.check_spelling(member, collection)
            return left in (right.places if isinstance(right, Axis) else right)
        if not is_data(left) or shape_of(left):
            raise ModelError(
                "'in' needs Fix(...) or argmin(...) after it. For an interval, write a <= x <= b."
            )
        return bool(np.any(known(right, "The list") == left))

    def _on_either(self, node: Tree, *conditions: Tree) -> bool:
        return any(map(self.truth, conditions))

    def _on_both(self, node: Tree, *conditions: Tree) -> bool:
        return all(map(self.truth, conditions))

    def _on_opposite(self, node: Tree, condition: Tree) -> bool:
        return not self.truth(condition)

    def _on_index(self, node: Tree, target: Tree, *subscripts: Tree) -> Any:
        value = self.value(target)
        keys = [self.value(subscript) for subscript in subscripts]
        if isinstance(value, Axis):
            return self.aligner.pick(value, keys)
        if isinstance(value, list | tuple) and len(keys) == 1 and type(keys[0]) is int:
            if not -len(value) <= keys[0] < len(value):
                raise ModelError(
                    f"The list has {len(value)} items, so no item {keys[0]}. Indices start at 0."
                )
            self.aligner.by_position(getattr(value, "axis", None))
            return value[keys[0]]
        value = self.aligner.array(value)
        for subscript, key, axis in zip(subscripts, keys, axes_of(value), strict=False):
            if axis is not None and subscript.data == "number" and axis.places.get(str(key), key) != key:
                doubt = f'{key} is a position here, counted from 0. For the label {key}, write "{key}".'
                if key >= len(axis):
                    raise self.error(subscript, doubt)
                warnings.warn(f"{self.aligner.place}: {doubt}", stacklevel=2)
        return self.aligner.index(value, keys)

    def _on_slice(self, node: Tree, *bounds: Tree | None) -> slice:
        return slice(*(None if b is None else whole(self.value(b), "The bound of a slice") for b in bounds))

    def _on_ellipsis(self, node: Tree) -> Any:
        return ...

    def _on_attribute(self, node: Tree, target: Tree, name: Token) -> Any:
        if name not in ("T", "H", "shape", "size"):
            hint = f" Write {name}(...) instead." if name in _FUNCTION_NAMES else ""
            raise self.error(name, f"Only T, H, shape and size may follow a dot.{hint}")
        value = self._operand(target)
        if name in ("shape", "size"):
            return shape_of(value) if name == "shape" else math.prod(shape_of(value))
        array = bare(value)
        if name == "H":
            array = array.conjugate() if is_data(array) else cp.conj(array) if array.is_complex() else array
        return labelled(array.T if len(shape_of(array)) > 1 else array, axes_of(value)[::-1])

    def _on_call(self, node: Tree, name: Token, *arguments: Tree) -> Any:
        if name not in _FUNCTION_NAMES:
            if name in self.names or name in self.indices:
                raise self.error(name, f"'{name}' is not a function. Index with [ ], or multiply with *.")
            raise self.error(name, f"Unknown function '{name}'.{nearest(name, _FUNCTION_NAMES)}")
        if (together := batch.reduction(self, name, arguments)) is not None:
            return together
        args: list[Any] = []
        keywords: dict[str, Any] = {}
        nodes: dict[int, Tree] = {}
        for argument in arguments:
            if argument.data == "keyword":
                key, argument = argument.children
                if key in keywords:
                    raise self.error(key, f"'{key}' is given twice.")
                keywords[str(key)] = value = self.value(argument)
            elif keywords:
                raise self.error(argument, "An argument without a keyword cannot follow one with a keyword.")
            else:
                args.append(value := self.value(argument))
            nodes[id(bare(value))] = argument
            if argument.data == "list":
                nodes.update(zip(map(id, map(bare, value)), argument.children, strict=True))
        if name not in fixed_points.FUNCTIONS:
            return self.apply(name, args, keywords, nodes)
        args = list(map(self.aligner.stripped, args))
        functions.bind(name, fixed_points.FUNCTIONS[name], args, keywords)
        result = fixed_points.FUNCTIONS[name](*args, **keywords)
        self.ledger.record(result, node, list(leaves(args + list(keywords.values()))))
        return result


def nearest(name: str, known_names: Sequence[str]) -> str:
    """A suggestion that tries the other case first, since no measure of likeness pairs a with A."""
    other_case = [known_name for known_name in known_names if known_name.casefold() == name.casefold()]
    return f" Did you mean '{other_case[0]}'?" if other_case else suggestion(name, known_names)
