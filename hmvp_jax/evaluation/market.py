"""What a history lets an account trade and earn. docs/backtests.md states the rules."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hmvp_jax.backend.arrays import Floats

Mask = NDArray[np.bool_]


class Holding(NamedTuple):
    returns: Floats
    final_weights: Floats


class Market(NamedTuple):
    """Each array is (periods, assets), and is about the end of the period."""

    returns: Floats  # 0 where there is no price. The next return carries the whole move.
    priced: Mask
    listed: Mask  # It has a price, or will have one again.

    @classmethod
    def of(cls, returns: Floats, delisting_returns: Floats) -> Self:
        observed = ~np.isnan(returns)
        # A period with no prices at all is a holiday, and changes nothing.
        periods = np.where(observed.any(axis=1), np.arange(len(returns)), 0)
        priced = observed[np.maximum.accumulate(periods)]
        listed = np.logical_or.accumulate(priced[::-1])[::-1]
        delisted = np.diff(listed, axis=0, prepend=listed[:1])
        return cls(np.where(delisted, delisting_returns, np.nan_to_num(returns)), priced, listed)

    def hold(self, weights: Floats, periods: range, drift: bool) -> Holding:
        """The rest of the fund is cash. A fund that loses everything holds nothing from then on."""
        earned = []
        for returns in self.returns[periods]:
            earned.append(weights @ returns)
            if earned[-1] <= -1:
                weights = np.zeros_like(weights)
            elif drift:
                weights = weights * (1 + returns) / (1 + earned[-1])
        return Holding(np.array(earned), weights)
