"""Errors that are also cvxpy's own, so that code written for its solvers catches them; and warnings.

They are apart from `errors.py`, which must not import cvxpy.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from cvxpy.error import DCPError, DGPError, DQCPError, ParameterError, SolverError

from ..errors import ModelError

_BETWEEN = ("fpmodel", "fpmodel_backends", "cvxpy", "contextlib", "functools")


class NotConvex(ModelError, DCPError):
    """The model breaks the DCP rules."""


class NotGeometric(ModelError, DGPError):
    """The model breaks the DGP rules."""


class NotQuasiconvex(ModelError, DQCPError):
    """The model breaks the DQCP rules."""


class Refused(ModelError, SolverError):
    """The model, its data or an option is not one that fpmodel takes."""


class NotContinuous(Refused):
    """The model has integer variables, or a choice from a finite set."""


class NoValue(Refused, ParameterError):
    """A parameter has not been given a value."""


@contextmanager
def refusing_as_a_solver() -> Iterator[None]:
    """A plain ModelError from inside leaves as a SolverError too."""
    try:
        yield
    except ModelError as error:
        if type(error) is not ModelError:
            raise
        raise Refused(*error.args).with_traceback(error.__traceback__) from error.__cause__


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside fpmodel and cvxpy, and how many frames above this call's own it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """A warning that points at the user's line."""
    warnings.warn(message, stacklevel=caller()[1] + 1)
