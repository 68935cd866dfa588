"""Compile convex models, fixed-point constraints included, to fast splitting methods."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import installation  # noqa: F401  (first, since a damaged cvxpy may fail to import)
from .api import check, compile, solve
from .default import as_default
from .errors import ModelError
from .frontend.matrix_free import convolve2d, matrix_free

if TYPE_CHECKING:
    from .dsl import load
    from .network.api import solve_network
    from .operators.base import Operator
    from .operators.combinations import average, relax
    from .operators.constraints import argmin, fixed_point
    from .operators.proximal import gradient_step, project, prox

__all__ = [
    "ModelError",
    "Operator",
    "argmin",
    "as_default",
    "average",
    "check",
    "compile",
    "convolve2d",
    "fixed_point",
    "gradient_step",
    "load",
    "matrix_free",
    "project",
    "prox",
    "relax",
    "solve",
    "solve_network",
]

# Imported on first use, so that those who only solve cvxpy problems do not wait for them.
_HOMES = {
    "load": ".dsl",
    "solve_network": ".network.api",
    "Operator": ".operators.base",
    **dict.fromkeys(["average", "relax"], ".operators.combinations"),
    **dict.fromkeys(["argmin", "fixed_point"], ".operators.constraints"),
    **dict.fromkeys(["gradient_step", "project", "prox"], ".operators.proximal"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fpmodel' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
