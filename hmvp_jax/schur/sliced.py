"""The reduction on a full hierarchy, in O(n). Its numbering lets every level be a slice."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.graphs.elimination import elimination
from hmvp_jax.graphs.family import reduced_family
from hmvp_jax.graphs.hierarchy import Hierarchy, cluster_edges, cluster_nodes, level_nodes
from hmvp_jax.schur import blocks, levels
from hmvp_jax.schur.blocks import Block
from hmvp_jax.schur.levels import Levels


def _top_block(hierarchy: Hierarchy, covariances: Array) -> Block:
    """The covariances, as the off-diagonal entries of the top level's clusters."""
    edges = cluster_edges(hierarchy)
    return dict(zip(edges, jnp.split(covariances, len(edges)), strict=True)) if edges else {}


def factorise(hierarchy: Hierarchy, variances: Array, covariances: Array) -> Levels:
    """Algorithm 1 at every level."""
    chex.assert_shape(
        [variances, covariances], [(hierarchy.n_nodes, ...), (hierarchy.n_edges, ...)]
    )
    block = _top_block(hierarchy, covariances)
    return levels.to_root(hierarchy, blocks.factorise, block, levels.split(hierarchy, variances))


def pivots(hierarchy: Hierarchy, clusters: Levels) -> Array:
    """Each node's variance given the nodes eliminated before it."""
    narrow = None if clusters.narrow is None else clusters.narrow.pivots
    wide = [cluster.pivots for cluster in clusters.wide]
    return levels.join(hierarchy, Levels(wide, narrow, clusters.root.pivots))


def solve(hierarchy: Hierarchy, clusters: Levels, rhs: Array) -> Array:
    """Algorithm 5: reduce to level 0, solve there, and substitute back."""
    return _substitute(hierarchy, clusters, _reduce(hierarchy, clusters, rhs))


def reduce(hierarchy: Hierarchy, clusters: Levels, rhs: Array) -> Array:
    """Algorithm 4, the first half of ``solve``: the right-hand side, reduced level by level."""
    return levels.join(hierarchy, _reduce(hierarchy, clusters, rhs))


def substitute(hierarchy: Hierarchy, clusters: Levels, reduced: Array) -> Array:
    """The second half of ``solve``."""
    return _substitute(hierarchy, clusters, levels.split(hierarchy, reduced))


def _reduce(hierarchy: Hierarchy, clusters: Levels, rhs: Array) -> Levels:
    inputs = levels.pair(clusters, levels.split(hierarchy, rhs))
    return levels.to_root(hierarchy, blocks.reduce_rhs, {}, inputs)


def _substitute(hierarchy: Hierarchy, clusters: Levels, reduced: Levels) -> Array:
    inputs = levels.pair(clusters, reduced)
    return levels.join(hierarchy, levels.from_root(hierarchy, blocks.back_substitute, inputs))


def reduce_once(
    top: Hierarchy, variances: Array, covariances: Array, gamma: Array
) -> tuple[Hierarchy, Array, Array, Array]:
    """Algorithms 1 to 3 for the top level alone, with the result assembled for inspection."""
    below = Hierarchy(reduced_family(top.family), top.level - 1)
    order, interior = elimination(top, top.level), level_nodes(top, top.level)

    def own(values: Array) -> list[Array]:
        return jnp.split(values[interior], len(order.steps))

    block = _top_block(top, covariances)
    schur, cluster = jax.vmap(partial(blocks.factorise, order))(block, own(variances))
    rhs, _ = jax.vmap(partial(blocks.reduce_rhs, order))({}, (cluster, own(gamma)))

    variances, gamma = variances[: interior.start], gamma[: interior.start]
    for k, junctions in enumerate(cluster_nodes(top, top.level)[: order.n_junctions]):
        variances = variances.at[junctions].add(schur[k, k])
        gamma = gamma.at[junctions].add(rhs[k,])
    merged = levels.glue(top.family, schur) if below.level else schur
    covariances = jnp.concatenate([variances[:0], *(merged[e] for e in cluster_edges(below))])
    return below, variances, covariances, gamma
