"""FM-HSDM III, recursion (48) of Slavakis and Yamada: g = 0, and the gradient is taken at T_α z, not at z."""

from typing import Any

from ...form.split import Split
from ...linear.arrays import Array
from ...mappings.base import Mapping
from ..splitting.fm_hsdm import FejerMonotone


class FejerMonotoneThird(FejerMonotone):
    def __init__(
        self,
        split: Split,
        mapping: Mapping,
        memory: dict[str, Any],
        alpha: float = 0.5,
        step_size: float | None = None,
    ) -> None:
        super().__init__(split, mapping, memory, alpha, step_size, accelerate=False)

    @property
    def step_limit(self) -> float:
        return (1 - self.alpha) * super().step_limit

    @property
    def step_rule(self) -> str:
        return "2(1 − α)²/L"

    def gradient_point(self, z: Array, residual: Array) -> Array:
        return z - self.alpha * self.set.steps * self.set.adjoint(self.mapping.solve(residual))
