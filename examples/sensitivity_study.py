"""Which ties between assets matter most to the portfolio's risk? On a simulated market."""

import matplotlib.pyplot as plt
import numpy as np

import hmvp_jax as hmvp
from hmvp_jax.report import plot_portfolio

returns = hmvp.simulate_market(assets=42).returns
cov = hmvp.estimate_covariance(returns)
result = hmvp.sensitivity(cov)

effects = 0.1 * result.correlations / result.portfolio.variance
for edge in np.argsort(-np.abs(effects))[:5]:
    pair = " and ".join(returns.columns[result.pairs[edge]])
    print(f"{pair}: 0.1 more correlation changes the variance by {effects[edge]:+.1%}")

plot_portfolio(cov, result.portfolio.weights, edges="sensitivity")
plt.savefig("sensitivity_study.png")
