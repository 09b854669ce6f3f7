"""What can be said against a program without solving it."""

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.portfolio.qp.program import Program


def well_posed(program: Program) -> Array:
    """Whether the mandate's numbers, each in its range, stayed finite once they were scaled."""
    p = program
    finite = jnp.isfinite(jnp.vstack([p.ridge, p.tolls, p.gain])).all()
    return finite & (p.objective_unit > 0) & (p.objective_unit < jnp.inf)


def proves_infeasible(program: Program, direction: Array) -> Array:
    """Farkas: this mix of the rows is larger anywhere in the bounds than its limits allow."""
    p = program
    limits = jnp.where(direction > 0, p.row_upper, p.row_lower)
    direction = jnp.where(jnp.isfinite(limits), direction, 0)
    allowed = direction * jnp.where(direction == 0, 0, limits)
    mix, tolls, length = dot(direction, p.rows), dot(direction, p.sums), jnp.abs(direction).sum()
    # An open bound spoils the proof, unless the slope toward it is so slight that only an absurd
    # weight could exploit it.
    bounds, outward = jnp.stack([p.lower, p.upper]), jnp.array([[-1], [1]], mix.dtype)
    escapes = jnp.isinf(bounds) & (outward * mix + tolls.sum() < -(p.eps**0.5) * length)
    ends = jnp.where(jnp.isinf(bounds), outward * p.size / p.eps**0.25, bounds)
    # Each asset's term is piecewise linear, so it is least at an end or at an anchor.
    corners = jnp.clip(jnp.concatenate([ends, p.anchors]), p.lower, p.upper)
    distances = jnp.abs(corners - p.anchors[:, None])
    least = (mix * corners + (tolls[:, None, None] * distances).sum(axis=0)).min(axis=0)
    least, share = jnp.where(escapes.any(axis=0), -jnp.inf, least), p.tolerance / 4
    most = (allowed + share * jnp.abs(allowed)).sum() + share * length * p.size
    return (least - share * jnp.abs(least)).sum() > most


def plainly_infeasible(program: Program) -> Array:
    """Whether some limits cross, or one row alone is out of the bounds' reach."""
    p = program
    single_rows = jnp.eye(len(p.rows), dtype=p.rows.dtype)
    proofs = jax.vmap(proves_infeasible, (None, 0))(p, jnp.concatenate([single_rows, -single_rows]))
    return (p.lower > p.upper).any() | (p.row_lower > p.row_upper).any() | proofs.any()
