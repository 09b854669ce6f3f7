"""Which assets have a history that can be trusted, and why the others do not."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from hmvp_jax.errors import HmvpWarning, InputError, Labels, name_assets

# In the order of the rows of `flaws`.
REASONS = (
    "too little history",
    "no returns at the end of the window",
    "a constant or stale price",
    "almost no risk, like cash",
)
MIN_PERIODS = 3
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


def exclusions(returns: NDArray[Any]) -> dict[str, NDArray[np.intp]]:
    """The positions of the excluded assets, under the first reason that applies to each."""
    found = np.asarray(flaws(returns))
    first = np.where(found.any(axis=0), found.argmax(axis=0), -1)
    return {why: np.flatnonzero(first == i) for i, why in enumerate(REASONS) if (first == i).any()}


def check_finite(returns: NDArray[Any], labels: Labels, dates: Any = None) -> None:
    if np.isinf(returns).any():
        row, column = np.argwhere(np.isinf(returns))[0]
        when = f"in row {row}" if dates is None else f"at {dates[row]}"
        raise InputError(
            f"The return of {name_assets([column], labels)} is infinite {when}. "
            "Correct it, or mark it as missing with NaN."
        )


def screen(returns: NDArray[Any], labels: Labels) -> None:
    """Raise if nothing can be estimated, and warn of what is left out or suspect."""
    excluded = exclusions(returns)
    notes = [f"{name_assets(assets, labels, most=50)}: {why}" for why, assets in excluded.items()]
    if sum(map(len, excluded.values())) == returns.shape[1]:
        raise InputError(f"No asset has a usable history in this window ({'; '.join(notes)}).")
    for note in notes:
        _warn(f"Weight 0 for {note}.")
    usable = np.setdiff1d(np.arange(returns.shape[1]), np.concatenate([[], *excluded.values()]))
    for pair in _identical_pairs(returns[:, usable]):
        _warn(f"Identical returns for {name_assets(np.sort(usable[pair]), labels)}. Keep one.")
    if np.nanmin(returns) > 0 and np.nanmedian(returns) > 0.5:
        _warn("Every return is large and positive. These look like prices: convert them first.")


def _identical_pairs(returns: NDArray[Any]) -> list[NDArray[np.intp]]:
    """Equal series have equal projections, so sorting by one brings them together."""
    filled = np.nan_to_num(returns)
    order = np.argsort(np.sin(np.arange(len(filled)) ** 2 + 1.0) @ filled)
    gaps = np.abs(np.diff(filled[:, order], axis=1)).max(axis=0)
    close = gaps <= 1e-6 * np.abs(filled).max(axis=0)[order[1:]]
    return [order[i : i + 2] for i in np.flatnonzero(close)]


def _warn(message: str) -> None:
    warnings.warn(message, HmvpWarning, stacklevel=4)
