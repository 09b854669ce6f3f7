import doctest

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import capped_weights, dense_weights, random_matrix

import hmvp_jax as hmvp
from hmvp_jax.backend.compat import on_compile

torch = pytest.importorskip("torch", reason="needs the `torch` extra")
from hmvp_jax.torch import wrap  # noqa: E402

MATRIX = random_matrix(6, 0)
min_variance = wrap(hmvp.min_variance)


@pytest.fixture(autouse=True)
def default_precision():
    """A user of PyTorch has not touched JAX's settings."""
    with jax.enable_x64(False):
        yield


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.slow
def test_gradcheck_through_a_factor_model_with_costs():
    @wrap
    def rebalance(loadings, specific, means, cap):
        model = hmvp.FactorCovariance(loadings, specific)
        costs = {"previous": np.full(6, 1 / 6), "proportional_cost": 1e-3}
        portfolio = hmvp.mean_variance(
            model, means, risk_aversion=2.0, lower=0.0, upper=cap, **costs
        )
        return portfolio.weights, portfolio.variance

    rng = np.random.default_rng(0)
    given = rng.normal(0, 0.2, (6, 2)), rng.uniform(0.05, 0.1, 6), rng.normal(0, 0.05, 6), 0.3
    assert torch.autograd.gradcheck(rebalance, tuple(map(leaf, given)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
def test_results_and_gradients_keep_the_dtype(dtype):
    matrix = leaf(MATRIX, dtype)
    portfolio = min_variance(matrix)
    portfolio.variance.backward()
    assert portfolio.ok
    assert portfolio.weights.dtype == matrix.grad.dtype == dtype
    assert portfolio.weights.device == matrix.device
    weights, tolerance = (
        dense_weights(matrix.detach().double().numpy()),
        50 * torch.finfo(dtype).eps,
    )
    assert np.allclose(portfolio.weights.detach().double(), weights, atol=tolerance)
    assert np.allclose(matrix.grad.double(), np.outer(weights, weights), atol=tolerance)


def test_strided_tensors_and_new_values_compile_once():
    def solve(matrix, cap):
        weights = min_variance(matrix, lower=0.0, upper=cap).weights
        weights.sum().backward()  # Its gradient is a tensor with the stride 0.
        assert np.allclose(weights.detach(), capped_weights(MATRIX, cap), atol=1e-7)

    solve(leaf(MATRIX), 0.3)
    compiled = []
    with on_compile(lambda: compiled.append(1)):
        solve(leaf(MATRIX).T, 0.25)
        solve(leaf(np.kron(MATRIX, np.ones((2, 2))))[1::2, ::2], 0.2)
    assert not compiled


def test_a_failure_is_masked_by_its_fallback():
    scale = leaf(1.0)
    batch = wrap(hmvp.min_variance_batch)(torch.tensor(np.stack([MATRIX, -MATRIX])) * scale)
    weights = batch.weights_or(1 / 6)
    (weights.square().sum() + batch.variance[batch.ok].sum()).backward()
    assert batch.status.tolist() == [hmvp.Status.OK, hmvp.Status.NOT_POSITIVE_DEFINITE]
    assert np.allclose(weights.detach()[1], 1 / 6)
    assert scale.grad.item() == pytest.approx(batch.variance[0].item())


def test_models_and_tables_pass_between_wrapped_functions():
    returns = hmvp.simulate_market(6, 60).returns
    model = wrap(hmvp.estimate_covariance)(torch.tensor(returns.to_numpy()), placement="quick")
    with jax.enable_x64(True):
        labelled = hmvp.estimate_covariance(returns, placement="quick")
        expected = hmvp.min_variance(labelled).weights
    assert np.allclose(min_variance(model).weights, expected)

    mimic = wrap(lambda budget, index: hmvp.min_variance(labelled, budget=budget, benchmark=index))
    index = pd.Series(np.eye(6)[0], returns.columns[::-1])
    assert np.allclose(mimic(leaf(1.0), index).weights.detach(), np.eye(6)[5])
    index[:] = np.eye(6)[1]
    assert np.allclose(mimic(leaf(1.0), index).weights.detach(), np.eye(6)[4])


def test_memory_is_shared_and_so_guarded():
    values = torch.ones(64)
    assert hmvp.torch._as_array(values).unsafe_buffer_pointer() == values.data_ptr()
    matrix = leaf(MATRIX) * 1
    variance = min_variance(matrix).variance
    matrix += 1
    with pytest.raises(RuntimeError, match="inplace"):
        variance.backward()


def test_the_example_in_the_docstring():
    assert doctest.testmod(hmvp.torch) == (0, 5)


def test_a_second_derivative_is_refused():
    matrix = leaf(MATRIX)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(min_variance(matrix).variance, matrix, create_graph=True)
