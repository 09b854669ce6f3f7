"""`max_assets` and `min_position`, against Clarabel on every choice of assets."""

from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conic import GOALS, clarabel_answer, objective, optimise, round_mandate, with_every_limit
from oracles import (
    GRAPHS,
    finite_difference,
    or_library,
    random_covariance,
    random_matrix,
    random_sparse,
)

import hmvp_jax as hmvp
from hmvp_jax.portfolio.selection import subproblem

N = 8
MATRIX = random_matrix(N, 0)
COSTS = "proportional_cost", "quadratic_cost", "impact_cost", "short_cost"


def exhaustive(matrix, mandate):
    """The best of all selections that Clarabel solves. It can stall where limits leave no room."""
    n, rest = len(matrix), dict(mandate)
    most, least = rest.pop("max_assets", n), rest.pop("min_position", 0)
    lower, upper = np.zeros(n) + rest.get("lower", -np.inf), np.zeros(n) + rest.get("upper", np.inf)
    signs, answers = [1, -1] if least and lower.min() < 0 else [1], []
    for size in range(1, most + 1) if least else [most]:
        for assets, chosen in product(combinations(range(n), size), product(signs, repeat=size)):
            sides = np.zeros(n)
            sides[list(assets)] = chosen
            low = np.where((sides > 0) & (least > 0), np.maximum(lower, least), lower)
            high = np.where(sides < 0, np.minimum(upper, -least), upper)
            low, high = np.where(sides, low, 0), np.where(sides, high, 0)
            if (low <= high).all() and high.sum() > rest.get("budget", 1) - 0.3:
                answers.append(clarabel_answer(matrix, rest | {"lower": low, "upper": high}))
    return min(filter(None, answers), key=lambda answer: answer.value, default=None)


def assert_meets_limits(weights, mandate, tolerance=1e-11):
    weights, get = np.asarray(weights, float), mandate.get
    held = weights != 0
    assert held.sum() <= get("max_assets", np.inf)
    assert (np.abs(weights) >= get("min_position", 0))[held].all()
    assert ((get("lower", -np.inf) <= weights) & (weights <= get("upper", np.inf))).all()
    assert -get("max_cash", 0) - tolerance <= weights.sum() - get("budget", 1) <= tolerance
    assert np.abs(weights).sum() <= get("max_gross", np.inf) + tolerance
    assert np.abs(weights - get("previous", 0)).sum() <= get("max_turnover", np.inf) + tolerance
    if linear := get("linear"):
        values = linear.matrix @ weights
        assert np.allclose(values, values.clip(linear.lower, linear.upper), 0, tolerance)


@pytest.mark.core
@pytest.mark.slow
def test_the_best_three_of_eight_are_found():
    for seed in range(10):
        matrix, mandate = random_matrix(N, seed), {"lower": 0.0, "upper": 0.5, "max_assets": 3}
        ours = hmvp.min_variance(matrix, **mandate)
        assert np.allclose(ours.weights, exhaustive(matrix, mandate).weights, atol=1e-6)
        assert_meets_limits(ours.weights, mandate)
        relaxed = clarabel_answer(matrix, {"lower": 0.0, "upper": 0.5})
        assert ours.bound == pytest.approx(relaxed.value)
        assert ours.objective == pytest.approx(ours.variance)


@pytest.mark.slowest
@pytest.mark.parametrize("goal", [None, *GOALS])
def test_random_mandates_with_every_term(goal):
    """A heuristic may miss the best choice, but not often, and it never claims too much."""
    solve, missed, feasible = jax.jit(optimise), 0, 0
    for seed in range(16):
        matrix, rng = random_matrix(6, seed), np.random.default_rng(seed)
        kinds = rng.permutation(["benchmark", "max_gross", "max_turnover", "max_cash"])[:2]
        costs = COSTS[::3] if goal == "risk_free" else COSTS
        mandate = round_mandate(matrix, [*kinds, *costs, *([goal] if goal else [])], seed)
        mandate |= {"upper": np.full(6, 0.5), "max_assets": 4, "min_position": 0.1 * (seed % 2)}
        ours = solve(matrix, **with_every_limit(mandate))
        best = exhaustive(matrix, mandate)
        if ours.ok:
            assert_meets_limits(ours.weights, mandate)
            assert ours.objective == pytest.approx(objective(matrix, ours.weights, mandate))
            assert ours.variance**0.5 <= mandate.get("max_volatility", np.inf) + 1e-11
            assert goal != "target_return" or ours.expected_return == pytest.approx(mandate[goal])
        if best is None:
            continue
        assert ours.status in (hmvp.Status.OK, hmvp.Status.NOT_CONVERGED), seed
        feasible, slack = feasible + 1, 1e-6 * abs(best.value) + 1e-9
        missed += not ours.objective <= best.value + slack
        assert not ours.bound > np.minimum(best.value, ours.objective) + slack, seed
    assert feasible >= 5
    assert missed <= 1


