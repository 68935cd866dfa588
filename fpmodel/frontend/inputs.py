"""Restates a problem so that its Form's arrays are sums of products of a few inputs.

An input is an array that the program computes from the parameters. Inputs that multiply one another
have different levels, so the arrays are affine in the inputs of any one level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.transforms.partial_optimize import PartialProblem

from ..errors import ModelError
from ..linear.spectrum import matrix_root
from .affine_atoms import dense
from .naming import short_name

PRODUCTS = ("multiply", "MulExpression", "DivExpression", "kron", "conv", "convolve")


@dataclass(eq=False)
class Input:
    """`transform`, a format string, applied to the value of `source`."""

    stand_in: Any
    source: Any
    transform: str
    level: int
    sign: float
    may_be_infinite: bool


class Parts(NamedTuple):
    """body + offset, where the offset is still in the user's parameters, and has no variables."""

    body: Any
    offset: Any = None
    level: int = -1  # the highest of the body's inputs


def refusal(items: list[Any], reason: str) -> ModelError:
    names = ", ".join(
        dict.fromkeys(repr(parameter.name()) for item in items for parameter in _parameters(item))
    )
    return ModelError(
        f"Cannot emit with the parameter {names} left open: {reason}. Replace it with a constant, or give "
        "the quantity that depends on it a Parameter of its own."
    )


def _parameters(item: Any) -> list[Any]:
    """With those in attributes, such as an exponent, which cvxpy does not always list."""
    found, stack, seen = [], [item], set()
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, cp.Parameter | cp.Variable | cp.Problem):
                found += node.parameters()
            else:
                stack += [*node.args, *_settings(node)]
    return found


def _settings(node: Any) -> list[Any]:
    return [
        value
        for name in ("M", "p", "k", "alpha", "f")
        if isinstance(value := getattr(node, name, None), cp.Expression)
    ]


