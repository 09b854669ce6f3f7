"""A covariance with the pattern of a hierarchical graph."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hmvp_jax.arrays import as_floats, check_shape, is_concrete, nan_unless
from hmvp_jax.covariance import blocks, levels, reduction
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.dense import as_matrix, asymmetric, explain_entries
from hmvp_jax.covariance.lanes import in_lanes
from hmvp_jax.covariance.levels import Levels
from hmvp_jax.errors import InputError, NotPositiveDefiniteError, name_assets
from hmvp_jax.graphs.elimination import elimination
from hmvp_jax.graphs.family import reduced_family
from hmvp_jax.graphs.hierarchy import (
    Hierarchy,
    cluster_edges,
    cluster_nodes,
    interior_nodes,
    level_nodes,
    locate,
)

jax.tree_util.register_static(Hierarchy)


class HierarchicalFactors(NamedTuple):
    hierarchy: Hierarchy
    clusters: Levels

    def solve(self, rhs: Array) -> Array:
        return in_lanes(reduction.solve, self.hierarchy)(self.clusters, rhs)

    def pivots(self) -> Array:
        return in_lanes(reduction.pivots, self.hierarchy)(self.clusters)


class Reduction(NamedTuple):
    """The problem left at one level: Σ x = γ there gives the same x on that level's nodes."""

    covariance: "HierarchicalCovariance"
    gamma: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HierarchicalCovariance(Covariance):
    """A variance for each node of a hierarchy, and a covariance for each edge.

    Products, solves and derivatives all take O(n) work and memory.
    Build one with ``from_entries`` or ``from_dense``.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> hierarchy = hmvp.Hierarchy("sierpinski", level=2)
        >>> cov = hmvp.HierarchicalCovariance.from_entries(hierarchy, np.ones(15), np.full(27, 0.1))
        >>> [step.covariance.n_assets for step in cov.reductions()]
        [3, 6, 15]
    """

    hierarchy: Hierarchy = field(metadata={"static": True})
    variances: Array
    covariances: Array

    @classmethod
    def from_entries(
        cls, hierarchy: Hierarchy, variances: ArrayLike, covariances: ArrayLike
    ) -> Self:
        """From a variance per node and a covariance per row of ``hierarchy.edges``."""
        _check_hierarchy(hierarchy)
        diagonal, on_edges = as_floats(variances, covariances)
        n_nodes, n_edges = hierarchy.n_nodes, hierarchy.n_edges
        check_shape("variances", diagonal, (n_nodes,), f"({n_nodes},): one per node")
        check_shape("covariances", on_edges, (n_edges,), f"({n_edges},): one per edge")
        return cls(hierarchy, diagonal, on_edges)

    @classmethod
    def from_dense(cls, hierarchy: Hierarchy, matrix: ArrayLike) -> Self:
        """From a symmetric matrix that is zero off the graph.

        Any other matrix raises; under a transformation it gives NaN variances instead.
        """
        _check_hierarchy(hierarchy)
        dense, labels = as_matrix(matrix)
        size = hierarchy.n_nodes
        check_shape("matrix", dense, (size, size), f"({size}, {size}) for {hierarchy}")
        i, j = hierarchy.edges.T
        allowed = np.eye(size, dtype=bool)
        allowed[i, j] = allowed[j, i] = True
        stray = (dense != 0) & ~allowed
        valid = ~(stray | asymmetric(dense)).any()
        if is_concrete((dense, valid)) and not valid:
            if cause := explain_entries(dense, labels):
                raise NotPositiveDefiniteError(f"The covariance {cause}.")
            raise InputError(
                f"The matrix has entries off the graph of {hierarchy}, the first between "
                f"{name_assets(np.argwhere(stray)[0], labels)}. Pass it to `min_variance` as it "
                "is, or find an order of the assets with `fit_hierarchy`."
            )
        variances = nan_unless(valid, jnp.diagonal(dense))
        return cls(hierarchy, variances, (dense[i, j] + dense[j, i]) / 2)._with_labels(labels)

    def reductions(self) -> list[Reduction]:
        """The reduced covariance and γ of every level, indexed by level. At the top, γ = 1."""
        self.factorise()  # Raises if the reduction has no meaning.
        steps = [Reduction(self, jnp.ones_like(self.variances))]
        for _ in range(self.hierarchy.level):
            steps.append(_reduce_once(steps[-1]))
        return steps[::-1]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.variances.shape

    def diagonal(self) -> Array:
        return self.variances

    def _multiply(self, vector: Array) -> Array:
        i, j = self.hierarchy.edges.T
        product = (self.variances * vector).at[i].add(self.covariances * vector[j])
        return product.at[j].add(self.covariances * vector[i])

    def _decompose(self) -> HierarchicalFactors:
        clusters = in_lanes(reduction.factorise, self.hierarchy)(self.variances, self.covariances)
        return HierarchicalFactors(self.hierarchy, clusters)

    def _logdet(self) -> Array:
        clusters = reduction.factorise(self.hierarchy, self.variances, self.covariances)
        return jnp.log(reduction.pivots(self.hierarchy, clusters)).sum()

    def _assemble(self) -> Array:
        i, j = self.hierarchy.edges.T
        matrix = jnp.diag(self.variances).at[i, j].set(self.covariances)
        return matrix.at[j, i].set(self.covariances)

    def _restrict(self, free: Array, shift: Array) -> Self:
        i, j = self.hierarchy.edges.T
        kept = jnp.where(free[i] & free[j], self.covariances, 0)
        return type(self)(self.hierarchy, self.variances + shift, kept)

    def _pairs(self) -> Array:
        return jnp.asarray(self.hierarchy.edges)

    def _shares(self, weights: Array) -> list[Array]:
        # Proposition 3.3 with u = v = w, at every level. If Σ w is constant, it is Theorem 3.4.
        h = self.hierarchy
        clusters = reduction.factorise(h, self.variances, self.covariances)
        reduced = levels.join(h, reduction.reduce_rhs(h, clusters, self._multiply(weights)))
        by_node = reduced * (reduced / reduction.pivots(h, clusters))
        return [by_node[interior_nodes(h, level)].sum(axis=0) for level in range(h.level + 1)]

    def _place(self, asset: int) -> tuple[Any, str]:
        level, cluster = locate(self.hierarchy, asset)
        together = interior_nodes(self.hierarchy, level)[:, cluster]
        return together, f" (level {level}, cluster {cluster})"


