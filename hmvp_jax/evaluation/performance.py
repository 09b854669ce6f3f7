"""What holding a portfolio earns, and the figures that sum it up."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hmvp_jax.backend.arrays import Floats


class Holding(NamedTuple):
    returns: Floats
    final_weights: Floats


def hold(weights: Floats, returns: Floats, drift: bool) -> Holding:
    """An asset with no price keeps its value; its next return then carries the whole move."""
    earned = []
    for period in np.nan_to_num(returns):
        earned.append(weights @ period)
        if drift:
            weights = weights * (1 + period) / (1 + earned[-1]) if earned[-1] > -1 else 0 * weights
    return Holding(np.array(earned), weights)


def summarise(
    returns: pd.Series, rebalances: pd.DataFrame, periods_per_year: float
) -> dict[str, float]:
    """``rebalances`` has a row each, with its turnover, gross exposure, forecast and length."""
    returns, rebalances = returns.dropna(), rebalances.dropna(subset="gross_exposure")
    wealth = (1 + returns).clip(lower=0).cumprod()
    volatility = returns.std() * np.sqrt(periods_per_year)
    mean = returns.mean() * periods_per_year
    forecasts = rebalances.filter(like="_variance")
    forecasts = forecasts.loc[forecasts.index.repeat(rebalances["periods"].astype(int))].mean()
    return {
        "volatility": volatility,
        "return": mean,
        "sharpe": mean / volatility if volatility > 0 else np.nan,
        "max_drawdown": (1 - wealth / wealth.cummax().clip(lower=1)).max(),
        "turnover": rebalances["turnover"].iloc[1:].mean(),
        "gross_exposure": rebalances["gross_exposure"].mean(),
    } | {
        name.replace("variance", "volatility"): np.sqrt(variance * periods_per_year)
        for name, variance in sorted(forecasts.items())
    }
