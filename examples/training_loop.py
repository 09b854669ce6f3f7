"""Can your own network learn a covariance through the long-only solver? On simulated returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import hmvp_jax as hmvp

hierarchy = hmvp.Hierarchy("sierpinski", level=1)
returns = 100 * hmvp.simulate_market(assets=6, periods=6000).returns.to_numpy()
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
    # A node has four edges at most, so correlations below 1/4 keep the matrix positive definite.
    reach = 0.49 * jnp.tanh(tie) * jnp.exp(log_variance / 2)
    residual = hmvp.HierarchicalCovariance.from_entries(
        hierarchy, jnp.exp(log_variance), reach[hierarchy.edges].prod(axis=1)
    )
    return hmvp.FactorCovariance(loading[:, None], residual)


def realised_variance(network, episodes):
    covs = jax.vmap(lambda past: covariance(network, past))(episodes[:, :120])
    weights = hmvp.min_variance_batch(covs, lower=0.0).weights
    return jnp.mean(jnp.einsum("eta,ea->et", episodes[:, 120:], weights) ** 2)


network = eqx.nn.MLP(3, 3, width_size=16, depth=1, key=jax.random.key(0))
optimiser = optax.adam(0.02)
state = optimiser.init(eqx.filter(network, eqx.is_array))
loss_and_gradient = eqx.filter_jit(eqx.filter_value_and_grad(realised_variance))

rng, losses = np.random.default_rng(0), []
for _ in range(40):
    losses.append(loss_and_gradient(network, held_out)[0])
    _, gradient = loss_and_gradient(network, rng.choice(training, len(held_out)))
    updates, state = optimiser.update(gradient, state)
    network = eqx.apply_updates(network, updates)
assert losses[-1] < losses[0]

plt.plot(losses, label="Network")
plt.axhline((held_out[:, 120:].mean(axis=2) ** 2).mean(), color="grey", label="Equal weight")
plt.gca().set(xlabel="Step", ylabel="Realised variance on held-out periods, %²")
plt.legend()
plt.savefig("training_loop.png")
