"""The assets and the periods that were asked for. Flaws in the others are no error."""

import re
from collections.abc import Iterable
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmvp_jax.conventions.dates import is_date, parse_dates
from hmvp_jax.errors import InputError
from hmvp_jax.files.cells.encodings import normalised


class Selection(NamedTuple):
    exclude: frozenset[str] = frozenset()
    start: pd.Timestamp | None = None
    end: pd.Timestamp | None = None

    def periods(self, index: pd.Index) -> tuple[Any, Any]:
        """Which of ``index`` are before the start, and which are asked for."""
        early, late = np.zeros((2, len(index)), bool)
        if (self.start or self.end) and not isinstance(index, pd.DatetimeIndex):
            raise InputError("it has no dates, so --start and --end cannot apply.")
        if self.start:
            early = np.asarray(index < self.start)
        if self.end:
            late = np.asarray(index > self.end)
        return early, ~early & ~late


def as_selection(exclude: Any, start: Any, end: Any, dayfirst: bool | None) -> Selection:
    several = isinstance(exclude, Iterable) and not isinstance(exclude, str)
    names = [] if exclude is None else exclude if several else [exclude]
    first = None if start is None else _span("start", start, dayfirst).start_time
    last = None if end is None else _span("end", end, dayfirst).end_time.floor("us")
    if first and last and first > last:
        raise InputError(f"--start {start} is after --end {end}.")
    return Selection(frozenset(normalised(str(name)) for name in names), first, last)


def _span(name: str, value: Any, dayfirst: bool | None) -> pd.Period:
    """A year, a month or a day stands for all of it."""
    if isinstance(value, pd.Period):
        return value
    text = str(value).strip()
    try:
        if isinstance(value, date | np.datetime64):
            moment = pd.Timestamp(value).tz_localize(None)
            return moment.to_period("D" if moment == moment.normalize() else "s")
        if re.fullmatch(r"\d{4}(-\d\d?){0,2}([ T]\d\d?:\d\d(:\d\d)?)?", text):
            return pd.Period(text)
    except (ValueError, AttributeError):
        pass
    if not is_date(text, False):
        raise InputError(f"--{name} takes a date such as 2020-12-31, not {value!r}.")
    return parse_dates(np.array([text]), dayfirst)[0][0].to_period("D")
