"""Reads a whole problem into stated terms."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..linear.arrays import Array, joined
from ..program.language import number
from .affine import ATOM_COLUMNS, all_finite
from .affine_atoms import as_affine
from .assemble import pulled_back
from .collector import Collector, DualRule
from .constraint_rules import state_attributes, state_constraint
from .naming import short_name
from .objective_rules import OBJECTIVE_RULES


def recognise(problem: Any, cache: dict[Any, Any]) -> tuple[Collector, dict[int, DualRule]]:
    """The problem as a minimisation, and a dual rule for each constraint's id."""
    into = Collector(cache)
    for variable in problem.variables():
        into.reader.read(variable)
    sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    into.costs.append((problem.objective.expr, np.array([sense])))
    while into.costs:
        _state_cost(into, *into.costs.popleft())
    if not (all_finite(into.constant) and all_finite(joined([values for _, values in into.linear]))):
        raise ModelError(f"Infinite data in the objective, {short_name(problem.objective.expr)}.")

    duals = {}
    # A constraint may be listed twice, while a copy with other sides keeps the same id.
    for constraint in {id(constraint): constraint for constraint in problem.constraints}.values():
        if rule := state_constraint(into, constraint, constraint):
            duals[constraint.id] = rule
    # Graph forms bring constraints and variables of their own, which can bring more.
    done, variables = 0, into.reader.variables
    while into.constraints or done < len(variables):
        if into.constraints:
            state_constraint(into, *into.constraints.popleft())
        else:
            state_attributes(into, variables[done])
            done += 1
    return into, duals


def _state_cost(into: Collector, expression: Any, weights: Array) -> None:
    """Add ⟨weights, expression⟩: find the weight of each outermost atom, and hand it to the atom's rule."""
    columns = into.reader.columns
    affine = as_affine(into.reader.read(expression, defer=True))
    if affine.offset is not None:
        into.constant += number(weights @ affine.offset)
    starts, shares = np.array(columns.atom_starts) - ATOM_COLUMNS, []
    for part in affine.known_and_open():
        places, values = pulled_back(part, weights, columns)
        on_atoms = places >= ATOM_COLUMNS
        into.linear.append((places[~on_atoms], values[~on_atoms]))
        places = places[on_atoms] - ATOM_COLUMNS
        shares.append((places, np.bincount(places, values[on_atoms], starts[-1])))
    for atom, first, last in zip(
        into.reader.take_atoms(), starts[:-1].tolist(), starts[1:].tolist(), strict=True
    ):
        own = shares[0][1][first:last]
        for places, values in shares[1:]:
            own = own + values[first:last] if ((places >= first) & (places < last)).any() else own
        rule = OBJECTIVE_RULES.get(type(atom))
        if not own.any():
            into.reader.vet(atom)
            into.constraints.extend((part, atom) for part in atom.domain if part.is_dcp())
        elif not (rule and rule(into, atom, own)):
            into.add_linear(into.reader.affine(atom), own)
