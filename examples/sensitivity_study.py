"""Which ties among 20 real stocks matter most to the portfolio's risk?"""

import matplotlib.pyplot as plt
from skfolio.datasets import load_sp500_dataset

import hmvp_jax as hmvp
from hmvp_jax.report import plot_portfolio

returns = load_sp500_dataset().pct_change().iloc[-504:]  # Prices that skfolio ships.
cov = hmvp.estimate_covariance(returns)
result = hmvp.sensitivity(cov)

effects = 0.1 * result.to_pandas("pair")["correlations"] / float(result.portfolio.variance)
for (one, other), effect in effects.sort_values(key=abs, ascending=False)[:5].items():
    print(f"{one} and {other}: 0.1 more correlation changes the variance by {effect:+.1%}")

plot_portfolio(cov, result.portfolio.weights, edges="sensitivity")
plt.savefig("sensitivity_study.png")
