"""An instance of every function, with zero weights and infinite bounds among its groups."""

import cvxpy as cp
import numpy as np

from fpmodel.functions.cones import ExpCone, PowerCone, RotatedCone, SecondOrderCone
from fpmodel.functions.exponential import Entropy, Exp, Logistic, LogSumExp, NegLog
from fpmodel.functions.norms import Max, Norm2, NormInf, SumLargest
from fpmodel.functions.piecewise import Huber, Square, SquaredHinge, TwoSlope
from fpmodel.functions.powers import AbsPower, Power
from fpmodel.functions.sets import Ball1, Ball2, Box, Zero
from fpmodel.functions.singular import Nuclear, Spectral
from fpmodel.functions.symmetric import MaxEigenvalue, NegLogDet, PSDCone, smat
from fpmodel.functions.total_variation import TotalVariation

COUNT = 6
W = np.array([0.7, 0.0, 2.0, 0.1, 1.0, 9.0])
M = np.array([1.0, 1.0, 0.3, 0.0, 2.0, 0.5])
LOWER = np.array([-1.0, 0.0, -np.inf, 0.5, -np.inf, 0.2])
UPPER = np.array([1.0, np.inf, 0.0, 0.5, np.inf, 3.0])
ALPHA = np.array([0.5, 0.1, 0.9, 0.3, 0.02, 0.6])
ALPHAS = np.random.default_rng(0).dirichlet(np.ones(4), COUNT).T


def matrix(u):
    return cp.reshape(smat(np.eye(6)).reshape(6, 9).T @ u, (3, 3), order="C")


def in_box(u, k):
    return [side * (u - bound) <= 0 for side, bound in ((-1, LOWER[k]), (1, UPPER[k])) if np.isfinite(bound)]


# Each function, with its group k in cvxpy: an expression, or a list of constraints.
CASES = {
    "square": (Square(COUNT, 1, W), lambda u, k: W[k] * cp.sum_squares(u)),
    "two slope": (TwoSlope(COUNT, 1, M - 1, M - 1 + W), lambda u, k: (M[k] - 1) * u[0] + W[k] * cp.pos(u[0])),
    "squared hinge": (SquaredHinge(COUNT, 1, W), lambda u, k: W[k] * cp.pos(u[0]) ** 2),
    "huber": (Huber(COUNT, 1, W, M), lambda u, k: W[k] * cp.huber(u[0], M[k])),
    "logistic": (Logistic(COUNT, 1, W), lambda u, k: W[k] * cp.logistic(u[0])),
    "exp": (Exp(COUNT, 1, W), lambda u, k: W[k] * cp.exp(u[0])),
    "log": (NegLog(COUNT, 1, W), lambda u, k: -W[k] * cp.log(u[0]) if W[k] else [u >= 0]),
    "entropy": (Entropy(COUNT, 1, W), lambda u, k: -W[k] * cp.entr(u[0]) if W[k] else [u >= 0]),
    "cube": (Power(COUNT, 1, W, 3.0), lambda u, k: W[k] * u[0] ** 3 if W[k] else [u >= 0]),
    "root": (Power(COUNT, 1, W, 0.25), lambda u, k: -W[k] * u[0] ** 0.25 if W[k] else [u >= 0]),
    "reciprocal": (Power(COUNT, 1, W, -1.0), lambda u, k: W[k] * cp.inv_pos(u[0]) if W[k] else [u >= 0]),
    "magnitude 1.5": (AbsPower(COUNT, 1, W, 1.5), lambda u, k: W[k] * cp.abs(u[0]) ** 1.5),
    "fourth power": (AbsPower(COUNT, 1, W, 4.0), lambda u, k: W[k] * u[0] ** 4),
    "log-sum-exp": (LogSumExp(COUNT, 4, W), lambda u, k: W[k] * cp.log_sum_exp(u)),
    "norm 2": (Norm2(COUNT, 3, W), lambda u, k: W[k] * cp.norm(u)),
    "norm inf": (NormInf(COUNT, 4, W), lambda u, k: W[k] * cp.norm_inf(u)),
    "max": (Max(COUNT, 4, W), lambda u, k: W[k] * cp.max(u)),
    "largest 2": (SumLargest(COUNT, 5, W, 2), lambda u, k: W[k] * cp.sum_largest(u, 2)),
    "largest 2.4": (SumLargest(COUNT, 5, W, 2.4), lambda u, k: W[k] * cp.sum_largest(u, 2.4)),
    "largest all": (SumLargest(COUNT, 3, W, 3), lambda u, k: W[k] * cp.sum(u)),
    "variation": (TotalVariation(COUNT, 12, W), lambda u, k: W[k] * cp.tv(u)),
    "zero": (Zero(COUNT, 1), lambda u, k: [u == 0]),
    "box": (Box(COUNT, 1, LOWER, UPPER), in_box),
    "ball 2": (Ball2(COUNT, 3, W), lambda u, k: [cp.norm(u) <= W[k]]),
    "ball 1": (Ball1(COUNT, 4, W), lambda u, k: [cp.norm1(u) <= W[k]]),
    "second order": (SecondOrderCone(COUNT, 3), lambda u, k: [cp.norm(u[1:]) <= u[0]]),
    "rotated": (RotatedCone(COUNT, 4), lambda u, k: [cp.quad_over_lin(u[2:], u[0]) <= 2 * u[1]]),
    "exp cone": (ExpCone(COUNT, 3), lambda u, k: [cp.ExpCone(u[0], u[1], u[2])]),
    "power 3": (
        PowerCone(COUNT, 3, np.array([ALPHA, 1 - ALPHA])),
        lambda u, k: [cp.PowCone3D(u[0], u[1], u[2], ALPHA[k])],
    ),
    "power n": (PowerCone(COUNT, 5, ALPHAS), lambda u, k: [cp.PowConeND(u[:4], u[4], ALPHAS[:, k])]),
    "psd": (PSDCone(COUNT, 6), lambda u, k: [matrix(u) >> 0]),
    "log det": (
        NegLogDet(COUNT, 6, W),
        lambda u, k: -W[k] * cp.log_det(matrix(u)) if W[k] else [matrix(u) >> 0],
    ),
    "eigenvalue": (MaxEigenvalue(COUNT, 6, W), lambda u, k: W[k] * cp.lambda_max(matrix(u))),
    "nuclear wide": (Nuclear(COUNT, 6, W, 2), lambda u, k: W[k] * cp.normNuc(u.reshape((2, 3), order="C"))),
    "nuclear tall": (
        Nuclear(COUNT, 8, M + 1, 4),
        lambda u, k: (M[k] + 1) * cp.normNuc(u.reshape((4, 2), "C")),
    ),
    "spectral": (Spectral(COUNT, 12, W, 4), lambda u, k: W[k] * cp.sigma_max(u.reshape((4, 3), order="C"))),
}
