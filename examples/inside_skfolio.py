"""Run our estimator and solver in skfolio's walk-forward validation, on 20 real stocks."""

import matplotlib.pyplot as plt
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import BaseOptimization, EqualWeighted, MeanRisk

from hmvp_jax.sklearn import HMVP


class InSkfolio(BaseOptimization):
    """skfolio asks for `weights_` as an array, and makes its own portfolios from them."""

    def __init__(self, estimator):
        super().__init__()
        self.estimator = estimator

    def fit(self, X, y=None):
        self.weights_ = self.estimator.fit(X).weights_.to_numpy()
        return self


returns = load_sp500_dataset().pct_change().iloc[-1512:]
strategies = {
    "hmvp-jax": InSkfolio(HMVP(lower=0.0, placement="quick")),
    "skfolio's minimum variance": MeanRisk(),
    "Equal weight": EqualWeighted(),
}
volatilities = {}
for name, strategy in strategies.items():
    held = cross_val_predict(strategy, returns, cv=WalkForward(train_size=252, test_size=63))
    volatilities[name] = held.annualized_standard_deviation
    label = f"{name}: volatility {volatilities[name]:.1%}"
    print(label)
    plt.plot(held.observations, (1 + held.returns).cumprod(), label=label)

assert volatilities["hmvp-jax"] < volatilities["Equal weight"]
plt.ylabel("Growth of 1, out of sample")
plt.legend()
plt.savefig("inside_skfolio.png")
