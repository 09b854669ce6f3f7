"""Factorise a hierarchical matrix, and solve with the factors, in O(n)."""

import jax.numpy as jnp
from jax import Array

from hmvp_jax.covariance import blocks, levels
from hmvp_jax.covariance.blocks import Block
from hmvp_jax.covariance.levels import Levels
from hmvp_jax.graphs.hierarchy import Hierarchy, cluster_edges


def top_block(hierarchy: Hierarchy, covariances: Array) -> Block:
    """The covariances, as the off-diagonal entries of the top level's clusters."""
    edges = cluster_edges(hierarchy)
    return dict(zip(edges, jnp.split(covariances, len(edges)), strict=True)) if edges else {}


def factorise(hierarchy: Hierarchy, variances: Array, covariances: Array) -> Levels:
    """Algorithm 1 at every level."""
    block = top_block(hierarchy, covariances)
    return levels.to_root(hierarchy, blocks.factorise, block, levels.split(hierarchy, variances))


def pivots(hierarchy: Hierarchy, factors: Levels) -> Array:
    """Each node's variance given the nodes eliminated before it."""
    narrow = None if factors.narrow is None else factors.narrow.pivots
    wide = [factor.pivots for factor in factors.wide]
    return levels.join(hierarchy, Levels(wide, narrow, factors.root.pivots))


def reduce_rhs(hierarchy: Hierarchy, factors: Levels, rhs: Array) -> Levels:
    """Algorithm 4: the right-hand side, reduced level by level."""
    inputs = levels.pair(factors, levels.split(hierarchy, rhs))
    return levels.to_root(hierarchy, blocks.reduce_rhs, {}, inputs)


def solve(hierarchy: Hierarchy, factors: Levels, rhs: Array) -> Array:
    """Algorithm 5: reduce to level 0, solve there, and substitute back."""
    inputs = levels.pair(factors, reduce_rhs(hierarchy, factors, rhs))
    return levels.join(hierarchy, levels.from_root(hierarchy, blocks.back_substitute, inputs))
