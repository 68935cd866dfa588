"""Operators: the base class, black boxes, affine maps and compositions."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.coordinates import affine_parts
from ..frontend.trees import distinct, fingerprint, substitute
from ..linear.arrays import Array
from ..plans.deadline import OutOfTime, uninterrupted
from .spectra import averagedness
from .vetting import brief, only_variable, positive

Shape = tuple[int, ...]

# How far rounding may push a constant past the bound that it should meet.
ROUNDING = 1e-9
# The relative error forgiven in a callable, which may iterate inside or work in single precision.
_IMPRECISION = 1e-6


class Operator:
    """A map from arrays to arrays of the same shape, whose fixed points are a convex set.

    `Operator(Q @ x + p)` is any affine cvxpy expression of one variable. `Operator(function)` wraps a
    callable that is affine or nonexpansive. `averaged=α` declares that the map is (1 − α)·I + α·N with N
    nonexpansive; 0.5 means firmly so. `quasi=True` weakens either claim to distances from fixed points.
    Call an operator on an array to apply it. `S @ T` applies T, then S.
    """

    shape: Shape | None = None  # None: any
    parts: tuple["Operator", ...] = ()
    __array_ufunc__ = None  # so that `matrix @ T` reaches __rmatmul__

    def __new__(cls, function: Any = None, *_: Any, **__: Any) -> "Operator":
        if cls is Operator:
            return object.__new__(Affine if isinstance(function, cp.Expression) else BlackBox)
        return object.__new__(cls)

    def __init__(self, function: Any, averaged: float | None = None, quasi: bool = False):
        raise NotImplementedError

    @property
    def averaged(self) -> float | None:
        """α in (0, 1) where the operator is known to be α-averaged; None where it is not."""
        return self.alpha if self.alpha < 1 - ROUNDING else None

    def __call__(self, point: Any) -> Array:
        if isinstance(point, cp.Expression):
            raise ModelError("An operator is applied to arrays. For a constraint, write fixed_point(T, x).")
        array = _real_array(point, f"The argument of {self}")
        self.require_shape(array.shape)
        return np.array(self.apply(array))

    def __matmul__(self, other: Any) -> "Operator":
        return Composition([self, require_operator(other, "Composition with @")])

    def __rmatmul__(self, other: Any) -> "Operator":
        return Composition([require_operator(other, "Composition with @"), self])

    def __repr__(self) -> str:
        kind = f"{self.alpha:.4g}-averaged" if self.averaged else "nonexpansive"
        return f"<{self}: {'may expand distances' if self.alpha > 1 else 'quasi-' * self.quasi + kind}>"

    @property
    def alpha(self) -> float:
        """The averagedness: 1 for a map that is only nonexpansive, and infinite if it need not be that."""
        raise NotImplementedError

    @property
    def quasi(self) -> bool:
        """Whether `alpha` speaks only of the distances to fixed points."""
        return any(part.quasi for part in self.parts)

    @property
    def is_affine(self) -> bool:
        """Whether it is stated as affine."""
        return bool(self.parts) and all(part.is_affine for part in self.parts)

    @property
    def pieces(self) -> tuple["Operator", ...]:
        """The parts as they are applied, in which many like ones may have become one."""
        return self.parts

    @property
    def is_explicit(self) -> bool:
        """Whether it is applied with no inner plan."""
        return all(piece.is_explicit for piece in self.pieces)

    @property
    def effort(self) -> float:
        """The cost of applying it, in closed-form projections."""
        return sum(piece.effort for piece in self.pieces) or 1.0

    def apply(self, point: Array) -> Array:
        """The image of a finite array of the right shape. Write to neither."""
        raise NotImplementedError

    def image(self, expression: cp.Expression) -> cp.Expression:
        """The image of an expression, where the operator is stated as affine."""
        raise NotImplementedError

    def parameters(self) -> list[cp.Parameter]:
        return distinct(parameter for part in self.parts for parameter in part.parameters())

    def leaves(self) -> Iterator["Operator"]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def require_shape(self, shape: Shape) -> None:
        if self.shape is not None and shape != self.shape:
            raise ModelError(f"{self} acts on shape {self.shape}, but was given shape {shape}.")


class BlackBox(Operator):
    """A callable. While it is watched, each call is compared with the last, to catch a false declaration."""

    def __init__(self, function: Callable[[Array], Any], averaged: float | None = None, quasi: bool = False):
        if not callable(function):
            raise ModelError(
                f"Operator takes a callable or an affine cvxpy expression such as Q @ x + p, "
                f"not {type(function).__name__}."
            )
        self.function = function
        self._alpha, self._quasi = _declared_alpha(averaged), _declared_quasi(quasi)
        self.acts_affinely = False  # as of the last probing
        self.probed_for: Shape | None = None  # where that probing need not be repeated
        self._last: tuple[Array, Array] | None = None
        self._watching = 0

    def __str__(self) -> str:
        return f"Operator({getattr(self.function, '__name__', type(self.function).__name__)})"

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def quasi(self) -> bool:
        return self._quasi

    def __call__(self, point: Any) -> Array:
        # The callable may read data that its owner changes between calls.
        self._last = None
        return super().__call__(point)

    def apply(self, point: Array) -> Array:
        try:
            with uninterrupted():
                answer = self.function(np.array(point))
        except (ModelError, OutOfTime):
            raise
        except Exception as error:
            raise ModelError(
                f"{self} failed on an array of shape {point.shape}: {type(error).__name__}: {error}"
            ) from error
        result = _real_array(answer, f"The result of {self}")
        if result.shape != point.shape:
            raise ModelError(f"{self} returned shape {result.shape} for an array of shape {point.shape}.")
        if self._watching:
            self._compare(np.array(point), result)
        return result

    def watch(self, on: bool) -> None:
        """Start or stop comparing calls. Between solves the callable is free to change."""
        self._watching += 1 if on else -1
        self._last = None

    def _compare(self, point: Array, result: Array) -> None:
        last, self._last = self._last, (point, result)
        if last is None or last[0].shape != point.shape:
            return
        before, after = point - last[0], result - last[1]
        distance = float(np.linalg.norm(before))
        size = distance + float(np.linalg.norm(point) + np.linalg.norm(result)) + np.sqrt(point.size)
        allowed = distance + _IMPRECISION * size
        if np.linalg.norm(after) > allowed:
            raise ModelError(
                f"{self} is not nonexpansive: it took two points {distance:.4g} apart to two points "
                f"{np.linalg.norm(after):.4g} apart. If it moves no point away from its fixed points, "
                "declare it with quasi=True."
            )
        if np.linalg.norm(after - (1 - self._alpha) * before) > allowed - (1 - self._alpha) * distance:
            raise ModelError(
                f"{self} is not {self._alpha:g}-averaged, as two points {distance:.4g} apart show. "
                "Declare a larger `averaged`, or none."
            )


class Affine(Operator):
    """x ↦ an affine expression of x."""

    _alpha: float | None

    def __init__(self, function: cp.Expression, averaged: float | None = None, quasi: bool = False):
        self.variable = only_variable([function], "Operator")
        if not function.is_affine():
            raise ModelError(f"Operator takes a callable or an affine expression; {brief(function)} is not.")
        if function.shape != self.variable.shape:
            raise ModelError(
                f"An operator keeps the shape of its argument, but {brief(function)} has shape "
                f"{function.shape} and {self.variable.name()} has shape {self.variable.shape}."
            )
        self.expression, self.shape = function, function.shape
        self._declared = _declared_alpha(averaged)
        _declared_quasi(quasi)  # it says nothing more of an affine map
        self._parameters = function.parameters()
        self._values: tuple[bytes, ...] | None = None
        if not self._parameters:
            self._refresh()

    def __str__(self) -> str:
        return f"Operator({brief(self.expression)})"

    @property
    def alpha(self) -> float:
        self._refresh()
        if self._alpha is None:
            self._alpha = averagedness(self._map, self._declared)
        return self._alpha

    @property
    def is_affine(self) -> bool:
        return True

    def apply(self, point: Array) -> Array:
        self._refresh()
        return (self._map.apply(point.ravel()) + self._offset).reshape(point.shape)

    def image(self, expression: cp.Expression) -> cp.Expression:
        return substitute(self.expression, {self.variable.id: expression})

    def parameters(self) -> list[cp.Parameter]:
        return self._parameters

    def _refresh(self) -> None:
        values = fingerprint(self._parameters)
        if values == self._values:
            return
        self._map, self._offset = affine_parts(self.expression, self.variable)
        # The spectrum is dear, and most uses of an affine operator need none.
        self._alpha = averagedness(self._map, self._declared) if self._declared < 1 else None
        if self._alpha is not None and self._alpha > self._declared + 1e-6:
            raise ModelError(f"{self} is not {self._declared:g}-averaged. Leave `averaged` out.")
        self._values = values


class Composition(Operator):
    """`parts` from left to right, as written: the last is applied first."""

    def __init__(self, factors: list[Operator]):
        self.parts = tuple(
            part for factor in factors for part in (factor.parts if type(factor) is Composition else [factor])
        )
        self.shape = common_shape(self.parts)

    def __str__(self) -> str:
        return " @ ".join(listed(self.parts))

    @property
    def alpha(self) -> float:
        if not all(part.averaged for part in self.parts):
            return max(1.0, *(part.alpha for part in self.parts))
        total = sum(part.alpha / (1 - part.alpha) for part in self.parts)
        return total / (1 + total)

    def apply(self, point: Array) -> Array:
        for part in reversed(self.parts):
            point = part.apply(point)
        return point

    def image(self, expression: cp.Expression) -> cp.Expression:
        for part in reversed(self.parts):
            expression = part.image(expression)
        return expression


def require_operator(value: Any, place: str) -> Operator:
    if isinstance(value, Operator):
        return value
    hint = "project(constraint)" if isinstance(value, cp.Constraint) else "Operator(...)"
    raise ModelError(f"{place} takes operators, not {type(value).__name__}. Make one with {hint}.")


def common_shape(parts: tuple[Operator, ...]) -> Shape | None:
    shaped = [part for part in parts if part.shape is not None]
    for part in shaped[1:]:
        if part.shape != shaped[0].shape:
            raise ModelError(f"{shaped[0]} acts on shape {shaped[0].shape}, but {part} on {part.shape}.")
    return shaped[0].shape if shaped else None


def listed(parts: tuple[Operator, ...]) -> list[str]:
    """The parts' names, without the middle of a long list."""
    if len(parts) <= 3:
        return [str(part) for part in parts]
    return [str(parts[0]), f"({len(parts) - 2} more)", str(parts[-1])]


def _declared_alpha(averaged: Any) -> float:
    alpha = 1.0 if averaged is None else positive(averaged, "Operator's `averaged`")
    if alpha > 1:
        raise ModelError(f"Operator's `averaged` must lie in (0, 1], not {alpha:g}.")
    return alpha


def _declared_quasi(quasi: Any) -> bool:
    if not isinstance(quasi, bool | np.bool_):
        raise ModelError(f"Operator's `quasi` must be True or False, not {brief(quasi)}.")
    return bool(quasi)


def _real_array(value: Any, what: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        kind = f"{array.dtype} numbers" if array.dtype.kind == "c" else type(value).__name__
        raise ModelError(f"{what} must be an array of real numbers, not {kind}.")
    if not np.isfinite(array).all():
        raise ModelError(f"{what} holds NaN or infinity.")
    return array.astype(float)
