"""The KKT system: the one linear system behind every optimiser step and every derivative.

    (Q + diag(stiffness)) dw + slopesᵀ dy = force      on the free assets; the others stay put
                   slopes dw - slack dy   = gap        on the active rows; the others keep dy = 0

Q is the objective's Hessian. The residual H is factorised in its own way, with the loadings and the
rows as right-hand sides. Their products under H⁻¹ are a small matrix, in which Woodbury's identity
accounts for the factors. That leaves a Schur complement with a row for each multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.backend import linalg
from hmvp_jax.backend.arrays import dot
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.portfolio.qp.gram import Tally, empty_tally, gram_of
from hmvp_jax.portfolio.qp.program import Program


class Reduced(NamedTuple):
    """The system with dw eliminated: (schur + slack) dy = excess - gap."""

    schur: Array
    excess: Array
    rounding: Array  # About the most that cancellation can have taken off the diagonal of `schur`.
    weights_for: Callable[[Array], Array]  # From dy to dw.
    tally: Tally | None


def reduce(
    p: Program,
    free: Array,
    stiffness: Array | float,
    signs: Array,
    force: Array,
    force_mix: Array,
    tally: Tally | None,
) -> Reduced:
    """``signs`` are the slopes of the distances. The force is ``force + p.combine(force_mix)``."""
    k, shift = p.n_factors, (p.ridge + p.damping + stiffness) * p.scale
    more = jnp.column_stack([p.few_columns, signs.T, jnp.where(free, force, 0)])
    gram, solve_combination, tally = gram_of(p.residual, free, shift, p.columns, more, tally)

    # Each row's slopes, and then the force, as a combination of all those columns.
    last = np.eye(len(signs) + 1, dtype=force.dtype)[-1]
    rows = jnp.pad(jnp.hstack([p.mix, p.sums]), ((0, 0), (0, 1)))
    combinations = jnp.vstack([rows, jnp.append(force_mix, last)]).T
    projected = dot(gram, combinations)
    products = without_factors = dot(combinations.T, projected)
    if k and isinstance(p.covariance, FactorModel):
        hedges = p.covariance.capacitance(gram[:k, :k]).solve(projected[:k])
        products -= dot(projected[:k].T, hedges)
        combinations = combinations.at[:k].subtract(hedges)

    def weights_for(multipliers: Array) -> Array:
        return solve_combination(dot(combinations, jnp.append(-multipliers, 1)) * p.scale)

    sizes = jnp.diagonal(without_factors)[:-1]
    if tally is not None:
        sizes += dot(p.mix[:, : len(tally.peaks)] ** 2, tally.peaks)
    schur, excess = p.scale * products[:-1, :-1], p.scale * products[:-1, -1]
    return Reduced(schur, excess, p.eps * p.scale * sizes, weights_for, tally)


def solve(
    p: Program,
    free: Array,
    active: Array,
    stiffness: Array | float,
    signs: Array,
    force: Array,
    gap: Array,
    slack: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The steps in the weights and in the rows' multipliers."""
    system = reduce(
        p,
        free,
        stiffness,
        signs,
        force,
        jnp.zeros_like(p.mix[0]),
        empty_tally(p.residual, p.columns),
    )
    schur = on_active_rows(system.schur + slack, active)
    # Rows can repeat each other or have no free asset. A small proximal term then leaves their
    # multipliers in place if they agree, and sends them far, which frees assets, if they do not.
    proximal = schur + jnp.diag(p.eps**0.75 * (jnp.diagonal(schur) + 1))
    identity = jnp.eye(p.n_rows, dtype=schur.dtype)
    inverse = linalg.solve(proximal, identity) if p.n_rows > 1 else 1 / proximal
    excess = jnp.where(active, system.excess - gap, 0)
    multipliers = dot(inverse, excess)
    multipliers += dot(inverse, excess - dot(schur, multipliers))  # Removes the term's bias.
    return system.weights_for(multipliers), multipliers


def on_active_rows(matrix: Array, active: Array) -> Array:
    """With the identity in the other rows and columns."""
    return jnp.where(jnp.outer(active, active), matrix, jnp.eye(len(active), dtype=matrix.dtype))
