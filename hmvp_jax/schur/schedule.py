"""Carry out a table of updates, ``values[target] -= amount``, in the way that suits the device.

An update reads only what earlier levels wrote, so those of one level may run together. An
accelerator does run them together. A CPU is quicker with one update a step, because XLA then
compiles the whole loop as one kernel, and no step is spent on padding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.compat import NATIVE_ROW_BYTES, while_loop
from hmvp_jax.graphs.plan import NOWHERE

# From the values, the tables and one or several rows: the targets and the amounts.
Update = Callable[[Array, Any, Array], tuple[Array, Array]]
MOST_AT_ONCE = 4096


def read(array: Array, index: Array) -> Array:
    """``array[index]`` for an index that is known to be in range."""
    if index.ndim:
        return array[index]
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _write(array: Array, index: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def run(
    update: Update, values: Array, tables: Any, levels: Array, count: Array, reverse: bool = False
) -> Array:
    """Apply the first ``count`` rows of the tables. ``levels`` has the level of each row."""
    return jax.lax.platform_dependent(
        values,
        tables,
        levels,
        count,
        cpu=partial(row_by_row, update, reverse),
        default=partial(level_by_level, update, reverse),
    )


def row_by_row(
    update: Update, reverse: bool, values: Array, tables: Any, levels: Array, count: Array
) -> Array:
    # Mapped the usual way, a loop of uncertain length would copy all its values at every step.
    @jax.custom_batching.sequential_vmap
    def loop(values: Array, tables: Any, count: Array) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            done, values = state
            target, amount = update(values, tables, count - 1 - done if reverse else done)
            return done + 1, _write(values, target, read(values, target) - amount)

        return while_loop(lambda s: s[0] < count, step, (jnp.int32(0), values), (tables, count))[1]

    strips = -(-values[0].size * values.dtype.itemsize // NATIVE_ROW_BYTES)
    if strips <= 1:
        return loop(values, tables, count) if values.size else values
    length, width = values.shape
    padded = jnp.pad(values, ((0, 0), (0, -width % strips))).reshape(length, strips, -1)
    return jax.vmap(loop, (1, None, None), 1)(padded, tables, count).reshape(length, -1)[:, :width]


def level_by_level(
    update: Update, reverse: bool, values: Array, tables: Any, levels: Array, count: Array
) -> Array:
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, values = state
        ahead = done + jnp.arange(min(len(levels), MOST_AT_ONCE), dtype=done.dtype)
        rows = jnp.maximum(count - 1 - ahead if reverse else jnp.minimum(ahead, count - 1), 0)
        ready = (ahead < count) & (levels[rows] == levels[rows[0]])
        targets, amounts = update(values, tables, rows)
        values = values.at[jnp.where(ready, targets, NOWHERE)].subtract(amounts, mode="drop")
        return done + ready.sum(dtype=done.dtype), values

    start = jnp.int32(0), values
    return while_loop(lambda state: state[0] < count, step, start, (tables, levels, count))[1]