def vendor_model():
    rng = np.random.default_rng(0)
    loadings, specific = rng.normal(0.5, 1, (15, 2)), rng.uniform(1, 2, 15)
    factors = np.array([[1, 0.3], [0.3, 2]])
    model = hmvp.FactorCovariance(loadings, specific, factor_covariance=factors)
    return model, loadings @ factors @ loadings.T + np.diag(specific)


def estimated_model():
    model = hmvp.estimate_covariance(hmvp.simulate_market(12, 80).returns.to_numpy())
    return model, np.asarray(model.to_dense())


TYPES = {
    "hierarchical": random_covariance,
    "sparse": lambda: random_sparse(*GRAPHS["islands"]),
    "vendor": vendor_model,
    "estimated": estimated_model,
}


@pytest.mark.slowest
@pytest.mark.parametrize("kind", TYPES)
def test_every_type_of_covariance(kind):
    covariance, matrix = TYPES[kind]()
    mandate = {"max_assets": 3, "benchmark": np.full(len(matrix), 1 / len(matrix))}
    ours = hmvp.min_variance(covariance, **mandate)
    assert np.allclose(ours.weights, exhaustive(matrix, mandate).weights, atol=1e-6)


@pytest.mark.slowest
def test_many_slots_keep_the_structure_and_give_the_same(monkeypatch):
    model, _ = vendor_model()
    mandate = {"max_assets": 4, "lower": 0.0, "linear": hmvp.exposure_limits(0.4, 0.45)}
    on_submatrices = hmvp.min_variance(model, **mandate).weights
    monkeypatch.setattr(subproblem, "MOST_SUBMATRIX", 2)
    jax.clear_caches()
    assert np.allclose(hmvp.min_variance(model, **mandate).weights, on_submatrices)
    assert np.allclose(on_submatrices @ model.loadings, 0.425, 0, 0.025 + 1e-12)
    assert np.count_nonzero(on_submatrices) == 4


@pytest.mark.slow
def test_a_least_position_alone_holds_on_both_sides():
    matrix, mandate = random_matrix(5, 3), {"min_position": 0.3}
    ours = hmvp.min_variance(matrix, **mandate)
    assert np.allclose(ours.weights, exhaustive(matrix, mandate).weights, atol=1e-6)
    assert_meets_limits(ours.weights, mandate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "count"),
    [((1.0, 1.0, 1.0), 1), ((0.25, 0.25, 1.0), 4), ((0.1, 1.0, 0.0), 0), ((0.0, 0.2, 1.0), 5)],
)
def test_limits_that_leave_no_room(limits, count):
    mandate = dict(zip(["min_position", "upper", "budget"], limits, strict=True))
    mandate |= {"lower": 0.0, "max_assets": 5}
    weights = hmvp.min_variance(MATRIX, **mandate).weights
    assert_meets_limits(weights, mandate)
    assert np.count_nonzero(weights) == count


@pytest.mark.slowest
def test_smoothing_keeps_the_selection():
    mandate = {"lower": 0.0, "max_assets": 3, "min_position": 0.25}
    weights = hmvp.min_variance(MATRIX, smoothing=1e-4, **mandate).weights
    assert_meets_limits(weights, mandate, 1e-6)
    assert np.allclose(weights, exhaustive(MATRIX, mandate).weights, atol=0.01)


@pytest.mark.slowest
def test_a_singular_covariance_will_do_if_the_chosen_assets_have_a_regular_one():
    matrix = np.cov(np.random.default_rng(0).normal(size=(6, 12)).T)
    ours = hmvp.min_variance(matrix, max_assets=3)
    assert np.allclose(ours.weights, exhaustive(matrix, {"max_assets": 3}).weights, atol=1e-5)
    assert ours.bound == pytest.approx(0, abs=1e-12)


@pytest.mark.slowest
def test_gradients_hold_the_selection_fixed():
    def solve(point):
        matrix = MATRIX + point[0] * np.diag(np.linspace(0, 7, N))
        return hmvp.min_variance(
            matrix, lower=0.0, upper=point[1], min_position=point[2], max_assets=4
        )

    def results(point):
        portfolio = solve(point)
        return jnp.append(portfolio.weights, jnp.stack([portfolio.objective, portfolio.bound]))

    point = np.array([0.0, 0.28, 0.235])
    jacobian, prices = jax.jit(jax.jacrev(results))(point), jax.jit(solve)(point).shadow_prices
    expected = [finite_difference(jax.jit(results), point, step) for step in np.eye(3)]
    assert np.allclose(jacobian.T, expected, atol=1e-6)
    assert prices.min_position.sum() == pytest.approx(jacobian[N, 2])
    assert prices.upper.sum() == pytest.approx(jacobian[N, 1])
    assert prices.min_position.sum() > 0 > prices.upper.sum()
    assert not prices.lower.any()


