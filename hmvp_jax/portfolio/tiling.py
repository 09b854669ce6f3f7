"""Map a function over a batch in tiles, on one device or over a mesh."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from hmvp_jax.arrays import is_concrete


def map_in_tiles(function: Callable[[Any], Any], batch: Any, tile: int) -> Any:
    """``vmap(function)(batch)``, with working memory for about ``tile`` items at a time."""
    size = _size(batch)
    if size <= tile:
        return jax.vmap(function)(batch)
    fewest = -(-size // tile)
    steps = next((n for n in range(fewest, 3 * fewest // 2 + 1) if size % n == 0), None)
    if steps is None:
        return _map_overlapping(function, batch, -(-size // fewest))
    # Tiles that divide the batch are a mere reshape, which makes the gradient a third faster.
    tiles = jax.tree.map(lambda x: x.reshape(steps, size // steps, *x.shape[1:]), batch)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(jax.vmap(function), tiles))


def _map_overlapping(function: Callable[[Any], Any], batch: Any, tile: int) -> Any:
    """The last tile overlaps the one before, so all have one shape and the batch is not copied."""
    size = _size(batch)

    def run_tile(start: Array) -> Any:
        take = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=tile)
        return jax.vmap(function)(jax.tree.map(take, batch))

    def step(results: Any, start: Array) -> tuple[Any, None]:
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, run_tile(start)), None

    starts = jnp.minimum(jnp.arange(0, size, tile), size - tile)
    shapes = jax.eval_shape(run_tile, starts[0])
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.scan(step, empty, starts)[0]


def mesh_for(batch: Any, mesh: Mesh | None) -> Mesh | AbstractMesh | None:
    """The mesh asked for, in force, or under the batch; else all of this host's devices."""
    if not (in_force := jax.sharding.get_abstract_mesh()).empty:
        return None if in_force.manual_axes else mesh or in_force
    leaves = jax.tree.leaves(batch)
    concrete = is_concrete(leaves)
    for leaf in leaves:
        sharding = getattr(leaf if concrete else jax.typeof(leaf), "sharding", None)
        sharded = isinstance(sharding, NamedSharding) and sharding.mesh.size > 1
        if sharding and sharded and (mesh is None or sharding.mesh.explicit_axes):
            return mesh or sharding.mesh
    if mesh is not None:
        # Explicit axes would leak into the types of results whose inputs never had them.
        return Mesh(mesh.devices, mesh.axis_names)
    movable = concrete and not any(getattr(leaf, "committed", False) for leaf in leaves)
    if movable and 1 < jax.local_device_count() <= _size(batch):
        return Mesh(np.array(jax.local_devices()), ("batch",))
    return None


def map_on_mesh(
    function: Callable[[Any, Any], Any], batch: Any, shared: Any, mesh: Mesh | AbstractMesh | None
) -> Any:
    """``function(batch, shared)``, with each device of the mesh taking a part of the batch."""
    if mesh is None:
        return function(batch, shared)
    size, parts, whole = _size(batch), PartitionSpec(mesh.axis_names), PartitionSpec()

    def place(tree: Any, spec: PartitionSpec) -> Any:
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec)) if mesh.explicit_axes else tree

    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(parts, whole), out_specs=parts, check_vma=False
    )
    if size % mesh.size == 0:
        return sharded(place(batch, parts), place(shared, whole))
    results = sharded(place(_pad(place(batch, whole), mesh.size), parts), place(shared, whole))
    return jax.tree.map(lambda x: x[:size], place(results, whole))


def _size(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _pad(batch: Any, multiple: int) -> Any:
    """Repeat the last item up to a multiple. Unlike zeros, it is a problem that can be solved."""

    def pad(array: Array) -> Array:
        extra = -len(array) % multiple
        return jnp.concatenate([array, array[-1:].repeat(extra, axis=0)]) if extra else array

    return jax.tree.map(pad, batch)
