"""Each reference file, against a few lines of pandas written for it alone."""

import numpy as np
import pandas as pd
import pytest

import hmvp_jax as hmvp

pytestmark = pytest.mark.filterwarnings("ignore:Possible unadjusted split")


def wide(path, **options):
    return pd.read_csv(path, index_col=0, parse_dates=True, **options)


def single(column, **options):
    return lambda path: wide(path, **options)[column].to_frame(path.stem)


def long(column, date_format):
    def read(path):
        table = pd.read_csv(path, parse_dates=["date"], date_format=date_format)
        return table.pivot(index="date", columns="symbol", values=column)

    return read


def sheets(path):
    closes = {k: v["Close"] for k, v in pd.read_excel(path, sheet_name=None, index_col=0).items()}
    return pd.concat(closes, axis=1, sort=True)


def weekdays(path):
    prices = wide(path)
    return prices[prices.index.day_of_week < 5]


PRICES = {
    "saved/yfinance_price_ticker.csv": lambda path: wide(path, header=[0, 1])["Adj Close"],
    "saved/yfinance_single.csv": lambda path: wide(path, header=[0, 1])["Close"],
    **{f"saved/yahoo_{name}.csv": single("Adj Close") for name in ("AAPL", "GOOG", "SPY")},
    "saved/stooq_en_aapl_us_d.csv": single("Close"),
    "saved/long_FANG.csv": long("adjusted", "ISO8601"),
    "saved/long_vega_stocks.csv": long("price", "%b %d %Y"),
    "saved/wide_funds.csv": weekdays,
    "saved/wide_pypfopt_stock_prices.csv": wide,
    **{
        f"saved/semicolon_{k}.csv": single("Close", sep=";", decimal=",")
        for k in ("DAX", "DJI", "WIG20")
    },
    "saved/investing_com_SP500.csv": single("Price", thousands=",", date_format="%m/%d/%Y"),
    "saved/excel_arrata.xlsx": lambda path: pd.read_excel(path, index_col=0),
    "saved/excel_funds.xlsx": sheets,
    "universes/sp500_2015_2020_prices.csv.gz": wide,
    "universes/ftse100_dataset.csv.gz": wide,
    "universes/nasdaq_2003_2008_weekly_prices.csv.gz": wide,
    "universes/sp500_2003_2008_prices.csv.gz": lambda path: pd.read_csv(path).rename(
        lambda i: i + 1
    ),
}


def assert_same(actual, expected):
    assert sorted(actual.columns) == sorted(expected.columns)
    assert list(actual.index) == list(expected.index)
    np.testing.assert_allclose(actual, expected[actual.columns], atol=1e-12)


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.slowest
def test_price_files(data, name):
    prices = PRICES[name](data / name).sort_index()
    changes = {asset: prices[asset].dropna().pct_change() for asset in prices}
    assert_same(hmvp.read_returns(data / name), pd.DataFrame(changes).dropna(how="all"))


def test_the_french_library(data):
    path = data / "universes/49_Industry_Portfolios.CSV"
    expected = wide(path, skiprows=11, nrows=1074, date_format="%Y%m").rename(columns=str.strip)
    assert_same(hmvp.read_returns(path), expected.mask(expected == -99.99) / 100)