class Rewriter:
    def __init__(self, problem: Any, can_spell: Callable[[Any], Any], lifted: bool = False) -> None:
        """With `lifted`, each product with an open matrix becomes a variable."""
        self._can_spell, self._lifted = can_spell, lifted
        self.inputs: list[Input] = []
        self.variables: dict[int, Any] = {}  # the stand-ins of variables whose bounds have parameters
        self._constraints: list[Any] = []
        self._shared: dict[Any, Any] = {}
        self._alive: dict[int, Any] = {}  # nodes are known by id, which a collected one would free
        self._parts: dict[int, Parts] = {}
        objective = type(problem.objective)(self._whole(problem.objective.expr).body)
        constraints = [self._constraint(constraint) for constraint in problem.constraints]
        self.problem = cp.Problem(objective, constraints + self._constraints)

    def _input(self, source: Any, level: int, transform: str = "{}", infinite: bool = False) -> Any:
        """An expression of the source's shape that stands for its transformed value."""
        self._alive[id(source)] = source
        if isinstance(source, Promote):
            return cp.promote(self._input(source.args[0], level, transform, infinite), source.shape)
        if transform == "{}" and (place := _sparse_maker(source)) is not None:
            args = list(source.args)
            args[place] = self._input(args[place], level)
            return source.copy(args)
        if source.is_complex():
            real, imaginary = (
                self._real(source, level, f"({transform}).{part}") for part in ("real", "imag")
            )
            whole = real + 1j * imaginary
            return cp.hermitian_wrap(whole) if transform == "{}" and source.is_hermitian() else whole
        return self._real(source, level, transform, infinite)

    def _real(self, source: Any, level: int, transform: str, infinite: bool = False) -> Any:
        key = (id(source), level, transform, infinite)
        if key not in self._shared:
            keeps_sign = transform in ("{}", "1 / {}")
            negative = keeps_sign and source.is_nonpos() and not source.is_nonneg()
            stand_in = cp.Parameter(source.shape, nonneg=keeps_sign and source.is_nonneg(), nonpos=negative)
            self.inputs.append(Input(stand_in, source, transform, level, -1.0 if negative else 1.0, infinite))
            self._shared[key] = stand_in
        return self._shared[key]

    def _whole(self, node: Any, infinite: bool = False) -> Parts:
        body, offset, level = self._split(node)
        if offset is None:
            return Parts(body, None, level)
        shift = self._input(offset, 0, infinite=infinite)
        return Parts(shift if body is None else body + shift, None, max(level, 0))

    def _split(self, root: Any) -> Parts:
        stack = [root]
        while stack:
            node = stack[-1]
            self._alive[id(node)] = node
            walks = not node.is_constant() and not isinstance(node, PartialProblem | cp.transforms.indicator)
            unread = [arg for arg in node.args if id(arg) not in self._parts] if walks else []
            if unread:
                stack += unread
            elif id(stack.pop()) not in self._parts:
                self._parts[id(node)] = self._node(node) if walks else self._end(node)
        return self._parts[id(root)]

    def _end(self, node: Any) -> Parts:
        if not _parameters(node):
            return Parts(node)
        if isinstance(node, cp.transforms.indicator):
            self._constraints += [self._constraint(constraint) for constraint in node.args]
            return Parts(cp.Constant(0.0))
        if isinstance(node, PartialProblem):
            inner = node.args[0]
            self._constraints += [self._constraint(constraint) for constraint in inner.constraints]
            return self._whole(inner.objective.expr)
        return Parts(None, node)

    def _node(self, node: Any) -> Parts:
        if isinstance(node, cp.Variable):
            return Parts(self._unbounded(node) if node.parameters() else node)
        parts = [self._parts[id(arg)] for arg in node.args]
        if any(map(_parameters, _settings(node))):
            if type(node) is not cp.huber:
                raise refusal([node], f"it shapes the function {short_name(node)}")
            argument = self._whole(node.args[0])
            return Parts(cp.huber(argument.body, self._input(node.M, 0)), None, max(argument.level, 0))
        if all(part.body is arg and part.offset is None for part, arg in zip(parts, node.args, strict=True)):
            return Parts(node)
        if isinstance(node, AddExpression):
            body = _total([part.body for part in parts], node.shape)
            return Parts(body, _total([p.offset for p in parts], node.shape), max(p.level for p in parts))
        if type(node).__name__ in PRODUCTS:
            return self._product(node, parts)
        if isinstance(node, AffAtom) and len(parts) == 1 and self._can_spell(node):
            body, offset, level = parts[0]
            return Parts(node.copy([body]), None if offset is None else node.copy([offset]), level)
        return self._atom(node)

    def _product(self, node: Any, parts: list[Parts]) -> Parts:
        fixed = 0 if node.args[0].is_constant() else 1
        factor, (body, offset, level) = node.args[fixed], parts[1 - fixed]

        def product(first: Any, second: Any, kind: Any = None) -> Any:
            return (kind or type(node))(*(first, second)[:: 1 - 2 * fixed])

        offset = None if offset is None else product(factor, offset)
        if parts[fixed].offset is None:
            return Parts(product(factor, body), offset, level)
        mixes = not isinstance(node, multiply | DivExpression) and factor.ndim > 1
        if level > (0 if mixes else 1) and body.is_affine():
            body, level = self._copy(body), -1
        level = max(level, 0) + 1
        if isinstance(node, DivExpression):
            return Parts(product(self._input(factor, level, "1 / {}"), body, multiply), offset, level)
        body = product(self._input(factor, level), body)
        if self._lifted and mixes and body.is_affine():
            return Parts(self._copy(body), offset)
        return Parts(body, offset, level)

    def _copy(self, expression: Any) -> Any:
        """A new variable that equals an affine expression, and so ends a chain of products."""
        copy = cp.Variable(expression.shape, complex=expression.is_complex())
        self._constraints.append(copy == expression)
        return copy

    def _atom(self, node: Any) -> Parts:
        """Data that the compiler would take a root, a logarithm or a reciprocal of moves into an input."""
        first, last = node.args[0], node.args[-1]
        open_data = [arg.is_constant() and self._parts[id(arg)].offset is not None for arg in node.args]
        if type(node) is cp.dotsort and open_data[1]:
            raise refusal([last], f"it shapes the function {short_name(node)}")
        if isinstance(node, QuadForm):
            return self._quad_form(node, open_data[1])
        if type(node) is cp.quad_over_lin and open_data[1]:
            return self._split(cp.multiply(cp.inv_pos(last), node.copy([first, cp.Constant(1.0)])))
        if type(node) in (cp.kl_div, cp.rel_entr) and any(arg.is_constant() for arg in node.args):
            divergence = -cp.entr(first) - cp.multiply(first, cp.log(last))
            return self._split(divergence - first + last if type(node) is cp.kl_div else divergence)
        parts = [self._whole(arg) for arg in node.args]
        return Parts(node.copy([part.body for part in parts]), None, max(part.level for part in parts))

    def _quad_form(self, node: Any, open_matrix: bool) -> Parts:
        (argument, matrix), sign = node.args, 1 if node.is_convex() else -1
        if open_matrix:
            body, _, level = self._whole(argument)
            level = max(level, 0) + 1
            root = self._input(matrix, level, "matrix_root({})" if sign > 0 else "matrix_root(-{})")
            squares = Parts(cp.sum_squares(root @ body), None, level)
        elif sp.issparse(matrix.value) and matrix.shape[0] > 500:
            return Parts(node.copy([self._copy(self._whole(argument).body), matrix]))
        else:
            squares = self._split(cp.sum_squares(matrix_root(sign * dense(matrix.value)) @ argument))
        return squares._replace(body=cp.reshape(sign * squares.body, node.shape, order="F"))

    def _unbounded(self, variable: Any) -> Any:
        attributes = {name: value for name, value in variable.attributes.items() if value is True}
        if variable.sparse_idx is not None:
            raise refusal([variable], f"it bounds the sparse variable {variable.name()}")
        free = self.variables[variable.id] = cp.Variable(variable.shape, name=variable.name(), **attributes)
        lower, upper = (self._whole(cp.Expression.cast_to_const(b), True).body for b in variable.bounds)
        self._constraints += [lower <= free, free <= upper]
        return free

    def _constraint(self, constraint: Any) -> Any:
        if any(map(_parameters, _settings(constraint))):
            raise refusal([constraint], f"it shapes the cone {short_name(constraint)}")
        if not isinstance(constraint, cp.constraints.Inequality):
            return constraint.copy([self._whole(arg).body for arg in constraint.args])
        left, right = constraint.args
        squares = type(left) is cp.quad_over_lin and left.axis is None and not left.is_constant()
        if squares and right.is_constant() and left.args[1].is_constant():
            limit = cp.multiply(right, left.args[1])
            if _parameters(limit):
                radius = self._input(limit, 0, "np.sign({0}) * np.sqrt(np.abs({0}))")
                return cp.norm(cp.vec(self._whole(left.args[0]).body, order="F"), 2) <= radius
        infinite = left.is_affine() and right.is_affine() and not constraint.expr.is_constant()
        return self._whole(left, infinite).body <= self._whole(right, infinite).body


def _total(terms: list[Any], shape: tuple[int, ...]) -> Any:
    terms = [term for term in terms if term is not None]
    if not terms:
        return None
    total = terms[0] if len(terms) == 1 else AddExpression(terms)
    return total if total.shape == shape else total + np.zeros(shape)


def _sparse_maker(node: Any) -> int | None:
    """Where a large matrix is sparse whatever its one open argument holds, that argument's place."""
    kind, places = type(node).__name__, [k for k, arg in enumerate(node.args) if arg.parameters()]
    if node.size < 10_000 or len(places) != 1:
        return None
    if kind in ("NegExpression", "transpose"):
        return 0 if _sparse_maker(node.args[0]) is not None else None
    if isinstance(node, MulExpression):
        other = node.args[1 - places[0]]
        spreads = isinstance(node, multiply) or _sparse_maker(node.args[places[0]]) is not None
        return places[0] if spreads and sp.issparse(other.value) else None
    return 0 if kind == "diag_vec" else None
