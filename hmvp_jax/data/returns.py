"""Files of prices or returns, to a DataFrame of simple returns."""

import os
from typing import Literal

import numpy as np
import pandas as pd

from hmvp_jax.data.panels import Choices, read_panel
from hmvp_jax.data.sources import Paths, input_files, naming
from hmvp_jax.door.checks import warn, whole_number
from hmvp_jax.door.dates import format_period
from hmvp_jax.door.meaning import infer_kind, infer_periods_per_year, infer_units
from hmvp_jax.errors import InputError, listing

# A two-for-one split on a day when the price also moves by 10%.
SPLIT_RATIO = 0.55


def read_returns(
    path: Paths,
    *more_paths: str | os.PathLike[str],
    kind: Literal["prices", "returns"] | None = None,
    units: Literal["fraction", "percent"] | None = None,
    column: str | None = None,
    sheet: str | None = None,
    table: int | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
) -> pd.DataFrame:
    """Simple returns as fractions: a row per period, oldest first, and a column per asset.

    Reads CSV, Excel and Parquet, compressed or not, in wide or long form or one file per asset.
    Missing values are NaN, and a return after a gap spans the gap. Each option is detected
    where the file makes it clear; where not, the error names the option.

    Args:
        path: A file, a folder, ``"-"`` for standard input, or a list of them.
        kind: What the numbers are.
        units: What returns are written in.
        column: The field to use, such as ``"Close"``.
        sheet: The sheet of a workbook.
        table: Which of several tables in one file, from 1.
        dayfirst: Whether 01/02/2020 is the first of February.
        decimal: The decimal mark.

    Returns:
        ``attrs["notes"]`` says what was read, assumed and dropped, and
        ``attrs["periods_per_year"]`` is the frequency, or None without dates.
    """
    _check_option("kind", kind, ("prices", "returns"))
    _check_option("units", units, ("fraction", "percent"))
    _check_option("decimal", decimal, (".", ","))
    _check_option("dayfirst", dayfirst, (True, False))
    table = None if table is None else whole_number("table", table, 0)
    files = input_files(path) + (input_files(more_paths) if more_paths else [])
    panel = read_panel(files, Choices(column, sheet, table, dayfirst, decimal))
    values, notes = panel.values.dropna(how="all"), panel.notes

    with naming(listing(("standard input" if str(f) == "-" else f for f in files), 3)):
        _refuse(values, np.isinf(values), "is infinite")
        if len(values) < 2:
            raise InputError("there are fewer than two periods with numbers.")
        reading = kind or ("returns" if panel.percent_signs or units else infer_kind(values))
        if reading == "prices":
            returns = _from_prices(values)
        else:
            percent = _in_percent(values, "fraction" if panel.percent_signs else units)
            returns = values / 100 if percent else values
            _refuse(returns, returns < -1, "is a loss of more than 100%", "Check --units.")
            reading += " in percent" if percent or panel.percent_signs else " as fractions"

    returns = _without_closed_days(returns, notes)
    _warn_of_slower_assets(returns)
    span = " to ".join(map(format_period, returns.index[[0, -1]])) if len(returns) else "none"
    notes.append(f"Read {reading}: {returns.shape[1]} assets, {len(returns)} returns ({span})")
    returns = returns.rename_axis(index=returns.index.name or "date", columns=None)
    returns.attrs = {"notes": notes, "periods_per_year": infer_periods_per_year(returns.index)}
    return returns


def _check_option(name: str, value: object, allowed: tuple[object, ...]) -> None:
    if value is not None and value not in allowed:
        raise InputError(f"`{name}` is {' or '.join(map(repr, allowed))}, not {value!r}.")


def _in_percent(returns: pd.DataFrame, units: str | None) -> bool:
    if len(returns) >= 20 and returns.min().min() > 0 and returns.median().median() > 0.5:
        raise InputError(
            "every number is large and positive, so these are not returns. "
            "Use --input prices, or subtract 1 if they are gross returns."
        )
    return (units or infer_units(returns, infer_periods_per_year(returns.index))) == "percent"


def _from_prices(prices: pd.DataFrame) -> pd.DataFrame:
    remedy = "Correct it or leave it empty; if these are returns, pass --input returns."
    _refuse(prices, prices <= 0, "is not a positive price", remedy)
    ratios = (prices / prices.ffill().shift()).dropna(how="all")
    if ratios.empty:
        raise InputError("no asset has prices for two periods.")
    jumps = np.argwhere(((ratios <= SPLIT_RATIO) | (ratios >= 1 / SPLIT_RATIO)).to_numpy())
    if len(jumps):
        named = (
            f"{ratios.columns[j]} on {format_period(ratios.index[i])} ({ratios.iat[i, j] - 1:+.0%})"
            for i, j in jumps
        )
        warn(f"Possible unadjusted split: {listing(named)}. If so, use adjusted prices.")
    return ratios - 1


def _without_closed_days(returns: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Some exports fill weekends with Friday's prices, which would read as calm days."""
    if not isinstance(returns.index, pd.DatetimeIndex):
        return returns
    weekend = returns.index.day_of_week > 4
    closed = weekend & (returns.fillna(0) == 0).all(axis=1).to_numpy()
    if 2 * closed.sum() <= weekend.sum():
        return returns
    notes.append(f"Dropped {closed.sum()} weekend rows on which nothing moved")
    return returns[~closed]


def _warn_of_slower_assets(returns: pd.DataFrame) -> None:
    steps = [np.diff(np.flatnonzero(column)) for column in returns.notna().to_numpy().T]
    slower = [len(gaps) > 2 and np.median(gaps) > 2 for gaps in steps]
    if any(slower):
        warn(
            f"Returns of {listing(returns.columns[slower])} span several periods of the other "
            "assets, which overstates their risk. Use one frequency for all."
        )


def _refuse(
    values: pd.DataFrame, wrong: pd.DataFrame, problem: str, remedy: str = "Correct it."
) -> None:
    if len(places := np.argwhere(wrong.to_numpy())):
        i, j = places[0]
        cell = f"{values.columns[j]} on {format_period(values.index[i])}"
        raise InputError(f"{cell} {problem}: {values.iat[i, j]:g}. {remedy}")
