"""Typical uses of libraries that are built on cvxpy. This script does not mention fpmodel: run it by

    fpmodel run --check benchmarks/libraries.py [NAME ...]

in an environment that has skfolio, pyportfolioopt, riskfolio-lib, toqito, spcqe and dccp.
"""

import sys

import cvxpy as cp
import numpy as np
import pandas as pd


def simulated_returns(days, assets):
    """Daily returns driven by ten factors."""
    rng = np.random.default_rng(7)
    common = rng.normal(0, 0.004, (days, 10)) @ rng.normal(0.3, 0.6, (10, assets))
    own = rng.laplace(0, 0.008, (days, assets)) + rng.uniform(0, 8e-4, assets)
    return pd.DataFrame(common + own).add_prefix("asset ")


def real_returns():
    """Twenty stocks of the S&P 500 over 33 years, as shipped with skfolio."""
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().dropna()


def least_semivariance():
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    MeanRisk(risk_measure=RiskMeasure.SEMI_VARIANCE).fit(real_returns())


def least_cvar():
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    MeanRisk(risk_measure=RiskMeasure.CVAR).fit(simulated_returns(1500, 150))


def semivariance_at_a_return():
    from pypfopt import EfficientSemivariance

    returns = simulated_returns(600, 120)
    EfficientSemivariance(252 * returns.mean(), returns).efficient_return(0.15)


def small_frontier():
    from pypfopt import EfficientFrontier

    returns = real_returns()
    frontier = EfficientFrontier(252 * returns.mean(), 252 * returns.cov())
    for target in np.linspace(0.16, 0.28, 20).tolist():
        frontier.efficient_return(target)


def mean_absolute_deviation():
    import riskfolio

    portfolio = riskfolio.Portfolio(returns=simulated_returns(1000, 100))
    portfolio.assets_stats()
    portfolio.optimization(rm="MAD", obj="Sharpe")


def distinguishing_states():
    from toqito.rand import random_density_matrix
    from toqito.state_opt import symmetric_extension_hierarchy

    symmetric_extension_hierarchy([random_density_matrix(4, seed=seed) for seed in (1, 2)], level=2)


def daily_quantiles():
    from spcqe import SmoothPeriodicQuantiles

    hours = np.arange(24 * 70)
    load = np.sin(hours * np.pi / 12) + np.random.default_rng(7).gumbel(0, 0.3, hours.size)
    SmoothPeriodicQuantiles(6, [24, 168], quantiles=[0.1, 0.5, 0.9], solver="CLARABEL").fit(load)


def spreading_points():
    import dccp  # noqa: F401  (registers its method)

    points, gap = cp.Variable((6, 2)), cp.Variable()
    apart = [cp.norm(points[i] - points[j]) >= gap for i in range(6) for j in range(i)]
    cp.Problem(cp.Maximize(gap), [*apart, points >= 0, points <= 1, gap <= 2]).solve(method="dccp", seed=1)


USES = [
    least_semivariance,
    least_cvar,
    semivariance_at_a_return,
    small_frontier,
    mean_absolute_deviation,
    distinguishing_states,
    daily_quantiles,
    spreading_points,
]

if __name__ == "__main__":
    for use in USES:
        if use.__name__ in sys.argv[1:] or not sys.argv[1:]:
            use()
