import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import random_covariance, relative_error

import hmvp_jax as hmvp


def weights(covariance):
    return hmvp.min_variance(covariance).weights


def dense_weights(covariance):
    solution = jnp.linalg.solve(covariance.to_dense(), jnp.ones(covariance.n_assets))
    return solution / solution.sum()


@pytest.mark.parametrize("factors", [None, 2])
@pytest.mark.slow
def test_derivatives_to_second_order(factors):
    covariance, _ = random_covariance(2, factors=factors)
    leaves, structure = jax.tree.flatten(covariance)

    def results(*leaves):
        cov = structure.unflatten(map(jnp.asarray, leaves))
        return hmvp.min_variance(cov)[:2]

    check_grads(results, leaves, order=2, eps=1e-5)


@pytest.mark.slow
def test_gradients_of_logdet_and_solve():
    covariance, _ = random_covariance(2, factors=2)
    rhs = jnp.arange(15.0)
    ours = jax.jit(jax.grad(lambda cov, b: cov.logdet() + cov.solve(b)[3], (0, 1)))

    def dense(cov, b):
        return jnp.linalg.slogdet(cov.to_dense())[1] + jnp.linalg.solve(cov.to_dense(), b)[3]

    expected = jax.grad(dense, (0, 1))(covariance, rhs)
    errors = jax.tree.map(relative_error, ours(covariance, rhs), expected)
    assert max(jax.tree.leaves(errors)) < 1e-10


@pytest.mark.core
def test_the_gradient_of_the_variance_is_the_outer_product_of_the_weights():
    covariance, matrix = random_covariance(3)
    w = np.asarray(weights(covariance))
    gradient = jax.grad(lambda cov: hmvp.min_variance(cov).variance)
    i, j = covariance.hierarchy.edges.T
    assert relative_error(gradient(matrix), np.outer(w, w)) < 1e-10
    assert relative_error(gradient(covariance).variances, w**2) < 1e-10
    assert relative_error(gradient(covariance).covariances, 2 * w[i] * w[j]) < 1e-10


NESTINGS = {
    "vmap of grad": lambda f: jax.vmap(jax.grad(f)),
    "grad of vmap of jit": lambda f: jax.grad(lambda x: jax.vmap(jax.jit(f))(x).sum()),
    "jit of vmap of hessian": lambda f: jax.jit(jax.vmap(jax.hessian(f))),
    "vmap of vmap": lambda f: lambda x: jax.vmap(jax.vmap(f))(jnp.stack([x, 1.1 * x, x])),
    "jacfwd of vmap": lambda f: jax.jacfwd(jax.vmap(f)),
}


@pytest.mark.parametrize("varied", ["variances", "covariances"])
@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
@pytest.mark.slowest
def test_transformations_nest_in_any_order(nest, varied):
    covariance, _ = random_covariance(2)
    entries = {"variances": covariance.variances, "covariances": covariance.covariances}

    def loss(solver):
        def of(values):
            cov = covariance.from_entries(covariance.hierarchy, **entries | {varied: values})
            return (solver(cov) ** 3).sum()

        return of

    batch = jnp.stack([entries[varied], 1.05 * entries[varied]])
    assert relative_error(nest(loss(weights))(batch), nest(loss(dense_weights))(batch)) < 1e-9


def test_a_gradient_reuses_the_factors():
    covariance, _ = random_covariance(3)

    def loops(function):
        return jax.jit(function).lower(covariance).compile().as_text().count(" while(")

    # One loop factorises and two solve; the gradient adds one solve.
    assert loops(weights) == 3
    assert loops(jax.grad(lambda cov: weights(cov)[0])) == 5
