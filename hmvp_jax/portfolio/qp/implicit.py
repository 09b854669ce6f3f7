"""Differentiate a solution through the conditions that it meets, however it was found."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from hmvp_jax.backend.platforms import repeat_while

Point = TypeVar("Point")

# Each pass gains at least two digits on a system that is damped or poorly conditioned.
REFINING_PASSES = 5


def implicit_root(
    conditions: Callable[[Point], Point],
    root: Point,
    step: Callable[[Point], Point],
    refine: Array,
) -> Point:
    """``root``, as a function of whatever ``conditions`` reads.

    F(z, θ) = 0 gives dz = -(∂F/∂z)⁻¹ (∂F/∂θ) dθ. Here ∂F/∂z is symmetric, and ``step`` applies its
    inverse: exactly, or if we must ``refine``, nearly.
    """
    flat, unravel = ravel_pytree(root)  # JAX cannot transpose a solve in only some of its leaves.

    def on_flat(function: Callable[[Point], Point]) -> Callable[[Array], Array]:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    def solve(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            solution, passes = state
            return solution + on_flat(step)(rhs - multiply(solution)), passes - 1

        start = jnp.zeros_like(rhs), jnp.where(refine, REFINING_PASSES, 1)
        return repeat_while(
            lambda state: state[1] > 0, improve, start, REFINING_PASSES, (rhs, flat)
        )[0]

    solve_tangent = partial(jax.lax.custom_linear_solve, solve=solve, symmetric=True)
    return unravel(jax.lax.custom_root(on_flat(conditions), flat, lambda _, z: z, solve_tangent))
