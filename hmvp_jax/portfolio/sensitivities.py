"""How an optimal portfolio responds to its covariance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.covariance import entries
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.portfolio.mandate import TERMS, Mandate, Role
from hmvp_jax.portfolio.solution import Solution
from hmvp_jax.portfolio.solve import solve_portfolio


class Slopes(NamedTuple):
    variances: Array
    covariances: Array
    loadings: Array | None
    volatilities: Array
    correlations: Array
    pairs: Array
    portfolio: Solution


class Stress(NamedTuple):
    base: Solution
    first_order_weights: Array
    first_order_variance: Array
    resolved: Solution


@jax.jit
def respond(covariance: Covariance, mandate: Mandate, push: Array) -> Array:
    """dw for a change with dΣ w = push."""

    def weights(push: Array) -> Array:
        return solve_portfolio(covariance, mandate.replace(push=push)).weights

    return jax.jvp(weights, (jnp.zeros_like(push),), (push,))[1]


def _with_limits_on(covariance: FactorModel, mandate: Mandate, loadings: Array) -> Solution:
    """With the bands on exposures to these loadings, since moving them moves the limits too."""
    moved = FactorModel(loadings, covariance.residual, covariance.factor_covariance)
    return solve_portfolio(covariance, mandate.written_out(moved))


@jax.jit
def first_order(
    covariance: Covariance, mandate: Mandate, base: Solution, scenarios: Covariance
) -> tuple[Array, Array]:
    """The weights and the variance in each of a batch of scenarios, to first order."""
    marginal = covariance.multiply(at_risk := mandate.at_risk(base.weights))
    stressed = jax.vmap(lambda scenario: scenario.multiply(at_risk))(scenarios)
    pushes = stressed.astype(marginal.dtype) - marginal[None]
    moves = jax.vmap(respond, (None, None, 0))(covariance, mandate, pushes)
    if mandate.row_mix is not None and isinstance(scenarios, FactorModel):
        assert isinstance(covariance, FactorModel)
        start, ends = covariance.loadings, scenarios.loadings.astype(covariance.dtype)
        solve = partial(_with_limits_on, covariance, mandate)
        moves += jax.vmap(
            lambda end: jax.jvp(lambda b: solve(b).weights, (start,), (end - start,))[1]
        )(ends)
    change = dot(pushes, at_risk) + 2 * dot(moves, marginal)
    return base.weights[None] + moves, base.variance + change


# The variance moves by wᵀ dΣ w, and through the weights by rᵀ dΣ w, where r is its gradient in the
# push dΣ w. So the gradient in Σ is G = (u wᵀ + w uᵀ) / 2 for u = w + r. If the variance is itself
# what is minimised, r = 0 and G = w wᵀ, whatever the constraints.
@jax.jit
def slopes(covariance: Covariance, mandate: Mandate, portfolio: Solution) -> Slopes:
    def variance(push: Array) -> Array:
        return solve_portfolio(covariance, mandate.replace(push=push)).variance

    u = w = mandate.at_risk(portfolio.weights)
    if any(TERMS[name].role == Role.OBJECTIVE for name in mandate.given()):
        u = w + jax.grad(variance)(jnp.zeros_like(w))
    pairs = entries.pairs(covariance)
    real = (pairs < covariance.n_assets).all(axis=1)
    i, j = jnp.where(real[:, None], pairs, 0).T
    covariances = jnp.where(real, u[i] * w[j] + w[i] * u[j], 0)
    volatility, loadings = jnp.sqrt(covariance.diagonal()), None
    if isinstance(covariance, FactorModel):
        on_w, on_u = covariance.covary(dot(jnp.stack([w, u]), covariance.loadings))
        loadings = jnp.outer(u, on_w) + jnp.outer(w, on_u)
        if mandate.row_mix is not None:
            solve = partial(_with_limits_on, covariance, mandate)
            loadings += jax.grad(lambda b: solve(b).variance)(covariance.loadings)
    return Slopes(
        variances=u * w,
        covariances=covariances,
        loadings=loadings,
        volatilities=(u * covariance.multiply(w) + w * covariance.multiply(u)) / volatility,
        correlations=covariances * volatility[i] * volatility[j],
        pairs=jnp.where(real[:, None], pairs, -1),
        portfolio=portfolio,
    )
