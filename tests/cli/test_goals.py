"""Few names, a tracked column and risk parity, on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hmvp_jax as hmvp
from hmvp_jax.cli.main import app

STOCKS, SECTORS = hmvp.simulate_market(6, 90)
RETURNS = STOCKS.assign(INDEX=STOCKS.mean(axis=1))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv")


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.slowest
def test_a_few_stocks_track_a_column():
    SECTORS.to_csv("sectors.csv")
    limits = "--long-only --max-assets 3 --min-position 0.3 --sectors sectors.csv --max-sector 0.7"
    result = run(f"allocate returns.csv --track INDEX {limits} --json --report page.html")
    document = json.loads(result.stdout)
    expected = hmvp.min_variance(
        hmvp.estimate_covariance(RETURNS),
        benchmark="INDEX",
        lower=0.0,
        max_assets=3,
        min_position=0.3,
        linear=hmvp.group_limits(SECTORS, upper=0.7),
    )
    assert np.allclose(pd.Series(document["weights"]), expected.weights)
    assert document["bound"] == pytest.approx(expected.bound)
    assert document["bound"] < document["objective"]
    assert document["forecast_tracking_error"] > 0
    assert "max assets 3" in result.stderr
    assert "tracking INDEX" in result.stderr
    assert "no choice of assets has a tracking error under" in Path("page.html").read_text()


@pytest.mark.slow
def test_a_backtest_tracks_a_column():
    line = "backtest returns.csv --track INDEX --window 60 --strategy equal_weight --json"
    summary = json.loads(run(f"{line} --constant-weights").stdout)["strategies"]
    assert summary["equal_weight"]["tracking_error"] == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_risk_parity_with_a_new_listing_in_the_forecast():
    returns = STOCKS.copy()
    returns.iloc[:56, 0] = np.nan
    returns.to_csv("returns.csv")
    document = json.loads(run("allocate returns.csv --risk-parity --json --report a.html").stdout)
    weights, model = pd.Series(document["weights"]), hmvp.estimate_covariance(returns)
    shares = weights * np.asarray(model.matvec(weights)) / document["variance"]
    assert np.allclose(shares, 1 / 6)
    assert document["forecast_volatility"] == pytest.approx(document["volatility"], rel=0.3)
    assert "Risk-parity portfolio" in Path("a.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--risk-parity --max-weight 0.2 --max-sharpe", "cannot take --max-weight, --max-sharpe"),
        ("--track SPX", "no column SPX"),
        ("--track INDEX --benchmark index.csv", "Drop one"),
        ("--min-position 2", "write 0.02"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    RETURNS.cov().add(np.eye(7)).to_csv("matrix.csv")
    Path("index.csv").write_text("asset,weight\nINDEX,1\n")
    assert message in " ".join(run(f"allocate matrix.csv {options}", 1).stderr.split())
