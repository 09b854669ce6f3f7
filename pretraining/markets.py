"""The reference data up to March 2008, and random episodes cut from it."""

import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hmvp_jax as hmvp

LAST_DAY = "2008-03-31"
SIZES = 12, 28, 48, 120, 320
# For each frequency: the windows, the holding period, and the length that windows are padded to.
DAILY = (63, 126, 252, 252, 252, 504), 42, 504
WEEKLY = (52, 104, 104, 156), 13, 156
MONTHLY = (36, 60, 60, 120), 12, 156


class Market(NamedTuple):
    returns: np.ndarray
    schedule: tuple[tuple[int, ...], int, int]
    odds: float  # How often it is drawn.


def read_markets() -> dict[str, Market]:
    if not os.environ.get("HMVP_DATA"):
        sys.exit("Set HMVP_DATA to the reference data folder; docs/results.md describes it.")
    folder = Path(os.environ["HMVP_DATA"])

    def read(name: str, **options: object) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=hmvp.HmvpWarning):
            return hmvp.read_returns(folder / name, **options).loc[:LAST_DAY].to_numpy()

    # This file has no dates. It ends with 2007, and its splits look like crashes.
    sp = pd.read_csv(folder / "universes/sp500_2003_2008_prices.csv.gz").select_dtypes("number")
    sp = (sp := sp.pct_change()[1:]).where(sp.abs() < 0.3, sp.median(axis=1), axis=0).to_numpy()
    nasdaq = read("universes/nasdaq_2003_2008_weekly_prices.csv.gz")
    nasdaq = nasdaq[:, (np.abs(nasdaq).max(axis=0) < 0.7) & ((nasdaq == 0).mean(axis=0) < 0.05)]
    ftse = read("universes/ftse100_dataset.csv.gz")
    by_value, by_count = (read("universes/49_Industry_Portfolios.CSV", table=k) for k in (1, 2))
    return {
        "S&P, daily": Market(sp, DAILY, 4),
        "S&P, weekly": Market(weekly(sp), WEEKLY, 2),
        "NASDAQ, weekly": Market(nasdaq, WEEKLY, 2),
        "FTSE, daily": Market(ftse, DAILY, 2.5),
        "FTSE, weekly": Market(weekly(ftse), WEEKLY, 1.5),
        "Industries": Market(by_value, MONTHLY, 2.5),
        "Industries, equal weights": Market(by_count, MONTHLY, 0.5),
    }


def weekly(daily: np.ndarray) -> np.ndarray:
    weeks = np.nan_to_num(daily[len(daily) % 5 :]).reshape(-1, 5, daily.shape[1])
    return (1 + weeks).prod(axis=1) - 1


class Episode(NamedTuple):
    """Two rebalances in a row, so that there is a turnover."""

    market: str
    time: tuple[float, float]  # Where its holding periods start and end, as shares of the history.
    windows: np.ndarray  # (2, periods, assets), with empty periods in front.
    futures: np.ndarray  # (2, periods, assets), with zeros at the end.


def draw_episode(markets: dict[str, Market], seed: int) -> Episode:
    rng, odds = np.random.default_rng(seed), np.array([m.odds for m in markets.values()])
    name = str(rng.choice(list(markets), p=odds / odds.sum()))
    returns, (lengths, horizon, padded), _ = markets[name]
    length, step = rng.choice(lengths), horizon // 2 if horizon > 21 else horizon
    start = rng.integers(length, len(returns) - step - horizon + 1)
    span = returns[start - length : start + step + horizon]
    span = span[:, np.isnan(span).mean(axis=0) < 0.05]

    sizes = np.array([size for size in SIZES if size <= span.shape[1]])
    size = rng.choice(sizes, p=np.log(sizes / 6) / np.log(sizes / 6).sum())
    likeness = rng.normal(size=span.shape[1])
    if rng.random() < 0.25:  # Similar assets, as in a sector fund.
        past = np.nan_to_num(span[:length])
        past /= np.linalg.norm(past, axis=0) + 1e-9
        likeness += 10 * past.T @ past[:, rng.integers(len(likeness))]
    span = span[:, np.argsort(-likeness)[:size]].astype(np.float32)
    if rng.random() < 0.15:  # Late listings and gaps.
        listed = rng.integers(0.7 * length, size=size) * (rng.random(size) < 0.25)
        missing = (np.arange(length)[:, None] < listed) | (rng.random((length, size)) < 0.01)
        span[:length][missing] = np.nan

    windows = np.stack([span[k : k + length] for k in (0, step)])
    futures = np.nan_to_num([span[k + length :][:horizon] for k in (0, step)])
    return Episode(
        name,
        (start / len(returns), (start + step + horizon) / len(returns)),
        np.pad(windows, ((0, 0), (padded - length, 0), (0, 0)), constant_values=np.nan),
        np.pad(futures, ((0, 0), (0, DAILY[1] - horizon), (0, 0))),
    )
