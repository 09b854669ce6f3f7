"""What all covariances on a graph share: a variance per asset and a covariance per edge."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import take
from hmvp_jax.covariance.interface import Covariance


class OnEdges(Covariance):
    variances: Array

    @abstractmethod
    def ties(self) -> tuple[Any, Array]:
        """The (edges, 2) pairs of assets, and their covariances. Padding is out of range."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variances.shape

    def diagonal(self) -> Array:
        return self.variances

    @jax.jit  # Traced once. A constant table that a derivative closed over would break shard_map.
    def multiply(self, vector: Array) -> Array:
        edges, covariances = self.ties()
        terms = covariances * take(vector, edges.T[::-1])
        product = jnp.asarray(self.variances * vector)
        return product.at[edges.T].add(terms, mode="drop", wrap_negative_indices=False)
