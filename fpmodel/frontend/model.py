"""A cvxpy problem lowered to a Form, with the way back to its variables and constraints."""

from copy import copy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from ..errors import ModelError
from ..linear.arrays import Array
from ..program.language import zeros
from .affine_atoms import dense
from .complex import carried_back, over_the_reals, real_symbols
from .leaves import require_values, survey
from .merge import merge
from .presolve.presolved import Presolved, presolve
from .reader import ComplexData
from .recognise import recognise


class Model:
    """The problem at its parameters' present values. `cache` keeps what outlives a change of them."""

    def __init__(self, problem: Any, cache: dict[Any, Any] | None = None, shrinks: bool = False) -> None:
        """If it `shrinks`, the Form is presolved, unless parameters could change what that may do."""
        cache = {} if cache is None else cache
        self.problem = self.real_problem = problem
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._complex: tuple[Any, Any] | None = None
        if "parameters" not in cache:
            cache["parameters"] = survey(problem)
        self.parameters: list[Any] = cache["parameters"]
        self.symbols: dict[int, Any] = cache.get("open", {})  # by id, while a program is being recorded
        require_values(self.parameters)
        with np.errstate(all="ignore"):
            try:
                stated, self._duals = recognise(problem, cache)
            except ComplexData:
                self.real_problem, reduction, inverse = over_the_reals(problem)
                self._complex, self.symbols = (reduction, inverse), real_symbols(reduction, self.symbols)
                try:
                    inner = {key: cache.get(key) for key in ("written out", "any bounds")} | {
                        "open": self.symbols
                    }
                    stated, self._duals = recognise(self.real_problem, inner)
                except ComplexData:
                    raise ModelError("A perspective or partial_optimize cannot hold complex data.") from None
            self.merged = merge(stated)
            self.presolved = Presolved(self.merged.form, [])
            if shrinks and not self.parameters:
                self.presolved = presolve(self.merged.form, stated.reader.columns.owners())
        self.form = self.presolved.form
        self.slots = {
            variable.id: stated.reader.columns.slots[variable.id]
            for variable in self.real_problem.variables()
        }
        self.graphed = stated.reader.graphed  # atoms that went through their graph form
        self._stated_rows = stated.rows

    def numbers(self) -> tuple[Any, ...]:
        """All that can depend on the parameters."""
        return self.merged.form, self.merged.bounds, self._duals

    def with_numbers(self, numbers: tuple[Any, ...], symbols: dict[int, Any] | None = None) -> "Model":
        """The same reading, at other values of the parameters."""
        new = copy(self)
        new.form, bounds, new._duals = numbers
        new.merged, new.symbols = replace(self.merged, form=new.form, bounds=bounds), symbols or {}
        new.presolved = Presolved(new.form, [])
        return new

    def pack(self, values: dict[int, Any], x: Array | None = None) -> Array:
        """The Form's x from values by variable id. Entries that are not given come from `x`, or are zero."""
        packed = np.zeros(self.merged.form.size) if x is None else self.presolved.values(x.copy())
        if self._complex:
            values = self._real_parts(values)
        for key, value in values.items():
            if key in self.slots and value is not None:
                self.slots[key].write(packed, np.asarray(dense(value), dtype=float))
        return self.presolved.reduced(packed)

    def _real_parts(self, values: dict[int, Any]) -> dict[int, Any]:
        assert self._complex
        # The reduction's way of carrying gradients splits values alike.
        return self._complex[0].var_backward(
            {key: value for key, value in values.items() if value is not None}
        )

    def unpack(self, x: Array) -> dict[int, Array]:
        """Values by variable id."""
        x = self.presolved.values(x)
        values = {key: slot.read(x) for key, slot in self.slots.items()}
        if not self._complex:
            return values
        return carried_back(lambda real: self._over_complex(real, {}).primal_vars, values)

    def duals(self, y: Array, bound_multipliers: Array) -> dict[int, Any]:
        """Dual values by constraint id, as cvxpy's `save_dual_value` takes them."""
        y, bound_multipliers = self.presolved.multipliers(y, bound_multipliers)
        stated = zeros(self._stated_rows)
        for origin, rows in zip(self.merged.origins, self.merged.form.slices, strict=True):
            if origin is not None:
                stated[origin] = y[rows]
        if self._duals:
            self.merged.bounds.spread(bound_multipliers, stated)
        least = np.full(self._stated_rows, -np.inf)
        for rule in self._duals.values():
            least[rule.rows] = rule.least
        stated = np.maximum(stated, least)
        duals = {key: rule.finish(stated[rule.rows]) for key, rule in self._duals.items()}
        duals |= {key: duals[key] / r.divisor for key, r in self._duals.items() if r.divisor is not None}
        if not self._complex:
            return duals
        nothing = {key: np.zeros(slot.shape) for key, slot in self.slots.items()}
        try:
            return carried_back(lambda real: self._over_complex(nothing, real).dual_vars, duals)
        except Exception:  # cvxpy raises this very class for cones whose complex duals it lacks
            return {c.id: duals[c.id] for c in self.problem.constraints if c.id in duals and c.is_real()}

    def sources(self, place: int) -> list[Any]:
        """The user's expressions in one of the Form's terms."""
        found = [source for stated in self.presolved.sources(place) for source in self.merged.sources[stated]]
        return found or self.merged.quadratic_sources + self.merged.diagonal_sources

    def constraint_numbers(self) -> Array:
        """For each stated row, its constraint's place in the problem; −1 for other rows."""
        numbers = np.full(self._stated_rows, -1)
        for number, constraint in enumerate(self.real_problem.constraints):
            if constraint.id in self._duals:
                numbers[self._duals[constraint.id].rows] = number
        return numbers

    def _over_complex(self, primal: dict[int, Any], duals: dict[int, Any]) -> Any:
        assert self._complex
        reduction, inverse = self._complex
        return reduction.invert(Solution(cp.OPTIMAL, 0.0, primal, duals, {}), inverse)
