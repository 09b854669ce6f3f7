"""Checks and conversions for arrays that arrive from a caller."""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.errors import InputError

# GPUs round float32 matrix products to a few digits unless told not to.
EXACT = jax.lax.Precision.HIGHEST


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=EXACT)


def as_floats(*values: Any) -> list[Array]:
    """Arrays of one real dtype: the inputs' own, and float32 at the least."""
    try:
        arrays = [jnp.asarray(np.asarray(v) if hasattr(v, "to_numpy") else v) for v in values]
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected an array of numbers. {error}") from None
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(f"Expected real numbers, not {dtype}.")
    return [array.astype(jnp.promote_types(dtype, jnp.float32)) for array in arrays]


def is_float(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def check_shape(name: str, array: Array, shape: Sequence[int | None], meaning: str) -> None:
    """Raise unless ``array`` has ``shape``, in which None stands for any length."""
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise InputError(f"`{name}` has shape {array.shape}, but needs {meaning}.") from None


def is_concrete(tree: Any) -> bool:
    """Whether every value is known now, so that a failure can be raised."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def nan_unless(valid: Array, value: Array) -> Array:
    """``value``, or NaN together with its derivatives where ``valid`` is false.

    A plain ``where`` would give a failed portfolio the plausible gradient 0, and multiplying by
    NaN would spoil a loss that masks it out. Here a zero tangent or cotangent stays zero and any
    other becomes NaN. ``custom_linear_solve`` is JAX's way to state a map with its transpose.
    """

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(valid | (x == 0), x, jnp.nan)

    spoiled = jax.lax.custom_linear_solve(lambda x: x, value, spoil, symmetric=True)
    return spoiled + jnp.where(valid, 0, jnp.nan).astype(value.dtype)
