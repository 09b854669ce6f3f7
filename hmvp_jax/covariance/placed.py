"""A hierarchical covariance seen in the caller's asset order, with spare nodes hidden."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.hierarchical import HierarchicalCovariance, HierarchicalFactors
from hmvp_jax.graphs.hierarchy import Hierarchy


def occupants(hierarchy: Hierarchy, nodes: Array) -> Array:
    """The asset on each node. A spare node holds the index one past the last asset."""
    assets = jnp.arange(len(nodes), dtype=nodes.dtype)
    return jnp.full(hierarchy.n_nodes, len(nodes), nodes.dtype).at[nodes].set(assets)


def on_nodes(values: Array, assets: Array, spare: float) -> Array:
    return values.at[assets].get(mode="fill", fill_value=spare)


class PlacedFactors(NamedTuple):
    graph: HierarchicalFactors
    nodes: Array
    assets: Array

    def solve(self, rhs: Array) -> Array:
        return self.graph.solve(on_nodes(rhs, self.assets, 0))[self.nodes]

    def pivots(self) -> Array:
        return self.graph.pivots()[self.nodes]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PlacedCovariance(Covariance):
    """A variance per asset and a covariance per edge, with asset i on node ``nodes[i]``.

    The placement is data, not structure, so a new one of the same size does not recompile.
    Spare nodes are inert: their edges count as zero.
    """

    hierarchy: Hierarchy = field(metadata={"static": True})
    variances: Array
    covariances: Array
    nodes: Array

    def _pairs(self) -> Array:
        return occupants(self.hierarchy, self.nodes)[self.hierarchy.edges]

    def _graph(self) -> HierarchicalCovariance:
        variances = on_nodes(self.variances, occupants(self.hierarchy, self.nodes), 1)
        return HierarchicalCovariance(self.hierarchy, variances, self._occupied_edges())

    def _occupied_edges(self) -> Array:
        return jnp.where((self._pairs() < self.n_assets).all(axis=1), self.covariances, 0)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.variances.shape

    def diagonal(self) -> Array:
        return self.variances

    def _multiply(self, vector: Array) -> Array:
        assets = occupants(self.hierarchy, self.nodes)
        return self._graph()._multiply(on_nodes(vector, assets, 0))[self.nodes]

    def _decompose(self) -> PlacedFactors:
        assets = occupants(self.hierarchy, self.nodes)
        return PlacedFactors(self._graph()._decompose(), self.nodes, assets)

    def _logdet(self) -> Array:
        return self._graph()._logdet()

    def _assemble(self) -> Array:
        i, j = self._pairs().T
        matrix = jnp.diag(self.variances).at[i, j].set(self.covariances, mode="drop")
        return matrix.at[j, i].set(self.covariances, mode="drop")

    def _restrict(self, free: Array, shift: Array) -> Self:
        kept = jnp.where(on_nodes(free, self._pairs(), False).all(axis=1), self.covariances, 0)
        return type(self)(self.hierarchy, self.variances + shift, kept, self.nodes)

    def _shares(self, weights: Array) -> list[Array]:
        return self._graph()._shares(on_nodes(weights, occupants(self.hierarchy, self.nodes), 0))

    def _place(self, asset: int) -> tuple[Any, str]:
        together, place = self._graph()._place(int(self.nodes[asset]))
        return np.flatnonzero(np.isin(self.nodes, together)), place
