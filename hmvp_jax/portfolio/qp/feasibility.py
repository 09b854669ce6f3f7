"""What can be said against a program without solving it."""

import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot, fold
from hmvp_jax.portfolio.qp.program import Program


def well_posed(program: Program) -> Array:
    """Whether the mandate's numbers, each in its range, stayed finite once they were scaled."""
    p = program
    finite = jnp.isfinite(p.ridge + p.gain + p.l1_weights.sum(axis=0)).all()
    return finite & (p.objective_unit > 0) & (p.objective_unit < jnp.inf)


def proves_infeasible(program: Program, direction: Array) -> Array:
    """Farkas: this mix of the rows is larger anywhere in the bounds than its limits allow."""
    p = program
    limits = jnp.where(direction > 0, p.row_upper, p.row_lower)
    direction = jnp.where(jnp.isfinite(limits), direction, 0)
    allowed = direction * jnp.where(direction == 0, 0, limits)
    mix, length = p.combine(dot(direction, p.mix))[None], jnp.abs(direction).sum()
    on_distances = dot(direction, p.sums)
    # An open bound spoils the proof, unless the slope toward it is so slight that only an absurd
    # weight could exploit it.
    bounds, outward = jnp.stack([p.lower, p.upper]), jnp.array([[-1], [1]], mix.dtype)
    escapes = jnp.isinf(bounds) & (outward * mix + on_distances.sum() < -(p.eps**0.5) * length)
    ends = jnp.where(jnp.isinf(bounds), outward * p.size / p.eps**0.25, bounds)
    # Each asset's term is piecewise linear, so it is least at an end or at a breakpoint.
    corners = jnp.clip(jnp.concatenate([ends, p.breakpoints]), p.lower[None], p.upper[None])
    distances = jnp.abs(corners[None] - p.breakpoints[:, None])
    least = (mix * corners + (on_distances[:, None, None] * distances).sum(axis=0)).min(axis=0)
    least, share = jnp.where(escapes.any(axis=0), -jnp.inf, least), p.tolerance / 4
    most = (allowed + share * jnp.abs(allowed)).sum() + share * length * p.size
    return (least - share * jnp.abs(least)).sum() > most


def plainly_infeasible(program: Program) -> Array:
    """Whether some limits cross, or the budget is out of the bounds' reach."""
    p = program
    least, most, in_lower, in_upper, ordered = fold(
        sums=[p.lower, p.upper, jnp.abs(p.lower), jnp.abs(p.upper)], alls=[p.lower <= p.upper]
    )
    # These sums are not taken in pairs. What their rounding could explain is left to a proof.
    share = p.tolerance + len(p.lower) * p.eps
    too_much = least - share * (in_lower + p.size) > p.row_upper[0]
    too_little = most + share * (in_upper + p.size) < p.row_lower[0]
    return ~ordered | (p.row_lower > p.row_upper).any() | too_much | too_little
