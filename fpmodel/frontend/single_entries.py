"""A function of groups that have one entry each is an entrywise function, and is stated as one.

The algorithms take a width of one to mean just that.
"""

import numpy as np

from ..functions.base import Function
from ..functions.cones import SecondOrderCone
from ..functions.exponential import LogSumExp, NegLog
from ..functions.norms import Max, Norm2, NormInf, SumLargest
from ..functions.piecewise import TwoSlope
from ..functions.sets import Ball1, Ball2, Box
from ..functions.singular import Nuclear, Spectral
from ..functions.symmetric import MaxEigenvalue, NegLogDet, PSDCone


def entrywise(function: Function) -> Function:
    """The same function, for one of width one."""
    count = function.count
    if isinstance(function, Norm2 | NormInf | Nuclear | Spectral):
        return TwoSlope(count, 1, -function.weight, function.weight)
    if isinstance(function, Max | MaxEigenvalue | LogSumExp | SumLargest):
        slope = function.weight * (function.k if isinstance(function, SumLargest) else 1.0)
        return TwoSlope(count, 1, slope, slope)
    if isinstance(function, NegLogDet):
        return NegLog(count, 1, function.weight)
    if isinstance(function, Ball1 | Ball2):
        return Box(count, 1, -function.radius, function.radius)
    if isinstance(function, PSDCone | SecondOrderCone):
        return Box(count, 1, np.zeros(count), np.full(count, np.inf))
    return function
