"""Put assets that trade at weekends on the calendar of those that do not."""

import numpy as np
import pandas as pd

from hmvp_jax.checks import warn
from hmvp_jax.conventions.detection import infer_periods_per_year
from hmvp_jax.errors import listing


def on_weekdays(returns: pd.DataFrame) -> pd.DataFrame:
    """If only some assets have weekends, those are compounded into the next weekday.

    Else a stock's five returns a week would be taken for five of seven, and its Monday's would be
    set against a third of the same days' move in the others.
    """
    dates = returns.index
    if not isinstance(dates, pd.DatetimeIndex) or not (weekend := dates.day_of_week > 4).any():
        return returns
    observed = returns.notna()
    on_weekends, in_all = observed[weekend].sum(), observed.sum()
    closed, is_open = (on_weekends == 0) & (in_all > 10), on_weekends > 0.1 * in_all
    if not (closed.any() and is_open.any()) or (infer_periods_per_year(dates) or 0) < 252:
        return returns
    warn(
        f"Only some assets trade at weekends: {listing(returns.columns[is_open])}. Their moves "
        "then are added to the next weekday's, so a year has as many periods as it has weekdays."
    )
    next_weekday = np.cumsum(~weekend) - ~weekend
    growth = (1 + returns).groupby(next_weekday).prod(min_count=1)
    return (growth[: (~weekend).sum()] - 1).set_axis(dates[~weekend])
