"""How do 15 assets reduce to 3? The paper's example, step by step, with our own numbers."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import hmvp_jax as hmvp
from hmvp_jax.report import plot_reduction

jax.config.update("jax_enable_x64", True)
np.set_printoptions(precision=3, suppress=True)

# Nodes 0 to 5 are junctions, uncorrelated with each other. The other nine form three clusters.
hierarchy = hmvp.Hierarchy("sierpinski", level=2)
rng = np.random.default_rng(0)
cov = hmvp.HierarchicalCovariance.from_entries(
    hierarchy, rng.uniform(4, 9, 15), rng.uniform(-1, 2, 27)
)

steps = cov.reductions()
for level in (1, 0):
    print(f"Algorithms 1 to 4 leave level {level}:\n{steps[level].covariance.to_dense()}")
    print("γ =", steps[level].gamma)

x = np.linalg.solve(steps[0].covariance.to_dense(), steps[0].gamma)
for reduced, gamma in steps[1:]:
    matrix, known = reduced.to_dense(), len(x)
    interior = np.linalg.solve(matrix[known:, known:], gamma[known:] - matrix[known:, :known] @ x)
    x = np.append(x, interior)
    print(f"Algorithm 5 extends x to {len(x)} nodes:", x)

print("Algorithm 6 gives the weights:", x / x.sum())
assert np.allclose(x / x.sum(), hmvp.min_variance(cov).weights)

plot_reduction(cov)
plt.savefig("paper_walkthrough.png")
