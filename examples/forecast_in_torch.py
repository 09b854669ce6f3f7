"""Train a PyTorch network on what its forecasts earn after costs. The market is simulated."""

import matplotlib.pyplot as plt
import torch

import hmvp_jax as hmvp
from hmvp_jax.torch import wrap

ASSETS, DAYS, COST, RISK_AVERSION = 20, 50, 1e-3, 10.0
torch.manual_seed(0)
noise = hmvp.simulate_market(ASSETS, 1000).returns.to_numpy("float32")
covariance = hmvp.estimate_covariance(noise[:250])

# Episodes of (days, assets). One signal foretells returns and lasts; the other two are noise.
signals = torch.randn(15, DAYS, ASSETS, 3)
signals[..., 0] = signals[:, ::25, :, 0].repeat_interleave(25, dim=1)
returns = torch.tensor(noise[250:]).reshape(15, DAYS, ASSETS) + 2e-3 * signals[..., 0].tanh()


@wrap
def rebalance(forecasts, held):
    """One day of every episode, as a batch."""
    portfolios = hmvp.min_variance_batch(
        covariance,
        expected_returns=forecasts,
        risk_aversion=RISK_AVERSION,
        lower=0.0,
        upper=0.2,
        previous=held,
        proportional_cost=COST,
    )
    return portfolios.weights_or(held)  # After a failure, do not trade.


def utility(network, signals, returns):
    """The mean return after costs, less a charge for risk, in basis points a day."""
    forecasts = 3e-3 * network(signals).squeeze(-1)
    held, net = torch.full_like(returns[:, 0], 1 / ASSETS), []
    for forecast, realised in zip(forecasts.unbind(1), returns.unbind(1), strict=True):
        weights = rebalance(forecast, held)
        earned = (weights * realised).sum(1)
        net.append(earned - COST * (weights - held).abs().sum(1))
        held = weights * (1 + realised) / (1 + earned[:, None])
    net = torch.stack(net)
    return 1e4 * (net.mean() - RISK_AVERSION / 2 * net.var())


network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
optimiser, history = torch.optim.Adam(network.parameters(), 0.02, maximize=True), []
for _ in range(30):
    in_sample = utility(network, signals[:10], returns[:10])
    with torch.no_grad():
        history.append((in_sample.item(), utility(network, signals[10:], returns[10:]).item()))
    optimiser.zero_grad()
    in_sample.backward()
    optimiser.step()

print(f"Held-out utility from {history[0][1]:.1f} to {history[-1][1]:.1f}")
assert history[-1][1] > history[0][1]
plt.plot(history, label=["Training", "Held out"])
plt.gca().set(xlabel="Step", ylabel="Utility after costs, basis points a day")
plt.legend()
plt.savefig("forecast_in_torch.png")
