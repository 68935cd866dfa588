"""Affine expressions as linear maps of some variables' free entries."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..linear.arrays import Array
from ..linear.base import LinearMap
from .affine import all_finite, piled
from .assemble import assemble
from .naming import short_name
from .reader import Reader
from .trees import dense, flat, substitute


class Coordinates:
    """The variables end to end. A symmetric matrix counts one triangle."""

    def __init__(self, variables: list[cp.Variable]):
        self.variables, self._reader = variables, Reader(lambda *_: None, {})
        for variable in variables:
            self._reader.read(variable)
        self.size, self._slots = self._reader.columns.size, self._reader.columns.slots

    def read(self, *expressions: cp.Expression) -> tuple[LinearMap, Array]:
        """L and c such that L x + c holds the expressions' entries, end to end and each in C order."""
        with np.errstate(all="ignore"):
            affine = piled([self._reader.affine(expression) for expression in expressions])
        if not all(all_finite(part) for part in (affine.offsets(), *(one.values for one in affine.pieces))):
            raise ModelError(f"{short_name(expressions[0])} holds NaN or infinity.")
        return assemble(affine, self._reader.columns, self.size), affine.offsets()

    def pack(self, values: Mapping[int, Array] | None = None) -> Array:
        """From arrays by variable id, or else the variables' own. What is missing is zero."""
        point = np.zeros(self.size)
        for variable in self.variables:
            if (value := variable.value if values is None else values.get(variable.id)) is not None:
                self._slots[variable.id].write(point, dense(value))
        return point

    def unpack(self, point: Array) -> dict[int, Array]:
        return {variable.id: self._slots[variable.id].read(point) for variable in self.variables}

    def store(self, point: Array) -> None:
        for variable in self.variables:
            variable.save_value(self._slots[variable.id].read(point))

    @property
    def vector(self) -> cp.Expression:
        """The coordinates, as an expression."""
        parts = []
        for variable in self.variables:
            columns, places = np.unique(self._slots[variable.id].index, return_index=True)
            parts.append(
                flat(variable)[places[columns >= 0]] if places.size < variable.size else flat(variable)
            )
        return parts[0] if len(parts) == 1 else cp.hstack(parts)


def affine_parts(expression: cp.Expression, variable: cp.Variable) -> tuple[LinearMap, Array]:
    """L and c with expression.ravel() = L · variable.ravel() + c. Attributes play no part."""
    plain = cp.Variable(variable.shape, name=variable.name())
    return Coordinates([plain]).read(substitute(expression, {variable.id: plain}))
