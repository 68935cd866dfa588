"""The statements of a model, to a cvxpy problem."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from lark import Token, Tree

from ..errors import ModelError, suggestion
from ..frontend.validate import explain_nonconvexity
from ..operators.constraints import ImplicitConstraint
from . import arithmetic, batch, limits
from .align import completed, placeholder
from .evaluate import Evaluator, nearest
from .exchange import exchange_format, read_exchange
from .fixed_points import SolutionSet, is_operator
from .inputs import FILE_OPTIONS, Inputs, file_option
from .label_rules import sized_axes, squared
from .labels import Axes, Labelled, axes_of, bare, labelled
from .parser import parse, parse_file
from .readers.options import Options
from .scope import Progress
from .source import Source
from .stated import Model, Statement
from .values import dense, describe, is_data, known, leaves, numeric, shape_of, whole

_FLAGS = ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD", "hermitian", "complex", "imag")
_SIGNS = {"nonneg", "nonpos", "pos", "neg", "complex", "imag", "hermitian", "signed"}


def read_model(
    path: str | os.PathLike[str], given: Mapping[str, object], progress: Progress = lambda text: None
) -> Model:
    """Read a .fpm file, or an MPS, QPS or LP file. `given` binds or overrides its data and parameters."""
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise ModelError("A model is loaded from the path of its .fpm file.")
    path = Path(path)
    progress(f"Reading {path.name}")
    if exchange_format(path):
        _check_given(given, [], str(path))
        return read_exchange(path)
    source, tree = parse_file(path)
    inputs = [str(line.children[0]) for line in tree.children if line.data in ("data", "parameter")]
    _check_given(given, inputs, source.name)
    builder = _Builder(Evaluator(source, progress), Inputs(path.parent, progress), given)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # cvxpy's advice is about Python code and its own compiler.
        warnings.filterwarnings("ignore", "(?s).*(too many subexpressions|nonconvex expression|deprecated)")
        for line in tree.children:
            builder.evaluator.aligner.place = f"{path.name}, line {line.meta.line}"
            progress(f"Reading {builder.evaluator.aligner.place}")
            with builder.evaluator.at(line):
                getattr(builder, f"on_{line.data}")(line, *line.children)
        return builder.finish(path)


def _check_given(given: Mapping[str, object], inputs: list[str], model: str) -> None:
    for name in given:
        if name not in inputs:
            hint = suggestion(name, inputs) or f" It has: {', '.join(inputs) or 'none'}."
            raise ModelError(f"{model} has no data or parameter called '{name}'.{hint}")


def read_value(text: str, name: str) -> Any:
    """A number or an array written in the language, such as 1e-3 or [1, 2]."""
    source = Source(name, text)
    evaluator = Evaluator(source)
    tree = parse(source, "expression")
    with np.errstate(all="ignore"), evaluator.at(tree):
        return known(evaluator.value(tree), "This")


class _Builder:
    """Each kind of statement has a method called `on_<kind>`."""

    def __init__(self, evaluator: Evaluator, inputs: Inputs, given: Mapping[str, object]) -> None:
        self.evaluator, self.source, self.inputs, self.given = evaluator, evaluator.source, inputs, given
        self.declared: dict[str, Token] = {}
        self.labels: dict[str, Token] = {}
        self.objective: cp.Minimize | cp.Maximize | None = None
        self.statements: list[Statement] = []
        self.variables: list[cp.Variable] = []
        self.in_constraints = False

    def finish(self, path: Path) -> Model:
        problem = cp.Problem(self.objective or cp.Minimize(0), [s.constraint for s in self.statements])
        used = {variable.id for variable in problem.variables()}
        if not used:
            raise ModelError(
                f"{self.source.name} has nothing to solve: it needs a 'variable' line, "
                "and a 'minimize' line or a constraint that uses the variable."
            )
        variables = [variable for variable in self.variables if variable.id in used]
        return Model(problem, variables, self.statements, [path, *self.inputs.files], self.evaluator.names)

    def on_data(
        self, line: Tree, name: Token, shape: Tree | None, stated: Tree | None, options: Tree
    ) -> None:
        self._declare(name, self._input(name, shape, stated, self._options(options, FILE_OPTIONS)))

    def on_parameter(
        self, line: Tree, name: Token, shape: Tree | None, stated: Tree | None, options: Tree
    ) -> None:
        chosen = self._options(options, (*FILE_OPTIONS, *_FLAGS, "signed"))
        found = self._input(name, shape, stated, chosen)
        value = dense(bare(found))
        flags = {key: True for key in chosen if key in _FLAGS}
        if np.iscomplexobj(value):
            flags = flags or {"complex": True}
        elif not _SIGNS & set(chosen) and not {"PSD", "NSD"} & set(flags):
            # Whether weight * norm1(x) is convex depends on the sign, which few would think to declare.
            flags |= (
                {"nonneg": True} if np.all(value >= 0) else {"nonpos": True} if np.all(value <= 0) else {}
            )
        if {"symmetric", "diag", "PSD", "NSD", "hermitian"} & set(flags):
            found = squared(found)
            value = dense(bare(found))
        parameter = cp.Parameter(shape_of(value), name=str(name), value=value, **flags)
        self._declare(name, labelled(parameter, axes_of(found)))

    def on_variable(self, line: Tree, name: Token, shape: Tree | None, options: Tree) -> None:
        sizes, axes = self._shape(shape)
        attributes: dict[str, Any] = {}
        for key, node in self._options(options, (*_FLAGS, "bounds", "sparsity")).items():
            if key in ("symmetric", "diag", "PSD", "NSD", "hermitian") and sizes[-2:-1] != (
                sizes[-1:] or None
            ):
                raise self.source.error(node, f"'{key}' needs a square matrix, but the shape is {sizes}.")
            if key in ("symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity"):
                self.evaluator.aligner.by_position(*axes)
            attributes[key] = True if key in _FLAGS else self._attribute(key, node, sizes, axes)
        self.variables.append(cp.Variable(sizes, name=str(name), **attributes))
        self._declare(name, labelled(self.variables[-1], axes))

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
        name = str(label or f"line {expression.meta.line}")
        if loops and (together := batch.constraints(self.evaluator, expression, loops)):
            self._state(together[0], name, label is not None, expression, tuple(together[1]))
        else:
            for captions in self.evaluator.passes(loops):
                caption = ", ".join(caption.text for caption in captions if caption.text)
                found = self._constraints(expression)
                self._state(found, name, label is not None, expression, (caption,) if loops else ())
        if not self.in_constraints:
            raise self.source.error(line, "Constraints go after a line that says 'subject to'.")

    def _state(
        self, found: list[cp.Constraint], name: str, is_named: bool, node: Tree, passes: tuple[str, ...]
    ) -> None:
        """Add a line's constraints. Plans and results call them by its label, or else by their text."""
        texts = [None] * len(found) if is_named else self._texts(node, len(found))
        for at, (constraint, text) in enumerate(zip(found, texts, strict=True)):
            self.evaluator.ledger.state(constraint)
            self._check_convex(constraint, node)
            part = f", part {at + 1}" * (len(found) > 1)
            relation = self.evaluator.relations.get(constraint.id, ())
            statement = Statement(constraint, name, is_named, part, passes, *relation)
            title = name + part if statement.is_batch else next(statement.titles())
            constraint.label = f"{text} ({name})" if text else title
            self.statements.append(statement)

    def _texts(self, node: Tree, count: int) -> Sequence[str | None]:
        if node.data == "comparison" and len(node.children) == 2 * count + 1:
            sides = [self.evaluator.formula(side) for side in node.children[::2]]
            if all(sides):
                links = zip(sides, node.children[1::2], sides[1:], strict=False)
                return [f"{left} {symbol} {right}" for left, symbol, right in links]
        return [self.evaluator.formula(node) if count == 1 else None] * count

    def _constraints(self, expression: Tree) -> list[cp.Constraint]:
        found = []
        for value in map(bare, leaves(self.evaluator.value(expression))):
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

    def _shape(self, node: Tree | None) -> tuple[tuple[int, ...], Axes]:
        if node is None:
            return (), ()
        sizes, axes = [], []
        for child in node.children:
            with self.evaluator.at(child):
                for item, axis in sized_axes(self.evaluator.value(child)):
                    if isinstance(item, Labelled):
                        raise ModelError("A size is a number. For an entry to each label, write labels(...).")
                    sizes.append(whole(item, "A size") if axis is None else len(axis))
                    axes.append(axis)
                    if sizes[-1] < 1:
                        raise ModelError(f"A size must be at least 1, not {sizes[-1]}.")
        with self.evaluator.at(node):
            limits.check_entries(sizes)
            if len(sizes) > 32:
                raise ModelError("An array has at most 32 axes.")
        return tuple(sizes), tuple(axes)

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
        options, aligner = Options(declared=str(name), **fields), self.evaluator.aligner
        if name in self.given:
            with self.evaluator.at(name):
                value = self.inputs.given(self.given[name], options)
                if options.labels is not None and not isinstance(value, Labelled) and stated and not shape:
                    # Plain numbers take the place of the file's, under its labels.
                    table = self.inputs.stated(self.evaluator.value(stated), options)
                    value = self._shaped(value, shape_of(table), axes_of(table), None)
        elif stated is not None:
            with self.evaluator.at(stated):
                value = self.evaluator.value(stated)
                value = self.inputs.stated(value if isinstance(value, str) else aligner.array(value), options)
        else:
            raise self.source.error(
                name,
                f"'{name}' has no value. Give it one here after '=', with --data {name}=FILE or "
                f"--set {name}=VALUE, or in Python with load(..., {name}=array).",
            )
        if shape is None:
            return value
        sizes, axes = self._shape(shape)
        with self.evaluator.at(shape):
            return self._shaped(value, sizes, axes, options.missing)

    def _shaped(self, value: Any, sizes: tuple[int, ...], axes: Axes, missing: float | None) -> Any:
        """A value in the shape that is declared for it, and in the order of that shape's labels."""
        if not shape_of(value):
            return labelled(np.full(sizes, value), axes)
        if isinstance(value, Labelled) and len(value.axes) == len(axes):
            value = value if missing is None else completed(value, axes, missing)
            (_, value), axes = self.evaluator.aligner.entrywise([placeholder(sizes, axes), value])
        elif isinstance(value, Labelled):
            value = self.evaluator.aligner.stripped(value)
        elif any(axis is not None for axis in axes):
            self.evaluator.aligner.by_position(*axes)
        if [size for size in sizes if size > 1] != [size for size in value.shape if size > 1]:
            raise ModelError(f"The shape declared is {sizes}, but the value's is {value.shape}.")
        plain = sizes == value.shape and not any(axes)
        return value if plain else labelled(dense(value).reshape(sizes), axes)

    def _attribute(self, key: str, node: Tree, sizes: tuple[int, ...], axes: Axes) -> Any:
        with self.evaluator.at(node):
            value = self.evaluator.value(node)
            count = 2 if key == "bounds" else len(sizes)
            if not isinstance(value, list | tuple) or len(value) != count:
                form = "[lower, upper]" if key == "bounds" else "one list of indices for each axis"
                raise ModelError(f"'{key}' takes {form}.")
            if key == "sparsity":
                return [tuple(whole(at, "An index") for at in known(axis, "The pattern")) for axis in value]
            aligner, bounds = self.evaluator.aligner, []
            for given in value:
                bound = None if given is None else dense(aligner.fitted(aligner.array(given), axes, sizes))
                if isinstance(given, Labelled) and any(axes) and isinstance(bound, np.ndarray):
                    bound = np.broadcast_to(
                        bound, arithmetic.common_shape(sizes, shape_of(bound), key)
                    ).copy()
                bounds.append(bound)
                if shape_of(bound) not in ((), sizes):
                    raise ModelError(f"A bound has shape {shape_of(bound)}, but the variable's is {sizes}.")
            return bounds
