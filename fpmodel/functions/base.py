"""What every convex function offers."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..linear.arrays import Array, Index, Steps, largest
from ..linear.timings import ARITHMETIC
from ..program.language import number, select
from .jacobians import Jacobian

# How far, relatively, rounding may have put a multiplier outside a conjugate's domain.
_DOMAIN_SLACK = 1e-9


@dataclass(eq=False, repr=False)
class Function:
    """A sum of `count` convex functions of one kind, each of `width` entries.

    The argument is flat, and group k is column k of `u.reshape(width, count)`. Every array field has
    the groups along its last axis; any other field is shared by all groups. No method writes to its
    arguments. Weights may be zero.
    """

    count: int
    width: int

    name: ClassVar[str]
    finite: ClassVar[bool] = True  # everywhere
    indicator: ClassVar[bool] = False
    differentiable: ClassVar[bool] = False  # everywhere, so `gradient` exists
    recordable: ClassVar[bool] = True  # its prox can be part of a Program
    has_interior_steps: ClassVar[bool] = True  # so can the cones that it expands into

    @property
    def size(self) -> int:
        return self.count * self.width

    @property
    def cost(self) -> float:
        """Estimated seconds for one prox."""
        return ARITHMETIC.of(self.size)

    @property
    def smoothness(self) -> Array | None:
        """For each group, the Lipschitz constant of the gradient; None where there is none."""
        return None

    def value(self, u: Array) -> float:
        """Infinite outside the domain, except that an indicator gives 0: residuals measure its set."""
        raise NotImplementedError

    def gradient(self, u: Array) -> Array:
        raise NotImplementedError

    def prox(self, v: Array, step: Steps) -> Array:
        """The minimiser of h(u) + ‖u − v‖² / (2 step); `step` is one number, or one for each group."""
        raise NotImplementedError

    def jacobian(self, v: Array, step: Steps) -> Jacobian:
        """A generalised Jacobian of the prox at v."""
        raise NotImplementedError

    def conjugate(self, y: Array) -> float:
        """sup ⟨y, u⟩ − h(u); infinite where y is outside its domain by more than rounding."""
        if not self.indicator:
            raise NotImplementedError
        nearest, bound = self.support(y)
        return if_within(bound, np.abs(y - nearest), y)

    def support(self, y: Array) -> tuple[Array, float]:
        """The direction nearest y along which the domain is bounded, and the bound sup ⟨·, u⟩."""
        return np.zeros_like(y), 0.0

    def recession(self, direction: Array) -> tuple[Array, float]:
        """A direction near this one along which growth is at most linear, and the slope at infinity."""
        return np.zeros_like(direction), 0.0

    def groups(self, u: Array) -> Array:
        return u.reshape(self.width, self.count)

    def arrays(self) -> dict[str, Array]:
        return {name: value for name, value in self._fields().items() if isinstance(value, np.ndarray)}

    def kind(self) -> tuple[Any, ...]:
        """Equal for functions that `concatenate` can join."""
        shared = (
            v for name, v in self._fields().items() if name != "count" and not isinstance(v, np.ndarray)
        )
        return (type(self), *shared)

    def take(self, groups: Index) -> Self:
        """The sum over some of the groups."""
        parts: dict[str, Any] = {name: array[..., groups] for name, array in self.arrays().items()}
        return replace(self, count=np.empty(self.count, dtype=bool)[groups].size, **parts)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def if_within(value: float, excess: Array, sizes: Array) -> float:
    """`value` if no excess is above rounding for numbers of these sizes, and otherwise infinity."""
    return select((excess <= _DOMAIN_SLACK * largest(sizes) + 1e-14).all(), number(value), np.inf)


def passing_nan(prox: Callable[..., Array]) -> Callable[..., Array]:
    """For a prox by a decomposition, which would raise an error where others return NaN."""

    def guarded(self: Function, v: Array, step: Steps) -> Array:
        return prox(self, v, step) if np.isfinite(v).all() else v * np.nan

    return guarded


def concatenate(functions: list[Function]) -> Function:
    """One function whose groups are those of several functions of one kind, in order."""
    first = functions[0]
    if len(functions) == 1:
        return first
    parts: dict[str, Any] = {
        name: np.concatenate([getattr(function, name) for function in functions], axis=-1)
        for name in first.arrays()
    }
    return replace(first, count=sum(function.count for function in functions), **parts)
