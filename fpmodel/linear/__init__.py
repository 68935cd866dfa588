"""Typed linear maps, and the solvers for their Gram matrices."""
