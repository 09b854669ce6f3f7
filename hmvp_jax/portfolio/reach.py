"""The range of expected returns that the constraints allow."""

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.solve import solve_portfolio

# Risk aversions in units of return per variance. Below some level, the optimum stops moving.
_APPETITES = (1e-2, 1e-4, 1e-6, 1e-8)


@jax.jit
def reachable_returns(covariance: Covariance, mandate: Mandate) -> Array:
    """The least and the greatest expected return: infinite if open, NaN if nothing is feasible.

    A linear program's optimum also solves the quadratic one for all small enough risk aversions,
    so the ordinary solver finds it.
    """
    covariance, mandate = jax.lax.stop_gradient((covariance, mandate))
    returns = mandate.expected_returns
    assert returns is not None
    mandate = mandate._replace(target_return=None, proportional_cost=None, quadratic_cost=None)
    spread = jnp.nanmax(returns) - jnp.nanmin(returns)
    unit = jnp.where(spread > 0, spread, 1) / jnp.median(covariance.diagonal())

    def best(sign: Array, appetite: Array) -> Array:
        seeking = mandate._replace(expected_returns=sign * returns, risk_aversion=appetite * unit)
        return dot(jnp.nan_to_num(returns), solve_portfolio(covariance, seeking).weights)

    signs, appetites = jnp.meshgrid(
        jnp.array([-1, 1], unit.dtype), jnp.array(_APPETITES, unit.dtype)
    )
    found = signs * jax.lax.map(lambda x: best(*x), (signs.ravel(), appetites.ravel())).reshape(
        signs.shape
    )
    extreme = jnp.nanmax(found, axis=0)
    still_growing = extreme - found[0] > 50 * (jnp.abs(found[0]) + spread)
    return signs[0] * jnp.where(still_growing & (spread > 0), jnp.inf, extreme)
