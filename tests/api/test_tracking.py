"""A column as the benchmark: it is tracked, and never held."""

import jax
import numpy as np
import pandas as pd
import pytest
from conic import clarabel_answer

import hmvp_jax as hmvp
from hmvp_jax.sklearn import HMVP

STOCKS, SECTORS = hmvp.simulate_market(6, 90)
IN_INDEX = pd.Series([0.3, 0.25, 0.2, 0.1, 0.1, 0.05], STOCKS.columns)
NOISE = np.random.default_rng(0).normal(0, 1e-3, 90)
RETURNS = pd.concat([(STOCKS @ IN_INDEX + NOISE).rename("INDEX"), STOCKS], axis=1)
COV, FIRST = RETURNS.cov(), np.eye(7)[0]
BY_HAND = {"benchmark": FIRST, "lower": 0.08 * (1 - FIRST), "upper": 1 - FIRST}


def test_the_weights_are_those_of_a_regression():
    portfolio = hmvp.min_variance(COV, benchmark="INDEX")
    x, y = (part - part.mean() for part in (STOCKS, RETURNS["INDEX"]))
    last = x.iloc[:, -1]  # It takes the rest of the budget.
    others = np.linalg.lstsq(x.iloc[:, :-1].sub(last, axis=0), y - last)[0]
    assert np.allclose(portfolio.weights, [0, *others, 1 - others.sum()])
    assert portfolio.weights[0] == 0
    assert portfolio.variance == pytest.approx((RETURNS @ portfolio.to_pandas() - y).var())
    assert portfolio.shadow_prices.lower is None
    in_money = hmvp.min_variance(COV, benchmark="INDEX", budget=1e6)
    assert np.allclose(in_money.weights, 1e6 * portfolio.weights)


@pytest.mark.slow
def test_an_index_that_is_exactly_its_members_is_replicated():
    cov = STOCKS.assign(INDEX=STOCKS @ IN_INDEX).cov()
    weights = hmvp.min_variance(cov, benchmark="INDEX").to_pandas()
    assert np.allclose(weights.drop("INDEX"), IN_INDEX)


@pytest.mark.slow
def test_other_arguments_need_not_name_the_column():
    means, groups = STOCKS.mean(), hmvp.group_limits(SECTORS, upper=0.7)
    limits = {"lower": 0.08, "upper": 0 * means + 1, "linear": groups, "risk_aversion": 50.0}
    ours = hmvp.mean_variance(COV, means, benchmark="INDEX", **limits)
    rows = np.pad(pd.get_dummies(SECTORS).to_numpy(float).T, ((0, 0), (1, 0)))
    mandate = BY_HAND | {"linear": hmvp.LinearConstraints(rows, upper=0.7), "risk_aversion": 50.0}
    expected = clarabel_answer(COV.to_numpy(), mandate | {"expected_returns": np.r_[0, means]})
    assert np.allclose(ours.weights, expected.weights, atol=1e-6)
    with pytest.raises(hmvp.InputError, match="lacks INDEX"):
        hmvp.max_sharpe(COV, means, benchmark="INDEX")


@pytest.mark.slow
def test_the_information_ratio_is_over_the_columns_return():
    means = RETURNS.mean()
    ours = hmvp.max_sharpe(COV, means, benchmark="INDEX", lower=0.08)
    mandate = BY_HAND | {"expected_returns": means.to_numpy(), "risk_free": 0.0}
    assert np.allclose(ours.weights, clarabel_answer(COV.to_numpy(), mandate).weights, atol=1e-6)


@pytest.mark.slow
def test_under_jit_in_a_batch_a_forecast_and_the_estimator():
    model, tracking = hmvp.estimate_covariance(RETURNS), {"benchmark": "INDEX", "lower": 0.08}
    expected = hmvp.min_variance(model, **BY_HAND).weights
    assert np.allclose(jax.jit(lambda c: hmvp.min_variance(c, **tracking))(model).weights, expected)
    batch = hmvp.min_variance_batch(model, budget=[1, 2], benchmark="INDEX", lower=[[0.08], [0.16]])
    assert np.allclose(batch.weights, np.outer([1, 2], expected))
    forecast = hmvp.forecast_volatility(RETURNS, **tracking)
    assert forecast == pytest.approx(hmvp.forecast_volatility(RETURNS, **BY_HAND))
    fitted = HMVP(**tracking).fit(RETURNS)
    assert fitted.score(RETURNS) == pytest.approx(-np.var(RETURNS @ (fitted.weights_ - FIRST)))


@pytest.mark.slow
def test_no_strategy_of_a_backtest_holds_it_and_it_needs_no_price():
    returns = RETURNS.copy()
    returns.iloc[69, 0] = np.nan  # The day of a rebalance.
    strategies = ["sample", "equal_weight", "hrp"]
    with pytest.warns(hmvp.HmvpWarning, match="No price at some rebalances.*INDEX"):
        test = hmvp.backtest(returns, 60, 10, strategies=strategies, benchmark="INDEX")
    assert not any(weights["INDEX"].any() for weights in test.weights.values())
    assert np.allclose(test.weights["equal_weight"][STOCKS.columns], 1 / 6)
    assert np.allclose(test.weights["sample"][STOCKS.columns], IN_INDEX, atol=0.1)
    behind = test.returns["sample"] - returns["INDEX"].fillna(0)[60:]
    assert test.summary["tracking_error"]["sample"] == pytest.approx(behind.std() * 252**0.5)


@pytest.mark.slow
def test_a_column_with_no_history_cannot_be_tracked():
    with pytest.warns(hmvp.HmvpWarning):
        model = hmvp.estimate_covariance(RETURNS.assign(INDEX=np.nan))
    with pytest.raises(hmvp.InputError, match="without a usable history for asset INDEX"):
        hmvp.min_variance(model, benchmark="INDEX")


def test_an_unknown_column_is_refused():
    with pytest.raises(hmvp.InputError, match=r"no column 'index'.*are INDEX, "):
        hmvp.min_variance(COV, benchmark="index")
    with pytest.raises(hmvp.InputError, match="have no labels"):
        hmvp.min_variance(COV.to_numpy(), benchmark="INDEX")
