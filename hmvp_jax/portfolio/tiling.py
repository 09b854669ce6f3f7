"""Map a function over a batch in tiles, so that working memory does not grow with the batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.compat import varying_like


def map_in_tiles(function: Callable[[Any], Any], batch: Any, tile: int, unroll: int = 1) -> Any:
    """``vmap(function)(batch)``, with working memory for about ``tile`` items at a time."""
    size = batch_size(batch)
    if tile == 1:
        return jax.lax.scan(lambda _, item: (None, function(item)), None, batch, unroll=unroll)[1]
    if size <= tile:
        return jax.vmap(function)(batch)
    fewest = -(-size // tile)
    steps = next((n for n in range(fewest, 3 * fewest // 2 + 1) if size % n == 0), None)
    if steps is None:
        return map_span(function, batch, tile, 0, size)
    # Tiles that divide the batch are a mere reshape, which makes the gradient a third faster.
    tiles = jax.tree.map(lambda x: x.reshape(steps, size // steps, *x.shape[1:]), batch)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(jax.vmap(function), tiles))


def map_span(
    function: Callable[[Any], Any], batch: Any, tile: int, first: Array | int, length: int
) -> Any:
    """``map_in_tiles`` for ``length`` items from ``first`` on, which are not copied.

    The last tile overlaps the one before, so that all have one shape.
    """
    tile = -(-length // -(-length // tile))

    def run_tile(start: Array) -> Any:
        take = partial(jax.lax.dynamic_slice_in_dim, start_index=first + start, slice_size=tile)
        return map_in_tiles(function, jax.tree.map(take, batch), tile)

    def step(results: Any, start: Array) -> tuple[Any, None]:
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, run_tile(start)), None

    starts = jnp.minimum(jnp.arange(0, length, tile), length - tile)
    shapes = jax.eval_shape(run_tile, starts[0])
    empty = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.scan(step, varying_like(empty, shapes), starts)[0]


def batch_size(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])
