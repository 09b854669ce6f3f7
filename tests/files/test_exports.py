"""Institutions' exports. The files under `awkward/` are invented, in layouts that vendors use."""

import io
import zipfile
from itertools import product, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmvp_jax as hmvp
from hmvp_jax.files.by_asset.covariance_matrix import read_covariance
from hmvp_jax.files.cells.sources import read_sources

AWKWARD = Path(__file__).parents[1] / "awkward"
NOT_RETURNS = "fund_holdings", "lower_triangle", "zero_price", "formulas_not_calculated"
FILES = {
    path.name.split(".")[0]: path
    for path in sorted(AWKWARD.iterdir())
    if "expected" not in path.name
}
PRICES = (
    (50 * (1 + hmvp.simulate_market(3, 30).returns).cumprod())
    .round(2)
    .set_axis(list("ABC"), axis=1)
)
RETURNS = PRICES.pct_change()[1:]
LONG = PRICES.rename_axis(index="date", columns="name").stack().rename("close").reset_index()


def expected(name):
    return pd.read_csv(AWKWARD / f"{name}.expected.csv", index_col=0, parse_dates=[0])


def assert_same(actual, wanted):
    assert (list(actual.columns), list(actual.index)) == (list(wanted.columns), list(wanted.index))
    np.testing.assert_allclose(actual, wanted, atol=1e-10)


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (path := tmp_path / "A.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return hmvp.read_returns(path, **options)

    return from_content


@pytest.mark.parametrize("name", [name for name in FILES if name not in NOT_RETURNS])
def test_each_file_equals_its_expected_returns(name):
    options = {"exclude": ["INDEX", "RF"]} if name == "index_and_rate" else {}
    assert_same(hmvp.read_returns(FILES[name], **options), expected(name))


def test_what_the_vendor_did_not_deliver_is_said():
    assert "#ERROR" in " ".join(hmvp.read_returns(FILES["datastream_rows"]).attrs["notes"])
    with pytest.raises(hmvp.InputError, match=r"cell D12 .* recalculate it and save it"):
        hmvp.read_returns(FILES["formulas_not_calculated"])


def test_the_last_ticker_is_the_latest_in_any_order_of_rows(read):
    headings, *rows = FILES["crsp_new_ticker"].read_text().splitlines()
    returns = read("\n".join([headings, *rows[::-1], ""]))
    assert_same(returns.sort_index(axis=1), expected("crsp_new_ticker").sort_index(axis=1))


def test_no_error_advises_reading_prices_as_returns():
    with pytest.raises(hmvp.InputError, match="not a positive price") as caught:
        hmvp.read_returns(FILES["zero_price"])
    assert "--input" not in str(caught.value)
    with pytest.raises(hmvp.InputError, match="not returns"):
        hmvp.read_returns(FILES["zero_price"], kind="returns")


def test_a_triangle_is_mirrored():
    matrix = read_covariance(*read_sources(FILES["lower_triangle"]))
    assert_same(matrix, pd.read_csv(AWKWARD / "lower_triangle.expected.csv", index_col=0))


def side_by_side(block, **style):
    blocks = [block(name, PRICES[name].iloc[k:].reset_index()) for k, name in enumerate(PRICES)]
    return pd.concat(blocks, axis=1).to_csv(index=False, **style)


STAGGERED = {
    "ticker, date and price, with no headings": side_by_side(
        lambda name, own: own.assign(ticker=name).iloc[:, [2, 0, 1]], header=False
    ),
    "tickers over fields, with gaps between": "A,,,,B,,,,C,,,\n"
    + side_by_side(
        lambda _, own: own.set_axis(["Date", "PX_LAST"], axis=1).assign(PX_VOLUME=7, **{"": ""})
    ),
    "dates after the prices": side_by_side(lambda _, own: own.iloc[:, ::-1]),
    "remarks and a row of totals": side_by_side(lambda _, own: own.assign(Remarks="checked"))
    + "Total,9,,,9,,,9,\n",
    "newest first, in a spreadsheet's days": side_by_side(
        lambda name, own: pd.DataFrame(
            {
                "Date": (own.iloc[:, 0] - pd.Timestamp("1899-12-30")).dt.days.astype(str),
                name: own[name],
            }
        )[::-1].reset_index(drop=True)
    ),
}


@pytest.mark.parametrize("kind", STAGGERED)
def test_each_asset_keeps_its_own_dates(read, kind):
    assert_same(read(STAGGERED[kind]), RETURNS.mask(np.arange(len(RETURNS))[:, None] < range(3)))


DAYS = list(PRICES.index.strftime("%Y-%m-%d"))
NOT_DELIVERED = {
    "dates alone": (DAYS, []),
    "dates and errors": (DAYS, ["#N/A N/A"] * len(DAYS)),
    "one error": (["#N/A Invalid Security"], []),
    "nothing": ([], []),
}
HEADINGS = {
    "over the prices": lambda name: [["Date"], [name]],
    "over the prices alone": lambda name: [[""], [name]],
    "over the dates": lambda name: [[name, "Date"], ["", "PX_LAST"]],
    "over the field": lambda name: [["", "Date"], [name, "PX_LAST"]],
    "before the dates": lambda name: [[name], [], []],
}


def sheet(headings, series):
    columns = []
    for name, (dates, prices) in series.items():
        *before, over_dates, over_prices = HEADINGS[headings](name)
        columns += [*before, over_dates + dates, over_prices + prices]
    return pd.DataFrame(zip_longest(*columns)).to_csv(index=False, header=False)


@pytest.mark.parametrize("headings", HEADINGS)
def test_a_series_that_did_not_come_costs_the_others_nothing(read, headings):
    series = {name: (DAYS[k:], list(PRICES[name])[k:]) for k, name in enumerate(PRICES)}
    whole = read(sheet(headings, series))
    for lost, stub in product(PRICES, NOT_DELIVERED.values()):
        returns = read(sheet(headings, series | {lost: stub}))
        assert_same(returns, whole.drop(columns=lost).dropna(how="all"))
        assert f"left out {lost}, which the vendor" in " ".join(returns.attrs["notes"])


@pytest.mark.parametrize("headings", HEADINGS)
@pytest.mark.parametrize("gap", ["", "#N/A N/A"])
def test_a_series_may_start_far_down_its_own_dates(read, headings, gap):
    days = list(pd.bdate_range("2020", periods=60).strftime("%Y-%m-%d"))
    early, late = (days[1:], [20.5, 21.5] * 29 + [20.5]), (days, [gap] * 58 + [40.0, 41.0])
    returns = read(sheet(headings, {"A": early, "B": late, "C": early}))
    assert list(returns) == ["A", "B", "C"]
    assert returns["B"].dropna().to_dict() == {pd.Timestamp(days[-1]): pytest.approx(0.025)}


def test_a_flaw_in_a_blocks_first_price_is_named_by_its_asset(read):
    series = {name: (DAYS, list(PRICES[name])) for name in PRICES}
    series["B"][1][0] = "about 50"
    with pytest.raises(hmvp.InputError, match=f"B on {DAYS[0]} .* 'about 50'"):
        read(sheet("over the prices", series))


NUMBERS = {"A": 11, "B": 22, "C": 33}
ACCOUNTED_FOR = {
    "identifiers, a flag and more dates": PRICES.assign(
        gvkey=1690, is_open=[0, 1] * 15, settles=PRICES.index.strftime("%Y%m%d"), Week=3
    ).to_csv(),
    "a year before the dates": PRICES.reset_index()
    .assign(Year=2020)
    .iloc[:, [4, 0, 1, 2, 3]]
    .to_csv(index=False),
    "a time that differs by asset": LONG.assign(
        time=LONG.name.map({"A": "16:00", "B": "17:30", "C": "15:00"})
    ).to_csv(index=False),
    "Compustat without trfd": LONG.rename(
        columns={"name": "tic", "close": "prccd", "date": "datadate"}
    )
    .assign(gvkey=7, ajexdi=np.repeat([2, 1], 45), cshoc=10**6)
    .eval("prccd = prccd * ajexdi")
    .to_csv(index=False),
    "CRSP's signed prices alone": LONG.assign(
        PERMNO=LONG.name.map(NUMBERS), PRC=LONG.close * np.tile([1, -1], 45)
    )
    .rename(columns={"name": "TICKER"})
    .drop(columns="close")
    .to_csv(index=False),
    "an unknown field under each ticker": ",A,B,C\nDates,SOME_NAV,SOME_NAV,SOME_NAV\n"
    + PRICES.to_csv(header=False),
    "day first in six digits": PRICES.rename_axis("<DATE>").to_csv(date_format="%d%m%y"),
}


@pytest.mark.parametrize("kind", ACCOUNTED_FOR)
def test_other_columns_are_no_assets(read, kind):
    assert_same(read(ACCOUNTED_FOR[kind]), RETURNS)


def test_an_unknown_numeric_key_and_unknown_fields(read):
    coded = LONG.assign(name=LONG.name.map(NUMBERS)).rename(columns={"name": "koodi"})
    assert_same(read(coded.to_csv(index=False)), RETURNS.set_axis(["11", "22", "33"], axis=1))
    assert_same(read(PRICES.set_axis(["Close", "RSI", "SMA20"], axis=1).to_csv()), RETURNS[["A"]])


def test_bars_keep_a_time_in_digits(read):
    moments = pd.date_range("2024-03-13 09:45", periods=30, freq="15min")
    bars = pd.DataFrame(
        {"<DATE>": moments.strftime("%Y%m%d"), "<TIME>": moments.strftime("%H%M%S")}
    )
    text = bars.assign(**{"<CLOSE>": PRICES["A"].to_numpy()}).to_csv(index=False)
    assert_same(read(text), RETURNS[["A"]].set_axis(moments[1:]))


UNACCOUNTED = {
    "vaihto jump about like volumes.*--exclude": PRICES.assign(
        vaihto=np.random.default_rng(0).integers(1000, 9000, 30)
    ).to_csv(),
    "SPX are large.*--exclude": RETURNS.assign(SPX=PRICES["A"]).to_csv(),
    "column 1 has numbers": pd.concat(
        [PRICES["C"].reset_index(drop=True), *(PRICES[k].reset_index() for k in "AB")], axis=1
    ).to_csv(index=False),
    "3 columns are headed PX_LAST": PRICES.set_axis(["PX_LAST"] * 3, axis=1).to_csv(),
    "--column: cshoc, mystery": PRICES[["A", "B"]].set_axis(["cshoc", "mystery"], axis=1).to_csv(),
    "quotation mark on line 3": PRICES.to_csv().replace(f",{PRICES.iat[1, 0]}", ',"1', 1),
}


@pytest.mark.parametrize("message", UNACCOUNTED)
def test_what_cannot_be_accounted_for_is_named(read, message):
    with pytest.raises(hmvp.InputError, match=message):
        read(UNACCOUNTED[message])


@pytest.mark.parametrize("form", ["wide", "long", "returns"])
def test_what_is_left_out_causes_no_error(read, form):
    first, last = RETURNS.index[[9, 19]]
    table = (RETURNS if form == "returns" else PRICES).astype(object).assign(BAD="1")
    table.iloc[15, 3], table.iloc[2, 0], table.iloc[3, 1], table.iloc[25, 2] = "oops", "?x", 0, -5
    table = pd.concat([table, table.iloc[[4, 26]] * 2])
    table = table.rename_axis(index="date", columns="ticker")
    text = table.stack().rename("close").to_csv() if form == "long" else table.to_csv()
    assert_same(read(text, exclude="BAD", start=f"{first:%Y-%m-%d}", end=last), RETURNS[first:last])


def test_a_selection_is_checked(read):
    month = f"{RETURNS.index[-1]:%Y-%m}"
    assert_same(read(PRICES.to_csv(), start=month, end=month), RETURNS.loc[month])
    for options, message in [
        ({"exclude": ["D"]}, "names D, but the assets are A, B, C"),
        ({"exclude": list("ABC")}, "nothing to read"),
        ({"start": "soon"}, "--start takes a date"),
        ({"start": "2030", "end": "2020"}, "is after"),
        ({"start": "2100"}, "fewer than two periods"),
    ]:
        with pytest.raises(hmvp.InputError, match=message):
            read(PRICES.to_csv(), **options)
    with pytest.raises(hmvp.InputError, match="no dates"):
        read(PRICES.to_csv(index=False), end="2020")


def test_a_large_clean_file_takes_a_selection_too(read):
    prices = (100 * (1 + hmvp.simulate_market(40, 300).returns).cumprod()).round(4)
    first, last = prices.index[[100, 200]]
    wanted = prices.pct_change()[first:last].drop(columns="TECH01")
    assert_same(read(prices.to_csv(), start=first, end=last, exclude=["TECH01"]), wanted)


@pytest.mark.parametrize(
    ("encoding", "headings"),
    [
        ("cp932", "日付,終値,始値,高値"),
        ("cp949", "날짜,종가,시가,고가"),
        ("cp1251", "Дата,Цена,Откр.,Макс."),
    ],
)
def test_headings_settle_the_code_page(read, encoding, headings):
    content = f"{headings}\n{PRICES.to_csv(header=False)}".encode(encoding)
    assert_same(read(content), RETURNS[["A"]])


def test_a_formula_that_gives_no_text_is_a_gap(read):
    source, copy = zipfile.ZipFile(FILES["formulas_not_calculated"]), io.BytesIO()
    with source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'"><f>', b'" t="str"><f>'))
    assert read(copy.getvalue()).iloc[-5:, 2].isna().all()