def _check_hierarchy(hierarchy: Any) -> None:
    if not isinstance(hierarchy, Hierarchy):
        raise InputError(f"Expected a Hierarchy first, not {type(hierarchy).__name__}.")


@jax.jit
def _reduce_once(step: Reduction) -> Reduction:
    """Algorithms 1 to 3 for the top level alone, with the result assembled for inspection."""
    covariance, gamma = step
    top = covariance.hierarchy
    below = Hierarchy(reduced_family(top.family), top.level - 1)
    order = elimination(top, top.level)
    interior = level_nodes(top, top.level)

    def own(values: Array) -> list[Array]:
        return jnp.split(values[interior], len(order.steps))

    block = reduction.top_block(top, covariance.covariances)
    schur, factor = jax.vmap(partial(blocks.factorise, order))(block, own(covariance.variances))
    rhs, _ = jax.vmap(partial(blocks.reduce_rhs, order))({}, (factor, own(gamma)))

    variances, gamma = covariance.variances[: interior.start], gamma[: interior.start]
    for k, junctions in enumerate(cluster_nodes(top, top.level)[: order.n_junctions]):
        variances = variances.at[junctions].add(schur[k, k])
        gamma = gamma.at[junctions].add(rhs[k,])
    merged = levels.glue(top.family, schur) if below.level else schur
    covariances = jnp.concatenate([variances[:0], *(merged[e] for e in cluster_edges(below))])
    return Reduction(HierarchicalCovariance(below, variances, covariances), gamma)
