import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import hmvp_jax as hmvp
from hmvp_jax.files.cells.sources import Source
from hmvp_jax.files.time_series import panels

CLEAN = "Date,A,B\n2024-01-15,100,50\n2024-01-16,110,40\n2024-01-17,99,44\n"
RETURNS = [[0.1, -0.2], [-0.1, 0.1]]


@pytest.fixture
def read(tmp_path):
    def from_content(content, name="prices.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return hmvp.read_returns(tmp_path / name, **options)

    return from_content


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return file.getvalue()


PRICES = pd.read_csv(io.StringIO(CLEAN), index_col=0, parse_dates=True)
BARS = pd.concat({"Close": PRICES + 5, "Adj Close": PRICES, "Volume": PRICES * 7 + 1}, axis=1)
SAME_AS_CLEAN = {
    "newest first": PRICES[::-1].to_csv(),
    "unsorted, with a repeat that agrees": PRICES.iloc[[1, 0, 2, 1]].to_csv(),
    "titles, empty rows and a footer": f"Prices, day\nAs of,2024-02-01\n\n{CLEAN},,\nSource: us\n",
    "a summary row": CLEAN + "Average,103,44.7\n",
    "repeated headings": CLEAN.replace("2024-01-17", "Date,A,B\n2024-01-17"),
    "a row of units": CLEAN.replace("B\n", "B\n,USD,USD\n"),
    "weekend rows": CLEAN.replace(
        "2024-01-15,100,50", "2024-01-12,100,50\n2024-01-13,100,50\n2024-01-14,,"
    ),
    "a row counter and a text column": PRICES.reset_index().assign(Day=list("MTW")).to_csv(),
    "a volume column": PRICES.assign(Volume=[5, 6, 7]).to_csv(),
    "no corner cell": CLEAN.removeprefix("Date,"),
    "dates last": PRICES.reset_index()[["A", "B", "Date"]].to_csv(index=False),
    "dates across": PRICES.T.to_csv(),
    "spaces": PRICES.reset_index().to_string(index=False),
    "currency and thousands": (PRICES * 10).map("${:,.2f}".format).to_csv(),
    "thousands with points": (PRICES * 10).map("{:,}".format).to_csv(sep=";").replace(",", "."),
    "long": PRICES.stack().rename_axis(["date", "ticker"]).rename("close").to_csv(),
    "long, unknown language": PRICES.stack()
    .rename_axis(["päivä", "osake"])
    .rename("hinta")
    .to_csv(),
    "field over ticker": BARS.rename_axis(columns=["Price", "Ticker"]).to_csv(),
    "ticker over field": BARS.swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "ticker.field": BARS.set_axis([f"{a}.{f}" for f, a in BARS.columns], axis=1).to_csv(),
    "merged cells": workbook(Sheet1=BARS),
    "a sheet per asset": workbook(**{name: PRICES[name].rename("Close") for name in PRICES}),
    "a sheet per field": workbook(Notes=pd.Series(["text"]), Volume=PRICES + 9, Prices=PRICES),
    "parquet": PRICES.to_parquet(),
    "parquet with two heading rows": BARS.to_parquet(),
    "gzip": gzip.compress(CLEAN.encode()),
    "a zip of assets": zipped(**{name: BARS.xs(name, axis=1, level=1).to_csv() for name in PRICES}),
    "returns": "Date,A,B\n2024-01-16,0.1,-0.2\n2024-01-17,-0.1,0.1\n".replace("Date", "date"),
    "percent signs": "Datum;A;B\n16.01.2024;10,0 %;−20,0 %\n17.01.2024;(10,0 %);10,0 %\n",
    "trailing minus": "Date,A,B\n2024-01-16,10,20-\n2024-01-17,10-,10\n",
    "full-width digits": CLEAN.replace("110", "１１０"),
    "percent": "Date,A,B\n2024-01-16,10,-20\n2024-01-17,-10,10\n",
}


@pytest.mark.parametrize("kind", SAME_AS_CLEAN)
def test_layouts_read_as_the_clean_file(read, kind):
    returns = read(SAME_AS_CLEAN[kind], units="fraction" if kind == "returns" else None)
    assert list(returns.columns) == ["A", "B"]
    assert list(returns.index) == list(PRICES.index[1:])
    assert np.allclose(returns, RETURNS)


@pytest.mark.parametrize(
    "spelling",
    [
        "{}/01/2024",
        "1/{}/24",
        "24-01-{}",
        "202401{}",
        "{}-Jan-24",
        '"Monday, January {}th, 2024"',
        "{} janv. 2024",
        "{} de enero de 2024",
        "2024年1月{}日",
        "2024-01-{}T00:00:00+09:00",
        "2024-01-{} 16:00:00.000-05:00",
        "1/{}/2024 4:00 PM",
    ],
)
def test_date_spellings(read, spelling):
    text = CLEAN
    for day in (15, 16, 17):
        text = text.replace(f"2024-01-{day}", spelling.format(day))
    assert read(text).equals(read(CLEAN))


def test_dates_as_numbers(read):
    for numbers in ([45306, 45307, 45308], [1705276800, 1705363200, 1705449600]):
        assert read(PRICES.set_axis(pd.Index(numbers, name="Date")).to_csv()).equals(read(CLEAN))


@pytest.mark.parametrize("missing", ["", "-99.99", "#N/A", "null", "-", "n/a", "NaN"])
def test_a_gap_is_no_zero_return_and_loses_no_move(read, missing):
    returns = read(CLEAN.replace("110", missing))
    assert np.allclose(returns["A"], [np.nan, -0.01], equal_nan=True)


def test_markets_with_different_holidays(tmp_path):
    PRICES["A"].rename("Close").to_csv(tmp_path / "BRK.B.csv")
    PRICES["B"].iloc[[0, 2]].rename("Schluss").to_csv(tmp_path / "SAP.csv", sep=";")
    returns = hmvp.read_returns(tmp_path)
    assert list(returns.columns) == ["BRK.B", "SAP"]
    assert np.allclose(returns, [[0.1, np.nan], [-0.1, -0.12]], equal_nan=True)
    assert returns.equals(hmvp.read_returns(tmp_path / "BRK.B.csv", tmp_path / "SAP.csv"))


@pytest.mark.parametrize("names", ["NA,TRUE", "0700,0005", "LOW,NAV", "=1+1,<b>x", "Nestlé,Ørsted"])
def test_tickers_stay_text(read, names):
    for encoding in ("utf-8", "cp1252"):
        assert list(read(CLEAN.replace("A,B", names).encode(encoding))) == names.split(",")


def test_a_split_is_named(read):
    with pytest.warns(hmvp.HmvpWarning, match=r"split: A on 2024-01-17 \(-50%\)"):
        read(CLEAN.replace("99", "55"))


def test_several_tables_say_which_was_used(read):
    text = f"Closes\n{CLEAN}\nOthers\n{PRICES[::-1].set_axis(PRICES.index).to_csv()}"
    assert "table 1 of 2 (Closes)" in read(text).attrs["notes"][0]
    assert np.allclose(read(text, table=2)["A"], [11 / 99, -1 / 11])


def noisy(values):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2020-01-31", periods=40, freq="ME", name="Date")
    return pd.DataFrame(values(rng.normal(size=(40, 2))), dates, ["A", "B"]).to_csv()


def foreign_bars():
    rng = np.random.default_rng(0)
    ends = 100 + rng.normal(size=(40, 2)) + np.arange(40)[:, None]
    bars = np.c_[ends[:, 0], ends.max(axis=1) + 0.1, ends.min(axis=1) - 0.1, ends[:, 1]]
    dates = pd.bdate_range("2020-01-01", periods=40)
    return pd.DataFrame(bars, dates, ["Avaus", "Ylin", "Alin", "Päätös"]).to_csv()


REFUSED = {
    "A more than once": CLEAN.replace("A,B", "A,A"),
    "B on 2024-01-16 is not a positive price": CLEAN.replace("40", "0"),
    "A on 2024-01-17 is not a positive price": CLEAN.replace("99", "-99"),
    "B on 2024-01-16 is infinite": CLEAN.replace("40", "inf"),
    "B on 2024-01-16 .line 3. is '4o'": CLEAN.replace("40", "4o"),
    "A has two different values on 2024-01-16": CLEAN + "2024-01-16,111,40\n",
    "--day-first": CLEAN.replace("2024-01-1", "03/0")
    .replace(",1", "/2024,1")
    .replace(",99", "/2024,99"),
    "'2024-02-31' is not a date": CLEAN.replace("01-16", "02-31"),
    "line 3 starts with 'soon'": CLEAN.replace("2024-01-16", "soon"),
    "line 3 has a number in a column with no heading": CLEAN.replace("110", "1,100"),
    "cut off": CLEAN[:-5],
    "covariance matrix": ",A,B\nA,4,1\nB,1,2\n",
    "--units": noisy(lambda z: 0.6 * z.clip(-1.6)),
    "gross returns.*--input": noisy(lambda z: 1 + z / 50),
    "cumulative returns": noisy(lambda z: z.cumsum(axis=0) / 9 + np.linspace(-2, 2, 40)[:, None]),
    "A look like returns, but B look like prices": noisy(lambda z: z / 50 + [0, 9]),
    "--column: Open, High": CLEAN.replace("A,B", "Open,High"),
    "open, high, low and close.*--column": foreign_bars(),
    "empty": "",
    "no table": "Date,A,B\n",
    "damaged": gzip.compress(CLEAN.encode())[:-9],
    "damaged or of an unknown kind": PRICES.to_parquet()[:-20],
    "not a CSV": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 3,
}


@pytest.mark.parametrize("message", REFUSED)
def test_errors_name_the_file_and_the_cause(read, message):
    with pytest.raises(hmvp.InputError, match=f"prices.csv: .*{message}"):
        read(REFUSED[message])


def test_prices_cannot_be_forced_to_pass_for_returns(read):
    with pytest.raises(hmvp.InputError, match="not returns"):
        read(noisy(lambda z: 20 + z), kind="returns")


def test_options_settle_what_is_unclear(read):
    assert read(REFUSED["--day-first"], dayfirst=True).index[0] == pd.Timestamp("2024-06-03")
    assert read(REFUSED["--day-first"], dayfirst=False).index[0] == pd.Timestamp("2024-03-06")
    assert read(REFUSED["--units"], units="percent").abs().max(axis=None) < 0.02
    assert list(read(foreign_bars(), column="Päätös")) == ["prices"]
    assert np.allclose(read(workbook(x=PRICES + 9, y=PRICES), sheet="y"), RETURNS)


@pytest.mark.parametrize(
    ("step", "count"), [("B", 252), ("D", 365), ("W", 52), ("ME", 12), ("QE", 4)]
)
def test_frequency(read, step, count):
    prices = pd.Series(
        np.arange(100, 130), pd.date_range("2020-01-01", periods=30, freq=step), name="A"
    )
    assert read(prices.to_csv()).attrs["periods_per_year"] == count


def test_a_file_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr("hmvp_jax.limits.MAX_FILE_BYTES", 10_000)
    with pytest.raises(hmvp.InputError, match="limit"):
        read(gzip.compress(b"1," * 10_000))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    names=st.lists(
        st.sampled_from(["NA", "0700", "a b", "x,y", "É", "^G", "T;1"]), min_size=1, unique=True
    ),
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", "."), (",", ",")]
    ),
    dates=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    form=st.sampled_from(["wide", "long", "reversed", "excel", "parquet"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
@pytest.mark.slow
def test_any_supported_form_reads_back(
    tmp_path_factory, seed, names, marks, dates, encoding, newline, form, pack
):
    returns = hmvp.simulate_market(len(names), 30, seed).returns.set_axis(names, axis=1)
    table = 1000 * (1 + returns).cumprod()
    if form == "long":
        table = table.rename_axis(columns="symbol").stack().rename("price").reset_index("symbol")
    if form in ("excel", "parquet"):
        content = workbook(data=table) if form == "excel" else table.to_parquet()
    else:
        style = {
            "sep": marks[0],
            "decimal": marks[1],
            "date_format": dates,
            "lineterminator": newline,
        }
        content = table[:: -1 if form == "reversed" else 1].to_csv(**style).encode(encoding)
    path = tmp_path_factory.mktemp("forms") / "table"
    path.write_bytes(pack(content))
    read = hmvp.read_returns(path)
    assert (list(read.columns), list(read.index)) == (names, list(returns.index[1:]))
    assert np.allclose(read, returns[1:], atol=1e-12)


def test_midnight_in_tokyo_written_in_utc_keeps_its_day(read):
    in_utc = PRICES.tz_localize("Asia/Tokyo").tz_convert("UTC")
    assert read(in_utc.to_csv()).equals(read(CLEAN))


def test_hours_in_several_zones_are_put_in_order(read):
    hours = "15:00+01:00", "10:00-05:00", "16:00Z"
    text = CLEAN
    for day, hour in zip((15, 16, 17), hours, strict=True):
        text = text.replace(f"01-{day}", f"01-15T{hour}")
    returns = read(text)
    assert returns.index.hour.tolist() == [15, 16]
    assert np.allclose(returns, RETURNS)


def test_the_first_return_runs_from_each_assets_last_price(read):
    returns = read(CLEAN.replace("110,40", "110,") + "2024-01-18,99,44\n", start="2024-01-17")
    assert np.allclose(returns.iloc[0], [99 / 110 - 1, 44 / 50 - 1])


def test_percent_signs_on_some_columns_only_are_refused(read):
    with pytest.raises(hmvp.InputError, match="only some numbers have a percent sign"):
        read("Date,A,B\n2024-01-15,1%,0.5\n2024-01-16,-2%,-0.4\n2024-01-17,1%,0.3\n")


def test_a_monthly_asset_among_daily_ones_is_named(read):
    prices = (1 + hmvp.simulate_market(2, 120).returns).cumprod()
    prices.loc[~prices.index.is_month_start, "TECH02"] = np.nan
    with pytest.warns(hmvp.HmvpWarning, match="TECH02 span several periods"):
        read(prices.to_csv())


def large_file(change):
    prices = (100 * (1 + hmvp.simulate_market(40, 300).returns).cumprod()).round(4)
    return change(prices)


LARGE_FILES = {
    "plain": lambda p: p.to_csv(),
    "newest first, with CRLF": lambda p: p[::-1].to_csv(lineterminator="\r\n"),
    "gaps": lambda p: p.mask(np.random.default_rng(0).random(p.shape) < 0.1).to_csv(),
    "sentinels": lambda p: p.mask(np.random.default_rng(0).random(p.shape) < 0.01, -99.99).to_csv(),
    "day first": lambda p: p.to_csv(date_format="%d/%m/%Y"),
    "repeated date": lambda p: pd.concat([p, p[7:9]]).to_csv(),
    "not: a volume": lambda p: p.rename(columns={"TECH01": "Volume"}).to_csv(),
    "not: a short line": lambda p: p.to_csv() + "2031-01-01,1\n",
    "not: no dates": lambda p: p.to_csv(index=False),
}


@pytest.mark.filterwarnings("ignore::hmvp_jax.HmvpWarning")
@pytest.mark.parametrize("kind", LARGE_FILES)
def test_the_short_cut_reads_what_the_full_reader_does(kind, tmp_path, monkeypatch):
    (path := tmp_path / "prices.csv").write_bytes(large_file(LARGE_FILES[kind]).encode())
    source = Source(path.name, path.read_bytes())
    assert bool(panels._clean_panels(source, panels.Choices())) != kind.startswith("not")
    quick = hmvp.read_returns(path)
    monkeypatch.setattr(panels, "read_clean", lambda _: None)
    pd.testing.assert_frame_equal(quick, full := hmvp.read_returns(path), check_exact=True)
    assert quick.attrs == full.attrs


def test_an_old_workbook(read, monkeypatch):
    book, file = xlwt.Workbook(), io.BytesIO()
    book.add_sheet("Notes").write(0, 0, "Made up")
    sheet, as_date = book.add_sheet("Prices"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for column, heading in enumerate(["Date", "A", "B"]):
        sheet.write(1, column, heading)
    for row, (day, a, b) in enumerate(PRICES.itertuples(), 2):
        sheet.write(row, 0, day, as_date)
        sheet.write(row, 1, a)
        sheet.write(row, 2, b)
    sheet.write(5, 0, pd.Timestamp("2024-01-18"), as_date)
    sheet.write(5, 1, 198 * 0.55)
    sheet.row(5).set_cell_error(2, "#N/A!")
    book.save(file)
    returns = read(file.getvalue(), "prices.xls")
    assert list(returns.index) == list(pd.date_range("2024-01-16", periods=3))
    assert np.allclose(returns[["A", "B"]], [*RETURNS, [0.1, np.nan]], equal_nan=True)
    with pytest.raises(hmvp.InputError, match="damaged"):
        read(file.getvalue()[:2000], "prices.xls")
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(hmvp.InputError, match="`xls` extra"):
        read(file.getvalue(), "prices.xls")
