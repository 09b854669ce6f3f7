"""What a user must know about a backtest before believing its summary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hmvp_jax.backend.arrays import Floats
from hmvp_jax.errors import listing
from hmvp_jax.evaluation.account import Account
from hmvp_jax.evaluation.market import Mask
from hmvp_jax.evaluation.performance import shared_periods


def remarks(
    accounts: dict[str, Account],
    returns: pd.DataFrame,
    excluded: pd.DataFrame,
    unpriced: Mask,
    benchmarks: Floats | None,
) -> Iterator[str]:
    """``excluded``, ``unpriced`` and ``benchmarks`` have a row for each rebalance."""

    def assets(sometimes: Mask) -> str:
        return listing(excluded.columns[sometimes.any(axis=0)], 50)

    for name, account in accounts.items():
        if account.errors:
            yield (
                f"{name} found no portfolio at {len(account.errors)} of {len(excluded)} "
                f"rebalances, and kept what it held. The first cause: {account.errors[0]}"
            )
        if account.ruined:
            when = (returns[name] <= -1).idxmax()
            yield f"{name} lost everything at {when}, so it stops, and has no volatility or return."
    if len(shared := shared_periods(returns)) < len(returns):
        yield f"The summary starts at {shared[0]}, since not every strategy had invested before."

    unusable = excluded.to_numpy()
    held = np.any([np.nan_to_num(account.weights) != 0 for account in accounts.values()], axis=0)
    if names := assets(unusable & ~(unusable & held).any(axis=0, keepdims=True)):
        yield f"Weight 0 in windows without a usable history, for {names}."
    if names := assets(unpriced & (held | ~unusable)):
        yield f"No price at some rebalances, so neither bought nor sold then: {names}."
    if benchmarks is not None and (names := assets((unusable | unpriced) & (benchmarks != 0))):
        yield (
            f"The benchmark holds {names} at rebalances where no strategy can buy them. "
            "If they were not in it then, give a benchmark that varies by date."
        )
