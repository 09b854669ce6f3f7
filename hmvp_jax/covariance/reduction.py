"""Factorise a hierarchical matrix, and solve with the factors, in O(n)."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.covariance import blocks, levels
from hmvp_jax.covariance.blocks import Block
from hmvp_jax.covariance.levels import Levels
from hmvp_jax.graphs.hierarchy import Hierarchy, cluster_edges

Result = TypeVar("Result")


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


def in_lanes(function: Callable[..., Result], hierarchy: Hierarchy, *arrays: Any) -> Result:
    """Call one of the functions above so that ``vmap`` puts its axis last, as a lane.

    By default the axis goes first, which leaves loops over 1, 3 or 9 clusters innermost.
    The call has no derivative of its own: pass it constants.
    """
    result: Result = _with_lane_rule(function, hierarchy)(*arrays)
    return result


@lru_cache(maxsize=256)
def _with_lane_rule(function: Callable[..., Any], hierarchy: Hierarchy) -> Callable[..., Any]:
    wrapped = jax.custom_batching.custom_vmap(jax.jit(partial(function, hierarchy)))

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def to_lanes(is_batched: bool, array: Array) -> Array:
            return jnp.moveaxis(array, 0, -1) if is_batched else array[..., None]

        def from_lanes(array: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(array, (*array.shape[:-1], size)), -1, 0)

        outputs = wrapped(*jax.tree.map(to_lanes, tuple(batched), arguments))
        return jax.tree.map(from_lanes, outputs), jax.tree.map(lambda _: True, outputs)

    return wrapped
