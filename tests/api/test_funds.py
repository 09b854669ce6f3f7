"""Benchmarks as funds have them, units, and forecasts beside a new listing."""

import jax
import numpy as np
import pytest

import hmvp_jax as hmvp

RETURNS = hmvp.simulate_market(8, 300).returns.to_numpy()
MATRIX, MEANS = np.cov(RETURNS.T), np.array([2, 5, 1, 6, 3, 8, 4, 7]) * 1e-4
INDEX = np.array([0.2, 0.18, 0.16, 0.14, 0.12, 0.1, 0.06, 0.04])
NEWLY_LISTED = np.where((np.arange(300) < 255)[:, None] & (np.arange(8) == 0), np.nan, RETURNS)


@pytest.mark.slow
def test_rounding_a_benchmark_does_not_change_the_best_ratio():
    exact = hmvp.max_sharpe(MATRIX, MEANS, lower=0.0, benchmark=INDEX).weights
    for gap in (-1e-4, 1e-4, -5e-3):
        rounded = hmvp.max_sharpe(MATRIX, MEANS, lower=0.0, benchmark=INDEX + gap * np.eye(8)[0])
        np.testing.assert_allclose(rounded.weights, exact, atol=3 * abs(gap))
    with pytest.warns(hmvp.HmvpWarning, match="does not sum to the budget"):
        hmvp.max_sharpe(MATRIX, MEANS, lower=0.0, benchmark=0.9 * INDEX)


@pytest.mark.slowest
def test_a_bet_that_is_best_ever_smaller_is_named():
    limits = {"lower": 0.0, "benchmark": INDEX, "previous": INDEX, "quadratic_cost": 1e-4}
    with pytest.raises(hmvp.InfeasibleError, match="ever smaller"):
        hmvp.max_sharpe(MATRIX, MEANS, **limits)


@pytest.mark.parametrize(
    "mistake",
    [
        {"benchmark": 100 * INDEX},
        {"previous": 100 * INDEX, "quadratic_cost": 1e-4},
        {"expected_returns": MEANS, "max_volatility": 4.0},
    ],
)
def test_percent_gets_a_warning(mistake):
    with pytest.raises(hmvp.HmvpWarning, match="percent"):  # Warnings are errors here.
        hmvp.min_variance(MATRIX, lower=0.0, **mistake)


@pytest.mark.slow
def test_a_replica_with_a_new_listing_has_no_tracking_error():
    assert hmvp.forecast_volatility(NEWLY_LISTED, lower=0.0, benchmark=INDEX) < 1e-12


@pytest.mark.slowest
def test_a_required_new_listing_is_forecast_as_it_is_held():
    def forecast(returns):
        return hmvp.forecast_volatility(returns, lower=0.3 * np.eye(8)[0], placement="quick")

    assert forecast(NEWLY_LISTED) == pytest.approx(forecast(RETURNS), rel=0.1)
    assert jax.jit(forecast)(NEWLY_LISTED) == pytest.approx(forecast(NEWLY_LISTED))
    history = np.vstack([NEWLY_LISTED, RETURNS[:5]])
    options = {"lower": 0.3 * np.eye(8)[0], "placement": "quick", "cross_validate": True}
    test = hmvp.backtest(history, 300, strategies=["hmvp"], periods_per_year=1, **options)
    assert test.summary["validated_volatility"].iloc[0] == pytest.approx(forecast(NEWLY_LISTED))


def test_min_variance_warns_of_another_goal_and_still_meets_it():
    with pytest.warns(hmvp.HmvpWarning, match="Call `mean_variance`"):
        found = hmvp.min_variance(MATRIX, expected_returns=MEANS, target_return=5e-4)
    assert found.weights @ MEANS == pytest.approx(5e-4)
