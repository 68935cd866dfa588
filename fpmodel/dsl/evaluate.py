"""Parse trees of expressions to their values."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from lark import Token, Tree

from ..errors import ModelError, suggestion
from . import arithmetic, fixed_points, functions, limits
from .ledger import Ledger
from .source import LocatedError, Source
from .values import Terms, describe, is_data, known, leaves, numeric, shape_of, tidy, whole

_CONSTANTS = {"pi": math.pi, "inf": math.inf, "True": True, "False": False, "None": None}
_FUNCTION_NAMES = (*functions.NAMES, *fixed_points.FUNCTIONS)
_NAME = re.compile(r"[^\W\d]\w*")
_FORMULA = re.compile(r"[\w .,:+\-−*/@^()\[\]<=>≤≥]{1,40}")


class Evaluator:
    """Holds the names declared so far. Each kind of tree node has a method called `_on_<kind>`."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.names: dict[str, Any] = {}
        self.indices: dict[str, Any] = {}
        self.ledger = Ledger()
        self._constants: dict[int, tuple[Any, cp.Constant]] = {}
        self._nested_passes = 1
        self._passes = 0

    def value(self, node: Tree) -> Any:
        try:
            result = getattr(self, f"_on_{node.data}")(node, *node.children)
            self.ledger.record(result, node)
        except Exception as error:
            raise self._located(error, node) from None
        return result

    @contextmanager
    def at(self, node: Tree | Token) -> Iterator[None]:
        """Errors raised inside point at this node."""
        try:
            yield
        except Exception as error:
            raise self._located(error, node) from None

    def error(self, node: Tree | Token, message: str) -> LocatedError:
        where = ", ".join(f"{name} = {value}" for name, value in self.numbered().items())
        return self.source.error(node, message + (f" (Here {where}.)" if where else ""))

    def passes(self, loops: Tree | None) -> Iterator[None]:
        """Yields once for each pass of `for` and `if` clauses, with their indices set."""
        return self._clauses(loops.children if loops else [])

    def numbered(self) -> dict[str, str]:
        """The loop indices that are now plain numbers, as text."""
        return {
            name: f"{value:.15g}" for name, value in self.indices.items() if isinstance(value, int | float)
        }

    def formula(self, node: Tree) -> str | None:
        """A node's text with its loop indices filled in, if it is short and has no string or comment."""
        text = self.source.quote(node)
        if not _FORMULA.fullmatch(text):
            return None
        numbered = self.numbered()
        return _NAME.sub(lambda word: numbered.get(word[0], word[0]), text) if numbered else text

    def _located(self, error: Exception, node: Tree | Token) -> LocatedError:
        # cvxpy and NumPy refuse bad input with many types of exception, so all count as the model's fault.
        if isinstance(error, LocatedError):
            return error
        if isinstance(error, MemoryError):
            return self.error(node, "There is not enough memory for this.")
        if isinstance(error, ModelError):
            return self.error(node, str(error))
        return self.error(node, f"This cannot be evaluated: {' '.join(str(error).split()).rstrip('.')}.")

    def _clauses(self, clauses: list[Any]) -> Iterator[None]:
        if not clauses:
            yield
            return
        clause, *rest = clauses
        if clause.data == "condition":
            if self._truth(clause.children[0]):
                yield from self._clauses(rest)
            return
        targets, collection = clause.children
        for name in targets.children:
            if name in self.names or name in self.indices:
                raise self.error(name, f"'{name}' is already in use. Give the loop another name.")
        outer = self._nested_passes
        with self.at(collection):
            items = self._items(self.value(collection))
        self._nested_passes = outer * len(items)
        for item in items:
            with self.at(targets):
                self._assign(targets.children, tidy(item) if is_data(item) else item)
            yield from self._clauses(rest)
        self._nested_passes = outer
        for name in targets.children:
            self.indices.pop(name, None)

    def _items(self, collection: Any) -> Any:
        listed = isinstance(collection, list | tuple | range)
        if not listed and not shape_of(numeric(collection)):
            raise ModelError("A loop needs a list or an array. To count to n, write range(n).")
        count = len(collection) if listed else collection.shape[0]
        self._passes += count
        if (total := max(self._passes, self._nested_passes * count)) > limits.LOOP_PASSES:
            raise ModelError(
                f"The model's loops would make {total:,} passes; the limit is {limits.LOOP_PASSES:,}. "
                "Slices do the work of most loops, as in x[1:] >= x[:-1]."
            )
        return collection if listed else [arithmetic.index(collection, [at]) for at in range(count)]

    def _assign(self, names: list[Token], item: Any) -> None:
        if len(names) == 1:
            self.indices[str(names[0])] = item
            return
        listed = isinstance(item, list | tuple)
        if ((len(item),) if listed else shape_of(item)[:1]) != (len(names),):
            raise ModelError(f"Each item must have {len(names)} parts, one for each name.")
        for at, name in enumerate(names):
            self.indices[str(name)] = item[at] if listed else arithmetic.index(item, [at])

    def _truth(self, node: Tree) -> bool:
        value = self.value(node)
        if not is_data(value) or shape_of(value):
            raise self.error(
                node, f"A condition must be true or false from data alone, not {describe(value)}."
            )
        return bool(value)

    def _operand(self, node: Tree) -> Any:
        value = self.value(node)
        if is_data(value) or isinstance(value, cp.Expression):
            return value
        with self.at(node):
            return numeric(value)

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

    def _pair(self, left: Any, left_node: Tree | None, right: Any, right_node: Tree) -> tuple[Any, Any]:
        if is_data(left) and is_data(right):
            return left, right
        return self._named(left, left_node), self._named(right, right_node)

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
        return Terms(self._kept(item) for _ in self.passes(loops))

    def _kept(self, node: Tree) -> Any:
        value = self.value(node)
        self.ledger.keep(value)
        return value

    def _on_sum(self, node: Tree, *parts: Any) -> Any:
        nodes, signs = parts[::2], ("+", *parts[1::2])
        terms = [self._operand(term) for term in nodes]
        shape: tuple[int, ...] = ()
        for sign, term in zip(signs, terms, strict=True):
            if shape_of(term) != shape:
                with self.at(sign if isinstance(sign, Token) else node):
                    shape = arithmetic.common_shape(shape, shape_of(term), sign)
        if not all(map(is_data, terms)):
            terms = list(map(self._named, terms, nodes))
        return arithmetic.add(
            [t if sign == "+" else arithmetic.negate(t) for sign, t in zip(signs, terms, strict=True)]
        )

    def _on_signed(self, node: Tree, sign: Token, operand: Tree) -> Any:
        value = self._operand(operand)
        return value if sign == "+" else arithmetic.negate(value)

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
                    left, parts = left @ right, (left, right)
                else:
                    parts = self._pair(numeric(left), left_node, numeric(right), right_node)
                    left = arithmetic.multiply(symbol, *parts)
                self.ledger.record(left, node, parts)
            left_node = None
        return left

    def _on_power(self, node: Tree, base: Tree, symbol: Token, exponent: Tree) -> Any:
        if self.source.quote(exponent) == "T" and "T" not in self.names:
            raise ModelError("A transpose is written A.T.")
        return arithmetic.power(self._operand(base), self._operand(exponent))

    def _on_comparison(self, node: Tree, *parts: Any) -> Any:
        nodes, symbols = parts[::2], parts[1::2]
        sides = [self._operand(side) for side in nodes]
        results = []
        for at, symbol in enumerate(symbols):
            with self.at(symbol):
                pair = self._pair(sides[at], nodes[at], sides[at + 1], nodes[at + 1])
                results.append(arithmetic.compare(symbol, *pair))
        if len(results) == 1:
            return results[0]
        if all(map(is_data, results)):
            return tidy(np.all(np.broadcast_arrays(*results), axis=0))
        return [result for result in results if not (is_data(result) and np.all(result))]

    def _on_membership(self, node: Tree, member: Tree, collection: Tree) -> Any:
        left, right = self.value(member), self.value(collection)
        if isinstance(right, fixed_points.SolutionSet):
            constraint = right.constrain(left)
            self.ledger.record(constraint, node, (left, right))
            return constraint
        if fixed_points.is_operator(right):
            raise ModelError("For the fixed points of an operator T, write 'x in Fix(T)'.")
        if not is_data(left) or shape_of(left):
            raise ModelError(
                "'in' needs Fix(...) or argmin(...) after it. For an interval, write a <= x <= b."
            )
        return bool(np.any(known(right, "The list") == left))

    def _on_either(self, node: Tree, *conditions: Tree) -> bool:
        return any(map(self._truth, conditions))

    def _on_both(self, node: Tree, *conditions: Tree) -> bool:
        return all(map(self._truth, conditions))

    def _on_opposite(self, node: Tree, condition: Tree) -> bool:
        return not self._truth(condition)

    def _on_index(self, node: Tree, target: Tree, *subscripts: Tree) -> Any:
        value = self.value(target)
        keys = [self.value(subscript) for subscript in subscripts]
        if isinstance(value, list | tuple) and len(keys) == 1 and type(keys[0]) is int:
            if not -len(value) <= keys[0] < len(value):
                raise ModelError(
                    f"The list has {len(value)} items, so no item {keys[0]}. Indices start at 0."
                )
            return value[keys[0]]
        return arithmetic.index(numeric(value), keys)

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
        if name == "H" and is_data(value):
            value = value.conjugate()
        elif name == "H":
            return value.H
        return value.T if len(shape_of(value)) > 1 else value

    def _on_call(self, node: Tree, name: Token, *arguments: Tree) -> Any:
        if name not in _FUNCTION_NAMES:
            if name in self.names or name in self.indices:
                raise self.error(name, f"'{name}' is not a function. Index with [ ], or multiply with *.")
            raise self.error(name, f"Unknown function '{name}'.{nearest(name, _FUNCTION_NAMES)}")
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
            nodes[id(value)] = argument
            if argument.data == "list":
                nodes.update(zip(map(id, value), argument.children, strict=True))
        if name not in fixed_points.FUNCTIONS:
            return functions.call(name, args, keywords, lambda item: self._named(item, nodes.get(id(item))))
        functions.bind(name, fixed_points.FUNCTIONS[name], args, keywords)
        result = fixed_points.FUNCTIONS[name](*args, **keywords)
        self.ledger.record(result, node, list(leaves(args + list(keywords.values()))))
        return result


def nearest(name: str, known_names: Sequence[str]) -> str:
    """A suggestion that tries the other case first, since no measure of likeness pairs a with A."""
    other_case = [known_name for known_name in known_names if known_name.casefold() == name.casefold()]
    return f" Did you mean '{other_case[0]}'?" if other_case else suggestion(name, known_names)
