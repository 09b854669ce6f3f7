"""Any covariance entry by entry."""

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.covariance.dense import Dense
from hmvp_jax.covariance.edges import OnEdges
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.partial_hierarchy import Placed


@jax.jit
def assemble(covariance: Covariance) -> Array:
    """The (assets, assets) matrix."""
    match covariance:
        case FactorModel(loadings, residual):
            return assemble(residual) + dot(covariance.covary(loadings), loadings.T)
        case Dense(matrix):
            return matrix
        case OnEdges():
            edges, values = covariance.ties()
            return (
                jnp.diag(covariance.variances).at[edges.T, edges.T[::-1]].set(values, mode="drop")
            )
    return jnp.diag(covariance.diagonal())


def pairs(covariance: Covariance) -> Array:
    """The (pairs, 2) assets that have a covariance of their own. Padding is out of range."""
    match covariance:
        case FactorModel():
            return pairs(covariance.residual)
        case Dense():
            return jnp.column_stack(jnp.triu_indices(covariance.n_assets, 1))
        case Placed():
            return covariance.pairs()
        case OnEdges():
            return jnp.asarray(covariance.ties()[0])
    return jnp.zeros((0, 2), int)
