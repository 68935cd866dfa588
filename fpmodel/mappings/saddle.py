"""Slavakis and Yamada's (A6a) to (A6d), for least squares under equality constraints.

Its solutions x, with their multipliers μ, are those of L (x, μ) = e, where L = [[AᵀA, A₀ᵀ], [A₀, 0]] and
e = (Aᵀb, b₀). The plan puts those equations in the affine set, and each mapping is then one of (A4).
"""

from .least_squares import LeastSquaresLandweber, LeastSquaresResolvent, Pseudoinverse, WeightedRowProjections


class SaddleLandweber(LeastSquaresLandweber):
    name = "kkt-landweber"


class SaddlePseudoinverse(Pseudoinverse):
    name = "kkt-pseudoinverse"


class SaddleResolvent(LeastSquaresResolvent):
    name = "kkt-resolvent"


class SaddleProjections(WeightedRowProjections):
    name = "kkt-projections"
