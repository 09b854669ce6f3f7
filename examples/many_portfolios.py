"""How far does estimation error move the weights? 10,000 simulated covariances in one call."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import hmvp_jax as hmvp

hierarchy, rng = hmvp.Hierarchy("sierpinski", level=2), np.random.default_rng(0)
variances = np.linspace(1, 3, 15) * rng.lognormal(0, 0.1, (10_000, 15))
covariances = rng.normal(0.15, 0.05, (10_000, 27))

covs = jax.vmap(hmvp.HierarchicalCovariance.from_entries)(hierarchy, variances, covariances)
portfolios = hmvp.min_variance_batch(covs)
assert portfolios.ok.all()

plt.violinplot(np.asarray(portfolios.weights), positions=range(15), showextrema=False)
plt.gca().set(xlabel="Asset", ylabel="Weight", title="Weights under 10,000 noisy estimates")
plt.savefig("many_portfolios.png")
