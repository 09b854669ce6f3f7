"""The weights of a backtest's benchmark at each rebalance."""

from typing import Any

import numpy as np
import pandas as pd

from hmvp_jax.backend.arrays import Floats
from hmvp_jax.conventions.dates import format_period
from hmvp_jax.errors import InputError, listing
from hmvp_jax.frames.axes import check_unique, is_default
from hmvp_jax.frames.calendars import calendar_of, with_dates_as_index
from hmvp_jax.frames.convert import as_pandas, as_table, numbers_of
from hmvp_jax.frames.history import History


def varies_by_date(benchmark: Any) -> bool:
    """Whether it has several rows of several weights. One row or column is a fixed benchmark."""
    if (frame := as_pandas("benchmark", benchmark)) is not None and frame.ndim == 2:
        return len(frame) > 1 and frame.select_dtypes("number").shape[1] > 1
    return len(shape := getattr(benchmark, "shape", ())) == 2 and min(shape) > 1


def known_before(benchmark: Any, history: History, starts: range) -> Floats:
    """(rebalances, assets). A row is for the end of its period, and so is usable from the next."""
    frame, last_seen = as_pandas("benchmark", benchmark), np.array(starts) - 1
    if frame is None:
        frame = pd.DataFrame(np.asarray(as_table("benchmark", benchmark).values))
    frame = with_dates_as_index("benchmark", frame)
    check_unique("`benchmark`", frame.columns.tolist())
    weights = pd.DataFrame(numbers_of("benchmark", frame), columns=frame.columns).fillna(0.0)
    if np.isinf(weights).any(axis=None):
        raise InputError("`benchmark` has an infinite weight.")
    if (calendar := calendar_of("benchmark", frame.index)) and history.calendar:
        dates, wanted = (c.dates.tz_localize(None) for c in (calendar, history.calendar))
        check_unique("`benchmark`", list(map(format_period, dates)))
        rows = pd.Series(range(len(dates)), dates).sort_index().asof(wanted[last_seen])
        if rows.hasnans:
            raise InputError(
                f"`benchmark` starts on {format_period(dates.min())}, but the first rebalance "
                f"needs its weights as of {format_period(wanted[last_seen[0]])}."
            )
        weights = weights.iloc[rows.to_numpy(int)]
    elif len(weights) == len(history.values) and not calendar:
        weights = weights.iloc[last_seen]
    else:
        raise InputError(
            "A benchmark that varies needs dates, as do the returns; or no dates, and a row for "
            "each period of the returns."
        )
    return _by_asset(weights, history)


def _by_asset(weights: pd.DataFrame, history: History) -> Floats:
    """An asset that the benchmark never names has no weight in it."""
    n_assets = history.values.shape[1]
    if history.assets is None or is_default(weights.columns.tolist()):
        if weights.shape[1] != n_assets:
            raise InputError(f"`benchmark` has {weights.shape[1]} columns for {n_assets} assets.")
        return weights.to_numpy(float)
    if len(strangers := weights.columns[weights.any()].difference(history.columns)):
        raise InputError(f"`benchmark` holds {listing(strangers)}, which the returns lack.")
    return weights.reindex(columns=history.columns, fill_value=0.0).to_numpy(float)
