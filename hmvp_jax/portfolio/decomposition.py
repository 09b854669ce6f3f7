"""Where the portfolio's variance comes from."""

from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.dense import as_covariance
from hmvp_jax.portfolio.mandate import Constraints
from hmvp_jax.portfolio.optimise import min_variance
from hmvp_jax.portfolio.result import Portfolio


class Decomposition(NamedTuple):
    """Four ways to split the variance. Each sums to it.

    Attributes:
        by_level: From level 0 up; a factor model adds a last entry for all its factors.
        by_cluster: An array for each entry of ``by_level``, with an entry per cluster or factor.
        by_asset: wᵢ (Σw)ᵢ, which is negative for a hedge.
        by_factor: Each factor's squared exposure, then the residual's variance.
    """

    by_level: Array
    by_cluster: list[Array]
    by_asset: Array
    by_factor: Array
    portfolio: Portfolio


def decompose_variance(
    covariance: Covariance | ArrayLike, **constraints: Unpack[Constraints]
) -> Decomposition:
    """Split the minimum-variance portfolio's variance by level, cluster, asset and factor.

    Levels 0 to l hold the risk that the positions on those levels would have if the higher levels
    hedged them perfectly. With no factors or constraints these are the shares of Theorem 3.4.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> hierarchy = hmvp.Hierarchy("sierpinski", level=2)
        >>> cov = hmvp.HierarchicalCovariance.from_entries(hierarchy, np.ones(15), np.zeros(27))
        >>> parts = hmvp.decompose_variance(cov)
        >>> print(np.round(parts.by_level / parts.portfolio.variance, 2))
        [0.2 0.2 0.6]
    """
    cov = as_covariance(covariance)
    return decompose(cov, min_variance(cov, **constraints))


@jax.jit
def decompose(covariance: Covariance, portfolio: Portfolio) -> Decomposition:
    weights = portfolio.weights
    by_cluster = covariance._shares(weights)
    by_level = jnp.stack([shares.sum() for shares in by_cluster])
    if covariance._loadings() is None:
        by_factor = by_level.sum(keepdims=True)
    else:
        by_factor = jnp.append(by_cluster[-1], by_level[:-1].sum())
    by_asset = weights * covariance.matvec(weights)
    return Decomposition(by_level, by_cluster, by_asset, by_factor, portfolio)
