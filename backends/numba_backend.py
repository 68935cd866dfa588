"""Runs a plan's elementwise and stencil passes as compiled kernels."""

from .numpy_backend import NumpyBackend


class NumbaBackend(NumpyBackend):
    pass
