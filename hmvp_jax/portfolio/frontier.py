"""The efficient frontier as one batched solve."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hmvp_jax.arrays import as_floats, check_shape, dot
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.dense import as_covariance
from hmvp_jax.errors import InputError
from hmvp_jax.portfolio.batch import solve_batch
from hmvp_jax.portfolio.mandate import Constraints, Mandate, build_mandate
from hmvp_jax.portfolio.optimise import min_variance
from hmvp_jax.portfolio.reach import reachable_returns
from hmvp_jax.portfolio.result import Portfolio


def efficient_frontier(
    covariance: Covariance | ArrayLike,
    expected_returns: Any,
    target_returns: ArrayLike | None = None,
    *,
    points: int = 50,
    **constraints: Unpack[Constraints],
) -> Portfolio:
    """``mean_variance`` for many target returns. An unreachable one flags only itself.

    By default, ``points`` targets run from the minimum-variance portfolio's return to the
    highest reachable one, or to the best asset's if there is no highest.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> frontier = hmvp.efficient_frontier(np.eye(2), [0.01, 0.03], points=3, lower=0.0)
        >>> print(np.round(frontier.variance, 3))
        [0.5   0.625 1.   ]
    """
    cov = as_covariance(covariance)
    mandate = build_mandate(
        cov, expected_returns=expected_returns, target_return=0.0, **constraints
    )
    # Also raises for what would be wrong at every target, such as a bad covariance.
    safest = min_variance(cov, **constraints)
    if target_returns is None:
        if points < 1:
            raise InputError(f"The frontier needs at least one point, not {points}.")
        target_returns = _span(cov, mandate, safest.weights, points)
    (targets,) = as_floats(target_returns)
    check_shape("target_returns", targets, (None,), "one axis")
    return solve_batch(cov, mandate._replace(target_return=targets.astype(cov.dtype)))


def _span(covariance: Covariance, mandate: Mandate, safest: Array, points: int) -> Array:
    assert mandate.expected_returns is not None
    returns = jnp.nan_to_num(mandate.expected_returns)
    first, highest = dot(returns, safest), reachable_returns(covariance, mandate)[1]
    open_end = jnp.maximum(returns.max() * mandate.budget, first + returns.std())
    last = jnp.where(jnp.isinf(highest), open_end, highest)
    span: Array = jax.lax.stop_gradient(jnp.linspace(first, last, points, dtype=returns.dtype))
    return span
