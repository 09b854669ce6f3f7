import jax
import numpy as np
import pytest
from oracles import dense_weights, finite_difference, random_covariance, relative_error

import hmvp_jax as hmvp

COSTS = {"previous": np.full(15, 1 / 15), "proportional_cost": 0.05, "quadratic_cost": 1.0}


@pytest.mark.parametrize("constraints", [{}, {"lower": 0.0} | COSTS], ids=["free", "costs"])
@pytest.mark.slow
def test_every_coordinate_agrees_with_finite_differences(constraints):
    covariance, matrix = random_covariance(2, factors=3)
    result, rng = hmvp.sensitivity(covariance, **constraints), np.random.default_rng(0)
    loadings, volatilities = np.asarray(covariance.loadings), np.sqrt(matrix.diagonal())

    def on_edges(values):
        upper = np.zeros((15, 15))
        upper[*covariance.residual.hierarchy.edges.T] = values
        return upper + upper.T

    moved = {
        "variances": lambda x: matrix + np.diag(x),
        "covariances": lambda x: matrix + on_edges(x),
        "correlations": lambda x: matrix + on_edges(x) * np.outer(volatilities, volatilities),
        "volatilities": lambda x: matrix * np.outer(1 + x / volatilities, 1 + x / volatilities),
        "loadings": lambda x: matrix + x @ loadings.T + loadings @ x.T,
    }
    for name, move in moved.items():
        direction = rng.normal(size=getattr(result, name).shape)
        expected = finite_difference(
            lambda x, move=move: hmvp.min_variance(move(x), **constraints).variance, 0, direction
        )
        assert float((getattr(result, name) * direction).sum()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_response_to_a_shock_and_stress_scenarios():
    _, matrix = random_covariance(2, factors=3)
    _, shock = random_covariance(2, seed=5)
    expected = finite_difference(dense_weights, matrix, shock)
    assert relative_error(hmvp.weight_response(matrix, shock), expected) < 1e-6

    sizes = np.array([1e-3, 1e-2, -10]).reshape(3, 1, 1)
    test = hmvp.stress_test(matrix, matrix + sizes * shock, lower=0.0)
    assert test.resolved.ok.tolist() == [True, True, False]
    weight_errors = np.abs(test.first_order_weights - test.resolved.weights).max(axis=1)
    for errors in (weight_errors, np.abs(test.first_order_variance - test.resolved.variance)):
        assert float(errors[1] / errors[0]) == pytest.approx(100, rel=0.05)


def test_shares_are_those_of_theorem_3_4():
    covariance, matrix = random_covariance(2)
    parts = hmvp.decompose_variance(covariance)
    square = float(parts.portfolio.variance) ** 2
    for cluster, share in enumerate(parts.by_cluster[2]):
        interior = np.ix_(*[range(6 + cluster, 15, 3)] * 2)
        assert float(share) == pytest.approx(square * np.linalg.inv(matrix[interior]).sum())
    root, gamma = covariance.reductions()[0]
    assert np.isclose(parts.by_level[0], square * gamma @ np.linalg.solve(root.to_dense(), gamma))
    assert np.isclose(parts.by_level.sum(), parts.portfolio.variance, rtol=1e-12)


@pytest.mark.slow
def test_shares_with_factors_bounds_and_spare_nodes():
    covariance = hmvp.estimate_covariance(hmvp.simulate_market(12, 120).returns)
    parts = hmvp.decompose_variance(covariance, lower=0.01)
    w, variance = np.asarray(parts.portfolio.weights), float(parts.portfolio.variance)
    assert (w == 0.01).any()
    for split in (
        parts.by_level,
        np.concatenate(parts.by_cluster),
        parts.by_asset,
        parts.by_factor,
    ):
        assert float(split.sum()) == pytest.approx(variance, rel=1e-12)
    assert np.allclose(parts.by_factor[:-1], (w @ covariance.loadings) ** 2, atol=0)

    # Levels 0 and 1 hold the junctions' residual risk, once hedged with the interior nodes.
    residual, junctions = np.asarray(covariance.residual.to_dense()), covariance.residual.nodes < 6
    exposure = w[junctions] @ np.linalg.inv(np.linalg.inv(residual)[np.ix_(junctions, junctions)])
    assert float(parts.by_level[:2].sum()) == pytest.approx(exposure @ w[junctions], rel=1e-10)

    result = hmvp.sensitivity(covariance, lower=0.01)
    assert 0 <= result.pairs.min() < result.pairs.max() < 12
    assert np.allclose(result.covariances, 2 * w[result.pairs].prod(axis=1))


def test_sensitivities_work_under_transformations():
    _, matrix = random_covariance(1)
    batch = np.stack([matrix, 2 * matrix])
    results = jax.jit(jax.vmap(hmvp.sensitivity))(batch)
    assert np.allclose(results.variances, dense_weights(matrix) ** 2)
