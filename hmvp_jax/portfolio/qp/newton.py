"""The one linear system behind every optimiser step and every derivative.

    (Q + diag(stiffness)) dw + rowsᵀ dy = force      on the free assets; the others stay put
                 rows dw - slack dy     = gap        on the active rows; the others keep dy = 0

Q is the objective's Hessian. It keeps the covariance's pattern, and each row is one more
right-hand side.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from hmvp_jax.backend import linalg
from hmvp_jax.backend.arrays import dot, inner
from hmvp_jax.backend.platforms import repeat_while
from hmvp_jax.portfolio.qp.program import Program

Point = TypeVar("Point")

# Each pass gains at least two digits on a system that is damped or poorly conditioned.
REFINING_PASSES = 5


def newton_step(
    program: Program,
    rows: Array,
    free: Array,
    active: Array,
    force: Array,
    gap: Array,
    stiffness: Array | float = 0.0,
    slack: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The steps in the weights and in the rows' multipliers."""
    shift = (program.ridge + program.damping + stiffness) * program.scale
    rows = jnp.where(active[:, None], rows, 0)
    columns = jnp.column_stack([jnp.where(free, force, 0), rows.T])
    ldl = program.covariance.ldl(free, shift)
    reduced = ldl.reduce(columns)
    divided = ldl.divide(reduced) * program.scale
    products = inner(reduced, divided)

    schur = products[1:, 1:] + slack + jnp.diag(~active).astype(rows.dtype)
    # Rows can repeat each other or have no free asset. A small proximal term then leaves their
    # multipliers in place if they agree, and sends them far, which frees assets, if they do not.
    proximal = schur + jnp.diag(program.eps**0.75 * (jnp.diagonal(schur) + 1))
    inverse = (
        linalg.solve(proximal, jnp.eye(len(rows), dtype=rows.dtype))
        if len(rows) > 1
        else 1 / proximal
    )
    excess = jnp.where(active, products[1:, 0] - gap, 0)
    multipliers = dot(inverse, excess)
    multipliers += dot(inverse, excess - dot(schur, multipliers))  # Removes the term's bias.
    return ldl.substitute(dot(divided, jnp.append(1, -multipliers))), multipliers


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
