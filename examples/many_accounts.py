"""What do tight limits cost? 1,000 made-up accounts rebalance on one model of 20 real stocks."""

import matplotlib.pyplot as plt
import numpy as np
from skfolio.datasets import load_sp500_dataset

import hmvp_jax as hmvp

returns = load_sp500_dataset().pct_change().iloc[-504:]  # Prices that skfolio ships.
cov = hmvp.estimate_covariance(returns)

rng = np.random.default_rng(0)
holdings = rng.dirichlet(np.full(20, 30), 1000)
caps, turnovers = rng.uniform(0.08, 0.25, (1000, 1)), rng.uniform(0.2, 1.2, 1000)
accounts = hmvp.min_variance_batch(
    cov, lower=0.0, upper=caps, previous=holdings, max_turnover=turnovers
)
assert accounts.ok.all()
print(accounts.to_pandas().head().round(3))

dots = plt.scatter(100 * turnovers, 100 * np.sqrt(252 * accounts.variance), 12, 100 * caps)
plt.colorbar(dots, label="Cap on each stock, %")
plt.gca().set(xlabel="Turnover allowed, %", ylabel="The model's volatility, % a year")
plt.savefig("many_accounts.png")
