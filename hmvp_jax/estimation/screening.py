"""Which assets have a history that can be trusted, and why the others do not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from hmvp_jax.limits import MIN_PERIODS

# In the order of the rows of `flaws`.
REASONS = (
    "too little history",
    "no returns at the end of the window",
    "a constant or stale price",
    "almost no risk, like cash",
)
CASH_VOLATILITY = 0.02  # As a share of the median asset's.


@jax.jit
def flaws(returns: Array) -> Array:
    """A row per reason, true for the assets it rules out. Periods with no data do not count."""
    observed = ~jnp.isnan(returns)
    periods_ago = jnp.cumsum(observed.any(axis=1)[::-1])[::-1, None]
    periods, counts = periods_ago.max(), observed.sum(axis=0)
    moved = observed & (returns != 0)

    short = counts < jnp.clip(periods // 3, MIN_PERIODS, 40)
    gone = ~(observed & (periods_ago <= jnp.clip(periods // 25, 2, 5))).any(axis=0)
    frozen = ~(moved & (periods_ago <= 10)).any(axis=0) | (3 * moved.sum(axis=0) < counts)
    volatility = jnp.nanstd(returns, axis=0)
    typical = jnp.nanmedian(jnp.where(short | gone | frozen, jnp.nan, volatility))
    steady = volatility <= 1e-4 * jnp.abs(jnp.nanmean(returns, axis=0))
    return jnp.stack([short, gone, frozen, steady | (volatility < CASH_VOLATILITY * typical)])


def exclusions(returns: NDArray[Any]) -> dict[int, str]:
    """The position of each excluded asset, with the first reason that applies to it."""
    found = np.asarray(flaws(returns))
    return {int(k): REASONS[found[:, k].argmax()] for k in np.flatnonzero(found.any(axis=0))}


def identical_pairs(returns: NDArray[Any]) -> list[NDArray[np.intp]]:
    """Equal series have equal projections, so sorting by one brings them together."""
    filled = np.nan_to_num(returns)
    order = np.argsort(np.sin(np.arange(len(filled)) ** 2 + 1.0) @ filled)
    gaps = np.abs(np.diff(filled[:, order], axis=1)).max(axis=0)
    close = gaps <= 1e-6 * np.abs(filled).max(axis=0)[order[1:]]
    return [order[i : i + 2] for i in np.flatnonzero(close)]
