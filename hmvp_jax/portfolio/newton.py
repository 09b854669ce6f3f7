"""The one linear system behind every optimiser step and every derivative.

    (Q + diag(stiffness)) dw + Aᵀ dy = force      on the free assets; the others stay put
           A dw - diag(slack) dy     = gap        on the active rows; the others keep dy = 0

The first block keeps the covariance's pattern, and each row is one more right-hand side.
"""

import jax.numpy as jnp
from jax import Array

from hmvp_jax.arrays import dot, inner
from hmvp_jax.portfolio.program import Program


def newton_step(
    program: Program,
    free: Array,
    active: Array,
    force: Array,
    gap: Array,
    stiffness: Array | float = 0.0,
    slack: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The steps in the weights and in the rows' multipliers."""
    shift = (program.ridge + stiffness) * program.scale
    rows = jnp.where(active[:, None], program.rows, 0)
    columns = jnp.column_stack([jnp.where(free, force, 0), rows.T])
    ldl = program.covariance.ldl(free, shift)
    reduced = ldl.reduce(columns)
    divided = ldl.divide(reduced) * program.scale
    products = inner(reduced, divided)

    schur = products[1:, 1:] + jnp.diag(jnp.where(active, slack, 1).astype(rows.dtype))
    # Rows can repeat each other or have no free asset. A small proximal term then leaves their
    # multipliers in place if they agree, and sends them far, which frees assets, if they do not.
    proximal = program.eps**0.75 * (jnp.diagonal(schur) + 1)
    inverse = jnp.linalg.inv(schur + jnp.diag(proximal))
    excess = jnp.where(active, products[1:, 0] - gap, 0)
    multipliers = dot(inverse, excess)
    multipliers += dot(inverse, excess - dot(schur, multipliers))  # Removes the term's bias.
    return ldl.substitute(dot(divided, jnp.append(1, -multipliers))), multipliers
