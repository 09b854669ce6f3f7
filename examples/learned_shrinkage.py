"""Can the estimator learn to forget? In this simulated market, volatilities wander."""

import matplotlib.pyplot as plt

import hmvp_jax as hmvp
from hmvp_jax.report import plot_training

returns = hmvp.simulate_market(assets=6, periods=3000).returns
steps = []
learned = hmvp.learn_shrinkage(returns, window=500, horizon=21, steps=40, on_step=steps.append)
for name, default, value in zip(learned._fields, hmvp.Shrinkage(), learned, strict=True):
    print(f"{name:20} {default:5.2f} -> {value:5.2f}")

plot_training(steps)
plt.savefig("learned_shrinkage.png")
