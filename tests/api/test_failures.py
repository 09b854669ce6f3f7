from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import random_covariance

import hmvp_jax as hmvp
from hmvp_jax import Status


def spoiled(field, index, value):
    covariance, _ = random_covariance(2)
    return replace(covariance, **{field: getattr(covariance, field).at[index].set(value)})


def rank_deficient():
    returns = np.random.default_rng(0).normal(size=(30, 30))
    return np.cov(returns.T)


def laplacian():
    hierarchy = hmvp.Hierarchy("sierpinski", 2)
    degrees = np.bincount(hierarchy.edges.ravel())
    return hmvp.HierarchicalCovariance.from_entries(hierarchy, degrees / 3, np.full(27, -1 / 3))


BAD_COVARIANCES = {
    "indefinite at assets 6, 9, 12 .level 2, cluster 0": lambda: spoiled("covariances", 21, 50.0),
    "zero or negative for asset 4": lambda: spoiled("variances", 4, -1.0),
    "zero or negative for asset 9": lambda: spoiled("variances", 9, 0.0),
    "NaN or infinite entries for asset 7": lambda: spoiled("variances", 7, np.nan),
    "NaN or infinite entries for asset 8": lambda: spoiled("variances", 8, np.inf),
    "NaN or infinite entries for assets 0, 6": lambda: spoiled("covariances", 0, np.inf),
    "singular in float64 at assets 0, 1, 2": laplacian,
    "indefinite at assets 0, 1": lambda: np.array([[1, 2], [2, 1.0]]),
    "singular in float64 at assets 0, 2": lambda: np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1.0]]),
    "singular": rank_deficient,
    "not symmetric.*assets 0, 1": lambda: np.array([[1, 0.2], [0.3, 1]]),
    "NaN or infinite entry for assets 0, 1": lambda: np.array([[1, np.nan], [0, 1]]),
    "loadings for asset 1": lambda: hmvp.FactorCovariance([[1], [np.nan]], np.eye(2)),
    "valid residual.*indefinite": lambda: hmvp.FactorCovariance([[3], [-3]], [[1, 2], [2, 1]]),
}


@pytest.mark.parametrize(("message", "build"), BAD_COVARIANCES.items())
@pytest.mark.core
def test_a_bad_covariance_raises_or_flags(message, build):
    with pytest.raises(hmvp.NotPositiveDefiniteError, match=message):
        hmvp.min_variance(build())
    portfolio = jax.jit(hmvp.min_variance)(build())
    assert portfolio.status == Status.NOT_POSITIVE_DEFINITE
    assert np.isnan(portfolio.weights).all()
    assert np.isnan(portfolio.variance)


def test_solve_and_logdet_fail_in_the_same_way():
    bad = spoiled("covariances", 21, 50.0)
    for method in (lambda cov: cov.solve(np.ones(15)), lambda cov: cov.logdet()):
        with pytest.raises(hmvp.NotPositiveDefiniteError):
            method(bad)
        assert np.isnan(jax.jit(method)(bad)).all()


def test_errors_use_labels():
    matrix = pd.DataFrame([[1, 2], [2, 1.0]], index=["KO", "PEP"], columns=["KO", "PEP"])
    with pytest.raises(ValueError, match="assets KO, PEP"):
        hmvp.min_variance(matrix)


def test_asymmetry_from_rounding_is_accepted():
    assert hmvp.min_variance([[1, 0.333333], [1 / 3, 1]]).ok


@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 1e-12), (np.float32, 1e-4)])
@pytest.mark.core
def test_near_perfect_correlation_warns(dtype, gap):
    with pytest.warns(hmvp.HmvpWarning, match="ill-conditioned"):
        portfolio = hmvp.min_variance(np.array([[1, 1 - gap], [1 - gap, 1]], dtype))
    assert portfolio.status == Status.ILL_CONDITIONED
    assert not portfolio.ok


@pytest.mark.core
def test_a_bad_pivot_is_found_at_every_position():
    def status(variances):
        covariance = hmvp.SparseCovariance.from_entries(hmvp.Pattern(70, []), variances, [])
        return hmvp.min_variance(covariance).status

    assert (jax.jit(jax.vmap(status))(1 - 2 * np.eye(70)) == Status.NOT_POSITIVE_DEFINITE).all()


@pytest.mark.core
def test_ill_conditioning_is_found_though_no_pivot_is_small():
    root = 2 * np.eye(20) - np.tri(20)  # Every pivot is 1.
    assert np.linalg.cond(root @ root.T) > 1e12
    assert jax.jit(hmvp.min_variance)(root @ root.T).status == Status.ILL_CONDITIONED


@pytest.mark.core
def test_a_failure_has_nan_gradients_unless_it_is_masked():
    bad = spoiled("covariances", 21, 50.0)

    def masked(covariance):
        portfolio = hmvp.min_variance(covariance)
        return jnp.where(portfolio.ok, portfolio.variance, 0)

    assert np.isnan(jax.grad(lambda cov: hmvp.min_variance(cov).variance)(bad).variances).all()
    assert not jax.grad(masked)(bad).variances.any()


def test_from_dense_refuses_entries_off_the_graph():
    covariance, matrix = random_covariance(2)
    matrix[0, 1] = matrix[1, 0] = 1e-9

    def solve(matrix):
        return hmvp.min_variance(type(covariance).from_dense(covariance.hierarchy, matrix))

    with pytest.raises(hmvp.InputError, match=r"off the graph.*assets 0, 1"):
        solve(matrix)
    assert not jax.jit(solve)(matrix).ok


def test_shape_mistakes_raise_even_while_tracing():
    covariance, matrix = random_covariance(2)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), covariance)
    mistakes = {
        "one per edge": lambda: covariance.from_entries(covariance.hierarchy, np.ones(15), [1.0]),
        "a row per asset": lambda: hmvp.FactorCovariance(np.ones((2, 15)), covariance),
        "each of 15 assets": lambda: covariance.solve(np.ones(14)),
        "as many rows": lambda: hmvp.min_variance(matrix[1:]),
        "real numbers": lambda: hmvp.min_variance(matrix + 0j),
        "min_variance_batch": lambda: hmvp.min_variance(batch),
        "one batch axis": lambda: hmvp.min_variance_batch(covariance),
        "`upper` has shape": lambda: hmvp.min_variance(covariance, upper=np.ones(3)),
        "need `previous`": lambda: hmvp.min_variance(covariance, quadratic_cost=1.0),
        "exactly one of": lambda: hmvp.mean_variance(covariance, np.ones(15)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(hmvp.InputError, match=message):
            jax.jit(mistake)()


def test_a_huge_dense_matrix_is_refused():
    hierarchy = hmvp.Hierarchy("sierpinski", 10)
    entries = np.ones(hierarchy.n_nodes), np.zeros(hierarchy.n_edges)
    with pytest.raises(hmvp.InputError, match="limit"):
        hmvp.HierarchicalCovariance.from_entries(hierarchy, *entries).to_dense()
