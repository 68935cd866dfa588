"""Walks cvxpy's trees, without recursion, into affine expressions and constants."""

import copy
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from ..errors import ModelError
from ..linear.arrays import Array
from ..program.language import call, is_symbolic
from .affine import ATOM_COLUMNS, Affine, total
from .affine_atoms import affine_rule, as_affine, dense, positions, require_finite
from .columns import Columns
from .graph_rules import GRAPH_RULES, padded_root, triangular_root
from .leaves import lineage
from .naming import short_name
from .open_parameters import open_value, require_fixed_shape
from .publish import SMALLEST_KEPT_SPARSE, current_value
from .subclasses import as_its_base, own_affine_atom, recast
from .validate import require_continuous_variable

_LARGEST_UNROLLED = 60  # the order of a factorisation that a program spells out


class ComplexData(Exception):
    """The problem must be rewritten over the reals first."""


class Reader:
    """Reads each node once. An atom that is not affine becomes its graph form, for that subtree alone."""

    def __init__(self, require: Callable[[Any, Any], None], cache: dict[Any, Any]) -> None:
        """`require(constraint, source)` receives the constraints that graph forms and attributes bring."""
        self.columns = Columns(cache)
        self.variables: list[Any] = []
        self.graphed: list[Any] = []
        self._require, self._cache = require, cache
        self._open: dict[int, Any] | None = cache.get("open")  # by id, the parameters' symbols
        self._values: dict[int, Any] = {}
        self._met_infinity = False  # until then, large matrices need no second look
        self._by_variable_id: dict[int, Affine] = {}
        self._alive: list[Any] = []  # nodes are known by id, which a collected one would free

    def affine(self, expression: Any) -> Affine:
        return as_affine(self.read(expression))

    def constant(self, expression: Any) -> Array | None:
        """The value, if the expression has no variables."""
        return dense(self.read(expression)) if expression.is_constant() else None

    def vet(self, expression: Any) -> None:
        """Check the data of an expression that adds nothing to the model."""
        for leaf in expression.constants() + expression.parameters():
            self._leaf(leaf, expression)

    def take_atoms(self) -> list[Any]:
        """The atoms that the last deferring read met. Their columns are free again afterwards."""
        atoms, self.columns.atoms, self.columns.atom_starts = self.columns.atoms, [], [ATOM_COLUMNS]
        return atoms

    def read(self, root: Any, defer: bool = False) -> Any:
        """An Affine, or an array for a constant. With `defer`, outermost atoms get columns of their own."""
        values = self._values
        deferred: dict[int, Affine] = {}
        self._alive.append(root)
        stack = [root]
        while stack:
            node = stack[-1]
            if id(node) in values or id(node) in deferred:
                stack.pop()
                continue
            rule = affine_rule(node)
            if rule is None and not node.args:
                values[id(node)] = self._leaf(node, root)
                continue
            key = id(node)
            if rule is None:
                node = as_its_base(node)
                if self._open and isinstance(node, Power) and node.p.parameters() and not node.variables():
                    values[key] = dense(self.read(node.args[0])) ** self.read(node.p)
                    continue
                if self._open:
                    require_fixed_shape(node, self._open)
                rule = affine_rule(node) or (own_affine_atom if _is_own_affine(node) else None)
            opaque = rule is None and Atom not in lineage(node)
            if defer and rule is None and not opaque and not node.is_constant():
                deferred[key] = self.columns.atom(node)
                continue
            if opaque:
                values[key] = self._opaque(node)
                continue
            unread = [arg for arg in node.args if id(arg) not in values and id(arg) not in deferred]
            if unread:
                stack += reversed(unread)
                continue
            args = [deferred[id(arg)] if id(arg) in deferred else values[id(arg)] for arg in node.args]
            if not node.size or not any(isinstance(arg, Affine) for arg in args):
                value = open_value(node, args) if node.size and is_symbolic(*args) else _evaluated(node, args)
            elif not self.columns.keeps_types and type(node) is cp.cumsum and args[0].reach < ATOM_COLUMNS:
                value = self._running_sum(node, args[0])
            else:
                if self._met_infinity and type(node) is MulExpression:
                    matrix = args[isinstance(args[0], Affine)]
                    require_finite(sp.coo_array(matrix).data if sp.issparse(matrix) else matrix, node)
                value = rule(self.columns, node, args) if rule else self._graph(node, args)
            is_deferred = isinstance(value, Affine) and value.reach == ATOM_COLUMNS
            (deferred if is_deferred else values)[key] = value
        return deferred[id(root)] if id(root) in deferred else values[id(root)]

    def _leaf(self, leaf: Any, root: Any) -> Any:
        if type(leaf) is cp.Constant:
            value = leaf.value
            # Loops make thousands of small constants.
            if (
                type(value) is np.ndarray
                and value.size <= 4000
                and value.dtype == float
                and math.isfinite(value.sum())
            ):
                return value
        elif cp.Variable in lineage(leaf):
            return self._variable(leaf)
        elif self._open and isinstance(leaf, cp.Parameter) and leaf.id in self._open:
            if leaf.is_complex():
                raise ComplexData
            return self._open[leaf.id]
        if id(leaf) in self._cache:
            return self._cache[id(leaf)][1]
        value, finite = _numbers(leaf, root)
        self._met_infinity |= not finite
        if type(leaf) is cp.Constant and leaf.size > 1000 and finite:
            if isinstance(value, np.ndarray):
                value = value.view()
                value.flags.writeable = False  # marks data that stays the same between solves
            self._cache[id(leaf)] = leaf, value
        return value

    def _variable(self, variable: Any) -> Affine:
        if variable.id not in self._by_variable_id:
            if variable.is_complex():
                raise ComplexData
            require_continuous_variable(variable)
            self._by_variable_id[variable.id] = self.columns.variable(variable)
            self.variables.append(variable)
        return self._by_variable_id[variable.id]

    def _opaque(self, node: Any) -> Any:
        """Expressions that hold whole constraints or problems."""
        if not isinstance(node, indicator | PartialProblem):
            raise ModelError(f"fpmodel cannot read {short_name(node)}, a {type(node).__name__}.")
        self.graphed.append(node)
        inner = node.args[0] if isinstance(node, PartialProblem) else None
        for constraint in inner.constraints if inner else node.args:
            self._require(constraint, node)
        return self.read(inner.objective.expr) if inner else np.zeros(())

    def _graph(self, atom: Any, args: list[Any]) -> Any:
        if type(atom) not in GRAPH_RULES:
            raise ModelError(f"{short_name(atom)} has no convex graph form in cvxpy.")
        self.graphed.append(atom)
        if type(atom) is cp.perspective:
            return self._perspective(atom, args[0])
        stand_ins = [self._stand_in(value, arg.shape) for arg, value in zip(atom.args, args, strict=True)]
        self._alive += stand_ins
        if type(atom) is QuadForm and is_symbolic(args[1]):
            sign, shape = 1.0 if atom.is_atom_convex() else -1.0, args[1].shape
            if self.columns.keeps_types or shape[0] > _LARGEST_UNROLLED:
                root = call(padded_root, sign * dense(args[1]), shape=shape, name=short_name(atom))
            else:
                root = triangular_root(sign * dense(args[1]))
            return self.read(sign * cp.sum_squares(self._stand_in(root, shape) @ cp.vec(stand_ins[0], "C")))
        if type(atom) is cp.sum_largest and atom.k * atom.size >= atom.args[0].size:
            # All entries count, where cvxpy's graph form would be unbounded below.
            return self.read(cp.sum(stand_ins[0], axis=atom.axis, keepdims=atom.keepdims))
        # Graph forms evaluate the atom for a starting point, and fail if the last one is outside its domain.
        valueless = recast(atom, type(atom))
        valueless._value_impl = lambda: None
        expression, constraints = GRAPH_RULES[type(atom)](valueless, stand_ins)
        if type(atom) is cp.tr_inv and not atom.args[0].is_symmetric():
            # The atom is infinite elsewhere, which its graph form leaves out.
            constraints = [*constraints, cp.upper_tri(stand_ins[0] - stand_ins[0].T) == 0]
        for constraint in constraints:
            self._require(constraint, atom)
        value = self.read(cp.Expression.cast_to_const(expression))
        return value if isinstance(value, Affine) else dense(value).reshape(atom.shape)

    def _stand_in(self, value: Any, shape: tuple[int, ...]) -> Any:
        """A cvxpy expression that reads as this value."""
        if not isinstance(value, Affine) and not is_symbolic(value):
            return cp.Constant(value)
        # The parameter has no value, so a rule that looks for one fails rather than fixing it.
        self._alive.append(cp.Variable(shape) if isinstance(value, Affine) else cp.Parameter(shape))
        self._values[id(self._alive[-1])] = value
        return self._alive[-1]

    def _running_sum(self, atom: Any, argument: Affine) -> Affine:
        """As variables that are tied by their differences, which keeps a program's factors sparse."""
        shape, axis = (atom.shape, atom.axis) if atom.shape and atom.axis is not None else ((atom.size,), 0)
        sums, numbered = self.columns.fresh(atom.size), np.moveaxis(positions(shape), axis, 0)
        earlier = sums.taken(numbered[:-1].ravel()).sent(numbered[1:].ravel(), atom.size)
        # Misses add up along the sum, so each counts that many times.
        miss = total([argument, earlier, sums.scaled(-1.0)]).scaled(float(len(numbered)))
        self._require(cp.constraints.Zero(self._stand_in(miss, (atom.size,))), atom)
        return sums

    def _perspective(self, atom: Any, scale: Affine) -> Affine:
        """s · f(x / s) is the graph form of f with every constant multiplied by s."""
        pending = [part for variable in atom.f.variables() if variable.bounds for part in variable.domain]
        inner = copy.copy(self)
        inner._values, inner._require = {}, lambda constraint, _: pending.append(constraint)

        def scaled(expression: Any) -> Affine:
            affine = inner.affine(expression)
            if affine.offset is None:
                return affine
            constants = scale.taken(np.zeros(affine.size, dtype=np.int64)).scaled(affine.offset)
            return total([affine.with_offset(None), constants])

        value = scaled(atom.f)
        while pending:
            cone = pending.pop()
            self._require(cone.copy([self._stand_in(scaled(arg), arg.shape) for arg in cone.args]), atom)
        return value


