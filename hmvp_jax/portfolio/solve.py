"""One portfolio from arrays, with a status in place of errors. Safe under any transformation."""

import jax
import jax.numpy as jnp

from hmvp_jax.backend.compat import make_room_to_compile, varying_like
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.inverse import invert
from hmvp_jax.portfolio.constrained import solve_constrained
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.solution import (
    ShadowPrices,
    Solution,
    Status,
    covariance_status,
    first_of,
    void_if_failed,
)


@jax.jit
def solve_portfolio(covariance: Covariance, mandate: Mandate) -> Solution:
    make_room_to_compile()
    covariance, mandate = varying_like((covariance, mandate), (covariance, mandate))
    solve = _closed_form if mandate.has_closed_form else solve_constrained
    return void_if_failed(solve(covariance, mandate), (covariance, mandate))


def _closed_form(covariance: Covariance, mandate: Mandate) -> Solution:
    """Algorithm 6: w = x / 1ᵀx and variance = 1 / 1ᵀx, where Σ x = 1."""
    budget, ones = mandate.budget, jnp.ones(covariance.n_assets, covariance.dtype)
    free = None if mandate.excluded is None else ~mandate.excluded
    inverse = invert(covariance, free)
    # In units of a variance, x and its derivatives stay within float32's range at any scale.
    scale = jax.lax.stop_gradient(jnp.abs(covariance.diagonal()[0]))
    solution = inverse.multiply(scale * ones)
    total = solution.sum()
    weights, variance = solution / total, scale / total
    status = first_of(
        (~jnp.isfinite(budget), Status.INVALID_INPUT),
        (jnp.array(False) if free is None else ~free.any(), Status.INFEASIBLE),
        (jnp.array(True), covariance_status(covariance, inverse.margin, solution, scale * total)),
    )
    prices = ShadowPrices(budget=2 * budget * variance)
    return Solution(budget * weights, budget**2 * variance, status, prices)
