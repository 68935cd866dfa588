"""Compile convex models, fixed-point constraints included, to fast splitting methods."""

from .api import compile, solve
from .check import check
from .dsl import load
from .errors import ModelError
from .matrix_free import convolve2d, matrix_free
from .network.api import solve_network
from .operators.base import Operator
from .operators.combinations import average, relax
from .operators.constraints import argmin, fixed_point
from .operators.proximal import gradient_step, project, prox

__all__ = [
    "ModelError",
    "Operator",
    "argmin",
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
