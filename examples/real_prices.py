"""What does risk cost among 20 real stocks? Also, our covariance in skfolio and PyPortfolioOpt."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from pypfopt import EfficientFrontier
from skfolio.datasets import load_sp500_dataset
from skfolio.moments import BaseCovariance
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

import hmvp_jax as hmvp
from hmvp_jax.report import plot_frontier

jax.config.update("jax_enable_x64", True)

returns = load_sp500_dataset().pct_change().iloc[-756:]  # Prices that skfolio ships.
cov = hmvp.estimate_covariance(returns)
matrix = np.asarray(cov.to_dense())
frontier = hmvp.efficient_frontier(matrix, returns.mean().to_numpy(), points=25, lower=0.0)
safest = frontier.weights[0]
print({name: round(float(w), 3) for name, w in zip(returns, safest, strict=True) if w})


class HierarchicalEstimator(BaseCovariance):
    def fit(self, X, y=None):
        self.covariance_ = np.asarray(hmvp.estimate_covariance(X).to_dense())
        return self


by_skfolio = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=HierarchicalEstimator()))
assert np.allclose(by_skfolio.fit(returns).weights_, safest, atol=2e-3)
by_pypfopt = EfficientFrontier(None, 252 * matrix).min_volatility()
assert np.allclose(list(by_pypfopt.values()), safest, atol=2e-3)

plot_frontier(frontier, periods_per_year=252).set_title("Long-only frontier, in sample")
plt.savefig("real_prices.png")
