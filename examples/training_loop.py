"""Can your own network learn a covariance through the long-only solver? On 15 real stocks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from skfolio.datasets import load_sp500_dataset

import hmvp_jax as hmvp

hierarchy = hmvp.Hierarchy("sierpinski", level=2)
returns = 100 * load_sp500_dataset().pct_change().to_numpy()[-6000:, :15]  # From 1999 to 2022.
episodes = np.stack([returns[start : start + 140] for start in range(0, 5860, 10)])
training, held_out = episodes[:400], episodes[414:]  # The gap keeps their periods apart.


def covariance(network, past):
    """The network maps each asset's recent statistics to its variance, loading and ties."""
    market = past.mean(axis=1)
    statistics = [
        jnp.log(past.var(0)),
        jnp.log(past[-30:].var(0)),
        market @ past / (market @ market),
    ]
    log_variance, loading, tie = jax.vmap(network)(jnp.column_stack(statistics)).T
    ties = tie[hierarchy.edges].prod(axis=1)
    residual = hmvp.HierarchicalCovariance.from_parameters(hierarchy, log_variance, ties)
    return hmvp.FactorCovariance(loading[:, None], residual)


def realised_variance(network, episodes, smoothing=None):
    covs = jax.vmap(lambda past: covariance(network, past))(episodes[:, :120])
    weights = hmvp.min_variance_batch(covs, lower=0.0, smoothing=smoothing).weights
    return jnp.mean(jnp.einsum("eta,ea->et", episodes[:, 120:], weights) ** 2)


def train(smoothing):
    """The held-out loss at each step, which is always that of the exact weights."""
    network = eqx.nn.MLP(3, 3, width_size=16, depth=1, key=jax.random.key(0))
    optimiser, rng = optax.adam(0.02), np.random.default_rng(0)
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(40):
        yield loss_and_gradient(network, held_out, None)[0]
        _, gradient = loss_and_gradient(network, rng.choice(training, len(held_out)), smoothing)
        updates, state = optimiser.update(gradient, state)
        network = eqx.apply_updates(network, updates)


loss_and_gradient = eqx.filter_jit(eqx.filter_value_and_grad(realised_variance))
for name, smoothing in {"Exact gradients": None, "With smoothing": 0.01}.items():
    losses = np.array(list(train(smoothing)))
    assert losses[-1] < losses[0]
    print(f"{name}: held-out variance from {losses[0]:.3f} to {losses[-1]:.3f}")
    plt.plot(losses, label=name)
plt.axhline((held_out[:, 120:].mean(axis=2) ** 2).mean(), color="grey", label="Equal weight")
plt.gca().set(xlabel="Step", ylabel="Realised variance on held-out periods, %²")
plt.legend()
plt.savefig("training_loop.png")
