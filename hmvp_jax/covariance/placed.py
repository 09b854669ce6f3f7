"""A covariance of assets that are placed on some of a hierarchy's nodes."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.arrays import take
from hmvp_jax.compat import is_concrete
from hmvp_jax.covariance.hierarchical import Hierarchical
from hmvp_jax.covariance.sparse import Sparse
from hmvp_jax.graphs.hierarchy import Hierarchy
from hmvp_jax.graphs.placement import edge_pairs, occupants, plan_placement
from hmvp_jax.graphs.plan import NOWHERE


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Placed(Sparse):
    """Asset i is on node ``nodes[i]``, and ``covariances`` follow the hierarchy's edges.

    The placement is data, not structure, so a new one of the same size does not recompile. The
    plan has only the ``kept_edges``, which join two assets, so a spare node costs no work.
    """

    hierarchy: Hierarchy = field(metadata={"static": True})
    nodes: Array
    kept_edges: Array

    def ties(self) -> tuple[Array, Array]:
        return self.plan.edges, take(self.covariances, self.kept_edges)

    def pairs(self) -> Array:
        """The assets on each of the hierarchy's edges, or ``NOWHERE``."""
        return edge_pairs(self.hierarchy, jnp.asarray(self.nodes))

    def on_all_nodes(self) -> Hierarchical:
        """With an uncorrelated asset of variance 1 on each spare node."""
        variances = take(self.variances, occupants(self.hierarchy, self.nodes), 1)
        covariances = jnp.where((self.pairs() < NOWHERE).all(axis=1), self.covariances, 0)
        return Hierarchical(self.hierarchy, variances, covariances)


def place(hierarchy: Hierarchy, nodes: Any, variances: Any, covariances: Any) -> Placed:
    """Plans on the host if the placement is known, and else as part of the program."""
    if is_concrete(nodes):
        plan, kept_edges = plan_placement(hierarchy, nodes := np.asarray(nodes, np.int32))
    else:
        plan, kept_edges = _plan_traced(hierarchy, nodes := nodes.astype(jnp.int32))
    return jax.device_put(Placed(plan, variances, covariances, hierarchy, nodes, kept_edges))


_plan_traced = jax.jit(plan_placement)
