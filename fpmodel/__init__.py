"""Compile convex models, fixed-point constraints included, to fast splitting methods."""

from .dsl import load
from .errors import ModelError
from .operators.base import Operator
from .operators.combinations import average, relax
from .operators.constraints import argmin, fixed_point
from .operators.proximal import gradient_step, project, prox

__all__ = [
    "ModelError",
    "Operator",
    "argmin",
    "average",
    "fixed_point",
    "gradient_step",
    "load",
    "project",
    "prox",
    "relax",
]
