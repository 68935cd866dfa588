"""Each function's cone program must have the function's own value and prox."""

import importlib
import pkgutil

import numpy as np
import pytest
import scipy.sparse as sp

import fpmodel.functions
from fpmodel.algorithms.interior.hypograph import Exponential, Geometric
from fpmodel.algorithms.interior.method import InteriorPoint
from fpmodel.algorithms.interior.rules import GRAPH_RULES
from fpmodel.compiler.scale import equilibrate
from fpmodel.driver.candidate import Start
from fpmodel.driver.judge import Judge
from fpmodel.form.form import Form, Term
from fpmodel.functions import cones, exponential, norms, piecewise, powers, sets, singular, symmetric
from fpmodel.functions.base import Function
from fpmodel.functions.total_variation import TotalVariation
from fpmodel.linear.maps import Dense, Sparse

WEIGHT = np.array([0.7, 0.0, 2.0, 1.3])
RADIUS = np.array([0.5, 0.0, 9.0, 1.0])
SHARES = np.array(
    [[0.2, 0.5, 0.1, 0.25], [0.3, 0.2, 0.1, 0.25], [0.4, 0.1, 0.1, 0.25], [0.1, 0.2, 0.7, 0.25]]
)

FUNCTIONS = [
    piecewise.Square(4, 1, WEIGHT),
    piecewise.SquaredHinge(4, 1, WEIGHT),
    piecewise.TwoSlope(4, 1, np.array([-1.0, 0.0, 0.5, -0.2]), np.array([1.0, 2.0, 0.5, 0.0])),
    piecewise.Huber(4, 1, WEIGHT, np.array([0.1, 1.0, 5.0, 0.0])),
    exponential.Logistic(4, 1, WEIGHT),
    exponential.Exp(4, 1, WEIGHT),
    exponential.NegLog(4, 1, WEIGHT),
    exponential.Entropy(4, 1, WEIGHT),
    exponential.LogSumExp(4, 3, WEIGHT),
    *(powers.Power(4, 1, WEIGHT, exponent) for exponent in (2.5, 0.4, -1.5)),
    powers.AbsPower(4, 1, WEIGHT, 1.5),
    norms.Norm2(4, 3, WEIGHT),
    norms.NormInf(4, 3, WEIGHT),
    norms.Max(4, 3, WEIGHT),
    norms.SumLargest(4, 5, WEIGHT, 2.5),
    norms.SumLargest(4, 3, WEIGHT, 3),
    TotalVariation(4, 5, WEIGHT),
    sets.Zero(4, 1),
    sets.Box(5, 1, np.array([-np.inf, 0.3, -0.1, 1.0, -np.inf]), np.array([-0.2, np.inf, 0.1, 1.0, np.inf])),
    sets.Ball1(4, 3, RADIUS),
    sets.Ball2(4, 3, RADIUS),
    cones.SecondOrderCone(4, 3),
    cones.SecondOrderCone(4, 1),
    cones.RotatedCone(4, 4),
    cones.ExpCone(4, 3),
    cones.PowerCone(4, 3, np.array([SHARES[0], 1 - SHARES[0]])),
    cones.PowerCone(4, 5, SHARES),
    symmetric.PSDCone(4, 6),
    symmetric.PSDCone(4, 1),
    symmetric.NegLogDet(4, 6, WEIGHT),
    symmetric.NegLogDet(2, 6, WEIGHT[2:]),
    symmetric.MaxEigenvalue(4, 6, WEIGHT),
    singular.Nuclear(4, 6, WEIGHT, 2),
    singular.Spectral(4, 6, WEIGHT, 3),
]


def test_every_function_has_a_rule():
    for module in pkgutil.iter_modules(fpmodel.functions.__path__):
        importlib.import_module(f"fpmodel.functions.{module.name}")
    leaves, pending = set(), [Function]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if not kind.__subclasses__() and kind.__module__.startswith("fpmodel.functions"):
            leaves.add(kind)
    assert leaves <= set(GRAPH_RULES) == {type(function) for function in FUNCTIONS}


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "function", FUNCTIONS, ids=lambda function: f"{type(function).__name__}{function.width}"
)
def test_minimising_with_a_square_gives_the_prox(function, dense):
    rng = np.random.default_rng(function.size)
    n, (v, offset) = function.size, rng.standard_normal((2, function.size))
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0] if dense else np.eye(n)
    term = Term(function, Dense(turn) if dense else Sparse(sp.csr_array(turn)), offset)
    free = np.full(n, np.inf)
    form = Form(turn.T @ (offset - v), np.ones(n), None, -free, free, 0.0, [term])
    judge, candidates = (
        Judge(form, equilibrate(form)),
        InteriorPoint(form).iterate(Start(np.zeros(n), None), 1e-7, 100),
    )
    found = next(candidate for candidate in candidates if judge(candidate).error <= 1e-7)
    prox = function.prox(v, 1.0)
    np.testing.assert_allclose(found.u, prox, atol=3e-4)
    np.testing.assert_allclose(found.y, v - prox, atol=3e-4)
    value, least = (function.value(u) + 0.5 * np.sum((u - v) ** 2) for u in (found.u, prox))
    assert value == pytest.approx(least, abs=1e-6)
    # The slack is what y lacks of being a subgradient.
    assert found.slack < 1e-6
    for other in (function.prox(v + rng.standard_normal(n), 1.0) for _ in range(5)):
        rise = function.value(other) - function.value(found.u)
        assert rise >= found.y @ (other - found.u) - found.slack - 1e-7


@pytest.mark.parametrize("cone", [Exponential(slice(0, 12)), Geometric(slice(0, 12), SHARES[0])])
def test_nonsymmetric_scaling_and_derivatives(cone):
    rng = np.random.default_rng(0)
    s, z = (v + 0.05 * rng.standard_normal(12) for v in cone.centre())
    u, v = rng.standard_normal((2, 3, 4))

    def bending(point):
        cone.update(point, z)
        return (cone._energy(u + v) - cone._energy(u - v)) / 4

    slope = (bending(s + 1e-5 * u.ravel()) - bending(s - 1e-5 * u.ravel())) / 2e-5
    cone.update(s, z)
    np.testing.assert_allclose((cone._third(u, v) * u).sum(axis=0), slope, atol=1e-5)
    np.testing.assert_allclose(cone.times(z), s, atol=1e-10)
    np.testing.assert_allclose(cone.times(cone.pull.ravel()), cone.shadow_s.ravel(), atol=1e-8)
    np.testing.assert_allclose(cone.shadow(cone.pull).ravel(), s, atol=1e-10)
