"""How the minimum-variance portfolio responds to its covariance."""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hmvp_jax.arrays import dot, is_concrete
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.dense import as_covariance
from hmvp_jax.errors import InputError
from hmvp_jax.labels import positions
from hmvp_jax.portfolio.batch import as_batch, solve_batch
from hmvp_jax.portfolio.mandate import Constraints, Mandate, build_mandate
from hmvp_jax.portfolio.optimise import min_variance
from hmvp_jax.portfolio.result import Portfolio
from hmvp_jax.portfolio.solve import solve_portfolio


class Sensitivity(NamedTuple):
    """Derivatives of the optimal portfolio's variance, with the weights re-optimised.

    Attributes:
        variances: In each asset's variance, with the covariances fixed.
        covariances: In the covariance of each of ``pairs``, moving both symmetric entries.
        loadings: In each loading; None without factors.
        volatilities: In each asset's total volatility, with all correlations fixed.
        correlations: In the correlation of each of ``pairs``, with the volatilities fixed.
        pairs: The assets on each edge; for a plain matrix, all pairs.
    """

    variances: Array
    covariances: Array
    loadings: Array | None
    volatilities: Array
    correlations: Array
    pairs: Array
    portfolio: Portfolio


class StressTest(NamedTuple):
    """The portfolio now, and in each scenario: to first order, and solved again."""

    base: Portfolio
    first_order_weights: Array
    first_order_variance: Array
    resolved: Portfolio


def sensitivity(
    covariance: Covariance | ArrayLike, **constraints: Unpack[Constraints]
) -> Sensitivity:
    """The gradient of the minimum variance in every entry of the covariance, in O(n).

    Under a transformation, an estimated covariance's ``pairs`` keep a row for every edge, and
    edges with no pair of assets hold -1 and sensitivity 0.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> print(np.round(hmvp.sensitivity(np.eye(2)).covariances, 2))
        [0.5]
    """
    cov = as_covariance(covariance)
    result = _sensitivity(cov, build_mandate(cov, **constraints), min_variance(cov, **constraints))
    if not is_concrete(result):
        return result
    real = result.pairs[:, 0] >= 0
    kept = {name: getattr(result, name)[real] for name in ("covariances", "correlations", "pairs")}
    return result._replace(**kept)


def weight_response(
    covariance: Covariance | ArrayLike,
    shock: Covariance | ArrayLike,
    **constraints: Unpack[Constraints],
) -> Array:
    """The first-order change in the weights when ``shock`` is added to the covariance.

    The shock is a symmetric matrix, or any covariance type; it need not be positive definite.
    """
    cov, change = as_covariance(covariance), as_covariance(shock)
    weights = min_variance(cov, **constraints).weights
    return _respond(cov, build_mandate(cov, **constraints), _times(change, cov, weights))


def stress_test(
    covariance: Covariance | ArrayLike, scenarios: Any, **constraints: Unpack[Constraints]
) -> StressTest:
    """First-order and re-solved portfolios for a batch of stressed covariances.

    ``scenarios`` is anything that ``min_variance_batch`` takes. A bad one flags only itself.
    """
    cov, batch = as_covariance(covariance), as_batch(scenarios)
    base, mandate = min_variance(cov, **constraints), build_mandate(cov, **constraints)
    marginal = cov.matvec(base.weights)
    pushes = jax.vmap(lambda scenario: _times(scenario, cov, base.weights) - marginal)(batch)
    moves = jax.vmap(_respond, (None, None, 0))(cov, mandate, pushes)
    variance = base.variance + dot(pushes, base.weights) + 2 * dot(moves, marginal)
    resolved = solve_batch(batch, jax.tree.map(lambda x: x.astype(batch.dtype), mandate))
    return StressTest(base, base.weights + moves, variance, resolved)


def _times(other: Covariance, covariance: Covariance, weights: Array) -> Array:
    if other.n_assets != covariance.n_assets:
        raise InputError(f"Expected {covariance.n_assets} assets, not {other.n_assets}.")
    if other.labels is None or covariance.labels is None:
        return other.matvec(weights).astype(weights.dtype)
    order = jnp.array(positions("The shock", other.labels, covariance.labels))
    return other.matvec(weights[jnp.argsort(order)])[order].astype(weights.dtype)


@jax.jit
def _respond(covariance: Covariance, mandate: Mandate, push: Array) -> Array:
    """dw for a change with dΣ w = push. The optimiser feels it as an expected return of -2 push."""

    def weights(returns: Array) -> Array:
        seeking = mandate._replace(expected_returns=returns, risk_aversion=jnp.array(2, push.dtype))
        return solve_portfolio(covariance, seeking).weights

    return jax.jvp(weights, (jnp.zeros_like(push),), (-2 * push,))[1]


# The variance moves by wᵀ dΣ w + 2 (Σw)ᵀ dw. The map from dΣ w to dw is symmetric, so with r its
# value at Σw, the gradient is G = (u wᵀ + w uᵀ) / 2 for u = w + 2r. Without trading costs the
# variance is itself what is minimised, so r = 0 and G = w wᵀ, whatever the constraints.
@jax.jit
def _sensitivity(covariance: Covariance, mandate: Mandate, portfolio: Portfolio) -> Sensitivity:
    u = w = portfolio.weights
    if mandate.previous is not None:
        u = w + 2 * _respond(covariance, mandate, covariance.matvec(w))
    pairs = covariance._pairs()
    real = (pairs < covariance.n_assets).all(axis=1)
    i, j = jnp.where(real[:, None], pairs, 0).T
    covariances = jnp.where(real, u[i] * w[j] + w[i] * u[j], 0)
    volatility, b = jnp.sqrt(covariance.diagonal()), covariance._loadings()
    return Sensitivity(
        variances=u * w,
        covariances=covariances,
        loadings=None if b is None else jnp.outer(u, dot(w, b)) + jnp.outer(w, dot(u, b)),
        volatilities=(u * covariance.matvec(w) + w * covariance.matvec(u)) / volatility,
        correlations=covariances * volatility[i] * volatility[j],
        pairs=jnp.where(real[:, None], pairs, -1),
        portfolio=portfolio,
    )
