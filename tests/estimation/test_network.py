"""The network, the cross-validated forecast, and placements that adapt."""

import json
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import FAMILIES, GRAPHS, dense_weights, finite_difference

import hmvp_jax as hmvp
from hmvp_jax.estimation.network.model import pretrained
from hmvp_jax.evaluation.baselines import single_index
from hmvp_jax.graphs.hierarchy import first_copy

pytestmark = pytest.mark.filterwarnings("ignore:Weight 0")
RETURNS = hmvp.simulate_market(12, 120).returns
STORED = Path(__file__).parents[1] / "releases/models"


def matrix(returns, shrinkage="pretrained", **options):
    return np.asarray(hmvp.estimate_covariance(returns, shrinkage=shrinkage, **options).to_dense())


def with_gaps():
    returns = RETURNS.to_numpy().copy()
    returns[:70, 0] = returns[30:34] = returns[::7, 3] = np.nan
    return returns


def test_order_unit_and_empty_periods_change_nothing():
    returns, order = with_gaps(), np.random.default_rng(0).permutation(12)
    expected = matrix(returns)
    assert np.allclose(matrix(returns[:, order]), expected[np.ix_(order, order)], 1e-8, 0)
    assert np.allclose(matrix(100 * returns), 1e4 * expected, 1e-8, 0)
    moved = np.vstack([returns[30:34], returns[:30], returns[34:]])
    assert np.allclose(matrix(moved), expected, 0.05, 1e-6)  # Only the lag over the gap differs.
    ratios = expected.diagonal() / np.nanvar(returns, axis=0)
    assert np.isclose(np.log(ratios).mean(), 0)
    assert (np.abs(np.log(ratios)) < 0.7).all()


@pytest.mark.parametrize("size", [1, 1e3, 1e30])
def test_any_weights_give_a_positive_definite_model(size):
    rng, returns = np.random.default_rng(0), with_gaps()
    returns[:, 5] = 0
    for _ in range(5):
        wild = jax.tree.map(lambda x: size * rng.normal(size=x.shape), pretrained())
        cov = hmvp.estimate_covariance(returns, shrinkage=wild)
        assert np.linalg.eigvalsh(np.asarray(cov.residual.to_dense())).min() > 0
        assert np.isfinite(cov.loadings).all()
        assert np.flatnonzero(cov.excluded).tolist() == [5]


@pytest.mark.parametrize("shape", [(30, 1), (4, 9)])
@pytest.mark.slow
def test_tiny_windows(shape):
    assert np.linalg.eigvalsh(matrix(np.random.default_rng(0).normal(size=shape))).min() > 0


@pytest.mark.slow
def test_the_estimate_is_differentiable_under_jit():
    returns, placement = with_gaps(), hmvp.place_assets(with_gaps())

    @jax.jit
    @jax.value_and_grad
    def risk(returns):
        cov = hmvp.estimate_covariance(returns, shrinkage="pretrained", placement=placement)
        return 1e5 * hmvp.min_variance(cov).variance

    direction = np.random.default_rng(0).normal(size=returns.shape)
    slope = finite_difference(lambda x: risk(x)[0], returns, direction, 1e-8)
    assert np.isclose((risk(returns)[1] * direction).sum(), slope, 1e-4)


def test_the_shipped_weights_are_a_small_model_file():
    path = files("hmvp_jax.estimation.network") / "pretrained.json"
    assert len(path.read_bytes()) < 100_000
    assert np.array_equal(matrix(RETURNS, hmvp.load_shrinkage(path)), matrix(RETURNS))
    with pytest.raises(hmvp.InputError, match="pretrained"):
        matrix(RETURNS, "pre-trained")


