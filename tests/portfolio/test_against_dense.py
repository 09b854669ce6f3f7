"""Every covariance type against dense algebra, on whichever device and branches are in use."""

import json
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import (
    GRAPHS,
    capped_weights,
    dense_weights,
    random_covariance,
    random_matrix,
    random_sparse,
    relative_error,
)
from typer.testing import CliRunner

import hmvp_jax as hmvp
from hmvp_jax.cli.main import app

pytestmark = pytest.mark.device
KINDS = ["dense", "hierarchical", "sparse", "vendor", "estimated", "pretrained"]
PRECISIONS = [(np.float64, 1e-10), (np.float32, 2e-4)]
SP500 = "universes/sp500_2015_2020_prices.csv.gz"


@cache
def covariance_of(kind):
    returns = hmvp.simulate_market(assets=12, periods=120).returns.to_numpy()
    match kind:
        case "dense":
            return jnp.asarray(random_matrix(12, 0))
        case "hierarchical":
            return random_covariance(2)[0]
        case "sparse":
            return random_sparse(*GRAPHS["core"])[0]
        case "vendor":
            rng = np.random.default_rng(0)
            parts = rng.normal(size=(12, 3)), rng.uniform(0.1, 0.3, 12)
            return hmvp.FactorCovariance(*parts, factor_covariance=random_matrix(3, 0))
        case "estimated":  # With every edge in play.
            return hmvp.estimate_covariance(returns, shrinkage=hmvp.Shrinkage(edge_threshold=0.0))
    return hmvp.estimate_covariance(returns, shrinkage="pretrained")


def on_floats(function, covariance):
    return jax.tree.map(lambda x: function(x) if x.dtype.kind == "f" else x, covariance)


def matrix_of(covariance):
    return covariance.to_dense() if hasattr(covariance, "to_dense") else covariance


def scaled_batch(covariance, dtype):
    """Five models in which each number is scaled apart, so that their weights differ."""

    def scaled(power):
        return on_floats(lambda x: (x * (1 + jnp.abs(x)) ** power).astype(dtype), covariance)

    batch = jax.vmap(scaled)(jnp.linspace(0, 0.5, 5))
    return batch, np.asarray(jax.vmap(matrix_of)(on_floats(lambda x: x.astype(float), batch)))


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_batches_with_and_without_bounds(kind, dtype, tolerance):
    batch, matrices = scaled_batch(covariance_of(kind), dtype)
    free = hmvp.min_variance_batch(batch, tile=2)
    assert free.weights.dtype == dtype
    assert relative_error(free.weights, [dense_weights(m) for m in matrices]) < tolerance
    cap = 1.5 / matrices.shape[1]
    capped = hmvp.min_variance_batch(batch, lower=0.0, upper=cap)
    assert relative_error(capped.weights, [capped_weights(m, cap) for m in matrices]) < tolerance
    assert free.ok.all()
    assert capped.ok.all()


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("bounded", [False, True], ids=["free", "capped"])
@pytest.mark.parametrize("kind", KINDS[:-1])
@pytest.mark.slowest
def test_gradients_of_a_batch(kind, bounded, dtype, tolerance):
    batch, matrices = scaled_batch(covariance_of(kind), dtype)
    cap = 1.5 / matrices.shape[1]
    bounds = {"lower": 0.0, "upper": cap} if bounded else {}
    optima = np.array([capped_weights(m, cap) if bounded else dense_weights(m) for m in matrices])
    pinned = bounded & ((optima == 0) | (optima == cap))

    def by_dense_solve(matrix, optimum, pinned):
        system = jnp.block(
            [[(matrix + matrix.T) / 2, jnp.ones((len(matrix), 1))], [jnp.ones(len(matrix)), 0]]
        )
        system = jnp.where(jnp.append(pinned, False)[:, None], jnp.eye(len(system)), system)
        return jnp.linalg.solve(system, jnp.append(jnp.where(pinned, optimum, 0), 1))[:-1]

    def ours(batch):
        return (hmvp.min_variance_batch(batch, tile=3, **bounds).weights ** 3).sum()

    def dense(batch):
        parts = jax.vmap(matrix_of)(batch), optima, pinned
        return (jax.lax.map(lambda part: by_dense_solve(*part), parts) ** 3).sum()

    actual = jax.jit(jax.grad(ours, allow_int=True))(batch)
    expected = jax.jit(jax.grad(dense, allow_int=True))(on_floats(lambda x: x.astype(float), batch))
    for slopes, reference in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        if slopes.dtype.kind == "f":
            assert relative_error(slopes, reference) < 10 * tolerance


@pytest.mark.parametrize("kind", ["vendor", "estimated"])
@pytest.mark.slow
def test_solves_and_the_determinant_with_its_gradient(kind):
    covariance = covariance_of(kind)
    matrix, columns = covariance.to_dense(), np.random.default_rng(0).normal(size=(12, 3))
    assert relative_error(covariance.solve(columns), np.linalg.solve(matrix, columns)) < 1e-10

    def scaled(scale):
        return on_floats(lambda x: scale * x, covariance)

    ours = jax.value_and_grad(lambda scale: scaled(scale).logdet())(1.0)
    dense = jax.value_and_grad(lambda scale: jnp.linalg.slogdet(scaled(scale).to_dense())[1])(1.0)
    np.testing.assert_allclose(ours, dense, rtol=1e-10)


@pytest.mark.parametrize("shrinkage", [None, "pretrained"])
@pytest.mark.slow
def test_an_estimated_model_leaves_out_its_excluded_assets(shrinkage):
    returns = hmvp.simulate_market(assets=12, periods=120).returns.to_numpy().copy()
    returns[:-5, 3] = np.nan
    with pytest.warns(hmvp.HmvpWarning, match="Weight 0"):
        model = hmvp.estimate_covariance(returns, shrinkage=shrinkage)
    rest = np.delete(np.delete(model.to_dense(), 3, axis=0), 3, axis=1)
    expected = np.insert(dense_weights(rest), 3, 0)
    assert relative_error(hmvp.min_variance(model).weights, expected) < 1e-10


@pytest.mark.filterwarnings("ignore::hmvp_jax.HmvpWarning")
@pytest.mark.slowest
def test_the_command_and_a_long_only_batch_on_real_prices(data):
    returns = hmvp.read_returns(data / SP500)
    models = [
        hmvp.estimate_covariance(returns[end - 252 : end]) for end in (400, 800, len(returns))
    ]
    matrices = [np.asarray(model.to_dense()) for model in models]

    result = CliRunner().invoke(app, ["allocate", str(data / SP500), "--window", "252", "--json"])
    weights = pd.Series(json.loads(result.stdout)["weights"])[returns.columns]
    assert relative_error(weights, dense_weights(matrices[-1])) < 1e-10
    batch = hmvp.min_variance_batch(models, lower=0.0, upper=0.05)
    assert relative_error(batch.weights, [capped_weights(m, 0.05) for m in matrices]) < 1e-10