@pytest.mark.slowest
def test_a_batch_has_a_limit_each_and_a_failure_spoils_no_gradient():
    def batch(scale):
        counts = np.array([2, 3, 1, 0, 2.5, N])
        return hmvp.min_variance_batch(scale * MATRIX, lower=0.0, upper=0.5, max_assets=counts)

    def loss(scale):
        portfolios = batch(scale)
        return jnp.where(portfolios.ok, portfolios.variance, 0).sum(), portfolios

    slope, found = jax.grad(loss, has_aux=True)(1.0)
    expected = "OK", "OK", "INFEASIBLE", "INVALID_INPUT", "INVALID_INPUT", "OK"
    assert found.status.tolist() == [hmvp.Status[name] for name in expected]
    for k, most in ((0, 2), (1, 3), (5, N)):
        best = exhaustive(MATRIX, {"lower": 0.0, "upper": 0.5, "max_assets": most})
        assert np.allclose(found.weights[k], best.weights, atol=1e-6)
    assert slope == pytest.approx(np.nansum(found.variance))


@pytest.mark.slowest
def test_float32_under_vmap():
    matrices = np.stack([random_matrix(N, seed) for seed in range(20)]).astype(np.float32)
    mandate = {"lower": 0.0, "upper": 0.5, "max_assets": 3, "min_position": 0.25}
    ours = jax.vmap(lambda matrix: hmvp.min_variance(matrix, **mandate))(matrices)
    assert ours.weights.dtype == ours.bound.dtype == np.float32
    for matrix, weights in zip(matrices, ours.weights, strict=True):
        assert_meets_limits(weights, mandate, 1e-5)
        assert np.allclose(weights, exhaustive(matrix.astype(float), mandate).weights, atol=1e-4)


@pytest.mark.slowest
def test_only_a_proof_is_called_infeasible():
    cov = pd.DataFrame(MATRIX, list("ABCDEFGH"), list("ABCDEFGH"))
    zeros, first = np.zeros(N), np.eye(N)[0]

    def solve(lower=zeros, upper=zeros + 1, min_position=0.0, max_assets=3):
        limits = {"min_position": min_position, "max_assets": max_assets}
        return hmvp.min_variance(cov, lower=lower, upper=upper, **limits)

    with pytest.raises(hmvp.InfeasibleError, match=r"allow a total of 0\.9,"):
        solve(upper=zeros + 0.3)
    with pytest.raises(hmvp.InfeasibleError, match="in 8 assets, but `max_assets` is 3"):
        solve(lower=zeros + 0.01)
    with pytest.raises(hmvp.InfeasibleError, match="asset A, but none as large"):
        solve(lower=0.01 * first, upper=1 - 0.9 * first, min_position=0.2)
    with pytest.raises(hmvp.InfeasibleError, match="lower bounds sum to"):
        solve(lower=zeros + 0.2)
    with pytest.raises(hmvp.InputError, match="`min_position` is negative"):
        solve(min_position=-0.1)
    # Two such positions are too little, and three are too much.
    with pytest.raises(hmvp.NotConvergedError, match="though one may exist"):
        solve(upper=zeros + 0.45, min_position=0.4)


@pytest.mark.slowest
def test_a_frontier_of_a_real_market(data):
    matrix, means = or_library(data, 1)
    targets = np.quantile(means, [0.5, 0.9])
    frontier = hmvp.efficient_frontier(matrix, means, targets, lower=0.0, max_assets=2)
    for weights, target in zip(frontier.weights, targets, strict=True):
        mandate = {"lower": 0.0, "expected_returns": means, "target_return": target}
        best = exhaustive(matrix, mandate | {"max_assets": 2})
        assert np.allclose(weights, best.weights, atol=1e-6)


@pytest.mark.slowest
def test_a_backtest_keeps_a_halted_position_and_the_limits():
    returns = hmvp.simulate_market(9, 100).returns
    limits = {"strategies": ["sample"], "lower": 0.0, "max_assets": 3, "min_position": 0.3}
    halted = hmvp.backtest(returns, 60, 10, **limits).weights["sample"].iloc[0].idxmax()
    returns.loc[returns.index[65], halted] = -0.6
    returns.loc[returns.index[66:72], halted] = np.nan
    with pytest.warns(hmvp.HmvpWarning, match="neither bought nor sold"):
        weights = hmvp.backtest(returns, 60, 10, **limits).weights["sample"]
    assert 0 < weights[halted].iloc[1] < 0.3
    assert (weights != 0).sum(axis=1).max() == 3
    assert weights.where(weights != 0).drop(columns=halted).min(axis=None) >= 0.3