@pytest.mark.parametrize("version", [1, 2])
def test_stored_models_give_the_weights_that_they_gave(version):
    settings = hmvp.load_shrinkage(STORED / f"model_version_{version}.json")
    expected = json.loads((STORED / "model_weights.json").read_text())[str(version)]
    assert np.allclose(dense_weights(matrix(RETURNS, settings)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new"), [('"edges"', '"ridges"'), ("[[", "[[1, "), ('"bias": [', '"bias": [null, ')]
)
def test_a_damaged_network_is_refused(tmp_path, old, new):
    text = (STORED / "model_version_2.json").read_text()
    (tmp_path / "model.json").write_text(text.replace(old, new, 1))
    with pytest.raises(hmvp.InputError, match="damaged"):
        hmvp.load_shrinkage(tmp_path / "model.json")


@pytest.mark.slow
def test_the_forecast_is_near_the_true_risk_and_the_models_own_is_not():
    rng = np.random.default_rng(0)
    loadings = np.c_[rng.normal(1, 0.3, 150), rng.normal(0, 0.1, (150, 40))]
    truth, ratios = loadings @ loadings.T + np.diag(rng.uniform(0.2, 0.5, 150) ** 2), []
    for gaps in (0, 0, 0.03, 0.03):
        returns = rng.multivariate_normal(np.zeros(150), truth, 60) / 100
        returns[rng.random(returns.shape) < gaps] = np.nan
        portfolio = hmvp.min_variance(hmvp.estimate_covariance(returns))
        figures = hmvp.forecast_volatility(returns), portfolio.variance**0.5
        ratios.append(
            (portfolio.weights @ truth @ portfolio.weights) ** 0.5 / 100 / np.array(figures)
        )
    validated, own_figure = np.mean(ratios, axis=0)
    assert 0.85 < validated < 1.15
    assert own_figure > 1.2


@pytest.mark.slowest
def test_the_forecast_is_what_its_folds_earn():
    values, earned = RETURNS.to_numpy(), []
    for fold in np.split(np.arange(120), 5):
        rest = values.copy()
        rest[fold] = np.nan
        weights = hmvp.min_variance(hmvp.estimate_covariance(rest), upper=0.1).weights
        earned.append((values[fold] - values.mean(axis=0)) @ weights)
    forecast = hmvp.forecast_volatility(RETURNS, upper=0.1)
    assert np.isclose(forecast, np.sqrt(np.sum(np.square(earned)) / 119))
    longer = pd.concat([RETURNS, RETURNS[:2]], ignore_index=True)
    names = ["adaptive", "hmvp", "pretrained", "single_index"]
    test = hmvp.backtest(longer, 120, 2, strategies=names, cross_validate=True, upper=0.1)
    assert np.allclose(test.summary["validated_volatility"][:2], forecast * 252**0.5)
    assert np.isclose(
        test.summary.loc["pretrained", "validated_volatility"],
        hmvp.forecast_volatility(RETURNS, "pretrained", upper=0.1) * 252**0.5,
    )
    with pytest.raises(hmvp.InputError, match="needs 10 periods"):
        hmvp.forecast_volatility(RETURNS[:9])


def test_a_gap_counts_as_the_square_that_the_model_expects():
    values, total = RETURNS.to_numpy().copy(), 0
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    for fold in np.split(np.arange(120), 5):
        rest = values.copy()
        rest[fold] = np.nan
        model = hmvp.estimate_covariance(rest)
        weights = np.asarray(hmvp.min_variance(model).weights)
        precision = np.linalg.inv(model.to_dense())
        for row in values[fold] - np.nanmean(values, axis=0):
            gaps = np.isnan(row)
            spread = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            row[gaps] = -spread @ precision[np.ix_(gaps, ~gaps)] @ row[~gaps]
            total += (weights @ row) ** 2 + weights[gaps] @ spread @ weights[gaps]
    assert np.isclose(hmvp.forecast_volatility(values), np.sqrt(total / 119), 1e-8, 0)


def test_single_index_shrinkage_follows_its_paper():
    x = (RETURNS - RETURNS.mean()).to_numpy()[:, :5]
    periods, market = len(x), x.mean(axis=1)
    sample, with_market, variance = x.T @ x / periods, x.T @ market / periods, market.var()
    target, excess = np.outer(with_market, with_market) / variance, 0
    np.fill_diagonal(target, sample.diagonal())
    for i, j in zip(*np.nonzero(1 - np.eye(5)), strict=True):
        products = x[:, i] * x[:, j]
        slope = with_market[j] * x[:, i] + with_market[i] * x[:, j]
        slope = slope / variance - with_market[i] * with_market[j] * market / variance**2
        excess += products.var() - (slope * market * products).mean() + target[i, j] * sample[i, j]
    intensity = excess / ((target - sample) ** 2).sum() / periods
    assert 0 < intensity < 1
    assert np.allclose(single_index(x), sample + intensity * (target - sample), 1e-10, 0)


def paired(pairs, seed, assets=40):
    returns = np.random.default_rng(seed).normal(size=(250, assets + 1))
    for i, j in pairs:
        returns[:, j] = 0.7 * returns[:, i] + 0.7 * returns[:, j]
    return pd.DataFrame(returns[:, :-1] + returns[:, -1:]).add_prefix("S") / 100


def joined(placement, *assets):
    pair = sorted(placement.to_pandas()[list(assets)])
    return pair in placement.hierarchy.edges.tolist()


def test_a_placement_moves_only_where_the_evidence_has():
    before = hmvp.place_assets(paired([(0, 1), (2, 3)], 0))
    same = hmvp.place_assets(paired([(0, 1), (2, 3)], 1), previous=before)
    assert np.array_equal(same.nodes, before.nodes)
    assert not joined(before, "S4", "S5")
    after = hmvp.place_assets(paired([(0, 1), (2, 3), (4, 5)], 1), previous=before)
    assert all(joined(after, f"S{k}", f"S{k + 1}") for k in (0, 2, 4))
    assert (after.nodes != before.nodes).sum() <= 4


def test_assets_come_and_go():
    before = hmvp.place_assets(paired([(0, 1)], 0))
    later = paired([(0, 1), (2, 40)], 1, 41).drop(columns="S9").iloc[:, ::-1]
    after = hmvp.place_assets(later, previous=before)
    assert joined(after, "S2", "S40")
    assert (after.to_pandas() - before.to_pandas()).dropna().ne(0).sum() <= 2
    grown = hmvp.place_assets(paired([(0, 1)], 1, 50), previous=before)
    assert grown.hierarchy.level == before.hierarchy.level + 1
    assert joined(grown, "S0", "S1")
    assert len(set(grown.nodes)) == 50
    with pytest.raises(hmvp.InputError, match="none of these assets"):
        hmvp.place_assets(later.add_prefix("x"), previous=before)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_hierarchy_lies_inside_the_higher_ones(family):
    small, large = hmvp.Hierarchy(family, 1), hmvp.Hierarchy(family, 3)
    edges = np.sort(first_copy(small, large)[small.edges]).tolist()
    assert set(map(tuple, edges)) <= set(map(tuple, large.edges.tolist()))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_any_parameters_give_a_valid_covariance(dtype):
    rng, hierarchy, hubs = (
        np.random.default_rng(0),
        hmvp.Hierarchy("sierpinski", 1),
        hmvp.Pattern(*GRAPHS["hubs"]),
    )
    for kind, graph, n in (
        (hmvp.HierarchicalCovariance, hierarchy, 6),
        (hmvp.SparseCovariance, hubs, 60),
    ):
        for size in (0, 1, 1e30):
            a, b = (dtype(size * rng.normal(size=k)) for k in (n, graph.n_edges))
            dense = np.asarray((cov := kind.from_parameters(graph, a, b)).to_dense(), float)
            volatilities = np.sqrt(dense.diagonal())
            assert np.linalg.eigvalsh(dense / np.outer(volatilities, volatilities)).min() > 0.099
            assert hmvp.min_variance(cov).ok
    slope = jax.grad(lambda b: kind.from_parameters(graph, np.zeros(n), b).covariances.sum())
    assert np.allclose(slope(np.zeros(graph.n_edges)), 1)
