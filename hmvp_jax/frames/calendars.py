"""Find the dates of a table in memory, by the rules that files are read by."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hmvp_jax.conventions.dates import is_date, parse_dates
from hmvp_jax.conventions.detection import infer_periods_per_year
from hmvp_jax.conventions.vocabulary import means
from hmvp_jax.errors import InputError, listing
from hmvp_jax.frames.convert import column_as_index, worded_columns

_CONVERT = "Convert them with `pandas.to_datetime` and their format."


class Calendar(NamedTuple):
    """``doubt`` is set if the dates have two readings, which put the periods in the same order."""

    dates: pd.DatetimeIndex
    doubt: str | None = None

    def periods_per_year(self) -> float | None:
        if self.doubt:
            raise InputError(f"{self.doubt} Or give `periods_per_year`.")
        return infer_periods_per_year(self.dates.tz_localize(None))


def with_dates_as_index(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Dates that came as a column become the index. Any other column must be an asset's."""
    whole = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind in "iu"]
    for k in worded_columns(frame) + whole:
        heading = str(frame.columns[k])
        keyed = column_as_index(frame, k)
        if _spells_dates(keyed.index) or (k in whole and _counts_rows(heading, keyed.index)):
            return with_dates_as_index(name, keyed)
        if means(heading, "asset") and k not in whole:
            raise InputError(
                f"`{name}` has a row for each asset in column {heading}. "
                "Pivot it to a row per period and a column per asset."
            )
    if _is_temporal(frame.columns) or (
        _spells_dates(frame.columns) and frame.columns.dtype.kind == "O"
    ):
        raise InputError(f"`{name}` has dates across its columns. Transpose it: periods run down.")
    return frame


def calendar_of(name: str, index: pd.Index) -> Calendar | None:
    """None if the index holds no dates, and then rows are taken as oldest first."""
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return next(filter(None, (calendar_of(name, level) for level in levels)), None)
    if not _spells_dates(index):
        return None
    if index.hasnans:
        rows = listing(np.flatnonzero(index.isna()))
        raise InputError(
            f"`{name}` has no date in row {rows}, from 0. Correct it, or drop the row."
        )
    if isinstance(index, pd.DatetimeIndex):
        return Calendar(index)
    if not _is_temporal(index):
        return _parsed(name, np.array([str(label).strip() for label in index]))
    moments = [m.start_time if isinstance(m, pd.Period) else pd.Timestamp(m) for m in index]
    zones = {moment.tz for moment in moments}
    return Calendar(pd.DatetimeIndex(pd.to_datetime(moments, utc=len(zones) > 1)))


def _is_temporal(index: pd.Index) -> bool:
    kind = infer_dtype(index.dropna().astype(object))
    return kind in ("date", "datetime", "datetime64", "period")


def _spells_dates(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex):
        return True
    if isinstance(index, pd.MultiIndex) or index.dtype.kind in "fb" or not len(index.dropna()):
        return False
    if _is_temporal(index):
        return True
    sample = [str(label).strip() for label in index.dropna()[:: max(len(index) // 100, 1)]]
    heading = str(index.name)
    if not all(text.isdecimal() for text in sample):
        return 2 * sum(is_date(text, False) for text in sample) > len(sample)
    # A whole number is more often a count than a date, so it takes more evidence.
    if all(len(text) == 6 and "01" <= text[4:] <= "12" for text in sample):
        return all(is_date(text, True) for text in sample)
    named = means(heading, "date") and heading.lower() not in ("period", "time", "day")
    return all(is_date(text, named) for text in sample)


def _counts_rows(heading: str, column: pd.Index) -> bool:
    named = heading == "index" or means(heading, "date")
    return named and column.is_unique and column.is_monotonic_increasing


def _parsed(name: str, cells: Any) -> Calendar:
    if strangers := [text for text in dict.fromkeys(cells.tolist()) if not is_date(text, True)]:
        raise InputError(f"`{name}` has {strangers[0]!r} among its dates. Correct it or drop it.")
    readings = []
    for dayfirst in (None, True, False):
        try:
            readings.append(parse_dates(cells, dayfirst)[0])
        except InputError:
            continue
        if dayfirst is None:
            return Calendar(readings[0])
    if len(readings) < 2:
        raise InputError(f"The dates of `{name}` are not all valid in one format. {_CONVERT}")
    doubt = f"Dates such as {str(cells[0])!r} can be read day first or month first. {_CONVERT}"
    if not np.array_equal(*(dates.argsort(kind="stable") for dates in readings)):
        raise InputError(doubt)
    return Calendar(readings[0], doubt)
