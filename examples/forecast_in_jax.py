"""Train a forecast of returns on what it earns after costs, in float32. The market is simulated."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import hmvp_jax as hmvp

ASSETS, COST, RISK_AVERSION = 20, 1e-3, 10.0
rng = np.random.default_rng(0)
noise = hmvp.simulate_market(ASSETS, 1000).returns.to_numpy(np.float32)
covariance = hmvp.estimate_covariance(noise[:250])

# Two signals foretell the next return, and a third is noise. Only the first lasts for long.
signals = rng.normal(size=(750, ASSETS, 3)).astype(np.float32)
signals[:, :, 0] = signals[::25, :, 0].repeat(25, axis=0)
returns = noise[250:] + signals @ np.float32([1.5e-3, 5e-4, 0])
training, held_out = (signals[:500], returns[:500]), (signals[500:], returns[500:])


def utility(slopes, signals, returns):
    """The mean return after costs, less a charge for risk, in basis points a day."""

    def one_day(held, day):
        signal, realised = day
        portfolio = hmvp.mean_variance(
            covariance,
            1e-3 * signal @ slopes,
            risk_aversion=RISK_AVERSION,
            lower=0.0,
            upper=0.2,
            previous=held,
            proportional_cost=COST,
        )
        weights = portfolio.weights_or(held)  # After a failure, do not trade.
        earned = weights @ realised
        drifted = weights * (1 + realised) / (1 + earned)
        return drifted, earned - COST * jnp.abs(weights - held).sum()

    _, net = jax.lax.scan(one_day, jnp.full(ASSETS, 1 / ASSETS), (signals, returns))
    return 1e4 * (net.mean() - RISK_AVERSION / 2 * net.var())


slopes, optimiser = jnp.ones(3), optax.adam(0.05)
state, history = optimiser.init(slopes), []
utility_and_gradient, evaluate = jax.jit(jax.value_and_grad(utility)), jax.jit(utility)
for _ in range(40):
    in_sample, gradient = utility_and_gradient(slopes, *training)
    history.append((in_sample, evaluate(slopes, *held_out)))
    updates, state = optimiser.update(-gradient, state)
    slopes = optax.apply_updates(slopes, updates)

print(f"Slopes {np.round(slopes, 2)}; held-out utility {history[0][1]:.1f} to {history[-1][1]:.1f}")
assert history[-1][1] > history[0][1]
plt.plot(history, label=["Training", "Held out"])
plt.gca().set(xlabel="Step", ylabel="Utility after costs, basis points a day")
plt.legend()
plt.savefig("forecast_in_jax.png")
