"""All that an agent reveals: vectors of the shared variable's size, and scalars."""

from typing import NamedTuple

from ..linear.arrays import Array


class Profile(NamedTuple):
    """What an agent says of itself, once."""

    shape: tuple[int, ...]
    constant: float | None  # its objective, where that is constant
    maximises: bool
    private: int  # how many entries its other variables have
    prox: str  # how its prox is found, in words
    roughness: str  # why it cannot take gradient steps; nothing if it can
    gradient_seconds: float  # estimated
    stiffness: Array  # an estimate of its curvature along each shared entry
    grouped: bool  # whether its cheap prox needs the same step for every entry
    exact: bool  # False where its fixed points could be described to a few digits only


class Reply(NamedTuple):
    """A point, and a subgradient there of the agent's whole problem as a function of the shared variable."""

    point: Array
    slope: Array
    value: float
    dual: float = 0.0  # the relative dual residual that an inner solve left
    gap: float = 0.0  # and its gap, in the objective's units
    status: str = ""  # "infeasible" or "unbounded…", where the agent's own problem is


class Inspection(NamedTuple):
    """The agent's problem at a proposed shared value, with its private variables as they last were."""

    value: float
    violation: float
    rounding: float = 0.0  # by which the values in its replies may be off
