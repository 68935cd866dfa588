"""Compile convex models, fixed-point constraints included, to fast splitting methods."""

from .errors import ModelError

__all__ = ["ModelError"]
