"""The statements of a model, to a cvxpy problem."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from lark import Token, Tree

from ..errors import ModelError, suggestion
from ..frontend.validate import explain_nonconvexity
from ..operators.constraints import ImplicitConstraint
from . import limits
from .evaluate import Evaluator, nearest
from .fixed_points import SolutionSet, is_operator
from .inputs import FILE_OPTIONS, Inputs, file_option
from .parser import parse, parse_file
from .readers.options import Options
from .source import Source
from .values import dense, describe, is_data, known, leaves, numeric, shape_of, whole

_FLAGS = ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD", "hermitian", "complex", "imag")
_SIGNS = {"nonneg", "nonpos", "pos", "neg", "complex", "imag", "hermitian", "signed"}


@dataclass(frozen=True)
class Model:
    problem: cp.Problem
    variables: list[cp.Variable]  # In the order declared, leaving out any that nothing uses.
    labelled: list[cp.Constraint]
    files: list[Path]


def read_model(path: str | os.PathLike[str], given: Mapping[str, object]) -> Model:
    """Read a .fpm file. `given` binds or overrides its data and parameters."""
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise ModelError("A model is loaded from the path of its .fpm file.")
    source, tree = parse_file(Path(path))
    return build_model(source, tree, Path(path), given)


def build_model(source: Source, tree: Tree, path: Path, given: Mapping[str, object]) -> Model:
    inputs = [str(line.children[0]) for line in tree.children if line.data in ("data", "parameter")]
    for name in given:
        if name not in inputs:
            hint = suggestion(name, inputs) or f" It has: {', '.join(inputs) or 'none'}."
            raise ModelError(f"{source.name} has no data or parameter called '{name}'.{hint}")
    builder = _Builder(source, Inputs(path.parent), given)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # cvxpy's advice is about Python code and its own compiler.
        warnings.filterwarnings("ignore", "(?s).*(too many subexpressions|nonconvex expression|deprecated)")
        for line in tree.children:
            with builder.evaluator.at(line):
                getattr(builder, f"on_{line.data}")(line, *line.children)
        return builder.finish(path)


def read_value(text: str, name: str) -> Any:
    """A number or an array written in the language, such as 1e-3 or [1, 2]."""
    source = Source(name, text)
    evaluator = Evaluator(source)
    tree = parse(source, "expression")
    with np.errstate(all="ignore"), evaluator.at(tree):
        return known(evaluator.value(tree), "This")


class _Builder:
    """Each kind of statement has a method called `on_<kind>`."""

    def __init__(self, source: Source, inputs: Inputs, given: Mapping[str, object]) -> None:
        self.source, self.inputs, self.given = source, inputs, given
        self.evaluator = Evaluator(source)
        self.declared: dict[str, Token] = {}
        self.labels: dict[str, Token] = {}
        self.objective: cp.Minimize | cp.Maximize | None = None
        self.constraints: list[cp.Constraint] = []
        self.labelled: list[cp.Constraint] = []
        self.variables: list[cp.Variable] = []
        self.in_constraints = False

    def finish(self, path: Path) -> Model:
        problem = cp.Problem(self.objective or cp.Minimize(0), self.constraints)
        used = {variable.id for variable in problem.variables()}
        if not used:
            raise ModelError(
                f"{self.source.name} has nothing to solve: it needs a 'variable' line, "
                "and a 'minimize' line or a constraint that uses the variable."
            )
        variables = [variable for variable in self.variables if variable.id in used]
        return Model(problem, variables, self.labelled, [path, *self.inputs.files])

    def on_data(
        self, line: Tree, name: Token, shape: Tree | None, stated: Tree | None, options: Tree
    ) -> None:
        self._declare(name, self._input(name, shape, stated, self._options(options, FILE_OPTIONS)))

    def on_parameter(
        self, line: Tree, name: Token, shape: Tree | None, stated: Tree | None, options: Tree
    ) -> None:
        chosen = self._options(options, (*FILE_OPTIONS, *_FLAGS, "signed"))
        value = dense(self._input(name, shape, stated, chosen))
        flags = {key: True for key in chosen if key in _FLAGS}
        if np.iscomplexobj(value):
            flags = flags or {"complex": True}
        elif not _SIGNS & set(chosen) and not {"PSD", "NSD"} & set(flags):
            # Whether weight * norm1(x) is convex depends on the sign, which few would think to declare.
            flags |= (
                {"nonneg": True} if np.all(value >= 0) else {"nonpos": True} if np.all(value <= 0) else {}
            )
        self._declare(name, cp.Parameter(shape_of(value), name=str(name), value=value, **flags))

    def on_variable(self, line: Tree, name: Token, shape: Tree | None, options: Tree) -> None:
        sizes = self._shape(shape)
        attributes: dict[str, Any] = {}
        for key, node in self._options(options, (*_FLAGS, "bounds", "sparsity")).items():
            if key in ("symmetric", "diag", "PSD", "NSD", "hermitian") and sizes[-2:-1] != (
                sizes[-1:] or None
            ):
                raise self.source.error(node, f"'{key}' needs a square matrix, but the shape is {sizes}.")
            attributes[key] = True if key in _FLAGS else self._attribute(key, node, sizes)
        self.variables.append(cp.Variable(sizes, name=str(name), **attributes))
        self._declare(name, self.variables[-1])

    def on_let(self, line: Tree, name: Token, expression: Tree) -> None:
        self._declare(name, self.evaluator.value(expression))

    def on_operator(self, line: Tree, name: Token, expression: Tree) -> None:
        value = self.evaluator.value(expression)
        if not is_operator(value):
            message = (
                f"This is {describe(value)}, not an operator such as project(x >= 0). Use 'let' to name it."
            )
            raise self.source.error(expression, message)
        self._declare(name, value)

    def on_objective(self, line: Tree, sense: Token, expression: Tree) -> None:
        if self.objective is not None:
            raise self.source.error(
                sense, "A model has one objective. Add the terms up, or use 'x in argmin(...)'."
            )
        with self.evaluator.at(expression):
            value = numeric(self.evaluator.value(expression))
            if any(size != 1 for size in shape_of(value)):
                raise ModelError(
                    f"An objective is one number, but this has shape {value.shape}. Is sum(...) missing?"
                )
            self.objective = (cp.Minimize if sense.type == "MINIMIZE" else cp.Maximize)(value)
            self.evaluator.ledger.state(value)
            self._check_convex(self.objective, expression)

    def on_section(self, line: Tree, keyword: Token) -> None:
        self.in_constraints = True

    def on_constraint(self, line: Tree, label: Token | None, expression: Tree, loops: Tree | None) -> None:
        if label is not None and self.labels.setdefault(str(label), label) is not label:
            raise self.source.error(
                label, f"The label '{label}' is already on line {self.labels[label].line}."
            )
        for _ in self.evaluator.passes(loops):
            found = self._constraints(expression)
            for constraint, name in zip(found, self._labels(label, expression, len(found)), strict=True):
                self.evaluator.ledger.state(constraint)
                self._check_convex(constraint, expression)
                constraint.label = name
            self.constraints += found
            self.labelled += found if label else []
        if not self.in_constraints:
            raise self.source.error(line, "Constraints go after a line that says 'subject to'.")

    def _labels(self, label: Token | None, expression: Tree, count: int) -> list[str]:
        """What plans and results call a line's constraints: its label, or else its text and number."""
        indices = ", ".join(self.evaluator.numbered().values())
        indices = f"[{indices}]" if indices else ""
        line = f"line {expression.meta.line}"
        if label is None and expression.data == "comparison" and len(expression.children) == 2 * count + 1:
            sides = [self.evaluator.formula(side) for side in expression.children[::2]]
            if all(sides):
                links = zip(sides, expression.children[1::2], sides[1:], strict=False)
                return [f"{left} {symbol} {right} ({line})" for left, symbol, right in links]
        if label is None and count == 1 and (text := self.evaluator.formula(expression)):
            return [f"{text} ({line})"]
        return [f"{label or line}{indices}" + f", part {at + 1}" * (count > 1) for at in range(count)]

    def _constraints(self, expression: Tree) -> list[cp.Constraint]:
        found = []
        for value in leaves(self.evaluator.value(expression)):
            if isinstance(value, cp.Constraint):
                found.append(value)
            elif not is_data(value) or np.asarray(value).dtype != bool:
                hint = (
                    "Write 'x in ...' before it."
                    if isinstance(value, SolutionSet)
                    else "It needs <=, >= or ==."
                )
                if re.match("[-+−–]", self.source.quote(expression)):
                    hint += " To continue the line above, put the whole expression in brackets."
                raise self.evaluator.error(expression, f"This is not a constraint. {hint}")
            elif not np.all(value):
                raise self.evaluator.error(expression, "This constraint has no variable in it, and is false.")
        return found

    def _check_convex(self, statement: Any, node: Tree) -> None:
        # Fix and argmin check their own parts, and tell cvxpy that they follow none of its rules.
        if isinstance(statement, ImplicitConstraint) or not (explanation := explain_nonconvexity(statement)):
            return
        part = statement
        while (part := next((arg for arg in part.args if explain_nonconvexity(arg)), None)) is not None:
            node = self.evaluator.ledger.origin(part) or node
        raise self.evaluator.error(node, explanation)

    def _declare(self, name: Token, value: Any) -> None:
        if name in self.declared:
            raise self.source.error(name, f"'{name}' is already declared on line {self.declared[name].line}.")
        if name in ("True", "False", "None"):
            raise self.source.error(name, f"'{name}' is a word of the language; choose another name.")
        self.evaluator.ledger.keep(value)
        self.declared[str(name)] = name
        self.evaluator.names[str(name)] = value

    def _shape(self, node: Tree | None) -> tuple[int, ...]:
        if node is None:
            return ()
        sizes = []
        for child in node.children:
            with self.evaluator.at(child):
                for item in leaves(self.evaluator.value(child)):
                    sizes.append(whole(item, "A size"))
                    if sizes[-1] < 1:
                        raise ModelError(f"A size must be at least 1, not {sizes[-1]}.")
        with self.evaluator.at(node):
            limits.check_entries(sizes)
            if len(sizes) > 32:
                raise ModelError("An array has at most 32 axes.")
        return tuple(sizes)

    def _options(self, options: Tree, allowed: tuple[str, ...]) -> dict[str, Tree]:
        """Each option's name, with the tree of its value, or for a flag the option's own."""
        chosen: dict[str, Tree] = {}
        for option in options.children:
            key, value = option.children
            if key in ("integer", "boolean", "binary"):
                raise self.source.error(key, "Only continuous variables are supported, not integer ones.")
            if key not in allowed:
                hint = nearest(str(key), allowed)
                hint = hint or f" Each line declares one name, and may add: {', '.join(allowed)}."
                raise self.source.error(key, f"Unknown option '{key}'.{hint}")
            if key in chosen:
                raise self.source.error(key, f"'{key}' is given twice.")
            flag = key in (*_FLAGS, "signed")
            if flag and value is not None:
                raise self.source.error(option, f"'{key}' takes no value, and goes at the end of the line.")
            if not flag and value is None:
                raise self.source.error(option, f"'{key}' needs a value, as in {key}=...")
            chosen[str(key)] = value or option
        return chosen

    def _input(self, name: Token, shape: Tree | None, stated: Tree | None, chosen: dict[str, Tree]) -> Any:
        fields = {}
        for key, node in chosen.items():
            if key in FILE_OPTIONS:
                with self.evaluator.at(node):
                    field, fields[field] = file_option(key, self.evaluator.value(node))
        options = Options(declared=str(name), **fields)
        if name in self.given:
            with self.evaluator.at(name):
                value = self.inputs.given(self.given[name], options)
        elif stated is not None:
            with self.evaluator.at(stated):
                value = self.inputs.stated(self.evaluator.value(stated), options)
        else:
            raise self.source.error(
                name,
                f"'{name}' has no value. Give it one here after '=', with --data {name}=FILE or "
                f"--set {name}=VALUE, or in Python with load(..., {name}=array).",
            )
        if shape is None:
            return value
        sizes = self._shape(shape)
        if not shape_of(value):
            return np.full(sizes, value)
        if [size for size in sizes if size > 1] != [size for size in value.shape if size > 1]:
            raise self.source.error(
                shape, f"The shape declared is {sizes}, but the value's is {value.shape}."
            )
        return value if sizes == value.shape else dense(value).reshape(sizes)

    def _attribute(self, key: str, node: Tree, sizes: tuple[int, ...]) -> Any:
        with self.evaluator.at(node):
            value = self.evaluator.value(node)
            count = 2 if key == "bounds" else len(sizes)
            if not isinstance(value, list | tuple) or len(value) != count:
                form = "[lower, upper]" if key == "bounds" else "one list of indices for each axis"
                raise ModelError(f"'{key}' takes {form}.")
            if key == "sparsity":
                return [tuple(whole(at, "An index") for at in known(axis, "The pattern")) for axis in value]
            bounds = [None if bound is None else dense(numeric(bound)) for bound in value]
            for bound in bounds:
                if shape_of(bound) not in ((), sizes):
                    raise ModelError(f"A bound has shape {shape_of(bound)}, but the variable's is {sizes}.")
            return bounds
