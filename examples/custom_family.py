"""What does a family of your own take? Here, triangles with a hub, six to a level."""

import matplotlib.pyplot as plt
import numpy as np

import hmvp_jax as hmvp
from hmvp_jax.report import plot_portfolio

family = hmvp.Family(
    "six triangles",
    n_junctions=3,
    n_interior=1,
    edges=[(0, 3), (1, 3), (2, 3), (0, 1), (1, 2), (0, 2)],
    gluing=[(0, 3, 4), (3, 5, 6), (4, 6, 7), (5, 1, 8), (6, 8, 9), (7, 9, 2)],
)
hierarchy, rng = hmvp.Hierarchy(family, level=3), np.random.default_rng(0)
cov = hmvp.HierarchicalCovariance.from_entries(
    hierarchy, rng.uniform(1, 3, hierarchy.n_nodes), rng.uniform(-0.1, 0.2, hierarchy.n_edges)
)
portfolio = hmvp.min_variance(cov)
assert np.allclose(portfolio.weights, hmvp.min_variance(cov.to_dense()).weights, atol=1e-6)

plot_portfolio(cov, portfolio.weights)
plt.savefig("custom_family.png")