def _is_own_affine(node: Any) -> bool:
    return type(node) not in GRAPH_RULES and isinstance(node, Atom) and node.is_atom_affine()


def _evaluated(node: Any, args: list[Any]) -> Any:
    if not node.size:
        return np.zeros(node.shape)
    if type(node) is Promote:
        return np.broadcast_to(dense(args[0]).reshape(()), node.shape)
    keeps_sparse = type(node).__name__ in ("MulExpression", "multiply", "NegExpression", "AddExpression")
    if type(node).__name__ == "transpose" and sp.issparse(args[0]) and node.ndim == 2 and node.axes is None:
        return args[0].T
    value = node.numeric(
        args if keeps_sparse or "wrap" in type(node).__name__ else [dense(arg) for arg in args]
    )
    if sp.issparse(value):
        return value
    value = np.asarray(value, dtype=float).reshape(node.shape)
    if value.flags.writeable and np.isnan(value).any():
        raise ModelError(f"The constant {short_name(node)} evaluates to NaN.")
    return value


def _numbers(leaf: Any, root: Any) -> tuple[Any, bool]:
    """A constant's or parameter's value in double precision, vetted, and whether it is surely finite."""
    if leaf.size < SMALLEST_KEPT_SPARSE:
        value: Any = current_value(leaf)
    else:
        value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    if np.iscomplexobj(value) or (type(leaf) is not cp.Constant and leaf.is_complex()):
        raise ComplexData
    if sp.issparse(value):
        value = value.astype(float) if value.dtype != float else value
        entries = value.data if value.format in ("csr", "csc", "coo") else value.tocoo().data
    else:
        # A parameter's array may be changed in place later, while a plan still uses it.
        value = entries = np.array(value, dtype=float, copy=None if type(leaf) is cp.Constant else True)
    large_matrix = entries.ndim == 2 and entries.size > 100_000
    if np.isfinite((entries @ np.ones(entries.shape[1]) if large_matrix else entries).sum()):
        return value, True
    if np.isnan(entries).any():
        where = (
            "" if sp.issparse(value) or not value.ndim else f" at {np.argwhere(np.isnan(value))[0].tolist()}"
        )
        raise ModelError(f"The data {short_name(leaf)} holds NaN{where}, in {short_name(root)}.")
    return value, False
