"""Convex combinations and relaxations of operators."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from ..errors import ModelError
from ..frontend.simple_sets import simple_set
from ..frontend.trees import fingerprint
from ..linear.arrays import Array
from .base import ROUNDING, Operator, common_shape, listed, require_operator
from .families import grouped
from .proximal import Projection
from .vetting import brief, positive


class Average(Operator):
    """Σ weights[k] · parts[k], with positive weights that sum to 1."""

    def __init__(self, parts: list[Operator], weights: list[float]):
        self.parts, self.weights = tuple(parts), weights
        self.shape = common_shape(self.parts)
        self._parameters = super().parameters()
        self._grouped: tuple[tuple[bytes, ...], list[tuple[float, Operator]]] | None = None

    def __str__(self) -> str:
        return f"average({', '.join(listed(self.parts))})"

    @property
    def alpha(self) -> float:
        return sum(weight * part.alpha for weight, part in zip(self.weights, self.parts, strict=True))

    @property
    def terms(self) -> list[tuple[float, Operator]]:
        """Weights and operators with the same sum. Projections onto half-spaces or balls come as families."""
        values = fingerprint(self._parameters)
        if self._grouped is None or self._grouped[0] != values:
            sets = [
                simple_set(part.constraints, part.variable) if isinstance(part, Projection) else None
                for part in self.parts
            ]
            self._grouped = values, grouped(self.parts, self.weights, sets)
        return self._grouped[1]

    @property
    def pieces(self) -> tuple[Operator, ...]:
        return tuple(piece for _, piece in self.terms)

    def apply(self, point: Array) -> Array:
        # Adding up moves, not images, leaves untouched entries exactly as they were.
        return point + sum(weight * (piece.apply(point) - point) for weight, piece in self.terms)

    def image(self, expression: cp.Expression) -> cp.Expression:
        return sum(
            weight * part.image(expression) for weight, part in zip(self.weights, self.parts, strict=True)
        )


class Relaxation(Operator):
    """(1 − weight) · I + weight · inner, which has the fixed points of `inner`."""

    def __init__(self, inner: Operator, weight: float):
        self.inner, self.parts, self.weight, self.shape = inner, (inner,), weight, inner.shape

    def __str__(self) -> str:
        return f"relax({self.inner}, {self.weight:g})"

    @property
    def alpha(self) -> float:
        alpha = self.weight * self.inner.alpha
        if alpha > 1 + ROUNDING and (self.is_affine or alpha == np.inf):
            return np.inf
        if alpha > 1 + ROUNDING:
            raise ModelError(
                f"{self} may expand distances: the weight must be at most {1 / self.inner.alpha:.6g}."
            )
        return min(alpha, 1.0)

    def apply(self, point: Array) -> Array:
        return point + self.weight * (self.inner.apply(point) - point)

    def image(self, expression: cp.Expression) -> cp.Expression:
        return (1 - self.weight) * expression + self.weight * self.inner.image(expression)


def average(operators: Iterable[Operator], weights: Iterable[float] | None = None) -> Operator:
    """The mean of operators: equally weighted, or with nonnegative weights that sum to 1."""
    if not isinstance(operators, Iterable) or isinstance(operators, cp.Expression):
        raise ModelError("average takes a list of operators, as in average([S, T]).")
    parts = [require_operator(operator, "average") for operator in operators]
    if not parts:
        raise ModelError("average needs at least one operator.")
    common_shape(tuple(parts))
    shares = np.ones(len(parts)) if weights is None else _checked_weights(weights, len(parts))
    used = np.flatnonzero(shares)
    if used.size == 1:
        return parts[used[0]]
    return Average([parts[k] for k in used], (shares[used] / shares.sum()).tolist())


def relax(operator: Operator, weight: float) -> Operator:
    """x ↦ (1 − weight)·x + weight·T(x). For an α-averaged T the weight may go up to 1/α."""
    relaxed = Relaxation(require_operator(operator, "relax"), positive(weight, "The weight of relax"))
    if relaxed.weight > 1 and not operator.parameters():
        _ = relaxed.alpha  # refuses a weight that is too large
    return relaxed


def _checked_weights(weights: Any, count: int) -> Array:
    try:
        shares = np.array(weights.value if isinstance(weights, cp.Constant) else list(weights), dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"The weights of average must be a list of numbers, not {brief(weights)}.") from None
    if shares.shape != (count,):
        raise ModelError(f"average has {count} operators but weights of shape {shares.shape}.")
    for index in np.flatnonzero(~(shares >= 0)):
        raise ModelError(f"The weights of average cannot be negative or NaN; one is {shares[index]:g}.")
    if abs(shares.sum() - 1) > 1e-6:
        raise ModelError(f"The weights of average must sum to 1, but they sum to {shares.sum():.10g}.")
    return shares
