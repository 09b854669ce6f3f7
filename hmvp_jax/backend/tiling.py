"""Run a function on a batch in tiles, so that working memory does not grow with the batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.compat import varying_like

Function = Callable[[Any], Any]


def map_in_tiles(function: Function, batch: Any, tile: int, unroll: int = 1) -> Any:
    """``vmap(function)(batch)``, with working memory for about ``tile`` items at a time."""
    if tile == 1:
        unroll = 1 if jax.export.is_symbolic_dim(batch_size(batch)) else unroll
        return jax.lax.scan(lambda _, item: (None, function(item)), None, batch, unroll=unroll)[1]
    return run_in_tiles(jax.vmap(function), batch, tile)


def map_span(function: Function, batch: Any, tile: int, first: Array | int, length: int) -> Any:
    """``map_in_tiles`` for ``length`` items from ``first`` on, which are not copied."""
    return _run_span(partial(map_in_tiles, function, tile=tile), batch, tile, first, length)


def run_in_tiles(on_tile: Function, batch: Any, tile: int) -> Any:
    """``on_tile(batch)``, for a function that treats each item of a batch on its own."""
    size = batch_size(batch)
    if jax.export.is_symbolic_dim(size):
        return _run_any_size(on_tile, batch, jax.core.min_dim(tile, size))
    if size <= tile:
        return on_tile(batch)
    fewest = -(-size // tile)
    steps = next((n for n in range(fewest, 3 * fewest // 2 + 1) if size % n == 0), None)
    if steps is None:
        return _run_span(on_tile, batch, tile, 0, size)
    # Tiles that divide the batch are a mere reshape, which makes the gradient a third faster.
    tiles = jax.tree.map(lambda x: x.reshape(steps, size // steps, *x.shape[1:]), batch)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(on_tile, tiles))


def _run_any_size(on_tile: Function, batch: Any, tile: int) -> Any:
    """For an exported program, whose size is a symbol. The last item fills up the last tile."""
    size = batch_size(batch)

    def run_tile(number: Array) -> Any:
        items = jnp.minimum(number * tile + jnp.arange(tile), size - 1)
        return on_tile(jax.tree.map(lambda x: x[items], batch))

    n_tiles = jax.core.max_dim((size + tile - 1) // tile, 1)  # JAX cannot tell that it is not 0.
    results = jax.lax.map(run_tile, jnp.arange(n_tiles))
    places = jnp.divmod(jnp.arange(size), jnp.asarray(tile))
    return jax.tree.map(lambda x: x[places], results)


def _run_span(on_tile: Function, batch: Any, tile: int, first: Array | int, length: int) -> Any:
    """The last tile overlaps the one before, so that all have one shape."""
    tile = -(-length // -(-length // tile))

    def run_tile(start: Array) -> Any:
        take = partial(jax.lax.dynamic_slice_in_dim, start_index=first + start, slice_size=tile)
        return on_tile(jax.tree.map(take, batch))

    def step(results: Any, start: Array) -> tuple[Any, None]:
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, run_tile(start)), None

    starts = jnp.minimum(jnp.arange(0, length, tile), length - tile)
    shapes = jax.eval_shape(run_tile, starts[0])
    empty = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.scan(step, varying_like(empty, shapes), starts)[0]


def batch_size(batch: Any) -> int:
    return jax.tree.leaves(batch)[0].shape[0]
