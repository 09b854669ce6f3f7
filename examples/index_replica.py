"""How many stocks does it take to follow an index that is known only by its returns?

The market is simulated. The index has 150 stocks of very different sizes, and we may buy 120.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import hmvp_jax as hmvp

jax.config.update("jax_enable_x64", True)
stocks = hmvp.simulate_market(assets=150, periods=1260).returns
sizes = np.random.default_rng(0).lognormal(0, 1, 150)
returns = stocks.iloc[:, :120].assign(INDEX=stocks @ sizes / sizes.sum())
past, future = returns.iloc[:756], returns.iloc[756:]

counts = [5, 10, 15, 20, 30, 45, 60]
replicas = hmvp.min_variance_batch(
    past.cov(), benchmark="INDEX", lower=0.0, max_assets=counts, min_position=0.005
)
assert replicas.ok.all()
weights = replicas.to_pandas().set_axis(counts)
print("The replica of 30 stocks:")
print(weights.loc[30].nlargest(30).round(3).to_string())

yearly = 100 * np.sqrt(252)
realised = yearly * (future @ weights.T).sub(future["INDEX"], axis=0).std()
print(f"Its tracking error over the next two years is {realised[30]:.2f}% a year.")

plt.plot(counts, realised, "o-", label="Over the next two years")
plt.plot(counts, yearly * np.sqrt(replicas.variance), "o-", label="In the three years of fitting")
plt.axhline(
    yearly * np.sqrt(replicas.bound[0]), color="grey", ls=":", label="Bound, in those years"
)
plt.gca().set(xlabel="Stocks held", ylabel="Tracking error, % a year", ylim=(0, None))
plt.title("Replicating a simulated index")
plt.legend()
plt.savefig("index_replica.png")
