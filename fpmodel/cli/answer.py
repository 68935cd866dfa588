"""A solved model's answer, by the names and labels that the model uses."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..dsl.align import Aligner
from ..dsl.labels import Axes, Axis, as_axis, axes_of, bare
from ..dsl.stated import Model, Statement
from ..dsl.values import dense, describe, is_data
from ..errors import ModelError, suggestion
from .prices import Margin, value_of


class Table(NamedTuple):
    values: np.ndarray
    axes: Axes

    @property
    def has_labels(self) -> bool:
        return any(axis is not None for axis in self.axes)

    def labels(self) -> list[tuple[str, ...] | None]:
        return [None if axis is None else axis.names for axis in self.axes]

    def captions(self) -> list[Sequence[str | int]]:
        """For each axis its labels, or else its indices."""
        pairs = zip(self.axes, self.values.shape, strict=True)
        return [range(size) if axis is None else axis.names for axis, size in pairs]


class Report(NamedTuple):
    """On a named constraint. Its prices are NaN where the solve gave none."""

    slack: Table
    shadow_price: Table


class Answer(NamedTuple):
    variables: dict[str, Table]
    shown: dict[str, Table]
    constraints: dict[str, Report]


def check_shown(model: Model, names: Sequence[str]) -> None:
    """Refuse, before the solve, a name that --show could not show."""
    known = [*model.names, *(statement.name for statement in model.statements if statement.is_named)]
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or f" It has: {', '.join(dict.fromkeys(known))}."
            raise ModelError(f"--show: the model has nothing called '{name}'.{hint}")
        if name in model.names:
            _shown_array(name, model.names[name])


def tables(model: Model, names: Sequence[str]) -> dict[str, Table]:
    """The present values of those of these names that have one."""
    found = {}
    for name in (name for name in names if name in model.names):
        array = _shown_array(name, model.names[name])
        value = bare(array)
        if is_data(value) or all(variable.value is not None for variable in value.variables()):
            values = np.asarray(dense(value)) if is_data(value) else value_of(value)
            found[name] = Table(values + 0.0 if values.dtype == bool else values, axes_of(array))
    return found


def _shown_array(name: str, value: Any) -> Any:
    if (axis := as_axis(value)) is not None:
        raise ModelError(f"--show prints numbers, but '{name}' is a list of {len(axis)} labels.")
    try:
        return Aligner().array(value)
    except ModelError:
        raise ModelError(f"--show prints numbers, but '{name}' is {describe(value)}.") from None


def duals(model: Model) -> dict[str, Any]:
    """cvxpy's dual values, under a name for each pass of a named constraint."""
    found: dict[str, Any] = {}
    for statement in model.statements:
        if statement.is_named and (value := statement.constraint.dual_value) is not None:
            rows = np.asarray(value).tolist() if statement.is_batch and np.isrealobj(value) else value
            found.update(zip(statement.titles(), rows if statement.is_batch else [value], strict=True))
    return found


def conflicts(model: Model, constraints: Sequence[cp.Constraint]) -> list[str]:
    """The constraints' names. Of a long loop, only the passes that the certificate uses are named."""
    batches = {s.constraint.id: s for s in model.statements if s.is_batch}
    names = []
    for constraint in constraints:
        if constraint.id in batches and constraint.dual_value is not None:
            weights = np.abs(constraint.dual_value).reshape(constraint.shape[0], -1).max(axis=1)
            used = zip(batches[constraint.id].titles(), weights >= 1e-4 * weights.max(), strict=True)
            names += [title for title, is_used in used if is_used]
        else:
            names.append(constraint.label or str(constraint))
    return names


def reports(margins: Sequence[Margin]) -> dict[str, Report]:
    """One for each name. A loop's passes make its first axis, unless they differ in shape."""
    groups: dict[str, list[Margin]] = {}
    for margin in margins:
        groups.setdefault(margin.statement.name + margin.statement.part, []).append(margin)
    found = {}
    for name, group in groups.items():
        first, statements = group[0], [margin.statement for margin in group]
        captions = [caption for statement in statements for caption in statement.passes]
        passes = Axis(tuple(captions)) if all(captions) and len(set(captions)) == len(captions) else None
        if first.statement.is_batch or not captions:
            axes = _axes(first.statement, first.slack)
            found[name] = _report(first.slack, first.price, (passes, *axes[1:]) if captions else axes)
        elif (
            len({(m.slack.shape, m.price.shape, *Table(m.slack, m.statement.axes).labels()) for m in group})
            == 1
        ):
            slack, price = np.stack([m.slack for m in group]), np.stack([m.price for m in group])
            found[name] = _report(slack, price, (passes, *_axes(first.statement, first.slack)))
        else:
            for at, (statement, slack, price) in enumerate(group):
                title = next(statement.titles()) if passes else f"{statement.name}[{at}]{statement.part}"
                found[title] = _report(slack, price, _axes(statement, slack))
    return found


def _axes(statement: Statement, values: np.ndarray) -> Axes:
    return statement.axes if len(statement.axes) == values.ndim else (None,) * values.ndim


def _report(slack: np.ndarray, price: np.ndarray, axes: Axes) -> Report:
    return Report(Table(slack, axes), Table(price, axes))
