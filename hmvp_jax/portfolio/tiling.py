"""Map a function over a batch in tiles, on one device or over a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec


def map_in_tiles(function: Callable[[Any], Any], batch: Any, tile: int) -> Any:
    """``vmap(function)(batch)``, with working memory for about ``tile`` items at a time."""
    size = _size(batch)
    if size <= tile:
        return jax.vmap(function)(batch)
    steps = -(-size // tile)
    # Equal tiles compile once. Prefer a count that divides the batch, since padding copies it.
    steps = next((n for n in range(steps, 2 * steps) if size % n == 0), steps)
    tiles = jax.tree.map(lambda x: x.reshape(steps, -1, *x.shape[1:]), _pad(batch, steps))
    results = jax.lax.map(jax.vmap(function), tiles)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)


def map_on_mesh(function: Callable[[Any, Any], Any], batch: Any, shared: Any, mesh: Mesh | None) -> Any:
    """``function(batch, shared)``, with each device of the mesh taking a part of the batch."""
    if mesh is None:
        return function(batch, shared)
    size, parts = _size(batch), PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(parts, PartitionSpec()), out_specs=parts, check_vma=False
    )
    return jax.tree.map(lambda x: x[:size], sharded(_pad(batch, mesh.size), shared))


def _size(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _pad(batch: Any, multiple: int) -> Any:
    """Repeat the last item up to a multiple. Unlike zeros, it is a problem that can be solved."""

    def pad(array: Array) -> Array:
        extra = -len(array) % multiple
        return jnp.concatenate([array, array[-1:].repeat(extra, axis=0)]) if extra else array

    return jax.tree.map(pad, batch)
