"""The question whether a Form has any feasible point, as a Form of its own."""

from dataclasses import replace

import numpy as np

from ..form.form import Form
from ..functions.base import Function
from ..functions.piecewise import TwoSlope
from ..functions.sets import Box
from ..functions.symmetric import NegLogDet, PSDCone


def without_objective(form: Form) -> Form:
    """The same rows, with every function replaced by the indicator of its domain."""
    terms = [replace(term, function=_domain(term.function)) for term in form.terms]
    return Form(np.zeros(form.size), np.zeros(form.size), None, form.lower, form.upper, 0.0, terms)


def _domain(function: Function) -> Function:
    if function.indicator:
        return function
    if isinstance(function, NegLogDet):
        return PSDCone(function.count, function.width)
    zeros = np.zeros(function.size)
    return (
        TwoSlope(function.size, 1, zeros, zeros)
        if function.finite
        else Box(function.size, 1, zeros, zeros + np.inf)
    )
