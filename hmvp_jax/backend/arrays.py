"""Small operations on arrays that every layer needs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from numpy.typing import NDArray

from hmvp_jax.backend.compat import varying_like

Floats = NDArray[np.floating[Any]]

# GPUs round float32 matrix products to a few digits unless told not to.
EXACT = jax.lax.Precision.HIGHEST
KEPT = "kept"


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=EXACT)


def inner(a: Array, b: Array) -> Array:
    """aᵀ b, with no transposed copy of ``a``."""
    return jax.lax.dot_general(a, b, (((0,), (0,)), ((), ())), precision=EXACT)


def take(values: Any, index: Any, absent: float = 0) -> Array:
    """``values[index]``, and ``absent`` where the index is past the end."""
    at = jnp.asarray(values).at[index]
    return at.get(mode="fill", fill_value=absent, wrap_negative_indices=False)


def read_row(array: Array, index: Array) -> Array:
    """``array[index]`` for an index that is known to be in range."""
    if index.ndim:
        return array[index]
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write_row(array: Array, index: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def scale_rows(scales: Array, array: Array) -> Array:
    return array * (scales if array.ndim == 1 else scales[:, None])


def by_column(function: Callable[[Array], Array], array: Array) -> Array:
    return function(array) if array.ndim == 1 else jax.vmap(function, 1, 1)(array)


def fold(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = (), alls: Sequence[Array] = ()
) -> Sequence[Array]:
    """The sum, the maximum or the conjunction of each of some constant vectors, in that order.

    XLA compiles this to one kernel, and each separate reduction to three or four. The sums are
    taken in order and not in pairs, so use them for sizes, where the last digits do not matter.
    """
    steps = [jnp.add] * len(sums) + [jnp.maximum] * len(maxima) + [jnp.logical_and] * len(alls)
    vectors = jnp.broadcast_arrays(*sums, *maxima, *alls)
    firsts = [0] * len(sums) + [-np.inf] * len(maxima) + [True] * len(alls)
    starts = [np.array(first, x.dtype) for first, x in zip(firsts, vectors, strict=True)]

    def combine(totals: list[Array], entries: list[Array]) -> list[Array]:
        return [step(a, b) for step, a, b in zip(steps, totals, entries, strict=True)]

    return jax.lax.reduce(vectors, varying_like(starts, vectors), combine, [0])


def worth_keeping(values: Any) -> Any:
    """Mark what a batch keeps for its backward pass. Everything else is redone tile by tile."""
    return jax.tree.map(partial(checkpoint_name, name=KEPT), values)


def is_float(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


@jax.custom_jvp
def void_unless(valid: Array, results: Any, inputs: Any) -> Any:
    """``results``, or if not ``valid``, NaN in each float and in its derivatives in ``inputs``."""
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan) if is_float(x) else x, results)


# A plain `where` would give a failure the plausible gradient 0, and multiplying by NaN would spoil
# a loss that masks it out. Here a zero tangent or cotangent stays zero and any other becomes NaN.
# `custom_linear_solve` is JAX's way to state such a map with its transpose.
@partial(void_unless.defjvp, symbolic_zeros=True)
def _void_unless_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    valid = primals[0]
    moved = [t for t in jax.tree.leaves(tangents[2]) if not isinstance(t, SymbolicZero)]
    # A failed solve need not depend on every input, so this ties it to them all.
    any_change = sum(tangent.sum() for tangent in moved if is_float(tangent))

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(valid | (x == 0), x, jnp.nan)

    def tangent_of(result: Array, tangent: Any) -> Any:
        if not is_float(result):
            return tangent
        tangent = jnp.zeros_like(result) if isinstance(tangent, SymbolicZero) else tangent
        tangent += jnp.where(valid, 0, any_change).astype(result.dtype)
        return jax.lax.custom_linear_solve(lambda x: x, tangent, spoil, symmetric=True)

    return void_unless(*primals), jax.tree.map(tangent_of, primals[1], tangents[1])
