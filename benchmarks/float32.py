"""Count the rebalances that fail in float32, with each one's holdings left by the one before."""

from functools import partial

import jax
import numpy as np
from common import table

import hmvp_jax as hmvp

ASSETS, PATHS, REBALANCES = 30, 500, 100
COSTS = {"lower": 0.0, "upper": 0.1, "proportional_cost": 5e-4}
MANDATES = {
    "Long-only, with costs": COSTS,
    "… and a limit on turnover": COSTS | {"max_turnover": 0.2},
    "130/30, with market impact and fees": COSTS
    | {"lower": -0.1, "max_gross": 1.6, "impact_cost": 2e-3, "short_cost": 1e-4},
}


def rebalance(covariance, limits, held, forecast):
    portfolio = hmvp.mean_variance(
        covariance, forecast, risk_aversion=10.0, previous=held, **limits
    )
    return jax.numpy.where(portfolio.ok, portfolio.weights, held), (portfolio.ok, held)


def failures(covariance, limits, forecasts) -> tuple[int, int]:
    """Those that float64 solves from the same holdings, and how many of them float32 does not."""

    @jax.jit
    def walk(covariance, forecasts):
        def one_path(path):
            start = np.full(ASSETS, 1 / ASSETS, path.dtype)
            return jax.lax.scan(partial(rebalance, covariance, limits), start, path)[1]

        return jax.lax.map(one_path, forecasts)

    single = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, covariance)
    solved, held = walk(single, forecasts.astype(np.float32))
    given = np.reshape(held, (-1, ASSETS)).astype(float), forecasts.reshape(-1, ASSETS)
    solvable = jax.lax.map(lambda pair: rebalance(covariance, limits, *pair)[1][0], given)
    return int(solvable.sum()), int((solvable & ~solved.ravel()).sum())


def float32() -> str:
    returns, rng, rows = hmvp.simulate_market(ASSETS, 120).returns, np.random.default_rng(0), []
    # Forecasts that persist leave most holdings alone, which is the hard case.
    persistence = rng.choice([0.0, 0.01, 0.1, 1.0], (PATHS, 1, 1))
    news = persistence * rng.normal(size=(PATHS, REBALANCES, ASSETS))
    forecasts = rng.choice([1e-4, 1e-3], (PATHS, 1, 1)) * (
        rng.normal(size=(PATHS, 1, ASSETS)) + news
    )
    covariances = returns.cov().to_numpy(), hmvp.estimate_covariance(returns.to_numpy())
    for title, limits in MANDATES.items():
        counts = np.sum([failures(covariance, limits, forecasts) for covariance in covariances], 0)
        rows.append([title, *(f"{count:,}" for count in counts)])
    return table(
        [f"{ASSETS} simulated assets", "Solved in float64", "Of those, failed in float32"], rows
    )
