"""One portfolio from arrays, with a status in place of errors. Safe under any transformation."""

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.compilation import make_room_to_compile
from hmvp_jax.covariance import base
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.portfolio.constrained import solve_constrained
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.result import (
    Portfolio,
    ShadowPrices,
    Status,
    covariance_status,
    first_of,
    void_if_failed,
)


@jax.jit
def solve_portfolio(covariance: Covariance, mandate: Mandate) -> Portfolio:
    make_room_to_compile()
    if mandate.only_budget:
        return void_if_failed(_closed_form(covariance, mandate.budget))
    return void_if_failed(solve_constrained(covariance, mandate))


def _closed_form(covariance: Covariance, budget: Array) -> Portfolio:
    """Algorithm 6: w = x / 1ᵀx and variance = 1 / 1ᵀx, where Σ x = 1."""
    ones = jnp.ones(covariance.n_assets, covariance.dtype)
    if (excluded := covariance._excluded()) is not None:
        covariance, ones = covariance._restrict(~excluded, 0 * ones), jnp.where(excluded, 0, ones)
    factorisation = base.factorise(covariance)
    # In units of a variance, x and its derivatives stay within float32's range at any scale.
    scale = jax.lax.stop_gradient(jnp.abs(covariance.diagonal()[0]))
    solution = base.solve(factorisation, scale * ones)
    total = solution.sum()
    weights, variance = solution / total, scale / total
    status = first_of(
        (~jnp.isfinite(budget), Status.INVALID_INPUT),
        (~ones.any(), Status.INFEASIBLE),
        (jnp.array(True), covariance_status(factorisation, solution, scale * total)),
    )
    prices = ShadowPrices(budget=2 * budget * variance)
    return Portfolio(budget * weights, budget**2 * variance, status, prices)
